"""Pieces that the backbones and heads share."""

import math
from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": jnp.tanh,
    "silu": jax.nn.silu,
    "gelu": jax.nn.gelu,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
}


def hashed_uniform(key: Array, shape: tuple[int, ...], start: ArrayLike = 0) -> Array:
    """Uniform values in [0, 1), each a hash of the key and its own position, counted from `start`.

    Unlike `jax.random`, this fuses into the operation that uses it, which makes it several times quicker
    to compile and run on a CPU; and a device can draw its own part of a larger array.
    """
    first, second = jax.random.key_data(key)[:2]
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + jnp.uint32(start)
    for word in (first, second):  # Two rounds of MurmurHash3's finaliser.
        bits ^= word
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return (bits >> 8).astype(jnp.float32) / 2**24


def uniform(scale: float, key: Array, shape: tuple[int, ...], dtype: jnp.dtype = jnp.float32) -> Array:
    """An initialiser, uniform on plus and minus `scale`."""
    return (scale * (2 * hashed_uniform(key, shape) - 1)).astype(dtype)


def parameter(module: nn.Module, name: str, shape: tuple[int, ...], inputs: int, gain: float = 1.0) -> Array:
    """A parameter of a layer with that many inputs, uniform within `gain / sqrt(inputs)` as in the paper."""
    return module.param(name, partial(uniform, gain / max(inputs, 1) ** 0.5), shape)


def affine(module: nn.Module, name: str, inputs: int, outputs: int) -> tuple[Array, Array]:
    """A kernel and a bias."""
    kernel = parameter(module, f"{name}_kernel", (inputs, outputs), inputs)
    return kernel, parameter(module, f"{name}_bias", (outputs,), inputs)


@jax.custom_jvp
def matmul(x: Array, kernel: Array) -> Array:
    """`x @ kernel`, with a gradient that a CPU computes several times faster.

    XLA's quick matrix kernels take no transposed left operand, so the derivative transposes `x` outright.
    """
    return x @ kernel


@matmul.defjvp
def _matmul_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, kernel), (x_dot, kernel_dot) = primals, tangents
    transposed = jax.lax.optimization_barrier(jnp.moveaxis(x, -1, 0))
    return x @ kernel, x_dot @ kernel + jnp.tensordot(transposed, kernel_dot, (0, 0))


def in_bfloat16(product: Callable[[Array, Array], Array], x: Array, kernel: Array) -> Array:
    """A product of rounded operands, widened again so that sums and statistics keep their digits."""
    return product(x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)).astype(kernel.dtype)


def dense(
    module: nn.Module,
    name: str,
    x: Array,
    outputs: int,
    gain: float = 1.0,
    bias: bool = True,
    bfloat16: bool = False,
) -> Array:
    inputs = x.shape[-1]
    kernel = parameter(module, f"{name}_kernel", (inputs, outputs), inputs, gain)
    product = in_bfloat16(matmul, x, kernel) if bfloat16 else matmul(x, kernel)
    return product + parameter(module, f"{name}_bias", (outputs,), inputs, gain) if bias else product


def with_bumps(x: Float[Array, "n features"], heights: Float[Array, "bumps features"]) -> Array:
    """Each column plus smooth bumps of these heights, spread over two deviations either side of zero.

    A small MLP is slow to find a threshold in one covariate among many. Zero stays zero, as padding must.
    """
    count = len(heights)
    spacing = 4 / max(count - 1, 1)

    def bump(distance: ArrayLike) -> Array:
        return jnp.maximum(1 - (distance / 2) ** 2, 0) ** 3

    centres = [index - (count - 1) / 2 for index in range(count)]
    return x + sum(
        height * (bump(x / spacing - centre) - bump(centre))
        for height, centre in zip(heights, centres, strict=True)
    )


def drop(x: Float[Array, "n width"], rate: ArrayLike, key: Array, axis_name: str | None) -> Array:
    """Dropout with a traced rate, and the same mask however the batch is spread over devices."""
    start = 0 if axis_name is None else jax.lax.axis_index(axis_name) * x.size
    return jnp.where(hashed_uniform(key, x.shape, start) >= rate, x / (1 - jnp.asarray(rate)), 0)
