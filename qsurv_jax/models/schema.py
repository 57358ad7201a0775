"""What a fitted model knows of tables."""

from collections.abc import Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import flax.linen as nn
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Indices
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.blocks import Block, Positions
from qsurv_jax.core.fitted import RowShape
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.training_data import ColumnBlock
from qsurv_jax.io.encoding.codes import with_value_codes
from qsurv_jax.io.encoding.cohort import as_frame, fingerprints
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.encoding.selection import Chosen, NoMatchError, chosen_rows
from qsurv_jax.io.inputs.column import Cells, InputColumn
from qsurv_jax.io.inputs.input_set import InputSet


@dataclass(frozen=True, eq=False)
class Schema:
    """How a model reads a table. The library's packages share it; it is not public.

    Attributes:
        columns: Those of the outcome.
        encoder: Of the covariates.
        inputs: The column of images or other arrays, or the set of several, if any.
        reading: How the fitted table's outcome was read, in words.
        fingerprints: A hash of each distinct row that was fitted; empty if the model keeps no record.
        strata, clusters: The groups that have a baseline hazard, and those that have a frailty, if any do.
        averaged_strata: If not zero, a network has so many strata, and every row is taken as their average.
        site: The one new stratum, if any, to which that average was recalibrated.
        recalibration: If the model was recalibrated, the rows of `Predictor.recalibration`.
    """

    columns: OutcomeColumns
    encoder: Encoder
    inputs: InputColumn | None = None
    reading: str = ""
    fingerprints: NDArray[np.uint64] = field(default_factory=lambda: np.zeros(0, np.uint64))
    strata: Groups | None = None
    clusters: Groups | None = None
    averaged_strata: int = 0
    site: Groups | None = None
    recalibration: Sequence[Mapping[str, Any]] = ()

    @property
    def kind(self) -> OutcomeKind:
        """The kind of outcome."""
        return self.columns.kind

    @property
    def row_shape(self) -> RowShape:
        """The shape of an encoded row."""
        return RowShape.of(self.width, None if self.stream is None else self.stream.zeros(0))

    @property
    def stream(self) -> InputColumn | None:
        """The inputs, if a backbone reads any arrays of theirs, and not only their features."""
        return self.inputs if self.inputs is not None and self.inputs.kinds else None

    @property
    def input_groups(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The table's columns that make each input, by its name."""
        return {} if self.inputs is None else self.inputs.groups

    @property
    def feature_count(self) -> int:
        """The number of the matrix's columns that are the inputs' features. They come first."""
        return 0 if self.inputs is None else self.inputs.feature_count

    @property
    def width(self) -> int:
        """The number of columns that a network reads: the matrix's, and an indicator for each stratum."""
        return self.feature_count + self.encoder.width + self.stratum_count

    @property
    def stratum_count(self) -> int:
        return self.averaged_strata or len(self.strata or ())

    def without_groups(self) -> Self:
        """The schema by which every row is of the average stratum, and of a new cluster."""
        columns = replace(self.columns, strata=None, frailty=None)
        count = self.stratum_count
        return replace(self, columns=columns, strata=None, clusters=None, averaged_strata=count, site=None)

    def cluster_codes(self, frame: pd.DataFrame) -> Indices:
        """Each row's cluster among those of the fit; `UNSEEN` for a new one, and if the column is absent."""
        if self.clusters is None or not self.clusters.are_named_in(frame):
            return np.full(len(frame), UNSEEN)
        return self.clusters.codes(frame)

    @property
    def blocks(self) -> list[ColumnBlock]:
        """The blocks among them: each input's features, and each group of covariates."""
        of_inputs = [] if self.inputs is None else self.inputs.feature_blocks
        of_table = self.encoder.blocks
        return of_inputs + [each._replace(columns=each.columns + self.feature_count) for each in of_table]

    def matrix(self, frame: pd.DataFrame, keys: Cells | None = None) -> NDArray[np.float32]:
        """The rows' matrix of covariates. `keys` are those of their inputs, if these are at hand."""
        x = self.encoder.transform(frame)
        if self.inputs is None or not self.feature_count:
            return x
        return np.hstack([self.inputs.features(self.inputs.keys(frame) if keys is None else keys), x])

    def with_indicators(self, x: NDArray[np.float32], frame: pd.DataFrame) -> NDArray[np.float32]:
        """The rows' matrix, followed by an indicator for each stratum if there are any."""
        count = self.stratum_count
        if not count:
            return x
        if self.site is not None and self.site.are_named_in(frame):
            self.site.stratum_codes(frame)  # It refuses any other.
        if self.strata is None:
            return np.hstack([x, np.full((len(x), count), 1 / count, np.float32)])
        return np.hstack([x, self.strata.stratum_codes(frame)[:, None] == np.arange(count)], dtype=np.float32)

    def encode(self, frame: pd.DataFrame) -> tuple[NDArray[np.float32], "ColumnInputs | None"]:
        """The rows as a model predicts from them: their matrix, and any arrays that a backbone reads."""
        if self.inputs is None:
            return self.with_indicators(self.matrix(frame), frame), None
        keys = self.inputs.keys_for_prediction(frame)
        x = self.with_indicators(self.matrix(frame, keys), frame)
        return x, None if self.stream is None else ColumnInputs(self.inputs, keys)

    def fingerprints_of(self, frame: pd.DataFrame, outcome: Outcome) -> NDArray[np.uint64]:
        """The hash of each of these rows, by which `fingerprints` would know it."""
        if self.inputs is None:
            return fingerprints(self.matrix(frame), outcome)
        keys = self.inputs.cells(frame)
        return fingerprints(self.matrix(frame, keys), outcome, self.inputs.names(keys))

    @property
    def method_needs(self) -> list[str]:
        """What a method must support to respect this outcome, by the names in `Method.supports`."""
        columns = self.columns
        needs = [
            name
            for name in ("entry", "weight", "causes", "bounds", "strata")
            if getattr(columns, name) is not None
        ]
        return [*needs, "resolution"] if columns.resolution else needs

    def zeros(self, rows: int) -> PyTree:
        """A batch of zeros, shaped like what a user's backbone reads."""
        return np.zeros((rows, self.width), np.float32) if self.stream is None else self.stream.zeros(rows)

    def groups_to_json(self) -> dict[str, Any]:
        """The strata, the clusters and any recalibration, as entries of a stored model's details."""
        return {
            "strata": self.strata and self.strata.to_json(),
            "clusters": None if self.clusters is None else self.clusters.to_json(),
            "averaged_strata": self.averaged_strata,
            "site": self.site and self.site.to_json(),
            "recalibration": list(self.recalibration),
        }

    def with_stored_groups(self, details: Mapping[str, Any]) -> Self:
        """The schema with what `groups_to_json` stored. A model of format 4 or less has none of it."""
        return replace(
            self,
            strata=Groups.from_json(details.get("strata")),
            clusters=Groups.from_json(details.get("clusters")),
            averaged_strata=details.get("averaged_strata", 0),
            site=Groups.from_json(details.get("site")),
            recalibration=tuple(details.get("recalibration", ())),
        )

    def chosen(self, frame: pd.DataFrame) -> Chosen:
        """The rows whose outcomes are the model's: those that the fit would have taken from this table."""
        frame = with_value_codes(as_frame(frame), self.columns, self.encoder.columns)
        take_bounds = any(column.take_bounds for column in self.encoder.offered)
        try:
            return chosen_rows(frame, self.columns.applicable_to(frame), take_bounds=take_bounds)
        except NoMatchError as error:
            raise InputError(
                f"{error} A model keeps the filter of its fit. To score other rows, give another, or '' for "
                "all."
            ) from None


@dataclass(frozen=True, eq=False)
class ColumnInputs:
    """The `training.dataset.Inputs` of a table: a column, and some rows' keys to it."""

    column: InputColumn
    keys: Cells
    names: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, column: InputColumn, keys: Cells) -> Self:
        """The inputs with their names, which only training needs."""
        return cls(column, keys, column.names(keys))

    @property
    def kinds(self) -> frozenset[str]:
        return self.column.kinds

    @property
    def branch(self) -> nn.Module | None:
        return set_branch(self.column)

    @property
    def lengths(self) -> Positions | None:
        return self.column.lengths(self.keys, training=True)

    def choices(self) -> list[str]:
        return self.column.choices()

    def take(self, rows: NDArray[np.integer]) -> Self:
        return type(self)(self.column, self.keys[rows], self.names and [self.names[row] for row in rows])

    def zeros(self, rows: int) -> PyTree:
        return self.column.zeros(rows)

    def batches(
        self, jitter: float, plan: Positions, seeds: Positions | None, lengths: Positions | None = None
    ) -> Generator[PyTree, None, None]:
        return self.column.batches(self.keys, jitter, plan, seeds, lengths)

    def blocks(self) -> Iterator[Block]:
        return self.column.blocks(self.keys)


def set_branch(inputs: InputColumn | None) -> nn.Module | None:
    """The built-in network of a set of inputs, if that is what they are and it has one."""
    return inputs.branch if isinstance(inputs, InputSet) else None
