"""Where a nonparametric estimate from interval-censored rows can put its mass."""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.metrics.arguments import Indices


class Cells(NamedTuple):
    """Rows on a line of cells: cell 2j is the open gap before the j-th distinct time, and 2j + 1 that time.

    Attributes:
        ends: The distinct times.
        entered: Each row's first cell under observation.
        first: The first cell in which its event may lie. It is known to have outlived those before.
        stop: The cell after the last in which an observed event may lie.
    """

    ends: Floats
    entered: Indices
    first: Indices
    stop: Indices
    event: Indices
    weight: Floats

    @classmethod
    def of(cls, outcome: Outcome) -> "Cells":
        ends = np.unique([outcome.entry, outcome.left, outcome.time])
        entered, left, stop = (
            2 * np.searchsorted(ends, times) + 2 for times in (outcome.entry, outcome.left, outcome.time)
        )
        # An entry or a left end of zero includes time zero.
        in_interval = np.where(outcome.left > 0, left, 0)
        first = np.where(outcome.left < outcome.time, in_interval, stop - (outcome.event > 0))
        return cls(ends, np.where(outcome.entry > 0, entered, 0), first, stop, outcome.event, outcome.weight)

    def rows(self, kept: Mask) -> "Cells":
        return Cells(self.ends, *(column[kept] for column in self[1:]))  # type: ignore[arg-type]

    def innermost(self, failed: Mask) -> tuple[Indices, Indices]:
        """The first and last cell of each run that may hold mass for these events.

        Mass gains by moving later across a left end, and loses by crossing a right end or an entry. So it
        rests where one of the first kind is next to one of the second (Turnbull 1976; Frydman 1994).
        """
        opens = np.unique(self.first[failed | (self.event == 0)])
        closes = np.union1d(self.stop[failed], self.entered)
        closes = np.append(closes, np.iinfo(np.intp).max)[np.searchsorted(closes, opens, "right")]
        adjacent = closes <= np.append(opens[1:], self.stop.max())
        first, last = opens[adjacent], closes[adjacent] - 1
        covered = covering(self.first[failed], self.stop[failed], last) > 0
        return first[covered], last[covered]

    def bounds(self, first: Indices, last: Indices) -> tuple[Floats, Floats]:
        """Runs of cells as times: (left, right], or one time if the two are equal."""
        return self.ends[np.maximum(first - 1, 0) // 2], self.ends[last // 2]


def covering(first: Indices, stop: Indices, cells: Indices) -> Indices:
    """How many of the ranges [first, stop) hold each cell."""
    return np.searchsorted(np.sort(first), cells, "right") - np.searchsorted(np.sort(stop), cells, "right")
