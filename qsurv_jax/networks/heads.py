"""Heads. A time-conditioned head turns a batch of embeddings into a function of time.

That function takes times on [0, 1], as (t,) for all rows or (n, t) for each its own, and returns
(n, outputs, t). It is a pytree, so it passes through `jit`, `grad` and ODE solvers.
"""

from functools import partial
from typing import Protocol

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from qsurv_jax.networks.chebyshev import chebyshev_points, interpolate
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.layers import ACTIVATIONS, affine, dense, matmul, parameter
from qsurv_jax.networks.time import TimeNetwork

Embedding = Float[Array, "n width"]
WAVE_HEIGHT = 3.0


class TimeFunction(Protocol):
    """What a time-conditioned head makes of a batch."""

    def __call__(self, times: Float[Array, "*n t"], /) -> Float[Array, "n outputs t"]: ...


class LinearHead(nn.Module):
    """A plain output layer, for the methods whose network does not read time."""

    outputs: int = 1

    @nn.compact
    def __call__(self, embedding: Embedding) -> Float[Array, "n outputs"]:
        return dense(self, "output", embedding, self.outputs)


class TimeHead(nn.Module):
    """What the time-conditioned heads share.

    Attributes:
        outputs: One for each cause.
        width: The width of the layer that time acts on.
        time: The network that reads time.
        time_points: The number of Chebyshev points at which `time` runs; the function is their
            interpolant. None runs it at every time asked for, as the paper does.
    """

    outputs: int = 1
    width: int = 32
    time: TimeNetwork = TimeNetwork()
    time_points: int | None = 24

    def _tabulated(self, direct: Partial) -> Partial:
        if self.time_points is None:
            return direct
        return Partial(interpolate, direct(jnp.asarray(chebyshev_points(self.time_points))))

    def _fold(self, static: Float[Array, "n outputs"], gated: Float[Array, "n outputs gates"]) -> Partial:
        """The function `static + gated . s(t) + b(t)`."""
        if self.is_initializing():
            self.time(jnp.zeros(1), gated.shape[-1] + self.outputs)
        network, variables = self.time.unbind()
        return self._tabulated(Partial(partial(_folded, network), variables, static, gated))


def _folded(network: TimeNetwork, variables: Variables, static: Array, gated: Array, times: Array) -> Array:
    gates = gated.shape[-1]
    emitted = jnp.asarray(network.apply(variables, times, gates + static.shape[-1]))
    gate, bias = 1 + emitted[..., :gates], emitted[..., gates:]
    return static[..., None] + _gated_sum(gated, gate) + jnp.swapaxes(bias, -1, -2)


class LoRAHead(TimeHead):
    """Time-LoRA: `f(x, t) = w . ((W + U diag(s(t)) V) h + b) + b(t)` for the embedding `h`.

    The last layer is linear, so it folds into `a(x) + c(x) . s(t) + b(t)` with `c = (U'w) * (Vh)`, and no
    (rows, nodes, width) tensor is ever made. `U` starts at zero and `s` near one.

    That start is a saddle: while `s` is flat, `U` has no gradient toward an effect that changes with time.
    With `cosines`, `s` is fixed cosines of time instead, of up to that many half-periods and most of them
    slow. There is then no time network and no `b(t)`, and `f` starts at zero.
    """

    rank: int = 16
    cosines: int = 0

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        inputs = embedding.shape[-1]
        base = parameter(self, "base_kernel", (inputs, self.width), inputs, gain=not self.cosines)
        base_bias = parameter(self, "base_bias", (self.width,), inputs, gain=not self.cosines)
        readout, readout_bias = affine(self, "output", self.width, self.outputs)
        down = parameter(self, "down", (inputs, self.rank), inputs)
        up = self.param("up", nn.initializers.zeros, (self.rank, self.width), jnp.float32)
        static = embedding @ (base @ readout) + (base_bias @ readout + readout_bias)
        gated = matmul(embedding, down)[:, None] * (up @ readout).T
        if self.cosines:
            return self._tabulated(Partial(partial(_waves, self.cosines), static, gated))
        return self._fold(static, gated)


def _waves(highest: int, static: Array, gated: Array, times: Array) -> Array:
    half_periods = np.round(np.geomspace(1, highest, gated.shape[-1]))
    gate = jnp.cos(np.pi * half_periods * times[..., None]) * WAVE_HEIGHT / np.sqrt(half_periods)
    return static[..., None] + _gated_sum(gated, gate)


def _gated_sum(gated: Array, gate: Array) -> Array:
    return jnp.einsum("nog,tg->not" if gate.ndim == 2 else "nog,ntg->not", gated, gate)


class FiLMHead(TimeHead):
    """FiLM: `f(x, t) = w . (s(t) * (Wh + b)) + b(t)`. The last layer folds FiLM's shift into `b(t)`."""

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        readout, readout_bias = affine(self, "output", self.width, self.outputs)
        return self._fold(readout_bias[None], dense(self, "base", embedding, self.width)[:, None] * readout.T)


class ConcatHead(TimeHead):
    """Concatenation: one hidden layer on `[h, t]`, with the activation of `time`, then a linear one."""

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        # The layer's rows for h are applied once a subject; only its row for t is applied at each time.
        static = dense(self, "base", embedding, self.width)
        slope = parameter(self, "slope", (self.width,), inputs=1)
        readout = affine(self, "output", self.width, self.outputs)
        return self._tabulated(Partial(partial(_joined, self.time.activation), static, slope, *readout))


def _joined(activation: str, static: Array, slope: Array, readout: Array, bias: Array, times: Array) -> Array:
    hidden = ACTIVATIONS[activation](static[:, None] + times[..., None] * slope)
    return jnp.swapaxes(matmul(hidden, readout) + bias, 1, 2)


TIME_HEADS: dict[str, type[TimeHead]] = {"lora": LoRAHead, "film": FiLMHead, "concat": ConcatHead}
