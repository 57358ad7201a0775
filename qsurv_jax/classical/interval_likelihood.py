"""The full likelihood of proportional hazards for interval-censored rows, with a baseline in pieces."""

from typing import NamedTuple

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.metrics.interval_scores import overlap
from qsurv_jax.metrics.support import Cells

INSTANT = 1e-9
"""The share of its piece given to an exact event, whose chance is then proportional to its density."""


class Pieces(NamedTuple):
    """Where the baseline has mass, and how the rows meet it.

    Attributes:
        start, stop: Each piece's times. Equal ones are a step.
        survived: The share of each piece that each row is known to have outlived, as (rows, pieces).
        within: The share in which its event may lie.
    """

    start: Floats
    stop: Floats
    survived: Floats
    within: Floats

    @classmethod
    def innermost(cls, outcome: Outcome, most: int) -> "Pieces | None":
        """Turnbull's intervals, on which the baseline is unrestricted; None if there are over `most`."""
        cells = Cells.of(outcome)
        first, last = cells.innermost(outcome.event > 0)
        if len(last) > most:
            return None
        reached = last >= cells.first[:, None]
        survived, within = ~reached & (last >= cells.entered[:, None]), reached & (last < cells.stop[:, None])
        return cls(*cells.bounds(first, last), survived.astype(float), within.astype(float))

    @classmethod
    def constant(cls, outcome: Outcome, count: int) -> "Pieces":
        """Pieces of constant hazard, which hold about equal numbers of the events' right ends."""
        failed = outcome.event > 0
        order = np.argsort(outcome.time[failed])
        reached = np.cumsum(outcome.weight[failed][order])
        inner = outcome.time[failed][order][
            np.searchsorted(reached, reached[-1] * np.arange(1, count) / count)
        ]
        return cls.between(outcome, np.unique([outcome.entry.min(), *inner, outcome.time.max()]))

    @classmethod
    def between(cls, outcome: Outcome, knots: Floats) -> "Pieces":
        """Pieces of constant hazard between these knots."""
        within = overlap(outcome.left, outcome.time, knots)
        exact = np.flatnonzero((outcome.event > 0) & (outcome.left == outcome.time))
        within[exact, np.searchsorted(knots[1:-1], outcome.time[exact])] = INSTANT
        return cls(knots[:-1], knots[1:], overlap(outcome.entry, outcome.left, knots), within)


class IntervalLikelihood:
    """A function of one vector: the coefficients (causes, columns), then the masses (causes, pieces)."""

    def __init__(self, z: Floats, outcome: Outcome, pieces: Pieces, causes: int) -> None:
        self.z, self.survived, self.causes = z, pieces.survived, causes
        self.failed = np.flatnonzero(outcome.event)
        self.cause, self.within = outcome.event[self.failed] - 1, pieces.within[self.failed]

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        coefficients, masses = np.split(point, [self.causes * self.z.shape[1]])
        return coefficients.reshape(self.causes, -1), masses.reshape(self.causes, -1)

    def rows(self, point: Floats) -> tuple[Floats, Floats]:
        """Each row's log-likelihood, and its gradient as (rows, parameters)."""
        coefficients, masses = self.split(point)
        risk = np.exp(np.clip(self.z @ coefficients.T, -50, 50))
        own_risk = risk[self.failed, self.cause]
        spent = self.within * (risk[self.failed] @ masses)
        # The chance of the row's cause in each piece, for each unit of that cause's mass there.
        before = np.cumsum(np.pad(spent[:, :-1], ((0, 0), (1, 0))), axis=1)
        unit = np.exp(-before) * scipy.special.exprel(-spent) * self.within * own_risk[:, None]
        by_piece = unit * masses[self.cause]
        chance = by_piece.sum(axis=1)
        values = -np.sum(risk * (self.survived @ masses.T), axis=1)
        values[self.failed] += np.log(chance)

        # More hazard in a piece lowers the chance of an event later in it, and in every later piece.
        share, large = by_piece / chance[:, None], np.maximum(spent, 1e-4)
        passed = np.where(spent < 1e-4, 0.5 - spent / 12, 1 / large - 1 / np.expm1(np.minimum(large, 500)))
        exposure = self.survived.copy()
        exposure[self.failed] += self.within * (1 - np.cumsum(share, axis=1) + share * passed)
        by_mass, by_score = -risk[:, :, None] * exposure[:, None], -risk * (exposure @ masses.T)
        by_mass[self.failed, self.cause] += unit / chance[:, None]
        by_score[self.failed, self.cause] += 1
        parts = by_score[:, :, None] * self.z[:, None], by_mass
        return values, np.hstack([part.reshape(len(values), -1) for part in parts])
