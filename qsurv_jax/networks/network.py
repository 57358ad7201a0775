"""A backbone and a head, joined."""

import inspect
from dataclasses import fields
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from qsurv_jax.networks.layers import drop, with_bumps

TREND_GAIN, TREND_PIVOT = 3.0, 0.3
"""The slope moves this much faster than other weights, and turns about a time near the mean event's."""


class Trended(NamedTuple):
    """A head's function of time, with a slope for each output that acts on the log-hazard, past the link."""

    function: Any
    slope: Float[Array, "outputs"]

    def __call__(self, times: Float[Array, "*n t"]) -> Float[Array, "n outputs t"]:
        return self.function(times)

    def trend(self, times: Float[Array, "*n t"]) -> Float[Array, "*n outputs t"]:
        return self.slope[:, None] * (times[..., None, :] - TREND_PIVOT)


def embed(backbone: nn.Module, x: PyTree, mode: dict[str, Any]) -> Array:
    """Call a backbone with those of the keywords that it takes, so that any Flax module will do."""
    takes = inspect.signature(backbone.__call__).parameters
    return backbone(x, **{name: value for name, value in ({"train": False} | mode).items() if name in takes})


def describe(backbone: nn.Module | None) -> str | None:
    """A user's backbone as text that is the same in any process."""
    if backbone is None:
        return None

    def text(value: Any) -> str:
        if isinstance(value, nn.Module):
            return str(describe(value))
        if isinstance(value, list | tuple):
            return f"({', '.join(map(text, value))})"
        return (
            repr(value) if isinstance(value, int | float | str | None) else getattr(value, "__name__", "...")
        )

    names = [field.name for field in fields(backbone) if field.name not in ("parent", "name")]
    return (
        f"{type(backbone).__name__}({', '.join(f'{name}={text(getattr(backbone, name))}' for name in names)})"
    )


class Network(nn.Module):
    """`head(backbone(x))`, with the backbone run once a subject.

    Attributes:
        backbone: Any module from a batch to (n, width). It is passed those of the keywords `train`,
            `dropout`, `mask` and `axis_name` that it takes; see `MLP`.
        head: A module from the embedding to a method's output.
        skip: Whether the head also sees the covariates themselves, as a linear path.
        bumps: The number of learned bumps that reshape each covariate first.
        trend: Whether a time-conditioned head's function comes as a `Trended`.
    """

    backbone: nn.Module
    head: nn.Module
    skip: bool = False
    bumps: int = 0
    trend: bool = False

    @nn.compact
    def __call__(self, x: PyTree, **mode: Any) -> Any:
        if self.bumps:
            heights = self.param("bumps", nn.initializers.zeros, (self.bumps, x.shape[-1]), jnp.float32)
            x = with_bumps(x, heights)
        embedding = embed(self.backbone, x, mode)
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


class ImageBackbone(nn.Module):
    """Embeds `(images, covariates)`: the images' features, then the covariates' if there are any."""

    images: nn.Module
    covariates: nn.Module

    @nn.compact
    def __call__(
        self,
        x: tuple[Array, Array],
        train: bool = False,
        dropout: Array | None = None,
        mask: Array | None = None,
        axis_name: str | None = None,
    ) -> Array:
        images, covariates = x
        mode = {"train": train, "dropout": dropout, "mask": mask, "axis_name": axis_name}
        with jax.default_matmul_precision("default"):  # Convolutions may use an accelerator's fast units.
            features = embed(self.images, images, mode)
        if train and dropout is not None:
            features = drop(features, dropout, self.make_rng("dropout"), axis_name)
        if covariates.shape[-1] == 0:
            return features
        return jnp.concatenate([features, embed(self.covariates, covariates, mode)], axis=-1)
