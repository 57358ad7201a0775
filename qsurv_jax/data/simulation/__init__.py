"""Cohorts drawn from known laws."""
