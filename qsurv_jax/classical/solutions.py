"""The arrays of each reference model, for exact times, for intervals, and for events that recur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.weighting import Weighting
from qsurv_jax.classical.baseline import PIECES, baseline_knots, piece_sums, product_limit_mass
from qsurv_jax.classical.imputation import with_settled_times
from qsurv_jax.classical.interval_cox import fit_interval_cox
from qsurv_jax.classical.linear_cox import RIDGE, fit_cox
from qsurv_jax.classical.partial_likelihood import PartialLikelihood
from qsurv_jax.classical.penalised_cox import PenalisedFit, fit_penalised, left_out_risks
from qsurv_jax.classical.ratios import Evidence, IntervalEvidence, PartialEvidence
from qsurv_jax.classical.smooth_interval_cox import fit_smooth_interval_cox
from qsurv_jax.classical.terms import Terms
from qsurv_jax.metrics.interval_curves import turnbull_support

MOST_INTERVAL_COEFFICIENTS = 1000
LEAST_SURVIVAL = 1e-12


class Solution(NamedTuple):
    """Each cause's baseline between knots, (pieces, causes), times exp((z - centre) . its coefficients)."""

    knots: Floats
    baseline: Floats
    centre: Floats = np.zeros(0)
    coefficients: Floats = np.zeros((1, 0))
    evidence: Evidence | None = None


def marginal(outcome: Outcome, causes: int, terminal: Sequence[int] | None) -> Solution:
    """Kaplan-Meier's or Turnbull's curve; or with `terminal`, which may be empty, the mean count."""
    if not outcome.is_exact:
        return _turnbull(outcome, causes)
    knots = baseline_knots(outcome)
    if terminal is None:
        return Solution(knots, product_limit_mass(outcome, knots, causes))
    deaths = Outcome(
        outcome.time, outcome.event * np.isin(outcome.event, terminal), outcome.entry, outcome.weight
    )
    mass = product_limit_mass(deaths, knots, causes)
    dying = mass.sum(axis=1)
    alive = np.maximum(np.exp(dying - np.cumsum(dying)) * scipy.special.exprel(-dying), LEAST_SURVIVAL)
    for cause in set(range(1, causes + 1)) - set(terminal):
        count = metrics.mean_cumulative_count(outcome, cause, terminal=terminal)(knots[1:])
        mass[:, cause - 1] = np.diff(count, prepend=0) / alive
    return Solution(knots, mass)


def cox(
    x: NDArray[np.float32],
    terms: Terms,
    outcome: Outcome,
    causes: int,
    robust: Weighting | None,
    *,
    penalised: bool,
) -> Solution:
    z = terms(x)
    centre = np.average(z, axis=0, weights=outcome.weight)
    z -= centre
    if not outcome.is_exact:
        return _interval_cox(z, terms, outcome, causes, robust, penalised)._replace(centre=centre)
    if penalised:
        fits = _penalised(z, terms, outcome, causes)
        points = [fit.point.likelihood.at(left_out_risks(fit, z)) for fit in fits]
    else:
        fits = [_unpenalised(z, outcome, cause) for cause in range(1, causes + 1)]
        points = [fit.point for fit in fits]
    knots = baseline_knots(outcome)
    steps = [
        piece_sums(point.likelihood.times, np.exp(np.minimum(point.log_jumps, 500)), knots)
        for point in points
    ]
    coefficients = np.array([fit.coefficients for fit in fits])
    evidence = PartialEvidence(fits, x, terms, outcome, robust)
    return Solution(knots, np.column_stack(steps), centre, coefficients, evidence)


def _penalised(z: Floats, terms: Terms, outcome: Outcome, causes: int) -> list[PenalisedFit]:
    likelihoods = (PartialLikelihood(outcome, outcome.event == at + 1, efron=True) for at in range(causes))
    return [fit_penalised(z, terms, likelihood) for likelihood in likelihoods]


def _unpenalised(z: Floats, outcome: Outcome, cause: int) -> PenalisedFit:
    coefficients = fit_cox(z, outcome, cause=cause).coefficients
    point = PartialLikelihood(outcome, outcome.event == cause).at(z @ coefficients)
    return PenalisedFit(coefficients, 1 / RIDGE / np.maximum(z.var(axis=0), 1e-12), point)


def _interval_cox(
    z: Floats, terms: Terms, outcome: Outcome, causes: int, robust: Weighting | None, penalised: bool
) -> Solution:
    """The penalties are those that drawn times ask for. The coefficients are then fitted to the intervals."""
    if causes * z.shape[1] > MOST_INTERVAL_COEFFICIENTS:
        raise InputError(
            f"A Cox model of `bounds` takes at most {MOST_INTERVAL_COEFFICIENTS:,} coefficients, not "
            f"{causes * z.shape[1]:,}. Choose fewer columns with `features=` / `--features`."
        )

    def risks(exact: Outcome) -> Floats:
        return np.column_stack([left_out_risks(fit, z) for fit in _penalised(z, terms, exact, causes)])

    if penalised:
        fits = _penalised(z, terms, with_settled_times(outcome, causes, risks), causes)
        variance = np.array([each.variance for each in fits])
        fit = fit_smooth_interval_cox(z, outcome, causes, variance)
    else:
        fit = fit_interval_cox(z, outcome, causes=causes)
    evidence = IntervalEvidence(fit, outcome, robust)
    return Solution(fit.knots, fit.baseline, coefficients=fit.coefficients, evidence=evidence)


def _turnbull(outcome: Outcome, causes: int) -> Solution:
    support = turnbull_support(outcome)
    inner = np.union1d(support.left, support.right)
    inner = inner[np.linspace(0, len(inner) - 1, min(len(inner), 2 * PIECES)).astype(int)]
    knots = np.union1d(inner, [0, outcome.entry.min(), 1])
    reached = np.column_stack([support.incidence(knots[1:], at + 1) for at in range(causes)])
    gains = np.maximum(np.diff(reached, axis=0, prepend=0), 0)
    total = np.maximum(np.diff(-np.log(np.maximum(1 - reached.sum(axis=1), LEAST_SURVIVAL)), prepend=0), 0)
    return Solution(knots, total[:, None] * gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300))
