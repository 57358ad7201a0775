"""How the values of one sequence of a cohort's scans become channels in [0, 1].

No scan is stretched over its own range or standardised by its own moments. Either would depend on the scan's
lesions, and so hide the difference between many and none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.images.scans import Pixels
from qsurv_jax.images.windows import CT_WINDOWS, DEFAULT_CT_WINDOW, Window, WindowChoice, looks_like_ct

AIR_HU = -1024
MAX_SAMPLED_VOXELS = 200_000
EXTREME_FRACTION = 1e-4
"""The fraction of a scan's resampled voxels that the wide window may clip at either end."""
TISSUE_WINDOW = (0.6, 1.4)
"""In multiples of the tissue level."""
MAX_ADDED_SPREAD = 0.05
"""By how much dividing by the tissue level may raise the standard deviation of the scans' log peaks."""


class Sample(NamedTuple):
    """What one training scan says of the scale of a sequence.

    Attributes:
        level: Its `tissue_level`.
        low, peak: Its extremes once it is resampled.
    """

    is_ct: bool
    has_negatives: bool
    level: float
    low: float
    peak: float

    @classmethod
    def of(cls, values: Pixels, resampled: Pixels) -> Self:
        """The sample of a scan, given its values as read and as resampled."""
        some = _some(values)
        low, peak = np.nanquantile(resampled, [EXTREME_FRACTION, 1 - EXTREME_FRACTION]).tolist()
        return cls(looks_like_ct(some), bool(some.min() < 0), tissue_level(some), low, peak)


@dataclass(frozen=True)
class Intensities:
    """The windows of one sequence, each of which gives a channel.

    Attributes:
        windows: The values that become 0 and 1.
        unit: `HU`; `tissue` if each scan is first divided by its `tissue_level`; or else `stored`.
    """

    windows: tuple[tuple[float, float], ...]
    unit: str

    @classmethod
    def chosen(cls, choices: Sequence[WindowChoice], samples: Sequence[Sample]) -> Self:
        """The user's windows; or with none, a wide one and one for soft tissue, to suit the samples."""
        is_ct = np.mean([each.is_ct for each in samples]) > 0.5
        given = [
            CT_WINDOWS[each] if isinstance(each, str) else Window(*each)
            for each in choices
            if each is not None
        ]
        if any(isinstance(each, str) for each in choices) and not any(each.has_negatives for each in samples):
            Diagnostic(
                "window-not-hounsfield",
                "A named `window` is in Hounsfield units, but these scans have no negative values.",
                "Give two of their own values, or leave it out.",
            ).warn()
        if given or is_ct:
            windows = given or [DEFAULT_CT_WINDOW, CT_WINDOWS["soft-tissue"]]
            return cls(tuple((each.low, each.high) for each in windows), "HU" if is_ct else "stored")

        levels, lows, peaks = np.array([(each.level, each.low, each.peak) for each in samples]).T
        is_relative = _gain_varies(levels, peaks)
        if is_relative:
            levels, lows, peaks = np.array([levels, lows, peaks]) / levels
        low = np.quantile(lows, 0.25)
        high = np.quantile(peaks, 0.75)
        # Zero means empty space to the network. Noise about zero is that, but truly negative values are not.
        low = 0 if low > -high / 4 else low - (high - low) / 8
        wide = (float(low), float(high))
        darker, brighter = (float(factor * np.median(levels)) for factor in TISSUE_WINDOW)
        return cls((wide, (darker, brighter)), "tissue" if is_relative else "stored")

    def in_unit(self, values: Pixels) -> Pixels:
        """A whole scan's values in the unit of the windows."""
        if self.unit == "HU":
            return np.maximum(values, AIR_HU)  # Or a scanner's padding would darken what is averaged with it.
        if self.unit == "stored":
            return values
        some = _some(values)
        if looks_like_ct(some):
            raise InputError("It seems to be CT in Hounsfield units, which most scans of training are not.")
        return values / tissue_level(some)

    def channels(self, values: Pixels) -> list[Pixels]:
        """The values, which are `in_unit`, through each window. NaN becomes zero."""
        return [np.nan_to_num(Window(*ends)(values)) for ends in self.windows]


def tissue_level(values: Pixels) -> float:
    """The typical value of tissue: the interquartile mean of the positive values, each weighted by itself.

    Air has no weight, so the field of view does not matter; and small lesions fall outside the quartiles.
    """
    ordered = np.sort(values[values > 0])
    if not len(ordered):
        return 1.0
    cumulative = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(cumulative, np.linspace(0.25, 0.75, 51) * cumulative[-1])].mean())


def _gain_varies(levels: np.ndarray, peaks: np.ndarray) -> bool:
    """Whether the tissue level can stand for a scanner's gain.

    It cannot if dividing by it scatters the scans' peaks, as when lesions are nearly all the signal.
    """
    if (peaks <= 0).any():
        return False
    return bool(np.log(peaks / levels).std() <= np.log(peaks).std() + MAX_ADDED_SPREAD)


def _some(values: Pixels) -> Pixels:
    """An even sample of a volume's voxels."""
    step = max(round((values.size / MAX_SAMPLED_VOXELS) ** (1 / 3)), 1)
    return values[::step, ::step, ::step]
