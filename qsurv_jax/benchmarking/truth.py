"""The errors of fitted curves against a simulator's true ones, as the QSurv paper measures them."""

from typing import Protocol

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor

CURVES = ("survival", "cumulative_hazard", "hazard")
ERRORS = tuple(f"{name}_error" for name in (*CURVES, "differenced_hazard"))
"""Their columns among a benchmark's scores."""
STEP_METHODS = ("coxcc", "coxtime", "deephit", "nnet")
GRID_TIMES = 50


class Curves(Protocol):
    """A fitted model, or a simulator."""

    def cumulative_hazard(self, frame: pd.DataFrame, times: Floats) -> Floats: ...
    def hazard(self, frame: pd.DataFrame, times: Floats) -> Floats: ...


def has_steps(model: Predictor) -> bool:
    """Whether the model gives a cumulative hazard on a grid of its own, and so has no hazard to speak of."""
    return not isinstance(model, Model) or model.settings.method in STEP_METHODS


def error_grid(training: pd.DataFrame) -> Floats:
    """Even times that span those of the training rows."""
    return np.linspace(training["time"].min(), training["time"].max(), GRID_TIMES)


def errors(
    model: Curves, truth: Curves, test: pd.DataFrame, grid: Floats, *, steps: bool
) -> dict[str, float]:
    """Each curve's L1 error, and as `differenced_hazard` that of the hazard by forward differences."""
    fitted = curves(model, test, grid, steps=steps)
    true = curves(truth, test, grid)
    scores = {name: l1_error(fitted[name], true[name], grid) for name in CURVES}
    differenced = forward_difference(fitted["cumulative_hazard"], grid)
    return scores | {"differenced_hazard": l1_error(differenced, true["hazard"], grid)}


def curves(model: Curves, frame: pd.DataFrame, grid: Floats, *, steps: bool = False) -> dict[str, Floats]:
    """The three curves of a model or a simulator. A step function's hazard is a forward difference."""
    total = model.cumulative_hazard(frame, grid)
    hazard = forward_difference(total, grid) if steps else model.hazard(frame, grid)
    return {"survival": np.exp(-total), "cumulative_hazard": total, "hazard": hazard}


def forward_difference(values: Floats, grid: Floats) -> Floats:
    """The slope from each time to the next. The last time keeps the slope before it."""
    slopes = np.diff(values) / np.diff(grid)
    return np.hstack([slopes, slopes[:, -1:]])


def l1_error(fitted: Floats, true: Floats, grid: Floats) -> float:
    """The absolute error, averaged over time by the trapezoid rule, and over subjects."""
    return float(np.trapezoid(np.abs(fitted - true), grid).mean() / np.ptp(grid))
