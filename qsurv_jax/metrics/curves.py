"""Nonparametric curves: Kaplan-Meier, its reverse for censoring, and Aalen-Johansen."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, refuse_positions, whole_number
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.metrics.arguments import check_exact, numbers, warn
from qsurv_jax.metrics.life_table import LifeTable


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


def kaplan_meier(outcome: Outcome, *, given: float | None = None) -> StepCurve:
    """The Kaplan-Meier estimate of survival from all causes.

    A row is at risk over (entry, time], so one censored at t is at risk of an event at t.
    Entry and censoring are assumed independent of the event time. With `given`, the curve is of those
    with no event up to that time, whatever happened to earlier risk sets.

    >>> kaplan_meier(Outcome([1, 2, 3, 4], [1, 0, 1, 0])).values.tolist()
    [0.75, 0.75, 0.375, 0.375]
    """
    table = _life_table(outcome, given, "kaplan_meier")
    return StepCurve(table.times, _survival(table))


def censoring_survival(outcome: Outcome) -> StepCurve:
    """The reverse Kaplan-Meier estimate of G(t) = P(C > t), from which censoring weights come.

    At a tied time events come first, so they are not at risk of censoring then. A start/stop
    row that is followed by another of the same subject is no censoring.
    """
    check_exact(outcome, "censoring_survival", "`log_likelihood`, which needs no censoring weights")
    table = LifeTable(outcome)
    return StepCurve(table.times, np.cumprod(1 - table.censoring_hazard(), dtype=np.float64))


def aalen_johansen(outcome: Outcome, cause: int, *, given: float | None = None) -> StepCurve:
    """The Aalen-Johansen estimate of one cause's cumulative incidence.

    F(t) is the sum over u <= t of S(u-) d(u) / n(u), where S is `kaplan_meier`, d the weight
    of the cause's events and n the weight at risk. All incidences and S sum to one. `given` is as
    in `kaplan_meier`.
    """
    whole_number("cause", cause, 1)
    table = _life_table(outcome, given, "aalen_johansen")
    alive = np.append(1.0, _survival(table))[:-1]
    return StepCurve(table.times, np.cumsum(alive * table.hazard(table.outcome.event == cause)), initial=0.0)


def _survival(table: LifeTable) -> Floats:
    warn_if_emptied(table)
    return np.cumprod(1 - table.hazard(table.outcome.event > 0), dtype=np.float64)


def warn_if_emptied(table: LifeTable) -> None:
    if (emptied := table.emptied()).size:
        warn(
            f"Everyone at risk at time {emptied[0]:g} had an event, so Kaplan-Meier's survival is zero "
            f"before later rows enter. Take the curve given survival to {emptied[-1]:g} or later, with "
            "`given=`."
        )


def checked_given(outcome: Outcome, given: float) -> float:
    start = numbers("given", given)
    if start.ndim or not 0 <= start < outcome.time.max():
        raise InputError(f"given must be one time before the last, {outcome.time.max():g}, not {given!r}.")
    return float(start)


def _life_table(outcome: Outcome, given: float | None, metric: str) -> LifeTable:
    check_exact(outcome, metric, "`turnbull`")
    return LifeTable(outcome if given is None else outcome[outcome.time > checked_given(outcome, given)])
