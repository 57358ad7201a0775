"""Product-limit estimates for exact times: Kaplan-Meier, its reverse for censoring, and Aalen-Johansen."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, Mask, numbers
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, MetricWarning, refuse_positions, whole_number
from qsurv_jax.core.outcome import Outcome, check_exact, continues, starts

EMPTIED = 1e-12
"""Stands for the zero of a risk set that empties, so that curves given a later time can still be taken."""
NO_WEIGHT = Diagnostic("no-weight", "Every weight is zero, so the curve rests on no rows.", "", MetricWarning)


def kaplan_meier(outcome: Outcome, *, given: float | None = None) -> "StepCurve":
    """The Kaplan-Meier estimate of survival from all causes.

    S(t) is the product over u <= t of 1 - d(u) / n(u), where d is the weight of the events and n the weight
    at risk. A row is at risk over (entry, time], so one censored at t is at risk of an event at t. Entry and
    censoring are assumed independent of the event time.

    Args:
        outcome: Exact times, with any weights and delayed entry.
        given: A time survived. The curve is of those with no event up to it, whatever happened to earlier
            risk sets.

    Returns:
        A curve that starts at one, with a value at each distinct exit time.

    References:
        Kaplan and Meier (1958), Journal of the American Statistical Association 53.

    >>> kaplan_meier(Outcome([1, 2, 3, 4], [1, 0, 1, 0])).values.tolist()
    [0.75, 0.75, 0.375, 0.375]
    """
    table = _life_table(outcome, given, "kaplan_meier")
    return StepCurve(table.times, _survival(table))


def censoring_survival(outcome: Outcome) -> "StepCurve":
    """The reverse Kaplan-Meier estimate of G(t) = P(C > t), from which censoring weights come.

    G(t) is the product over u <= t of 1 - c(u) / (n(u) - d(u)), where c is the weight censored. At a tied
    time events come first, so they are not at risk of censoring then. A start/stop row that is followed by
    another of the same subject is no censoring.

    Returns:
        A curve that starts at one, with a value at each distinct exit time.

    References:
        Schemper and Smith (1996), Controlled Clinical Trials 17.
    """
    check_exact(outcome, "censoring_survival", "`log_likelihood`, which needs no censoring weights")
    table = LifeTable(outcome)
    return StepCurve(table.times, np.cumprod(1 - table.censoring_hazard(), dtype=np.float64))


def aalen_johansen(outcome: Outcome, cause: int, *, given: float | None = None) -> "StepCurve":
    """The Aalen-Johansen estimate of one cause's cumulative incidence.

    F(t) is the sum over u <= t of S(u-) d(u) / n(u), where S is `kaplan_meier`, d the weight of the cause's
    events and n the weight at risk. All incidences and S sum to one.

    Args:
        outcome: Exact times, with any weights and delayed entry.
        cause: Its code, from 1.
        given: As in `kaplan_meier`.

    Returns:
        A curve that starts at zero, with a value at each distinct exit time.

    References:
        Aalen and Johansen (1978), Scandinavian Journal of Statistics 5.
    """
    whole_number("cause", cause, 1)
    table = _life_table(outcome, given, "aalen_johansen")
    survival_before = np.append(1.0, _survival(table))[:-1]
    incidence = np.cumsum(survival_before * table.hazard(table.outcome.event == cause))
    return StepCurve(table.times, incidence, initial=0.0)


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
        """The curve at times of any shape and order, any step at that time included.

        Returns:
            An array of the shape of `times`.
        """
        return self._read(times, "right")

    def before(self, times: ArrayLike) -> Floats:
        """The curve's left limits: its value just before each time.

        Returns:
            An array of the shape of `times`.
        """
        return self._read(times, "left")

    def _read(self, times: ArrayLike, side: Literal["left", "right"]) -> Floats:
        asked = numbers("times", times)
        refuse_positions(np.isnan(asked), "times must not be NaN")
        return np.append(self.initial, self.values)[np.searchsorted(self.times, asked, side)]


class LifeTable:
    """The weight at risk at each distinct exit time, from which every product-limit estimate follows.

    Methods take masks over all the outcome's rows, and give one value for each of `times`.

    Attributes:
        outcome: As given.
        included: The rows of positive weight. `weight`, `entry` and `exit` are of these alone.
        times: Their distinct exit times, ascending.
        entry, exit: The index of the first and of the last time at which each is at risk.
        at_risk: The weight at risk at each time.
        staying: The part of it that is still observed just after.
    """

    def __init__(self, outcome: Outcome) -> None:
        check_exact(outcome, "A life table", "`turnbull`")
        self.outcome = outcome
        self.included = outcome.weight > 0
        if not self.included.any():
            NO_WEIGHT.warn()
        self.weight = outcome.weight[self.included]
        self.times, self.exit = np.unique(outcome.time[self.included], return_inverse=True)
        self.entry = np.searchsorted(self.times, starts(outcome)[self.included], "right")
        # Counting rows keeps an empty risk set exactly empty, whatever the weights' rounding.
        self.staying = np.where(self.sum_staying(None) > 0, np.maximum(self.sum_staying(self.weight), 0), 0)
        self.at_risk = self.leaving(self.included) + self.staying

    def sum_staying(self, values: Floats | None) -> Floats:
        """The sum of the included rows' `values` over those at risk at each time and past it; None counts."""
        size = len(self.times)
        change = np.bincount(self.exit, values, size) - np.bincount(self.entry, values, size)
        return np.append(np.cumsum(change[::-1])[::-1], 0.0)[1:]

    def leaving(self, rows: Mask) -> Floats:
        """The weight of these rows that leaves at each time."""
        return np.asarray(np.bincount(self.exit, self.weight * rows[self.included], len(self.times)), float)

    def hazard(self, rows: Mask) -> Floats:
        """The discrete hazard of leaving as one of these rows: their weight leaving over that at risk."""
        return _fraction(self.leaving(rows), self.at_risk)

    def censoring_hazard(self) -> Floats:
        """The discrete hazard of censoring, by the rules of `censoring_survival`."""
        continued = continues(self.outcome)
        censored = self.leaving((self.outcome.event == 0) & ~continued)
        return _fraction(censored, censored + self.leaving(continued) + self.staying)

    def emptied(self) -> Floats:
        """The times at which everyone at risk had an event, though other rows enter later."""
        return self.times[:-1][self.hazard(self.outcome.event > 0)[:-1] == 1]

    def log_survival(self) -> Floats:
        """The log of Kaplan-Meier's survival just before each time, and lastly after all of them."""
        return log_product_limit(self.hazard(self.outcome.event > 0))

    def risk(self, rows: Mask, given: Floats, horizon: float) -> Floats:
        """The Aalen-Johansen chance of leaving as one of these rows by `horizon`.

        Returns:
            One value for each time in `given`, conditional on having had no event by that time.
        """
        log_survival = self.log_survival()
        with np.errstate(divide="ignore"):
            log_increments = log_survival[:-1] + np.log(self.hazard(rows) * (self.times <= horizon))
        log_remaining = np.append(np.logaddexp.accumulate(log_increments[::-1])[::-1], -np.inf)
        return np.exp(log_remaining - log_survival)[np.searchsorted(self.times, given, "right")]

    def risk_influence(self, rows: Mask, horizon: float) -> Floats:
        """Each included row's influence on the weighted mean of the rows' `risk` from their own entry.

        It is the row's weight times the derivative in that weight, with the entries held fixed. With no
        weights, entry or competing cause, the squares add up to Greenwood's variance.
        """
        log_survival = self.log_survival()[:-1]
        entering = np.bincount(self.entry, self.weight, len(self.times)) / self.weight.sum()
        with np.errstate(divide="ignore"):
            event_free = np.exp(log_survival + np.logaddexp.accumulate(np.log(entering) - log_survival))
        # An event of `rows` adds to the risk, and any event takes away the risk that was still to come.
        of_own_event = _fraction(event_free * (self.times <= horizon), self.at_risk)
        of_any_event = of_own_event * self.risk(rows, self.times, horizon)
        failed = self.outcome.event > 0
        observed = of_own_event[self.exit] * rows[self.included]
        observed -= of_any_event[self.exit] * failed[self.included]
        expected = np.append(
            0, np.cumsum(of_own_event * self.hazard(rows) - of_any_event * self.hazard(failed))
        )
        return self.weight * (observed - expected[self.exit + 1] + expected[self.entry])


def log_product_limit(hazard: Floats) -> Floats:
    """The log of the running product of 1 - `hazard`: before each time, and lastly after all of them."""
    return np.append(0.0, np.cumsum(np.log(np.maximum(1 - hazard, EMPTIED))))


class EventGrid(NamedTuple):
    """The distinct event times, and the number of events at each."""

    times: Floats
    events: Floats

    @classmethod
    def of(cls, outcome: Outcome, size: Floats) -> Self:
        """The grid of an outcome whose rows each hold `size` subjects."""
        failed = (outcome.event > 0) & (size > 0)
        times, index = np.unique(outcome.time[failed], return_inverse=True)
        return cls(times, np.asarray(np.bincount(index, size[failed], len(times)), float))

    def steps(self, times: Floats) -> tuple[Floats, Floats]:
        """The grid's spacing about each time at which events are tied, which shows how it was rounded.

        Returns:
            The gap back to the previous event time, and that on to the next. Both are zero at other times.
        """
        tied = np.isin(times, self.times[self.events > 1])
        gaps = np.diff(self.times, prepend=0)
        index = np.searchsorted(self.times, times[tied])
        behind, ahead = np.zeros((2, len(times)))
        behind[tied] = gaps[index]
        ahead[tied] = gaps[np.minimum(index + 1, len(gaps) - 1)]
        return behind, ahead


def warn_if_emptied(table: LifeTable) -> None:
    """Warn if survival reaches zero before later rows enter."""
    emptied = table.emptied()
    if emptied.size:
        Diagnostic(
            "empty-risk-set",
            f"Everyone at risk at time {emptied[0]:g} had an event, so Kaplan-Meier's survival is zero "
            "before later rows enter.",
            f"Take the curve given survival to {emptied[-1]:g} or later, with `given=`.",
            MetricWarning,
        ).warn()


def checked_given(outcome: Outcome, given: float) -> float:
    """The time on which a curve is conditional, or a refusal if it is not within follow-up."""
    start = numbers("given", given)
    if start.ndim or not 0 <= start < outcome.time.max():
        raise InputError(f"given must be one time before the last, {outcome.time.max():g}, not {given!r}.")
    return float(start)


def _life_table(outcome: Outcome, given: float | None, caller: str) -> LifeTable:
    check_exact(outcome, caller, "`turnbull`")
    return LifeTable(outcome if given is None else outcome[outcome.time > checked_given(outcome, given)])


def _survival(table: LifeTable) -> Floats:
    warn_if_emptied(table)
    return np.cumprod(1 - table.hazard(table.outcome.event > 0), dtype=np.float64)


def _fraction(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, 1)
