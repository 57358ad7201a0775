"""The keywords that say how a table is read. `fit` takes its help and its signature from here."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypedDict

import pandas as pd

from qsurv_jax.core.weights import Weighting

Labels = Hashable | Iterable[Hashable]
"""One name or value, or several."""
Where = str | Iterable[str] | Mapping[Any, Labels]
"""Conditions such as "PARAMCD=OS", or the values to keep in each column."""
Blocks = Mapping[str, Labels] | bool | None
"""The columns of each block, by name or by a pattern such as "*_mut"; or whether to find blocks."""


class TableKeywords(TypedDict, total=False):
    """The table.

    Attributes:
        features: The covariate columns; by default all the others.
        exclude: Columns that are no covariates.
        where: The rows to use: text such as "PARAMCD=OS" or "age>=18", a list of conditions that must all
            hold, or a mapping of columns to values. `evaluate` applies it too.
        missing: Codes that mean a missing value: in all columns, or in one, as "crp=999" or {"crp": 999}.
        drop_missing_outcomes: Whether to leave out, and count, rows that lack their time or event.
        take_bounds: Whether to read a covariate's ">89" as 89, and "<5" as 5.
        categorical: Columns of numbers that are codes.
        blocks: Groups of columns that each get a penalty of their own, as {"rna": ["TP53", "EGFR"]} or
            {"rna": "*_rnaseq"}. By default large ones are found from the columns' names; False gives none.
        event_value, censored_value: The values that mean the event and censoring, for other codings.
        causes: The values of `event` that are competing causes.
        start, date_format: The column of start dates, when `time` holds end dates; their `strptime` format.
        entry: The column of delayed-entry times, or of row starts.
        subject: The column that says whose row it is. Splits keep a subject's rows together.
        bounds: In place of `time` and `event`, the columns (left, right) between which each event lies.
            A right end that is missing or infinite is censoring. With `causes`, `event` gives the cause.
        resolution: An event at t happened in (t - resolution, t]. By default the default preset looks for
            a coarse grid; 0 takes times as exact.
        completed: The unit, if times count completed units from zero: an event at t then happened in
            [t, t + completed). By default the default preset looks for that; 0 says that they do not.
        recurrent: Whether a subject's start/stop rows may each end in an event. The hazard is then its rate.
        terminal: Those of the `causes`, such as death, that end a subject's recurrences.
        weight: The column of case weights.
        weighting: Whether those are `counts` of subjects, the default if they can be, or `sampling` weights.
        strata: The column, or columns, each of whose values has a baseline hazard of its own.
        frailty: The column of clusters, such as families or centres, whose rows share a random effect.
    """

    features: Labels | None
    exclude: Labels | None
    where: Where | None
    missing: Labels | Mapping[Any, Labels] | None
    drop_missing_outcomes: bool
    take_bounds: bool
    categorical: Labels
    blocks: Blocks
    event_value: Labels | None
    censored_value: Labels | None
    causes: Labels | None
    start: Hashable | None
    date_format: str | None
    entry: Hashable | None
    subject: Hashable | None
    bounds: Sequence[Hashable] | None
    resolution: float | None
    completed: float | None
    recurrent: bool
    terminal: Labels | None
    weight: Hashable | None
    weighting: Weighting | None
    strata: Labels | None
    frailty: Hashable | None


class TableCall(TableKeywords, total=False):
    """All that `Cohort.from_keywords` reads of a call."""

    frame: pd.DataFrame
    time: Hashable
    event: Hashable
    validation: pd.DataFrame | None
    image: Hashable | None
    inputs: Any
    input_columns: Sequence[Hashable]
    preset: str
    checkpoint: str | os.PathLike[str] | None


def as_list(given: object) -> list[Any]:
    """One name or value, or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
