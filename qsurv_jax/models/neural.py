"""The fitted model of every method."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.config.settings import Settings
from qsurv_jax.data.encoding.cohort import check_frame, fingerprints
from qsurv_jax.data.reading.cells import find_column
from qsurv_jax.inputs.image_input import Reader, image_names
from qsurv_jax.methods.architecture import build_method, build_network
from qsurv_jax.methods.base import Method
from qsurv_jax.models import saving
from qsurv_jax.models.anchor import Anchor
from qsurv_jax.models.base import CURVES, Predictor
from qsurv_jax.models.curves import Curves
from qsurv_jax.models.forward import input_blocks, mean_pieces, member_pieces


@dataclass(frozen=True, eq=False, repr=False)
class Model(Predictor):
    """What `fit` and `load` return. An ensemble's hazard is the mean of its members' hazards.

    Attributes:
        settings: Those of the fit, after the preset was applied.
    """

    settings: Settings
    _members: tuple[dict[str, Any], ...]
    _backbone: nn.Module | None
    _anchor: Anchor | None = None

    def __repr__(self) -> str:
        return (
            f"<Model {self.settings.method}: {len(self._members)} member(s), "
            f"{len(self.features)} covariate(s), "
            f"{len(self.outcome):,} rows, {np.count_nonzero(self.outcome.event):,} events>"
        )

    @property
    def method(self) -> Method:
        """The loss that was trained, with its settings."""
        return build_method(self.settings, len(self.causes) or 1)

    @property
    def members(self) -> tuple[Self, ...]:
        """Each member of the ensemble, as a model of its own."""
        single = replace(self.settings, ensemble=1)
        return tuple(replace(self, settings=single, _members=(member,)) for member in self._members)

    @property
    def history(self) -> pd.DataFrame:
        """The `training_loss` and `validation_loss` of each `member` and `epoch`; `best` is the one kept."""
        tables = []
        for index, member in enumerate(self._members):
            losses = member["history"][1:].astype(float)
            epoch = np.arange(1, len(losses) + 1)
            columns = {"member": index, "epoch": epoch, "training_loss": losses[:, 0]}
            tables.append(
                pd.DataFrame(
                    columns | {"validation_loss": losses[:, 1], "best": epoch == member["best_epoch"]}
                )
            )
        return pd.concat(tables, ignore_index=True)

    def summary(self) -> str:
        """What the fit read: rows, events, the outcome's coding, and what was done with each covariate."""
        events = np.count_nonzero(self.outcome.event)
        lines = [f"Fitted on {len(self.outcome):,} rows with {events:,} events.", self.schema.reading]
        if (images := self.schema.inputs) is not None:
            shape = f"{images.size} x {images.size} pixels, {images.channels} channel(s)"
            lines.append(f"Images in {images.column!r} are read at {shape}.")
        if len(columns := self.describe()):
            lines.append(columns.reset_index().to_string(index=False))
        return "\n".join(lines)

    def band(
        self, frame: pd.DataFrame, times: ArrayLike, curve: str = "survival", **keywords: Any
    ) -> tuple[Floats, Floats]:
        """The lowest and the highest member's curve.

        This shows how far refits disagree. It is not a confidence band: the members share their data.

        Args:
            curve: `survival`, `hazard`, `cumulative_hazard` or `incidence`.
            keywords: That curve's own, such as `given`.
        """
        check_choice("curve", curve, CURVES)
        if len(self._members) < 2:
            raise InputError("A band needs several members. Fit with `ensemble=5` / `--ensemble 5`.")
        curves = (getattr(member, curve)(frame, times, **keywords) for member in self.members)
        lower = upper = next(curves)
        for values in curves:
            lower, upper = np.minimum(lower, values), np.maximum(upper, values)
        return lower, upper

    def was_fitted_on(self, frame: pd.DataFrame) -> NDArray[np.bool_]:
        """Which rows have the covariates and outcome of a training or validation row."""
        check_frame(frame)
        images = None if self.image is None else image_names(frame[find_column(frame, self.image)])
        hashes = fingerprints(self.schema.encoder.transform(frame), self.schema.columns.read(frame), images)
        return np.isin(hashes, self.schema.fingerprints)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one directory, atomically. It replaces only a model or an empty folder."""
        saving.write_model(path, vars(self))

    @cached_property
    def _on_device(self) -> list[dict[str, Any]]:
        return jax.device_put(
            [{part: member[part] for part in ("variables", "constants")} for member in self._members]
        )

    def piecewise(self, frame: pd.DataFrame) -> Iterator[Curves]:
        x, images, backbone = self.schema.encoder.transform(frame), self.schema.inputs, self._backbone
        keys: Any = None if images is None else images.keys(frame)
        if images is not None and images.frozen:
            x, images, backbone = np.hstack([images.features(keys, backbone), x]), None, None
        method = build_method(self.settings, len(self.causes) or 1)
        network = build_network(self.settings, method, backbone, images=images is not None)
        for block, rows in input_blocks(x, images, keys):
            of_rows = {}
            if self._anchor is not None:
                series = self._anchor.series(block if images is None else block[1])
                of_rows = {"anchor": jax.device_put(series.astype(np.float32))}
            members = (member | {"constants": member["constants"] | of_rows} for member in self._on_device)
            pieces = [member_pieces(network, method, member, block) for member in members]
            yield Curves(self._members[0]["constants"]["knots"], *mean_pieces(pieces, rows))


def load(
    path: str | os.PathLike[str], *, backbone: nn.Module | None = None, image_reader: Reader | None = None
) -> Model:
    """Read a model that `Model.save` wrote, in this release or an earlier one.

    Code is never stored, so a model fitted with its own `backbone` or `image_reader` needs them again.
    """
    return Model(**saving.read_model(path, backbone, image_reader))
