"""The backbone for tables."""

import flax.linen as nn
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qsurv_jax.networks.layers import ACTIVATIONS, dense, drop
from qsurv_jax.networks.normalization import BatchNorm


class MLP(nn.Module):
    """Layers of dense, optional batch norm, activation and dropout.

    Attributes:
        hidden: The layer widths; the last is the embedding's.
        activation: `tanh`, `silu`, `gelu`, `relu` or `softplus`.
        batch_norm: Whether to normalise before each activation.
    """

    hidden: tuple[int, ...] = (32, 32)
    activation: str = "tanh"
    batch_norm: bool = False

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "n features"],
        *,
        train: bool = False,
        dropout: ArrayLike | None = None,
        mask: Bool[Array, "n"] | None = None,
        axis_name: str | None = None,
        bfloat16: bool = False,
    ) -> Float[Array, "n width"]:
        """Embed a batch.

        Args:
            train: Whether to drop units and update the batch statistics.
            dropout: The rate, which may be traced. It needs a `dropout` random stream.
            mask: The real rows; padding stays out of the batch statistics.
            axis_name: The `pmap` axis over which the batch is spread.
            bfloat16: Whether to multiply matrices in bfloat16.
        """
        for index, width in enumerate(self.hidden):
            # Batch norm cancels a bias, whose gradient is then rounding noise that Adam would amplify.
            x = dense(self, f"layer{index}", x, width, bias=not self.batch_norm, bfloat16=bfloat16)
            if self.batch_norm:
                x = BatchNorm(name=f"norm{index}")(x, train=train, mask=mask, axis_name=axis_name)
            x = ACTIVATIONS[self.activation](x)
            if train and dropout is not None:
                x = drop(x, dropout, self.make_rng("dropout"), axis_name)
        return x
