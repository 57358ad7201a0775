"""What a fitted model says about covariates and rows, and whether it beats the classical models."""
