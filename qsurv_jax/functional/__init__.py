"""Quadrature and the likelihood, as pure functions of any JAX hazard."""
