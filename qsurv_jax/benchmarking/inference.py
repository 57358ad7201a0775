"""The tests by which methods are compared over folds and over data sets."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from qsurv_jax._base.arrays import Floats


class MeanDifference(NamedTuple):
    """A mean difference, its confidence limits, and the two-sided p-value of no difference."""

    difference: float
    lower: float
    upper: float
    p_value: float


def corrected_t_test(differences: Floats, test_to_training: float, level: float) -> MeanDifference:
    """The t-test of two methods' differences on J splits, corrected for the splits' shared training rows.

    The variance of the mean is `(1 / J + n_test / n_training) s^2`, with J - 1 degrees of freedom.

    References:
        Nadeau and Bengio (2003), Inference for the generalization error. Machine Learning 52.
    """
    count = len(differences)
    mean = float(differences.mean()) if count else np.nan
    if count < 2:
        return MeanDifference(mean, np.nan, np.nan, np.nan)
    error = float(np.sqrt((1 / count + test_to_training) * differences.var(ddof=1)))
    margin = error * stats.t.ppf((1 + level) / 2, count - 1)
    p_value = 2 * stats.t.sf(abs(mean) / error, count - 1) if error else float(mean == 0)
    return MeanDifference(mean, mean - margin, mean + margin, p_value)


def holm(p_values: Floats) -> Floats:
    """P-values adjusted so that the chance of any false rejection is bounded. NaN is no test.

    The i-th smallest of m becomes the largest of `min(1, (m - j + 1) p_j)` for j up to i.

    References:
        Holm (1979), Scandinavian Journal of Statistics 6.
    """
    count = np.count_nonzero(~np.isnan(p_values))
    order = np.argsort(p_values)[:count]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate((count - np.arange(count)) * p_values[order]).clip(max=1)
    return adjusted


def friedman_p_value(ranks: Floats) -> float:
    """The p-value that k methods rank alike, from their ranks r on N data sets, as (N, k). Ties are allowed.

    With c = (k + 1) / 2, the statistic `(k - 1) sum_j (sum_i (r_ij - c))^2 / sum_ij (r_ij - c)^2` is
    chi-squared with k - 1 degrees of freedom.

    References:
        Friedman (1937), Journal of the American Statistical Association 32.
    """
    methods = ranks.shape[1]
    centred = ranks - (methods + 1) / 2
    if not centred.any():
        return 1.0
    statistic = (methods - 1) * (centred.sum(axis=0) ** 2).sum() / (centred**2).sum()
    return float(stats.chi2.sf(statistic, methods - 1))


def critical_difference(methods: int, datasets: int, level: float) -> float:
    """The least gap between two mean ranks that Nemenyi's test calls a difference.

    It is `q sqrt(k (k + 1) / 12 N)`, where q is a quantile of the range of k standard normal values.

    References:
        Demšar (2006), Statistical comparisons of classifiers over multiple data sets. JMLR 7.
    """
    if methods < 2:
        return np.nan
    quantile = stats.studentized_range.ppf(level, methods, np.inf)
    return float(quantile * np.sqrt(methods * (methods + 1) / (12 * datasets)))
