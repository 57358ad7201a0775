"""The terms of an additive model: each covariate as encoded, and a spline for how a number's effect bends."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsurv_jax.arrays import Floats
from qsurv_jax.data.encoding import Encoder
from qsurv_jax.splines import natural_spline

KNOT_LEVELS = np.linspace(0.02, 0.98, 9)
SPLINE_COLUMNS = 4
MOST_SPLINES = 100
"""Tables with more numeric covariates get none: they have too few rows for so many shapes."""


class Spline(NamedTuple):
    """The bends of one input: functions of it that are uncorrelated with it, with a total variance of one."""

    input: int
    knots: Floats
    mixing: Floats

    @classmethod
    def fit(cls, input: int, values: Floats, weight: Floats) -> "Spline | None":
        """None if the values are too few to bend."""
        knots = np.unique(np.quantile(values, KNOT_LEVELS, weights=weight, method="inverted_cdf"))
        if len(knots) < 3:
            return None
        basis = _line_and_bends(values, knots)
        moments = (basis.T * weight) @ basis / weight.sum()
        off_line = np.vstack([-np.linalg.solve(moments[:2, :2], moments[:2, 2:]), np.eye(len(knots) - 2)])
        sizes, shapes = np.linalg.eigh(off_line.T @ moments @ off_line)
        sizes, shapes = sizes[-SPLINE_COLUMNS:], shapes[:, -SPLINE_COLUMNS:]
        return cls(input, knots, off_line @ shapes / np.sqrt(sizes.sum())) if sizes.sum() > 1e-12 else None

    def __call__(self, values: Floats) -> Floats:
        return _line_and_bends(values, self.knots) @ self.mixing


@dataclass(frozen=True, eq=False)
class Terms:
    """From a model's inputs to the columns of an additive model: the inputs, and then their splines.

    Attributes:
        term: For each column, the number of its term. A category's levels are one term, as are the bends of
            one number; each term has a penalty of its own.
        bends: For each term, whether it is a spline.
    """

    splines: tuple[Spline, ...]
    term: NDArray[np.intp]
    bends: NDArray[np.bool_]

    @classmethod
    def fit(cls, encoder: Encoder, x: NDArray[np.float32], weight: Floats, *, splines: bool = True) -> Self:
        """`x` ends with the encoder's inputs. Any before those are each a linear term."""
        widths, numbers = [1] * (x.shape[1] - encoder.width), []
        start = len(widths)
        for column in encoder.columns:
            if column.kind == "numeric":
                numbers.append(start)
            widths += [1] * column.width if column.kind == "numeric" else [column.width]
            start += column.width
        if not splines or len(numbers) > MOST_SPLINES:
            numbers = []
        found = tuple(filter(None, (Spline.fit(at, x[:, at].astype(float), weight) for at in numbers)))
        bends = np.arange(len(widths) + len(found)) >= len(widths)
        widths += [spline.mixing.shape[1] for spline in found]
        return cls(found, np.repeat(np.arange(len(widths)), widths), bends)

    def __call__(self, x: NDArray[np.floating]) -> Floats:
        bends = [spline(x[:, spline.input].astype(float)) for spline in self.splines]
        return np.hstack([x, *bends], dtype=np.float64)


def _line_and_bends(values: Floats, knots: Floats) -> Floats:
    return np.column_stack([np.ones(len(values)), values, natural_spline(values, knots)])
