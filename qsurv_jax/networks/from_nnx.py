"""An NNX module as a Linen one, so that a single training loop serves both."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.modes import Mode, keywords_for, training_flags

RANDOM = "random"
COLLECTIONS = {"params": nnx.Param, RANDOM: nnx.RngState, "state": ...}
"""Random state is never stored: each step seeds it from the fit's own key."""


@dataclass(frozen=True)
class Skeleton:
    """A module without its values. Equal skeletons share a compiled program."""

    graph: nnx.GraphDef[nnx.Module] = field(hash=False)
    structure: PyTreeDef = field(hash=False)
    leaves: tuple[tuple[str, str, jax.ShapeDtypeStruct], ...]
    """The collection, name and shape of each."""


class FromNNX(nn.Module):
    """It starts at zero: the module's own values come from `nnx_variables`."""

    skeleton: Skeleton

    @classmethod
    def of(cls, module: nnx.Module) -> Self:
        graph, *states = nnx.split(module, *COLLECTIONS.values())
        leaves = tuple(
            (collection, name, jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value)))
            for collection, name, value in _named(module)
        )
        return cls(Skeleton(graph, jax.tree.structure(states), leaves))

    @nn.compact
    def __call__(
        self,
        x: PyTree,
        train: bool = False,
        dropout: ArrayLike | None = None,
        mask: Array | None = None,
        axis_name: str | None = None,
    ) -> Array:
        key = self.make_rng("dropout") if train else jax.random.key(0)
        values = [
            _seeded(jax.random.fold_in(key, index), shape)
            if collection == RANDOM
            else jnp.asarray(self.variable(collection, name, jnp.zeros, shape.shape, shape.dtype).value)
            for index, (collection, name, shape) in enumerate(self.skeleton.leaves)
        ]
        module = nnx.merge(self.skeleton.graph, *self.skeleton.structure.unflatten(values), copy=True)
        _set_mode(module, train)
        mode = Mode(train=train, dropout=dropout, mask=mask, axis_name=axis_name)
        streams = nnx.Rngs(jax.random.fold_in(key, len(values)))
        embedding = module(x, **keywords_for(module.__call__, mode, rngs=streams))
        for collection, name, value in _named(module) if train else ():
            if collection == "state" and self.has_variable(collection, name):
                self.put_variable(collection, name, value)
        return embedding


def nnx_variables(module: nnx.Module) -> Variables:
    """The module's present values, as `FromNNX` names them."""
    variables: Variables = {}
    for collection, name, value in _named(module):
        if collection != RANDOM:
            variables.setdefault(collection, {})[name] = np.array(value, jnp.result_type(value))
    return variables


def _named(module: nnx.Module) -> Iterator[tuple[str, str, Array]]:
    for collection, state in zip(COLLECTIONS, nnx.split(module, *COLLECTIONS.values())[1:], strict=True):
        for path, value in jax.tree.leaves_with_path(state):
            yield (
                collection,
                jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value"),
                value,
            )


def _seeded(key: Array, shape: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(shape.dtype, jax.dtypes.prng_key):
        return jax.random.split(key, shape.size).reshape(shape.shape)
    return jnp.zeros(shape.shape, shape.dtype)


def _set_mode(module: nnx.Module, train: bool) -> None:
    (module.train if train else module.eval)()
    for _, part in nnx.iter_modules(module):
        for name, value in training_flags(train).items():
            if isinstance(vars(part).get(name), bool):
                setattr(part, name, value)
