"""The anchor as a fitted function of a model's inputs."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.methods.anchored import CELLS

LARGEST = 30.0
"""Bounds the log relative risk of rows far outside the training range."""


class Shapes(NamedTuple):
    """Functions of one input, as `values` (grid, functions), joined by lines and level beyond the grid."""

    input: int
    grid: Floats
    values: Floats

    def __call__(self, x: NDArray[np.floating]) -> Floats:
        """From all the inputs to (rows, functions)."""
        position = np.interp(x[:, self.input], self.grid, np.arange(len(self.grid)))
        below = np.minimum(position.astype(int), len(self.grid) - 2)
        return self.values[below] + (position - below)[:, None] * np.diff(self.values, axis=0)[below]


@dataclass(frozen=True, eq=False)
class Anchor:
    """A log relative risk for each cause, and the ways in which it changes with time.

    Attributes:
        slopes, level, shapes: The proportional part is `inputs @ slopes + level`, plus the shapes.
        strength: The series in time that multiplies the proportional part, as (causes, `CELLS`).
        changing: The inputs whose own effect changes with time.
        centres, changes: Those inputs' means, and their series, as (inputs, causes, `CELLS`).
    """

    slopes: Floats
    level: Floats
    shapes: tuple[Shapes, ...]
    strength: Floats
    changing: NDArray[np.intp]
    centres: Floats
    changes: Floats

    @classmethod
    def proportional(cls, slopes: Floats, level: Floats, shapes: tuple[Shapes, ...] = ()) -> Self:
        """With effects that never change."""
        strength = np.zeros((len(level), CELLS))
        strength[:, 0] = 1
        nothing = np.zeros(0, np.intp), np.zeros(0), np.zeros((0, *strength.shape))
        return cls(slopes, level, shapes, strength, *nothing)

    def risk(self, x: NDArray[np.float32]) -> Floats:
        """The proportional part, as (rows, causes)."""
        # Unlike BLAS, einsum rounds a row the same anywhere, so equal rows tie.
        linear = np.einsum("ij,jc->ic", x, self.slopes) + self.level
        return (linear + sum(shapes(x) for shapes in self.shapes)).clip(-LARGEST, LARGEST)

    def series(self, x: NDArray[np.float32], risk: Floats | None = None) -> Floats:
        """Each row's log relative hazard, as (rows, causes, `CELLS`). `risk` replaces the part's own."""
        risk = self.risk(x) if risk is None else risk
        own = (x[:, self.changing] - self.centres).clip(-LARGEST, LARGEST)
        return risk[..., None] * self.strength + np.einsum("ij,jck->ick", own, self.changes)

    def to_arrays(self) -> dict[str, Any]:
        shapes = {str(each.input): {"grid": each.grid, "values": each.values} for each in self.shapes}
        return vars(self) | {"shapes": shapes}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        shapes = (Shapes(int(place), **parts) for place, parts in arrays.get("shapes", {}).items())
        fields: dict[str, Any] = arrays | {"shapes": tuple(sorted(shapes, key=lambda each: each.input))}
        return cls(**fields)
