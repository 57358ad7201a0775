"""One simulated fit: its errors against the true curves, its time, and its curves for the figures."""

from dataclasses import asdict
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

import qsurv_jax as qs
from experiments.sweep import Result, Store
from qsurv_jax._base.arrays import Floats
from qsurv_jax.benchmarking.tasks import Fit
from qsurv_jax.benchmarking.truth import GRID_TIMES, curves, error_grid, errors, has_steps

FAMILIES = {
    "exponential": "Exponential",
    "weibull": "Weibull",
    "gamma": "Gamma",
    "gompertz": "Gompertz",
    "lognormal": "Log-normal",
    "loglogistic": "Log-logistic",
}
SCENARIOS = {"crossing": "Crossing hazards", "oscillating": "Oscillating hazards"}
CURVES = {"survival": "Survival", "cumulative_hazard": "Cumulative hazard", "hazard": "Hazard"}
NODES = (1, 2, 3, 5, 7, 10)
ROWS = 2000


def measure(fit: Fit, store: Store) -> Result:
    """A cell's result."""
    name = fit.task.cell.dataset
    model = cast(qs.Model, fit.model)
    training, test, _ = fit.rows
    steps = has_steps(model)
    scores = errors(model, qs.SIMULATORS[name], test, error_grid(training), steps=steps)
    drawn = mean_curves(model, name, test, steps=steps)
    return {
        "scores": scores | {"seconds": fit.seconds},
        "curves": {curve: values.round(6).tolist() for curve, values in drawn.items()},
        "settings": asdict(model.settings),
        "side_by_side": fit.side_by_side,
        "device": jax.local_devices()[0].device_kind,
    }


def figure_times(name: str) -> Floats:
    """Times that all seeds share, up to the 99th percentile of follow-up."""
    return np.linspace(0, qs.simulate(name, ROWS)["time"].quantile(0.99), GRID_TIMES + 1)[1:]


def mean_curves(model: Any, name: str, frame: pd.DataFrame, *, steps: bool = False) -> dict[str, Floats]:
    """Curves as (groups, times): a family's mean over `frame`, or a scenario's for x = 0 and x = 1."""
    if name in SCENARIOS:
        return curves(model, pd.DataFrame({"x": [0.0, 1.0]}), figure_times(name), steps=steps)
    each = curves(model, frame, figure_times(name), steps=steps)
    return {curve: values.mean(axis=0, keepdims=True) for curve, values in each.items()}
