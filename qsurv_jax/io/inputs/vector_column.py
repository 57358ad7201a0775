"""A column of vectors, such as gene expression or an embedding. They join the covariates as a block."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.io.inputs.array_files import Labels, in_order, naming_row, opened, usual_labels
from qsurv_jax.io.inputs.column import Cells, Declaration, InputColumn, as_keys, surveyed_cells
from qsurv_jax.io.inputs.features import Features, FeatureScaling
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.io.tables.cells import find_column, from_plain, parse_number, to_plain


@dataclass(frozen=True)
class Vector(Declaration):
    """Declares a column whose cells are vectors of one width, as in `inputs={"rna": qs.Vector()}`.

    A cell is an array, a list, or the path of a `.npy`, `.npz` or HDF5 file. The components are scaled as
    numeric covariates are, and form a block with a prior variance of its own. A NaN among them is imputed.
    The components of a pandas Series are matched by their names.

    Attributes:
        key: The name of the array, in files that hold several. By default it is `features`, or the only one.
    """

    key: str | None = None

    def survey(self, frame: pd.DataFrame, column: Hashable) -> "VectorColumn":
        widths: Counter[int] = Counter()
        cells = surveyed_cells(frame[column])
        for label, cell in cells.items():
            with naming_row(column, label):
                widths[len(_read_vector(cell, self.key))] += 1
        return VectorColumn.of(column, self, widths.most_common(1)[0][0], usual_labels(cells, pd.Series))


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorColumn(InputColumn):
    """A column of vectors. A row's key is its vector, unscaled.

    Attributes:
        labels: The names of the components, if the cells had any.
        missing_codes: The numbers that stand for a missing component.
        scaling: That of the training rows; None before a fit.
    """

    kind = "vector"

    declaration: Vector
    labels: Labels = ()
    missing_codes: tuple[float, ...] = ()
    scaling: FeatureScaling | None = None

    @classmethod
    def of(cls, column: Hashable, declaration: Vector, width: int, labels: Labels) -> Self:
        """The column of vectors of this width, not yet scaled."""
        return cls(column, jax.ShapeDtypeStruct((width,), np.float32), declaration=declaration, labels=labels)

    def with_missing_codes(self, codes: Sequence[str]) -> Self:
        numbers = [float(parse_number(code)) for code in codes]
        return replace(self, missing_codes=tuple(filter(math.isfinite, numbers)))

    @property
    def feature_count(self) -> int:
        return self.shapes.shape[0]

    def cells(self, frame: pd.DataFrame) -> Cells:
        vectors = []
        for label, cell in frame[find_column(frame, self.column)].items():
            with naming_row(self.column, label):
                vectors.append(_read_vector(in_order(cell, self.labels, pd.Series), self.declaration.key))
                if len(vectors[-1]) != self.feature_count:
                    raise InputError(f"Its width is {len(vectors[-1]):,}, not {self.feature_count:,}.")
                vectors[-1][np.isin(vectors[-1], self.missing_codes)] = np.nan
        return as_keys(vectors)

    def keys(self, frame: pd.DataFrame) -> Cells:
        keys = self.cells(frame)
        if self.scaling is not None:
            self.scaling.warn_if_unlike_training(self.features(keys), self.column, frame.index)
        return keys

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        keys = [self.keys(frame) for frame in frames]
        return replace(
            self,
            scaling=self.scaling or FeatureScaling.fit(np.stack(list(keys[0])), transforms=self.transforms),
        ), np.concatenate(keys)

    def names(self, keys: Cells) -> list[str]:
        return [""] * len(keys)  # The features tell the rows apart.

    def features(self, keys: Cells) -> Features:
        assert self.scaling is not None
        return self.scaling(np.stack(list(keys)))

    def read(self, key: Floats) -> Features:
        return self.features(as_keys([key]))[0]

    def summary(self) -> str:
        return f"{self.column!r} is a vector of {self.feature_count:,} numbers."

    def to_json(self) -> dict[str, Any]:
        assert self.scaling is not None
        return {
            "column": to_plain(self.column),
            "declaration": asdict(self.declaration),
            **({"labels": self.labels} if self.labels else {}),
            **({"missing_codes": self.missing_codes} if self.missing_codes else {}),
            "scaling": self.scaling.to_json(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        scaling = FeatureScaling.from_json(data["scaling"])
        labels = tuple(data.get("labels", ()))
        column = cls.of(
            from_plain(data["column"]), Vector(**data["declaration"]), len(scaling.centre), labels
        )
        return replace(column, scaling=scaling, missing_codes=tuple(data.get("missing_codes", ())))


def _read_vector(cell: object, key: str | None) -> Floats:
    with opened(cell, key) as stored:
        if sum(length > 1 for length in stored.shape) > 1:
            raise InputError(
                f"It has the shape {stored.shape}, and so is no vector.",
                "Declare a set of vectors with `qs.Bag()`.",
            )
        vector = np.array(stored, float).ravel()
    if not len(vector):
        raise InputError("Its vector is empty.", "If the input is missing, leave the cell empty.")
    if np.isinf(vector).any():
        raise InputError("It has infinite values.", "Correct them, or make them NaN.")
    return vector
