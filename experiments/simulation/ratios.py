"""Ratios of mean errors, as geometric means over the families, with 95% intervals by the delta method.

The log of such a mean moves, to first order, as the mean over seeds of `u_s = mean_f(e_fs / mean_s e_fs)`.
One seed's families share their random numbers, and so do its methods, which the variance of `u` allows for.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

PAPER_SEEDS = 20


class Ratio(NamedTuple):
    """A ratio and its interval, which is NaN with one seed."""

    ratio: float
    lower: float
    upper: float

    def __str__(self) -> str:
        return f"{self.ratio:.2f}" + (
            "" if np.isnan(self.lower) else f" ({self.lower:.2f} to {self.upper:.2f})"
        )


def ratio_to_paper(errors: pd.DataFrame, paper_mean: pd.Series, paper_sd: pd.Series | None = None) -> Ratio:
    """Our mean error over the paper's.

    Args:
        errors: A row for each seed, and a column for each family.
        paper_mean: By family.
        paper_sd: With the deviations of the paper's seeds, the interval allows for the noise in its means.
            The paper gives no covariances, so its families are taken to be independent.
    """
    variance = _influence(errors).sem() ** 2
    if paper_sd is not None:
        variance += np.sum((paper_sd / paper_mean) ** 2) / PAPER_SEEDS / len(paper_mean) ** 2
    return _interval(np.log(errors.mean() / paper_mean).mean(), variance, len(errors))


def paired_ratio(errors: pd.DataFrame, reference: pd.DataFrame) -> Ratio:
    """One method's mean error over another's, on the seeds (rows) and families (columns) that both have."""
    errors, reference = errors.align(reference, join="inner")
    variance = (_influence(errors) - _influence(reference)).sem() ** 2
    return _interval(np.log(errors.mean() / reference.mean()).mean(), variance, len(errors))


def _influence(errors: pd.DataFrame) -> pd.Series:
    return (errors / errors.mean()).mean(axis=1)


def _interval(log_ratio: float, variance: float, seeds: int) -> Ratio:
    margin = stats.t.ppf(0.975, seeds - 1) * np.sqrt(variance)
    return Ratio(*np.exp([log_ratio, log_ratio - margin, log_ratio + margin]).tolist())
