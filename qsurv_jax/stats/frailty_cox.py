"""The Cox model with a gamma frailty: a factor `exp(w)` on the hazard of all the rows of a cluster.

For a given variance v, the coefficients b and the clusters' log frailties w maximise the penalised partial
likelihood `l(z b + w[cluster]) - sum(exp(w) - 1 - w) / v`. That gives the same estimates as the marginal
likelihood, whose maximum then gives v. Newton's steps are solved by conjugate gradients, so no matrix of
(clusters, clusters) is formed.

References:
    Therneau, Grambsch and Pankratz (2003), Journal of Computational and Graphical Statistics 12:156.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax.stats.exact_cox import CauseFit, Posterior, warn_if_not_converged
from qsurv_jax.stats.frailty import variance_score
from qsurv_jax.stats.newton import halve_step
from qsurv_jax.stats.partial_likelihood import Evaluation

FIRST_VARIANCE = 0.3
MIN_VARIANCE = 1e-5
MAX_VARIANCE = 100.0
"""The search starts at the first and goes no further than these. A variance below the least is zero."""
MAX_NEWTON_STEPS = 100
NEWTON_TOLERANCE = 1e-14
"""For each event."""
MAX_CONJUGATE_STEPS = 500
STEP_TOLERANCE = 1e-4
COVARIANCE_TOLERANCE = 1e-14
"""Conjugate gradients stop when the squared residual has fallen to this fraction."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FrailtyFit(CauseFit):
    """The fit for one cause, whose evaluation includes the frailties.

    Attributes:
        variance: The frailty's.
        log_frailties: The logarithm of each cluster's posterior mean frailty.
        without_frailty: The fit that this began from.
        clusters: The indicators of the rows' clusters, as (rows, clusters).
    """

    variance: float
    log_frailties: Floats
    without_frailty: CauseFit
    clusters: "scipy.sparse.csr_array"

    def posterior(self, z: Floats) -> Posterior:
        """The coefficients' posterior, allowing for the frailties but taking their variance as known."""
        if not self.variance:
            return super().posterior(z)
        problem = _Problem(z, self.clusters, self.without_frailty)
        return _Expansion(problem, self.evaluation, self.coefficients, self.log_frailties, self.variance)


def with_frailty(z: Floats, fit: CauseFit, clusters: Indices) -> FrailtyFit:
    """Add a gamma frailty to a fit, whose priors stay as they are.

    Args:
        z: The fit's centred design matrix.
        fit: With no frailty.
        clusters: Each row's cluster, counted from 0.

    Returns:
        The fit at the variance that maximises the marginal likelihood.
    """
    indicators = scipy.sparse.csr_array((np.ones(len(z)), (np.arange(len(z)), clusters)))
    problem = _Problem(z, indicators, fit)
    events = fit.evaluation.likelihood.observed @ indicators
    latest = no_frailty = problem.at(np.append(fit.coefficients, np.zeros(len(events))), FIRST_VARIANCE)[1]

    @cache
    def slope(log_variance: float) -> float:
        """The marginal likelihood's. At the mode, that is its slope with the hazards held as they are."""
        nonlocal latest
        latest = problem.maximum(latest, np.exp(log_variance))
        hazard = latest.expected / np.exp(latest.log_frailties)
        return variance_score(np.exp(log_variance), events, hazard)

    ends = np.log([MIN_VARIANCE, MAX_VARIANCE])
    near = far = np.log(FIRST_VARIANCE)
    step = np.sign(slope(near)) or 1.0
    while slope(far) * step > 0 and far not in ends:
        near = far
        far = np.clip(far + step, *ends)
        step *= 2
    root = far if slope(near) * slope(far) >= 0 else scipy.optimize.brentq(slope, near, far, xtol=1e-6)
    variance = 0.0 if root == ends[0] else float(np.exp(root))
    mode = problem.maximum(latest, variance) if variance else no_frailty
    return FrailtyFit(
        mode.mode,
        fit.prior_variance,
        mode.evaluation,
        variance=variance,
        log_frailties=mode.log_frailties,
        without_frailty=fit,
        clusters=indicators,
    )


@dataclass(frozen=True, eq=False)
class _Problem:
    """The penalised likelihood of one vector: the coefficients, and then the log frailties."""

    z: Floats
    clusters: "scipy.sparse.csr_array"
    without_frailty: CauseFit

    @cached_property
    def preconditioner(self) -> Posterior:
        return self.without_frailty.posterior(self.z)

    def at(self, parameters: Floats, variance: float) -> tuple[float, "_Expansion"]:
        coefficients, log_frailties = np.split(parameters, [self.z.shape[1]])
        fit = self.without_frailty
        evaluation = fit.evaluation.likelihood.at(self.z @ coefficients + self.clusters @ log_frailties)
        penalty = np.sum(coefficients**2 / fit.prior_variance) / 2
        penalty += np.sum(np.expm1(log_frailties) - log_frailties) / variance
        return evaluation.value - penalty, _Expansion(self, evaluation, coefficients, log_frailties, variance)

    def maximum(self, start: "_Expansion", variance: float) -> "_Expansion":
        parameters = np.append(start.mode, start.log_frailties)
        value, expansion = self.at(parameters, variance)
        tolerance = NEWTON_TOLERANCE * start.evaluation.likelihood.events.sum()
        for _ in range(MAX_NEWTON_STEPS):
            score = expansion.score()
            step = expansion.solve(score[:, None], STEP_TOLERANCE)[:, 0]
            accepted = halve_step(lambda trial: self.at(trial, variance), parameters, step, value)
            if accepted is None:
                return expansion
            parameters = accepted[0]
            value, expansion = self.at(parameters, variance)
            if score @ step < tolerance:
                return expansion
        warn_if_not_converged(False)
        return expansion


@dataclass(eq=False)
class _Expansion(Posterior):
    """The penalised likelihood to second order. As a posterior it is that of the coefficients, `mode`."""

    problem: _Problem
    evaluation: Evaluation
    mode: Floats
    log_frailties: Floats
    variance: float

    @cached_property
    def expected(self) -> Floats:
        """Each cluster's expected number of events."""
        return self.evaluation.expected() @ self.problem.clusters

    def score(self) -> Floats:
        of_coefficients = self.mode / self.problem.without_frailty.prior_variance
        penalty_gradient = np.append(of_coefficients, np.expm1(self.log_frailties) / self.variance)
        return self._by_parameter(self.evaluation.residuals()) - penalty_gradient

    def covariance_times(self, columns: Floats) -> Floats:
        padded = np.pad(columns, ((0, len(self.log_frailties)), (0, 0)))
        return self.solve(padded, COVARIANCE_TOLERANCE)[: len(columns)]

    def solve(self, columns: Floats, tolerance: float) -> Floats:
        """The inverse of the penalised information times each column, by conjugate gradients."""
        problem = self.problem
        count = len(self.mode)
        of_frailties = np.exp(self.log_frailties) / self.variance
        precision = np.append(1 / problem.without_frailty.prior_variance, of_frailties)

        def information_times(vector: Floats) -> Floats:
            risk = problem.z @ vector[:count] + problem.clusters @ vector[count:]
            product = self.evaluation.information_times(risk[:, None])[:, 0]
            return self._by_parameter(product) + precision * vector

        def preconditioned(vector: Floats) -> Floats:
            of_coefficients = problem.preconditioner.covariance_times(vector[:count, None])
            return np.append(of_coefficients, vector[count:] / (self.expected + of_frailties))

        matrix, preconditioner = (
            scipy.sparse.linalg.LinearOperator((len(precision), len(precision)), each, dtype=float)
            for each in (information_times, preconditioned)
        )
        solved = np.zeros(columns.shape)
        for index, column in enumerate(columns.T):
            solved[:, index] = scipy.sparse.linalg.cg(
                matrix, column, rtol=tolerance**0.5, maxiter=MAX_CONJUGATE_STEPS, M=preconditioner
            )[0]
        return solved

    def _by_parameter(self, by_row: Floats) -> Floats:
        return np.append(by_row @ self.problem.z, by_row @ self.problem.clusters)
