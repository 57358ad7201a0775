"""The things that a model reads: each plain covariate, each block of covariates, and each input.

Each is a group of the table's columns under one name. Importance, explanations and the report speak of these.
"""

from collections.abc import Hashable, Iterable

import pandas as pd

from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.tables import cells
from qsurv_jax.models.predictor import Predictor

Groups = dict[Hashable, tuple[Hashable, ...]]
"""The table's columns, by the name of their group."""


def plain_covariates(encoder: Encoder) -> list[Hashable]:
    """The covariates that are in no block. Beside omics or slides, they are the clinical columns."""
    return [column.name for column in encoder.columns if not column.block]


def block_groups(encoder: Encoder, inputs: Iterable[Hashable]) -> Groups:
    """The blocks of covariates. One that has the name of a covariate or an input is marked as a block."""
    taken = set(map(cells.fold, [*encoder.features, *inputs]))
    return {
        f"{name} (block)" if cells.fold(name) in taken else name: columns
        for name, columns in encoder.groups.items()
    }


def model_groups(model: Predictor) -> Groups:
    """Each plain covariate, then each block, then each input, and then the columns of any strata."""
    encoder = model.schema.encoder
    strata = model.schema.columns.strata
    inputs = model.schema.input_groups | ({", ".join(map(str, strata)): strata} if strata else {})
    return {name: (name,) for name in plain_covariates(encoder)} | block_groups(encoder, inputs) | inputs


def chosen_groups(model: Predictor, columns: Iterable[Hashable] | None) -> Groups:
    """The groups that the user named, by default all. A block's column may be named by itself."""
    groups = model_groups(model)
    if columns is None:
        return groups
    known = {name: (name,) for name in model.features} | groups
    names = pd.DataFrame(columns=pd.Index(list(known), tupleize_cols=False))
    asked = [columns] if isinstance(columns, str) else list(columns)
    return {name: known[name] for name in cells.find_columns(names, asked)}


def model_columns(model: Predictor, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame's columns that the model reads, named as in the fit."""
    of_inputs = (column for columns in model.schema.input_groups.values() for column in columns)
    present = set(map(cells.fold, frame.columns))
    grouping = (name for name in model.schema.columns.grouping if cells.fold(name) in present)
    names = list(dict.fromkeys([*model.features, *of_inputs, *grouping]))
    return frame[cells.find_columns(frame, names)].set_axis(pd.Index(names, tupleize_cols=False), axis=1)
