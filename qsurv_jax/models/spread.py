"""From the answers of half-sample fits to confidence limits."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError

FARTHEST = 4.0
"""Bounds a half's distance, and stands for it where the half has no hazard and the whole fit has some."""


class Scale(NamedTuple):
    """A rising map from an answer's range onto the whole line, where errors are nearer normal, and back."""

    onto: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]


POSITIVE = Scale(np.log, np.exp)
CHANCE = Scale(lambda p: np.log(-np.log1p(-np.clip(p, 0, 1))), lambda z: -np.expm1(-np.exp(z)))
SURVIVAL = Scale(lambda s: -np.log(0 - np.log(np.minimum(s, 1))), lambda z: np.exp(-np.exp(-z)))
"""Like `CHANCE`, this is the scale of the log cumulative hazard."""


def share_of(horizons: Floats) -> Scale:
    """For the time lived up to each horizon. As a share of it, that is a mean of survival."""
    whole = np.where(horizons > 0, horizons, 1)
    return Scale(lambda lived: SURVIVAL.onto(lived / whole), lambda z: whole * SURVIVAL.back(z))


class Spread:
    """How far the halves' answers lie from the whole fit's. Times are on the last axis.

    The root mean square distance is the standard error. It is taken from the whole fit, not from the halves'
    mean, so it grows where less data would shrink the answer further: that stands in for the bias.

    Args:
        joint: Whether to keep what `joint_multiple` needs, which is every half's distances.
    """

    def __init__(
        self, estimate: Floats, halves: Iterable[Floats], scale: Scale, *, joint: bool = False
    ) -> None:
        self._estimate, self._scale, self._count = estimate, scale, 0
        self._distances: list[Floats] = []
        self._lowest = self._highest = estimate
        squares = np.zeros(estimate.shape)
        with np.errstate(divide="ignore"):
            self._centre = scale.onto(estimate)
        for half in halves:
            with np.errstate(divide="ignore", invalid="ignore"):
                distance = np.where(half == estimate, 0, scale.onto(half) - self._centre)
            distance = np.nan_to_num(distance, nan=FARTHEST).clip(-FARTHEST, FARTHEST)
            squares += distance**2
            self._lowest, self._highest = np.fmin(self._lowest, half), np.fmax(self._highest, half)
            self._distances += [distance] * joint
            self._count += 1
        self._error = np.sqrt(squares / self._count)

    def multiple(self, level: float) -> float:
        """Of the standard error, for one time. Each half is one degree of freedom."""
        return float(scipy.special.stdtrit(self._count, (1 + level) / 2))

    def joint_multiple(self, level: float, places: NDArray[np.intp]) -> Floats:
        """For each curve, the multiple that holds at all these places on the last axis, in order of time.

        By Rice's formula, a t process crosses its limits in proportion to the length of the path that the
        halves' distances trace on the unit sphere. Bonferroni's bound is taken where it is less.
        """
        places = np.broadcast_to(places, (*self._error.shape[:-1], places.shape[-1]))
        error = np.take_along_axis(self._error, places, -1)
        sizes = error[..., 1:] * error[..., :-1] * self._count
        taken = (np.take_along_axis(each, places, -1) for each in self._distances)
        products = sum(each[..., 1:] * each[..., :-1] for each in taken)
        cosines = np.divide(products, sizes, out=np.ones(sizes.shape), where=sizes > 0)
        length = np.arccos(np.minimum(np.abs(cosines), 1)).sum(axis=-1, keepdims=True)

        bonferroni = self.multiple(1 - (1 - level) / max(places.shape[-1], 1))
        multiples = np.geomspace(self.multiple(level), bonferroni, 512)
        spare = 1 - level - 2 * scipy.special.stdtr(self._count, -multiples)
        affordable = np.pi * spare * (1 + multiples**2 / self._count) ** ((self._count - 1) / 2)
        return np.asarray(np.interp(length, affordable, multiples))

    def limits(self, multiple: float | Floats) -> tuple[Floats, Floats]:
        """An estimate at the very end of its range has no scale to work on, and gets the halves' range."""
        with np.errstate(over="ignore"):
            lower, upper = (
                self._scale.back(self._centre + sign * multiple * self._error) for sign in (-1, 1)
            )
        at_end = np.isinf(self._centre)
        lower, upper = np.where(at_end, self._lowest, lower), np.where(at_end, self._highest, upper)
        return np.minimum(lower, self._estimate), np.maximum(upper, self._estimate)


def check_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"`level` / `--level` must be between 0 and 1, as in 0.95, not {level!r}.")
