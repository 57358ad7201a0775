"""Convolution and max pooling for ResNet, in the forms that each device runs fastest.

XLA's CPU convolution is slow on small feature maps, above all its gradient, so there the same sums are
written as matrix products. Accelerators always get XLA's own operations. The choice is made when the code
is compiled, so an exported model suits each platform that it is exported for.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Maps = Float[Array, "n height width channels"]
Kernel = Float[Array, "size size inputs outputs"]

LARGEST_PATCHED_MAP = 64  # output pixels; past 8 x 8, copying the patches costs more than it saves


def convolve(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """Cross-correlate with an odd, square kernel, over `size // 2` zeros of padding on every side."""
    pixels = -(-x.shape[1] // stride) * -(-x.shape[2] // stride)
    native = partial(convolve_native, stride=stride)
    if pixels <= LARGEST_PATCHED_MAP or len(kernel) == 1:
        patches = partial(convolve_patches, stride=stride)
        return jax.lax.platform_dependent(x, kernel, cpu=patches, default=native)
    if len(kernel) == 3 and stride == 1:
        return jax.lax.platform_dependent(x, kernel, cpu=convolve_3x3, default=native)
    return native(x, kernel)


def convolve_native(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """XLA's convolution."""
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


@jax.custom_vjp
def convolve_3x3(x: Maps, kernel: Kernel) -> Maps:
    """XLA's convolution at stride 1, with the kernel's gradient as one matrix product. Reverse mode only."""
    return convolve_native(x, kernel, 1)


def _forward_3x3(x: Maps, kernel: Kernel) -> tuple[Maps, tuple[Maps, Kernel]]:
    return convolve_native(x, kernel, 1), (x, kernel)


def _backward_3x3(saved: tuple[Maps, Kernel], cotangent: Maps) -> tuple[Maps, Kernel]:
    x, kernel = saved
    _, height, width, inputs = x.shape
    # Three vertical shifts of one factor and three horizontal shifts of the other pair up as the nine taps.
    tall, wide = _pad_axis(x, 1, 1, 1, 0), _pad_axis(cotangent, 2, 1, 1, 0)
    rows = jnp.concatenate([tall[:, tap : tap + height] for tap in (0, 1, 2)], axis=-1)
    columns = jnp.concatenate([wide[:, :, tap : tap + width] for tap in (2, 1, 0)], axis=-1)
    taps = jnp.tensordot(rows.reshape(-1, rows.shape[-1]), columns.reshape(-1, columns.shape[-1]), (0, 0))
    flipped = kernel[::-1, ::-1].swapaxes(2, 3)
    return convolve_native(cotangent, flipped, 1), taps.reshape(3, inputs, 3, -1).swapaxes(1, 2)


convolve_3x3.defvjp(_forward_3x3, _backward_3x3)


def convolve_patches(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """One matrix product of the patches and the kernel, without the taps that only ever meet padding."""
    n, height, width, channels = x.shape
    (rows, row_taps), (columns, column_taps) = (_reach(side, len(kernel), stride) for side in (height, width))
    rows, columns = rows[:, None, :, None], columns[None, :, None, :]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    index = np.where(inside, rows * width + columns, height * width)
    # Each image gets one zero pixel, which all its padding reads. Gathering from one flat list of pixels
    # gives the patches in their final order; a gather within each image would need a transposition.
    pixels = jnp.pad(x.reshape(n, height * width, channels), ((0, 0), (0, 1), (0, 0))).reshape(-1, channels)
    flat = jnp.arange(n)[:, None] * (height * width + 1) + index.ravel()
    patches = pixels.at[flat.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
    matrix = kernel[row_taps, column_taps].reshape(-1, kernel.shape[-1])
    return (patches.reshape(-1, len(matrix)) @ matrix).reshape(n, *index.shape[:2], kernel.shape[-1])


def _reach(side: int, size: int, stride: int) -> tuple[np.ndarray, slice]:
    """Along one axis: the position that each output reads through each useful tap, and those taps."""
    positions = np.arange(0, side, stride)[:, None] + np.arange(size) - size // 2
    useful = np.flatnonzero(((positions >= 0) & (positions < side)).any(axis=0))
    taps = slice(int(useful[0]), int(useful[-1]) + 1)
    return positions[:, taps], taps


def max_pool(x: Maps) -> Maps:
    """The maximum of 3 x 3 windows at stride 2, padded by one."""
    return jax.lax.platform_dependent(x, cpu=max_pool_pairs, default=max_pool_native)


def max_pool_pairs(x: Maps) -> Maps:
    """Pooling as comparisons along each axis in turn, whose gradient needs no scatter."""
    for axis in (2, 1):
        if x.shape[axis] % 2:
            x = _pad_axis(x, axis, 0, 1, -jnp.inf)
        pairs = x.reshape(*x.shape[:axis], x.shape[axis] // 2, 2, *x.shape[axis + 1 :])
        centre, after = jnp.unstack(pairs, axis=axis + 1)
        before = _pad_axis(after, axis, 1, -1, -jnp.inf)
        # Unlike jnp.maximum, this sends a tie's gradient to the first value, as XLA and PyTorch do.
        x = jnp.where(before >= centre, before, centre)
        x = jnp.where(x >= after, x, after)
    return x


def _pad_axis(x: Maps, axis: int, start: int, end: int, value: float) -> Maps:
    widths = [(start, end, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return jax.lax.pad(x, jnp.array(value, x.dtype), widths)


def max_pool_native(x: Maps) -> Maps:
    """XLA's pooling."""
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
