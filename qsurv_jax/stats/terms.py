"""The terms of an additive model: linear, smooth, and products of two inputs.

`SmoothTerm` and `Interactions` serve twice. Before a fit their `values` define basis functions; multiplied by
the coefficients, they define each cause's fitted function. They run in NumPy or in JAX, as `xp` says.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from statistics import NormalDist
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Indices, Mask, Values
from qsurv_jax.core.training_data import ColumnBlock, Covariate
from qsurv_jax.stats.splines import natural_spline, soft_clip

GRID_LEVELS = np.array([NormalDist().cdf(score) for score in np.linspace(-3.2, 3.2, 65)])
"""The quantiles of an input at which its smooth functions are tabulated."""
KNOT_LEVELS = np.linspace(0.02, 0.98, 9)
SPLINE_COLUMNS = 4
MAX_SMOOTH_TERMS = 100
"""A table has too few rows for more splines, so its widest blocks get linear terms alone."""
MAX_FACTOR = 3.0
"""Bounds each factor of a product, which would otherwise grow with the square of an outlier."""
HALF_NORMAL_MEAN = 0.8
HALF_NORMAL_DEVIATION = 0.6


class SmoothTerm(NamedTuple):
    """Functions of one input, linear between the points of a grid and constant beyond it.

    Attributes:
        input: The index of the input.
        grid: Ascending values of it.
        values: The functions there, as (grid, functions).
    """

    input: int
    grid: Floats
    values: Floats

    def __call__(self, x: Values, xp: ModuleType = np) -> Values:
        """The functions of each row of inputs, as (rows, functions)."""
        if xp is np and self.values.shape[1] == 1:  # As in every fitted model of one cause; far quicker.
            return xp.interp(x[:, self.input], self.grid, self.values[:, 0])[:, None]
        position = xp.interp(x[:, self.input], self.grid, np.arange(len(self.grid)))
        below = xp.minimum(position.astype(int), len(self.grid) - 2)
        values = xp.asarray(self.values)
        return values[below] + (position - below)[:, None] * xp.diff(values, axis=0)[below]


class InteractionFactors(NamedTuple):
    """Centred inputs, for use in products. The three arrays have one shape.

    Attributes:
        inputs: The index of each factor's input.
        centres: That input's mean.
        absolute: Whether the factor is the standardised absolute deviation from the centre, a V shape.
    """

    inputs: Indices
    centres: Floats
    absolute: Mask

    def __call__(self, x: Values, xp: ModuleType = np) -> Values:
        """The factors of each row of inputs, as (rows, *inputs.shape)."""
        centred = (x[:, self.inputs] - self.centres).clip(-MAX_FACTOR, MAX_FACTOR)
        return xp.where(self.absolute, (abs(centred) - HALF_NORMAL_MEAN) / HALF_NORMAL_DEVIATION, centred)


class Interactions(NamedTuple):
    """Linear combinations of products of two factors.

    Attributes:
        factors: Of shape (pairs, 2).
        values: The coefficients of the products, as (pairs, functions).
    """

    factors: InteractionFactors
    values: Floats

    def __call__(self, x: Values, xp: ModuleType = np) -> Values:
        """The functions of each row of inputs, as (rows, functions)."""
        factors = self.factors(x, xp)
        return xp.einsum("ip,pf->if", factors[..., 0] * factors[..., 1], self.values)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays, under the names that a stored model gives them."""
        inputs, centres, absolute = self.factors
        return {"inputs": inputs, "centres": centres, "bent": absolute, "values": self.values}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        return cls(InteractionFactors(arrays["inputs"], arrays["centres"], arrays["bent"]), arrays["values"])


@dataclass(frozen=True, eq=False)
class Terms:
    """The map from a model's inputs to its design matrix: the inputs, `smooths`, then `interactions`.

    A term is a group of columns with one prior variance. A categorical covariate is one term. A numeric one
    has two. Its linear term holds both its input and its untransformed value, since either may be the right
    scale. The other is a spline of its rank.

    Attributes:
        smooths: For each numeric covariate, its untransformed value and then its spline's basis.
        term: For each column, the index of its term.
        is_spline: For each term, whether it is a spline.
        block: For each term, the number of its block, counted from 1; or 0 if it is in none.
        interactions: Any products, each of which is a linear term.

    References:
        Hastie and Tibshirani (1990), Generalized Additive Models.
    """

    smooths: tuple[SmoothTerm, ...]
    term: Indices
    is_spline: Mask
    block: Indices
    interactions: Interactions | None = None

    @classmethod
    def fit(
        cls,
        covariates: Sequence[Covariate],
        x: NDArray[np.float32],
        weight: Floats,
        *,
        splines: bool = True,
        blocks: Sequence[ColumnBlock] = (),
    ) -> Self:
        """Lay out the terms, and place the splines' knots at quantiles of the training rows.

        Args:
            covariates: What the last columns of `x` encode. Any columns before those are each a linear term.
            x: The training rows' inputs.
            weight: Their weights.
            splines: If False, the columns are the inputs alone.
            blocks: The groups among the columns of `x`. A covariate's columns are in one, or in none.

        Returns:
            The terms, with no interactions.
        """
        linear_terms = x.shape[1] - sum(covariate.width for covariate in covariates)
        term = list(range(linear_terms))
        numeric: dict[int, Covariate] = {}
        for covariate in covariates:
            if covariate.kind == "numeric":
                numeric[len(term)] = covariate
                term += range(linear_terms, linear_terms + covariate.width)
            else:
                term += [linear_terms] * covariate.width
            linear_terms = term[-1] + 1 if term else 0

        block_of_input = np.zeros(x.shape[1], np.intp)
        for number, each in enumerate(blocks, 1):
            block_of_input[each.columns] = number

        smooths = []
        if splines:
            chosen = compress(numeric.items(), within_limit(block_of_input[list(numeric)], MAX_SMOOTH_TERMS))
            candidates = (_smooth_term(index, covariate, x, weight) for index, covariate in chosen)
            smooths = [smooth for smooth in candidates if smooth is not None]
        for spline_term, smooth in enumerate(smooths, linear_terms):
            term += [term[smooth.input]] + [spline_term] * (smooth.values.shape[1] - 1)
        is_spline = np.arange(linear_terms + len(smooths)) >= linear_terms
        block = np.zeros(len(is_spline), np.intp)
        block[term[: x.shape[1]]] = block_of_input
        block[linear_terms:] = block_of_input[[smooth.input for smooth in smooths]]
        return cls(tuple(smooths), np.array(term, np.intp), is_spline, block)

    @property
    def input_count(self) -> int:
        """The number of inputs, which are the first columns."""
        bases = (basis for basis in (*self.smooths, self.interactions) if basis is not None)
        return len(self.term) - sum(basis.values.shape[1] for basis in bases)

    def with_interactions(self, interactions: Interactions) -> Self:
        """These terms, and one more linear term for each product. Products are in no block."""
        count = len(interactions.values)
        term = np.append(self.term, len(self.is_spline) + np.arange(count))
        is_spline = np.append(self.is_spline, [False] * count)
        block = np.append(self.block, [0] * count)
        return replace(self, term=term, is_spline=is_spline, block=block, interactions=interactions)

    def __call__(self, x: NDArray[np.floating]) -> Floats:
        """The design matrix of these rows of inputs."""
        bases = (basis(x) for basis in (*self.smooths, self.interactions) if basis is not None)
        return np.hstack([x, *bases], dtype=np.float64)


def within_limit(block: Indices, limit: int) -> Mask:
    """Which columns to take, if at most `limit` may be taken and no block may be divided.

    Args:
        block: The number of each column's block, or 0 if it is in none.
        limit: The most columns to take.

    Returns:
        True for those in no block and then for the narrowest blocks, as far as the limit allows. Blocks of
        one width are all taken or all left, so that their order does not matter.
    """
    width = np.where(block > 0, np.bincount(block)[block], 0)
    no_wider = np.searchsorted(np.sort(width), width, side="right")
    return no_wider <= limit


def _smooth_term(
    index: int, covariate: Covariate, x: NDArray[np.float32], weight: Floats
) -> SmoothTerm | None:
    """A number's untransformed value and its spline's basis, or None if its values are too few for a spline.

    The spline is natural and cubic in the number's normal scores. Its basis is made uncorrelated with the
    input, cut to its leading principal components, and scaled to a total variance of one.
    """
    known = x[:, index + 1] == 0 if covariate.missing else slice(None)
    values, inverse = np.unique(x[known, index].astype(float), return_inverse=True)
    probability = np.bincount(inverse, weight[known]) / weight[known].sum()
    cumulative = np.cumsum(probability)
    grid = np.unique(np.searchsorted(cumulative[:-1], GRID_LEVELS))
    knots = np.unique(np.searchsorted(cumulative[:-1], KNOT_LEVELS))
    if len(knots) < 3:
        return None

    untransformed = covariate.decode(values)
    untransformed = untransformed - probability @ untransformed
    untransformed = soft_clip(untransformed / np.sqrt(probability @ untransformed**2))

    normal_scores = scipy.special.ndtri(cumulative - probability / 2)
    basis = np.column_stack([natural_spline(normal_scores, normal_scores[knots]), normal_scores])
    line = np.column_stack([np.ones(len(values)), values])
    basis -= line @ np.linalg.solve((line.T * probability) @ line, (line.T * probability) @ basis)
    variances, components = np.linalg.eigh((basis.T * probability) @ basis)
    total_variance = max(variances[-SPLINE_COLUMNS:].sum(), 1e-12)
    spline = basis[grid] @ components[:, -SPLINE_COLUMNS:] / np.sqrt(total_variance)
    return SmoothTerm(index, values[grid], np.column_stack([untransformed[grid], spline]))
