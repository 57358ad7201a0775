"""From a table's columns to a checked `Outcome`."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import DataWarning, InputError, check_choice, first_few
from qsurv_jax._base.limits import check_limit
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.weighting import WEIGHTINGS, Weighting, meaning
from qsurv_jax.data.encoding.codes import Codes, codes_of, parse_missing, without_codes
from qsurv_jax.data.encoding.dates import holds_dates, read_dates, settled_format
from qsurv_jax.data.encoding.events import DROP_ROWS, SAY_CENSORED, Events, declared_meaning, key, read_events
from qsurv_jax.data.encoding.names import is_cnsr
from qsurv_jax.data.encoding.selection import Condition, parse_where
from qsurv_jax.data.reading import cells
from qsurv_jax.data.reading.cells import find_column, find_columns, refuse

VERSION = 1
FILL_OR_REMOVE = "Fill in those cells, or remove the rows."


@dataclass(frozen=True)
class OutcomeColumns:
    """Where a table keeps its outcome, and how that is coded.

    Attributes:
        time: The column of follow-up times or durations; with `start`, of end dates.
        event: The column that says how follow-up ended.
        entry: The column of delayed-entry times or row starts; with `start`, of dates.
        subject: The column that says whose row it is. With `entry`, a subject's rows must not overlap.
        weight: The column of case weights.
        start: The column of dates at which time is zero. Follow-up is then in days.
        event_value: The value, or values, that mean the event. Not needed for 0/1, true/false or yes/no.
        causes: The values of competing events, which become events 1, 2, ... in this order.
        date_format: The `strptime` format of dates that would otherwise be ambiguous.
        censored_value: The value, or values, that mean censored. If given, any other value is an error.
        weighting: Whether the weights are `counts` of subjects, the default if they can be, or `sampling`
            weights.
        where, drop_missing_outcomes: Which rows count. `chosen_rows` applies them; `read` reads every row.
        missing: The codes for a missing value.

    Example:
        >>> frame = pd.DataFrame({"days": [30, 45], "status": ["alive", "Dead"]})
        >>> OutcomeColumns("days", "status", event_value="dead").read(frame).event.tolist()
        [0, 1]
    """

    time: Hashable
    event: Hashable
    entry: Hashable | None = None
    subject: Hashable | None = None
    weight: Hashable | None = None
    start: Hashable | None = None
    event_value: Any = None
    causes: Any = None
    date_format: str | None = None
    censored_value: Any = None
    weighting: Weighting | None = None
    where: tuple[Condition, ...] = ()
    missing: Codes = ()
    drop_missing_outcomes: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "where", parse_where(self.where))
        object.__setattr__(self, "missing", parse_missing(self.missing))
        for field in ("event_value", "causes", "censored_value"):
            given = getattr(self, field)
            if given is not None:
                several = isinstance(given, Iterable) and not isinstance(given, str)
                values = tuple(cells.to_plain(value) for value in (given if several else [given]))
                if not values:
                    raise InputError(f"`{field}=` / `--{field.replace('_', '-')}` needs at least one value.")
                object.__setattr__(self, field, values)
        if self.time is None or self.event is None:
            raise InputError("Name the outcome's columns with `time=` / `--time` and `event=` / `--event`.")
        if self.event_value and self.causes:
            raise InputError("Give `event_value=` / `--event-value` or `causes=` / `--causes`, not both.")
        if self.date_format and self.start is None:
            raise InputError("`date_format=` / `--date-format` needs start dates: `start=` / `--start`.")
        if self.weighting is not None:
            check_choice("weighting", self.weighting, WEIGHTINGS)
            if self.weight is None:
                raise InputError("`weighting=` / `--weighting` needs weights: `weight=` / `--weight`.")
        self._declared()

    @property
    def names(self) -> tuple[Hashable, ...]:
        """All the columns used, as they were given; `find_column` gives a frame's own labels for them."""
        given = (self.time, self.event, self.entry, self.subject, self.weight, self.start)
        return tuple(name for name in given if name is not None)

    def column(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        """A column of the frame, empty where it holds a code for a missing value."""
        return without_codes(_column(frame, name), codes_of(self.missing, name))

    def read(self, frame: pd.DataFrame) -> Outcome:
        """The frame's outcome. Errors name rows by the frame's index labels."""
        find_columns(frame, self.names)
        check_limit("rows", len(frame), "The table", "Use a sample.")
        if not len(frame):
            raise InputError("The table has no rows.")
        events = self._events(frame)
        censored = [name for name, number in events.meaning.items() if not number]
        undeclared = self.event_value and not self.censored_value and not self._follows_adam
        if undeclared and len(set(map(key, censored))) > 1:
            warnings.warn(
                f"Column {self.event!r}: {first_few(list(map(repr, censored)), most=10)} are all read as "
                f"censored. To confirm that, {SAY_CENSORED}.",
                DataWarning,
                stacklevel=3,
            )
        weight = None if self.weight is None else _amounts(_column(frame, self.weight))
        if weight is not None and not weight.any():
            raise InputError(f"Column {self.weight!r} is zero in every row. Some weights must be positive.")
        subject = None if self.subject is None else _subjects(_column(frame, self.subject))
        if self.entry is None:
            return Outcome(self._times(frame, self.time)[0], events.event, None, weight, subject)

        time, entry = self._times(frame, self.time, self.entry)
        fault = f"is not before {self.time!r}, so the interval is reversed or empty,"
        remedy = "A row must be entered before it ends: correct or remove those rows."
        refuse(_column(frame, self.entry), (entry > 0) & (entry >= time), fault, remedy)
        outcome = Outcome(time, events.event, entry, weight, subject)
        if subject is not None:
            self._check_paths(frame, outcome)
        return outcome

    def read_intervals(self, frame: pd.DataFrame) -> tuple[Floats, NDArray[np.int64]]:
        """When each row begins, and its subject, numbered in order of first appearance.

        This is a covariate path for prediction, so the time and event columns are not needed.
        """
        entry = np.zeros(len(frame)) if self.entry is None else self._times(frame, self.entry)[0]
        if self.subject is None:
            return entry, np.arange(len(frame))
        subject = _subjects(_column(frame, self.subject))
        if self.entry is not None:
            repeated = pd.DataFrame({"subject": subject, "entry": entry}).duplicated(keep=False).to_numpy()
            remedy = "A subject has one set of covariates at a time: correct or remove those rows."
            refuse(_column(frame, self.entry), repeated, f"repeats within one {self.subject!r}", remedy)
        return entry, subject

    def pinned(self, frame: pd.DataFrame) -> Self:
        """A copy that keeps what this frame settled: which values mean censored, and the dates' order."""
        if self.start is not None and self.date_format is None:
            names = [name for name in (self.start, self.time, self.entry) if name is not None]
            if form := settled_format([self.column(frame, name) for name in names]):
                return replace(self, date_format=form).pinned(frame)
        if self.censored_value or self._follows_adam or not (self.event_value or self.causes):
            return self
        censored = [name for name, number in self._events(frame).meaning.items() if not number]
        return replace(self, censored_value=censored or None)

    def describe(self, frame: pd.DataFrame) -> str:
        """How the frame's outcome is read, in a few sentences."""
        event, numbers = self._events(frame)

        def reading(number: int, what: str) -> str:
            names = [repr(name) for name in numbers if numbers[name] == number]
            count = np.count_nonzero(event == number)
            rows = f"{count:,} {'row' if count == 1 else 'rows'}"
            return f"{' or '.join(names)} means {what} ({rows})" if names else f"no row is {what}"

        kinds = [f"cause {at}" for at, _ in enumerate(self.causes, 1)] if self.causes else ["an event"]
        readings = [reading(number, what) for number, what in enumerate(kinds, 1)] + [reading(0, "censored")]
        unit = ", in days" if _column(frame, self.time).dtype.kind == "m" else ""
        span = (
            f"{self.time!r}{unit}" if self.start is None else f"the days from {self.start!r} to {self.time!r}"
        )
        sentences = [f"Time is {span}.", f"In {self.event!r}, {'; '.join(readings)}."]
        if self.entry is not None:
            sentences.append(f"Rows are at risk from {self.entry!r}.")
        if self.subject is not None:
            count = _subjects(_column(frame, self.subject)).max(initial=-1) + 1
            sentences.append(f"{self.subject!r} groups the rows into {count:,} subjects.")
        if self.weight is not None:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # `read` has given them.
                counts = meaning(self.read(frame), self.weighting) == "counts"
            kind = "counts of subjects" if counts else "sampling weights"
            sentences.append(f"Rows are weighted by {self.weight!r}, read as {kind}.")
        return " ".join(sentences)

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`."""
        return {"version": VERSION} | {field: cells.to_plain(value) for field, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_json`."""
        try:
            fields = {field: cells.from_plain(value) for field, value in data.items()}
            if fields.pop("version") != VERSION:
                raise InputError(f"The saved outcome has version {data['version']!r}. Upgrade qsurv-jax.")
            return cls(**fields)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved outcome is damaged ({error!r}). Save the model again.") from None

    @property
    def _follows_adam(self) -> bool:
        """There every positive number is a reason for censoring."""
        return is_cnsr(self.event) and list(map(key, self.event_value or ())) == ["0"]

    def _declared(self) -> dict[str, int]:
        return declared_meaning(self.event_value or (), self.causes or (), self.censored_value or ())

    def _events(self, frame: pd.DataFrame) -> Events:
        return read_events(self.column(frame, self.event), self._declared(), competing=bool(self.causes))

    def _times(self, frame: pd.DataFrame, *names: Hashable) -> list[Floats]:
        columns = [self.column(frame, name) for name in names]
        if self.start is None:
            for name, column in zip(names, columns, strict=True):
                if holds_dates(column):
                    raise InputError(
                        f"Column {name!r} holds dates, not lengths of time. Name the column of start dates "
                        "with `start=` / `--start`, and follow-up is counted in days from those."
                    )
            return [_amounts(column, self._if_time_is_missing) for column in columns]
        start, *ends = read_dates([self.column(frame, self.start), *columns], self.date_format)
        for column, end in zip(columns, ends, strict=True):
            refuse(column, end < start, f"is before {self.start!r}", "Correct or remove those rows.")
        return [(end - start) / np.timedelta64(1, "D") for end in ends]

    @property
    def _if_time_is_missing(self) -> str:
        remedy = f"Fill in those cells, or {DROP_ROWS}."
        if any(name is None for name, _ in self.missing):
            remedy += " A code in `missing=` / `--missing` applies to times too, unless it names its column."
        return remedy

    def _check_paths(self, frame: pd.DataFrame, outcome: Outcome) -> None:
        order = np.lexsort((outcome.time, outcome.entry, outcome.subject))
        earlier, later = order[:-1], order[1:]
        same = outcome.subject[earlier] == outcome.subject[later]
        # The tolerance lets a stop of 0.1 + 0.2 meet a start of 0.3.
        overlap = same & (outcome.entry[later] < outcome.time[earlier] * (1 - 1e-12))
        column, rows = _column(frame, self.subject), np.zeros(len(order), dtype=bool)
        rows[earlier[overlap]] = rows[later[overlap]] = True
        remedy = f"Each of a subject's rows must have its {self.entry!r} at or after the last {self.time!r}."
        refuse(column, rows, "has a subject whose intervals overlap", remedy)
        rows[earlier[same & (outcome.event[earlier] > 0)]] = True
        if rows.any():
            warnings.warn(
                f"Column {self.subject!r} has subjects followed on after the event in "
                f"{cells.rows_at(column, rows)}. Every event counts; for the time to the first, mark only "
                "the row in which it happened and remove later ones.",
                DataWarning,
                stacklevel=4,
            )


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    return frame[find_column(frame, name)]


def _amounts(column: pd.Series, if_missing: str = FILL_OR_REMOVE) -> Floats:
    values = cells.finite_numbers(column)
    refuse(column, np.isnan(values), "is missing", if_missing, values=False)
    refuse(
        column,
        values < 0,
        "is negative",
        "Correct those rows, or declare a code with `missing=` / `--missing`.",
    )
    return values


def _subjects(column: pd.Series) -> NDArray[np.int64]:
    codes, names = cells.distinct(column)
    refuse(column, codes < 0, "is missing", FILL_OR_REMOVE, values=False)
    if column.dtype.kind == "O":
        # Text is only trimmed: "1.10" and "1.1" may be two people.
        spelled = [name.strip() if isinstance(name, str) else cells.label(name) for name in names]
        codes = pd.factorize(np.array(spelled, dtype=object))[0][codes]
    return codes.astype(np.int64)
