"""A column of bags: sets of vectors, of any size and in no order, such as the regions of a patient's slides.

A bag's mean joins the covariates as a block, and the network also pools its instances by attention.
"""

import zlib
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few, whole_number
from qsurv_jax.io.inputs.array_files import (
    Labels,
    Stored,
    in_order,
    naming_row,
    opened,
    positions_in,
    sources_of,
    usual_labels,
)
from qsurv_jax.io.inputs.column import Cells, Declaration, InputColumn, as_keys, surveyed_cells
from qsurv_jax.io.inputs.features import Features, FeatureScaling
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.io.tables.cells import find_column, from_plain, to_plain
from qsurv_jax.networks.pooling import AttentionPooling

Instances = NDArray[np.float32]
MIN_SIZE_TO_JUDGE = 16


@dataclass(frozen=True)
class Bag(Declaration):
    """Declares a column whose cells are sets of vectors, as in `inputs={"slide": qs.Bag()}`.

    A cell is an array (instances, width), or the path of a `.npy`, `.npz` or HDF5 file that holds one. A list
    of paths, or paths joined by semicolons, is one bag of all their instances. Files are read when needed.
    The columns of a DataFrame are matched by their names.

    Attributes:
        key: The name of the array, in files that hold several. By default it is `features`, or the only one.
        sample: The most instances of one bag in a step of training, drawn afresh each time. A prediction
            uses them all.
    """

    key: str | None = None
    sample: int = 512

    def __post_init__(self) -> None:
        object.__setattr__(self, "sample", whole_number("sample", self.sample, 1))

    def survey(self, frame: pd.DataFrame, column: Hashable) -> "BagColumn":
        shapes = []
        cells = surveyed_cells(frame[column])
        for label, cell in cells.items():
            with naming_row(column, label), opened(sources_of(cell)[0], self.key) as stored:
                shapes.append(stored.shape)
        widths = Counter(shape[-1] for shape in shapes if len(shape) > 1)
        if not widths and len(set(shapes)) == 1 and min(shapes[0], default=0) >= MIN_SIZE_TO_JUDGE:
            Diagnostic(
                "vectors-as-bags",
                f"The cells of {column!r} are vectors of {shapes[0][0]:,} numbers. As bags, they are sets of "
                "single numbers, whose order is ignored.",
                "If they are embeddings, declare them with `qs.Vector()`.",
            ).warn()
        width = widths.most_common(1)[0][0] if widths else 1
        return BagColumn.of(column, self, width, usual_labels(cells, pd.DataFrame))


@dataclass(frozen=True, eq=False)
class BagKey:
    """Where a bag is, and what one reading of it showed."""

    cell: object
    label: Hashable
    size: int
    mean: Floats
    mean_square: Floats
    is_padded: bool


class BagScaling(NamedTuple):
    """The scaling of the bags' means, and the mean and standard deviation of the instances."""

    of_means: FeatureScaling
    centre: Instances
    scale: Instances

    @classmethod
    def fit(cls, keys: Cells, *, transforms: bool) -> Self:
        """The scaling of these training bags, each of which counts alike."""
        means = np.stack([key.mean for key in keys])
        centre = means.mean(axis=0)
        variance = np.mean([key.mean_square for key in keys], axis=0) - centre**2
        # A feature that never varied is left as it is, since it has only rounding error to standardise.
        scale = np.sqrt(np.where(variance > 1e-12 * centre**2, variance, 1))
        return cls(
            FeatureScaling.fit(means, transforms=transforms),
            centre.astype(np.float32),
            scale.astype(np.float32),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BagColumn(InputColumn):
    """A column of bags. `shapes` is that of one instance.

    Attributes:
        labels: The names of an instance's numbers, if the cells had any.
        scaling: That of the training rows; None before a fit.
    """

    kind = "bag"

    declaration: Bag
    labels: Labels = ()
    scaling: BagScaling | None = None

    @classmethod
    def of(cls, column: Hashable, declaration: Bag, width: int, labels: Labels) -> Self:
        """The column of bags whose instances have this width, not yet scaled."""
        return cls(column, jax.ShapeDtypeStruct((width,), np.float32), declaration=declaration, labels=labels)

    @property
    def feature_count(self) -> int:
        return self.shapes.shape[0]

    @property
    def branch(self) -> AttentionPooling:
        return AttentionPooling(sown_as=f"attention to {self.column}")

    # From a table to keys

    def cells(self, frame: pd.DataFrame) -> Cells:
        def key_of(label: Hashable, cell: object) -> BagKey:
            instances = self._instances(cell, label)
            size = len(instances)
            # Summed in 64 bits, so that the order of the instances cannot show.
            mean = instances.sum(axis=0, dtype=float) / size
            mean_square = np.einsum("ij,ij->j", instances, instances, dtype=float) / size
            return BagKey(cell, label, size, mean, mean_square, _is_padded(instances))

        return as_keys([key_of(*row) for row in frame[find_column(frame, self.column)].items()])

    def keys(self, frame: pd.DataFrame) -> Cells:
        keys = self.cells(frame)
        if padded := [key.label for key in keys if key.is_padded]:
            Diagnostic(
                "padded-bags",
                f"Bags in {self.column!r} end in instances of zeros (rows {first_few(padded)}). Those count "
                "as instances, and dilute the mean.",
                "If they are padding, remove them: bags may have any sizes.",
            ).warn()
        if self.scaling is not None:
            # The mean of a few instances strays further than any in training, but they themselves do not.
            large = np.array([key.size >= MIN_SIZE_TO_JUDGE for key in keys], bool)
            scaled = self.features(keys)[large]
            self.scaling.of_means.warn_if_unlike_training(scaled, self.column, frame.index[large])
        return keys

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        keys = [self.keys(frame) for frame in frames]
        return replace(
            self, scaling=self.scaling or BagScaling.fit(keys[0], transforms=self.transforms)
        ), np.concatenate(keys)

    def names(self, keys: Cells) -> list[str]:
        return [f"{key.size} {zlib.crc32(key.mean_square.astype(np.float32).tobytes())}" for key in keys]

    # From keys to arrays

    def features(self, keys: Cells) -> Features:
        assert self.scaling is not None
        return self.scaling.of_means(np.stack([key.mean for key in keys]))

    def length(self, key: BagKey, *, training: bool) -> int:
        return min(key.size, self.declaration.sample) if training else key.size

    def read(self, key: BagKey) -> Instances:
        return self._standardised(key, None)

    def read_for_training(self, key: BagKey, jitter: float, seed: int | None) -> Instances:
        if key.size <= self.declaration.sample:
            return self.read(key)
        # Validation has no seed, and so scores every epoch on the same instances.
        chosen = np.random.default_rng(seed or 0).choice(key.size, self.declaration.sample, replace=False)
        return self._standardised(key, np.sort(chosen))

    def positions(self, cell: object) -> list[NDArray[np.number] | None]:
        """For each of a cell's files, the coordinates that were stored beside its instances, if any were."""
        return [positions_in(source) for source in sources_of(cell)]

    def _standardised(self, key: BagKey, chosen: Indices | None) -> Instances:
        assert self.scaling is not None
        instances = self._instances(key.cell, key.label, chosen)
        if len(instances) != (key.size if chosen is None else len(chosen)):
            raise InputError(f"Row {key.label} of column {self.column!r} changed while it was in use.")
        centred = instances - self.scaling.centre
        centred /= self.scaling.scale
        return centred

    def _instances(self, cell: object, label: Hashable, chosen: Indices | None = None) -> Instances:
        """A cell's instances, checked: all of them, or those at the ascending positions `chosen`."""
        parts = []
        start = 0
        with naming_row(self.column, label):
            for source in sources_of(in_order(cell, self.labels, pd.DataFrame)):
                with opened(source, self.declaration.key) as stored:
                    matrix = self._as_matrix(stored)
                    stop = start + len(matrix)
                    rows = (
                        slice(None) if chosen is None else chosen[(start <= chosen) & (chosen < stop)] - start
                    )
                    with np.errstate(over="ignore"):
                        parts.append(np.asarray(matrix[rows], np.float32))
                start = stop
            instances = parts[0] if len(parts) == 1 else np.concatenate(parts)
            if not len(instances):
                raise InputError("Its bag is empty.", "If the input is missing, leave the cell empty.")
            if not np.isfinite(instances).all():
                raise InputError("It has values that are NaN or infinite.", "Leave those instances out.")
        return instances

    def _as_matrix(self, stored: Stored) -> Stored:
        """The array as (instances, width). A lone vector is one instance, unless those are numbers."""
        width = self.feature_count
        if not stored.size:
            return np.zeros((0, width), np.float32)
        if stored.ndim == 3 and len(stored) == 1:  # Some tools leave an axis of batches.
            stored = stored[0]
        elif stored.ndim == 1:
            stored = np.reshape(stored, (-1, 1) if width == 1 else (1, -1))
        if stored.ndim != 2:
            raise InputError(f"It has the shape {stored.shape}, and a bag's is (instances, width).")
        if stored.shape[1] != width:
            raise InputError(f"Its instances have the width {stored.shape[1]:,}, not {width:,}.")
        return stored

    # In words, and as stored

    def choices(self) -> list[str]:
        return [f"at most {self.declaration.sample} instances of {self.column!r} in a step"]

    def summary(self) -> str:
        instances = "numbers" if self.feature_count == 1 else f"vectors of {self.feature_count:,} numbers"
        return (
            f"{self.column!r} is a bag of {instances}, of which a step of training reads at most "
            f"{self.declaration.sample:,}."
        )

    def to_json(self) -> dict[str, Any]:
        assert self.scaling is not None
        return {
            "column": to_plain(self.column),
            "declaration": asdict(self.declaration),
            **({"labels": self.labels} if self.labels else {}),
            "scaling": self.scaling.of_means.to_json(),
            "centre": self.scaling.centre.tolist(),
            "scale": self.scaling.scale.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        centre, scale = (np.array(data[name], np.float32) for name in ("centre", "scale"))
        labels = tuple(data.get("labels", ()))
        column = cls.of(from_plain(data["column"]), Bag(**data["declaration"]), len(centre), labels)
        return replace(column, scaling=BagScaling(FeatureScaling.from_json(data["scaling"]), centre, scale))


def _is_padded(instances: Instances) -> bool:
    """Whether a bag ends in zeros, although it begins as an embedding does: with several fractions."""
    return not instances[-1].any() and bool(np.count_nonzero(instances[0] % 1) > 1)
