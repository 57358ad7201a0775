"""Participants: their number, follow-up and baseline characteristics, and how each column was prepared."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax.analysis import observed
from qsurv_jax.analysis.groups import block_groups, model_groups, plain_covariates
from qsurv_jax.core.outcome import Outcome, by_subject
from qsurv_jax.core.weights import meaning
from qsurv_jax.io.encoding.blocks import block_summaries
from qsurv_jax.io.encoding.codes import without_codes
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.inputs.array_files import missing_cells
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.tables import cells
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.report.blocks import Cell, Panel, Section, Table
from qsurv_jax.report.formatting import MISSING, format_count, format_number, paragraph, short_text
from qsurv_jax.report.plots.predictions import commonest
from qsurv_jax.report.study import Study
from qsurv_jax.stats.turnbull import turnbull

MAX_COVARIATES = 200
MAX_CATEGORIES = 12
MAX_OPEN_ROWS = 32
"""A longer table of baseline characteristics is collapsed."""


def section(study: Study) -> Section:
    """The section "Participants"."""
    panels = [_follow_up_panel(study)]
    collapsed = {}
    plain = plain_covariates(study.model.schema.encoder)
    if plain:
        baseline = _baseline_panel(study)
        if len(baseline.tables[0].rows) <= MAX_OPEN_ROWS:
            panels.append(baseline)
        else:
            covariates = format_count(len(plain), "covariate")
            collapsed[f"Baseline characteristics: {covariates}"] = [baseline]
    if study.model.schema.encoder.groups or isinstance(study.model.schema.inputs, InputSet):
        panels.append(_availability_panel(study))
    if study.model.schema.encoder.offered:
        collapsed["How each column was prepared"] = [_preprocessing_panel(study)]
    return Section("data", "Participants", panels, collapsed)


def _described_frames(study: Study) -> dict[str, pd.DataFrame]:
    """The sets of rows that get a column in the tables, by heading."""
    rows = study.rows
    frames = {}
    if study.is_refit:
        frames["All"] = rows.training
    elif len(rows.training) >= len(study.model.outcome) and rows.status != "training":
        frames["Fitted on"] = rows.training
    if not study.is_refit or len(rows.as_given) < len(rows.training):
        frames["Scored on"] = rows.as_given
    return frames


def _follow_up_panel(study: Study) -> Panel:
    model = study.model
    if study.is_refit:
        outcomes = {heading: study.outcome_of(frame) for heading, frame in _described_frames(study).items()}
    else:  # The model has its training outcomes, whatever rows are at hand.
        outcomes = {"Fitted on": model.outcome, "Scored on": study.outcome_of(study.rows.as_given)}
    summaries = [_counts(study, outcome) | _times(study, outcome) for outcome in outcomes.values()]
    rows = [[Cell(label), *(summary[label] for summary in summaries)] for label in summaries[0]]

    caption = "Follow-up is by reverse Kaplan-Meier, with its quartiles"
    caption += ". " if study.columns.entry is None else ", from each subject's entry. "
    caption += model.schema.reading if study.is_refit else study.columns.describe(study.rows.as_given)
    if model.schema.inputs is not None and not isinstance(model.schema.inputs, InputSet):
        inputs = "Inputs" if model.image is None else "Images"
        caption += f" {inputs} come from the column {short_text(model.schema.inputs.column)}."
    table = Table("follow-up", [Cell(""), *map(Cell, outcomes)], rows)
    return Panel("Outcome and follow-up", caption, tables=[table])


def _counts(study: Study, outcome: Outcome) -> dict[str, Cell]:
    """The numbers of rows, subjects and events, by label. Only frequency weights multiply them."""
    columns = study.columns
    _, subjects = by_subject(outcome)
    has_frequency_weights = meaning(outcome, columns.weighting) == "counts"
    subject_count = subjects.weight.sum() if has_frequency_weights else len(subjects)
    frequency = outcome.weight if has_frequency_weights else np.ones(len(outcome))
    is_start_stop = columns.subject is not None and columns.entry is not None
    subjects_repeat = not is_start_stop and (columns.subject is not None or study.rows.diagnostic is not None)

    def events(rows: Mask) -> Cell:
        count = frequency @ rows
        mean = count / subject_count
        return Cell(f"{count:,.0f}", f"{mean:.2f} a subject" if study.kind.recurs else f"{mean:.0%}")

    counts = {}
    if is_start_stop or columns.weight is not None:
        counts["Rows"] = Cell(f"{len(outcome):,}")
    counts["Observations" if subjects_repeat else "Subjects"] = Cell(f"{subject_count:,.0f}")
    if columns.weight is not None:
        counts["Total weight"] = Cell(format_number(subjects.weight.sum()))
    counts["Events"] = events(outcome.event > 0)
    for code, cause in enumerate(study.model.causes, 1):
        counts[f"Cause {short_text(cause)}"] = events(outcome.event == code)
    if not study.kind.exact_times:
        counts["Events known only to an interval"] = events(outcome.left < outcome.time)
    return counts


def _times(study: Study, outcome: Outcome) -> dict[str, Cell]:
    """The median follow-up, the median time to an event and the span of time, by label."""
    unit = f", {study.unit.name}" if study.unit.name else ""
    lower, median, upper = observed.follow_up_quartiles(outcome, study.kind)
    quartiles = f"{_quantile_text(lower)} to {_quantile_text(upper)}" if np.isfinite(median) else ""
    times = {f"Median follow-up{unit}": Cell(_quantile_text(median), quartiles)}
    if not study.kind.recurs:
        start = observed.first_supported_time(outcome)
        survival = turnbull(outcome, given=start or None)  # With exact times it is Kaplan-Meier's.
        median_survival = observed.first_time(survival.times, survival.values <= 0.5 + 1e-9)
        condition = f"if none by {format_number(start)}" if start > 0 else ""
        times[f"Median time to an event{unit}"] = Cell(_quantile_text(median_survival), condition)
    span = f"{format_number(outcome.entry.min())} to {format_number(outcome.time.max())}"
    times[f"Span of time{unit}"] = Cell(span)
    return times


def _quantile_text(time: float) -> str:
    return format_number(time) if np.isfinite(time) else "not reached"


@dataclass(frozen=True)
class _Subjects:
    """The first row of each subject, and their case weights."""

    frame: pd.DataFrame
    weight: Floats

    def values(self, covariate: Column) -> pd.Series:
        return self.frame[cells.find_column(self.frame, covariate.name)]

    def count(self, chosen: Mask) -> Cell:
        """The weighted number of the chosen subjects, with their share."""
        count = self.weight @ chosen
        return Cell(f"{count:,.0f}", f"{count / self.weight.sum():.0%}")

    def median(self, values: Floats) -> Cell:
        """The weighted median of the values that are present, with their quartiles."""
        present = ~np.isnan(values)
        if not present.any():
            return Cell(MISSING)
        levels = [0.25, 0.5, 0.75]
        weight = self.weight[present]
        if np.ptp(weight):
            lower, median, upper = np.quantile(values[present], levels, weights=weight, method="inverted_cdf")
        else:
            lower, median, upper = np.quantile(values[present], levels)
        return Cell(format_number(median), f"{format_number(lower)} to {format_number(upper)}")


def _subjects(study: Study, frame: pd.DataFrame) -> _Subjects:
    outcome = study.outcome_of(frame)
    first = observed.first_rows(outcome) & (outcome.weight > 0)
    return _Subjects(frame[first], outcome.weight[first])


def describe_groups(model: Predictor) -> dict[Hashable, str]:
    """What each block and input is, as a phrase such as `a vector of 50 numbers`, by its name."""
    inputs = model.schema.inputs
    phrases = {
        name: f"a block of {format_count(len(columns), 'column')}"
        for name, columns in block_groups(model.schema.encoder, model.schema.input_groups).items()
    }
    for part in inputs.parts if isinstance(inputs, InputSet) else [] if inputs is None else [inputs]:
        numbers = format_count(part.feature_count, "number")
        known = {
            "vector": f"a vector of {numbers}",
            "bag": f"a bag of vectors of {numbers}",
            "image": "an image",
            "arrays": "an input array",
        }
        phrases[part.column] = known.get(part.kind, f"a {part.kind}")
    return phrases


def _availability_panel(study: Study) -> Panel:
    model = study.model
    frames = _described_frames(study)
    subjects = [_subjects(study, frame) for frame in frames.values()]
    columns = model_groups(model)

    def lacking(name: Hashable, frame: pd.DataFrame) -> Mask:
        if name in model.schema.input_groups:
            return missing_cells(frame[cells.find_column(frame, name)])
        return frame[cells.find_columns(frame, columns[name])].isna().to_numpy().all(axis=1)

    rows = [
        [Cell(short_text(name), phrase), *(each.count(lacking(name, each.frame)) for each in subjects)]
        for name, phrase in describe_groups(model).items()
    ]
    table = Table("inputs", [Cell(""), *map(Cell, frames)], rows)
    caption = (
        "A subject lacks a block if all its columns are empty. Such subjects are kept, and are predicted "
        "from what they have. If lacking an input goes with the outcome, the model can learn that too."
    )
    return Panel("Subjects who lack a block or an input", caption, tables=[table])


def _baseline_panel(study: Study) -> Panel:
    frames = _described_frames(study)
    groups = [_subjects(study, frame) for frame in frames.values()]
    covariates = [covariate for covariate in study.model.schema.encoder.columns if not covariate.block]
    rows: list[list[Cell]] = []
    for covariate in covariates[:MAX_COVARIATES]:
        describe = _categorical_rows if covariate.kind == "categorical" else _numeric_rows
        rows += describe(covariate, groups)

    caption = "Median (quartiles) for a measurement, and otherwise number (share)"
    caption += "." if study.columns.weight is None else ", weighted."
    if study.columns.subject is not None and study.columns.entry is not None:
        caption += " Values are those of each subject's first row."
    if len(covariates) > MAX_COVARIATES:
        caption += f" These are the first {MAX_COVARIATES} of {len(covariates):,} covariates."
    table = Table("baseline", [Cell(""), *map(Cell, frames)], rows)
    return Panel("Baseline characteristics", caption, tables=[table])


def _categorical_rows(covariate: Column, groups: Sequence[_Subjects]) -> Iterator[list[Cell]]:
    """A row for each of the commonest categories, and for any other and any missing values."""
    values = [group.values(covariate) for group in groups]
    indicators = [category_indicators(covariate, each) for each in values]
    missing = [cells.labels(without_codes(each, covariate.codes))[0] < 0 for each in values]
    shown = np.sort(commonest(covariate.counts, MAX_CATEGORIES))
    for index in shown:
        category = short_text(covariate.categories[index])
        yield _count_row(covariate, category, groups, [each[:, index] for each in indicators])
    others = [
        ~(each[:, shown].any(axis=1) | absent) for each, absent in zip(indicators, missing, strict=True)
    ]
    for level, chosen in (("all others", others), ("missing", missing)):
        if any(each.any() for each in chosen):
            yield _count_row(covariate, level, groups, chosen)


def _numeric_rows(covariate: Column, groups: Sequence[_Subjects]) -> Iterator[list[Cell]]:
    """A row of medians, or for a binary covariate of counts; and one for any missing values."""
    values = [covariate.numbers(group.values(covariate)) for group in groups]
    distinct = pd.Series(np.concatenate(values)).dropna().unique()
    if len(distinct) == 2:
        higher = distinct.max()
        yield _count_row(covariate, format_number(higher), groups, [each == higher for each in values])
    else:
        yield [Cell(short_text(covariate.name)), *map(_Subjects.median, groups, values)]
    missing = [np.isnan(each) for each in values]
    if any(each.any() for each in missing):
        yield _count_row(covariate, "missing", groups, missing)


def _count_row(
    covariate: Column, level: str, groups: Sequence[_Subjects], chosen: Sequence[Mask]
) -> list[Cell]:
    return [Cell(f"{short_text(covariate.name)}: {level}"), *map(_Subjects.count, groups, chosen)]


def category_indicators(covariate: Column, values: pd.Series) -> Mask:
    """Each row's category as the model reads it, as (rows, categories)."""
    encoded = np.zeros((len(values), covariate.width), np.float32)
    covariate.one_hot(values, encoded)
    return encoded[:, : len(covariate.categories)] == 1


def _preprocessing_panel(study: Study) -> Panel:
    offered = study.model.schema.encoder.offered
    described = study.model.describe().loc[[not column.block for column in offered]]
    header = [Cell("Column"), Cell("Type"), Cell("Missing"), Cell("Preprocessing")]
    rows = [
        [Cell(short_text(name, 80)), Cell(kind), Cell(f"{missing:,}"), Cell(action)]
        for name, kind, missing, action in described.head(MAX_COVARIATES).itertuples(name=None)
    ]
    caption = paragraph("Check that each column's type is what you meant.", *block_summaries(offered))
    if len(described) > MAX_COVARIATES:
        caption += f" There are {len(described) - MAX_COVARIATES:,} more; `model.describe()` lists all."
    return Panel("", caption, tables=[Table("preprocessing", header, rows, numeric=False)] if rows else [])
