"""What a table's names and cells mean, however they were typed: the rules that all readers share.

A column is read as `numbers` or as `labels`. Both know the usual spellings of a missing value.
"""

import math
import string
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from functools import cache
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax._base.errors import InputError, first_few, suggestion

SAY_PLAIN_NUMBERS = "Write plain numbers there; a file's decimal mark is set with `decimal=` / `--decimal`."


# Reading a column


def numbers(column: pd.Series) -> tuple[Floats, Mask]:
    """The column as numbers, and which rows hold text instead.

    Durations become days. A row that is missing, or that holds text, is NaN.
    """
    if column.dtype.kind in "biuf":
        no_text = np.zeros(len(column), dtype=bool)
        if isinstance(column.dtype, np.dtype):
            return np.asarray(column.to_numpy(), dtype=np.float64), no_text
        return column.to_numpy(dtype=np.float64, na_value=np.nan), no_text
    if column.dtype.kind == "m" or pd.api.types.infer_dtype(column) == "timedelta":
        return numbers(pd.to_timedelta(column) / pd.Timedelta(days=1))
    index, values = distinct(column)
    texts = [str(_code_or_cell(value)).strip() for value in values]
    parsed = np.array([*map(parse_number, texts), np.nan])
    is_text = np.isnan(parsed)
    is_text[-1] = False
    for position in np.flatnonzero(is_text):
        if means_no_number(texts[position]):
            parsed[position] = nan_for(texts[position])
            is_text[position] = False
    return parsed[index], is_text[index]


def finite_numbers(column: pd.Series) -> Floats:
    """The column as numbers, NaN if missing. Text and infinities are refused."""
    values, is_text = numbers(column)
    refuse(column, is_text, "should hold numbers but has text", SAY_PLAIN_NUMBERS)
    refuse(column, np.isinf(values), "is infinite", "Correct those cells.")
    return values


def labels(column: pd.Series) -> tuple[Indices, list[str]]:
    """Each row's position among the column's labels (-1 if missing), and those labels, sorted."""
    index, values = distinct(column)
    if column.dtype == np.float64:
        reasons = reason_tags(column.to_numpy())
        has_reason = reasons >= 0
        if has_reason.any():
            found, positions = np.unique(reasons[has_reason], return_inverse=True)
            index[has_reason] = len(values) + positions
            values += [REASONS[number] for number in found]
    spelled = [label(value) for value in values]
    names = sorted(set(spelled), key=lambda name: (name.casefold(), name))
    position_of = {name: position for position, name in enumerate(names)}
    return np.array([*(position_of[name] for name in spelled), -1])[index], names


def distinct(column: pd.Series) -> tuple[Indices, list[Any]]:
    """Each row's position among the distinct cells (-1 if missing), and those cells in order of appearance.

    To map the cells to the rows, append the result for a missing cell, and index by the positions.
    """
    try:
        index, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {column.name!r} holds lists or other containers.",
            "Give each value a column of its own, or if they are vectors or bags, name it in `inputs=`.",
        ) from None
    values = list(np.asarray(uniques, dtype=None if uniques.dtype.kind == "f" else object))
    present = np.array([not (isinstance(cell, str) and cell.strip().lower() in MISSING) for cell in values])
    if present.all():
        return index, values
    positions = np.append(np.where(present, present.cumsum() - 1, -1), -1)
    return positions[index], list(compress(values, present))


def lacks_value(column: pd.Series) -> Mask:
    """The rows that are empty or say that their value is unknown, in a column of any type.

    "None" and dashes are not among them, since they may be answers.
    """
    index, values = distinct(column)
    return np.array([*(isinstance(cell, str) and is_reason(cell) for cell in values), True])[index]


def refuse(
    column: pd.Series,
    bad: Mask,
    fault: str,
    advice: str,
    *,
    values: bool = True,
    detail: str = "",
    code: str = "",
) -> None:
    """Raise an `InputError` that names the column and the rows, if any row is `bad`.

    Args:
        fault: What is wrong, to complete "Column 'age' ... in rows 3, 8."
        advice, code: As in `InputError`.
        values: Whether to quote the rows' cells.
        detail: Further sentences of the finding.
    """
    if bad.any():
        finding = (
            f"Column {to_plain(column.name)!r} {fault} in {rows_at(column, bad, values=values)}. {detail}"
        )
        raise InputError(finding.rstrip(), advice, code=code)


def rows_at(column: pd.Series, bad: Mask, *, values: bool = True) -> str:
    """The first rows at fault, by their index labels, as in `rows 3 ('n.d.'), 8 ('x')`."""
    positions = np.flatnonzero(bad)
    first = positions[:5]
    shown = [str(row) for row in column.index[first]]
    if values:
        quoted = [repr(cell[:40]) if isinstance(cell, str) else str(cell) for cell in column.iloc[first]]
        shown = [f"{row} ({cell})" for row, cell in zip(shown, quoted, strict=True)]
    more = f" and {len(positions) - len(first)} more" if len(positions) > len(first) else ""
    return f"{'row' if len(positions) == 1 else 'rows'} {first_few(shown)}{more}"


# Reading one cell


class Labelled(str):
    """A value label of Stata, SPSS or R's haven. It remembers its code, so that either can name it."""

    code: float | str

    def __new__(cls, text: str, code: float | str = "") -> Self:
        cell = super().__new__(cls, text)
        cell.code = code
        return cell


def parse_number(text: str) -> float:
    """The number that `text` spells, or NaN."""
    try:
        # Python would read the code "1_2" as twelve.
        return math.nan if "_" in text else float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def label(cell: object) -> str:
    """One spelling for a category: 1, 1.0 and " 1" give "1"; True and "TRUE" give "true"."""
    text = tidy(cell)
    number = parse_number(text)
    if math.isfinite(number):
        if not number.is_integer():
            return repr(number)
        # Past 2**53 a float would merge neighbouring codes.
        return str(int(number)) if abs(number) < 2**53 else text
    return text.casefold() if text.casefold() in ("true", "false") else text


def tidy(text: object) -> str:
    """Text without stray spaces, and with each accented letter stored one way."""
    return unicodedata.normalize("NFC", " ".join(str(text).split()))


def fold(name: object) -> str:
    """Text case-folded and without stray spaces: the form in which names are compared."""
    return tidy(name).casefold()


def to_plain(value: Any) -> Any:
    """A column name or a cell as JSON holds it. Other types become text, which still matches them."""
    if isinstance(value, tuple | list):
        return [to_plain(part) for part in value]
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if value is None or isinstance(value, str | int | float) else str(value)


def from_plain(value: Any) -> Any:
    """The value that `to_plain` stored, with tuples for its lists."""
    return tuple(from_plain(part) for part in value) if isinstance(value, list) else value


def _code_or_cell(cell: object) -> object:
    """A labelled value counts as its code, unless the label says that it is unknown."""
    return cell.code if isinstance(cell, Labelled) and not is_reason(cell) else cell


# Missing values

MISSING = frozenset(
    {"", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "#null!", "\\n"}
)
"""The spellings that are missing in any column."""
NO_NUMBER = frozenset({"none", "-", "--", "\N{EN DASH}", "\N{EM DASH}"})
"""These are missing among numbers. Among words they are categories: a negative test, no treatment."""

_NOT = (
    "applicable, asked, assessed, available, collected, determined, documented, done, evaluable, evaluated, "
    "known, measured, performed, provided, recorded, reported, specified, stated, tested"
)
_PHRASES = (
    *(f"not {word}" for word in _NOT.split(", ")),
    *("missing", "missing data", "missing value", "no data", "no answer", "no information", "blank"),
    *("unknown", "unavailable", "unspecified", "unrecorded", "undetermined", "don't know", "refused"),
)
_SPELLINGS = (
    *(
        brackets.format(phrase.replace(" ", gap))
        for phrase in _PHRASES
        for gap in " _-"
        for brackets in ("{}", "[{}]", "({})", "<{}>")
    ),
    *("'--", "---", "..", "blank(s)", "[discrepancy]", "[pending]", "[na]", "(null)"),  # GDC, SEER and TCGA
    *("unk", "nask", "asku", "navu", "nk", "n/k"),  # HL7 and REDCap
    *("#div/0!", "#value!", "#num!"),  # A spreadsheet's formula of an empty cell
    *(f".{letter}" for letter in f"{string.ascii_lowercase}_"),  # Stata and SAS
)
REASONS = tuple(dict.fromkeys(_SPELLINGS))
"""Why there is no value, as registries say it. These too are missing only among numbers."""
_REASON_NUMBERS = {reason: number for number, reason in enumerate(REASONS)}
_FIRST_TAG = 0x7FF8_5155_0000_0000  # A quiet NaN that arithmetic does not produce.


def means_no_number(text: str) -> bool:
    """Whether a cell among numbers says that there is none: "NA", a dash, "unknown", "[Not Available]"."""
    spelling = text.strip().lower()
    return spelling in MISSING or spelling in NO_NUMBER or is_reason(spelling)


def is_reason(text: str) -> bool:
    """Whether `text` says why there is no value, as "Unknown" and "[Not Available]" do."""
    return " ".join(text.lower().split()) in _REASON_NUMBERS


def tagged_nans(numbers: ArrayLike) -> Floats:
    """NaNs that remember which of the `REASONS` they stand for, as Stata's missing values do.

    A reader cannot know whether 1, 2 and "unknown" will be used as numbers or as categories. These are
    missing in the first use, and `reason_tags` gives their words back for the second.
    """
    return (np.asarray(numbers, np.int64) + np.int64(_FIRST_TAG)).view(np.float64)


def reason_tags(values: Floats) -> NDArray[np.int64]:
    """The positions in `REASONS` that `tagged_nans` stored; -1 for numbers and for plain NaNs."""
    bits = values.view(np.int64)
    return np.where((bits >= _FIRST_TAG) & (bits < _FIRST_TAG + len(REASONS)), bits - _FIRST_TAG, -1)


def nan_for(text: str) -> float:
    """The NaN that stands for a cell which is no number."""
    number = _REASON_NUMBERS.get(" ".join(text.lower().split()))
    return np.nan if number is None else float(tagged_nans(number))


# Finding columns and parts by name


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The frame's label for `name`: the same name, or else the same but for spaces and letter case."""
    return find_columns(frame, [name])[0]


def find_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> list[Hashable]:
    """The frame's labels for several names, which must be different columns; see `find_column`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    exact: dict[Hashable, list[Hashable]] = {}
    for column in frame.columns.tolist():
        exact.setdefault(column, []).append(column)

    @cache
    def folded() -> dict[str, list[Hashable]]:
        groups: dict[str, list[Hashable]] = {}
        for column in frame.columns.tolist():
            groups.setdefault(fold(column), []).append(column)
        return groups

    found: dict[Hashable, Hashable] = {}
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"Expected the name of a column, not a {type(name).__name__}.")
        matches = exact.get(name) or folded().get(fold(name))
        if not matches:
            raise InputError(f"The table has no column {name!r}.", _advice_on_absent_column(frame, name))
        if len(matches) > 1:
            raise InputError(
                f"The table has {len(matches)} columns named {name!r}.",
                "Leave them out with `exclude=` / `--exclude` or `features=` / `--features`, or rename the "
                "duplicates.",
            )
        if matches[0] in found:
            raise InputError(
                f"Column {matches[0]!r} is asked for twice, as {found[matches[0]]!r} and as {name!r}.",
                "Each needs a column of its own.",
            )
        found[matches[0]] = name
    return list(found)


def _advice_on_absent_column(frame: pd.DataFrame, name: Hashable) -> str:
    surv, _, part = str(name).rpartition(".")
    ends = f"{surv}.time1", f"{surv}.time2"
    if part in ("time", "status") and all(end in frame.columns for end in ends):
        return f"A Surv of type left or interval is read as two ends: give `bounds=` / `--bounds` {ends}."
    if isinstance(name, str) and math.isnan(parse_number(name)):
        for row, *values in frame.iloc[:10, :200].itertuples(name=None):
            if fold(name) in map(fold, values):
                return f"If row {row} is the header, read the file with `header_row=` / `--header-row` {row}."
    return suggestion(name, frame.columns)


def choose_part(
    names: Collection[str], wanted: str | int | None, kind: str, likely: Collection[str] = ()
) -> str:
    """The sheet, file or other `kind` of part that is wanted by name or position, or the only likely one."""
    if wanted is None:
        likely = likely or names
        if len(likely) > 1:
            listed = first_few([repr(name) for name in likely], most=20)
            raise InputError(
                f"Several {kind}s may hold the table: {listed}.", "Choose with `sheet=` / `--sheet`."
            )
        return next(iter(likely))
    if wanted in names:
        return str(wanted)
    known = {str(position): name for position, name in enumerate(names, 1)}
    known |= {fold(name): name for name in names}
    if fold(wanted) not in known:
        raise InputError(f"There is no {kind} {wanted!r} (`sheet=` / `--sheet`).", suggestion(wanted, names))
    return known[fold(wanted)]
