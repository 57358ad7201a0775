"""Scores for survival predictions from any library, in NumPy float64."""

from qsurv_jax.metrics.calibration import DCalibration, d_calibration
from qsurv_jax.metrics.censoring import CensoringModel, censoring_model
from qsurv_jax.metrics.curves import StepCurve, aalen_johansen, censoring_survival, kaplan_meier
from qsurv_jax.metrics.decisions import NetBenefit, net_benefit
from qsurv_jax.metrics.discrimination import auc, concordance
from qsurv_jax.metrics.follow_up import horizons, integration_times
from qsurv_jax.metrics.resampling import Interval, bootstrap
from qsurv_jax.metrics.scores import (
    binomial_log_likelihood,
    brier_score,
    integrated_binomial_log_likelihood,
    integrated_brier_score,
)

__all__ = [
    "CensoringModel",
    "DCalibration",
    "Interval",
    "NetBenefit",
    "StepCurve",
    "aalen_johansen",
    "auc",
    "binomial_log_likelihood",
    "bootstrap",
    "brier_score",
    "censoring_model",
    "censoring_survival",
    "concordance",
    "d_calibration",
    "horizons",
    "integrated_binomial_log_likelihood",
    "integrated_brier_score",
    "integration_times",
    "kaplan_meier",
    "net_benefit",
]
