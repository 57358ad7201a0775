"""Nonparametric curves: Kaplan-Meier, its reverse for censoring, and Aalen-Johansen."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax.arrays import Floats, Mask
from qsurv_jax.errors import InputError, refuse_positions, whole_number
from qsurv_jax.metrics._inputs import check_outcome, numbers, warn
from qsurv_jax.metrics._rows import continues, starts
from qsurv_jax.outcome import Outcome


@dataclass(frozen=True, eq=False)
class StepCurve:
    """A right-continuous step function, which keeps its last value past its last time.

    Attributes:
        times: Increasing times at which the curve may step.
        values: The value from each of those times on.
        initial: The value before the first.

    >>> curve = StepCurve(np.array([1.0, 2.0]), np.array([0.5, 0.25]))
    >>> curve([0, 1, 9]).tolist(), curve.before([0, 1, 9]).tolist()
    ([1.0, 0.5, 0.25], [1.0, 1.0, 0.25])
    """

    times: Floats
    values: Floats
    initial: float = 1.0

    def __post_init__(self) -> None:
        for name in ("times", "values"):
            object.__setattr__(self, name, numbers(name, getattr(self, name)))
        if self.times.ndim != 1 or self.times.shape != self.values.shape:
            raise InputError(
                f"times and values must be vectors of one length, not {self.times.shape} "
                f"and {self.values.shape}."
            )
        refuse_positions(
            ~np.isfinite(self.times) | ~np.isfinite(self.values), "times and values must be finite"
        )
        refuse_positions(np.diff(self.times, prepend=-np.inf) <= 0, "times must increase")

    def __call__(self, times: ArrayLike) -> Floats:
        """The curve at times of any shape and order, any step at that time included."""
        return self._read(times, "right")

    def before(self, times: ArrayLike) -> Floats:
        """Left limits: the curve just before each time."""
        return self._read(times, "left")

    def _read(self, times: ArrayLike, side: Literal["left", "right"]) -> Floats:
        asked = numbers("times", times)
        refuse_positions(np.isnan(asked), "times must not be NaN")
        return np.append(self.initial, self.values)[np.searchsorted(self.times, asked, side)]


def kaplan_meier(outcome: Outcome) -> StepCurve:
    """The Kaplan-Meier estimate of survival from all causes.

    A row is at risk over (entry, time], so one censored at t is at risk of an event at t.
    Entry and censoring are assumed independent of the event time.

    >>> kaplan_meier(Outcome([1, 2, 3, 4], [1, 0, 1, 0])).values.tolist()
    [0.75, 0.75, 0.375, 0.375]
    """
    table = _LifeTable(outcome)
    return StepCurve(table.times, table.survival())


def censoring_survival(outcome: Outcome) -> StepCurve:
    """The reverse Kaplan-Meier estimate of G(t) = P(C > t), from which censoring weights come.

    At a tied time events come first, so they are not at risk of censoring then. A start/stop
    row that is followed by another of the same subject is no censoring.
    """
    table = _LifeTable(outcome)
    goes_on = continues(outcome)
    censored = table.leaving((outcome.event == 0) & ~goes_on)
    at_risk = censored + table.leaving(goes_on) + table.staying
    return StepCurve(table.times, np.cumprod(1 - _share(censored, at_risk), dtype=np.float64))


def aalen_johansen(outcome: Outcome, cause: int) -> StepCurve:
    """The Aalen-Johansen estimate of one cause's cumulative incidence.

    F(t) is the sum over u <= t of S(u-) d(u) / n(u), where S is `kaplan_meier`, d the weight
    of the cause's events and n the weight at risk. All incidences and S sum to one.
    """
    whole_number("cause", cause, 1)
    table = _LifeTable(outcome)
    alive = np.append(1.0, table.survival())[:-1]
    return StepCurve(table.times, np.cumsum(alive * table.hazard(outcome.event == cause)), initial=0.0)


class _LifeTable:
    """The weight that leaves at, and stays past, each distinct exit time."""

    def __init__(self, outcome: Outcome) -> None:
        check_outcome(outcome)
        self.outcome = outcome
        self.kept = outcome.weight > 0
        if not self.kept.any():
            warn("Every weight is zero, so the curve rests on no rows.")
        self.weight = outcome.weight[self.kept]
        self.times, self.exit = np.unique(outcome.time[self.kept], return_inverse=True)
        entry = np.searchsorted(self.times, starts(outcome)[self.kept], "right")

        def present(weight: Floats | None) -> Floats:
            size = len(self.times)
            change = np.bincount(self.exit, weight, size) - np.bincount(entry, weight, size)
            return np.append(np.cumsum(change[::-1])[::-1], 0.0)[1:]

        # Counting rows keeps an empty risk set exactly empty, whatever the weights' rounding.
        self.staying = np.where(present(None) > 0, np.maximum(present(self.weight), 0), 0)

    def leaving(self, rows: Mask) -> Floats:
        return np.asarray(np.bincount(self.exit, self.weight * rows[self.kept], len(self.times)), float)

    def hazard(self, rows: Mask) -> Floats:
        return _share(self.leaving(rows), self.leaving(self.kept) + self.staying)

    def survival(self) -> Floats:
        hazard = self.hazard(self.outcome.event > 0)
        if (emptied := self.times[:-1][hazard[:-1] == 1]).size:
            warn(
                f"Everyone at risk at time {emptied[0]:g} had an event, so survival is zero before "
                "later rows enter. Start the curve at a time when more rows are at risk."
            )
        return np.cumprod(1 - hazard, dtype=np.float64)


def _share(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, 1)
