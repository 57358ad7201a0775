"""Names, numbers and times, as the page and the figures write them."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import InputError
from qsurv_jax.io.encoding.outcomes import OutcomeColumns

MISSING = "\N{EN DASH}"
METHOD_LABELS = {
    "qsurv": "QSurv",
    "coxcc": "CoxCC",
    "coxtime": "CoxTime",
    "deephit": "DeepHit",
    "nnet": "Nnet-survival",
    "mdn": "MDN",
    "desurv": "DeSurv",
    "soden": "SODEN",
    "penalised-cox": "Penalised Cox",
    "cox": "Linear Cox",
    "fine-gray": "Fine-Gray",
    "kaplan-meier": "Kaplan-Meier",
    "turnbull": "Turnbull",
    "mean-count": "Mean cumulative count",
}
UNIT_PATTERNS = {
    "seconds": "seconds?|secs?",
    "minutes": "minutes?|mins",
    "hours": "hours?|hrs?",
    "days": "days?",
    "weeks": "weeks?|wks?",
    "months": "months?|mos|mths?",
    "years": "years?|yrs?",
}
UNITS_PER_YEAR = {"days": 365, "weeks": 52, "months": 12}
UNIT_COLUMN_SUFFIXES = ("u", "_unit", "_units")
"""What follows the time column's name in a column of units, as in CDISC ADaM's `AVAL` and `AVALU`."""


def short_text(value: object, max_length: int = 40) -> str:
    """A name or a value on one line. A long one loses its middle, as long names often differ at the end."""
    if isinstance(value, float | np.floating):
        return "missing" if np.isnan(value) else format_number(float(value))
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    return text if len(text) <= max_length else f"{text[: max_length - 13]}…{text[-12:]}"


def format_number(value: float) -> str:
    """The value to four significant digits, or from 1,000 as a whole number."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def format_decimal(value: float, digits: int = 3, *, signed: bool = False) -> str:
    """The value to a fixed number of decimals, or a dash if it is not finite."""
    if not np.isfinite(value):
        return MISSING
    sign = "+" if signed else ""
    spec = f"{sign}.{digits}f" if abs(value) < 1e4 else f"{sign}.1e"
    return format(value, spec).replace("-", "\N{MINUS SIGN}")


def format_interval(lower: float, upper: float, digits: int = 3, *, signed: bool = False) -> str:
    """An interval such as `0.612 to 0.704`, or "" if there is none."""
    if not np.isfinite(lower):
        return ""
    return " to ".join(format_decimal(limit, digits, signed=signed) for limit in (lower, upper))


def format_p_value(p_value: float) -> str:
    """A p-value to three decimals, or `<0.001`."""
    return "<0.001" if p_value < 0.001 else format_decimal(p_value)


def format_count(count: float, noun: str) -> str:
    """A count with its noun, such as `1 event` or `1,200 events`."""
    return f"{count:,.0f} {noun}" if round(count) == 1 else f"{count:,.0f} {noun}s"


def in_words(phrases: Iterable[str]) -> str:
    """The phrases as a list in a sentence, such as `a, b and c`."""
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def with_cause(label: str, cause: Hashable) -> str:
    """The label, followed by the cause if there is one."""
    return label if cause is None else f"{label}, cause {short_text(cause, 24)}"


def paragraph(*sentences: str) -> str:
    """The sentences that are not empty, joined by spaces."""
    return " ".join(filter(None, sentences))


@dataclass(frozen=True)
class TimeUnit:
    """What a model's times are counted in. It is read from names, and never guessed from the numbers.

    Attributes:
        name: The unit in the plural, or "" if it is not known.
        label: The label of a time axis.
    """

    name: str
    label: str

    @classmethod
    def of(cls, columns: OutcomeColumns, frame: pd.DataFrame | None = None, given: str | None = None) -> Self:
        """The `given` unit; else days for dates, or what a column of units or the columns' names say."""
        name = _inferred_unit(columns, frame) if given is None else _checked_unit(given, columns)
        if columns.start is not None:
            return cls(name, f"Days from {short_text(columns.start)}")
        if name:
            return cls(name, f"Time ({name})")
        # An interval has two columns, and neither names the axis.
        if not columns.kind.exact_times or str(columns.time).casefold() == "time":
            return cls("", "Time")
        return cls("", f"Time ({short_text(columns.time)})")

    def format(self, time: float) -> str:
        """A time in words, such as `time 3`, `3 months` or `730 days (2 years)`."""
        if not self.name:
            return f"time {format_number(time)}"
        name = self.name.removesuffix("s") if time == 1 and self.name in UNIT_PATTERNS else self.name
        amount = f"{format_number(time)} {name}"
        years = time / UNITS_PER_YEAR.get(self.name, np.inf)
        is_whole_years = round(years) > 0 and abs(years / round(years) - 1) <= 0.002
        if is_whole_years and self.name != "months":
            return f"{amount} ({format_count(years, 'year')})"
        return amount

    def format_period(self, start: float, end: float) -> str:
        """The period of a risk, such as `by 3 months` or `from 1 to 3 months`."""
        if start > 0:
            return f"from {format_number(start)} to {self.format(end)}"
        return f"by {self.format(end)}"


def _checked_unit(given: str, columns: OutcomeColumns) -> str:
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"`time_unit=` / `--time-unit` must be a word, such as 'days'; got {given!r}.")
    word = given.strip()
    known = [name for name, pattern in UNIT_PATTERNS.items() if re.fullmatch(pattern, word.casefold())]
    if columns.start is not None and known != ["days"]:
        raise InputError(
            f"Time between dates is counted in days, so `time_unit=` / `--time-unit` cannot be {given!r}."
        )
    return known[0] if known else short_text(word, 24)


def _inferred_unit(columns: OutcomeColumns, frame: pd.DataFrame | None) -> str:
    if columns.start is not None:
        return "days"
    if frame is not None:
        unit_columns = [f"{columns.time}{suffix}".casefold() for suffix in UNIT_COLUMN_SUFFIXES]
        for name, cells in frame.items():
            if str(name).casefold() in unit_columns:
                return _unit_named_in(" ".join(map(str, cells.dropna().unique()[:20])))
    return _unit_named_in(" ".join(map(str, columns.bounds or [columns.time])))


def _unit_named_in(phrase: str) -> str:
    """The one unit that the phrase names, or "". A unit beside a number, as in `day_28`, is a cut-off's."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", phrase).casefold()
    found = [
        name
        for name, pattern in UNIT_PATTERNS.items()
        if re.search(rf"(?<![a-z\d])(?<!\d[-_ .])({pattern})(?![a-z])(?![-_ .]?\d)", words)
    ]
    return found[0] if len(found) == 1 else ""
