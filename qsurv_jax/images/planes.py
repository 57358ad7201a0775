"""What every format is read into: a scan, and its planes, whose values are not yet on [0, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.windows import AIR_TO_BONE, NAMED, Choice, Pixels, Window, looks_like_ct, own_range

Transform = Callable[[Pixels], Pixels]


def unchanged(values: Pixels) -> Pixels:
    return values


def inverted(values: Pixels) -> Pixels:
    return 1 - values


@dataclass(frozen=True, eq=False)
class Plane:
    """One slice or picture, with what its file says about showing it.

    Attributes:
        values: (rows, columns, channels). Padding is NaN.
        spacing: Between rows and between columns: in millimetres for a scan, else in pixels.
        scale: The file's own map to [0, 1], if it has one.
        presentation: From [0, 1] to brightness, after any window.
        is_ct: None if the file does not say.
        is_colour: Whether the channels are red, green and blue rather than sequences.
        unit: The stored level that a value of 1 stands for.
    """

    values: Pixels
    spacing: tuple[float, float] = (1.0, 1.0)
    scale: Transform | None = None
    presentation: Transform = unchanged
    is_ct: bool | None = None
    is_colour: bool = False
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Scan:
    """The planes of a file or a series, each decoded when it is asked for.

    Attributes:
        shape: Slices, rows and columns.
        affine: From (slice, row, column, 1) to patient coordinates, if the file gives them.
    """

    path: Path
    shape: tuple[int, int, int]
    plane: Callable[[int], Plane]
    affine: NDArray[np.float64] | None = None
    frame_of_reference: str = ""


def shown(plane: Plane, window: Choice, path: Path) -> tuple[Pixels, str]:
    """The plane in [0, 1], with padding black; and the window that it got if it is CT."""
    # Fat, lung and air are all negative in Hounsfield units.
    could_be_ct = bool((plane.values < 0).any()) if plane.is_ct is None else plane.is_ct
    if isinstance(window, str) and not could_be_ct:
        raise InputError(
            f"The {window} window is in Hounsfield units, and {path} is not a CT scan in those. "
            "Give `window=` / `--window` as two of its own values, or leave it out."
        )
    channels, ct_window = [], ""
    for values in np.moveaxis(plane.values, 2, 0):
        is_ct = looks_like_ct(values) if plane.is_ct is None else plane.is_ct
        scale: Transform
        if window is None:
            scale = plane.scale or (AIR_TO_BONE if is_ct else own_range(values))
            ct_window = str(scale) if is_ct else ct_window
        else:
            scale = (
                NAMED[window]
                if isinstance(window, str)
                else Window(window[0] / plane.unit, window[1] / plane.unit)
            )
        real = np.isfinite(values)
        channels.append(np.where(real, plane.presentation(scale(np.where(real, values, 0))), 0))
    return np.stack(channels, axis=2, dtype=np.float32), ct_window
