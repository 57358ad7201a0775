"""The linear Cox model, as a reference for the neural ones."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from qsurv_jax.arrays import Floats
from qsurv_jax.errors import InputError, TrainingWarning, first_few
from qsurv_jax.limits import check_limit
from qsurv_jax.outcome import Outcome

_NEWTON_STEPS = 100
_HALVINGS = 40
_TOLERANCE = 1e-12  # for the gain in log-likelihood and for its curvature, both per event


@dataclass(frozen=True, eq=False)
class LinearCox:
    """A fitted model H(t | x) = H0(t) exp((x - center) . coefficients).

    Attributes:
        coefficients: Log hazard ratios, per unit of each column.
        center: The mean training row.
        baseline_times: The distinct event times, ascending.
        log_baseline: The logarithm of Breslow's H0 at those times.
    """

    coefficients: Floats
    center: Floats
    baseline_times: Floats
    log_baseline: Floats

    def cumulative_hazard(self, x: ArrayLike, times: ArrayLike) -> Floats:
        """A step function, as (rows, times): zero at time zero, and flat after the last event."""
        x, times = _finite("x", x, ndim=2), _finite("times", np.atleast_1d(times), ndim=1)
        if x.shape[1] != len(self.center):
            raise InputError(f"x has {x.shape[1]} columns; give the {len(self.center)} that were fitted.")
        if (times < 0).any():
            raise InputError(
                f"times cannot be negative; see positions {first_few(np.flatnonzero(times < 0))}."
            )
        check_limit("predicted values", len(x) * len(times), "The answer", "Ask for fewer rows or times.")
        steps = np.where(times > 0, np.searchsorted(self.baseline_times, times, side="right"), 0)
        baseline = np.append(-np.inf, self.log_baseline)[steps]
        risk = (x - self.center) @ self.coefficients
        return np.exp(np.minimum(risk[:, None] + baseline, 700))  # the cap keeps it finite


def fit_cox(x: ArrayLike, outcome: Outcome, *, cause: int | None = None, ridge: float = 1e-4) -> LinearCox:
    """Maximise Cox's partial likelihood by Newton's method, with Breslow's rule for ties.

    The objective is the summed log partial likelihood less `ridge / 2 * sum((coefficients * sd) ** 2)`,
    where `sd` is each column's standard deviation, so the columns' units do not matter.

    Args:
        x: Covariates, (rows, columns). With no columns the result is the Nelson-Aalen estimate.
        outcome: Its entry times and weights are respected, and so are start/stop rows.
        cause: With competing risks, the cause to model; the others count as censoring.
        ridge: The default barely moves a coefficient that the data determines, and settles those of
            collinear columns and of columns that order the events perfectly.

    >>> model = fit_cox([[0], [1], [0], [1]], Outcome([4, 1, 2, 3], [0, 1, 1, 1]))
    >>> model.coefficients.round(2)
    array([0.94])
    """
    x = _finite("x", x, ndim=2)
    if not isinstance(outcome, Outcome):
        raise InputError(f"Expected an Outcome, not {type(outcome).__name__}. Use Outcome(time, event).")
    if len(x) != len(outcome):
        raise InputError(f"x has {len(x)} rows and the outcome has {len(outcome)}; give the same rows.")
    if not 0 <= ridge < np.inf:
        raise InputError(f"ridge must be finite and not negative, not {ridge!r}.")
    counted = outcome.weight > 0
    x, outcome = x[counted], outcome[counted]
    failed = _failures(outcome, cause)

    center = np.average(x, axis=0, weights=outcome.weight)
    span = np.ptp(x, axis=0)
    varies = span > 0
    z = (x - center)[:, varies] / span[varies]  # dividing first keeps the squares from overflowing
    spread = np.sqrt(np.average(z**2, axis=0, weights=outcome.weight))
    likelihood = _PartialLikelihood(z / spread, outcome, failed, ridge)
    best = _maximise(likelihood)

    coefficients = np.zeros(x.shape[1])
    coefficients[varies] = best.beta / spread / span[varies]
    return LinearCox(coefficients, center, likelihood.times, np.logaddexp.accumulate(best.log_jumps))


class _RiskSets:
    """Sums over the rows at risk at each event time, through a segment tree on those times.

    The usual shortcut, those yet to leave minus those yet to enter, cancels to nothing when risks differ
    widely. The tree only adds, and scales each sum by its own largest term.
    """

    def __init__(self, outcome: Outcome, times: Floats) -> None:
        leaves = 1 << (len(times) - 1).bit_length()
        depth = leaves.bit_length()
        self.size = 2 * leaves
        self.ancestors = (leaves + np.arange(len(times)))[:, None] >> np.arange(depth)
        # A row is at risk at leaves [low, high), which at most two nodes a level cover exactly.
        low = leaves + np.where(outcome.entry > 0, np.searchsorted(times, outcome.entry, side="right"), 0)
        high = leaves + np.searchsorted(times, outcome.time, side="right")
        rows, nodes = [], []
        for _ in range(depth):
            left, right = (np.flatnonzero((low < high) & (end % 2 == 1)) for end in (low, high))
            rows += [left, right]
            nodes += [low[left], high[right] - 1]
            low, high = (low + 1) // 2, high // 2
        self.rows, self.nodes = np.concatenate(rows), np.concatenate(nodes)

    def factors(self, log_risk: Floats) -> tuple[Floats, sparse.csr_array, sparse.coo_array]:
        """`peak, down, up`: `(down @ up)[k, i]` is `exp(log_risk[i] - peak[k])` if i is at risk at k."""
        node_peak = np.full(self.size, -np.inf)
        np.maximum.at(node_peak, self.nodes, log_risk[self.rows])
        shares = np.exp(log_risk[self.rows] - node_peak[self.nodes])
        up = sparse.coo_array((shares, (self.nodes, self.rows)), shape=(self.size, len(log_risk)))
        peak = node_peak[self.ancestors].max(axis=1)
        shares = np.exp(node_peak[self.ancestors] - peak[:, None]).ravel()
        times = np.repeat(np.arange(len(peak)), self.ancestors.shape[1])
        down = sparse.csr_array((shares, (times, self.ancestors.ravel())), shape=(len(peak), self.size))
        return peak, down, up


class _Point(NamedTuple):
    """The objective and its derivatives at `beta`, per event, and the baseline's jumps there."""

    beta: Floats
    value: float
    gradient: Floats
    curvature: Floats
    log_jumps: Floats


class _PartialLikelihood:
    def __init__(self, z: Floats, outcome: Outcome, failed: NDArray[np.bool_], ridge: float) -> None:
        self.z, self.ridge, self.log_weight = z, ridge, np.log(outcome.weight)
        self.observed = outcome.weight * failed
        self.times, which = np.unique(outcome.time[failed], return_inverse=True)
        self.events = np.bincount(which, outcome.weight[failed])
        self.risk_sets = _RiskSets(outcome, self.times)

    def at(self, beta: Floats) -> _Point:
        z, events, total = self.z, self.events, self.events.sum()
        risk = z @ beta
        peak, down, up = self.risk_sets.factors(risk + self.log_weight)
        at_risk = down @ (up @ np.ones(len(z)))
        log_at_risk = peak + np.log(at_risk)
        means = down @ (up @ z) / at_risk[:, None]
        # Each row's expected events turn the sum of second moments over risk sets into one product.
        expected = up.T @ (down.T @ (events / at_risk))
        value = self.observed @ risk - events @ log_at_risk - self.ridge / 2 * beta @ beta
        gradient = (self.observed - expected) @ z - self.ridge * beta
        curvature = (z.T * expected) @ z - (means.T * events) @ means + self.ridge * np.eye(len(beta))
        return _Point(beta, value / total, gradient / total, curvature / total, np.log(events) - log_at_risk)


def _maximise(likelihood: _PartialLikelihood) -> _Point:
    point = likelihood.at(np.zeros(likelihood.z.shape[1]))
    for _ in range(_NEWTON_STEPS):
        sizes, directions = np.linalg.eigh(point.curvature)
        curved = sizes > _TOLERANCE  # without a ridge, collinear columns leave flat directions
        step = directions[:, curved] @ (point.gradient @ directions[:, curved] / sizes[curved])
        if point.gradient @ step < _TOLERANCE:
            return likelihood.at(point.beta + step)
        trials = (likelihood.at(point.beta + step / 2**halvings) for halvings in range(_HALVINGS))
        better = next((trial for trial in trials if trial.value > point.value), None)
        if better is None:  # the objective is concave, so only rounding is left
            return point
        point = better
    warnings.warn(
        f"The Cox model did not converge in {_NEWTON_STEPS} steps. Raise ridge.",
        TrainingWarning,
        stacklevel=3,
    )
    return point


def _failures(outcome: Outcome, cause: int | None) -> NDArray[np.bool_]:
    causes = np.unique(outcome.event[outcome.event > 0]).tolist()
    if not causes:
        raise InputError("No row of positive weight has an event, and a Cox model needs one.")
    if cause is None and causes != [1]:
        raise InputError(f"The outcome has the competing causes {first_few(causes)}; choose one with cause=.")
    if cause is not None and cause not in causes:
        raise InputError(f"No event has cause {cause!r}; choose from {first_few(causes)}.")
    return outcome.event == (cause or 1)


def _finite(name: str, values: ArrayLike, ndim: int) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if array.ndim != ndim:
        raise InputError(f"{name} must be {'(rows, columns)' if ndim == 2 else 'flat'}, not {array.shape}.")
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise InputError(f"{name} must be finite; fill or drop the values at {first_few(bad.tolist())}.")
    return array
