"""Several inputs in one model, any of which a row may lack.

An input reaches the model in one or both of two ways. Its *features* join the covariates as a block, where
the anchor reads them too. Its arrays go to its *branch* of the network, in a batch of this form:

    {name: {"values": (rows, ...), "present": (rows,)}}
    {name: {"values": (rows, instances, width), "present": (rows, instances)}}    for a bag

What is not present is zero. Each part is an `InputColumn`, and is handed only the rows that have it.
"""

from collections.abc import Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.streams import read_ahead
from qsurv_jax.core.blocks import INPUT_ROWS_PER_BLOCK, Block, Positions
from qsurv_jax.core.training_data import ColumnBlock
from qsurv_jax.io.encoding.codes import codes_of, parse_missing
from qsurv_jax.io.inputs.array_files import missing_cells
from qsurv_jax.io.inputs.column import Cells, InputColumn, as_keys, unused_image_keywords
from qsurv_jax.io.inputs.declared import DECLARED_KINDS, rows_with_input
from qsurv_jax.io.inputs.features import Features
from qsurv_jax.io.inputs.image_column import ImageColumn
from qsurv_jax.io.inputs.keywords import InputKeywords, Reader
from qsurv_jax.io.tables.cells import find_column, fold, rows_at
from qsurv_jax.networks.pooling import Branches

PART_KINDS = {word: column for word, (_, column) in DECLARED_KINDS.items()} | {"image": ImageColumn}
MIN_LENGTH = 64
MAX_VALUES_PER_BLOCK = 2**24
"""Bounds the memory of a prediction, unless one bag alone is larger."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InputSet(InputColumn):
    """The inputs of a model that declares them. A row's key has each part's key, or None where it lacks one.

    Attributes:
        column: The first part's.
        parts: Any image comes first.
        incomplete: For each part, whether a training row lacked it; None before a fit. If so, one more
            feature marks such rows.
        own_backbone: Whether a user's backbone reads all the parts, in place of their branches.
    """

    saved_as = "input_set"

    parts: tuple[InputColumn, ...]
    incomplete: tuple[bool, ...] | None = None
    own_backbone: bool = False

    @classmethod
    def of(cls, parts: Sequence[InputColumn], **others: Any) -> Self:
        """The set of these parts."""
        return cls(parts[0].column, None, parts[0].reader, parts=tuple(parts), **others)

    # From the keywords of `fit`, and back

    @classmethod
    def named_columns(cls, frame: pd.DataFrame, keywords: InputKeywords) -> list[Hashable]:
        images = [] if keywords.get("image") is None else ImageColumn.named_columns(frame, keywords)
        declared = [column for name, each in _declared(keywords).items() for column in each.columns(name)]
        return list(dict.fromkeys([*images, *(find_column(frame, name) for name in declared)]))

    @classmethod
    def from_keywords(cls, frame: pd.DataFrame, keywords: InputKeywords, *, first_release: bool) -> Self:
        missing = parse_missing(keywords.get("missing"))
        parts = [
            each.survey(rows_with_input(frame, name), name).with_missing_codes(codes_of(missing, name))
            for name, each in _declared(keywords).items()
        ]
        if keywords.get("image") is not None:
            rows = rows_with_input(frame, ImageColumn.named_columns(frame, keywords)[0])
            parts.insert(0, ImageColumn.from_keywords(rows, keywords, first_release=False))
        if len({str(part.column) for part in parts}) < len(parts):
            raise InputError(f"Column {parts[0].column!r} is named as two inputs.", "Name it once.")
        return cls.of(parts, own_backbone=keywords.get("backbone") is not None)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(column for part in self.parts for column in part.columns))

    @property
    def groups(self) -> dict[Hashable, tuple[Hashable, ...]]:
        return {part.column: part.columns for part in self.parts}

    @property
    def image(self) -> InputColumn | None:
        return self.parts[0].image

    def keywords(self) -> InputKeywords:
        declared = {part.column: part.declaration for part in self.parts if part is not self.image}
        return {**({} if self.image is None else self.image.keywords()), "inputs": declared}

    def differences(self, keywords: InputKeywords) -> list[str]:
        found = unused_image_keywords(keywords) if self.image is None else self.image.differences(keywords)
        given: Any = keywords.get("inputs")
        if given is None:
            return found
        own = _declared(self.keywords())
        if not isinstance(given, Mapping):
            given = dict.fromkeys(given if isinstance(given, list | tuple) else [given])
        asked = {fold(name): value for name, value in given.items()}
        is_same = asked.keys() == set(map(fold, own)) and all(
            asked[fold(name)] in (None, each, type(each), type(each).__name__.lower())
            for name, each in own.items()
        )
        return found if is_same else [*found, f"its `inputs` is {own!r}"]

    # What the model makes of the parts

    @property
    def streamed(self) -> tuple[int, ...]:
        """The positions of the parts whose arrays the network reads."""
        return tuple(
            index for index, part in enumerate(self.parts) if self.own_backbone or part.branch is not None
        )

    @property
    def kinds(self) -> frozenset[str]:
        return frozenset(self.parts[index].kind for index in self.streamed)

    @property
    def branch(self) -> Branches | None:
        if self.own_backbone or not self.streamed:
            return None
        branches = {str(part.column): part.branch for part in self.parts if part.branch is not None}
        return Branches(tuple(branches), tuple(branches.values()))

    @property
    def feature_names(self) -> list[str]:
        names = [f"{part.column}[{index}]" for part in self.parts for index in range(part.feature_count)]
        marked = zip(self.parts, self.incomplete or (), strict=False)
        return names + [f"{part.column} is missing" for part, is_incomplete in marked if is_incomplete]

    @property
    def feature_count(self) -> int:
        return sum(part.feature_count for part in self.parts) + sum(self.incomplete or ())

    @property
    def feature_blocks(self) -> list[ColumnBlock]:
        ends = np.cumsum([part.feature_count for part in self.parts])
        return [
            ColumnBlock(part.column, np.arange(end - part.feature_count, end))
            for part, end in zip(self.parts, ends, strict=True)
            if part.feature_count
        ]

    # From a table to keys

    def cells(self, frame: pd.DataFrame) -> Cells:
        return _joined([_spread(part.cells, frame, _has(part, frame)) for part in self.parts])

    def keys(self, frame: pd.DataFrame) -> Cells:
        by_part = []
        for part, was_incomplete in zip(self.parts, self.incomplete or (), strict=True):
            present = _has(part, frame)
            by_part.append(_spread(part.keys, frame, present))
            if not (was_incomplete or present.all()):
                rows = rows_at(frame[find_column(frame, part.column)], ~present, values=False)
                finding = f"Column {part.column!r} is missing in {rows}, as it never was in training."
                Diagnostic("unexpected-missing", f"{finding} The training mean stands in.").warn()
        return _joined(by_part)

    def keys_for_prediction(self, frame: pd.DataFrame) -> Cells:
        return self.keys(frame)

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        parts = []
        by_part = []
        incomplete = []
        for part in self.parts:
            present = [_has(part, frame) for frame in frames]
            keys = np.full(sum(map(len, frames)), None, object)
            if present[0].any():  # Only a continued fit can have none.
                rows = [frame[has] for frame, has in zip(frames, present, strict=True) if has.any()]
                part, found = replace(part, transforms=self.transforms).for_training(rows, progress=progress)
                keys[np.concatenate(present)] = found
            parts.append(part)
            by_part.append(keys)
            incomplete.append(not present[0].all())
        fitted = replace(self, parts=tuple(parts), incomplete=self.incomplete or tuple(incomplete))
        return fitted, _joined(by_part)

    def names(self, keys: Cells) -> list[str]:
        def name(part: InputColumn, key: object) -> str:
            # A row is known by its file's name, since the folder may move.
            return "" if key is None else part.names(as_keys([key]))[0].rpartition("/")[2]

        return ["|".join(map(name, self.parts, row)) for row in keys]

    # From keys to arrays

    def features(self, keys: Cells) -> Features:
        blocks = []
        indicators = []
        for index, (part, is_incomplete) in enumerate(zip(self.parts, self.incomplete or (), strict=True)):
            present = np.array([row[index] is not None for row in keys], bool)
            block = np.zeros((len(keys), part.feature_count), np.float32)
            if part.feature_count and present.any():
                block[present] = part.features(as_keys([row[index] for row in keys[present]]))
            blocks.append(block)
            indicators += [~present[:, None]] if is_incomplete else []
        return np.hstack([*blocks, *indicators], dtype=np.float32)

    def lengths(self, keys: Cells, *, training: bool) -> Positions | None:
        bags = [(index, self.parts[index]) for index in self.streamed if self.parts[index].kind == "bag"]
        if not bags:
            return None

        def longest(row: Sequence[object]) -> int:
            sizes = (
                bag.length(row[index], training=training) for index, bag in bags if row[index] is not None
            )
            return max(sizes, default=0)

        sizes = [longest(row) for row in keys]
        # In training no bag is longer than its sample, so padding further would be waste.
        limit = max(bag.declaration.sample for _, bag in bags) if training else np.inf  # type: ignore[union-attr]
        return np.array([min(_padded_length(size), limit) for size in sizes], int)

    def batches(
        self,
        keys: Cells,
        jitter: float,
        plan: Positions,
        seeds: Positions | None,
        lengths: Positions | None = None,
    ) -> Generator[PyTree, None, None]:
        if lengths is None and (of_rows := self.lengths(keys, training=True)) is not None:
            lengths = of_rows[plan].max(axis=1)

        def load(step: int) -> PyTree:
            def read(part: InputColumn, key: object, position: int) -> np.ndarray:
                return part.read_for_training(
                    key, jitter, None if seeds is None else int(seeds[step, position])
                )

            return self._batch(
                keys[plan[step]], len(plan[step]), 0 if lengths is None else lengths[step], read
            )

        return read_ahead(load, len(plan))

    def blocks(self, keys: Cells) -> Iterator[Block]:
        lengths = self.lengths(keys, training=False)
        lengths = np.zeros(len(keys), int) if lengths is None else lengths
        width = sum(part.feature_count for part in self.parts if part.kind == "bag")

        def capacity(length: int) -> int:
            return int(np.clip(MAX_VALUES_PER_BLOCK // max(length * width, 1), 1, INPUT_ROWS_PER_BLOCK))

        start = 0
        while start < len(keys):
            longest = np.maximum.accumulate(lengths[start : start + INPUT_ROWS_PER_BLOCK])
            count = sum(rows <= capacity(length) for rows, length in enumerate(longest, 1))
            length = longest[count - 1]
            yield self._batch(keys[start : start + count], capacity(length), length, _read_whole), count
            start += count

    def load(self, keys: Cells) -> PyTree:
        lengths = self.lengths(keys, training=False)
        return self._batch(keys, len(keys), 0 if lengths is None else lengths.max(initial=0), _read_whole)

    def zeros(self, rows: int) -> PyTree:
        # With no rows, a length of zero stands for any.
        return self._batch(as_keys([]), rows, MIN_LENGTH if rows else 0, _read_whole)

    def _batch(self, keys: Cells, rows: int, length: int, read: Any) -> PyTree:
        """The arrays that `read(part, key, position)` gives, padded to so many rows and instances."""
        batch = {}
        for index in self.streamed:
            part = self.parts[index]
            is_bag = part.kind == "bag"
            present = np.zeros((rows, length) if is_bag else rows, bool)
            values = np.zeros((*present.shape, *part.shapes.shape), np.float32)
            for position, row in enumerate(keys):
                if row[index] is not None:
                    array = read(part, row[index], position)
                    where = (position, slice(len(array))) if is_bag else position
                    values[where] = array
                    present[where] = True
            batch[str(part.column)] = {"values": values, "present": present}
        return batch

    # In words, and as stored

    def choices(self) -> list[str]:
        return [choice for part in self.parts for choice in part.choices()]

    def summary(self) -> str:
        lacking = " Some rows lack it."
        pairs = zip(self.parts, self.incomplete or (), strict=True)
        return "\n".join(part.summary() + lacking * is_incomplete for part, is_incomplete in pairs)

    def to_json(self) -> dict[str, Any]:
        parts = [[part.kind, part.to_json()] for part in self.parts]
        return {"parts": parts, "incomplete": self.incomplete, "own_backbone": self.own_backbone}

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        parts = [PART_KINDS[kind].from_json(stored, reader) for kind, stored in data["parts"]]
        return cls.of(parts, incomplete=tuple(data["incomplete"]), own_backbone=data["own_backbone"])


def _declared(keywords: InputKeywords) -> Mapping[Hashable, Any]:
    declared = keywords["inputs"]
    assert isinstance(declared, Mapping)
    return declared


def _has(part: InputColumn, frame: pd.DataFrame) -> np.ndarray:
    """Which rows have the input."""
    return ~missing_cells(frame[find_column(frame, part.column)])


def _spread(keys_of: Any, frame: pd.DataFrame, present: np.ndarray) -> Cells:
    """The keys of the rows that are present, and None for the others."""
    keys = np.full(len(frame), None, object)
    if present.any():
        keys[present] = keys_of(frame if present.all() else frame[present])
    return keys


def _joined(by_part: Sequence[Cells]) -> Cells:
    return as_keys(list(zip(*by_part, strict=True)))


def _read_whole(part: InputColumn, key: object, position: int) -> np.ndarray:
    return part.read(key)


def _padded_length(size: int) -> int:
    """The next of 64, 256, 1024, 2048, 4096 and so on. They are few, since each costs a compilation."""
    length = MIN_LENGTH
    while length < size:
        length *= 4 if length < 1024 else 2
    return length
