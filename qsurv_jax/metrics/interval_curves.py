"""Turnbull's estimate: Kaplan-Meier's and Aalen-Johansen's curves for events seen only at visits."""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import whole_number
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.metrics.arguments import Indices, check_outcome, warn
from qsurv_jax.metrics.curves import StepCurve, checked_given
from qsurv_jax.metrics.npmle import maximise
from qsurv_jax.metrics.support import Cells, covering

NEGLIGIBLE = 1e-9
"""A mass under this share of those still event-free is only on its way to zero."""


class Support(NamedTuple):
    """The intervals (left, right] that hold mass, in order of `right`. Equal ends are one time.

    The data do not say where in its interval a mass lies. What the masses lack of one comes after them all.
    """

    left: Floats
    right: Floats
    cause: Indices
    mass: Floats

    def incidence(self, times: Floats, cause: int | None = None) -> Floats:
        """The mass of a cause, or of all, up to each time, with each spread evenly over its interval."""
        total = np.zeros(np.shape(times))
        for own in np.unique(self.cause) if cause is None else [cause]:
            left, right, _, mass = (column[self.cause == own] for column in self)
            passed = np.searchsorted(right, times, "right")
            start, width = np.append(left, np.inf)[passed], np.append(right - left, 0)[passed]
            share = np.maximum(times - start, 0) / np.where(width > 0, width, 1)
            total += np.append(0, np.cumsum(mass))[passed] + share * np.append(mass, 0)[passed]
        return total


def turnbull(outcome: Outcome, cause: int | None = None, *, given: float | None = None) -> StepCurve:
    """The nonparametric maximum-likelihood curve for events that lie in intervals.

    The data place each mass only within an interval, and the curve steps at that interval's right end. With
    exact times it is `kaplan_meier`, or `aalen_johansen`. Visits and entry are assumed independent of the
    event time. See Turnbull (1976), and Hudgens, Satten and Longini (2001) for competing risks.

    Args:
        outcome: What was observed, with any weights and delayed entry.
        cause: Give this cause's cumulative incidence. All incidences and survival sum to one.
        given: A time survived, on which the curve is conditional.

    Returns:
        Survival from all causes, or the cumulative incidence of `cause`.

    >>> turnbull(Outcome.from_bounds([0, 1, 2, 4], [2, 3, 3, np.inf]))([2, 3]).round(3).tolist()
    [0.625, 0.25]
    """
    if cause is not None:
        whole_number("cause", cause, 1)
    support = turnbull_support(outcome, given=given)
    exits = outcome.time[(outcome.weight > 0) & (outcome.time > (-1 if given is None else given))]
    times = np.union1d(support.right, exits)
    mass = support.mass if cause is None else support.mass * (support.cause == cause)
    incidence = np.minimum(np.append(0, np.cumsum(mass))[np.searchsorted(support.right, times, "right")], 1)
    return StepCurve(times, 1 - incidence) if cause is None else StepCurve(times, incidence, initial=0.0)


def turnbull_support(outcome: Outcome, *, given: float | None = None) -> Support:
    """The intervals and masses behind `turnbull`."""
    check_outcome(outcome)
    start = -np.inf if given is None else checked_given(outcome, given)
    kept = (outcome.weight > 0) & (outcome.time > (start if outcome.is_exact else -np.inf))
    if not kept.any():
        warn("Every weight is zero, so the curve rests on no rows.")
    if not outcome.event[kept].any():
        return Support(np.zeros(0), np.zeros(0), np.zeros(0, np.intp), np.zeros(0))
    rows = _connected(Cells.of(outcome[kept]), start)
    runs = [rows.innermost(rows.event == cause) for cause in range(1, outcome.event.max() + 1)]
    mass = maximise(rows, [last for _, last in runs])
    left, right = rows.bounds(*np.concatenate(runs, axis=1))
    cause = np.repeat(np.arange(len(runs)) + 1, [len(last) for _, last in runs])

    order = np.lexsort((-left, right))
    order = order[right[order] > start]
    left, right, cause, beyond = left[order], right[order], cause[order], max(1 - mass.sum(), 0)
    remaining = np.cumsum(mass[order][::-1])[::-1] + beyond
    held = mass[order] > NEGLIGIBLE * remaining
    mass = mass[order][held] / remaining.max(initial=1e-300)
    return Support(np.maximum(left[held], start), right[held], cause[held], mass)


def _connected(rows: Cells, start: float) -> Cells:
    """The rows that bear on the curve from `start`.

    Where an event may lie and nobody under observation is known to live on, survival falls to zero, and
    rows that enter later say nothing about it.
    """
    _, last = rows.innermost(rows.event > 0)
    emptied = last[(covering(rows.entered, rows.first, last) == 0) & (last < rows.entered.max())]
    times = rows.ends[emptied // 2]
    kept = rows.entered > emptied[times <= start].max(initial=-1)
    if np.any(later := times > start):
        warn(
            f"Nobody at risk at time {times[later][0]:g} is known to have outlived it, so Turnbull's "
            f"survival is zero before later rows enter. Take the curve given survival to {times[-1]:g} or "
            "later, with `given=`."
        )
        kept &= rows.entered <= emptied[later][0]
    return rows.rows(kept)
