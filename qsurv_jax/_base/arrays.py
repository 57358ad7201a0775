"""The NumPy arrays that pass between the layers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def share_passed(times: Floats, edges: Floats) -> Floats:
    """How much of each interval between `edges` is over by each time, as (times, intervals)."""
    return np.clip((times[:, None] - edges[:-1]) / np.diff(edges), 0, 1)
