"""Reading tables as people save them, and writing CSV that is safe to open in a spreadsheet."""

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa

from qsurv_jax._base.errors import InputError, suggestion
from qsurv_jax._base.files import atomic_path
from qsurv_jax._base.limits import check_limit
from qsurv_jax.data.reading.cells import parse_number
from qsurv_jax.data.reading.delimited import read_delimited
from qsurv_jax.data.reading.grid import to_frame
from qsurv_jax.data.reading.workbooks import XLS, XLSX, read_workbook

MOST_BYTES = 4 * 2**30
GZIP, PARQUET = b"\x1f\x8b", b"PAR1"


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, plain or gzipped. The content tells which, not the name.

    Titles, empty rows and R's row names are left out, names and cells are trimmed, and the usual spellings
    of a missing value count as one. The index is each row's number in the file, so that later errors point
    to it. Where the file can be read in two ways, an `InputError` names the argument that settles it.

    Args:
        path: The file.
        encoding: The encoding of a text file that has no byte-order mark, such as "cp1251".
        separator: The character between fields, or "tab".
        decimal: The decimal mark, "." or ",".
        header_row: The row that holds the column names, counted from 1.
        sheet: A workbook's sheet, by name or by position from 1.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal=` / `--decimal` must be '.' or ',', not {decimal!r}.")
    if header_row is not None and not (isinstance(header_row, int | np.integer) and header_row >= 1):
        raise InputError(f"`header_row=` / `--header-row` counts from 1, so it cannot be {header_row!r}.")
    try:
        raw = _read_bytes(Path(path).expanduser())
        if raw.startswith((XLSX, XLS)):
            return to_frame(read_workbook(raw, sheet, header_row), decimal, None)
        if sheet is not None:
            raise InputError("It is not a workbook, so leave out `sheet=` / `--sheet`.")
        if raw.startswith(PARQUET) and not raw[4:5].decode("latin-1").isprintable():
            return _read_parquet(raw)
        grid, separator = read_delimited(raw, encoding, separator, header_row)
        del raw
        return to_frame(grid, decimal, separator)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def write_table(frame: pd.DataFrame, target: str | os.PathLike[str] | TextIO) -> None:
    """Write CSV to a text stream, or atomically to a path in UTF-8. The index is written if it has a name.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers are untouched.

    Example:
        >>> import sys
        >>> write_table(pd.DataFrame({"note": ["=1+1"], "change": [-2.5]}), sys.stdout)
        note,change
        '=1+1,-2.5
    """
    named = any(name is not None for name in frame.index.names)
    safe = frame.reset_index(allow_duplicates=True) if named else frame.copy(deep=False)
    for at, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(at, safe.iloc[:, at].astype(object).map(_inert, na_action="ignore"))
    safe = safe.rename(columns=_inert)
    if isinstance(target, str | os.PathLike):
        with atomic_path(target) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
            safe.to_csv(stream, index=False, lineterminator="\n")
    else:
        safe.to_csv(target, index=False, lineterminator="\n")


def _inert(cell: Any) -> str:
    # A bare carriage return would go unquoted, and start a new row.
    text = str(cell).replace("\r\n", "\n").replace("\r", "\n")
    body = text.strip()
    formula = len(body) > 1 and body[0] in "=+-@" and np.isnan(parse_number(body))
    return f"'{text}" if formula else text


def _read_bytes(path: Path) -> bytes:
    too_large = InputError(f"The file is past the limit of {MOST_BYTES // 2**30} GiB. Use a sample.")
    try:
        if path.stat().st_size > MOST_BYTES:
            raise too_large
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
            content = io.BytesIO()
            while block := stream.read(1 << 24):
                if content.tell() + len(block) > MOST_BYTES:
                    raise too_large
                content.write(block)
        return content.getvalue()
    except FileNotFoundError:
        beside = [file.name for file in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
        hint = suggestion(path.name, beside) if beside else "Check the path."
        raise InputError(f"There is no such file. {hint}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"It cannot be read ({error}). Give the path of a whole table file.") from None


def _read_parquet(raw: bytes) -> pd.DataFrame:
    import pyarrow.parquet  # slow to import

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_limit("rows", rows, "The file", "Use a sample.")
        check_limit("columns", columns, "The file", "Keep fewer.")
        check_limit("encoded values", rows * columns, "The file", "Keep fewer rows or columns.")
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It is a damaged Parquet file ({error}). Save it again.") from None
    if not rows:
        raise InputError("The file has no rows.")
    stored = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(stored) if stored else frame
    return frame.set_axis(pd.RangeIndex(1, rows + 1))
