"""One cause's events and time at risk, laid out on the grids that the anchor is fitted on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.fitting.anchoring.baseline import fit_baseline
from qsurv_jax.functional.quadrature import gauss_legendre
from qsurv_jax.methods.anchored import CELLS, cosines, place
from qsurv_jax.methods.base import Constants
from qsurv_jax.methods.clock import clock, time_at

ROWS_A_BLOCK = 512
FEWEST_EVENTS = 0.2
"""Stands in for none of a cause in a heap."""


class Cells(NamedTuple):
    """Follow-up cut into `CELLS`, within each of which rows are compared as in Cox's likelihood.

    Attributes:
        expected: Each row's events in each cell, if its relative hazard were one.
        observed, last: Each row's weight if it had the event, and the cell in which it ends.
    """

    expected: Floats
    observed: Floats
    last: NDArray[np.intp]

    def of(self, rows: NDArray[np.bool_]) -> "Cells":
        return Cells(self.expected[rows], self.observed[rows], self.last[rows])

    def events(self) -> Floats:
        return np.asarray(np.bincount(self.last, self.observed, CELLS), float)

    def shares(self, log_hazard: Floats) -> Floats:
        """Each row's chance of being the one that has an event in a cell, given values (rows, `CELLS`)."""
        expected = self.expected * np.exp(np.minimum(log_hazard, 50))
        return expected / np.maximum(expected.sum(axis=0), 1e-300)


class Exposure:
    """Of one cause, for exact times in rough order. `nodes` are the two-point rule's in each piece.

    Args:
        earlier: A baseline from other rows. Only the departure from it is fitted.
        heaps: Intervals (start, stop) between knots, each of which has a level of its own.
    """

    def __init__(
        self, outcome: Outcome, cause: int, constants: Constants, earlier: Floats | None, heaps: Floats
    ) -> None:
        self._outcome, self._constants, self._knots = outcome, constants, constants["knots"]
        self._observed = outcome.weight * (outcome.event == cause)
        self.nodes = node_times(self._knots)
        self._earlier = np.zeros(self.nodes.shape) if earlier is None else earlier
        self._in_heap = (heaps[:, :1] < self.nodes[0]) & (self.nodes[0] < heaps[:, 1:])

    def baseline(self, series: Floats, *, smooth: bool = False) -> Floats:
        """The log-hazard at `nodes`, given the rows' log relative hazards: (rows, `CELLS`), or (rows, 1).

        With `smooth` it leaves out the heaps' levels, which a few quadrature nodes could not integrate.
        """
        piece = np.searchsorted(self._knots[1:-1], self._outcome.time)
        observed = np.bincount(piece, self._observed, len(self._knots) - 1).astype(float)
        expected = self._in_pieces(series) * np.exp(self._earlier).mean(axis=0)
        apart = ~self._in_heap.any(axis=0)
        # A lone heap would bend the curve around it. On a grid, the heaps are most of what there is.
        counted = apart if observed @ apart > observed.sum() / 3 else np.ones(len(apart))
        curve = fit_baseline(self.nodes, observed * counted, expected * counted)
        if not smooth:
            seen, foreseen = (
                self._in_heap @ each for each in (observed, expected * np.exp(curve).mean(axis=0))
            )
            curve = (
                curve + np.log(np.maximum(seen, FEWEST_EVENTS) / np.maximum(foreseen, 1e-30)) @ self._in_heap
            )
        return self._earlier + curve

    def cells(self, baseline: Floats) -> Cells:
        outcome = self._outcome
        first, end = self._constants["span"]
        edges = time_at(np.linspace(first, end, CELLS + 1), self._constants)
        edges[0], edges[-1] = 0, 1
        total = np.append(0, np.cumsum(np.exp(baseline).mean(axis=0) * np.diff(self._knots)))
        gained = _overlap(*(np.interp(at, self._knots, total) for at in (outcome.entry, outcome.time, edges)))
        last = np.searchsorted(edges[1:-1], outcome.time)
        return Cells(gained * outcome.weight[:, None], self._observed, last)

    def _in_pieces(self, series: Floats) -> Floats:
        """The events that each piece would have under a baseline of one."""
        outcome, knots = self._outcome, self._knots
        waves = piece_cosines(self._constants)[: series.shape[1]]
        total = np.zeros(len(knots) - 1)
        for start in range(0, len(outcome), ROWS_A_BLOCK):
            rows = slice(start, start + ROWS_A_BLOCK)
            end = min(int(np.searchsorted(knots, outcome.time[rows].max())), len(total))
            at_risk = _overlap(outcome.entry[rows], outcome.time[rows], knots[: end + 1])
            at_risk *= np.exp(np.minimum(series[rows] @ waves[:, : end if series.shape[1] > 1 else 1], 50))
            total[:end] += outcome.weight[rows] @ at_risk
        return total


def node_times(knots: Floats) -> Floats:
    return knots[:-1] + np.outer(gauss_legendre(2)[0], np.diff(knots))


def piece_cosines(constants: Constants) -> Floats:
    """At the middle of each piece, as (`CELLS`, pieces)."""
    readings = clock(node_times(constants["knots"]).mean(axis=0), constants, np)
    return cosines(place(readings, constants, np), np)


def _overlap(start: Floats, stop: Floats, edges: Floats) -> Floats:
    """Of each row's interval with each one between `edges`."""
    before_stop = np.clip(stop[:, None] - edges[:-1], 0, np.diff(edges))
    return (
        before_stop - np.clip(start[:, None] - edges[:-1], 0, np.diff(edges)) if start.any() else before_stop
    )
