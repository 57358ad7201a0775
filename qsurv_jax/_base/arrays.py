"""The NumPy arrays that pass between the layers."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from jax import Array

Values = TypeVar("Values", np.ndarray, "Array")
"""For a formula that runs in NumPy or in JAX, whichever module is passed as `xp`."""
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def share_passed(times: Floats, edges: Floats) -> Floats:
    """How much of each interval between `edges` is over by each time, as (times, intervals)."""
    return np.clip((times[:, None] - edges[:-1]) / np.diff(edges), 0, 1)
