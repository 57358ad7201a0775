"""The networks that read time, which is scaled to [0, 1]."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from qsurv_jax.networks.layers import ACTIVATIONS, dense, uniform


class Time2Vec(nn.Module):
    """One linear and `features - 1` sinusoidal functions of time, all learned (Kazemi et al. 2019)."""

    features: int = 16

    @nn.compact
    def __call__(self, times: Float[Array, "*t"]) -> Float[Array, "*t features"]:
        # Up to one period over the follow-up at the start: a time table resolves several.
        frequency = self.param("frequency", partial(uniform, 2 * jnp.pi), (self.features,))
        phase = self.param("phase", partial(uniform, jnp.pi), (self.features,))
        angle = times[..., None] * frequency + phase
        return jnp.concatenate([angle[..., :1] / (2 * jnp.pi), jnp.sin(angle[..., 1:])], axis=-1)


class TimeNetwork(nn.Module):
    """A three-layer MLP on time, whose outputs start near zero.

    Attributes:
        width: The width of both hidden layers.
        activation: As in `MLP`. Quadrature is most accurate with a smooth one.
        embedding: `scalar` reads time itself, and `time2vec` its `Time2Vec` features.
    """

    width: int = 32
    activation: str = "silu"
    embedding: str = "scalar"

    @nn.compact
    def __call__(self, times: Float[Array, "*t"], outputs: int) -> Float[Array, "*t outputs"]:
        x = Time2Vec(name="time2vec")(times) if self.embedding == "time2vec" else times[..., None]
        for index in range(2):
            x = ACTIVATIONS[self.activation](dense(self, f"layer{index}", x, self.width))
        return dense(self, "output", x, outputs, gain=0.1)
