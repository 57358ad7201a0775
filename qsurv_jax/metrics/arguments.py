"""Checks on the metrics' arguments, and the reading of predictions in bounded memory."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, MetricWarning, first_few, refuse_positions
from qsurv_jax._base.limits import check_limit
from qsurv_jax._base.outcome import Outcome

Indices = NDArray[np.intp]
Predicted = ArrayLike | Callable[[Floats], ArrayLike]

BLOCK = 2**24  # values asked of a callable at once
CHUNK = 2**15  # values worked on at once, so that temporaries stay in the processor's cache
ROUNDING = 1e-5  # how far float32 sums may stray outside [0, 1]


def warn(message: str) -> None:
    warnings.warn(message, MetricWarning, stacklevel=3)


def listed(times: Iterable[float]) -> str:
    return first_few([f"{time:g}" for time in times])


def check_outcome(outcome: object) -> None:
    if not isinstance(outcome, Outcome):
        raise InputError(f"Expected an Outcome, not {type(outcome).__name__}. Use Outcome(time, event).")
    if len(outcome) == 0:
        raise InputError("The outcome has no rows. Give at least one.")


def check_exact(outcome: Outcome, metric: str, instead: str = "`log_likelihood`") -> None:
    """`check_outcome`, for a metric that would take the right end of an interval for the event's time."""
    check_outcome(outcome)
    if not outcome.is_exact:
        raise InputError(
            f"{metric} needs exact event times, but the events at positions "
            f"{first_few(np.flatnonzero(outcome.left < outcome.time))} are known only to lie in an "
            f"interval. Use {instead}."
        )


def check_one_row_each(outcome: Outcome, metric: str) -> None:
    repeated = np.flatnonzero(np.bincount(outcome.subject)[outcome.subject] > 1)
    if len(repeated):
        raise InputError(
            f"{metric} takes one row a subject, but subject repeats at positions {first_few(repeated)}. "
            "Collapse each subject's start/stop rows to one."
        )


def numbers(name: str, values: Any) -> NDArray[Any]:
    """The values as a float array. A float32 matrix is left as it is, since a copy may be large."""
    try:
        array = np.asarray(values)
        return array if array.ndim == 2 and array.dtype == np.float32 else np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def time_grid(times: ArrayLike | None) -> Floats:
    if times is None:
        raise InputError("times is missing. Give the time of each column of predicted.")
    grid = np.atleast_1d(numbers("times", times))
    if grid.ndim != 1 or len(grid) == 0:
        raise InputError(f"times must be a vector of at least one time, not shape {grid.shape}.")
    check_limit("query times", len(grid), "times", "Use a coarser grid.")
    refuse_positions(~np.isfinite(grid) | (grid < 0), "times must be finite and not negative")
    refuse_positions(
        np.diff(grid, prepend=0) < 0, "times must be sorted, and the columns of predicted with them"
    )
    return grid


def one_time(horizon: float) -> Floats:
    if np.ndim(horizon):
        raise InputError(f"horizon must be one time, not {horizon!r}.")
    return time_grid(horizon)


def risk_score(predicted: Predicted, rows: int) -> Floats:
    score = None if callable(predicted) else numbers("predicted", predicted)
    if score is None or score.shape != (rows,):
        given = "a callable" if score is None else f"shape {score.shape}"
        raise InputError(
            f"A risk score needs one value for each of {rows} rows, but predicted is {given}. "
            "For curves, give a (rows, times) array or a callable, and times."
        )
    refuse_positions(np.isnan(score), "predicted must not be NaN")
    return score


def probabilities(name: str, values: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    array = numbers(name, values)
    if array.shape != shape:
        axes = "(rows, times)" if len(shape) == 2 else "(rows,)"
        raise InputError(f"{name} must have shape {axes} = {shape}, not {array.shape}.")
    if not (array.min() >= -ROUNDING and array.max() <= 1 + ROUNDING):
        by_row = array.reshape(len(array), -1)
        refuse_positions(np.isnan(by_row.min(axis=1)), f"{name} must not be NaN")
        outside = (by_row.min(axis=1) < -ROUNDING) | (by_row.max(axis=1) > 1 + ROUNDING)
        refuse_positions(outside, f"{name} must hold probabilities from 0 to 1")
    return array


def chunks(
    predicted: Predicted, times: Floats, rows: int, wanted: Indices | None = None
) -> Iterator[tuple[Indices, Floats]]:
    """Yield positions in `times` and the predictions there, as small (positions, rows) arrays."""
    wanted = np.arange(len(times)) if wanted is None else wanted
    if not callable(predicted):
        array = probabilities("predicted", predicted, (rows, len(times)))
        for part in _slices(len(wanted), CHUNK // rows):
            yield wanted[part], np.ascontiguousarray(array.T[wanted[part]], np.float64)
        return
    for call in _slices(len(wanted), BLOCK // rows):
        asked = wanted[call]
        block = probabilities("predicted(times)", predicted(times[asked]), (rows, len(asked)))
        for part in _slices(len(asked), CHUNK // rows):
            yield asked[part], np.array(block.T[part], np.float64, order="C")
        del block  # or two blocks would be alive during the next call


def _slices(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, length, size))
