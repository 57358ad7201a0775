"""A model's attention over its bags, with each instance's file and place, and how far it can be read."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import entr

from qsurv_jax._base.errors import InputError
from qsurv_jax.io.inputs.array_files import is_path, opened, sources_of
from qsurv_jax.io.inputs.bag_column import BagColumn
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.tables.cells import find_column
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor

NEAR_UNIFORM = 0.9
"""Attention is near uniform if its `evenness` is at least this."""
LITTLE_WEIGHT = 0.25
"""With a `network_weight` under this, predictions come mostly from the anchor, which reads a bag's mean."""
ROWS_PER_BLOCK = 256


def bags_of(model: Predictor) -> dict[Hashable, BagColumn]:
    """The columns of bags that the model's networks attend to, by name."""
    inputs = model.schema.inputs
    parts = inputs.parts if isinstance(model, Model) and isinstance(inputs, InputSet) else ()
    return {part.column: part for part in parts if isinstance(part, BagColumn)}


def check_bags(model: Predictor) -> Model:
    """The model, if it has any attention."""
    if not (isinstance(model, Model) and bags_of(model)):
        raise InputError("This model has no attention.", "That needs a network and a column of bags.")
    return model


def instance_tables(model: Predictor, frame: pd.DataFrame, bag: Hashable) -> Iterator[pd.DataFrame]:
    """For each row, a table of its bag's instances, which is empty if it has no bag.

    The columns are the `instance`, counted from 0 through the bag; its `file`, or "" if the cell is an array;
    the `x` and `y` that the file has for it, or NaN; and its attention `weight`.
    """
    model = check_bags(model)
    bags = bags_of(model)
    for start in range(0, len(frame), ROWS_PER_BLOCK):
        rows = frame.iloc[start : start + ROWS_PER_BLOCK]
        by_row = model.attention(rows, bag)
        column = next(iter(bags.values())) if bag is None else bags[bag]
        for cell, weights in zip(rows[find_column(rows, column.column)], by_row, strict=True):
            files, places = _origins(column, cell) if len(weights) else ([], np.zeros((0, 2)))
            origin = {"file": pd.Series(files, dtype=str), "x": places[:, 0], "y": places[:, 1]}
            yield pd.DataFrame({"instance": np.arange(len(weights)), **origin, "weight": weights})


def _origins(column: BagColumn, cell: object) -> tuple[list[str], np.ndarray]:
    """The file of each of a cell's instances, and their coordinates as (instances, 2)."""
    files = []
    places = []
    for source, positions in zip(sources_of(cell), column.positions(cell), strict=True):
        with opened(source, column.declaration.key) as stored:
            count = stored.size // column.feature_count
        files += [str(source) if is_path(source) else ""] * count
        if positions is None or len(positions) != count or positions.shape[1] < 2:
            positions = np.full((count, 2), np.nan)
        places.append(positions[:, :2].astype(float))
    return files, np.concatenate(places)


def evenness(weights: ArrayLike) -> float:
    """The effective number of instances, `exp(-sum(a log a))`, as a share of all. It is 1 if all weigh alike.

    References:
        Hill (1973). Diversity and evenness: a unifying notation and its consequences. Ecology 54.
    """
    values = np.asarray(weights, float)
    return float(np.exp(entr(values).sum()) / len(values))


def network_weight(model: Model) -> float:
    """How much of its networks' departure from the anchor the model keeps, as a mean over time.

    With several causes it is the largest. A model with no anchor has 1.
    """
    if not model.is_anchored:
        return 1.0
    return float(np.asarray(model.fitted.states["network_weight"])[..., 0].mean(axis=0).max())
