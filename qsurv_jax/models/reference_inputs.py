"""What a Cox reference can read of a network's input column: frozen features, or the arrays themselves."""

import math
from collections.abc import Hashable
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from qsurv_jax.io.inputs.column import InputColumn
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.models.schema import ColumnInputs, Schema
from qsurv_jax.training.backbone import Features, FrozenBackbone

MAX_VECTOR = 2048
MAX_FLATTENED = 256
"""The most numbers in a row that are taken as covariates: of vectors, and of arrays with several axes."""
MAX_VALUES = 2**26
"""And the most in all rows together, since they must be in memory at once."""


class InputFeatures:
    """The numbers that stand for each row's input. A row is read once, however often it is asked for.

    Attributes:
        column: What the network reads.
        frozen: Its fixed backbone, whose features are taken. If None, the row's own numbers are.
    """

    def __init__(self, column: InputColumn, frozen: FrozenBackbone | None) -> None:
        self.column = column
        self.frozen = frozen
        # The cells are held too, so that no other object can take the `id` of one.
        self._known: dict[Hashable, tuple[object, Features]] = {}

    @classmethod
    def of(cls, column: InputColumn | None, frozen: FrozenBackbone | None, rows: int) -> Self | None:
        """The features of a column of so many rows, or None if only a trained backbone could read it."""
        if column is None or isinstance(column, InputSet):  # A reference reads declared inputs by itself.
            return None
        if frozen is not None:
            return cls(column, frozen)
        shapes = [leaf.shape for leaf in jax.tree.leaves(column.zeros(0))]
        width = sum(math.prod(shape[1:]) for shape in shapes)
        limit = MAX_VECTOR if all(len(shape) <= 2 for shape in shapes) else MAX_FLATTENED
        is_small = width <= limit and width * rows <= MAX_VALUES
        return cls(column, None) if is_small and column.kind != "image" else None

    @property
    def description(self) -> str:
        """What the numbers are, as a phrase."""
        source = "each number in" if self.frozen is None else "each of the frozen backbone's features of"
        return f"{source} {self.column.column!r}"

    def __call__(self, frame: pd.DataFrame) -> Features:
        """The features, as (rows, features)."""
        cells = frame[find_columns(frame, self.column.columns)].to_numpy(object)
        keys = [tuple(map(_identity, row)) for row in cells]
        unread = {key: position for position, key in enumerate(keys) if key not in self._known}
        if unread:
            features = self._read(frame.iloc[list(unread.values())])
            for (key, position), row in zip(unread.items(), features, strict=True):
                self._known[key] = (cells[position], row)
        return np.stack([self._known[key][1] for key in keys])

    def _read(self, frame: pd.DataFrame) -> Features:
        keys = self.column.keys(frame)
        if self.frozen is not None:
            return self.frozen.features(ColumnInputs(self.column, keys), len(frame))
        leaves = jax.tree.leaves(self.column.load(keys))
        return np.hstack([np.reshape(leaf, (len(frame), -1)).astype(np.float32) for leaf in leaves])


class ScaledFeatures(NamedTuple):
    """`InputFeatures`, standardised on the rows of a fit."""

    source: InputFeatures
    centre: Features
    scale: Features

    @classmethod
    def fit(cls, source: InputFeatures, frame: pd.DataFrame) -> Self:
        """Each feature's mean and deviation in these rows. A frozen backbone has standardised its own."""
        features = source(frame)
        if source.frozen is not None:
            return cls(source, np.zeros_like(features[0]), np.ones_like(features[0]))
        scale = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0, dtype=float), np.inf)
        return cls(source, features.mean(axis=0, dtype=float).astype(np.float32), scale.astype(np.float32))

    def __call__(self, frame: pd.DataFrame) -> Features:
        """The standardised features, as (rows, features)."""
        return (self.source(frame) - self.centre) / self.scale


def encoded(frame: pd.DataFrame, schema: Schema, features: ScaledFeatures | None) -> Features:
    """The features of any input column, and then the covariates' inputs."""
    x = schema.matrix(frame)
    return x if features is None else np.hstack([features(frame), x])


def _identity(cell: object) -> Hashable:
    """A key's value, or for arrays and the like, which object it is."""
    return cell if isinstance(cell, str | bytes | int | float) else (id(cell),)
