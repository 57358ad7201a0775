"""Firth's correction to the Cox model, whose estimates are finite even where a column orders the events.

It maximises `l(b) + log det I(b) / 2`, where l is the log partial likelihood and I its information. That is
far from quadratic under separation, so limits and tests come from its profile.

References:
    Firth (1993), Biometrika 80:27.
    Heinze and Schemper (2001), Biometrics 57:114.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats
from qsurv_jax.stats.exact_cox import CauseFit, warn_if_not_converged
from qsurv_jax.stats.newton import Expansion, Mode, maximise
from qsurv_jax.stats.partial_likelihood import PartialLikelihood

MIN_INFORMATION = 1e-9
"""For each event. A direction with less is one in which columns are collinear."""
TOLERANCE = 1e-13
MAX_STEPS = 300
MAX_STEP = 3.0
"""The most by which one step may move a log relative risk."""
PROFILE_POINTS = 9
PROFILE_SPACING = 0.5
"""A profile has that many points on each side of the estimate, about this far apart in normal deviates."""


class Profile(NamedTuple):
    """The profile penalised likelihood of some contrasts, as the signed root of twice its fall from the top.

    Attributes:
        values: Ascending values of each contrast, as (contrasts, points).
        roots: The signed root at each.
        root_at_zero: That for no effect, as (contrasts,).
    """

    values: Floats
    roots: Floats
    root_at_zero: Floats

    def at(self, root: float) -> Floats:
        """The value of each contrast at which the signed root is this; NaN if it has no profile."""
        return np.array(
            [
                scipy.interpolate.CubicSpline(roots, values)(root) if (np.diff(roots) > 0).all() else np.nan
                for values, roots in zip(self.values, self.roots, strict=True)
            ]
        )


def fit_firth(z: Floats, likelihood: PartialLikelihood, ridge: float) -> CauseFit:
    """Maximise the penalised partial likelihood.

    Args:
        z: The centred design matrix, whose columns may be collinear.
        likelihood: That of the cause.
        ridge: It moves no estimate, and only keeps the covariance of collinear columns finite.

    Returns:
        The fit.
    """
    problem = _Problem(z, likelihood)
    rank = problem.basis.shape[1]
    mode = problem.maximum(np.zeros(rank), np.eye(rank))
    warn_if_not_converged(mode.converged)
    coefficients = problem.basis @ mode.estimate
    return CauseFit(coefficients, np.full(z.shape[1], 1 / ridge), likelihood.at(z @ coefficients))


def profile(z: Floats, fit: CauseFit, contrasts: Floats) -> Profile:
    """The profiles of linear combinations of a `fit_firth`'s coefficients, given as (columns, contrasts)."""
    problem = _Problem(z, fit.evaluation.likelihood)
    estimate = fit.coefficients @ problem.basis
    each = [problem.profile(estimate, contrast) for contrast in contrasts.T @ problem.basis]
    return Profile(*map(np.array, zip(*each, strict=True)))


class _Problem:
    """The penalised likelihood on an orthonormal `basis` of the directions that the data determine."""

    def __init__(self, z: Floats, likelihood: PartialLikelihood) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(likelihood.at(np.zeros(len(z))).information(z))
        self.basis = eigenvectors[:, eigenvalues > MIN_INFORMATION * likelihood.events.sum()]
        self._z = z @ self.basis
        self._likelihood = likelihood

    def expansion(self, coefficients: Floats) -> Expansion:
        """The penalised likelihood and its gradient, with the unpenalised one's information."""
        evaluation = self._likelihood.at(self._z @ coefficients)
        information = evaluation.information(self._z)
        sign, log_determinant = np.linalg.slogdet(information)
        if not sign > 0:
            return Expansion(-np.inf, np.zeros(len(coefficients)), information)
        covariance = np.asarray(np.linalg.inv(information), float)
        penalty_gradient = evaluation.information_slope(self._z, covariance) / 2
        score = evaluation.residuals() @ self._z + penalty_gradient
        return Expansion(evaluation.value + log_determinant / 2, score, information)

    def maximum(self, start: Floats, free: Floats) -> Mode:
        """The maximum that can be reached from `start` along the columns of `free`."""

        def along(change: Floats) -> Expansion:
            value, score, information = self.expansion(start + free @ change)
            return Expansion(value, score @ free, free.T @ information @ free)

        mode = maximise(
            along,
            np.zeros(free.shape[1]),
            tolerance=TOLERANCE,
            max_iterations=MAX_STEPS,
            max_step=MAX_STEP,
            design=self._z @ free,
            min_information=TOLERANCE,
        )
        return mode._replace(estimate=start + free @ mode.estimate)

    def profile(self, estimate: Floats, contrast: Floats) -> tuple[Floats, Floats, float]:
        """One contrast's row of a `Profile`."""
        top = self.expansion(estimate)
        direction = np.linalg.solve(top.information, contrast)
        variance = float(contrast @ direction)
        if variance < TOLERANCE**2:  # The contrast does not vary within any risk set.
            return np.zeros(2 * PROFILE_POINTS + 1), np.zeros(2 * PROFILE_POINTS + 1), np.nan
        free = scipy.linalg.null_space(contrast[None])
        centre = float(contrast @ estimate)
        solutions = {centre: estimate}

        def root(value: float) -> float:
            nearest = min(solutions, key=lambda known: abs(known - value))
            mode = self.maximum(solutions[nearest] + direction * (value - nearest) / variance, free)
            solutions[value] = mode.estimate
            return float(np.sign(value - centre) * np.sqrt(2 * max(top.value - mode.log_posterior, 0)))

        roots = {centre: 0.0}
        for side in (-1, 1):
            value = centre
            step = side * PROFILE_SPACING * np.sqrt(variance)
            for _ in range(PROFILE_POINTS):
                roots[value + step] = root(value + step)
                gain = abs(roots[value + step] - roots[value])
                value += step
                step *= PROFILE_SPACING / max(gain, PROFILE_SPACING / 2)
        values = np.array(sorted(roots))
        return values, np.array([roots[value] for value in values]), root(0.0)
