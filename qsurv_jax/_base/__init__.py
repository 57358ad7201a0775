"""What every other package builds on: errors, limits, the outcome, and safe writes."""
