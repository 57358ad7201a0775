"""The backbone for images: ResNet-18 as torchvision builds it, without the classifier.

XLA's CPU convolution is slow, above all its gradient, so on a CPU the same sums are written as matrix
products. Accelerators always get XLA's operations. The choice is made when the code is compiled, so an
exported model suits each platform that it is exported for.
"""

import math
from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.networks.layers import BatchNorm, in_bfloat16

Maps = Float[Array, "n height width channels"]
Kernel = Float[Array, "size size inputs outputs"]

WIDTHS = (64, 128, 256, 512)
TILE = 4  # The side of the outputs that Winograd's method finds at once, from (TILE + 2) ** 2 inputs.
MIN_TILED_SIDE = 7  # On a smaller map, transforming the kernel costs more than the tiles save.


class ResNet18(nn.Module):
    """A backbone that turns each image into 512 features.

    Layers, padding, batch normalisation and initialisation are torchvision's, so `load_resnet18` can fill
    it with pretrained weights. The weights fix the number of channels, but not the size of the images.

    References:
        He, Zhang, Ren and Sun (2016), Conference on Computer Vision and Pattern Recognition.

    Example:
        >>> import jax
        >>> images = jax.numpy.zeros((2, 32, 32, 1))
        >>> features, variables = jax.eval_shape(ResNet18().init_with_output, jax.random.key(0), images)
        >>> features.shape, sorted(variables)
        ((2, 512), ['batch_stats', 'params'])
    """

    @nn.compact
    def __call__(
        self,
        images: Float[Array, "n height width channels"],
        *,
        train: bool = False,
        mask: Bool[Array, " n"] | None = None,
        axis_name: str | None = None,
        bfloat16: bool = False,
    ) -> Float[Array, "n 512"]:
        """Compute the features.

        Args:
            images: A batch with the channels last.
            train: Normalise by the batch's statistics and update the running ones; `apply` then needs
                `mutable=["batch_stats"]`.
            mask: True for real rows. The others change no statistic, and their features mean nothing.
            axis_name: The `pmap` axis whose devices share their statistics.
            bfloat16: Whether to convolve in bfloat16. Variables and features keep 32 bits.

        Returns:
            The last stage's mean over each image, (rows, 512).
        """
        if images.ndim != 4:
            raise InputError(
                f"ResNet18 needs images of shape (rows, height, width, channels), not {images.shape}. "
                "For grey images, add the last axis with images[..., None]."
            )
        maps = _feature_maps(images, WIDTHS, train=train, mask=mask, axis_name=axis_name, bfloat16=bfloat16)
        return maps.mean(axis=(1, 2))


class EarlyResNet18(nn.Module):
    """512 features from ResNet-18's second stage: its means over each quarter of the image.

    On a small image the last stage sees mostly padding, and has one cell. Weights trained on large images
    keep far more of it here. This takes `ResNet18`'s variables, and cannot be trained.
    """

    @nn.compact
    def __call__(self, images: Float[Array, "n height width channels"]) -> Float[Array, "n 512"]:
        maps = _feature_maps(images, WIDTHS[:2])
        quarters = (part for half in jnp.array_split(maps, 2, 1) for part in jnp.array_split(half, 2, 2))
        return jnp.concatenate([quarter.mean(axis=(1, 2)) for quarter in quarters], axis=-1)


def _feature_maps(
    images: Maps,
    widths: tuple[int, ...],
    *,
    train: bool = False,
    mask: Array | None = None,
    axis_name: str | None = None,
    bfloat16: bool = False,
) -> Maps:
    """The output of the stem and of a stage for each width, whose layers join the calling module."""
    x = jnp.asarray(images, jnp.float32)
    if mask is not None:
        x = jnp.where(mask[:, None, None, None], x, 0)  # A NaN there would reach the kernel's gradient.
    x = Convolution(WIDTHS[0], 7, 2, bfloat16, name="conv1")(x)
    x = BatchNorm(name="bn1")(x, train=train, mask=mask, axis_name=axis_name)
    x = nn.relu(max_pool(x))  # The two commute, and this order rectifies a quarter of the values.
    for layer, width in enumerate(widths, start=1):
        for index, stride in enumerate((1 if layer == 1 else 2, 1)):
            block = Block(width, stride, bfloat16, name=f"layer{layer}_{index}")
            x = block(x, train=train, mask=mask, axis_name=axis_name)
    return x


class Block(nn.Module):
    """A residual block, `relu(F(x) + x)`, where `F` is two 3 x 3 convolutions with batch norm.

    Where the map shrinks, the shortcut `x` is projected to match.
    """

    width: int
    stride: int
    bfloat16: bool = False

    @nn.compact
    def __call__(self, x: Maps, *, train: bool, mask: Array | None, axis_name: str | None) -> Maps:
        def normalise(name: str, maps: Maps) -> Maps:
            return BatchNorm(name=name)(maps, train=train, mask=mask, axis_name=axis_name)

        convolution = partial(Convolution, self.width, bfloat16=self.bfloat16)
        hidden = nn.relu(normalise("bn1", convolution(3, self.stride, name="conv1")(x)))
        hidden = normalise("bn2", convolution(3, name="conv2")(hidden))
        if self.stride > 1:
            x = normalise("downsample_1", convolution(1, self.stride, name="downsample_0")(x))
        return nn.relu(hidden + x)


class Convolution(nn.Module):
    """A square convolution with no bias."""

    width: int
    size: int
    stride: int = 1
    bfloat16: bool = False

    @nn.compact
    def __call__(self, x: Maps) -> Maps:
        kernel = self.param("kernel", he_normal, (self.size, self.size, x.shape[-1], self.width))
        product = partial(convolve, stride=self.stride)
        return in_bfloat16(product, x, kernel) if self.bfloat16 else product(x, kernel)


def he_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """A kernel of normal values with variance 2 / fan-out (He et al. 2015)."""
    *taps, _, outputs = shape
    # XLA compiles a flat draw several times faster than one of four dimensions.
    draws = jax.random.normal(key, (math.prod(shape),), jnp.float32)
    return (draws * math.sqrt(2 / (math.prod(taps) * outputs))).reshape(shape)


# Convolution


def convolve(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """The cross-correlation with an odd, square kernel, over `size // 2` zeros of padding on every side."""
    tiled = len(kernel) == 3 and stride == 1 and min(x.shape[1:3]) >= MIN_TILED_SIDE
    on_cpu = convolve_tiles if tiled else partial(convolve_patches, stride=stride)
    if kernel.dtype == jnp.bfloat16:
        on_cpu = partial(_in_float32, on_cpu)
    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=partial(convolve_native, stride=stride))


def _in_float32(convolution: Callable[[Maps, Kernel], Maps], x: Maps, kernel: Kernel) -> Maps:
    """The convolution summed in 32 bits, as on an accelerator. Winograd's transforms magnify rounding."""
    return convolution(x.astype(jnp.float32), kernel.astype(jnp.float32)).astype(x.dtype)


def convolve_native(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """XLA's convolution."""
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


def convolve_tiles(x: Maps, kernel: Kernel) -> Maps:
    """The convolution with a 3 x 3 kernel at stride 1, by Winograd's F(4, 3).

    A 6 x 6 tile `d` and a kernel `g` give the 4 x 4 outputs `A' ((G g G') * (B' d B)) A`, with a quarter of
    the multiplications.

    References:
        Lavin and Gray (2016), Conference on Computer Vision and Pattern Recognition.
    """
    n, height, width, channels = x.shape
    within_tile = np.arange(-1, TILE + 1)[:, None]
    rows = within_tile + np.arange(0, height, TILE)
    columns = within_tile + np.arange(0, width, TILE)
    tiles = _gather(x, rows[:, None, None, :, None], columns[None, :, None, None, :], batch_axis=2)
    input_transform, kernel_transform, output_transform = _winograd_matrices()
    points = len(input_transform)
    inputs = (input_transform @ tiles.reshape(points, -1)).reshape(points, -1, channels)
    taps = (kernel_transform @ kernel.reshape(9, -1)).reshape(points, channels, -1)
    outputs = output_transform @ (inputs @ taps).reshape(points, -1)
    down = rows.shape[1]
    across = columns.shape[1]
    maps = outputs.reshape(TILE, TILE, n, down, across, kernel.shape[-1]).transpose(2, 3, 0, 4, 1, 5)
    return maps.reshape(n, down * TILE, across * TILE, kernel.shape[-1])[:, :height, :width]


def _winograd_matrices() -> list[Array]:
    """The transforms `B'`, `G` and `A'`, each for both axes of a flattened tile.

    They multiply polynomials through their values at six points, which are chosen to round little.
    """

    def values(terms: int) -> NDArray[np.float64]:
        at_infinity = np.eye(terms)[-1]
        return np.vstack([np.vander([0, 1, -1, 2, -0.5], terms, increasing=True), at_infinity])

    along_one_axis = np.linalg.inv(values(TILE + 2)).T, values(3), values(TILE).T
    return [jnp.asarray(np.kron(matrix, matrix), jnp.float32) for matrix in along_one_axis]


def convolve_patches(x: Maps, kernel: Kernel, stride: int) -> Maps:
    """The convolution as one matrix product with the patches, without the taps that meet only padding."""
    n, height, width, _ = x.shape
    rows, row_taps = _receptive_fields(height, len(kernel), stride)
    columns, column_taps = _receptive_fields(width, len(kernel), stride)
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


def _receptive_fields(side: int, size: int, stride: int) -> tuple[np.ndarray, slice]:
    """The positions along one axis that each output reads, and the taps that ever reach inside the map."""
    positions = np.arange(0, side, stride)[:, None] + np.arange(size) - size // 2
    useful = np.flatnonzero(((positions >= 0) & (positions < side)).any(axis=0))
    taps = slice(int(useful[0]), int(useful[-1]) + 1)
    return positions[:, taps], taps


# Max pooling


def max_pool(x: Maps) -> Maps:
    """The maximum of 3 x 3 windows at stride 2, padded by one."""
    return jax.lax.platform_dependent(x, cpu=max_pool_pairs, default=max_pool_native)


def max_pool_pairs(x: Maps) -> Maps:
    """Max pooling as comparisons along each axis in turn, whose gradient needs no scatter."""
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
    """XLA's max pooling."""
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
