"""Where a table keeps its outcome, and how that is coded. A model stores this, to read later tables alike."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.outcome_kinds import IntervalCensored, OutcomeKind, Recurrent
from qsurv_jax.core.weights import WEIGHTINGS, Weighting
from qsurv_jax.io.encoding.codes import (
    MissingCodes,
    codes_of,
    event_numbers,
    is_cnsr,
    parse_missing,
    read_event_column,
    value_key,
    without_codes,
)
from qsurv_jax.io.encoding.dates import unambiguous_format
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.encoding.outcome_readers import READERS, OutcomeReader
from qsurv_jax.io.encoding.selection import Condition, parse_where
from qsurv_jax.io.tables import cells

VERSION = 1
VALUE_FIELDS = ("event_value", "causes", "censored_value", "terminal")
"""Each is given as one value of the event column or as several, and is held as a tuple or None."""


@dataclass(frozen=True)
class OutcomeColumns:
    """The keywords of `fit` that describe the outcome, checked and in one standard form.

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
        weighting: Whether the weights are frequency weights (`counts`), the default if they can be, or
            `sampling` weights.
        where, drop_missing_outcomes: Which rows count. `chosen_rows` applies them; `read` reads every row.
        missing: The codes for a missing value.
        bounds: The columns between which each event lies. `time` is then the right one, as is `event`
            unless a column gives the cause.
        resolution: The spacing of coarse times. Fits allow for it; `read` gives times as recorded.
        recurrent, terminal: Whether events recur, and the causes that end them.
        completed: The unit, if times count completed units from zero. `read` gives times since the start.
        strata: The columns whose values, together, each have a baseline hazard of their own.
        frailty: The column of clusters, each of which has a random effect.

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
    missing: MissingCodes = ()
    drop_missing_outcomes: bool = False
    bounds: tuple[Hashable, Hashable] | None = None
    resolution: float | None = None
    recurrent: bool = False
    terminal: Any = None
    completed: float | None = None
    strata: Any = None
    frailty: Hashable | None = None

    def __post_init__(self) -> None:
        self._set(where=parse_where(self.where), missing=parse_missing(self.missing))
        self._set(**{name: _as_values(name, getattr(self, name)) for name in VALUE_FIELDS})
        self._set(strata=_as_values("strata", self.strata))
        self._set(**self.reader.implied_fields())
        _check_length("resolution", self.resolution)
        _check_length("completed", self.completed)
        self.reader.check_keywords()
        self._check_keywords()

    @property
    def kind(self) -> OutcomeKind:
        """The kind of outcome that these columns hold. All that differs between kinds follows from this."""
        causes = len(self.causes or [1])
        if self.recurrent:
            numbers = {value_key(cause): number for number, cause in enumerate(self.causes or (), 1)}
            terminal = [value_key(cause) for cause in self.terminal or ()]
            return Recurrent(causes, tuple(numbers[key] for key in terminal if key in numbers))
        if self.bounds is not None:
            return IntervalCensored(causes)
        return OutcomeKind(causes)

    @property
    def reader(self) -> OutcomeReader:
        """The reader of this kind of outcome."""
        return READERS[type(self.kind)](self)

    def read(self, frame: pd.DataFrame, *, timefix: bool = True) -> Outcome:
        """The outcome of every row of the frame. Errors name rows by the frame's index labels."""
        return replace(self.reader, timefix=timefix).read(frame)

    def read_intervals(self, frame: pd.DataFrame) -> tuple[Floats, NDArray[np.int64]]:
        """When each row begins, and its subject, numbered in order of first appearance.

        This is a covariate path for prediction, so the time and event columns are not needed.
        """
        return self.reader.read_intervals(frame)

    def describe(self, frame: pd.DataFrame) -> str:
        """How the frame's outcome is read, in a few sentences."""
        with collect():  # Whoever read the outcome has been warned.
            outcome = self.read(frame)
        return self.reader.describe(frame, outcome)

    @property
    def time_columns(self) -> tuple[Hashable, ...]:
        """The columns that say when follow-up ended."""
        return self.reader.time_columns

    @property
    def has_event_column(self) -> bool:
        """Whether a column says how follow-up ended. Bounds can say so by themselves."""
        return self.reader.has_event_column

    @property
    def names(self) -> tuple[Hashable, ...]:
        """All the columns used, as they were given; `find_column` gives a frame's labels for them."""
        event = self.event if self.has_event_column else None
        given = (*self.time_columns, event, self.entry, self.subject, self.weight, self.start)
        return tuple(name for name in given if name is not None)

    @property
    def grouping(self) -> tuple[Hashable, ...]:
        """The columns of strata and of clusters. They are no covariates."""
        return (*(self.strata or ()), *(() if self.frailty is None else (self.frailty,)))

    @property
    def declared_events(self) -> dict[str, int]:
        """The event number of each declared value of the event column, by `value_key`; 0 is censored."""
        return event_numbers(self.event_value or (), self.causes or (), self.censored_value or ())

    @property
    def follows_adam(self) -> bool:
        """Whether events are coded as in CDISC ADaM: 0 in `CNSR`, where any other number is censoring."""
        return is_cnsr(self.event) and [value_key(value) for value in self.event_value or ()] == ["0"]

    def column(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        """A column of the frame, empty where it holds a code for a missing value."""
        return without_codes(frame[cells.find_column(frame, name)], codes_of(self.missing, name))

    def resolved(self, frame: pd.DataFrame) -> Self:
        """A copy that states what this frame shows: the format of dates, and which values mean censored.

        A later table may be too small to show either, and must be read in the same way.
        """
        columns = self
        if self.start is not None and self.date_format is None:
            names = [name for name in (self.start, *self.time_columns, self.entry) if name is not None]
            date_format = unambiguous_format([self.column(frame, name) for name in names])
            columns = replace(columns, date_format=date_format)
        if (self.event_value or self.causes) and not (self.censored_value or self.follows_adam):
            columns = replace(columns, censored_value=self.reader.read_events(frame).labels_of(0) or None)
        return columns

    def with_default_event(self, frame: pd.DataFrame, *, is_covariate: bool) -> Self:
        """A copy that reads a column called "event" beside `bounds`, as it would under any other name.

        That name is also the default, so the column is taken only if it agrees with the bounds. Declaring its
        censored values keeps it in the copy, and in any model that stores it.

        Args:
            is_covariate: Whether the column would otherwise be a covariate.
        """
        if self.has_event_column or "event" not in map(cells.fold, frame.columns):
            return self
        name = cells.find_column(frame, "event")
        if name in cells.find_columns(frame, dict.fromkeys(self.names)):
            return self
        by_bounds = self.read(frame)
        try:
            censored = read_event_column(self.column(frame, name), {}, competing=False).labels_of(0)
            columns = replace(self, time="time", event="event", censored_value=censored or [0])
            matters = not np.array_equal(columns.read(frame).event, by_bounds.event)
        except InputError as error:
            has_equal_bounds = np.any((by_bounds.event > 0) & (by_bounds.left == by_bounds.time))
            if is_covariate or has_equal_bounds:
                Diagnostic(
                    "unread-event",
                    f"The bounds alone say who had the event, since column {name!r} does not agree: {error}",
                    "If it has no part in the outcome, leave it out with `exclude=` / `--exclude`.",
                ).warn()
            return self
        return columns if matters or is_covariate else self

    def applicable_to(self, frame: pd.DataFrame) -> Self:
        """A copy without the conditions and missing-value codes of columns that this frame lacks."""
        present = set(map(cells.fold, frame.columns))
        where = [condition for condition in self.where if cells.fold(condition.column) in present]
        missing = [(name, code) for name, code in self.missing if name is None or cells.fold(name) in present]
        return replace(self, where=tuple(where), missing=tuple(missing))

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`."""
        return {"version": VERSION} | {name: cells.to_plain(value) for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """The columns that `to_json` stored. A field that an earlier release lacked takes its default."""
        try:
            fields = {name: cells.from_plain(value) for name, value in data.items()}
            if fields.pop("version") != VERSION:
                raise InputError(f"The saved outcome has version {data['version']!r}.", "Upgrade qsurv-jax.")
            return cls(**fields)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved outcome is damaged ({error!r}).", "Save the model again.") from None

    def _set(self, **fields: object) -> None:
        """Assign fields while the frozen instance is being made."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _check_keywords(self) -> None:
        """Refuse keywords that contradict each other, whatever the kind of outcome."""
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
        _ = self.declared_events  # Refuses a value that has two meanings.


def _as_values(name: str, given: object) -> tuple[object, ...] | None:
    if given is None:
        return None
    values = tuple(cells.to_plain(value) for value in as_list(given))
    if not values:
        raise InputError(f"`{name}=` / `--{name.replace('_', '-')}` needs at least one value.")
    return values


def _check_length(name: str, length: object) -> None:
    if length is None:
        return
    if isinstance(length, bool) or not (isinstance(length, Real) and 0 <= float(length) < math.inf):
        raise InputError(f"`{name}=` / `--{name}` must be a length of time; got {length!r}.")
