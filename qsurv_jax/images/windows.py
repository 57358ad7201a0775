"""Windowing: the range of values that runs from black to white, as chosen by the user or by default."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.images.scans import Pixels, Plane, Transform

WindowChoice = str | tuple[float, float] | None
"""A window as the user chose it: a name, its ends, or None to leave it to the file."""


@dataclass(frozen=True)
class Window:
    """The map `u = (value - low) / (high - low)`, clipped to [0, 1].

    With `sigmoid` it is `(1 + tanh(2u - 1)) / 2`, which has the same slope at the centre.

    References:
        DICOM PS3.3, C.11.2.
    """

    low: float
    high: float
    sigmoid: bool = False

    def __call__(self, values: Pixels) -> Pixels:
        fraction = (values - self.low) / (self.high - self.low or 1)
        return (1 + np.tanh(2 * fraction - 1)) / 2 if self.sigmoid else np.clip(fraction, 0, 1)

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"


CT_WINDOWS = {
    "soft-tissue": Window(-160, 240),
    "abdomen": Window(-160, 240),
    "mediastinum": Window(-125, 225),
    "liver": Window(-45, 105),
    "lung": Window(-1350, 150),
    "bone": Window(-500, 1300),
    "brain": Window(0, 80),
}
DEFAULT_CT_WINDOW = Window(-1000, 1000)
CT_PADDING_VALUES = (-1024, -2000, -2048, -3024)
MAX_OUTLIER_FRACTION = 0.001


def apply_window(plane: Plane, choice: WindowChoice, path: Path) -> tuple[Pixels, str]:
    """The plane in [0, 1] with its padding black, and in words any window that it got by default as CT."""
    chosen = None if choice is None else _chosen_window(plane, choice, path)
    channels = []
    ct_window = ""
    for values in np.moveaxis(plane.values, 2, 0):
        window: Transform | None = chosen
        if window is None:
            is_ct = looks_like_ct(values) if plane.is_ct is None else plane.is_ct
            window = plane.default_window or (DEFAULT_CT_WINDOW if is_ct else _robust_range(values))
            if is_ct:
                ct_window = str(window)
        is_image = np.isfinite(values)
        brightness = plane.presentation(window(np.where(is_image, values, 0)))
        channels.append(np.where(is_image, brightness, 0))
    return np.stack(channels, axis=2, dtype=np.float32), ct_window


def _chosen_window(plane: Plane, choice: str | tuple[float, float], path: Path) -> Window:
    """The user's window, in the unit of the plane's values."""
    if not isinstance(choice, str):
        low, high = choice
        return Window(low / plane.unit, high / plane.unit)
    # Fat, lung and air are all negative in Hounsfield units.
    could_be_ct = bool((plane.values < 0).any()) if plane.is_ct is None else plane.is_ct
    if not could_be_ct:
        raise InputError(
            f"The {choice} window is in Hounsfield units, and {path} is not a CT scan in those. "
            "Give `window=` / `--window` as two of its own values, or leave it out."
        )
    return CT_WINDOWS[choice]


def _robust_range(values: Pixels) -> Window:
    """The window from the least value to the greatest, without padding and a few far outliers.

    An outlier lies beyond the central 99.8% of the values by more than half of their range.
    """
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return Window(0, 1)
    trimmed = math.ceil(MAX_OUTLIER_FRACTION * finite.size) if finite.size > 100 else 0
    ends = [trimmed, -1 - trimmed]
    low, high = np.partition(finite, ends)[ends].tolist()
    margin = (high - low) / 2
    if margin:
        finite = finite[(finite >= low - margin) & (finite <= high + margin)]
    return Window(float(finite.min()), float(finite.max()))


def looks_like_ct(values: Pixels) -> bool:
    """Whether values look like Hounsfield units: air or lung near -1000, and below that only padding."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return False
    least = finite.min()
    air = np.count_nonzero((finite >= -1100) & (finite <= -700))
    below_air = np.count_nonzero((finite < -1100) & (finite > least))
    if least in CT_PADDING_VALUES and np.count_nonzero(finite == least) > 0.01 * finite.size + below_air:
        return True
    return bool(air > 0.01 * finite.size and below_air < air / 4)


def parse_windows(given: object) -> tuple[WindowChoice, ...]:
    """The user's `window`, checked: one choice for all the images of a row, or one for each."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple) and given and not any(isinstance(item, Real) for item in given):
        return tuple(map(_parse_window, given))
    return (_parse_window(given),)


def _parse_window(given: object) -> WindowChoice:
    if given is None:
        return None
    if isinstance(given, str):
        name = re.sub("[ _]", "-", given.strip().lower())
        check_choice("`window=` / `--window`", name, CT_WINDOWS)
        return name
    ends = given if isinstance(given, Sequence) else ()
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        raise InputError(
            f"`window=` / `--window` must be two numbers, the values shown as black and as white, or one of "
            f"{', '.join(CT_WINDOWS)}; got {given!r}."
        )
    low, high = map(float, ends)
    if low >= high:
        raise InputError(
            f"`window=` / `--window` runs from the lower value to the higher; got {low:g} and {high:g}. "
            "It is not a width and a level."
        )
    return low, high


def warn_of_level_and_width(choice: WindowChoice) -> None:
    """Warn if the two ends are the level and width by which radiologists quote a usual window."""
    for name, usual in CT_WINDOWS.items():
        level = (usual.low + usual.high) / 2
        width = usual.high - usual.low
        if choice == (level, width):
            Diagnostic(
                "window-level-and-width",
                f"`window=` / `--window` is read as running from {level:g} to {width:g}.",
                f"If those are a level and a width, give ({usual.low:g}, {usual.high:g}) or {name!r}.",
            ).warn()
            return


def describe_window(choice: WindowChoice) -> str:
    """The choice in words."""
    if isinstance(choice, str):
        return f"{choice} ({CT_WINDOWS[choice]} HU)"
    return "the file's own" if choice is None else str(Window(*choice))
