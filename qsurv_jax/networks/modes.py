"""Telling any backbone whether it is training, in whichever way it expects."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypedDict, Unpack

import flax.linen as nn
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree


class Mode(TypedDict, total=False):
    """What a backbone may ask for, by naming it as an argument; see `MLP`."""

    train: bool
    dropout: ArrayLike | None
    mask: Array | None
    axis_name: str | None
    bfloat16: bool


def training_flags(train: bool) -> dict[str, bool]:
    """The flag under each of its usual spellings."""
    learning = dict.fromkeys(("train", "training", "is_training", "is_train"), train)
    return learning | dict.fromkeys(("deterministic", "use_running_average", "inference"), not train)


def keywords_for(function: Callable[..., Array], mode: Mode, **others: object) -> dict[str, object]:
    """Those that the function names."""
    offered = {**mode, **training_flags(mode.get("train", False)), **others}
    takes = inspect.signature(function).parameters
    return {name: value for name, value in offered.items() if name in takes}


def embed(backbone: nn.Module, x: PyTree, **mode: Unpack[Mode]) -> Array:
    """Call a bound Linen module, which may take the flag as an argument or hold it as a field."""
    keywords = keywords_for(backbone.__call__, mode)
    flags = training_flags(mode.get("train", False))
    if held := [field.name for field in fields(backbone) if field.name in flags]:
        # Flax refuses a flag that is given both ways.
        values: dict[str, Any] = {name: None if name in keywords else flags[name] for name in held}
        backbone = backbone.clone(parent=backbone.scope, _deep_clone=True, **values)
    return backbone(x, **keywords)
