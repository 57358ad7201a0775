"""Batch normalisation that ignores padding rows and spans devices."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class BatchNorm(nn.Module):
    """Normalise each channel by its mean and variance over the real rows, with PyTorch's conventions.

    Devices share sums and counts, not means as Flax's layer does, so they may hold different numbers of
    real rows, or none. Running statistics live in the "batch_stats" collection; the running variance is
    the unbiased one. A batch with fewer than two values per channel leaves them as they were.

    Attributes:
        momentum: The weight of a new batch in the running statistics.
        epsilon: Added to the variance.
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
        """Normalise by the batch's statistics if `train`, else by the running ones.

        `mask` marks the real rows, and `axis_name` names the mapped axis that the batch is spread over.
        """
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)
        if not train:
            return (x - running_mean.value) * (scale * jax.lax.rsqrt(running_var.value + self.epsilon)) + bias

        def real(values: Array) -> Array:
            return values if mask is None else jnp.where(mask.reshape(-1, *[1] * (x.ndim - 1)), values, 0)

        def shared(total: Array) -> Array:
            return total if axis_name is None else jax.lax.psum(total, axis_name)

        axes = tuple(range(x.ndim - 1))
        rows = jnp.asarray(len(x), x.dtype) if mask is None else mask.sum(dtype=x.dtype)
        count = shared(rows) * math.prod(x.shape[1:-1])
        share = 1 / jnp.maximum(count, 1)
        mean = shared(real(x).sum(axes)) * share
        # Padding rows come out as the bias: a tiny variance would otherwise blow them up, layer by layer.
        centred = real(x - mean)
        var = shared(jnp.square(centred).sum(axes)) * share
        if not self.is_initializing():
            step = jnp.where(count > 1, self.momentum, 0)
            running_mean.value += step * (mean - running_mean.value)
            running_var.value += step * (var * (count / jnp.maximum(count - 1, 1)) - running_var.value)
        return centred * (scale * jax.lax.rsqrt(var + self.epsilon)) + bias
