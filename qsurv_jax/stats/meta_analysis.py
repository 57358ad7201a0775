"""Random-effects meta-analysis: estimate i is normal about `mean`, with the variance `tau^2 + se_i^2`.

References:
    Cochran (1954), Biometrics 10, for the test of homogeneity.
    Viechtbauer (2005), Journal of Educational and Behavioral Statistics 30, for restricted likelihood.
    Higgins, Thompson and Spiegelhalter (2009), Journal of the Royal Statistical Society A 172, for the
    prediction interval.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats

GRID_POINTS = 50


class RandomEffects(NamedTuple):
    """The pooled `mean` of some `estimates`, its `standard_error`, and the `between_variance`, tau^2."""

    mean: float
    standard_error: float
    between_variance: float
    estimates: int

    @property
    def prediction_margin(self) -> float:
        """Half the 95% interval for a new study's true value: t(k - 2) sqrt(tau^2 + se^2). NaN if k < 3."""
        quantile = scipy.special.stdtrit(self.estimates - 2, 0.975) if self.estimates > 2 else np.nan
        return float(quantile * np.sqrt(self.between_variance + self.standard_error**2))


def random_effects(values: Floats, variances: Floats) -> RandomEffects:
    """The mean of two or more estimates, each weighted by 1 / (tau^2 + its variance).

    Returns:
        The mean, with its standard error, and tau^2 by restricted maximum likelihood (REML).

    >>> round(random_effects(np.array([1.0, 2.0, 6.0]), np.ones(3)).between_variance, 4)
    6.0
    """
    between_variance = _reml_variance(values, variances)
    weights = 1 / (variances + between_variance)
    mean = float(np.average(values, weights=weights))
    return RandomEffects(mean, float(weights.sum() ** -0.5), between_variance, len(values))


def _reml_variance(values: Floats, variances: Floats) -> float:
    """The tau^2 that maximises the restricted likelihood.

    With w = 1 / (tau^2 + variance), minus twice its logarithm is `-sum(log w) + log(sum(w)) + Q(w)`. It may
    have several minima, so a grid comes before the search.
    """

    def deviance(between_variance: float) -> float:
        total = variances + between_variance
        return float(np.log(total).sum() + np.log(np.sum(1 / total)) + _cochran_q(values, total))

    largest = max(np.ptp(values) ** 2, variances.min())
    grid = np.append(0, np.geomspace(1e-3 * variances.min(), largest, GRID_POINTS))
    best = int(np.argmin([deviance(each) for each in grid]))
    low = grid[max(best - 1, 0)]
    high = grid[min(best + 1, GRID_POINTS)]
    found = scipy.optimize.minimize_scalar(deviance, bounds=(low, high), options={"xatol": 1e-8 * high})
    return float(min(grid[best], found.x, key=deviance))


def homogeneity_p_value(values: Floats, variances: Floats) -> float:
    """The p-value of tau^2 = 0, under which Cochran's Q is a chi-square with k - 1 degrees of freedom."""
    return float(scipy.special.chdtrc(len(values) - 1, _cochran_q(values, variances)))


def _cochran_q(values: Floats, variances: Floats) -> float:
    """The sum of squared deviations from the weighted mean, each over its variance."""
    return float(np.sum((values - np.average(values, weights=1 / variances)) ** 2 / variances))
