"""What the backbones and heads share: dense layers, dropout, batch normalisation and the training mode."""

import inspect
import math
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, TypedDict, Unpack

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from qsurv_jax._base.streams import TRAINING_FLAGS

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": jnp.tanh,
    "silu": jax.nn.silu,
    "gelu": jax.nn.gelu,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
}
LOSSES = "losses"
"""The collection in which a backbone sows what is to be added to the loss in training."""
SHARED_STREAM = "shared_dropout"
"""The random stream that is the same on all the devices of a batch."""


# Dense layers


def dense(
    module: nn.Module,
    name: str,
    x: Float[Array, "*n inputs"],
    outputs: int,
    gain: float = 1.0,
    bias: bool = True,
    bfloat16: bool = False,
) -> Float[Array, "*n outputs"]:
    """`x @ kernel + bias`, with the module's parameters `{name}_kernel` and `{name}_bias`."""
    inputs = x.shape[-1]
    kernel = uniform_parameter(module, f"{name}_kernel", (inputs, outputs), inputs, gain)
    product = in_bfloat16(matmul, x, kernel) if bfloat16 else matmul(x, kernel)
    if not bias:
        return product
    return product + uniform_parameter(module, f"{name}_bias", (outputs,), inputs, gain)


def dense_parameters(module: nn.Module, name: str, inputs: int, outputs: int) -> tuple[Array, Array]:
    """The kernel and the bias of a dense layer, for a caller that applies them itself."""
    kernel = uniform_parameter(module, f"{name}_kernel", (inputs, outputs), inputs)
    bias = uniform_parameter(module, f"{name}_bias", (outputs,), inputs)
    return kernel, bias


def uniform_parameter(
    module: nn.Module, name: str, shape: tuple[int, ...], fan_in: int, gain: float = 1.0
) -> Array:
    """A parameter that starts uniform within `gain / sqrt(fan_in)` of zero, as in the paper."""
    return module.param(name, partial(uniform, gain / max(fan_in, 1) ** 0.5), shape)


def matmul(x: Array, kernel: Array) -> Array:
    """`x @ kernel`, with a gradient that a CPU computes several times faster.

    XLA's quick matrix kernels take no transposed left operand, so the derivative transposes `x` outright.
    """
    # The derivative is traced later, perhaps outside the present context, so it must be handed the precision.
    return _matmul(x, kernel, jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _matmul(x: Array, kernel: Array, precision: str | None) -> Array:
    return jnp.matmul(x, kernel, precision=precision)


@_matmul.defjvp
def _matmul_jvp(
    precision: str | None, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, kernel = primals
    x_dot, kernel_dot = tangents
    transposed = jax.lax.optimization_barrier(jnp.moveaxis(x, -1, 0))
    with jax.default_matmul_precision(precision):
        return x @ kernel, x_dot @ kernel + jnp.tensordot(transposed, kernel_dot, (0, 0))


def in_bfloat16(product: Callable[[Array, Array], Array], x: Array, kernel: Array) -> Array:
    """The product of operands rounded to bfloat16, widened again so that later sums keep their digits."""
    return product(x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)).astype(kernel.dtype)


# Random draws


def uniform(scale: float, key: Array, shape: tuple[int, ...], dtype: jnp.dtype = jnp.float32) -> Array:
    """Values uniform between `-scale` and `scale`. Given a scale, this is a Flax initialiser."""
    return (scale * (2 * hashed_uniform(key, shape) - 1)).astype(dtype)


def apply_dropout(x: Float[Array, "n width"], rate: ArrayLike, key: Array, axis_name: str | None) -> Array:
    """`x` with each value set to zero with probability `rate`, and the others divided by `1 - rate`.

    The rate may be traced. The mask is the same however the batch is spread over devices.

    References:
        Srivastava et al. (2014), Journal of Machine Learning Research.
    """
    start = 0 if axis_name is None else jax.lax.axis_index(axis_name) * x.size
    return jnp.where(hashed_uniform(key, x.shape, start) >= rate, x / (1 - jnp.asarray(rate)), 0)


def dropout_key(module: nn.Module, axis_name: str | None) -> Array:
    """The module's next key for `apply_dropout`. Devices that share a batch all get the same one."""
    is_shared = axis_name is not None and module.has_rng(SHARED_STREAM)
    return module.make_rng(SHARED_STREAM if is_shared else "dropout")


def random_streams(key: Array, axis_name: str | None) -> dict[str, Array]:
    """Flax's `rngs` for a step of training. Flax serves a stream of any other name from `params`.

    Each device has keys of its own, since a layer such as `nn.Dropout` knows only that device's rows.
    """
    if axis_name is None:
        return {"dropout": key, "params": key}
    own = jax.random.fold_in(key, jax.lax.axis_index(axis_name))
    return {"dropout": own, "params": own, SHARED_STREAM: key}


def hashed_uniform(key: Array, shape: tuple[int, ...], start: ArrayLike = 0) -> Array:
    """Uniform values in [0, 1), each a hash of the key and of its position, counted from `start`.

    Unlike `jax.random`, this fuses into the operation that uses it, which makes it several times quicker
    to compile and run on a CPU; and a device can draw its part of a larger array.
    """
    first, second = jax.random.key_data(key)[:2]
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + jnp.uint32(start)
    for word in (first, second):  # Two rounds of MurmurHash3's finaliser.
        bits ^= word
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return (bits >> 8).astype(jnp.float32) / 2**24


# Batch normalisation


class BatchNorm(nn.Module):
    """Batch normalisation that ignores padding rows and spans devices, with PyTorch's conventions.

    Each channel becomes `scale * (x - mean) / sqrt(variance + epsilon) + bias`.

    Devices share sums and counts, not means as Flax's layer does, so they may hold different numbers of
    real rows, or none. Running statistics live in the "batch_stats" collection; the running variance is
    the unbiased one. A batch with fewer than two values per channel leaves them as they were.

    Attributes:
        momentum: The weight of a new batch in the running statistics.
        epsilon: Added to the variance.

    References:
        Ioffe and Szegedy (2015), International Conference on Machine Learning.
    """

    momentum: float = 0.1
    epsilon: float = 1e-5

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "n ... channels"],
        *,
        train: bool,
        mask: Bool[Array, " n"] | None = None,
        axis_name: str | None = None,
    ) -> Float[Array, "n ... channels"]:
        """`x` normalised by the batch's statistics if `train`, and else by the running ones.

        `mask` marks the real rows, and `axis_name` names the mapped axis that the batch is spread over.
        """
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)
        if not train:
            return (x - running_mean.value) * (scale * jax.lax.rsqrt(running_var.value + self.epsilon)) + bias

        def masked(values: Array) -> Array:
            return values if mask is None else jnp.where(mask.reshape(-1, *[1] * (x.ndim - 1)), values, 0)

        def over_devices(total: Array) -> Array:
            return total if axis_name is None else jax.lax.psum(total, axis_name)

        axes = tuple(range(x.ndim - 1))
        rows = jnp.asarray(len(x), x.dtype) if mask is None else mask.sum(dtype=x.dtype)
        count = over_devices(rows) * math.prod(x.shape[1:-1])
        inverse_count = 1 / jnp.maximum(count, 1)
        mean = over_devices(masked(x).sum(axes)) * inverse_count
        # Padding rows come out as the bias: a tiny variance would otherwise blow them up, layer by layer.
        centred = masked(x - mean)
        var = over_devices(jnp.square(centred).sum(axes)) * inverse_count
        if not self.is_initializing():
            step = jnp.where(count > 1, self.momentum, 0)
            running_mean.value += step * (mean - running_mean.value)
            running_var.value += step * (var * (count / jnp.maximum(count - 1, 1)) - running_var.value)
        return centred * (scale * jax.lax.rsqrt(var + self.epsilon)) + bias


# The training mode


class Mode(TypedDict, total=False):
    """What a backbone may ask for, by naming it as an argument; see `MLP`."""

    train: bool
    dropout: ArrayLike | None
    mask: Array | None
    axis_name: str | None
    bfloat16: bool


def call_backbone(backbone: nn.Module, x: PyTree, **mode: Unpack[Mode]) -> Array:
    """The embedding by a bound Linen module, which may take the training flag as an argument or a field."""
    keywords = accepted_keywords(backbone.__call__, mode)
    flags = training_flags(mode.get("train", False))
    flag_fields = [field.name for field in fields(backbone) if field.name in flags]
    if flag_fields:
        # Flax refuses a flag that is given both ways.
        values: dict[str, Any] = {name: None if name in keywords else flags[name] for name in flag_fields}
        backbone = backbone.clone(parent=backbone.scope, _deep_clone=True, **values)
    return backbone(x, **keywords)


def accepted_keywords(function: Callable[..., Array], mode: Mode, **others: object) -> dict[str, object]:
    """Those of the mode, the training flag's other spellings and `others` that the function takes."""
    offered = {**mode, **training_flags(mode.get("train", False)), **others}
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in offered.items() if name in parameters}


def training_flags(train: bool) -> dict[str, bool]:
    """The training flag under each of its usual spellings, of which some mean the opposite."""
    same = dict.fromkeys(TRAINING_FLAGS, train)
    opposite = dict.fromkeys(("deterministic", "use_running_average", "inference"), not train)
    return same | opposite
