"""The saved model's format. Change it only with a new `VERSION`, and a migration from the old one here."""

import os
from typing import Any

import flax.linen as nn

from qsurv_jax._base.errors import InputError
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.storage import read_bundle, write_bundle
from qsurv_jax.config.settings import Settings
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.data.encoding.outcomes import OutcomeColumns
from qsurv_jax.data.reading.cells import from_plain, to_plain
from qsurv_jax.inputs.image_input import ImageInput, Reader
from qsurv_jax.models.anchor import Anchor
from qsurv_jax.models.schema import Schema
from qsurv_jax.networks.network import describe

KIND, VERSION = "model", 2
"""Version 2 adds the anchor, and settings and options whose defaults are what version 1 did."""


def write_model(path: str | os.PathLike[str], model: dict[str, Any]) -> None:
    """Write a model's fields."""
    schema, backbone = model["schema"], model["_backbone"]
    images = schema.inputs
    details = {
        "settings": vars(model["settings"]),
        "outcome_columns": schema.columns.to_json(),
        "encoder": schema.encoder.to_json(),
        "max_time": model["max_time"],
        "reading": schema.reading,
        "backbone": describe(backbone),
        "own_image_reader": bool(images and images.reader),
        "images": images
        and {"column": to_plain(images.column), "size": images.size, "channels": images.channels},
    }
    arrays = {
        "members": {str(index): member for index, member in enumerate(model["_members"])},
        "outcome": vars(model["outcome"]),
        "fingerprints": schema.fingerprints,
        "frozen": images.frozen if images else {},
        "anchor": model["_anchor"].to_arrays() if model["_anchor"] else {},
    }
    write_bundle(path, KIND, VERSION, details, arrays)


def read_model(
    path: str | os.PathLike[str], backbone: nn.Module | None, reader: Reader | None
) -> dict[str, Any]:
    """Read a model's fields."""
    details, arrays = read_bundle(path, KIND, VERSION)
    if details["backbone"] != describe(backbone):
        if details["backbone"] is None:
            raise InputError(f"The model in {path} has a built-in backbone. Load it without `backbone=`.")
        raise InputError(
            f"The model in {path} was fitted with a backbone of its own. "
            f"Load it with `qs.load(path, backbone={details['backbone']})`."
        )
    if details["own_image_reader"] and reader is None:
        raise InputError(
            f"The model in {path} was fitted with an image reader of its own. "
            "Load it with `qs.load(path, image_reader=...)`."
        )
    if images := details["images"]:
        shape = images["size"], images["channels"]
        images = ImageInput(from_plain(images["column"]), *shape, reader, arrays.get("frozen", {}))
    return {
        "schema": Schema(
            OutcomeColumns.from_json(details["outcome_columns"]),
            Encoder.from_json(details["encoder"]),
            images,
            details["reading"],
            arrays["fingerprints"],
        ),
        "outcome": Outcome(**arrays["outcome"]),
        "max_time": details["max_time"],
        "settings": Settings(**details["settings"]),
        "_members": tuple(arrays["members"][str(index)] for index in range(len(arrays["members"]))),
        "_backbone": backbone,
        "_anchor": Anchor.from_arrays(arrays["anchor"]) if "anchor" in arrays else None,
    }
