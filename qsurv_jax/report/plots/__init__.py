"""The report's figures. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from qsurv_jax.report.plots.agreement import calibration, decision_curve, risk_groups
from qsurv_jax.report.plots.bags import attention
from qsurv_jax.report.plots.centres import forest
from qsurv_jax.report.plots.checks import comparison, quadrature, training_curve
from qsurv_jax.report.plots.predictions import curves, hazard_clusters, hazard_ratio, importance

__all__ = [
    "attention",
    "calibration",
    "comparison",
    "curves",
    "decision_curve",
    "forest",
    "hazard_clusters",
    "hazard_ratio",
    "importance",
    "quadrature",
    "risk_groups",
    "training_curve",
]
