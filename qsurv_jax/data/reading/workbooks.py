"""Excel workbooks: from bytes to a grid of cells."""

import datetime
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qsurv_jax._base.errors import InputError, first_few, suggestion
from qsurv_jax._base.limits import check_limit
from qsurv_jax.data.reading.absences import nan_for
from qsurv_jax.data.reading.cells import fold, means_no_number
from qsurv_jax.data.reading.grid import HEAD_ROWS, Grid, Row, count_numbers, filled, find_header

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Sheet = Callable[[], Iterable[Sequence[Any]]]


def read_workbook(raw: bytes, sheet: str | int | None, header_row: int | None) -> Grid:
    """One sheet's cells, with rows numbered as the spreadsheet shows them."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            chosen = _choose(_xlsx_sheets(raw) if raw.startswith(XLSX) else _xls_sheets(raw), sheet)
            rows = list(_rows(chosen, header_row or 1))
    except InputError:
        raise
    except Exception as error:  # the zip, XML and workbook parsers share no error type
        raise InputError(
            f"It cannot be read as an Excel workbook ({error}). Save it again as .xlsx or CSV, "
            "without a password."
        ) from None
    number, names = find_header(_head(rows), header_row)
    body = [row for row in rows if row[0] > number]
    width = max(len(cells) for _, cells in rows)
    check_limit("encoded values", width * len(body), "The sheet", "Clear the cells outside the table.")
    columns = [_column([cells[at] if at < len(cells) else None for _, cells in body]) for at in range(width)]
    return Grid(names + [""] * (width - len(names)), columns, np.array([row[0] for row in body], np.int64))


def _xlsx_sheets(raw: bytes) -> dict[str, Sheet]:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}


def _xls_sheets(raw: bytes) -> dict[str, Sheet]:
    options = {"header": None, "dtype": object, "na_filter": False, "engine": "xlrd"}
    frames = pd.read_excel(io.BytesIO(raw), None, engine_kwargs={"logfile": io.StringIO()}, **options)
    return {name: partial(frame.itertuples, index=False) for name, frame in frames.items()}


def _choose(sheets: dict[str, Sheet], wanted: str | int | None) -> Sheet:
    """The sheet asked for by name or by position from 1, or else the only one that holds a table."""
    if wanted is not None:
        positions = {str(at): sheet for at, sheet in enumerate(sheets.values(), 1)}
        known = positions | {fold(name): sheet for name, sheet in sheets.items()}
        if fold(wanted) not in known:
            raise InputError(
                f"There is no sheet {wanted!r} (`sheet=` / `--sheet`). {suggestion(wanted, sheets)}"
            )
        return known[fold(wanted)]
    heads = {name: _head(_rows(sheet, 1)) for name, sheet in sheets.items()}
    tables = [name for name, head in heads.items() if _is_table(head)] or [
        name for name in heads if heads[name]
    ]
    if len(tables) > 1:
        listed = first_few([repr(name) for name in tables], most=20)
        raise InputError(f"Several sheets may hold the table: {listed}. Choose with `sheet=` / `--sheet`.")
    return sheets[(tables or list(sheets))[0]]


def _is_table(head: list[Row]) -> bool:
    return sum(filled(cells) > 1 and count_numbers(cells) > 0 for _, cells in head) > 1


def _rows(sheet: Sheet, start: int) -> Iterator[tuple[int, list[Any]]]:
    for number, row in enumerate(sheet(), 1):
        cells = list(row)
        while cells and not _text(cells[-1]).strip():
            cells.pop()
        if cells and number >= start:
            yield number, cells


def _head(rows: Iterable[tuple[int, list[Any]]]) -> list[Row]:
    return [(number, [_text(cell) for cell in cells]) for number, cells in islice(rows, HEAD_ROWS)]


def _column(cells: list[Any]) -> pa.ChunkedArray:
    """Numbers stay numbers, since they have no decimal mark to doubt. All else is read as in a CSV file."""
    others = (cell for cell in cells if type(cell) not in (int, float))
    if any(type(cell) is float for cell in cells) and all(means_no_number(_text(cell)) for cell in others):
        values = [float(cell) if type(cell) in (int, float) else _absent(cell) for cell in cells]
        return pa.chunked_array([values], pa.float64())
    return pa.chunked_array([[_text(cell) for cell in cells]], pa.string())


def _absent(cell: Any) -> float | None:
    return nan_for(text) if (text := _text(cell).strip()) else None


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return str(cell / datetime.timedelta(days=1))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
