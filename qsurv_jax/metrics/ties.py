"""Event times that tie, because they were recorded on a grid."""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome


class EventGrid(NamedTuple):
    """The distinct event times, and the number of events at each."""

    times: Floats
    events: Floats

    @classmethod
    def of(cls, outcome: Outcome, size: Floats) -> "EventGrid":
        """`size` is the number of subjects that each row holds."""
        failed = (outcome.event > 0) & (size > 0)
        times, place = np.unique(outcome.time[failed], return_inverse=True)
        return cls(times, np.asarray(np.bincount(place, size[failed], len(times)), float))

    def steps(self, times: Floats) -> tuple[Floats, Floats]:
        """From each time back to the last event time, and on to the next; zero unless events tie at it."""
        tied = np.isin(times, self.times[self.events > 1])
        gaps, at = np.diff(self.times, prepend=0), np.searchsorted(self.times, times[tied])
        behind, ahead = np.zeros((2, len(times)))
        behind[tied], ahead[tied] = gaps[at], gaps[np.minimum(at + 1, len(gaps) - 1)]
        return behind, ahead
