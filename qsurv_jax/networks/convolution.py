"""Convolution and max pooling for ResNet, in the forms that each device runs fastest.

XLA's CPU convolution is slow, above all its gradient, so there the same sums are
written as matrix products. Accelerators always get XLA's own operations. The choice is made when the code
is compiled, so an exported model suits each platform that it is exported for.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

Maps = Float[Array, "n height width channels"]
Kernel = Float[Array, "size size inputs outputs"]

TILE = 4  # The side of the outputs that Winograd's method finds at once, from (TILE + 2) ** 2 inputs.
SMALLEST_TILED_MAP = 7  # Below it, transforming the kernel costs more than the tiles save.


def convolve(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """Cross-correlate with an odd, square kernel, over `size // 2` zeros of padding on every side."""
    tiled = len(kernel) == 3 and stride == 1 and min(x.shape[1:3]) >= SMALLEST_TILED_MAP
    on_cpu = convolve_tiles if tiled else partial(convolve_patches, stride=stride)
    if kernel.dtype == jnp.bfloat16:
        on_cpu = partial(_widened, on_cpu)
    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=partial(convolve_native, stride=stride))


def _widened(convolution: Callable[[Maps, Kernel], Maps], x: Maps, kernel: Kernel) -> Maps:
    """Sum in 32 bits, as an accelerator does. Winograd's transforms would magnify any rounding."""
    return convolution(x.astype(jnp.float32), kernel.astype(jnp.float32)).astype(x.dtype)


def convolve_native(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """XLA's convolution."""
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


def convolve_tiles(x: Maps, kernel: Kernel) -> Maps:
    """A 3 x 3 kernel at stride 1 by Winograd's F(4, 3), with a quarter of the multiplications.

    References:
        Lavin and Gray (2016), Fast algorithms for convolutional neural networks.
    """
    n, height, width, channels = x.shape
    rows, columns = (np.arange(-1, TILE + 1)[:, None] + np.arange(0, side, TILE) for side in (height, width))
    tiles = _gather(x, rows[:, None, None, :, None], columns[None, :, None, None, :], batch_axis=2)
    of_inputs, of_taps, to_outputs = _winograd_matrices()
    inputs = (of_inputs @ tiles.reshape(len(of_inputs), -1)).reshape(len(of_inputs), -1, channels)
    taps = (of_taps @ kernel.reshape(9, -1)).reshape(len(of_taps), channels, -1)
    outputs = to_outputs @ (inputs @ taps).reshape(len(inputs), -1)
    down, across = rows.shape[1], columns.shape[1]
    maps = outputs.reshape(TILE, TILE, n, down, across, kernel.shape[-1]).transpose(2, 3, 0, 4, 1, 5)
    return maps.reshape(n, down * TILE, across * TILE, kernel.shape[-1])[:, :height, :width]


def _winograd_matrices() -> list[Array]:
    """Polynomials are multiplied through their values at six points, chosen to round little."""

    def values(terms: int) -> NDArray[np.float64]:
        at_infinity = np.eye(terms)[-1]
        return np.vstack([np.vander([0, 1, -1, 2, -0.5], terms, increasing=True), at_infinity])

    along_one_axis = np.linalg.inv(values(TILE + 2)).T, values(3), values(TILE).T
    return [jnp.asarray(np.kron(matrix, matrix), jnp.float32) for matrix in along_one_axis]


def convolve_patches(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """One matrix product of the patches and the kernel, without the taps that only ever meet padding."""
    n, height, width, _ = x.shape
    (rows, row_taps), (columns, column_taps) = (_reach(side, len(kernel), stride) for side in (height, width))
    patches = _gather(x, rows[None, :, None, :, None], columns[None, None, :, None, :], batch_axis=0)
    matrix = kernel[row_taps, column_taps].reshape(-1, kernel.shape[-1])
    return (patches.reshape(-1, len(matrix)) @ matrix).reshape(n, len(rows), len(columns), kernel.shape[-1])


def _gather(
    x: Maps, rows: np.ndarray, columns: np.ndarray, batch_axis: int
) -> Float[Array, "pixels channels"]:
    """The pixels at a grid of positions, zero outside the map. Images run along the grid's `batch_axis`."""
    n, height, width, channels = x.shape
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    index = np.where(inside, rows * width + columns, height * width).astype(np.int32)
    # Each image gets one zero pixel, which all its padding reads. Gathering from one flat list of pixels
    # gives them in their final order; a gather within each image would need a transposition.
    pixels = _unfused(jnp.pad(x.reshape(n, height * width, channels), ((0, 0), (0, 1), (0, 0))))
    starts = jnp.arange(n).reshape(n, *[1] * (index.ndim - batch_axis - 1)) * (height * width + 1)
    chosen = pixels.reshape(-1, channels).at[_unfused(starts + index).ravel()]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _unfused(x: Array) -> Array:
    """The identity, through a scatter. Else XLA computes `x` inside the gather, anew for every read."""
    everywhere = jnp.zeros_like(x).at[jnp.arange(x.shape[0])]
    return everywhere.set(x, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)


_unfused.defjvps(lambda tangent, *_: tangent)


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
