"""Predicted against observed risk, in groups of rows with similar predictions."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import whole_number
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.weighting import meaning
from qsurv_jax.analysis import probing
from qsurv_jax.data.encoding.cohort import as_follow_up
from qsurv_jax.models.base import Predictor, cause_number
from qsurv_jax.models.entry import entry_allowed_for

MOST_ROWS, RESAMPLES = 20_000, 100


class RiskGroup(NamedTuple):
    """The chance of an event by each time. The observed one, and its 95% limits, end with follow-up."""

    rows: int
    predicted: Floats
    observed: Floats
    lower: Floats
    upper: Floats


def default_horizon(model: Predictor) -> float:
    """The fit's median event time, rounded to about a hundredth of the span of follow-up."""
    median = float(probing.event_time_quantiles(model, 0.5))
    span = min(model.max_time - model.outcome.entry.min(), median)
    return round(median, 1 - int(np.floor(np.log10(span))))


def first_supported_time(outcome: Outcome) -> float:
    """When a tenth of the subjects have entered. Before that, one event can sink a product-limit curve."""
    entries = pd.Series(outcome.entry).groupby(outcome.subject).min()
    return float(np.quantile(entries, 0.1, method="inverted_cdf"))


@entry_allowed_for()
def risk_groups(
    model: Predictor, frame: pd.DataFrame, times: Floats, horizon: float, groups: int, cause: Any, seed: int
) -> list[RiskGroup]:
    """Split the rows evenly by predicted risk at `horizon`, lowest first. Equal risks stay together.

    `times` increase, and every curve is conditional on no event by the first of them.
    """
    groups, number = whole_number("groups", groups, 1, 100), cause_number(model, cause)
    outcome = as_follow_up(model.schema.columns.read(frame), model.schema.columns)
    start, weighting = float(times[0]), meaning(outcome, model.schema.columns.weighting)
    rows = probing.sample_rows(outcome.weight * ((outcome.time > start) | (start == 0)), MOST_ROWS, seed)
    if len(rows) < len(frame):
        frame, outcome = frame.iloc[rows], outcome[rows]
    outcome = replace(outcome, entry=np.maximum(outcome.entry, start))

    incidence = model.incidence(frame, np.append(times, horizon), given=start)
    risk = incidence.sum(axis=1) if number is None else incidence[:, number - 1]
    level = np.unique(risk[:, -1].round(6), return_inverse=True)[1]
    mass = np.bincount(level, outcome.weight)
    label = (groups * (np.cumsum(mass) - mass / 2) / mass.sum()).astype(int)[level]
    gains = None if model.schema.columns.entry is None else _hazard_gains(model, frame, times)

    found = []
    for inside in (label == each for each in np.unique(label)):
        part = outcome[inside]
        if gains is None:
            predicted = np.average(risk[inside, :-1], axis=0, weights=part.weight)
        else:
            predicted = _risk_among_those_followed(gains[inside], part, times, number)
        statistic = partial(_observed_risk, times=times, cause=number)
        observed = metrics.bootstrap(statistic, part, resamples=RESAMPLES, seed=seed, weighting=weighting)
        last = part.time.max()
        known = (times <= last) | part.event[part.time == last].all()
        found.append(RiskGroup(len(part), predicted, *np.where(known, observed, np.nan)))
    return found


def _observed_risk(outcome: Outcome, times: Floats, cause: int | None) -> Floats:
    if cause is None:
        return 1 - metrics.kaplan_meier(outcome)(times)
    return metrics.aalen_johansen(outcome, cause)(times)


def _hazard_gains(model: Predictor, frame: pd.DataFrame, times: Floats) -> Floats:
    """The cumulative hazard between successive times, as (rows, causes, steps)."""
    totals = [model.cumulative_hazard(frame, times, cause=cause) for cause in model.causes or [None]]
    return np.diff(np.stack(totals, axis=1))


def _risk_among_those_followed(gains: Floats, outcome: Outcome, times: Floats, cause: int | None) -> Floats:
    """The risk that follows from the mean hazard of the rows at risk at each time.

    That is what a product-limit curve estimates when rows enter late or change their covariates; the mean of
    the rows' own curves is not.
    """
    overlap = np.minimum(outcome.time[:, None], times[1:]) - np.maximum(outcome.entry[:, None], times[:-1])
    exposure = outcome.weight[:, None] * np.maximum(overlap, 0)
    mean = np.einsum("rs,rcs->cs", exposure, gains) / np.maximum(exposure.sum(axis=0), 1e-300)
    total = mean.sum(axis=0)
    falls = -np.diff(np.exp(-np.append(0, np.cumsum(total))))
    portion = 1 if cause is None else mean[cause - 1] / np.maximum(total, 1e-300)
    return np.append(0, np.cumsum(falls * portion))
