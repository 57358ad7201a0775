"""The times that a caller asks about."""

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, first_few


def as_times(name: str, given: object) -> Floats:
    """A vector of finite numbers that are not negative. Durations are read as days, as in training."""
    try:
        values = np.atleast_1d(np.asarray(given))
        if values.dtype.kind == "M":
            raise TypeError("dates are not lengths of time")
        values = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold numbers: {error}.") from None
    if values.ndim != 1:
        raise InputError(f"`{name}` must be a number or a flat list of numbers, not shape {values.shape}.")
    if len(bad := values[~(np.isfinite(values) & (values >= 0))]):
        raise InputError(f"`{name}` must be finite and not negative; got {first_few(bad)}.")
    return values
