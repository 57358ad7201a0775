"""Proportional hazards for events that are known only to lie in intervals."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, TrainingWarning, refuse_positions, whole_number
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.classical.interval_likelihood import IntervalLikelihood, Pieces
from qsurv_jax.classical.linear_cox import RIDGE
from qsurv_jax.metrics.arguments import check_outcome, numbers

MOST_INNERMOST = 100
MOST_CONSTANT = 40
MASS_RANGE = 1e-12, 1e4
"""Stand for no hazard, and for a piece that nobody outlives."""
ROUNDS, STEPS_A_ROUND = 40, 50
TOLERANCE = 1e-4
"""For the gradient, in standard errors of the score."""


@dataclass(frozen=True, eq=False)
class IntervalCox:
    """A fitted model, in which cause k's hazard is its baseline times exp((z - centre) . coefficients[k]).

    Attributes:
        coefficients: Log hazard ratios, as (causes, columns).
        covariance: Of the flattened coefficients, allowing for the estimated baseline and any prior.
        influence: The change in them for a unit more of each row's weight, as (rows, causes * columns).
            Weighted, summed by subject and squared, it gives the robust covariance.
        centre: The mean training row.
        knots: Times from zero to the last observed.
        baseline: The integral of each cause's baseline hazard between knots, as (pieces, causes).
    """

    coefficients: Floats
    covariance: Floats
    influence: Floats
    centre: Floats
    knots: Floats
    baseline: Floats


def fit_interval_cox(
    z: ArrayLike,
    outcome: Outcome,
    *,
    causes: int | None = None,
) -> IntervalCox:
    """Maximise the full likelihood over the coefficients and the baseline (Finkelstein 1986).

    Causes are fitted together, since when a row left the risk set depends on all of them. The baseline
    is unrestricted unless that takes over 100 masses, and the coefficients have `fit_cox`'s slight ridge.

    Args:
        z: Covariates, (rows, columns). There may be no columns.
        outcome: Intervals, exact times and censored rows, with any entry times and weights.
        causes: How many there are; by default the largest code in `outcome`.

    Returns:
        The fit. A step of the baseline is spread back to the previous knot.
    """
    check_outcome(outcome)
    z = numbers("z", z).astype(np.float64)
    if z.ndim != 2 or len(z) != len(outcome):
        raise InputError(f"z must have shape (rows, columns) with {len(outcome)} rows, not {z.shape}.")
    refuse_positions(~np.isfinite(z).all(axis=1), "z must be finite")
    kept = outcome.weight > 0
    if not outcome.event[kept].any() or not outcome.time[kept].any():
        raise InputError("A Cox model needs an event, and a time after zero, in rows of positive weight.")
    causes = int(outcome.event.max()) if causes is None else causes
    whole_number("causes", causes, int(outcome.event.max()))
    z, outcome = z[kept], outcome[kept]
    centre, varies = np.average(z, axis=0, weights=outcome.weight), np.ptp(z, axis=0) > 0
    spread = np.where(varies, np.sqrt(np.average((z - centre) ** 2, axis=0, weights=outcome.weight)), 1)
    precision = np.full(causes * len(spread), RIDGE)
    layout = _pieces(outcome)
    likelihood = IntervalLikelihood((z - centre) * varies / spread, outcome, layout, causes)

    start = np.full(causes * len(layout.stop), np.mean(outcome.event > 0) / causes / len(layout.stop))
    objective = _Objective(likelihood, outcome.weight, np.append(precision, np.zeros(len(start))))
    point = objective.maximise(np.append(np.zeros(len(precision)), start))
    inverse = objective.inverse_curvature(point)[: len(precision)]
    covariance = inverse[:, : len(precision)]

    coefficients, masses = likelihood.split(point)
    unit = np.tile(spread, causes)
    influence = np.zeros((len(kept), len(precision)))
    influence[kept] = likelihood.rows(point)[1] @ inverse.T / unit
    knots = np.unique([0, outcome.entry.min(), *layout.start, *layout.stop, outcome.time.max()])
    baseline = np.zeros((len(knots) - 1, causes))
    np.add.at(baseline, np.searchsorted(knots[1:-1], layout.stop), masses.T)
    covariance = covariance / np.outer(unit, unit)
    return IntervalCox(coefficients / spread, covariance, influence, centre, knots, baseline)


def _pieces(outcome: Outcome) -> Pieces:
    suited = min(round(2 * np.count_nonzero(outcome.event) ** (1 / 3)), MOST_CONSTANT)
    return Pieces.innermost(outcome, MOST_INNERMOST) or Pieces.constant(outcome, suited)


class _Objective:
    """The negative log-likelihood with the prior, whose precision is zero just for the masses."""

    def __init__(self, likelihood: IntervalLikelihood, weight: Floats, precision: Floats) -> None:
        self.likelihood, self.weight, self.precision = likelihood, weight, precision
        self.is_mass = precision == 0
        self.lower = np.where(self.is_mass, MASS_RANGE[0], -np.inf)
        self.upper = np.where(self.is_mass, MASS_RANGE[1], np.inf)

    def loss(self, point: Floats) -> tuple[float, Floats]:
        values, gradients = self.likelihood.rows(point)
        pull = self.precision * point
        return float(pull @ point / 2 - self.weight @ values), pull - self.weight @ gradients

    def _scale(self, point: Floats) -> Floats:
        """About the root of each parameter's information."""
        least = self.weight.mean() / (1 + point**2)
        return np.sqrt(self.weight @ self.likelihood.rows(point)[1] ** 2 + self.precision + least)

    def _scaled_loss(self, scaled: Floats, scale: Floats) -> tuple[float, Floats]:
        value, gradient = self.loss(scaled / scale)
        return value, gradient / scale

    def maximise(self, point: Floats) -> Floats:
        """L-BFGS-B, rescaled now and then, since a mass's information changes greatly with its size."""
        tolerance = TOLERANCE * np.sqrt(self.weight.mean())
        options = {"maxiter": STEPS_A_ROUND, "maxcor": 30, "ftol": 0, "gtol": tolerance / 2}
        for _ in range(ROUNDS):
            scale = self._scale(point)
            bounds, scaled = scipy.optimize.Bounds(self.lower * scale, self.upper * scale), point * scale
            moved = np.clip(scaled - self._scaled_loss(scaled, scale)[1], bounds.lb, bounds.ub) - scaled
            if np.abs(moved).max() < tolerance:
                return point
            found = scipy.optimize.minimize(
                self._scaled_loss, scaled, (scale,), "L-BFGS-B", jac=True, bounds=bounds, options=options
            )
            point = found.x / scale
        warnings.warn(
            "The Cox model for intervals has not converged, so its hazard ratios are unreliable. A column "
            "may order the events perfectly. Use fewer columns, or the method 'penalised-cox'.",
            TrainingWarning,
            stacklevel=3,
        )
        return point

    def inverse_curvature(self, point: Floats) -> Floats:
        """The inverse Hessian, in which a mass at zero is held there."""
        scale, gradient = self._scale(point), self.loss(point)[1]
        unit = np.sqrt(self.weight.mean()) / scale
        free = np.flatnonzero(~self.is_mass | (point > 1e-4 * unit))
        steps = 1e-6 * np.eye(len(point))[free] * unit
        changes = np.array([self.loss(point + step)[1] - gradient for step in steps])
        hessian = changes[:, free] / steps.sum(axis=1)[:, None] / np.outer(scale[free], scale[free])
        # A direction with no curvature, as between collinear columns, keeps the prior's and no less.
        prior = self.precision[free] / scale[free] ** 2
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 - np.diag(prior))
        hessian = (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(prior + 1e-8 * self.is_mass[free])
        inverse = np.zeros((len(point), len(point)))
        inverse[np.ix_(free, free)] = np.linalg.inv(hessian) / np.outer(scale[free], scale[free])
        return inverse
