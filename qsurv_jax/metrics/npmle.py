"""The masses that maximise the likelihood of interval-censored rows, by EM and convex minorant steps."""

from __future__ import annotations  # SciPy loads a part only when it is used.

from itertools import pairwise

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats
from qsurv_jax.metrics.arguments import Indices, warn
from qsurv_jax.metrics.support import Cells

STEPS = 20_000
HALVINGS = 12
TOLERANCE = 1e-9
"""For the likelihood's slope toward any one mass, relative to the weight that bears on it."""


def maximise(rows: Cells, places: list[Indices]) -> Floats:
    """The mass at each cause's cells, one cause after another (Wellner and Zhan 1997).

    EM works on the hazards, where delayed entry is only a matter of who is at risk. The minorant step works
    on each cause's tail sums, and does what EM is slow at: it empties a cell, or moves mass next door.
    """
    problem = _Problem(rows, places)
    mass = problem.em_step(np.ones(len(problem.place)))
    for _ in range(STEPS):
        if problem.violation(mass) < TOLERANCE:
            break
        mass = problem.em_step(problem.minorant_step(mass))
    else:
        warn(f"Turnbull's estimate had not converged after {STEPS:,} steps. Round the times more coarsely.")
    return mass[:-1]


class _Problem:
    """The log-likelihood is `weight @ log(seen @ tails) - entering @ log(alive @ tails)`.

    The last mass is that of outliving every cell, and stands as a cause of its own.
    """

    def __init__(self, rows: Cells, places: list[Indices]) -> None:
        self.places = [*places, np.array([rows.stop.max()])]
        self.place = np.concatenate(self.places)
        edges = np.cumsum([0, *map(len, self.places)])
        self.blocks = [slice(*ends) for ends in pairwise(edges) if ends[0] < ends[1]]
        self.order = np.argsort(self.place[:-1], kind="stable")

        failed = rows.event > 0
        columns = np.column_stack([rows.event, rows.first, rows.stop])
        distinct, group = np.unique(columns, axis=0, return_inverse=True)
        weight = rows.weight / rows.weight.mean()
        event, first, stop = distinct.T
        self.weight, self.failed = np.bincount(group.ravel(), weight), event > 0
        self.seen = self._from(first, event) - self._from(np.where(event > 0, stop, np.inf), event)
        entries, group = np.unique(rows.entered, return_inverse=True)
        self.entering, self.alive = np.bincount(group, weight), self._from(entries, np.zeros_like(entries))
        self.seen_by, self.alive_by = self.seen.T.tocsr(), self.alive.T.tocsr()
        self.touched_by = abs(self.seen_by)

        def later(cells: Indices, weights: Floats) -> Floats:
            passed = np.searchsorted(self.place[self.order], cells)
            return _tail_sums(np.bincount(passed, weights, len(self.place)).astype(float))[1:]

        self.censored_less_entering = later(rows.first, weight * ~failed) - later(rows.entered, weight)

    def _from(self, cells: Indices | Floats, event: Indices) -> scipy.sparse.csr_array:
        """Picks the tail sum from each row's cell on: of its cause, or of every cause if it has none."""
        parts = []
        for cause, places in enumerate(self.places, 1):
            at = np.searchsorted(places, cells)
            row = np.flatnonzero((at < len(places)) & ((event == cause) | (event == 0)))
            parts.append(
                scipy.sparse.csr_array((np.ones(len(row)), (row, at[row])), (len(cells), len(places)))
            )
        return scipy.sparse.hstack(parts, format="csr")

    def _tails(self, mass: Floats) -> Floats:
        return np.concatenate([_tail_sums(mass[block]) for block in self.blocks])

    def _by_mass(self, by_tail: Floats) -> Floats:
        """A gradient in the tail sums, as one in the masses."""
        return np.concatenate([np.cumsum(by_tail[block]) for block in self.blocks])

    def violation(self, mass: Floats) -> float:
        """How far the masses are from the conditions for a maximum: no slope upward, and none where held."""
        tails = self._tails(mass)
        gain = self._by_mass(self.seen_by @ (self.weight / (self.seen @ tails)))
        cost = self._by_mass(self.alive_by @ (self.entering / (self.alive @ tails)))
        slope = gain / cost - 1
        return float(max(slope.max(), np.max(-slope * np.minimum(mass * cost, 1))))

    def em_step(self, mass: Floats) -> Floats:
        ratio = self.failed * self.weight / (self.seen @ self._tails(mass))
        events = np.maximum(mass * self._by_mass(self.seen_by @ ratio), 0)[self.order]
        staying = np.maximum(np.append(_tail_sums(events)[1:], 0) + self.censored_less_entering, 0)
        at_risk = events + staying
        hazard = events / np.where(at_risk > 0, at_risk, 1)
        survival = np.append(1, np.cumprod(1 - hazard))
        result = np.full(len(mass), survival[-1])
        result[self.order] = survival[:-1] * hazard
        return result

    def minorant_step(self, mass: Floats) -> Floats:
        tails = self._tails(mass)
        seen, alive = self.seen @ tails, self.alive @ tails
        gradient = self.seen_by @ (self.weight / seen) - self.alive_by @ (self.entering / alive)
        curvature = self.touched_by @ (self.weight / seen**2)
        curvature = np.where(curvature > 0, curvature, self.weight.sum())
        goal, target = tails + gradient / curvature, np.empty(len(mass))
        for block in self.blocks:
            falling = scipy.optimize.isotonic_regression(
                goal[block], weights=curvature[block], increasing=False
            ).x
            target[block] = -np.diff(np.maximum(falling, 0), append=0)
        # Relative changes keep a tiny gain from being lost in the rounding of the likelihood itself.
        change = self._tails(target - mass)
        in_seen, in_alive = self.seen @ change / seen, self.alive @ change / alive
        for step in 0.5 ** np.arange(HALVINGS):
            if step * min(in_seen.min(), in_alive.min()) > -0.99:
                gain = self.weight @ np.log1p(step * in_seen) - self.entering @ np.log1p(step * in_alive)
                if gain >= 0.1 * step * (gradient @ change):
                    return (1 - step) * mass + step * target
        return mass


def _tail_sums(values: Floats) -> Floats:
    return np.cumsum(values[::-1], dtype=np.float64)[::-1]
