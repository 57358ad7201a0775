"""From the rows' curves to a table of estimates with confidence intervals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax.analysis.treatment.augmented import RowCurves
from qsurv_jax.analysis.treatment.subjects import Subjects

WIDEST_LOG_ODDS = 2.5
"""A margin in log-odds. One event gives about 2, so more means an estimate that adjustment put at an end."""


class Quantity(NamedTuple):
    """The rows' `values` as (arms, times, rows), and the most that it can be at each time."""

    name: str
    cause: object
    values: Floats
    most: Floats


def tabulate(
    subjects: Subjects, curves: Sequence[RowCurves], times: Floats, known: Mask, level: float
) -> pd.DataFrame:
    """Each arm's quantities, and their differences from the reference's. `known` is (arms, times)."""
    units = subjects.copies.sum()
    reach = stats.t.ppf((1 + level) / 2, max(units - len(curves), 1))
    parts = []
    for name, cause, values, most in _quantities(subjects, curves, times):
        means = np.average(values, axis=2, weights=subjects.outcome.weight)
        means = np.where(known, np.clip(means, 0, most), np.nan)
        for arm, label in enumerate(subjects.arms):
            error = _standard_error(subjects, values[arm])
            limits = _within(means[arm], reach * error, most)
            parts.append((name, label, None, cause, means[arm], *limits, error))
        for arm, label in enumerate(subjects.arms[1:], 1):
            difference, error = means[arm] - means[0], _standard_error(subjects, values[arm] - values[0])
            limits = np.clip([difference - reach * error, difference + reach * error], -most, most)
            parts.append((f"{name}_difference", label, subjects.arms[0], cause, difference, *limits, error))

    columns = list(zip(*parts, strict=True))
    labels = pd.DataFrame(
        dict(zip(("quantity", "arm", "reference", "cause"), columns[:4], strict=True)), dtype=object
    ).astype({"quantity": str})
    table = labels.loc[labels.index.repeat(len(times))].reset_index(drop=True)
    table["time"] = np.tile(times, len(parts))
    for name, column in zip(("estimate", "lower", "upper", "standard_error"), columns[4:], strict=True):
        table[name] = np.concatenate(column)
    table["standard_error"] = table["standard_error"].where(table["estimate"].notna())
    return table if subjects.causes else table.drop(columns="cause")


def _quantities(subjects: Subjects, curves: Sequence[RowCurves], times: Floats) -> Iterator[Quantity]:
    certain = np.ones(len(times))
    yield Quantity("survival", None, np.array([each.survival for each in curves]), certain)
    yield Quantity("rmst", None, np.array([each.rmst for each in curves]), times)
    for at, cause in enumerate(subjects.causes):
        yield Quantity("incidence", cause, np.array([each.incidence[:, at] for each in curves]), certain)


def _standard_error(subjects: Subjects, values: Floats) -> Floats:
    """Of the weighted mean of (times, rows), with a subject's rows as one cluster."""
    weight, copies = subjects.outcome.weight / subjects.outcome.weight.sum(), subjects.copies
    departures = (values - np.average(values, 1, subjects.outcome.weight)[:, None]) * weight
    totals = np.array([np.bincount(subjects.outcome.subject, each) for each in departures])
    return np.sqrt(totals**2 @ (1 / copies) * copies.sum() / (copies.sum() - 1))


def _within(estimate: Floats, margin: Floats, most: Floats) -> Floats:
    """Limits between 0 and `most`, symmetric in log-odds unless the estimate is at either end."""
    sides = np.array([[-1], [1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        share = estimate / most
        in_log_odds = margin / most / (share * (1 - share))
        bent = most * expit(logit(share) + sides * in_log_odds)
    return np.where(in_log_odds < WIDEST_LOG_ODDS, bent, np.clip(estimate + sides * margin, 0, most))
