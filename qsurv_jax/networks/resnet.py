"""ResNet-18 (He et al., 2016) as torchvision builds it, without the classifier."""

import math
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qsurv_jax._base.errors import InputError
from qsurv_jax.networks.convolution import Maps, convolve, max_pool
from qsurv_jax.networks.layers import in_bfloat16
from qsurv_jax.networks.normalization import BatchNorm

WIDTHS = (64, 128, 256, 512)


def _he_normal(key: Array, shape: tuple[int, int, int, int]) -> Array:
    """Normal, with variance 2 / fan-out. Drawn flat: XLA compiles a 4-D draw several times slower."""
    height, width, _, outputs = shape
    draws = jax.random.normal(key, (math.prod(shape),), jnp.float32)
    return (draws * math.sqrt(2 / (height * width * outputs))).reshape(shape)


class Convolution(nn.Module):
    """A square convolution with no bias."""

    width: int
    size: int
    stride: int = 1
    bfloat16: bool = False

    @nn.compact
    def __call__(self, x: Maps) -> Maps:
        kernel = self.param("kernel", _he_normal, (self.size, self.size, x.shape[-1], self.width))
        product = partial(convolve, stride=self.stride)
        return in_bfloat16(product, x, kernel) if self.bfloat16 else product(x, kernel)


class Block(nn.Module):
    """Two 3 x 3 convolutions and a shortcut, which is projected where the map shrinks."""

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


class ResNet18(nn.Module):
    """A backbone that turns each image into 512 features.

    Layers, padding, batch normalisation and initialisation are torchvision's, so `load_resnet18` can fill
    it with pretrained weights. The weights fix the number of channels, but not the size of the images.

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
        """
        if images.ndim != 4:
            raise InputError(
                f"ResNet18 needs images of shape (rows, height, width, channels), not {images.shape}. "
                "For grey images, add the last axis with images[..., None]."
            )
        return _maps(images, WIDTHS, train, mask, axis_name, bfloat16).mean(axis=(1, 2))


class EarlyResNet18(nn.Module):
    """512 features from ResNet-18's second stage: its means over each quarter of the image.

    On a small image the last stage sees mostly padding, and has one cell. Weights trained on large images
    keep far more of it here. This takes `ResNet18`'s variables, and cannot be trained.
    """

    @nn.compact
    def __call__(self, images: Float[Array, "n height width channels"]) -> Float[Array, "n 512"]:
        maps = _maps(images, WIDTHS[:2], False, None, None, False)
        quarters = (part for half in jnp.array_split(maps, 2, 1) for part in jnp.array_split(half, 2, 2))
        return jnp.concatenate([quarter.mean(axis=(1, 2)) for quarter in quarters], axis=-1)


def _maps(
    images: Array,
    widths: tuple[int, ...],
    train: bool,
    mask: Array | None,
    axis_name: str | None,
    bfloat16: bool,
) -> Maps:
    x = jnp.asarray(images, jnp.float32)
    if mask is not None:
        x = jnp.where(mask[:, None, None, None], x, 0)  # a NaN there would reach the kernel's gradient
    x = Convolution(WIDTHS[0], 7, 2, bfloat16, name="conv1")(x)
    x = BatchNorm(name="bn1")(x, train=train, mask=mask, axis_name=axis_name)
    x = nn.relu(max_pool(x))  # the two commute, and this order rectifies a quarter of the values
    for layer, width in enumerate(widths, start=1):
        for index, stride in enumerate((1 if layer == 1 else 2, 1)):
            block = Block(width, stride, bfloat16, name=f"layer{layer}_{index}")
            x = block(x, train=train, mask=mask, axis_name=axis_name)
    return x
