"""The bias and coverage of `qs.adjusted_effect`, on simulated cohorts whose truth is known."""
