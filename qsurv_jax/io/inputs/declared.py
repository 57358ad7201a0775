"""Which columns of a table are inputs, and of what kind, where the call leaves that unsaid."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.inputs.array_files import is_array, missing_cells, naming_row, opened, sources_of
from qsurv_jax.io.inputs.bag_column import Bag, BagColumn
from qsurv_jax.io.inputs.column import Declaration, InputColumn, surveyed_cells
from qsurv_jax.io.inputs.keywords import reader_of
from qsurv_jax.io.inputs.scan_column import ScanColumn
from qsurv_jax.io.inputs.scan_declaration import Scan
from qsurv_jax.io.inputs.vector_column import Vector, VectorColumn
from qsurv_jax.io.tables.cells import find_column, find_columns, fold

DECLARED_KINDS: dict[str, tuple[type[Declaration], type[InputColumn]]] = {
    "vector": (Vector, VectorColumn),
    "bag": (Bag, BagColumn),
    "scan": (Scan, ScanColumn),
}
"""By its word, each kind's declaration, and the column that it becomes in a fit."""

Declared = dict[Hashable, Declaration]


def declared_inputs(frame: pd.DataFrame, keywords: Mapping[str, Any]) -> Declared | None:
    """The declaration of each input, if the call has a set of inputs and not one column for one backbone.

    A column that `inputs` only names is declared by the shapes in its cells. So is a column of arrays that
    would otherwise be a covariate.
    """
    given = keywords.get("inputs")
    image = keywords.get("image")
    is_one_name = isinstance(given, Hashable) and (not isinstance(given, tuple) or given in frame.columns)
    if keywords.get("backbone") is not None and given is None:
        return None
    if given is not None and is_one_name and image is None:
        has_code = keywords.get("backbone") is not None or reader_of(keywords) is not None
        if has_code or _inferred(frame, find_column(frame, given)) is None:
            return None
    if given is None:
        given = {}
    elif isinstance(given, set):  # Its own order differs from run to run, and so would the fit.
        given = dict.fromkeys(sorted(given, key=str))
    elif not isinstance(given, Mapping):
        given = dict.fromkeys([given] if is_one_name else as_list(given))
    named = dict(zip(find_columns(frame, given), given.values(), strict=True))
    declared = {name: _declaration(frame, name, value) for name, value in named.items()}

    images = (
        [] if image is None else [image] if isinstance(image, tuple) and image in frame else as_list(image)
    )
    taken = [*images, *(column for name, each in declared.items() for column in each.columns(name))]
    for name in _columns_of_arrays(frame, keywords, taken):
        declared[name] = _declaration(frame, name, None)
    lacks_images = any(missing_cells(frame[find_column(frame, name)]).any() for name in images)
    if not (declared or (images and (lacks_images or keywords.get("inputs") is not None))):
        return None
    if reader_of(keywords) is not None and not images:
        raise InputError(
            "A `reader` serves one column of `inputs`, which a `backbone=` of your own then reads.",
            "Give one, or put arrays or the paths of .npy, .npz or HDF5 files in the cells.",
        )
    return declared


def rows_with_input(frame: pd.DataFrame, column: Hashable) -> pd.DataFrame:
    """The rows whose cell in this column is not missing. There must be some."""
    present = ~missing_cells(frame[column])
    if not present.any():
        raise InputError(
            f"Column {column!r} is missing in every row that the model is fitted on.",
            "Leave it out of `inputs`; or, in cross-validation, let several folds have it.",
        )
    return frame[present]


def _declaration(frame: pd.DataFrame, column: Hashable, given: object) -> Declaration:
    """The declaration that the user gave as an object, as its class or as its word, or else left out."""
    if given is None:
        given = _inferred(frame, column)
    if given is None:
        raise InputError(
            f"Column {column!r} holds neither vectors nor bags.",
            "Declare volumes with `qs.Scan()`, name pictures with `image=`, or give a `backbone=`.",
        )
    if isinstance(given, str):
        check_choice("kind of input", given.lower(), DECLARED_KINDS)
        return DECLARED_KINDS[given.lower()][0]()
    if isinstance(given, type) and issubclass(given, Declaration):
        return given()
    if not isinstance(given, Declaration):
        kinds = ", ".join(f"`qs.{kind.__name__}()`" for kind, _ in DECLARED_KINDS.values())
        raise InputError(f"`inputs` declares {column!r} as {given!r}.", f"Give one of {kinds}.")
    return given


def _columns_of_arrays(
    frame: pd.DataFrame, keywords: Mapping[str, Any], taken: list[Hashable]
) -> list[Hashable]:
    """The columns that would be covariates, and whose first cell is an array."""
    left_out = set(map(fold, [*taken, *as_list(keywords.get("exclude") or ())]))
    features = keywords.get("features")
    wanted = None if features is None else set(map(fold, as_list(features)))
    found = []
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind != "O" or fold(name) in left_out or (wanted is not None and fold(name) not in wanted):
            continue
        cells = frame.iloc[:, position]
        present = cells.notna().to_numpy()
        if present.any() and is_array(cells.iloc[present.argmax()]):
            found.append(name)
    return found


def _inferred(frame: pd.DataFrame, column: Hashable) -> Declaration | None:
    """The kind that most of a sample of the cells have, if any. Another cell is refused when it is read."""
    cells = rows_with_input(frame, column)[column]
    shapes = []
    for label, cell in surveyed_cells(cells).items():
        if isinstance(cell, Mapping):
            return None
        sources = sources_of(cell)
        with naming_row(column, label), opened(sources[0]) as stored:
            shape = stored.shape
        while len(shape) > 1 and shape[0] == 1:
            shape = shape[1:]
        if shape[1:] == (1,):  # A column of numbers is read as a row of them is.
            shape = shape[:1]
        shapes.append(shape if len(sources) == 1 else (len(sources), shape[-1]))
    axes = Counter(map(len, shapes))
    if axes.most_common(1)[0][0] > 2:
        return None
    # A bag may have one instance, and vectors of many lengths are bags of numbers.
    is_bag = axes[2] > len(shapes) / 10 or Counter(shapes).most_common(1)[0][1] <= len(shapes) / 2
    return Bag() if is_bag else Vector()
