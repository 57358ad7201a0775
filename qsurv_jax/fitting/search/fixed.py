"""The settings that a search must leave alone, because an object in the call decides them."""

from collections.abc import Mapping
from typing import Any

from qsurv_jax.fitting.continuing import OF_BACKBONE
from qsurv_jax.fitting.options import OF_ADAMW
from qsurv_jax.methods import Method, given


def searchable(drawn: Mapping[str, Any], call: Mapping[str, Any]) -> dict[str, Any]:
    fixed: set[str] = set()
    if isinstance(call.get("method"), Method):
        fixed |= set(given.field_values(call["method"]))
    if call.get("optimizer") is not None:
        fixed |= OF_ADAMW
    if call.get("init") is not None:
        fixed |= set(OF_BACKBONE)
    return {name: value for name, value in drawn.items() if name not in fixed}
