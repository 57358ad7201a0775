"""A column of volumes, which are resampled once, checked as a cohort, and flipped and shifted in training.

A scan's millilitres at each intensity join the covariates as a block, and a 3-D ResNet reads its voxels.
A model loads without the `imaging` extra, so what needs that is imported only when a scan is read.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, RangeWarning, first_few
from qsurv_jax.io.inputs.array_files import missing_cells
from qsurv_jax.io.inputs.column import Cells, InputColumn, as_keys
from qsurv_jax.io.inputs.features import Features, FeatureScaling
from qsurv_jax.io.inputs.image_decoding import Image, RowCells
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.io.inputs.scan_declaration import Scan
from qsurv_jax.io.tables.cells import find_column, from_plain, refuse, to_plain
from qsurv_jax.networks.resnet3d import LEVELS, ResNet3D

if TYPE_CHECKING:
    from qsurv_jax.io.inputs.scan_preparation import Preparation, PreparedScan

LEVEL_QUANTILES = (0.025, 0.975)
LEVEL_MARGIN = 0.2
"""A scan is unlike training's if a channel's tissue level lies this far beyond those quantiles of theirs."""
MAX_LISTED_ERRORS = 10
UNITS = {"HU": " HU", "tissue": " times the scan's tissue level", "stored": ""}


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanColumn(InputColumn):
    """A column of scans on one grid. A row's key is a `PreparedScan`.

    Attributes:
        sources: The table's names for the declaration's `columns`.
        stored_preparation: The `Preparation`, as JSON data.
        scaling: That of the training rows' millilitres; None before a fit.
        levels: The `LEVEL_QUANTILES` of their tissue levels, (2, channels); None before a fit.
    """

    kind = "scan"

    declaration: Scan
    sources: tuple[Hashable, ...]
    stored_preparation: Mapping[str, Any]
    scaling: FeatureScaling | None = None
    levels: Floats | None = None

    @classmethod
    def of(cls, sources: tuple[Hashable, ...], declaration: Scan, preparation: Mapping[str, Any]) -> Self:
        """The column that prepares its scans in this way, not yet scaled."""
        shapes = jax.ShapeDtypeStruct((*preparation["shape"], preparation["channels"]), np.float32)
        return cls(
            sources[0], shapes, declaration=declaration, sources=sources, stored_preparation=preparation
        )

    @classmethod
    def surveyed(cls, frame: pd.DataFrame, column: Hashable, declaration: Scan) -> Self:
        """The column with the grid and windows that suit the frame's scans."""
        from qsurv_jax.io.inputs.scan_preparation import Preparation

        sources = tuple(find_column(frame, name) for name in declaration.columns(column))
        refuse_errors = partial(_refuse_errors, column, frame.index)
        preparation = Preparation.chosen(declaration, _rows(frame, sources), refuse_errors)
        return cls.of(sources, declaration, json.loads(json.dumps(preparation.to_json())))

    @cached_property
    def preparation(self) -> "Preparation":
        from qsurv_jax.io.inputs.scan_preparation import Preparation

        return Preparation.from_json(self.stored_preparation, self.declaration)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(self.sources))

    @property
    def feature_count(self) -> int:
        return (LEVELS - 1) * self.shapes.shape[-1]

    @property
    def branch(self) -> ResNet3D:
        return self.declaration.network or ResNet3D()

    # From a table to keys

    def cells(self, frame: pd.DataFrame, *, progress: bool = False) -> Cells:
        results = self.preparation.prepare_all(_rows(frame, self.sources), progress=progress)
        _refuse_errors(self.column, frame.index, results)
        return as_keys(results)

    def keys(self, frame: pd.DataFrame) -> Cells:
        keys = self.cells(frame)
        self._warn_of_scans(keys, frame.index)
        return keys

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        keys = [self.cells(frame, progress=progress) for frame in frames]
        fitted = self
        if self.scaling is None:
            levels = np.quantile([key.levels for key in keys[0]], LEVEL_QUANTILES, axis=0)
            scaling = FeatureScaling.fit(_log_millilitres(keys[0]), transforms=self.transforms)
            fitted = replace(self, scaling=scaling, levels=levels)
            self._warn_of_several_labels(keys[0])
        for frame, own in zip(frames, keys, strict=True):
            fitted._warn_of_scans(own, frame.index)
        return fitted, np.concatenate(keys)

    def names(self, keys: Cells) -> list[str]:
        return [str(key.checksum) for key in keys]

    def _warn_of_scans(self, keys: Cells, labels: pd.Index) -> None:
        """Warn of scans that are blank, do not fit the grid or the crop, or have unusual intensities."""

        def warn(code: str, flags: Iterable[object], finding: str, advice: str, *category: Any) -> None:
            rows = [label for label, flag in zip(labels, flags, strict=True) if flag]
            if rows:
                where = f"{len(rows):,} of {len(labels):,} scans in {self.column!r} (rows {first_few(rows)})"
                Diagnostic(code, f"{where} {finding}", advice, *category).warn()

        blank = (key.is_blank for key in keys)
        warn("blank-image", blank, "are blank in a sequence.", "Check the files and any `window`.")
        field = np.multiply(self.preparation.shape, self.preparation.spacing)
        warn(
            "larger-field",
            (key.is_cut for key in keys),
            f"reach beyond the model's field of {_by(field)} mm. The network does not see what lies outside, "
            "though the millilitres at each intensity still count it.",
            "Crop them to the region that the scans of training show, or fit on scans as large.",
            RangeWarning,
        )
        cut = (key.cuts_mask for key in keys)
        warn(
            "mask-beyond-crop", cut, "have a mask that reaches beyond the crop.", "Fit with a larger `crop`."
        )
        assert self.levels is not None
        low, high = self.levels + np.array([[-LEVEL_MARGIN], [LEVEL_MARGIN]])
        warn(
            "intensity-shift",
            (not key.is_blank and ((key.levels < low) | (key.levels > high)).any() for key in keys),
            "differ in intensity from those of training, so their predictions may be wrong.",
            "Check their units and their sequence.",
        )

    def _warn_of_several_labels(self, keys: Cells) -> None:
        labels = max((key.labels for key in keys), key=len)
        if len(labels) > 1 and self.declaration.mask_labels is None:
            Diagnostic(
                "several-mask-labels",
                f"The masks have several labels ({first_few(labels)}), and all are taken as tumour.",
                "Name those that are with `qs.Scan(mask_labels=...)`.",
            ).warn()

    # From keys to arrays

    def features(self, keys: Cells) -> Features:
        assert self.scaling is not None
        return self.scaling(_log_millilitres(keys))

    def read(self, key: "PreparedScan") -> Image:
        return self._on_grid(self.preparation.voxels(key), np.zeros(3, int))

    def read_for_training(self, key: "PreparedScan", jitter: float, seed: int | None) -> Image:
        if seed is None or not self.declaration.augment:
            return self.read(key)
        # Neither a flip nor a shift within the padding changes the value of any voxel, or loses one.
        random = np.random.default_rng(seed)
        flipped = tuple(axis for axis in range(3) if random.random() < 0.5)
        voxels = np.flip(self.preparation.voxels(key), flipped)
        room = np.subtract(self.shapes.shape, voxels.shape)[:3]
        return self._on_grid(voxels, random.integers(room + 1))

    def _on_grid(self, voxels: Image, corner: np.ndarray) -> Image:
        grid = np.zeros(self.shapes.shape, np.float32)
        grid[tuple(map(slice, corner, corner + voxels.shape[:3]))] = voxels
        return grid

    # In words, and as stored

    def choices(self) -> list[str]:
        return [f"{self.column!r} as {json.dumps(self.declaration.to_json())}"]

    def summary(self) -> str:
        stored = self.stored_preparation
        spacing = f"of {_by(stored['spacing'])} mm" if stored["has_size"] else "of an unknown size"
        windows = [
            " and ".join(f"{low:.4g} to {high:.4g}" for low, high in each["windows"]) + UNITS[each["unit"]]
            for each in stored["intensities"]
        ]
        mask = self.declaration.mask
        around = "" if self.declaration.crop is False else ", around which it is cropped"
        masked = "" if mask is None else f"; and the mask {mask!r}{around}"
        return (
            f"{self.column!r} is a scan, read as {_by(stored['shape'])} voxels {spacing}. Its channels are "
            f"the windows {'; '.join(windows)}{masked}."
        )

    def to_json(self) -> dict[str, Any]:
        assert self.scaling is not None
        assert self.levels is not None
        return {
            "columns": to_plain(self.sources),
            "declaration": self.declaration.to_json(),
            "preparation": self.stored_preparation,
            "scaling": self.scaling.to_json(),
            "levels": self.levels.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        column = cls.of(from_plain(data["columns"]), Scan.from_json(data["declaration"]), data["preparation"])
        return replace(
            column, scaling=FeatureScaling.from_json(data["scaling"]), levels=np.array(data["levels"])
        )


def _rows(frame: pd.DataFrame, sources: Sequence[Hashable]) -> list[RowCells]:
    """Each row's cells in these columns."""
    columns = [frame[find_column(frame, name)] for name in sources]
    for cells in columns[1:]:
        advice = f"Fill it in, or leave {sources[0]!r} empty there too."
        refuse(cells, missing_cells(cells), "is missing", advice, values=False)
    return list(zip(*(cells.tolist() for cells in columns), strict=True))


def _refuse_errors(column: Hashable, labels: pd.Index, results: Sequence[object]) -> None:
    """Raise one error that lists the rows whose result is an exception, if any is."""
    errors = [
        (label, each) for label, each in zip(labels, results, strict=True) if isinstance(each, Exception)
    ]
    if not errors:
        return
    lines = [
        f"  Row {label}: {each if isinstance(each, InputError) else repr(each)}"
        for label, each in errors[:MAX_LISTED_ERRORS]
    ]
    if len(errors) > MAX_LISTED_ERRORS:
        lines.append(f"  And rows {first_few([label for label, _ in errors[MAX_LISTED_ERRORS:]], 20)}.")
    unexpected = (each for _, each in errors if not isinstance(each, InputError))
    raise InputError(
        f"{len(errors):,} of the {len(results):,} scans in {column!r} cannot be read. Mend them, or leave "
        "those cells empty.\n" + "\n".join(lines)
    ) from next(unexpected, None)


def _log_millilitres(keys: Cells) -> Floats:
    return np.log1p(np.stack([key.millilitres for key in keys]))


def _by(lengths: Iterable[float]) -> str:
    return " x ".join(f"{length:.4g}" for length in lengths)
