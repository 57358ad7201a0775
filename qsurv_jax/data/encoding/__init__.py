"""From a DataFrame's covariates and outcome to arrays."""
