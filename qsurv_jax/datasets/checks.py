"""Checks that a table is the published one: the known hashes, and a hash of a table's values."""

import hashlib
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import InputError


def _read_hashes() -> dict[str, str]:
    lines = Path(__file__).with_name("hashes.txt").read_text().splitlines()
    return {line.split()[1]: line.split()[0] for line in lines if not line.startswith("#")}


HASHES = _read_hashes()
"""The SHA-256 of each original file, by its path, and the `digest` of each table, by its name."""


def digest(table: pd.DataFrame) -> str:
    """A SHA-256 of the table's values, which its file format, types and order of columns do not alter.

    Numbers count in single precision, as parsers differ in a double's last digit. Named levels of the index
    count as columns. A cell may hold an array.
    """
    flat = table.reset_index(drop=table.index.names == [None])
    hashed = hashlib.sha256()
    for name in sorted(flat):
        column = flat[name]
        hashed.update(f"\n{name}\n".encode())
        if pd.api.types.is_numeric_dtype(column):
            hashed.update(column.isna().to_numpy().tobytes())
            hashed.update((column.fillna(0).to_numpy("<f4") + np.float32(0)).tobytes())  # -0 becomes 0.
            continue
        for cell in column:
            if isinstance(cell, np.ndarray):
                hashed.update(f"{cell.shape}".encode() + cell.astype("<f4").tobytes())
            else:
                hashed.update(b"\t" if pd.isna(cell) else f"{cell}\t".encode())
    return hashed.hexdigest()


def verified(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, if its values are those known under this name; otherwise a `ValueError`."""
    if digest(table) != HASHES[name]:
        raise ValueError("the values are not the published ones")
    return table


@contextmanager
def reading(source: object, title: str, advice: str) -> Iterator[None]:
    """Turn whatever a wrong or damaged file raises into an `InputError` that names the file."""
    try:
        yield
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).strip().rstrip(".")
        raise InputError(f"{source} cannot be read as {title}: {cause}.", advice, code="damaged") from error
