"""Fitted models: their curves, their scores and their stored form."""
