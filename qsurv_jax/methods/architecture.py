"""From settings to a method and its network."""

from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, TypeVar

import flax.linen as nn

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.config.settings import Settings
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.methods.anchored import AnchoredQSurv
from qsurv_jax.networks import MLP, LinearHead, Network, ResNet18, TimeNetwork
from qsurv_jax.networks.heads import TIME_HEADS
from qsurv_jax.networks.modes import keywords_for
from qsurv_jax.networks.network import InputBackbone

STREAMED_HEAD_WIDTH = 128
Part = TypeVar("Part")


def build_method(settings: Settings, causes: int) -> Method:
    check_choice("method", settings.method, METHODS)
    kind = AnchoredQSurv if settings.anchor and settings.method == "qsurv" else METHODS[settings.method]
    return _with_settings(kind, vars(settings) | {"causes": causes})


def build_network(
    settings: Settings, method: Method, backbone: nn.Module | None, *, streamed: bool
) -> Network:
    """`backbone` replaces the MLP, or for `streamed` inputs ResNet-18."""
    if (
        settings.bfloat16
        and backbone
        and "bfloat16" not in keywords_for(backbone.__call__, {"bfloat16": True})
    ):
        raise InputError(
            "`bfloat16` cannot reach this backbone. Leave it out and give the backbone's layers a `dtype`, "
            "or add an argument `bfloat16` to a Linen backbone's `__call__`."
        )
    mlp = _with_settings(MLP, vars(settings))
    width = STREAMED_HEAD_WIDTH if streamed or not settings.hidden else settings.hidden[-1]
    head: nn.Module = LinearHead(method.outputs)
    if method.reads_time:
        time = TimeNetwork(settings.time_width, settings.time_activation, settings.time_embedding)
        shape = {"outputs": method.outputs, "width": width, "time": time}
        head = _with_settings(TIME_HEADS[settings.conditioning], vars(settings) | shape)
    trend = getattr(method, "baseline", False) and not isinstance(method, AnchoredQSurv)
    network = partial(Network, head=head, trend=trend, bfloat16=settings.bfloat16)
    if streamed:
        return network(InputBackbone(backbone or ResNet18(), mlp))
    if backbone is not None:  # It is taken as the whole story.
        return network(backbone)
    # With no layers the covariates already reach the head.
    return network(mlp, skip=settings.skip and bool(settings.hidden), bumps=settings.bumps)


def _with_settings(kind: type[Part], values: dict[str, Any]) -> Part:
    """Build a dataclass from the values that are named like its fields."""
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    return kind(**{name: values[name] for name in names if name in values})
