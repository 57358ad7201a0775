"""The backbone of declared inputs: attention over each bag, and a branch for each input, side by side."""

from collections.abc import Mapping

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qsurv_jax.networks.layers import Mode, call_backbone, dense

SCORE_GAIN = 20.0
"""The factor on `w`. Without it, the rest of the network overfits before attention has left the mean."""
MOMENTUM = 0.1
"""The weight of a new batch in the mean of a branch's features."""


class AttentionPooling(nn.Module):
    """The weighted mean of a bag's instances `x_i`, by gated attention:

        z = sum_i a_i x_i        a = softmax_i(w . (tanh(V x_i + b) * sigmoid(U x_i + c)))

    `w` starts at zero, so `z` starts as the plain mean. Padding has no weight, and an empty bag gives zeros.

    Attributes:
        width: The number of rows of `V` and of `U`.
        sown_as: The name under which the weights `a` are sown, in the collection `intermediates`.

    References:
        Ilse, Tomczak and Welling (2018), Attention-based deep multiple instance learning, International
        Conference on Machine Learning.
    """

    width: int = 16
    sown_as: str = "attention"

    @nn.compact
    def __call__(self, bags: Mapping[str, Array]) -> Float[Array, "n features"]:
        """Pool a batch, whose `values` are (rows, instances, features) and `present` (rows, instances).

        Returns:
            Each bag's weighted mean, (rows, features).
        """
        values = bags["values"]
        rows, instances, features = values.shape
        hidden = dense(self, "gates", values.reshape(-1, features), 2 * self.width)
        gated = jnp.tanh(hidden[:, : self.width]) * jax.nn.sigmoid(hidden[:, self.width :])
        scores = SCORE_GAIN * gated @ self.param("scores", nn.initializers.zeros, (self.width,), jnp.float32)
        weights = jax.nn.softmax(scores.reshape(rows, instances), where=bags["present"])
        self.sow("intermediates", self.sown_as, weights)
        return jnp.einsum("ni,nif->nf", weights, values)


class Branches(nn.Module):
    """The features that each input's own network gives, side by side.

    A row that lacks an input gets the mean of those features in training, as a missing number gets its mean.

    Attributes:
        names: The inputs' names in a batch.
        branches: Their networks. That of a bag reads its `values` and `present`, and any other its `values`.
    """

    names: tuple[str, ...]
    branches: tuple[nn.Module, ...]

    @nn.compact
    def __call__(
        self,
        x: Mapping[str, Mapping[str, Array]],
        train: bool = False,
        mask: Bool[Array, " n"] | None = None,
        axis_name: str | None = None,
        bfloat16: bool = False,
    ) -> Float[Array, "n width"]:
        joined = []
        for index, (name, branch) in enumerate(zip(self.names, self.branches, strict=True)):
            is_bag = x[name]["present"].ndim == 2
            present = x[name]["present"].any(axis=1) if is_bag else x[name]["present"]
            counted = present if mask is None else present & mask
            mode = Mode(train=train, mask=counted, axis_name=axis_name, bfloat16=bfloat16)
            features = call_backbone(branch, x[name] if is_bag else x[name]["values"], **mode)
            mean = self.variable("batch_stats", f"mean{index}", jnp.zeros, features.shape[1:], jnp.float32)
            if train and not self.is_initializing():
                mean.value = _running_mean(mean.value, jax.lax.stop_gradient(features), counted, axis_name)
            joined.append(jnp.where(present[:, None], features, mean.value))
        return jnp.concatenate(joined, axis=-1)


def _running_mean(mean: Array, features: Array, counted: Bool[Array, " n"], axis_name: str | None) -> Array:
    total, count = jnp.where(counted[:, None], features, 0).sum(axis=0), counted.sum()
    if axis_name is not None:
        total, count = jax.lax.psum((total, count), axis_name)
    return mean + MOMENTUM * (total - count * mean) / jnp.maximum(count, 1)
