"""Scoring fitted models on a table."""
