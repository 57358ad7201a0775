"""The column that a backbone reads. A row is arrays, alone or nested, of the same shapes in every row."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, ClassVar, Self, TypeAlias

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.streams import (
    call_reader,
    key_at,
    read_ahead,
    stack_rows,
    stream_batches,
    training_arguments,
)
from qsurv_jax._jax.trees import put_together, same_structure, take_apart
from qsurv_jax.core.blocks import Block, Positions, in_even_blocks
from qsurv_jax.core.training_data import ColumnBlock
from qsurv_jax.io.inputs.keywords import FILE_KEYWORDS, InputKeywords, Reader, given_keywords, reader_of
from qsurv_jax.io.tables.cells import find_column, from_plain, refuse, to_plain

Cells = NDArray[Any]
"""A key for each row. `InputColumn.read` turns a key into that row's arrays."""
Shapes: TypeAlias = PyTree
"""A row's structure, with a `jax.ShapeDtypeStruct` for each array."""

MAX_SURVEYED_ROWS = 32
LET_INPUTS_LACK = (
    "Give every row its input. To let rows lack it, declare it, as in `inputs={name: qs.Vector()}`; "
    "or for images, with `inputs={}`."
)
REREAD_ROWS = 8
"""A model's first predictions read this many of their rows twice, to notice a reader that draws at random."""


class Declaration(ABC):
    """What the user says of a column in `inputs={name: declaration}`. A subclass is a frozen dataclass."""

    def columns(self, column: Hashable) -> tuple[Hashable, ...]:
        """All the columns that a row's input is made from, with the named one first."""
        return (column,)

    @abstractmethod
    def survey(self, frame: pd.DataFrame, column: Hashable) -> "InputColumn":
        """The column with its shapes taken from the frame, all of whose rows have this input."""


@dataclass
class ReaderCheck:
    """What predictions have shown of a reader: the number of rows read twice, and whether any differed."""

    rows: int = 0
    varies: bool = False


@dataclass(frozen=True, eq=False)
class InputColumn:
    """A column of arrays, or of keys to them. Other kinds of input override what differs.

    A row is read when a batch needs it, so together the rows may be larger than memory.

    Attributes:
        kind: Its word, as in `Inputs.kinds`.
        saved_as: The entry of a saved model that holds `to_json()`.
        column: The column's name.
        shapes: The shapes and types of one row.
        reader: Turns a cell into that row's arrays; None if the cells are the arrays. It is not saved.
        declaration: What the user said of it, if it is a part of an `InputSet`.
        transforms: Whether its features get a power transform, as covariates do under `scaling="power"`.
    """

    kind: ClassVar[str] = "arrays"
    saved_as: ClassVar[str] = "inputs"

    column: Hashable
    shapes: Shapes
    reader: Reader | None = None
    declaration: Declaration | None = None
    transforms: bool = True

    # From the keywords of `fit`, and back

    @classmethod
    def named_columns(cls, frame: pd.DataFrame, keywords: InputKeywords) -> list[Hashable]:
        """The columns that the keywords name for this kind, the main one first. No cell is read."""
        return [keywords["inputs"]]

    @classmethod
    def from_keywords(cls, frame: pd.DataFrame, keywords: InputKeywords, *, first_release: bool) -> Self:
        """The column that the keywords describe, with its shapes taken from the frame."""
        return cls.survey(frame, keywords["inputs"], reader_of(keywords))

    @classmethod
    def survey(cls, frame: pd.DataFrame, column: Hashable, reader: Reader | None) -> Self:
        """The column with its shapes taken from the rows: from a sample of them, if each has to be read."""
        name = find_column(frame, column)
        cells = complete_column(frame, name)
        if reader is None:
            rows = (_as_arrays(cell, _row_of(name, label)) for label, cell in cells.items())
        else:
            sample = np.unique(np.linspace(0, len(cells) - 1, MAX_SURVEYED_ROWS).astype(int))
            keys = (key_at(cells.to_numpy(), position) for position in sample)
            rows = (_as_arrays(call_reader(reader, key), _result_for(key)) for key in keys)
        return cls(name, _common_shapes(rows), reader)

    def with_missing_codes(self, codes: Sequence[str]) -> Self:
        """The column that takes these codes for missing values, if it is of a kind that imputes them."""
        return self

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """All the columns that a row's input is made from, with `column` first."""
        return (self.column,)

    @property
    def groups(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The `columns` of each input, by its name."""
        return {self.column: self.columns}

    @property
    def image(self) -> "InputColumn | None":
        """The column of images that this is or has, if any."""
        return self if self.kind == "image" else None

    def keywords(self) -> InputKeywords:
        """The keywords of `fit` that name these columns."""
        return {"inputs": self.column}

    def differences(self, keywords: InputKeywords) -> list[str]:
        """Phrases for how this column is read, where the keywords of a continued fit ask for another way."""
        return unused_image_keywords(keywords)

    # What the model makes of it

    @property
    def kinds(self) -> frozenset[str]:
        """The kinds of input whose arrays the network reads; empty if it reads only features."""
        return frozenset({self.kind})

    @property
    def branch(self) -> nn.Module | None:
        """The built-in network that reads its arrays, as a part of an `InputSet`; None if there is none."""
        return None

    @property
    def feature_count(self) -> int:
        """The number of columns that it adds to the matrix of covariates, before the table's own."""
        return 0

    @property
    def feature_names(self) -> list[str]:
        """What each of those columns is."""
        return []

    @property
    def feature_blocks(self) -> list[ColumnBlock]:
        """The blocks among those columns."""
        return []

    # From a table to keys

    def cells(self, frame: pd.DataFrame) -> Cells:
        """The rows' keys, with nothing read or checked."""
        return complete_column(frame, self.column).to_numpy()

    def keys(self, frame: pd.DataFrame) -> Cells:
        """The rows' keys. What can be refused without a reader is refused now, not during a fit."""
        cells = complete_column(frame, self.column)
        if self.reader is None:
            for label, cell in cells.items():
                _conformed(cell, self.shapes, _row_of(self.column, label))
        return cells.to_numpy()

    def keys_for_prediction(self, frame: pd.DataFrame) -> Cells:
        """The rows' `keys`, with a warning if the reader gives a row other values each time."""
        keys = self.keys(frame)
        check = self._reader_check
        if self.reader is not None and len(keys) and check.rows < REREAD_ROWS and not check.varies:
            positions = np.linspace(0, len(keys) - 1, REREAD_ROWS).round().astype(int)
            check.varies = not all(self._reads_alike(key_at(keys, position)) for position in positions)
            check.rows += len(set(positions))
        if check.varies:
            Diagnostic(
                "random-reader",
                "The `reader` returns other values each time that it reads a row, so these predictions are "
                "random too.",
                "If it samples or augments for training, give it an argument `train`, and draw only if that "
                "is true.",
            ).warn()
        return keys

    @cached_property
    def _reader_check(self) -> ReaderCheck:
        return ReaderCheck()

    def _reads_alike(self, key: Any) -> bool:
        """Whether two readings of a row agree, to within rounding."""
        first, second = (jax.tree.leaves(self.read(key)) for _ in range(2))
        return all(
            np.allclose(one, other, rtol=1e-4, atol=1e-4 * np.abs(one).mean())
            if one.dtype.kind == "f" and one.size
            else np.array_equal(one, other)
            for one, other in zip(first, second, strict=True)
        )

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        """The column as the model will keep it, and the keys of the training and any validation rows."""
        return self, np.concatenate([self.keys(frame) for frame in frames])

    def names(self, keys: Cells) -> list[str]:
        """Text that tells the rows apart: a key, or a checksum of the arrays."""
        if self.reader is not None:
            return [name_of(key) for key in keys]
        rows = (jax.tree.leaves(self.read(key)) for key in keys)
        return [str(zlib.crc32(b"".join(leaf.tobytes() for leaf in row))) for row in rows]

    # From keys to arrays

    def features(self, keys: Cells) -> NDArray[np.float32]:
        """The rows' columns of the matrix of covariates, scaled, as (rows, `feature_count`)."""
        return np.zeros((len(keys), 0), np.float32)

    def length(self, key: Any, *, training: bool) -> int:
        """The number of instances that are read of a row that is a bag."""
        return 0

    def lengths(self, keys: Cells, *, training: bool) -> Positions | None:
        """The number of instances to which each row's bags are padded; None if there are none."""
        return None

    def read(self, key: Any) -> PyTree:
        """One row's arrays."""
        if self.reader is None:
            return _conformed(key, self.shapes, f"Column {self.column!r}")
        return self.read_afresh(key, None)

    def read_for_training(self, key: Any, jitter: float, seed: int | None) -> PyTree:
        """One row's arrays for a step of training, or with no seed for validation."""
        is_told = seed is not None and training_arguments(self.reader)
        row = self.read_afresh(key, seed) if is_told else self.read(key)
        return self.augmented(row, jitter, seed) if jitter and seed is not None else row

    def read_afresh(self, key: Any, seed: int | None) -> PyTree:
        """One row's arrays from the reader, which is told that it is training if there is a seed."""
        assert self.reader is not None
        return _conformed(call_reader(self.reader, key, seed), self.shapes, _result_for(key))

    def augmented(self, row: PyTree, jitter: float, seed: int) -> PyTree:
        """The row as training sees it. Plain arrays are not augmented."""
        return row

    def batches(
        self,
        keys: Cells,
        jitter: float,
        plan: Positions,
        seeds: Positions | None,
        lengths: Positions | None = None,
    ) -> Generator[PyTree, None, None]:
        """A batch for each step of `plan`, as `Inputs.batches` gives them."""
        if seeds is None or not (jitter or training_arguments(self.reader)):
            return stream_batches(self.read, keys, plan)

        def load(step: int) -> PyTree:
            rows = zip(plan[step].tolist(), seeds[step].tolist(), strict=True)
            return stack_rows([self.read_for_training(key_at(keys, row), jitter, seed) for row, seed in rows])

        return read_ahead(load, len(plan))

    def blocks(self, keys: Cells) -> Iterator[Block]:
        """The rows, whole and in order, in padded blocks."""
        return in_even_blocks(lambda plan: self.batches(keys, 0, plan, None), len(keys))

    def load(self, keys: Cells) -> PyTree:
        """All the rows, as one batch."""
        blocks = [self.zeros(0), *(block for block, _ in self.blocks(keys))]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(keys)], *blocks)

    def zeros(self, rows: int) -> PyTree:
        """A batch of so many rows of zeros."""
        return jax.tree.map(lambda leaf: np.zeros((rows, *leaf.shape), leaf.dtype), self.shapes)

    # In words, and as stored

    def choices(self) -> list[str]:
        """Phrases for those of the user's choices that change what a key gives."""
        return []

    def summary(self) -> str:
        """A sentence on what the backbone reads."""
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.shapes)
        return f"The backbone reads {self.column!r} as {shapes}."

    def to_json(self) -> dict[str, Any]:
        """All but the reader, as JSON data."""
        leaves: list[Shapes] = []
        structure = take_apart(self.shapes, leaves, f"The rows of {self.column!r}")
        arrays = [[leaf.shape, leaf.dtype.name] for leaf in leaves]
        return {"column": to_plain(self.column), "structure": structure, "arrays": arrays}

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        """The column that `to_json` stored, with this reader."""
        leaves: list[Shapes] = [jax.ShapeDtypeStruct(shape, np.dtype(name)) for shape, name in data["arrays"]]
        return cls(from_plain(data["column"]), put_together(data["structure"], iter(leaves)), reader)


def unused_image_keywords(keywords: InputKeywords) -> list[str]:
    """A phrase for each keyword about images that was given, for a model that reads none."""
    return [f"it has no `{name}`" for name in given_keywords(keywords, ("image", *FILE_KEYWORDS))]


def complete_column(frame: pd.DataFrame, column: Hashable) -> pd.Series:
    """The frame's column, which is refused if a cell is missing."""
    cells = frame[find_column(frame, column)]
    refuse(cells, cells.isna().to_numpy(), "is missing", LET_INPUTS_LACK, values=False)
    return cells


def surveyed_cells(cells: pd.Series) -> pd.Series:
    """At most `MAX_SURVEYED_ROWS` of the cells, evenly spaced."""
    return cells.iloc[:: math.ceil(len(cells) / MAX_SURVEYED_ROWS)]


def as_keys(items: Sequence[object]) -> Cells:
    """The items as a vector of objects, even if they are arrays or tuples of one length."""
    return np.fromiter(items, object, len(items))


def name_of(key: object) -> str:
    """A key as text; for an array, its checksum."""
    return str(zlib.crc32(key.tobytes()) if isinstance(key, np.ndarray) else key)


def _row_of(column: Hashable, label: Hashable) -> str:
    return f"Row {label} of column {column!r}"


def _result_for(key: object) -> str:
    return f"What `reader` returns for {repr(key)[:60]}"


def _as_arrays(row: object, where: str) -> PyTree[np.ndarray]:
    """The row with NumPy arrays for leaves. Nested lists of numbers are one array."""

    def as_array(leaf: object) -> np.ndarray:
        try:
            array = np.asarray(leaf)
        except ValueError:
            raise InputError(f"{where} has lists of unequal length. Pad them to one length.") from None
        is_vector_of_objects = array.dtype.kind == "O" and array.ndim == 1
        if is_vector_of_objects and all(isinstance(part, np.ndarray | list) for part in array):
            return as_array([as_array(part) for part in array])  # Parquet gives matrices like this.
        if not (array.dtype.kind in "biuf" or array.dtype.name == "bfloat16"):
            raise InputError(
                f"{where} holds {repr(leaf)[:40]}, not numbers. If it is a key or a path, give a `reader=` "
                "that turns it into arrays."
            )
        return array

    arrays = jax.tree.map(as_array, row, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(arrays):
        raise InputError(f"{where} holds no array. Give every row its input.")
    return arrays


def _is_list_of_numbers(value: object) -> bool:
    """Whether it is a list or tuple of numbers, or of nested lists of them."""
    return isinstance(value, list | tuple) and all(
        isinstance(part, Number | np.generic) or (isinstance(part, list) and _is_list_of_numbers(part))
        for part in value
    )


def _common_shapes(rows: Iterable[PyTree[np.ndarray]]) -> Shapes:
    """The first row's shapes, with the types that all the rows promote to, narrowed to 32 bits as in JAX."""
    rows = iter(rows)
    first = next(rows)
    leaves, structure = jax.tree.flatten(first)
    dtypes = [leaf.dtype for leaf in leaves]
    for row in rows:
        if same_structure(row, first):  # Any other is refused when it is read.
            dtypes = list(map(np.promote_types, dtypes, (leaf.dtype for leaf in jax.tree.leaves(row))))
    dtypes = [np.dtype(f"{dtype.kind}4") if dtype.itemsize > 4 else dtype for dtype in dtypes]
    return jax.tree.unflatten(structure, map(jax.ShapeDtypeStruct, (leaf.shape for leaf in leaves), dtypes))


def _conformed(row: object, shapes: Shapes, where: str) -> PyTree[np.ndarray]:
    """The row in the types of `shapes`. It is refused if its shapes differ, or if a value would change."""
    arrays = _as_arrays(row, where)
    found, wanted = (jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (arrays, shapes))
    if found != wanted:
        found, wanted = (str(each).replace("'(", "(").replace(")'", ")") for each in (found, wanted))
        raise InputError(
            f"{where} has the shape {found}, not {wanted}. Pad or crop every row to one shape, or declare a "
            "set of vectors with `qs.Bag()`."
        )

    def cast(array: np.ndarray, shape: jax.ShapeDtypeStruct) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = array.astype(shape.dtype)
        if not (np.isfinite(array).all() and np.isfinite(result).all()):
            raise InputError(
                f"{where} has values that are NaN or infinite. Replace them, and pass a mask too."
            )
        if shape.dtype.kind in "biu" and array.dtype != shape.dtype and not np.array_equal(result, array):
            raise InputError(
                f"{where} has values that {shape.dtype} cannot hold. Give every row one type, of 32 bits."
            )
        return result

    return jax.tree.map(cast, arrays, shapes)
