"""The fitted anchor: a function from a row's inputs to its log relative hazard over time.

For each cause, with `s` the position in the span (see `cosine_basis`),

    anchor(x, s) = strength(s) r(x) + sum_j (x_j - centre_j) change_j(s)
    r(x)         = level + x . slopes + sum_j spline_j(x_j) + sum_(j, k) product_jk(x_j, x_k)

`r` is the *proportional part*, the linear predictor of a Cox model. Under proportional hazards `strength` is
one and no input has a `change`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from qsurv_jax._base.arrays import Floats, Indices, Values
from qsurv_jax.methods.anchor.cosine_basis import TERMS
from qsurv_jax.stats.terms import InteractionFactors, Interactions, SmoothTerm

MAX_LOG_RISK = 30.0
"""Bounds the log relative risk of rows far outside the training range."""


class InStrata(NamedTuple):
    """The rows' series, and the indicators of their strata, which are (rows, strata)."""

    series: PyTree
    indicators: PyTree


class _Layout(NamedTuple):
    """The static part of an `Anchor` as a pytree: which inputs its terms read, and how."""

    shape_inputs: tuple[int, ...]
    changing: tuple[int, ...]
    factor_inputs: tuple[int, ...]
    factor_absolute: tuple[bool, ...]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Anchor:
    """The coefficients of the formula above. It is a pytree whose leaves are all floating arrays.

    The attributes keep the names that stored models and `Model.params` have for them.

    Attributes:
        slopes: The linear coefficients, (inputs, causes).
        level: The intercept that centres the proportional part on the training rows, (causes,).
        shapes: The splines, each of one input.
        strength: The series that multiplies the proportional part, (causes, `TERMS`).
        changing: The indices of the inputs that have a time-varying coefficient.
        centres: Those inputs' means.
        changes: Those coefficients' series, (changing inputs, causes, `TERMS`).
        products: The interactions, if there are any.
    """

    slopes: Floats
    level: Floats
    shapes: tuple[SmoothTerm, ...]
    strength: Floats
    changing: Indices
    centres: Floats
    changes: Floats
    products: Interactions | None = None

    @classmethod
    def proportional(
        cls,
        slopes: Floats,
        level: Floats,
        shapes: tuple[SmoothTerm, ...] = (),
        products: Interactions | None = None,
    ) -> Self:
        """An anchor with proportional hazards."""
        strength = np.zeros((len(level), TERMS))
        strength[:, 0] = 1
        return cls(
            slopes=slopes,
            level=level,
            shapes=shapes,
            strength=strength,
            changing=np.zeros(0, np.intp),
            centres=np.zeros(0),
            changes=np.zeros((0, *strength.shape)),
            products=products,
        )

    def __call__(self, x: Values, xp: ModuleType = np) -> "Values | InStrata":
        """The series of each row's log relative hazard, as (rows, causes, `TERMS`).

        Any columns of `x` after those that have slopes are indicators of strata, and are passed on with it.
        """
        x, indicators = x[:, : len(self.slopes)], x[:, len(self.slopes) :]
        anchor = self
        if xp is not np:
            # Grids and centres describe the training rows, and are not coefficients.
            anchor = jax.lax.stop_gradient(self).with_params(self.params)
        series = anchor.series_given(anchor.risk(x, xp), x, xp)
        return InStrata(series, indicators) if indicators.shape[1] else series

    def risk(self, x: Values, xp: ModuleType = np) -> Values:
        """The proportional part `r(x)`, as (rows, causes)."""
        # Unlike BLAS, einsum rounds a row the same wherever it stands, so equal rows tie.
        linear = xp.einsum("ij,jc->ic", x, self.slopes) + self.level
        nonlinear = sum(term(x, xp) for term in (*self.shapes, self.products) if term is not None)
        return (linear + nonlinear).clip(-MAX_LOG_RISK, MAX_LOG_RISK)

    def series_given(self, risk: Values, x: Values, xp: ModuleType = np) -> Values:
        """The series of rows whose proportional part is `risk`, such as a cross-validated one."""
        centred = (x[:, self.changing] - self.centres).clip(-MAX_LOG_RISK, MAX_LOG_RISK)
        return risk[..., None] * self.strength + xp.einsum("ij,jck->ick", centred, self.changes)

    @property
    def params(self) -> dict[str, PyTree]:
        """The coefficients, as `Model.params` shows them."""
        params = {
            "slopes": self.slopes,
            "level": self.level,
            "strength": self.strength,
            "changes": self.changes,
            "shapes": [shape.values for shape in self.shapes],
        }
        return params if self.products is None else params | {"products": self.products.values}

    def with_params(self, params: Mapping[str, PyTree]) -> Self:
        """This anchor with other coefficients, laid out as `params` are."""
        fields = dict(params)
        pairs = zip(self.shapes, params["shapes"], strict=True)
        fields["shapes"] = tuple(shape._replace(values=values) for shape, values in pairs)
        if self.products is not None:
            fields["products"] = self.products._replace(values=params["products"])
        return replace(self, **fields)

    def to_arrays(self) -> dict[str, PyTree]:
        """The nested dictionary of arrays that a saved model holds."""
        arrays = {name: value for name, value in vars(self).items() if name != "products"}
        arrays["shapes"] = {
            str(each.input): {"grid": each.grid, "values": each.values} for each in self.shapes
        }
        return arrays if self.products is None else arrays | {"products": self.products.to_arrays()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, PyTree]) -> Self:
        """The anchor whose `to_arrays` these are."""
        fields = dict(arrays)
        shapes = arrays.get("shapes", {})
        fields["shapes"] = tuple(SmoothTerm(int(index), **shapes[index]) for index in sorted(shapes, key=int))
        if "products" in arrays:
            fields["products"] = Interactions.from_arrays(arrays["products"])
        return cls(**fields)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], _Layout]:
        """The floating arrays, and the indices and flags as hashable metadata."""
        factors = None if self.products is None else self.products.factors
        layout = _Layout(
            shape_inputs=tuple(int(shape.input) for shape in self.shapes),
            changing=tuple(self.changing.tolist()),
            factor_inputs=() if factors is None else tuple(factors.inputs.ravel().tolist()),
            factor_absolute=() if factors is None else tuple(factors.absolute.ravel().tolist()),
        )
        grids = [shape.grid for shape in self.shapes]
        factor_centres = None if factors is None else factors.centres
        return (self.params, grids, self.centres, factor_centres), layout

    @classmethod
    def tree_unflatten(cls, layout: _Layout, children: Sequence[PyTree]) -> Self:
        """The inverse of `tree_flatten`."""
        params, grids, centres, factor_centres = children
        fields = dict(params)
        fields["shapes"] = tuple(map(SmoothTerm, layout.shape_inputs, grids, params["shapes"]))
        if layout.factor_inputs:
            inputs = np.reshape(layout.factor_inputs, (-1, 2))
            absolute = np.reshape(layout.factor_absolute, (-1, 2))
            factors = InteractionFactors(inputs, factor_centres, absolute)
            fields["products"] = Interactions(factors, params["products"])
        return cls(changing=np.array(layout.changing, np.intp), centres=centres, **fields)
