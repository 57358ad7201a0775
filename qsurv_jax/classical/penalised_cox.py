"""A Cox model whose penalties are chosen by the evidence: the marginal likelihood, by Laplace's method.

Each term's coefficients have a normal prior. Its variance is a level that the linear terms share, or one that
the splines share, times a factor of the term's own. The factors make the prior heavy-tailed: one strong
effect is not shrunk by many null ones, and a category with many levels is pooled as far as its own data ask.
"""

from typing import NamedTuple

import numpy as np

from qsurv_jax.arrays import Floats
from qsurv_jax.classical.partial_likelihood import PartialLikelihood, Point
from qsurv_jax.classical.posterior import Posterior, expand_about
from qsurv_jax.classical.terms import Terms

EXPECTED_VARIANCE = np.array([0.5, 0.05])
"""Of the log relative risk, from the linear terms and from the splines, before any data are seen."""
LEVEL_WEIGHT = 1.0
"""That expectation counts as this many well-determined coefficients."""
TAIL = 4.0
"""The prior is Student's, with these degrees of freedom."""
ROUNDS, UPDATES, HALVINGS = 30, 4, 30
TOLERANCE = 0.003
"""For the root mean square change in the rows' log relative risks."""


class PenalisedFit(NamedTuple):
    """The coefficients, their priors' variances, and the likelihood there."""

    coefficients: Floats
    variance: Floats
    point: Point


def fit_penalised(z: Floats, terms: Terms, likelihood: PartialLikelihood) -> PenalisedFit:
    """Alternate Newton's steps for the coefficients with MacKay's updates of the variances."""
    prior = _Prior(terms)
    fit = PenalisedFit(np.zeros(z.shape[1]), prior.variance(), likelihood.at(np.zeros(len(z))))
    for _ in range(ROUNDS if z.shape[1] else 0):
        posterior_given = expand_about(fit.point, z)
        for _ in range(UPDATES):
            variance = prior.variance()
            posterior = posterior_given(variance)
            prior.update(posterior)
        before, fit = fit, _toward(posterior.mode, fit._replace(variance=variance), z)
        if np.std(fit.point.risk - before.point.risk) < TOLERANCE:
            break
    return fit


class _Prior:
    def __init__(self, terms: Terms) -> None:
        self._term, self._family = terms.term, terms.bends.astype(int)
        self._expected = EXPECTED_VARIANCE / np.maximum(np.bincount(self._family, minlength=2), 1)
        self._level, self._factor = self._expected, np.ones(len(self._family))

    def variance(self) -> Floats:
        return (self._level[self._family] * self._factor)[self._term]

    def update(self, posterior: Posterior) -> None:
        size = np.bincount(self._term, posterior.mode**2)
        determined = np.bincount(self._term, posterior.determined)
        spread = np.bincount(self._family, size / self._factor, 2) + LEVEL_WEIGHT * self._expected
        self._level = spread / (np.bincount(self._family, determined, 2) + LEVEL_WEIGHT)
        self._factor = (size / self._level[self._family] + TAIL) / (determined + TAIL)


def _toward(target: Floats, start: PenalisedFit, z: Floats) -> PenalisedFit:
    """Step to `target`, or as much of the way as improves the penalised likelihood."""

    def height(fit: PenalisedFit) -> float:
        return fit.point.value - float(np.sum(fit.coefficients**2 / fit.variance)) / 2

    for halvings in range(HALVINGS):
        coefficients = start.coefficients + (target - start.coefficients) / 2**halvings
        trial = PenalisedFit(coefficients, start.variance, start.point.likelihood.at(z @ coefficients))
        if height(trial) >= height(start):
            return trial
    return start
