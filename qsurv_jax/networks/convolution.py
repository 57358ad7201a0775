"""Convolution and max pooling for ResNet, in the forms that each device runs fastest.

XLA's CPU convolution is slow on small feature maps, above all its gradient, so there the same sums are
written as matrix products. Accelerators always get XLA's own operations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Maps = Float[Array, "n height width channels"]
Kernel = Float[Array, "size size inputs outputs"]

LARGEST_PATCHED_MAP = 64


def convolve(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """Cross-correlate with an odd, square kernel, over `size // 2` zeros of padding on every side."""
    pixels = -(-x.shape[1] // stride) * -(-x.shape[2] // stride)
    if jax.default_backend() == "cpu" and pixels <= LARGEST_PATCHED_MAP:
        return convolve_patches(x, kernel, stride)
    return convolve_native(x, kernel, stride)


def convolve_native(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """XLA's convolution."""
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


def convolve_patches(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """One matrix product of the patches and the kernel, without the taps that only ever meet padding."""
    n, height, width, channels = x.shape
    (rows, row_taps), (columns, column_taps) = (_reach(side, len(kernel), stride) for side in (height, width))
    rows, columns = rows[:, None, :, None], columns[None, :, None, :]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    index = np.where(inside, rows * width + columns, height * width)
    pixels = jnp.pad(x.reshape(n, height * width, channels), ((0, 0), (0, 1), (0, 0)))
    patches = pixels.at[:, index.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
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
    return max_pool_native(x)


def max_pool_native(x: Maps) -> Maps:
    """XLA's pooling."""
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
