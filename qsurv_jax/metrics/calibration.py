"""Whether predicted distributions are calibrated over the whole follow-up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from qsurv_jax.arrays import Floats
from qsurv_jax.errors import whole_number
from qsurv_jax.metrics._inputs import check_one_row_each, check_outcome, probabilities, warn
from qsurv_jax.outcome import Outcome


class DCalibration(NamedTuple):
    """A chi-square test, and the share of subjects in each bin from the lowest survival to the highest."""

    p_value: float
    statistic: float
    proportions: Floats


def d_calibration(outcome: Outcome, survival_at_exit: ArrayLike, *, bins: int = 10) -> DCalibration:
    """Haider's test that survival at the event time is uniform. A small p-value shows miscalibration.

    An event falls in the bin [lower, upper) that holds its S, and a censored row is spread evenly over
    [0, S]. Pearson's statistic is referred to a chi-square with `bins - 1` degrees of freedom, which is
    conservative under heavy censoring. Censoring is assumed independent of the event time given the
    covariates.

    Args:
        outcome: One row a subject. Any cause is an event, and weights are read as counts of subjects.
        survival_at_exit: Each row's predicted survival at its own time, conditional on its entry.
        bins: The number of equal bins of [0, 1].

    >>> d_calibration(Outcome([1, 2], [1, 1]), [0.8, 0.3], bins=2).p_value
    1.0
    """
    check_outcome(outcome)
    check_one_row_each(outcome, "d_calibration")
    whole_number("bins", bins, 2)
    survival = np.clip(probabilities("survival_at_exit", survival_at_exit, (len(outcome),)), 0, 1)
    total = outcome.weight.sum()
    if total == 0:
        warn("D-calibration is NaN: every weight is zero.")
        return DCalibration(np.nan, np.nan, np.full(bins, np.nan))

    lower = np.arange(bins) / bins
    home = np.searchsorted(lower, survival, "right") - 1
    spread = (outcome.event == 0) & (home > 0)
    density = np.where(spread, outcome.weight, 0) / np.where(spread, survival, 1)
    counts = np.bincount(home, outcome.weight - density * lower[home], bins)
    from_above = np.cumsum(np.bincount(home, density, bins)[:0:-1])[::-1]
    proportions = (counts + np.append(from_above, 0) / bins) / total
    statistic = float(total * bins * np.sum((proportions - 1 / bins) ** 2))
    return DCalibration(float(chdtrc(bins - 1, statistic)), statistic, proportions)
