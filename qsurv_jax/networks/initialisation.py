"""A network's first variables."""

from functools import partial

import flax.linen as nn
import jax
from jaxtyping import Array, PyTree

Variables = dict[str, PyTree]
"""Flax's collections: `params`, and any others, such as `batch_stats`."""


# It runs for an instant, so optimising it would only cost time.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def initial_variables(network: nn.Module, seed: Array, example: PyTree) -> Variables:
    return dict(network.init(jax.random.key(seed), example))
