"""Parameters as one vector: the optimiser is then a few operations, and compiles much sooner."""

import math
from dataclasses import dataclass
from types import EllipsisType, ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree
from numpy.typing import NDArray


@dataclass(frozen=True)
class Layout:
    """Where each parameter lies in the vector.

    The shapes may be those of a network with extra inputs that are always zero. Their weights start at zero
    and get no gradient, so tables of different widths can share one compiled program.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(params)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    def pack(self, params: PyTree) -> NDArray[np.float32]:
        vector = np.zeros(sum(map(math.prod, self.shapes)), np.float32)
        for slot, leaf in zip(jax.tree.leaves(self.unpack(vector)), jax.tree.leaves(params), strict=True):
            slot[_corner(leaf.shape)] = leaf
        return vector

    def unpack(self, vector: Array | NDArray[np.float32]) -> PyTree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        xp: ModuleType = np if isinstance(vector, np.ndarray) else jnp
        parts = xp.split(vector, ends)
        return self.structure.unflatten(
            part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)
        )

    def joined(self, params: PyTree) -> Array:
        """Undo `unpack`, on a device."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])

    def trimmed(self, vector: NDArray[np.float32], like: PyTree) -> PyTree:
        """Undo `pack`, down to the shapes of `like`."""
        return jax.tree.map(lambda slot, leaf: np.array(slot[_corner(leaf.shape)]), self.unpack(vector), like)


def _corner(shape: tuple[int, ...]) -> tuple[slice | EllipsisType, ...]:
    return (*map(slice, shape), ...)
