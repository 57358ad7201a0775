"""The report's figures. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from qsurv_jax.report.plots.checks import calibration, comparison, quadrature, risk_groups, training_curve
from qsurv_jax.report.plots.effects import hazard_ratio, importance
from qsurv_jax.report.plots.predictions import curves, hazard_clusters

__all__ = [
    "calibration",
    "comparison",
    "curves",
    "hazard_clusters",
    "hazard_ratio",
    "importance",
    "quadrature",
    "risk_groups",
    "training_curve",
]
