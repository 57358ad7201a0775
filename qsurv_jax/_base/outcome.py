"""The one outcome format, shared by fitting and the metrics."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.errors import InputError, refuse_positions


@dataclass(frozen=True, init=False, eq=False)
class Outcome:
    """What was observed of each row, over the interval (entry, time].

    Attributes:
        time: When the row left observation.
        event: 0 if censored, else 1; with competing risks, the number of the cause, from 1.
        entry: When the row came under observation. Zero means from the start, time zero included.
        weight: Case weights: in every estimate, a row of weight 2 counts as two rows.
        subject: Integer codes, equal for start/stop rows of one subject. By default each row is its own.
    """

    time: NDArray[np.float64]
    event: NDArray[np.int64]
    entry: NDArray[np.float64]
    weight: NDArray[np.float64]
    subject: NDArray[np.int64]

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        entry: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        subject: ArrayLike | None = None,
    ) -> None:
        rows = np.size(time)
        given = {
            "time": time,
            "event": event,
            "entry": np.zeros(rows) if entry is None else entry,
            "weight": np.ones(rows) if weight is None else weight,
            "subject": np.arange(rows) if subject is None else np.unique(subject, return_inverse=True)[1],
        }
        for name, values in given.items():
            array = _non_negative(name, values, rows)
            if name in ("event", "subject"):
                refuse_positions(array % 1 != 0, f"{name} must be a whole number")
                array = array.astype(np.int64)
            object.__setattr__(self, name, array)
        refuse_positions((self.entry > 0) & (self.entry >= self.time), "entry must come before time")

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})


def reweighted(outcome: Outcome, weight: NDArray[np.float64]) -> Outcome:
    """The same rows with other weights, unchecked, since resampling does this thousands of times."""
    result = copy(outcome)
    object.__setattr__(result, "weight", weight)
    return result


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """The rows of several outcomes, whose subjects stay apart."""
    columns = {name: np.concatenate([vars(part)[name] for part in outcomes]) for name in vars(outcomes[0])}
    sizes = [len(part) for part in outcomes]
    columns["subject"] += np.repeat(np.cumsum(sizes) - sizes, sizes)
    return Outcome(**columns)


def _non_negative(name: str, values: ArrayLike, rows: int) -> NDArray[Any]:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if array.shape != (rows,):
        raise InputError(f"{name} must have one value for each of {rows} rows, not shape {array.shape}.")
    refuse_positions(~np.isfinite(array) | (array < 0), f"{name} must be finite and not negative")
    return array
