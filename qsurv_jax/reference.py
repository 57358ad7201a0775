"""The classical models that a network has to beat."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qsurv_jax.arrays import Floats
from qsurv_jax.curves import Curves
from qsurv_jax.data.cohort import OUTCOME_KEYWORDS, Cohort, outcome_columns, scaled_outcome
from qsurv_jax.errors import check_choice
from qsurv_jax.linear_cox import fit_cox
from qsurv_jax.methods.base import event_knots
from qsurv_jax.metrics import aalen_johansen
from qsurv_jax.outcome import Outcome
from qsurv_jax.predictor import Predictor

REFERENCES = ("cox", "kaplan-meier")
PIECES, ROWS_A_BLOCK = 512, 1024


@dataclass(frozen=True, eq=False, repr=False)
class Reference(Predictor):
    """What `fit_reference` returns: a baseline hazard for each cause, times a log-linear relative risk."""

    _knots: Floats
    _baseline: Floats  # (pieces, causes), at `_centre`
    _centre: Floats  # (causes, inputs)
    _coefficients: Floats  # (causes, inputs)

    def _curves(self, frame: pd.DataFrame) -> Iterator[Curves]:
        x = self._encoder.transform(frame)
        score = self._coefficients @ x.T - np.sum(self._coefficients * self._centre, axis=1, keepdims=True)
        for start in range(0, len(x), ROWS_A_BLOCK):
            mass = self._baseline[..., None] * np.exp(np.minimum(score[:, start : start + ROWS_A_BLOCK], 100))
            yield Curves(self._knots, mass, np.zeros_like(mass))


def fit_reference(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: str = "cox",
    features: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] = (),
    **outcome: Any,
) -> Reference:
    """Fit a linear Cox model or Kaplan-Meier's curve. It predicts and evaluates as a `Model` does.

    Cox has Breslow's baseline and standardised covariates. With `causes` it is cause-specific, and
    Kaplan-Meier becomes Aalen-Johansen. Both are joined up between at most 511 event times.

    Args:
        method: `cox` or `kaplan-meier`.
        outcome: The keywords of `fit` that describe the outcome, such as `entry`, `weight` and `causes`.
    """
    check_choice("reference method", method, REFERENCES)
    for name in outcome:
        check_choice("keyword", name, OUTCOME_KEYWORDS)
    cohort = Cohort.read(frame, outcome_columns({"time": time, "event": event} | outcome))
    covariates, codes = (cohort.features(features), categorical) if method == "cox" else ([], [])
    encoder = cohort.encoder(covariates, codes, "standard")
    x, max_time = encoder.transform(cohort.frames[0]), float(cohort.outcome.time.max())
    scaled = scaled_outcome(cohort.outcome, max_time)
    knots = event_knots(scaled, PIECES, end_at_last_event=True)

    if method == "cox":
        fits = [fit_cox(x, scaled, cause=cause) for cause in range(1, cohort.causes + 1)]
        centre, coefficients = (
            np.array([fit.center for fit in fits]),
            np.array([fit.coefficients for fit in fits]),
        )
        total = np.concatenate([fit.cumulative_hazard(fit.center[None], knots) for fit in fits])
        baseline = np.diff(total).T
    else:
        centre = coefficients = np.zeros((cohort.causes, 0))
        baseline = _product_limit_mass(scaled, knots, cohort.causes)
    return Reference(
        cohort.columns, encoder, cohort.follow_up, max_time, knots, baseline, centre, coefficients
    )


def _product_limit_mass(outcome: Outcome, knots: Floats, causes: int) -> Floats:
    """Masses whose curves pass through the product-limit estimates at the knots."""
    at_knots = np.stack([aalen_johansen(outcome, cause)(knots) for cause in range(1, causes + 1)], axis=1)
    at_knots[0] = 0  # Events at time zero fall in the first piece, so that every curve starts at one.
    gains, survival = np.diff(at_knots, axis=0), np.maximum(1 - at_knots.sum(axis=1), 1e-12)
    return -np.diff(np.log(survival))[:, None] * gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
