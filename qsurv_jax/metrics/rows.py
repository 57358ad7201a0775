"""What an outcome's rows say about who is under observation."""

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.errors import whole_number
from qsurv_jax._base.outcome import Outcome


def starts(outcome: Outcome) -> Floats:
    """Entry times such that `start < t` means entered: an entry of zero includes time zero."""
    return np.where(outcome.entry > 0, outcome.entry, -np.inf)


def continues(outcome: Outcome) -> Mask:
    """Rows that end with no event and are followed by another of the same subject."""
    last = np.zeros(len(outcome))
    np.maximum.at(last, outcome.subject, outcome.time)
    return (outcome.event == 0) & (outcome.time < last[outcome.subject])


def by_subject(outcome: Outcome) -> tuple[NDArray[np.intp], Outcome]:
    """Each subject's last row, and an outcome with one row a subject: from first entry to last exit."""
    if np.array_equal(outcome.subject, np.arange(len(outcome))):
        return np.arange(len(outcome)), outcome
    order = np.lexsort((outcome.time, outcome.subject))
    ends = np.flatnonzero(np.diff(outcome.subject[order], append=-1))
    last, first = order[ends], order[np.append(0, ends[:-1] + 1)]
    columns = outcome.time[last], outcome.event[last], outcome.entry[first], outcome.weight[last]
    return last, Outcome(*columns, left=outcome.left[last])


def has_cause(outcome: Outcome, cause: int | None) -> Mask:
    """Rows that end in the cause, or in any cause if it is None."""
    if cause is None:
        return outcome.event > 0
    whole_number("cause", cause, 1)
    return outcome.event == cause
