"""Published image encoders, for inference only: ResNets and vision transformers.

Each is a function of weights under the names, and in the order of axes, that PyTorch saves them with.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from qsurv_jax.networks.resnet import convolve, max_pool

Weights = Mapping[str, Array]
Images = Float[Array, "n height width channels"]
Tokens = Float[Array, "n tokens width"]
Vectors = Float[Array, "n width"]

BATCH_NORM_EPSILON = 1e-5
CUBIC_SLOPE = -0.75  # PyTorch's. Pillow and `jax.image.resize` have -0.5.


@dataclass(frozen=True)
class ResNetEncoder:
    """A ResNet's last stage, averaged over the image. The weights have torchvision's names.

    Attributes:
        depths: The number of blocks in each stage.
        bottleneck: Whether a block has three convolutions, as from ResNet-50 on, and not two.

    References:
        He, Zhang, Ren and Sun (2016), Conference on Computer Vision and Pattern Recognition.
    """

    depths: tuple[int, ...]
    bottleneck: bool

    def __call__(self, weights: Weights, images: Images) -> Vectors:
        x = jax.nn.relu(max_pool(_normalised_convolution(weights, "conv1", "bn1", images, stride=2)))
        for stage, depth in enumerate(self.depths, start=1):
            for index in range(depth):
                stride = 2 if stage > 1 and index == 0 else 1
                x = self._block(weights, f"layer{stage}.{index}", x, stride)
        return x.mean(axis=(1, 2))

    def _block(self, weights: Weights, name: str, x: Images, stride: int) -> Images:
        hidden = x
        for layer, step in enumerate((1, stride, 1) if self.bottleneck else (stride, 1), start=1):
            if layer > 1:
                hidden = jax.nn.relu(hidden)
            hidden = _normalised_convolution(
                weights, f"{name}.conv{layer}", f"{name}.bn{layer}", hidden, step
            )
        if stride > 1 or hidden.shape != x.shape:
            x = _normalised_convolution(weights, f"{name}.downsample.0", f"{name}.downsample.1", x, stride)
        return jax.nn.relu(hidden + x)


def _normalised_convolution(weights: Weights, name: str, norm: str, x: Images, stride: int) -> Images:
    """A convolution, and then batch normalisation by the stored statistics."""
    x = convolve(x, weights[f"{name}.weight"].transpose(2, 3, 1, 0), stride)
    scale = weights[f"{norm}.weight"] / jnp.sqrt(weights[f"{norm}.running_var"] + BATCH_NORM_EPSILON)
    return (x - weights[f"{norm}.running_mean"]) * scale + weights[f"{norm}.bias"]


@dataclass(frozen=True)
class TransformerEncoder:
    """A vision transformer's class token, after the last normalisation. The weights have transformers' names.

    Attributes:
        layers, heads: The numbers of layers, and of attention heads in each.
        epsilon: What layer normalisation adds to the variance.
        attention_bias: Whether queries, keys and values have a bias.
        dinov2: Whether the layers are DINOv2's, which scale each residual branch, and not ViT's.
        swiglu: Whether DINOv2's feed-forward layers are gated, as in its largest model.

    References:
        Dosovitskiy et al. (2021), International Conference on Learning Representations.
        Oquab et al. (2024), Transactions on Machine Learning Research.
    """

    layers: int
    heads: int
    epsilon: float
    attention_bias: bool = True
    dinov2: bool = False
    swiglu: bool = False

    def __call__(self, weights: Weights, images: Images) -> Vectors:
        x = self._tokens(weights, images)
        layer = self._dinov2_layer if self.dinov2 else self._vit_layer
        for index in range(self.layers):
            x = layer(weights, f"encoder.layer.{index}", x)
        return self._normalised(weights, "layernorm", x)[:, 0]

    def _tokens(self, weights: Weights, images: Images) -> Tokens:
        """The class token and each patch's projection, with their positions' embeddings added."""
        kernel = weights["embeddings.patch_embeddings.projection.weight"]
        width, channels, side, _ = kernel.shape
        n = len(images)
        rows = images.shape[1] // side
        columns = images.shape[2] // side
        patches = images[:, : rows * side, : columns * side].reshape(n, rows, side, columns, side, channels)
        x = jnp.einsum("nrickl,wlik->nrcw", patches, kernel).reshape(n, rows * columns, width)
        x += weights["embeddings.patch_embeddings.projection.bias"]
        class_token = jnp.broadcast_to(weights["embeddings.cls_token"], (n, 1, width))
        positions = weights["embeddings.position_embeddings"][0]
        if self.dinov2:
            positions = jnp.concatenate([positions[:1], _resized_grid(positions[1:], rows, columns)])
        return jnp.concatenate([class_token, x], axis=1) + positions

    def _vit_layer(self, weights: Weights, name: str, x: Tokens) -> Tokens:
        hidden = self._normalised(weights, f"{name}.layernorm_before", x)
        x += self._attention(weights, f"{name}.attention", hidden)
        hidden = self._normalised(weights, f"{name}.layernorm_after", x)
        hidden = jax.nn.gelu(_linear(weights, f"{name}.intermediate.dense", hidden), approximate=False)
        return x + _linear(weights, f"{name}.output.dense", hidden)

    def _dinov2_layer(self, weights: Weights, name: str, x: Tokens) -> Tokens:
        hidden = self._normalised(weights, f"{name}.norm1", x)
        x += self._attention(weights, f"{name}.attention", hidden) * weights[f"{name}.layer_scale1.lambda1"]
        hidden = self._normalised(weights, f"{name}.norm2", x)
        if self.swiglu:
            gate, value = jnp.split(_linear(weights, f"{name}.mlp.weights_in", hidden), 2, axis=-1)
            hidden = _linear(weights, f"{name}.mlp.weights_out", jax.nn.silu(gate) * value)
        else:
            hidden = jax.nn.gelu(_linear(weights, f"{name}.mlp.fc1", hidden), approximate=False)
            hidden = _linear(weights, f"{name}.mlp.fc2", hidden)
        return x + hidden * weights[f"{name}.layer_scale2.lambda1"]

    def _attention(self, weights: Weights, name: str, x: Tokens) -> Tokens:
        """`softmax(Q K' / sqrt(d)) V` in each head, and then a projection of all the heads."""

        def heads(part: str) -> Float[Array, "n heads tokens d"]:
            projected = _linear(weights, f"{name}.attention.{part}", x, bias=self.attention_bias)
            return projected.reshape(*x.shape[:2], self.heads, -1).swapaxes(1, 2)

        queries = heads("query")
        scores = queries @ heads("key").mT / math.sqrt(queries.shape[-1])
        attended = jax.nn.softmax(scores) @ heads("value")
        return _linear(weights, f"{name}.output.dense", attended.swapaxes(1, 2).reshape(x.shape))

    def _normalised(self, weights: Weights, name: str, x: Tokens) -> Tokens:
        standard = jax.nn.standardize(x, epsilon=self.epsilon, variance=x.var(axis=-1, keepdims=True))
        return standard * weights[f"{name}.weight"] + weights[f"{name}.bias"]


def _linear(weights: Weights, name: str, x: Tokens, *, bias: bool = True) -> Tokens:
    product = x @ weights[f"{name}.weight"].T
    return product + weights[f"{name}.bias"] if bias else product


def _resized_grid(values: Float[Array, "cells width"], rows: int, columns: int) -> Float[Array, "new width"]:
    """The values of a square grid of patches, interpolated bicubically to another grid."""
    side = math.isqrt(len(values))
    grid = values.reshape(side, side, -1)
    resized = jnp.einsum("ri,cj,ijw->rcw", _cubic_matrix(side, rows), _cubic_matrix(side, columns), grid)
    return resized.reshape(rows * columns, -1)


def _cubic_matrix(old: int, new: int) -> NDArray[np.float32]:
    """The (new, old) matrix of cubic convolution (Keys 1981), with repeated edges and no antialiasing."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    distance = np.abs(taps - centres)
    near = np.polyval([CUBIC_SLOPE + 2, -CUBIC_SLOPE - 3, 0, 1], distance)
    far = CUBIC_SLOPE * np.polyval([1, -5, 8, -4], distance)
    matrix = np.zeros((new, old), np.float32)
    np.add.at(matrix, (np.arange(new)[:, None], taps.clip(0, old - 1)), np.where(distance <= 1, near, far))
    return matrix
