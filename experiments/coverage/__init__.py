"""How often the intervals hold the truth, on simulated cohorts."""
