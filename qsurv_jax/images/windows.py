"""Windows: the range of values that runs from black to white."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import DataWarning, InputError, check_choice

Pixels = NDArray[np.float32]
Choice = str | tuple[float, float] | None
"""A window as the user chose it: a name, its ends, or None to leave it to the file."""


@dataclass(frozen=True)
class Window:
    """Maps `low` to 0 and `high` to 1. DICOM's sigmoid has the same slope at the centre."""

    low: float
    high: float
    sigmoid: bool = False

    def __call__(self, values: Pixels) -> Pixels:
        share = (values - self.low) / (self.high - self.low or 1)
        return (1 + np.tanh(2 * share - 1)) / 2 if self.sigmoid else np.clip(share, 0, 1)

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"


NAMED = {
    "soft-tissue": Window(-160, 240),
    "abdomen": Window(-160, 240),
    "mediastinum": Window(-125, 225),
    "liver": Window(-45, 105),
    "lung": Window(-1350, 150),
    "bone": Window(-500, 1300),
    "brain": Window(0, 80),
}
AIR_TO_BONE = Window(-1000, 1000)
CT_PADDING = (-1024, -2000, -2048, -3024)
STRAY_SHARE = 0.001


def chosen_windows(given: object) -> tuple[Choice, ...]:
    """Check the user's `window`: one for all the images of a row, or one for each."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple) and given and not any(isinstance(item, Real) for item in given):
        return tuple(map(_chosen, given))
    return (_chosen(given),)


def _chosen(given: object) -> Choice:
    if given is None:
        return None
    if isinstance(given, str):
        name = re.sub("[ _]", "-", given.strip().lower())
        check_choice("`window=` / `--window`", name, NAMED)
        return name
    ends = given if isinstance(given, Sequence) else ()
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        raise InputError(
            f"`window=` / `--window` must be two numbers, the values shown as black and as white, or one of "
            f"{', '.join(NAMED)}; got {given!r}."
        )
    low, high = map(float, ends)
    if low >= high:
        raise InputError(
            f"`window=` / `--window` runs from the lower value to the higher; got {low:g} and {high:g}. "
            "It is not a width and a level."
        )
    return low, high


def warn_of_level_and_width(choice: Choice) -> None:
    """Radiologists quote a window by its level and width, which are also two rising numbers."""
    for name, usual in NAMED.items():
        level, width = (usual.low + usual.high) / 2, usual.high - usual.low
        if choice == (level, width):
            warnings.warn(
                f"`window=` / `--window` is read as running from {level:g} to {width:g}. If those "
                f"are a level and a width, give ({usual.low:g}, {usual.high:g}) or {name!r}.",
                DataWarning,
                stacklevel=4,
            )
            return


def own_range(values: Pixels) -> Window:
    """From the least value to the greatest, without padding (NaN) and a few strays far beyond the rest."""
    kept = values[np.isfinite(values)]
    if kept.size == 0:
        return Window(0, 1)
    strays = math.ceil(STRAY_SHARE * kept.size) if kept.size > 100 else 0
    low, high = np.partition(kept, (strays, -1 - strays))[[strays, -1 - strays]].tolist()
    if reach := (high - low) / 2:
        kept = kept[(kept >= low - reach) & (kept <= high + reach)]
    return Window(float(kept.min()), float(kept.max()))


def looks_like_ct(values: Pixels) -> bool:
    """For files that do not say. CT has air or lung near -1000, and below that only a padding value."""
    kept = values[np.isfinite(values)]
    if kept.size == 0:
        return False
    least = kept.min()
    airy = np.count_nonzero((kept >= -1100) & (kept <= -700))
    thinner = np.count_nonzero((kept < -1100) & (kept > least))
    if least in CT_PADDING and np.count_nonzero(kept == least) > 0.01 * kept.size + thinner:
        return True
    return bool(airy > 0.01 * kept.size and thinner < airy / 4)
