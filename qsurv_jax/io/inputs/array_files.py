"""Cells that are arrays of numbers, or the paths of `.npy`, `.npz` and HDF5 files that hold them."""

import os
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.errors import InputError, check_limit, first_few, suggestion

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
ARRAY_SUFFIXES = (".npy", ".npz", *HDF5_SUFFIXES)
FEATURE_NAMES = ("features", "feats", "embeddings", "embedding")
"""What slide tools, such as CLAM, Trident and STAMP, call the array of a file that has several."""
POSITION_NAMES = ("coords", "coordinates")
SEPARATOR = ";"
"""Stands between the paths in a cell that names several files."""
READ_ERRORS = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error, TokenError)

Stored = Any
"""An array that may still be on disk: NumPy's, a memory map, or an HDF5 dataset."""
Labels = tuple[str, ...]
"""The names of a vector's components, or of the numbers of a bag's instance. Empty if they have none."""


def is_path(cell: object) -> bool:
    return isinstance(cell, str | os.PathLike)


def is_array(cell: object) -> bool:
    """Whether the cell is an array, or a list of numbers or of arrays."""
    if isinstance(cell, list | tuple):
        return not any(isinstance(part, str | bytes | os.PathLike | dict) for part in cell)
    return getattr(cell, "ndim", 0) > 0


def missing_cells(column: pd.Series) -> Mask:
    """The rows that have no input: those with no value, with blank text, or with a vector of NaNs."""

    def is_blank(cell: Any) -> bool:
        if isinstance(cell, str):
            return not cell.strip()
        if not (is_array(cell) and getattr(cell, "ndim", 1) == 1 and len(cell)):
            return False
        if isinstance(cell, list | tuple):
            return all(pd.isna(part) is True for part in cell)
        return bool((pd.isna(np.asarray(cell)) | np.ma.getmask(cell)).all())

    return column.isna().to_numpy() | np.fromiter(map(is_blank, column), bool, len(column))


def sources_of(cell: Any) -> list[object]:
    """The files that a cell names, or else the cell itself."""
    if isinstance(cell, str) and SEPARATOR in cell and not Path(cell).exists():
        return [part.strip() for part in cell.split(SEPARATOR) if part.strip()]
    is_list = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim == 1)
    if is_list and len(cell) and is_path(cell[0]):
        return list(cell)
    return [cell]


@contextmanager
def opened(source: object, key: str | None = None) -> Iterator[Stored]:
    """The array that a cell is or names, of which only the rows that are indexed need be read.

    Args:
        key: The array's name, in a file that holds several. By default it is the only one, or the one with a
            name among `FEATURE_NAMES`.
    """
    if not is_path(source):
        yield _in_memory(source)
        return
    path = Path(str(source)).expanduser()
    try:
        with arrays_in(path) as arrays:
            array = arrays[_chosen_name(arrays, key, path)]
            if array.dtype.kind not in "biuf":
                raise InputError(f"{path} holds {array.dtype}, not numbers.")
            check_limit("encoded values", array.size, str(path), "Use a part of it.")
            yield array
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except READ_ERRORS as error:
        raise InputError(f"{path} is damaged, or is not what its name says: {error}") from None


def usual_labels(cells: Iterable[object], kind: type) -> Labels:
    """The labels that most cells have, counting those that are of this kind: a Series, or a DataFrame."""
    return Counter(_labels_of(cell, kind) for cell in cells).most_common(1)[0][0]


def in_order(cell: Any, labels: Labels, kind: type) -> Any:
    """The cell with its numbers in the order of these labels. If either has none, they go by position."""
    own = _labels_of(cell, kind)
    if own == labels or not (own and labels):
        return cell
    lacking = [repr(label) for label in Counter(labels) - Counter(own)]
    extra = [repr(label) for label in Counter(own) - Counter(labels)]
    if lacking or extra:
        finding = f"It lacks {first_few(lacking)}." if lacking else f"It also has {first_few(extra)}."
        raise InputError(finding, "Give every row the same names, with NaN for a vector's unknown values.")
    if len(set(own)) < len(own):
        raise InputError("Its names are in another order, and some repeat.", "Give every row one order.")
    return cell[list(labels)]


def _labels_of(cell: Any, kind: type) -> Labels:
    """The names along the cell's last axis, if they are text."""
    names = tuple(cell.axes[-1].tolist()) if isinstance(cell, kind) else ()  # type: ignore[attr-defined]
    return names if all(isinstance(name, str) for name in names) else ()


def positions_in(source: object) -> NDArray[np.number] | None:
    """The coordinates that a slide tool stored beside the instances of a file, or None."""
    if not is_path(source):
        return None
    with arrays_in(Path(str(source)).expanduser()) as arrays:
        name = next((name for name in POSITION_NAMES if name in arrays), None)
        return None if name is None else np.asarray(arrays[name]).reshape(-1, arrays[name].shape[-1])


@contextmanager
def naming_row(column: object, label: object) -> Iterator[None]:
    """A context in which an error about a cell also says where the cell is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Row {label} of column {column!r}: {error.finding}", error.advice) from None


@contextmanager
def arrays_in(path: Path) -> Iterator[Any]:
    """A mapping from names to the file's arrays. Nothing is unpickled."""
    suffix = path.suffix.lower()
    with ExitStack() as stack:
        if suffix == ".npy":
            with path.open("rb") as file:
                np.lib.format.read_magic(file)  # Otherwise NumPy takes any other file for a pickle.
            yield {"": np.load(path, mmap_mode="r")}
        elif suffix == ".npz":
            yield stack.enter_context(np.lib.npyio.NpzFile(stack.enter_context(path.open("rb"))))
        elif suffix in HDF5_SUFFIXES:
            yield _datasets(path, stack)
        elif suffix in (".pt", ".pth", ".pkl"):
            raise InputError(f"{path} is a pickle, which could run any code.", "Save it with `numpy.save`.")
        else:
            kinds = ", ".join(ARRAY_SUFFIXES[:4])
            raise InputError(
                f"{str(path)[:80]!r} is neither an array nor the path of one ({kinds}).",
                "Declare volumes with `qs.Scan()` / `--inputs NAME=scan`, and name pictures with `image=`.",
            )


def _datasets(path: Path, stack: ExitStack) -> dict[str, Stored]:
    """The datasets of an HDF5 file, those in groups included, by their paths within it."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    found: dict[str, Stored] = {}
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return found


def _chosen_name(names: Collection[str], key: str | None, path: Path) -> str:
    if key is not None and list(names) != [""]:
        if key.lstrip("/") not in names:
            raise InputError(f"{path} has no array {key!r}.", suggestion(key, names))
        return key.lstrip("/")
    likely = [name for name in names if name.rpartition("/")[2].lower() in FEATURE_NAMES]
    likely = likely or [name for name in names if name not in POSITION_NAMES]
    if len(likely) != 1:
        listed = first_few([repr(name) for name in names]) or "none"
        raise InputError(
            f"{path} does not have one array of features, but {listed}.", "Name one with `key=`."
        )
    return likely[0]


def _in_memory(cell: Any) -> np.ndarray:
    try:
        is_masked = isinstance(cell, np.ma.MaskedArray)
        array = np.asarray(cell.astype(float).filled(np.nan) if is_masked else cell)
        if array.dtype.kind == "O" and array.ndim:  # Parquet gives a matrix as a vector of vectors.
            array = np.array(array.tolist(), float)
    except (TypeError, ValueError):
        raise InputError("It is not an array of numbers, with one width throughout.") from None
    if not (array.ndim and (array.dtype.kind in "biuf" or array.dtype.name == "bfloat16")):
        raise InputError(f"It holds {repr(cell)[:40]}, which is neither an array of numbers nor a path.")
    return array
