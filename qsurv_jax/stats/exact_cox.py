"""The Cox model of one cause with exact times: the mode of the partial likelihood under normal priors.

The priors' variances are either fixed (`fit_ridge`) or chosen by the marginal likelihood
(`fit_empirical_bayes`). Throughout, `z` is the centred design matrix, (rows, columns).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import TrainingWarning
from qsurv_jax.stats.newton import Expansion, NormalPrior, halve_step, maximise
from qsurv_jax.stats.partial_likelihood import Evaluation, PartialLikelihood
from qsurv_jax.stats.terms import Terms

MAX_NEWTON_STEPS = 100
NEWTON_TOLERANCE = 1e-18
MIN_INFORMATION = 1e-12
"""Like `NEWTON_TOLERANCE`, this is per event."""

EXPECTED_VARIANCE = (0.25, 0.02)
"""Of the log relative risk, from all linear terms and from all splines, before any data are seen."""
EXPECTATION_WEIGHT = 3.0
"""That expectation counts as this many well-determined coefficients."""
STUDENT_DEGREES = 10.0
"""The degrees of freedom of the Student prior that the terms' own scales amount to."""
MAX_ROUNDS = 30
UPDATES_PER_ROUND = 3
RISK_TOLERANCE = 0.01
"""The rounds end when the standard deviation of the change in the log relative risks is below this."""
TRUSTED_STEPS = np.maximum(48 / 2.0 ** np.arange(MAX_ROUNDS), 2)
"""In each round, the largest change in a log relative risk over which the expansion is trusted."""

MAX_LEVERAGE = 0.9
MAX_CONJUGATE_STEPS = 8
CONJUGATE_TOLERANCE = 1e-3
"""For twice the gain in log posterior that is left."""
MIN_ROWS_TO_PARTITION = 128
"""Smaller matrices are inverted whole."""


class ScoreTest(NamedTuple):
    """The score and information of coefficients that a model lacks, allowing for those that it has."""

    score: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class CauseFit:
    """The fit for one cause.

    Attributes:
        coefficients: Their posterior mode.
        prior_variance: For each coefficient.
        evaluation: The partial likelihood at the mode.
        last_posterior: That from which the last step was taken, if it was formed. It is near enough to the
            posterior at the mode for the one-step approximations below.
    """

    coefficients: Floats
    prior_variance: Floats
    evaluation: Evaluation
    last_posterior: "Posterior | None" = None

    def posterior(self, z: Floats) -> "Posterior":
        """Laplace's approximation to the posterior, about the mode."""
        return posterior_given_variance(self.evaluation, z)(self.prior_variance)

    def left_out_risks(self, z: Floats) -> Floats:
        """Each row's log relative risk had that row been left out, by one Newton step from the whole fit.

        With v the posterior variance of a row's risk r, m its martingale residual and e its expected
        events, it is `r - v m / (1 - v e)`. That holds the baseline fixed, as in a Poisson model. These risks
        are as noisy as a new subject's.

        Returns:
            One value for each row, without the offset.

        References:
            Verweij and van Houwelingen (1993), Statistics in Medicine 12.
        """
        posterior = self.last_posterior or self.posterior(z)
        variance = np.einsum("ij,ji->i", z, posterior.covariance_times(z.T))
        leverage = np.minimum(variance * self.evaluation.expected(), MAX_LEVERAGE)
        return self.evaluation.risk - variance * self.evaluation.residuals() / (1 - leverage)

    def refitted(self, z: Floats, rows: Floats, evaluation: Evaluation) -> Floats:
        """The coefficients after one Newton step on a subset of the rows.

        The step is solved by conjugate gradients. With the whole fit's covariance as the preconditioner,
        they converge almost at once.

        Args:
            z: The whole design matrix.
            rows: The subset's rows of it.
            evaluation: The subset's partial likelihood, at the present coefficients.

        Returns:
            The new coefficients.
        """
        posterior = self.last_posterior or self.posterior(z)
        coefficients = self.coefficients
        residual = evaluation.residuals() @ rows - coefficients / self.prior_variance
        direction = np.zeros(len(residual))
        previous = np.inf
        for _ in range(MAX_CONJUGATE_STEPS):
            preconditioned = posterior.covariance_times(residual[:, None])[:, 0]
            decrement = float(residual @ preconditioned)
            if decrement < CONJUGATE_TOLERANCE:
                break
            direction = preconditioned + decrement / previous * direction
            product = evaluation.information_times((rows @ direction)[:, None])[:, 0] @ rows
            product += direction / self.prior_variance
            length = decrement / (direction @ product)
            coefficients = coefficients + length * direction
            residual = residual - length * product
            previous = decrement
        return coefficients

    def score_test(self, z: Floats, candidates: Floats) -> ScoreTest:
        """The efficient score and information for adding the columns `candidates` to the model.

        With c for the candidates, z for the fitted columns and V for their posterior covariance:

            score = U_c - I_cz V U_z        information = I_cc - I_cz V I_zc

        U_z, the penalised score, is not quite zero, because the fit stops a little short of its mode.

        Returns:
            A vector and a matrix over the candidates.
        """
        posterior = self.last_posterior or self.posterior(z)
        residuals = self.evaluation.residuals()
        product = self.evaluation.information_times(candidates)
        cross_information = z.T @ product
        regression = posterior.covariance_times(cross_information)
        fitted_score = residuals @ z - self.coefficients / self.prior_variance
        return ScoreTest(
            score=residuals @ candidates - fitted_score @ regression,
            information=candidates.T @ product - cross_information.T @ regression,
        )


def fit_ridge(z: Floats, likelihood: PartialLikelihood, strength: float) -> CauseFit:
    """Maximise the log partial likelihood less `strength / 2 * sum(coefficients ** 2)`.

    Returns:
        The fit. A column of zeros has a coefficient of zero.
    """
    varies = z.any(axis=0)
    design = z[:, varies]
    row_space = None
    if design.shape[1] > len(design):  # The answer lies in the span of the rows, which is a smaller problem.
        row_space = np.linalg.qr(design.T).Q
        design = design @ row_space

    def log_likelihood(coefficients: Floats) -> Expansion:
        evaluation = likelihood.at(design @ coefficients)
        return Expansion(evaluation.value, evaluation.residuals() @ design, evaluation.information(design))

    events = likelihood.events.sum()
    mode = maximise(
        log_likelihood,
        np.zeros(design.shape[1]),
        NormalPrior(strength * np.eye(design.shape[1])),
        tolerance=NEWTON_TOLERANCE * events,
        max_iterations=MAX_NEWTON_STEPS,
        min_information=MIN_INFORMATION * events,
    )
    warn_if_not_converged(mode.converged)
    coefficients = np.zeros(z.shape[1])
    coefficients[varies] = mode.estimate if row_space is None else row_space @ mode.estimate
    prior_variance = np.full(z.shape[1], 1 / strength if strength else np.inf)
    return CauseFit(coefficients, prior_variance, likelihood.at(z @ coefficients))


def warn_if_not_converged(converged: bool) -> None:
    """Warn if Newton's method ran out of steps."""
    if not converged:
        Diagnostic(
            "cox-not-converged",
            "The Cox model did not converge.",
            "Use fewer columns, or the method 'penalised-cox'.",
            TrainingWarning,
        ).warn()


def fit_empirical_bayes(
    z: Floats, likelihood: PartialLikelihood, terms: Terms, variance_scale: float = 1.0
) -> CauseFit:
    """Fit the coefficients, and choose their priors' variances by the marginal likelihood.

    Each round expands the likelihood about the present coefficients, updates the variances under that
    expansion (see `_HierarchicalPrior`), and takes one Newton step. Where a few rows swamp their risk sets,
    the expansion overshoots, and variances that followed it would diverge or cycle. So they are held while
    the step is longer than `TRUSTED_STEPS` allows.

    Args:
        z: The centred columns of `terms`.
        likelihood: That of the cause.
        terms: Which columns share a variance.
        variance_scale: Multiplies `EXPECTED_VARIANCE`.

    Returns:
        The fit.
    """
    prior = _HierarchicalPrior(terms, variance_scale)
    fit = CauseFit(np.zeros(z.shape[1]), prior.variance(), likelihood.at(np.zeros(len(z))))
    for trusted_step in TRUSTED_STEPS if z.shape[1] else ():
        posterior_given = posterior_given_variance(fit.evaluation, z)
        for _ in range(UPDATES_PER_ROUND):
            variance = prior.variance()
            posterior = posterior_given(variance)
            is_trusted = np.abs(z @ posterior.mode - fit.evaluation.risk).max() <= trusted_step
            if not is_trusted:
                break
            prior.update(posterior)
        previous_risk = fit.evaluation.risk
        fit = _step_toward(posterior.mode, replace(fit, prior_variance=variance, last_posterior=posterior), z)
        if is_trusted and np.std(fit.evaluation.risk - previous_risk) < RISK_TOLERANCE:
            break
    return fit


def _step_toward(target: Floats, fit: CauseFit, z: Floats) -> CauseFit:
    """Move the coefficients to `target`, or as much of the way as raises the log posterior."""

    def penalty(coefficients: Floats) -> float:
        return float(np.sum(coefficients**2 / fit.prior_variance)) / 2

    def log_posterior(coefficients: Floats) -> tuple[float, Evaluation]:
        evaluation = fit.evaluation.likelihood.at(z @ coefficients)
        return evaluation.value - penalty(coefficients), evaluation

    value = fit.evaluation.value - penalty(fit.coefficients)
    accepted = halve_step(log_posterior, fit.coefficients, target - fit.coefficients, value)
    if accepted is None:
        return fit
    coefficients, evaluation = accepted
    return replace(fit, coefficients=coefficients, evaluation=evaluation)


class _HierarchicalPrior:
    """Normal priors whose variance is a global scale times a local one.

    The linear terms share one global scale and the splines another, and each term has its own local scale.
    That makes the prior heavy-tailed: one strong effect is not shrunk by many null ones, and a category
    with many levels is pooled as far as its own data ask.

    Each block has two global scales of its own. Beforehand the blocks together count as much as the other
    columns together: they take equal shares of `EXPECTED_VARIANCE` and of `EXPECTATION_WEIGHT`, however wide
    each is. So adding blocks of noise does not add to the variance that is expected.

    The scales are updated by MacKay's fixed point, under inverse-gamma hyperpriors. With b the coefficients
    and g their effective degrees of freedom, summed over the terms of a global scale or over one term:

        global = (sum(b^2 / local) + weight * expected) / (sum(g) + weight)
        local = (sum(b^2) / global + STUDENT_DEGREES) / (sum(g) + STUDENT_DEGREES)

    References:
        MacKay (1992), Bayesian interpolation, Neural Computation 4.
    """

    def __init__(self, terms: Terms, variance_scale: float) -> None:
        self._term = terms.term
        self._family = 2 * terms.block + terms.is_spline
        blocks = terms.block.max(initial=0)
        share = np.append(1, np.ones(blocks) / blocks)
        self._weight = np.repeat(EXPECTATION_WEIGHT * share, 2)
        family_sizes = np.maximum(self._by_family(None), 1)
        self._expected = variance_scale * np.outer(share, EXPECTED_VARIANCE).ravel() / family_sizes
        self._global = self._expected
        self._local = np.ones(len(self._family))

    def variance(self) -> Floats:
        """The variance of each coefficient."""
        return (self._global[self._family] * self._local)[self._term]

    def update(self, posterior: "Posterior") -> None:
        """Update the scales, given the posterior under the present ones."""
        squares = np.bincount(self._term, posterior.mode**2)
        degrees = np.bincount(self._term, posterior.degrees_of_freedom)
        family_squares = self._by_family(squares / self._local) + self._weight * self._expected
        self._global = family_squares / (self._by_family(degrees) + self._weight)
        self._local = (squares / self._global[self._family] + STUDENT_DEGREES) / (degrees + STUDENT_DEGREES)

    def _by_family(self, values: ArrayLike | None) -> Floats:
        return np.asarray(np.bincount(self._family, values, len(self._weight)), float)


class Posterior(ABC):
    """The normal posterior of coefficients with independent priors, if the log-likelihood is quadratic.

    Attributes:
        mode: The coefficients after one Newton step.
        degrees_of_freedom: How far the data determine each coefficient, from 0 to 1: one less the ratio of
            its posterior variance to its prior's.
    """

    mode: Floats
    degrees_of_freedom: Floats

    @abstractmethod
    def covariance_times(self, columns: Floats) -> Floats:
        """The product of the coefficients' covariance matrix with `columns`."""


def posterior_given_variance(evaluation: Evaluation, z: Floats) -> Callable[[Floats], Posterior]:
    """Expand the likelihood to second order about `evaluation`, once for any number of priors.

    Returns:
        A function from the priors' variances to the posterior.
    """
    # The expansion's gradient in the risks, where they are zero.
    risk_score = evaluation.residuals() + evaluation.information_times(evaluation.risk[:, None])[:, 0]
    if z.shape[1] <= len(z):
        information = evaluation.information(z)
        score = risk_score @ z
        return lambda variance: _PrimalPosterior(score, information, variance)
    risk_information = evaluation.information_times(np.eye(len(z)))
    return lambda variance: _DualPosterior(z, risk_score, risk_information, variance)


class _PrimalPosterior(Posterior):
    """Solves a system of size (columns, columns)."""

    def __init__(self, score: Floats, information: Floats, variance: Floats) -> None:
        # On the priors' scale the matrix is well conditioned, however small some variances are.
        scale = np.sqrt(np.outer(variance, variance))
        inverse = _inverse(information * scale + np.eye(len(variance)))
        self._covariance = inverse * scale
        self.mode = self._covariance @ score
        self.degrees_of_freedom = np.clip(1 - np.diag(inverse), 0, 1)

    def covariance_times(self, columns: Floats) -> Floats:
        return self._covariance @ columns


class _DualPosterior(Posterior):
    """Solves a system of size (rows, rows), for a table with more columns than rows.

    With Z the columns on the priors' scale and W the information of the risks, Woodbury's identity gives
    the covariance on that scale as `1 - Z' (1 + W Z Z')^-1 W Z`.
    """

    def __init__(self, z: Floats, risk_score: Floats, risk_information: Floats, variance: Floats) -> None:
        self._scale = np.sqrt(variance)
        self._z = z * self._scale
        system = np.eye(len(z)) + risk_information @ (self._z @ self._z.T)
        solved = np.linalg.solve(system, np.column_stack([risk_score, risk_information]))
        self._gain = solved[:, 1:] @ self._z
        self.mode = self._scale * (solved[:, 0] @ self._z)
        self.degrees_of_freedom = np.clip(np.einsum("ij,ij->j", self._z, self._gain), 0, 1)

    def covariance_times(self, columns: Floats) -> Floats:
        scaled = self._scale[:, None] * columns
        return self._scale[:, None] * (scaled - self._z.T @ (self._gain @ scaled))


def _inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix, by blocks: several times quicker than by LU."""
    if len(matrix) < MIN_ROWS_TO_PARTITION:
        return np.asarray(np.linalg.inv(matrix), float)
    half = len(matrix) // 2
    first = _inverse(matrix[:half, :half])
    regression = first @ matrix[:half, half:]
    inverse_schur = _inverse(matrix[half:, half:] - matrix[half:, :half] @ regression)
    corner = -regression @ inverse_schur
    return np.block([[first - corner @ regression.T, corner], [corner.T, inverse_schur]])
