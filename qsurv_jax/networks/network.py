"""`Network`: a backbone, which embeds each subject once, and a head, which gives what a method reads."""

from typing import Any, NamedTuple, Unpack

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import errors
from flax.core.scope import DenyList, in_filter
from jaxtyping import Array, Float, PyTree

from qsurv_jax._jax.precision import backbone_precision
from qsurv_jax.networks.heads import TimeFunction, TimeInputHead
from qsurv_jax.networks.layers import Mode, apply_dropout, call_backbone, dropout_key
from qsurv_jax.networks.mlp import add_bumps

TREND_GAIN = 3.0
"""The factor on the trend's slope, which makes it move faster in training than the other weights."""
TREND_CENTRE = 0.3
"""The time at which the trend is zero. It is near the mean event time, on the network's scale of 0 to 1."""
WRITE_ERRORS = (
    errors.ModifyScopeVariableError,
    errors.ScopeCollectionNotFound,
    errors.ScopeVariableNotFoundError,
)
"""What Flax raises when a module writes or creates a variable in a collection that is not mutable."""


class Network(nn.Module):
    """The network `head(backbone(x))`. The backbone runs once a subject, however many times are asked for.

    The one exception is a `TimeInputHead`, under which the backbone reads time too.

    Attributes:
        backbone: Any module from a batch to (n, width). It is passed those of the keywords `train`,
            `dropout`, `mask` and `axis_name` that it takes; see `MLP`. The first may also be spelt `training`
            or `is_training`, or reversed as `deterministic` or `use_running_average`.
        head: A module from the embedding to a method's output.
        skip: Whether the head also sees the covariates themselves, as a linear path.
        bumps: The number of learned bump functions that reshape each covariate before the backbone.
        trend: Whether a head that reads time also gets a linear trend in the log-hazard, shared by all.
        bfloat16: Whether a backbone that takes the keyword `bfloat16` is asked to compute in it.
    """

    backbone: nn.Module
    head: nn.Module
    skip: bool = False
    bumps: int = 0
    trend: bool = False
    bfloat16: bool = False

    @nn.compact
    def __call__(
        self, x: PyTree, *, embedding_only: bool = False, **mode: Unpack[Mode]
    ) -> Array | TimeFunction:
        """Run the network on a batch.

        Args:
            x: The backbone's input, with a first axis of rows.
            embedding_only: Whether to stop after the backbone.
            mode: The keywords for the backbone.

        Returns:
            The head's output: an array (rows, outputs), or a function from times to (rows, outputs, times).
            With `embedding_only`, the backbone's (rows, width), averaged over any times that it reads.
        """
        if self.bumps:
            coefficients = self.param("bumps", nn.initializers.zeros, (self.bumps, x.shape[-1]), jnp.float32)
            x = add_bumps(x, coefficients)
        if self.bfloat16:
            mode["bfloat16"] = True
        if isinstance(self.head, TimeInputHead):
            x = self.head.with_times(x)
            if (mask := mode.get("mask")) is not None:
                mode["mask"] = jnp.repeat(mask, len(x) // len(mask))
        with backbone_precision("highest"):
            embedding = call_backbone(self.backbone, x, **mode)
        if embedding_only:
            return self.head.by_row(embedding).mean(-1) if isinstance(self.head, TimeInputHead) else embedding
        if self.skip:
            embedding = jnp.concatenate([embedding, x], axis=-1)
        if mode.get("axis_name") is not None:
            # Every device scores the whole batch, so losses that pair rows up are as on one device.
            embedding = jax.lax.all_gather(embedding, mode["axis_name"], tiled=True)
        output = self.head(embedding)
        if not self.trend:
            return output
        slope = self.param("trend", nn.initializers.zeros, (self.head.outputs,), jnp.float32)
        return Trended(output, TREND_GAIN * slope)

    @nn.nowrap
    def apply(self, variables: PyTree, *arguments: Any, mutable: Any = False, **keywords: Any) -> Any:
        """Linen's `apply`, under which a backbone may also write to collections of its own at any call.

        Returns:
            The output; with `mutable`, also those collections. What was written to any other is discarded.
        """
        try:
            return nn.Module.apply(self, variables, *arguments, mutable=mutable, **keywords)
        except WRITE_ERRORS:
            # This is no default, since a module may take a mutable collection for a sign of training.
            fixed = DenyList([name for name in ("params", "batch_stats") if not in_filter(mutable, name)])
            output, written = nn.Module.apply(self, variables, *arguments, mutable=fixed, **keywords)
        if mutable is False:
            return output
        return output, {name: part for name, part in written.items() if in_filter(mutable, name)}


class InputBackbone(nn.Module):
    """A backbone for the pair `(inputs, covariates)`, which joins the embeddings of the two.

    Attributes:
        images: The backbone of the inputs, whether or not they are images. Stored weights go by this name.
        covariates: The backbone of the covariates. It is not used if they have no columns.
    """

    images: nn.Module
    covariates: nn.Module

    @nn.compact
    def __call__(
        self,
        x: tuple[PyTree, Array],
        train: bool = False,
        dropout: Array | None = None,
        mask: Array | None = None,
        axis_name: str | None = None,
        bfloat16: bool = False,
    ) -> Array:
        inputs, covariates = x
        mode = Mode(train=train, dropout=dropout, mask=mask, axis_name=axis_name)
        if bfloat16:  # Otherwise a backbone keeps its own default.
            mode["bfloat16"] = True
        with backbone_precision("default"):  # Convolutions may use an accelerator's fast units.
            features = call_backbone(self.images, inputs, **mode)
        if train and dropout is not None:
            features = apply_dropout(features, dropout, dropout_key(self, axis_name), axis_name)
        if covariates.shape[-1] == 0:
            return features
        return jnp.concatenate([features, call_backbone(self.covariates, covariates, **mode)], axis=-1)


class Trended(NamedTuple):
    """A head's function of time, with a linear trend for each output that all subjects share.

    `QSurv` adds the trend to the log-hazard, after the link. Calling this object gives the head's part alone.
    """

    function: TimeFunction
    slope: Float[Array, "outputs"]

    def __call__(self, times: Float[Array, "*n t"]) -> Float[Array, "n outputs t"]:
        return self.function(times)

    def trend(self, times: Float[Array, "*n t"]) -> Float[Array, "*n outputs t"]:
        """The trend at these times, `slope * (times - TREND_CENTRE)`."""
        return self.slope[:, None] * (times[..., None, :] - TREND_CENTRE)
