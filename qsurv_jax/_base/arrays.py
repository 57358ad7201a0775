"""The types of the NumPy arrays that pass between the packages, and checks of arrays that users give."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError, first_few

if TYPE_CHECKING:
    from jax import Array

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Values = TypeVar("Values", np.ndarray, "Array")
"""The array type of a formula that runs in NumPy or in JAX, whichever module is passed as `xp`."""


def numbers(name: str, values: object) -> NDArray[np.floating]:
    """The argument called `name` as floats. A float32 matrix is left as it is, since a copy may be large."""
    try:
        array = np.asarray(values)
        return array if array.ndim == 2 and array.dtype == np.float32 else np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def as_times(name: str, given: object) -> Floats:
    """The argument called `name` as a vector of finite times, none negative. Durations become days."""
    try:
        values = np.atleast_1d(np.asarray(given))
        if values.dtype.kind == "M":
            raise TypeError("dates are not lengths of time")
        is_duration = values.dtype.kind == "m"
        values = values / np.timedelta64(1, "D") if is_duration else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold numbers: {error}.") from None
    if values.ndim != 1:
        raise InputError(f"`{name}` must be a number or a flat list of numbers, not shape {values.shape}.")
    valid = np.isfinite(values) & (values >= 0)
    if not valid.all():
        raise InputError(f"`{name}` must be finite and not negative; got {first_few(values[~valid])}.")
    return values


def overlap(start: Floats, stop: Floats, knots: Floats) -> Floats:
    """The fraction of each piece between knots that lies in each row's (start, stop], as (rows, pieces)."""
    return np.diff(np.clip(knots, start[:, None], stop[:, None]), axis=1) / np.diff(knots)


def fraction_elapsed(times: Floats, edges: Floats) -> Floats:
    """The fraction of each interval between `edges` that is over by each time, as (times, intervals)."""
    return np.clip((times[:, None] - edges[:-1]) / np.diff(edges), 0, 1)


def positions_by_group(groups: Indices) -> Iterator[tuple[int, Indices]]:
    """Each code that occurs, in ascending order, with the ascending positions that hold it."""
    order = np.argsort(groups, kind="stable")
    codes, starts = np.unique(groups[order], return_index=True)
    return zip(codes.tolist(), np.split(order, starts)[1:], strict=True)


def quasi_uniform(count: int) -> Floats:
    """The golden-ratio sequence on [0, 1). It is even over any run of rows, so unrelated to covariates."""
    return np.arange(count) * (5**0.5 - 1) / 2 % 1
