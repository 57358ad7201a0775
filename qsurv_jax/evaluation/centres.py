"""Leaving each centre or period out in turn: which rows are whose, and the splits that follow.

References:
    Royston, Parmar and Sylvester (2004), Statistics in Medicine 23, for internal-external cross-validation.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, MetricWarning, first_few
from qsurv_jax.evaluation.horizons import MIN_CASES
from qsurv_jax.io.encoding.cohort import Cohort, as_frame
from qsurv_jax.io.encoding.dates import holds_dates, read_dates
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.tables import cells

KEYWORD = "`folds_by=` / `--folds-by`"
MISSING = -1
"""The centre of a row that names none."""
NEVER = -1
"""The fold of a row that is never held out."""
MIN_SUBJECTS = 10
MAX_FITS = 30
"""With more centres than this, each fit leaves out several."""
MANY_CENTRES = 20
FEW_EVENTS = 25
"""Among many centres that have fewer, the bias of pooling outweighs its standard error."""
PERIOD_MONTHS = (12, 24, 60, 120, 3, 1)
"""The lengths of calendar periods, in order of preference."""
MIN_PERIODS = 3
MIN_SHARE_IN_PERIODS = 0.8
"""A length suits if there are `MIN_PERIODS` large enough to score, and they hold this share of subjects."""


class Centre(NamedTuple):
    """A centre or period that is large enough to score.

    Attributes:
        fold: The number of the split that holds it out.
        scored_causes: For each cause, whether the centre is large enough for it.
    """

    label: str
    rows: pd.DataFrame
    fold: int
    scored_causes: Mask


@dataclass(frozen=True, eq=False)
class Centres:
    """The centres or periods of a table.

    A centre is scored if it has `MIN_SUBJECTS`, and would have `MIN_CASES` events at the whole table's rate.
    Its own number of events plays no part, as choosing by that would raise observed over expected.

    Attributes:
        column: The column that names them.
        noun: `centre` or `period`.
        unscored: The labels of those that are too small.
        fold: For each of the table's rows, the split that holds it out; `NEVER` if none does.
        lack_baselines: Whether some centre has a stratum for which the other rows give no baseline hazard.
        notes: Sentences on any rows that are never held out or were moved, and on any bias of pooling.
    """

    column: Hashable
    noun: str
    scored: list[Centre]
    unscored: list[str]
    fold: Indices
    lack_baselines: bool
    notes: list[str]

    @classmethod
    def of(cls, cohort: Cohort, column: Hashable) -> Self:
        """The centres that a column or a level of the index names. Dates give calendar periods."""
        frame = cohort.frames[0]
        values = _centre_column(cohort, column)
        first_rows = _first_row_of_subject(cohort)
        is_periods = holds_dates(values)
        noun = "period" if is_periods else "centre"
        own, labels = _periods(cohort, values, first_rows) if is_periods else _named_centres(values)
        centre = own[first_rows]

        subjects, large_enough = _sizes(cohort, centre, len(labels), first_rows)
        chosen = np.flatnonzero(large_enough.any(axis=1))
        if len(chosen) < 2:
            raise InputError(
                f"{KEYWORD} needs at least two {noun}s that are large enough to score, with {MIN_SUBJECTS} "
                f"subjects and about {MIN_CASES} events each. Of the {np.count_nonzero(subjects):,} in "
                f"{column!r}, {'one is' if len(chosen) else 'none is'}.",
                "Merge small ones, or cross-validate without it.",
            )
        fold_of = np.full(len(labels) + 1, NEVER)  # The last is for rows with no centre.
        by_size = chosen[np.argsort(-subjects[chosen], kind="stable")]
        fold_of[chosen if len(chosen) <= MAX_FITS else by_size] = np.arange(len(chosen)) % MAX_FITS
        scored = [
            Centre(labels[at], frame[centre == at], int(fold_of[at]), large_enough[at]) for at in chosen
        ]
        unscored = [labels[at] for at in np.flatnonzero((subjects > 0) & (fold_of[:-1] == NEVER))]

        notes = []
        if unscored:
            notes.append(
                f"Too small to score, and in every fit's training rows: {len(unscored):,} {noun}(s), "
                f"namely {first_few(unscored, most=20)}."
            )
        if (centre == MISSING).any():
            notes.append(
                f"{np.sum(centre == MISSING):,} row(s) have no {column!r}. They are in every fit's training "
                f"rows and are never scored, so leave them out if they may be from a {noun} that is."
            )
        if (centre != own).any():
            notes.append(
                f"{len(np.unique(first_rows[centre != own])):,} subject(s) have rows in more than one "
                f"{noun}. All their rows go with the {noun} of their first."
            )
        events = np.median(subjects[chosen]) * _event_rates(cohort, first_rows).min()
        if len(chosen) >= MANY_CENTRES and events < FEW_EVENTS:
            notes.append(
                f"The {noun}s are many and small, with about {events:.0f} events each. That biases the "
                "pooled observed over expected upward, and the variances between them. Take the level from "
                f"all the rows together, or merge {noun}s."
            )
        fold = fold_of[centre]
        centres = cls(column, noun, scored, unscored, fold, _has_lone_stratum(cohort, fold), notes)
        centres._check_training(cohort)
        for note in notes:
            Diagnostic("awkward-centres", note, category=MetricWarning).warn()
        return centres

    @property
    def fits(self) -> int:
        """The number of splits."""
        return min(len(self.scored), MAX_FITS)

    def describe(self) -> str:
        """A sentence on what is left out."""
        centres = f"{len(self.scored):,} {self.noun}s in column {self.column!r}"
        if self.fits < len(self.scored):
            return f"The {centres} are dealt into {self.fits} groups, and each group is left out in turn."
        return f"Each of the {centres} is left out in turn."

    def _check_training(self, cohort: Cohort) -> None:
        """Refuse a split whose training rows lack a kind of event, or have only one cluster for a frailty."""
        clusters = cohort.clusters()
        cluster = None if clusters is None else clusters.codes(cohort.frames[0])
        for centre in {each.fold: each for each in self.scored}.values():
            training = self.fold != centre.fold
            without = f"Without {self.noun} {centre.label!r} of {self.column!r}"
            for number, cause in enumerate(cohort.columns.causes or [None], 1):
                if number not in cohort.outcome.event[training]:
                    event = "event" if cause is None else f"event of cause {cause!r}"
                    raise InputError(f"{without} there is no {event} to learn from.")
            if cluster is not None and len(np.unique(cluster[training])) < 2:
                raise InputError(f"{without} only one cluster is left, and `frailty` needs several.")


def without_covariate(keywords: Mapping[str, Any], column: Hashable) -> dict[str, Any]:
    """The keywords of `fit`, with the centres' column no covariate, as a new centre has no coefficient."""
    if isinstance(column, list | set | dict | np.ndarray | pd.Series):
        raise InputError(f"{KEYWORD} must be the name of one column, not a {type(column).__name__}.")
    if keywords.get("validation") is not None:
        raise InputError(
            f"`validation` cannot go with {KEYWORD}, since its rows may be from the centre that is left out."
        )
    frame = as_frame(keywords["frame"])
    if _is_index_level(frame, column):
        return dict(keywords)
    name = cells.find_column(frame, column)
    excluded = [] if keywords.get("exclude") is None else as_list(keywords["exclude"])
    categorical = [
        each for each in as_list(keywords.get("categorical", ())) if cells.fold(each) != cells.fold(name)
    ]
    return {**keywords, "exclude": [*excluded, name], "categorical": categorical}


def _has_lone_stratum(cohort: Cohort, fold: Indices) -> bool:
    """Whether some split holds out every row of a stratum."""
    strata = cohort.strata()
    if strata is None:
        return False
    by_stratum = pd.Series(fold).groupby(strata.codes(cohort.frames[0]))
    return bool(((by_stratum.nunique() == 1) & (by_stratum.max() != NEVER)).any())


def _is_index_level(frame: pd.DataFrame, column: Hashable) -> bool:
    return column in frame.index.names and column not in frame.columns


def _centre_column(cohort: Cohort, column: Hashable) -> pd.Series:
    frame = cohort.frames[0]
    columns = cohort.columns
    if _is_index_level(frame, column):
        return frame.index.to_frame()[column]
    if cells.fold(column) in map(cells.fold, (*columns.time_columns, columns.event)):
        raise InputError(
            f"Column {column!r} is the outcome, so it cannot be {KEYWORD}.",
            "For periods, name the date on which follow-up began.",
        )
    return columns.column(frame, column)


def _first_row_of_subject(cohort: Cohort) -> Indices:
    """For each row, the position of its subject's earliest row."""
    subject = np.unique(cohort.outcome.subject, return_inverse=True)[1]
    order = np.lexsort((cohort.outcome.entry, subject))
    return order[np.diff(subject[order], prepend=-1) > 0][subject]


def _named_centres(values: pd.Series) -> tuple[Indices, list[str]]:
    """Each row's position among the labels, or `MISSING`; and the labels, with numbers in their own order."""
    codes, labels = cells.labels(values)
    order = np.argsort([cells.parse_number(label) for label in labels], kind="stable")
    position = np.append(np.argsort(order), MISSING)[codes]
    return np.where(cells.lacks_value(values), MISSING, position), [labels[at] for at in order]


def _periods(cohort: Cohort, values: pd.Series, first_rows: Indices) -> tuple[Indices, list[str]]:
    """Each row's position among calendar periods, or `MISSING`; and their labels. Years are preferred."""
    present = ~cells.lacks_value(values)
    [dates] = read_dates([values[present]], cohort.columns.date_format)
    month = dates.astype("datetime64[M]").astype(int) + 12 * 1970

    def of_length(months: int) -> tuple[Indices, list[str]]:
        numbers, index = np.unique(month // months, return_inverse=True)
        period = np.full(len(values), MISSING)
        period[present] = index
        return period, [_period_label(number * months, months) for number in numbers]

    for period, labels in map(of_length, PERIOD_MONTHS):
        subjects, large_enough = _sizes(cohort, period[first_rows], len(labels), first_rows)
        scored = subjects[large_enough.any(axis=1)]
        if len(scored) >= MIN_PERIODS and scored.sum() >= MIN_SHARE_IN_PERIODS * subjects.sum():
            return period, labels
    return of_length(12)


def _period_label(first_month: int, months: int) -> str:
    year, month = divmod(first_month, 12)
    if months > 12:
        return f"{year}-{year + months // 12 - 1}"
    return {12: f"{year}", 3: f"{year} Q{month // 3 + 1}", 1: f"{year}-{month + 1:02}"}[months]


def _sizes(cohort: Cohort, centre: Indices, count: int, first_rows: Indices) -> tuple[Floats, Mask]:
    """Each centre's number of subjects; and whether that is enough for each cause, as (centres, causes)."""
    is_first = first_rows == np.arange(len(first_rows))
    subjects = np.bincount(centre + 1, _people(cohort) * is_first, count + 1)[1:].astype(float)
    events = subjects[:, None] * _event_rates(cohort, first_rows)
    return subjects, (subjects[:, None] >= MIN_SUBJECTS) & (events >= MIN_CASES)


def _event_rates(cohort: Cohort, first_rows: Indices) -> Floats:
    """The whole table's number of events a subject, for each cause."""
    people = _people(cohort)
    return (
        np.bincount(cohort.outcome.event, people, cohort.causes + 1)[1:] / people[np.unique(first_rows)].sum()
    )


def _people(cohort: Cohort) -> Floats:
    """How many subjects each row stands for."""
    return cohort.outcome.weight if cohort.weighting == "counts" else np.ones(len(cohort.outcome))
