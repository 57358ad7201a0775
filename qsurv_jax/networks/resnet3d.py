"""The backbone for volumes: a small residual network that adds up what it finds, so that it can count.

XLA's 3-D convolution is slow on a CPU, so each is written as a matrix product or as a 2-D convolution.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qsurv_jax._base.errors import InputError
from qsurv_jax.networks.layers import BatchNorm, in_bfloat16, matmul
from qsurv_jax.networks.resnet import convolve, he_normal

Maps = Float[Array, "n slices rows columns channels"]
Kernel = Float[Array, "size size size inputs outputs"]

STEM_STRIDE = 4
LEVELS = 17
"""Intensity is binned at 2 / LEVELS, 3 / LEVELS, ... and 1: 16 bins. Values up to 1 / LEVELS are empty."""
THRESHOLD = 2.0
"""A stage's units start out firing this many standard deviations above their mean, and so on rare things."""
MOMENTUM = 0.2
"""Of the running statistics. They start at a variance of one, which is far from that of a rare intensity."""


class ResNet3D(nn.Module):
    """A backbone that turns each volume into `sum(widths)` features, and is small enough for a CPU.

    A few hundred survival times are too little to learn from scratch that a lesion of a thousandth of the
    volume matters more than the body's outline. So this differs from a classifier's ResNet in three ways:

    - The stem reads each cell of 4 x 4 x 4 voxels, and also the cell's histogram of intensities. Each bin is
      normalised by itself, so a rare intensity stands out from the start.
    - A feature is `log(1 + sum)` of one unit over all positions, for the units of every stage.
    - Cells whose voxels are all near zero are empty, and stay zero in every layer. So once it is trained,
      padding the far end of an axis changes no feature.

    Attributes:
        widths: The channels of the stem, and then of each stage. A stage halves the resolution.
        blocks: The residual blocks in a stage.

    References:
        He, Zhang, Ren and Sun (2016), Conference on Computer Vision and Pattern Recognition.

    Example:
        >>> import jax
        >>> volumes = jax.numpy.zeros((2, 24, 32, 32, 1))
        >>> features, variables = jax.eval_shape(ResNet3D().init_with_output, jax.random.key(0), volumes)
        >>> features.shape, sorted(variables)
        ((2, 64), ['batch_stats', 'params'])
    """

    widths: tuple[int, ...] = (16, 16, 32)
    blocks: int = 1

    @nn.compact
    def __call__(
        self,
        volumes: Float[Array, "n slices rows columns channels"],
        *,
        train: bool = False,
        mask: Bool[Array, " n"] | None = None,
        axis_name: str | None = None,
        bfloat16: bool = False,
    ) -> Float[Array, "n features"]:
        """Compute the features.

        Args:
            volumes: A batch with values in [0, 1], air at zero, and the channels last.
            train, mask, axis_name, bfloat16: As for `ResNet18`.

        Returns:
            The normalised features of all the stages, (rows, sum of `widths`).
        """
        if volumes.ndim != 5:
            raise InputError(
                f"ResNet3D needs volumes of shape (n, slices, rows, columns, channels), not {volumes.shape}. "
                "For one channel, add the last axis with volumes[..., None]."
            )

        def normalise(name: str, maps: Array) -> Array:
            return BatchNorm(MOMENTUM, name=name)(maps, train=train, mask=mask, axis_name=axis_name)

        def layer(name: str, maps: Maps, width: int, size: int) -> Maps:
            return normalise(f"{name}_bn", Convolution3D(width, size, bfloat16, name=name)(maps))

        x = jnp.asarray(volumes, jnp.float32)
        if mask is not None:
            x = jnp.where(mask[:, None, None, None, None], x, 0)  # A NaN would reach the kernel's gradient.
        voxels = _cells(x, STEM_STRIDE)
        histograms = _histograms(voxels)
        occupied = (histograms > 0).any(axis=-1, keepdims=True)
        # A cell's voxels move together, so at full size they would outweigh its histogram.
        voxels = voxels.reshape(*voxels.shape[:4], -1) / STEM_STRIDE**2
        x = jnp.concatenate([normalise("histogram_bn", histograms), voxels], axis=-1)
        x = occupied * nn.relu(layer("stem", x, self.widths[0], 1) - THRESHOLD)

        totals = [x.sum(axis=(1, 2, 3))]
        for stage, width in enumerate(self.widths[1:], start=1):
            occupied = _cells(occupied, 2).any(axis=-2)
            x = occupied * nn.relu(layer(f"stage{stage}", x, width, 2) - THRESHOLD)
            for index in range(self.blocks):
                name = f"stage{stage}_block{index}"
                hidden = occupied * nn.relu(layer(f"{name}_conv1", x, width, 3))
                gain = self.param(f"{name}_gain", nn.initializers.zeros, (width,), jnp.float32)
                x = occupied * nn.relu(x + gain * layer(f"{name}_conv2", hidden, width, 3))
            totals.append(x.sum(axis=(1, 2, 3)))
        return normalise("totals_bn", jnp.log1p(jnp.concatenate(totals, axis=-1)))


class Convolution3D(nn.Module):
    """A cubic convolution with no bias. Size 3 has stride 1 and padding; any other's stride is its size."""

    width: int
    size: int
    bfloat16: bool = False

    @nn.compact
    def __call__(self, x: Maps) -> Maps:
        kernel = self.param("kernel", he_normal, (*[self.size] * 3, x.shape[-1], self.width))
        product = convolve_slices if self.size == 3 else convolve_cells
        return in_bfloat16(product, x, kernel) if self.bfloat16 else product(x, kernel)


def convolve_cells(x: Maps, kernel: Kernel) -> Maps:
    """The cross-correlation at a stride of the kernel's size, which is one matrix product."""
    cells = _cells(x, len(kernel))
    matrix = kernel.reshape(-1, kernel.shape[-1])
    return matmul(cells.reshape(-1, len(matrix)), matrix).reshape(*cells.shape[:4], -1)


def convolve_slices(x: Maps, kernel: Kernel) -> Maps:
    """The padded cross-correlation with a kernel of size 3: in 2-D, with neighbouring slices as channels."""
    n, slices, rows, columns, channels = x.shape
    padded = jnp.pad(x, [(0, 0), (1, 1), (0, 0), (0, 0), (0, 0)])
    neighbours = jnp.concatenate([padded[:, start : start + slices] for start in range(3)], axis=-1)
    flat_kernel = kernel.transpose(1, 2, 0, 3, 4).reshape(3, 3, 3 * channels, -1)
    maps = convolve(neighbours.reshape(n * slices, rows, columns, -1), flat_kernel, stride=1)
    return maps.reshape(n, slices, rows, columns, -1)


def _cells(x: Maps, side: int) -> Float[Array, "n slices rows columns voxels channels"]:
    """The voxels of each cube of this side. The far end of each axis is padded with zeros to a whole cube."""
    x = jnp.pad(x, [(0, 0), *((0, -length % side) for length in x.shape[1:4]), (0, 0)])
    n, *lengths, channels = x.shape
    slices, rows, columns = (length // side for length in lengths)
    split = x.reshape(n, slices, side, rows, side, columns, side * channels)
    return split.transpose(0, 1, 3, 5, 2, 4, 6).reshape(n, slices, rows, columns, side**3, channels)


def _histograms(voxels: Float[Array, "n slices rows columns voxels channels"]) -> Maps:
    """The fraction of each cell in each channel's bins. A value between two bins is shared linearly."""
    levels = jax.lax.optimization_barrier(LEVELS * voxels.clip(0, 1))
    bins = jnp.arange(2, LEVELS + 1, dtype=voxels.dtype)
    count = voxels.shape[4]
    # Written out term by term, the sum is three times as fast on a CPU as a reduction.
    shares = [jnp.maximum(1 - jnp.abs(levels[..., index, :, None] - bins), 0) for index in range(count)]
    return (sum(shares[1:], shares[0]) / count).reshape(*voxels.shape[:4], -1)
