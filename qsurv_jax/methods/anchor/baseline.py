"""The anchor's baseline hazard, given each row's log relative hazard.

The log baseline is an average of penalised splines, weighted by their marginal likelihoods. Each is a spline
of `log(t + shift)` whose slope is a random walk. The stiffest give a constant, a Gompertz and a Weibull
hazard, so where events are scarce the baseline continues as whichever of these the rest resembles.

A *heap*, an interval with more events than a smooth hazard can follow, gets a level of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import piece_nodes
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.methods.anchor.cosine_basis import TERMS, cosine_basis, span_position
from qsurv_jax.stats.smooth_baseline import (
    SplinePrior,
    expected_events,
    fit_smooth_baseline,
    observed_events,
    random_walk_precision,
    spline_intervals,
)
from qsurv_jax.stats.splines import cubic_b_splines


class RandomWalk(NamedTuple):
    """A prior for the log baseline, on a scale of time in which the events have a standard deviation of one.

    Attributes:
        slope_sd: The standard deviation of its slope at the mean event.
        change_sd: The standard deviation of the slope's change over one unit.
        log_prior_odds: In favour of this prior.
    """

    slope_sd: float
    change_sd: float
    log_prior_odds: float = 0.0


NEGLIGIBLE_SD = 0.003
CONSTANT = RandomWalk(NEGLIGIBLE_SD, NEGLIGIBLE_SD, log_prior_odds=3)
LINEAR = RandomWalk(0.5, NEGLIGIBLE_SD, log_prior_odds=3)
PRIORS_BY_SHIFT = {
    # Nearly time itself, in which a linear log-hazard is Gompertz's.
    30.0: (CONSTANT, LINEAR),
    # Nearly log-time, in which it is Weibull's.
    0.02: (LINEAR, RandomWalk(0.3, 0.15), RandomWalk(0.8, 0.4), RandomWalk(2, 1), RandomWalk(5, 2.5)),
    # Between the two, for hazards that turn sharply.
    1.0: (RandomWalk(2, 2), RandomWalk(5, 8)),
}
"""The candidates on each scale `log(t + shift)`. A shift is in units of the median event time."""
MAX_INTERVALS = 20
MIN_SPREAD = 0.05
"""The least standard deviation of the events, as a fraction of the range of a scale."""
MIN_HEAP_EVENTS = 0.2
"""Replaces zero events of a cause in a heap, whose log hazard would be infinite."""
MIN_STRATUM_EVENTS = 15
"""A stratum with fewer events of a cause has the shape of the pooled baseline, at a level of its own."""
MAX_LOG_HAZARD = 50.0
"""Keeps the exponential of a log relative hazard from overflowing."""
ROWS_PER_BLOCK = 512


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The two partitions of scaled time that the anchor uses.

    The baseline is fitted on the short *pieces* between the knots. Relative hazards are compared within
    `TERMS` wider *bins*, which are equal parts of the span.

    Attributes:
        transform: The time transform.
        knots: The ends of the pieces, from 0 to 1.
        span: The first and last transformed time between which relative hazards may change.
        heaps: Intervals (start, stop). Those whose ends are not both knots are ignored.
    """

    transform: TimeTransform
    knots: Floats
    span: tuple[float, float]
    heaps: Floats

    @cached_property
    def nodes(self) -> Floats:
        """The times of the two Gauss-Legendre nodes in each piece, as (2, pieces)."""
        return piece_nodes(self.knots)

    @cached_property
    def piece_basis(self) -> Floats:
        """The cosine basis at the middle of each piece, as (`TERMS`, pieces)."""
        middles = self.transform(self.nodes.mean(axis=0), np)
        return cosine_basis(span_position(middles, self.span, np), np)

    @cached_property
    def in_heap(self) -> Mask:
        """Whether each piece lies in each heap, as (heaps, pieces)."""
        heaps = self.heaps[np.isin(self.heaps, self.knots).all(axis=1)]
        return (heaps[:, :1] < self.nodes[0]) & (self.nodes[0] < heaps[:, 1:])

    @cached_property
    def bin_edges(self) -> Floats:
        """The ends of the bins. The first and last bin reach beyond the span, to the ends of follow-up."""
        first, last = self.span
        inner = self.transform.inverse(np.linspace(first, last, TERMS + 1)[1:-1])
        return np.concatenate([[0.0], inner, [1.0]])

    def masses(self, log_hazard: Floats) -> Floats:
        """A hazard's integral over each piece, from its logarithm at `nodes`, which is (2, ..., pieces)."""
        return np.exp(log_hazard).mean(axis=0) * np.diff(self.knots)


class LogBaseline(NamedTuple):
    """Each cause's log baseline hazard at `TimeGrid.nodes`, as (2, causes, pieces).

    Attributes:
        log_hazard: With the heaps' levels.
        smooth: Without them, for training, where a few quadrature nodes could not integrate a heap.
        by_stratum: Each stratum's `log_hazard`, along a new first axis. Without strata there is one.
    """

    log_hazard: Floats
    smooth: Floats
    by_stratum: Floats


def fit_baseline(
    grid: TimeGrid, outcome: Outcome, series: Floats, earlier: Floats | None = None
) -> LogBaseline:
    """Fit the baseline under which the rows' expected events match those observed.

    Args:
        grid: The pieces and the heaps.
        outcome: Exact times. The fit is quickest if they are roughly in order.
        series: Each row's log relative hazard, as (rows, causes, `TERMS`), or (rows, causes, 1) if constant.
        earlier: A log baseline from other rows. Only the departure from it is then fitted.

    Returns:
        The baseline of every cause.
    """
    causes = series.shape[1]
    offset = np.zeros((2, causes, len(grid.knots) - 1)) if earlier is None else earlier
    expected = expected_events(grid.knots, outcome, _relative_masses(grid, outcome, series))
    expected *= np.exp(offset).mean(axis=0)

    smooth = np.empty(offset.shape)
    heap_levels = np.empty(expected.shape)
    outside_heaps = ~grid.in_heap.any(axis=0)
    for index in range(causes):
        observed = observed_events(grid.knots, outcome, index + 1)
        # A lone heap would distort the curve near it. But on a coarse grid, heaps are most of the data.
        counted = outside_heaps if observed @ outside_heaps > observed.sum() / 3 else 1.0
        smooth[:, index] = smooth_log_hazard(grid.nodes, observed * counted, expected[index] * counted)
        fitted = expected[index] * np.exp(smooth[:, index]).mean(axis=0)
        heap_levels[index] = _heap_levels(grid.in_heap, observed, fitted)
    log_hazard = offset + (smooth + heap_levels)
    return LogBaseline(log_hazard, offset + smooth, log_hazard[None])


def fit_stratum_baselines(
    grid: TimeGrid, outcome: Outcome, series: Floats, strata: Sequence[Indices], pooled: Floats
) -> Floats:
    """Each stratum's own log baseline, as (strata, 2, causes, pieces).

    Args:
        grid, outcome, series: As for `fit_baseline`.
        strata: The rows of each.
        pooled: The log baseline of all the rows together.

    Returns:
        With few events, that is `pooled + log((observed + 1/2) / (expected + 1/2))`.
    """
    baselines = np.repeat(pooled[None], len(strata), axis=0)
    for baseline, rows in zip(baselines, strata, strict=True):
        for index in range(series.shape[1] if len(rows) else 0):
            own = outcome[rows]
            own = replace(own, event=own.event == index + 1)
            relative = series[rows, index : index + 1]
            observed = own.weight @ own.event
            if min(observed, own.event.sum()) >= MIN_STRATUM_EVENTS:
                baseline[:, index] = fit_baseline(grid, own, relative).log_hazard[:, 0]
            else:
                exposure = expected_events(grid.knots, own, _relative_masses(grid, own, relative))[0]
                expected = exposure @ np.exp(pooled[:, index]).mean(axis=0)
                baseline[:, index] += np.log((observed + 0.5) / (expected + 0.5))
    return baselines


def smooth_log_hazard(nodes: Floats, observed: Floats, expected: Floats) -> Floats:
    """A log baseline averaged over `PRIORS_BY_SHIFT`, and shifted to predict as many events as occurred.

    Args:
        nodes: Increasing times in each piece, (nodes, pieces).
        observed: The events in each piece.
        expected: The events that a baseline of one would give.

    Returns:
        Its values at `nodes`. It is level before and after the pieces in which anyone is at risk.
    """
    # An event at the very start of its piece has had no time at risk.
    expected = np.where(observed > 0, np.maximum(expected, 1e-9 * expected.max()), expected)
    curve = fit_smooth_baseline(observed, expected, list(_candidates(nodes, observed, expected)))
    return curve + np.log(observed.sum() / (expected @ np.exp(curve).mean(axis=0)))


def _candidates(nodes: Floats, observed: Floats, expected: Floats) -> Iterator[SplinePrior]:
    """`PRIORS_BY_SHIFT` as priors on B-splines, which cover the pieces in which anyone is at risk."""
    median = nodes.mean(axis=0)[np.searchsorted(np.cumsum(observed), observed.sum() / 2)]
    intervals = spline_intervals(observed, MAX_INTERVALS)
    at_risk = np.flatnonzero(expected > 0)
    for shift, priors in PRIORS_BY_SHIFT.items():
        scale = np.log(nodes + shift * median)
        position = span_position(scale, (scale[0, at_risk[0]], scale[-1, at_risk[-1]]), np)
        basis = cubic_b_splines(position, intervals)

        middles = position.mean(axis=0)
        event_mean = np.average(middles, weights=observed)
        event_sd = max(np.sqrt(np.average((middles - event_mean) ** 2, weights=observed)), MIN_SPREAD)
        spline_centres = np.arange(basis.shape[-1]) / intervals / event_sd
        # The first B-spline is centred one interval before position zero.
        gap_at_mean = min(int(event_mean * intervals), intervals) + 1
        for prior in priors:
            precision = random_walk_precision(spline_centres, gap_at_mean, prior.slope_sd, prior.change_sd)
            yield SplinePrior(basis, precision, prior.log_prior_odds)


def _heap_levels(in_heap: Mask, observed: Floats, fitted: Floats) -> Floats:
    """For each piece, the log ratio of observed to fitted events in its heap; zero outside the heaps."""
    ratios = np.maximum(in_heap @ observed, MIN_HEAP_EVENTS) / np.maximum(in_heap @ fitted, 1e-30)
    return np.log(ratios) @ in_heap


def _relative_masses(grid: TimeGrid, outcome: Outcome, series: Floats) -> Iterator[Floats]:
    """The rows' relative hazards integrated over each piece, in the blocks that `expected_events` takes."""
    widths = np.diff(grid.knots)
    for start in range(0, len(outcome), ROWS_PER_BLOCK):
        rows = slice(start, start + ROWS_PER_BLOCK)
        reached = slice(np.searchsorted(grid.knots, outcome.time[rows].max()))
        log_hazard = series[rows]
        if series.shape[-1] > 1:
            log_hazard = np.tensordot(log_hazard, grid.piece_basis[:, reached], 1)
        yield np.exp(np.minimum(log_hazard, MAX_LOG_HAZARD)) * widths[reached]
