"""Heads, which turn a batch of embeddings into a method's outputs, and the links from those to a hazard.

A time-conditioned head gives a function of time. That function takes times on [0, 1], as (t,) for all rows
or (n, t) row by row, and returns (n, outputs, t). It is a pytree, so it passes through `jit`, `grad` and ODE
solvers. In the formulas, `h` is a subject's embedding and `w` the weights of the output layer.

References:
    Lee, Kim and Do, A Scalable Nonparametric Continuous-Time Survival Model through Numerical Quadrature
    ("the paper").
"""

from functools import partial
from typing import Protocol, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpy.typing import NDArray

from qsurv_jax._base.errors import check_choice
from qsurv_jax._jax.precision import full_precision
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.layers import ACTIVATIONS, dense, dense_parameters, matmul, uniform, uniform_parameter

Embedding = Float[Array, "n width"]
COSINE_AMPLITUDE = 3.0
LINKS = ("softplus", "exp")
SOFTPLUS_TAIL = -20
"""Below this, softplus equals exp to within rounding, and further down it underflows."""


class TimeFunction(Protocol):
    """A batch's outputs as a function of time, which a time-conditioned head returns."""

    def __call__(self, times: Float[Array, "*n t"], /) -> Float[Array, "n outputs t"]: ...


class LinearHead(nn.Module):
    """A plain output layer, `f(x) = w . h + b`, for the methods whose network does not read time."""

    outputs: int = 1

    @nn.compact
    def __call__(self, embedding: Embedding) -> Float[Array, "n outputs"]:
        """Apply the layer.

        Returns:
            The outputs, (rows, outputs).
        """
        return dense(self, "output", embedding, self.outputs)


# Networks that read time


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
        """Evaluate the network at times on [0, 1].

        Returns:
            `outputs` values for each time, along a new last axis.
        """
        x = Time2Vec(name="time2vec")(times) if self.embedding == "time2vec" else times[..., None]
        for index in range(2):
            x = ACTIVATIONS[self.activation](dense(self, f"layer{index}", x, self.width))
        return dense(self, "output", x, outputs, gain=0.1)


class Time2Vec(nn.Module):
    """Learned features of time: one linear, `(a_0 t + b_0) / 2 pi`, and the others `sin(a_k t + b_k)`.

    References:
        Kazemi et al. (2019), Time2Vec: learning a vector representation of time, arXiv:1907.05321.
    """

    features: int = 16

    @nn.compact
    def __call__(self, times: Float[Array, "*t"]) -> Float[Array, "*t features"]:
        """Compute the features of times on [0, 1].

        Returns:
            The features of each time along a new last axis, the linear one first.
        """
        # At the start there is at most one period over the follow-up; the interpolant resolves several.
        frequency = self.param("frequency", partial(uniform, 2 * jnp.pi), (self.features,))
        phase = self.param("phase", partial(uniform, jnp.pi), (self.features,))
        angle = times[..., None] * frequency + phase
        return jnp.concatenate([angle[..., :1] / (2 * jnp.pi), jnp.sin(angle[..., 1:])], axis=-1)


# Time-conditioned heads


class TimeHead(nn.Module):
    """The base of the time-conditioned heads.

    Attributes:
        outputs: One for each cause.
        width: The width of the layer that time acts on.
        time: The network that reads time.
        time_points: The number of Chebyshev points at which the head is evaluated; its function is their
            interpolant. None evaluates it at every time asked for, as the paper does.
    """

    outputs: int = 1
    width: int = 32
    time: TimeNetwork = TimeNetwork()
    time_points: int | None = 24

    def _interpolant(self, exact: Partial) -> Partial:
        """The function's interpolant through `time_points` Chebyshev points, or with none the function."""
        if self.time_points is None:
            return exact
        return Partial(interpolate, exact(jnp.asarray(chebyshev_points(self.time_points))))

    def _gated(
        self, intercept: Float[Array, "n outputs"], loadings: Float[Array, "n outputs gates"]
    ) -> Partial:
        """The function `intercept + loadings . s(t) + b(t)`, with `s` and `b` from the time network."""
        if self.is_initializing():
            self.time(jnp.zeros(1), loadings.shape[-1] + self.outputs)
        network, variables = self.time.unbind()
        return self._interpolant(
            Partial(partial(_with_learned_gates, network), variables, intercept, loadings)
        )


class LoRAHead(TimeHead):
    """Time-LoRA, the paper's head: `f(x, t) = w . ((W + U diag(s(t)) V) h + b) + b(t)`.

    The last layer is linear, so this equals `a(x) + c(x) . s(t) + b(t)` with `c = (U'w) * (Vh)`, and no
    (rows, nodes, width) tensor is ever made. `U` starts at zero, and the gates `s` near one.

    That start is a saddle point: while `s` is flat, `U` has no gradient toward an effect that changes with
    time. With `cosines`, the gates are instead a fixed basis, `s_j(t) = 3 cos(pi k_j t) / sqrt(k_j)`, whose
    `k_j` are whole numbers spaced geometrically from 1 to `cosines`. There is then no time network and no
    `b(t)`, and `W` and `b` start at zero.

    Attributes:
        rank: The number of gates.
        cosines: The most half-periods that a cosine gate has over the follow-up; 0 for the time network.

    References:
        The paper, which adapts Hu et al. (2022), LoRA: low-rank adaptation of large language models,
        International Conference on Learning Representations.
    """

    rank: int = 16
    cosines: int = 0

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        """Condition a batch of embeddings on time.

        Returns:
            The function from times to `f`, (rows, outputs, times).
        """
        inputs = embedding.shape[-1]
        gain = 0.0 if self.cosines else 1.0
        base = uniform_parameter(self, "base_kernel", (inputs, self.width), inputs, gain)
        base_bias = uniform_parameter(self, "base_bias", (self.width,), inputs, gain)
        readout, readout_bias = dense_parameters(self, "output", self.width, self.outputs)
        down = uniform_parameter(self, "down", (inputs, self.rank), inputs)
        up = self.param("up", nn.initializers.zeros, (self.rank, self.width), jnp.float32)
        intercept = embedding @ (base @ readout) + (base_bias @ readout + readout_bias)
        loadings = matmul(embedding, down)[:, None] * (up @ readout).T
        if self.cosines:
            return self._interpolant(Partial(partial(_with_cosine_gates, self.cosines), intercept, loadings))
        return self._gated(intercept, loadings)


class FiLMHead(TimeHead):
    """Feature-wise linear modulation: `f(x, t) = w . (s(t) * (W h + b)) + b(t)`.

    The last layer is linear, so FiLM's shift of each feature becomes part of `b(t)`.

    References:
        Perez et al. (2018), FiLM: visual reasoning with a general conditioning layer, AAAI Conference on
        Artificial Intelligence.
    """

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        """Condition a batch of embeddings on time.

        Returns:
            The function from times to `f`, (rows, outputs, times).
        """
        readout, readout_bias = dense_parameters(self, "output", self.width, self.outputs)
        features = dense(self, "base", embedding, self.width)
        return self._gated(readout_bias[None], features[:, None] * readout.T)


class ConcatHead(TimeHead):
    """One hidden layer on `[h, t]`: `f(x, t) = w . g(W h + v t + b) + c`, with `time`'s activation `g`."""

    @nn.compact
    def __call__(self, embedding: Embedding) -> Partial:
        """Condition a batch of embeddings on time.

        Returns:
            The function from times to `f`, (rows, outputs, times).
        """
        # `W h + b` is computed once a subject; only `v t` is added at each time.
        intercept = dense(self, "base", embedding, self.width)
        slope = uniform_parameter(self, "slope", (self.width,), fan_in=1)
        readout, readout_bias = dense_parameters(self, "output", self.width, self.outputs)
        function = partial(_with_concatenated_time, self.time.activation)
        return self._interpolant(Partial(function, intercept, slope, readout, readout_bias))


class TimeInputHead(TimeHead):
    """The output layer of a backbone `g` that reads time as a covariate: `f(x, t) = w . g([x, t]) + c`.

    This is the paper's "direct concatenation of time and covariates". `Network` runs the backbone on each row
    at each of the `time_points`, which cannot be None, so it costs that many times as much.
    """

    @nn.nowrap
    def with_times(self, x: Float[Array, "n features"]) -> Float[Array, "n*points features+1"]:
        """Repeat each row for each Chebyshev point.

        Returns:
            The backbone's input, with the point as its last column.
        """
        points = chebyshev_points(cast(int, self.time_points))
        times = jnp.asarray(np.tile(points, len(x)), x.dtype)
        return jnp.column_stack([jnp.repeat(x, len(points), axis=0), times])

    @nn.nowrap
    def by_row(self, values: Float[Array, "n*points width"]) -> Float[Array, "n width points"]:
        """Undo the repetition of `with_times`.

        Returns:
            Each row's values, with the points along the last axis.
        """
        return jnp.swapaxes(values.reshape(-1, self.time_points, values.shape[-1]), 1, 2)

    @nn.compact
    def __call__(self, embedding: Float[Array, "n*points width"]) -> Partial:
        """Interpolate the output layer between the points.

        Returns:
            The function from times to `f`, (rows, outputs, times).
        """
        return Partial(interpolate, self.by_row(dense(self, "output", embedding, self.outputs)))


TIME_HEADS: dict[str, type[TimeHead]] = {
    "lora": LoRAHead,
    "film": FiLMHead,
    "concat": ConcatHead,
    "input": TimeInputHead,
}


def _with_learned_gates(
    network: TimeNetwork, variables: Variables, intercept: Array, loadings: Array, times: Array
) -> Array:
    count = loadings.shape[-1]
    emitted = jnp.asarray(network.apply(variables, times, count + intercept.shape[-1]))
    gates = 1 + emitted[..., :count]
    bias = emitted[..., count:]
    return intercept[..., None] + _gated_sum(loadings, gates) + jnp.swapaxes(bias, -1, -2)


def _with_cosine_gates(max_half_periods: int, intercept: Array, loadings: Array, times: Array) -> Array:
    half_periods = np.round(np.geomspace(1, max_half_periods, loadings.shape[-1]))
    gates = jnp.cos(np.pi * half_periods * times[..., None]) * COSINE_AMPLITUDE / np.sqrt(half_periods)
    return intercept[..., None] + _gated_sum(loadings, gates)


def _gated_sum(
    loadings: Float[Array, "n outputs gates"], gates: Float[Array, "*n t gates"]
) -> Float[Array, "n outputs t"]:
    return jnp.einsum("nog,tg->not" if gates.ndim == 2 else "nog,ntg->not", loadings, gates)


def _with_concatenated_time(
    activation: str, intercept: Array, slope: Array, readout: Array, readout_bias: Array, times: Array
) -> Array:
    hidden = ACTIVATIONS[activation](intercept[:, None] + times[..., None] * slope)
    return jnp.swapaxes(matmul(hidden, readout) + readout_bias, 1, 2)


# Chebyshev interpolation in time


@full_precision
def interpolate(
    values: Float[Array, "n outputs points"], times: Float[Array, "*n t"]
) -> Float[Array, "n outputs t"]:
    """The polynomial through each row's values at `chebyshev_points`, evaluated at the times.

    The barycentric formula is `p(t) = sum_j f_j w_j / (t - t_j) / sum_j w_j / (t - t_j)`, where for these
    points `w_j = (-1)^j sin(theta_j)`. Outside [0, 1] a polynomial diverges, so it is held at its end values.

    References:
        Berrut and Trefethen (2004), Barycentric Lagrange interpolation, SIAM Review.
    """
    count = values.shape[-1]
    weights = (-1.0) ** np.arange(count) * np.sin(_chebyshev_angles(count))
    gap = jnp.clip(times, 0, 1)[..., None] - chebyshev_points(count)
    # At one of the points, a tiny gap lets that point's term swamp the rest, which is the right limit.
    terms = weights / jnp.where(gap == 0, 1e-15, gap)
    total = terms @ np.ones(count)  # On a CPU a product is several times quicker than a sum.
    if times.ndim == 1:
        return values @ (terms / total[:, None]).T
    return jnp.einsum("ntp,nop->not", terms, values) / total[:, None]


def chebyshev_points(count: int) -> NDArray[np.float64]:
    """Chebyshev points of the first kind on [0, 1], in rising order: `t_j = (1 - cos(theta_j)) / 2`."""
    return (1 - np.cos(_chebyshev_angles(count))) / 2


def _chebyshev_angles(count: int) -> NDArray[np.float64]:
    """The angles `theta_j = pi (j + 1/2) / count`."""
    return np.pi * (np.arange(count) + 0.5) / count


# Links


def log_link(output: Array, link: str = "softplus") -> Array:
    """The log-hazard that a link gives a network's output, with a finite value and gradient everywhere.

    Args:
        output: The network's output `f`.
        link: `softplus`, for the hazard `log(1 + exp(f))`; or `exp`, for the hazard `exp(f)`.

    Returns:
        The log of that hazard, in the shape of `output`.
    """
    check_choice("link", link, LINKS)
    return output if link == "exp" else _log_softplus(output)


@jax.custom_jvp
def _log_softplus(x: Array) -> Array:
    value, _ = _softplus_and_slope(x)
    return jnp.where(x < SOFTPLUS_TAIL, x, jnp.log(value))


@_log_softplus.defjvp
def _log_softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _softplus_and_slope(primals[0])
    return _log_softplus(primals[0]), tangents[0] * (slope / value)


def _softplus_and_slope(x: Array) -> tuple[Array, Array]:
    """Softplus and its derivative, both held constant below `SOFTPLUS_TAIL`."""
    small = jnp.exp(-jnp.abs(jnp.maximum(x, SOFTPLUS_TAIL)))
    value = jnp.maximum(x, 0) + jnp.log1p(small)
    slope = jnp.where(x > 0, 1, small) / (1 + small)
    return value, slope
