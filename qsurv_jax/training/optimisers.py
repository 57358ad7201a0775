"""Optimisers, and their use on parameters that are packed in one vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from qsurv_jax.training.layout import Layout

HEAD = ("head", "trend")
"""The parameters that come after the backbone."""


def adamw(
    learning_rate: optax.ScalarOrSchedule, weight_decay: ArrayLike = 0.0
) -> optax.GradientTransformation:
    """AdamW on gradients clipped to norm one, as in the paper. Both rates may be traced."""
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(learning_rate, weight_decay=weight_decay))


def on_tree(optimizer: optax.GradientTransformation, layout: Layout) -> optax.GradientTransformationExtraArgs:
    """Show an optimiser the parameters by name and shape, as its masks and per-layer rules need."""
    inner = optax.with_extra_args_support(optimizer)

    def update(
        gradient: Array, state: optax.OptState, params: Array, **extra: Array
    ) -> tuple[Array, optax.OptState]:
        updates, state = inner.update(layout.unpack(gradient), state, layout.unpack(params), **extra)
        return layout.joined(updates), state

    return optax.GradientTransformationExtraArgs(lambda vector: inner.init(layout.unpack(vector)), update)


def head_only(optimizer: optax.GradientTransformation, layout: Layout) -> optax.GradientTransformation:
    """Drop the backbone's updates. With no gradient it would still decay."""

    def drop(updates: Array, _: PyTree) -> Array:
        return layout.joined(before_head(jnp.zeros_like, layout.unpack(updates)))

    return optax.chain(optimizer, optax.stateless(drop))


def before_head(function: Callable[[Array], Array], params: PyTree) -> PyTree:
    """The parameters, with a function applied to those that are not the head's."""
    return {name: part if name in HEAD else jax.tree.map(function, part) for name, part in params.items()}
