"""Performance: the model's scores beside the references' and by subgroup, and the verdict drawn from them.

A metric's label and direction come from `METRICS`. This module only chooses which are shown where.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning
from qsurv_jax.analysis import observed
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.evaluation.scores import Scores, score
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.tables import cells
from qsurv_jax.report.blocks import Cell, Judgement, Panel, Section, Table
from qsurv_jax.report.formatting import (
    format_decimal,
    format_interval,
    format_number,
    in_words,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.study import Cause, Study

# The rows of the two tables of scores, each with its sentence in the caption.
MAIN_METRICS = {
    "concordance": "Concordance is the chance that, of two subjects, the one with the earlier event had the "
    "higher predicted risk; 0.5 is guessing.",
    "auc": "AUC sets those with an event by the horizon against those without.",
    "observed_expected": "Observed / expected above 1 means that predictions are too low.",
    "calibration_slope": "A slope below 1 means that they are too extreme.",
    "brier": "The Brier score is the mean squared error of the risks.",
    "log_likelihood": "The log-likelihood is a mean over subjects, and of the whole follow-up.",
    "count_error": "Compare the squared error of counts only between models.",
}
FURTHER_METRICS = {
    "scaled_brier": "The scaled Brier score is the share of error saved over giving everyone the "
    "cohort's risk.",
    "ici": "The calibration error is the mean gap between predicted and observed risk.",
    "ibs": "The integrated scores average over the time up to the horizon.",
    "ibll": "",
}

SUBGROUP_METRICS = ("concordance", "observed_expected", "calibration_slope", "brier", "count_error")
MAX_SUBGROUPS = 20
MIN_ROWS_PER_SUBGROUP = 3
MAX_NUMERIC_CATEGORIES = 6
"""A column of numbers with more distinct values is a measurement, and is split at its median."""

CARD_METRICS = (
    "concordance",
    "observed_expected",
    "calibration_slope",
    "brier",
    "log_likelihood",
    "count_error",
)
COMPARED_METRICS = {"concordance": "concordance", "brier": "Brier score", "log_likelihood": "log-likelihood"}
"""Those in which the verdict compares the model with its comparator, as a sentence names them."""
MISCALIBRATION = {
    "observed_expected": {1: "too low overall", -1: "too high overall"},
    "calibration_slope": {1: "too close together", -1: "too extreme"},
}
"""What the predictions are, if a score's interval lies above (1) or below (-1) its ideal."""
MIN_VERDICT_EVENTS = 20
"""With fewer, bootstrap intervals are too unreliable to base a claim on."""


class Estimate(NamedTuple):
    """A score and its 95% limits. Any of them may be NaN."""

    value: float
    lower: float
    upper: float

    def side_of(self, null: float) -> int:
        """1 if the whole interval is above `null`, -1 if it is below, and otherwise 0."""
        return int(self.lower > null + 1e-9) - int(self.upper < null - 1e-9)

    def as_cell(self) -> Cell:
        return Cell(format_decimal(self.value), format_interval(self.lower, self.upper))


def estimate(scores: Scores, metric: str, cause: Cause, *, horizon: int = 0, method: int = 0) -> Estimate:
    """One score. `horizon` and `method` are positions: by default the main horizon, and the model."""
    return Estimate(*scores.values[:, method, cause.position, horizon, scores.metrics.index(metric)])


def _difference(scores: Scores, metric: str, cause: Cause, *, horizon: int = 0) -> Estimate:
    """The model's score minus its comparator's, with a paired interval."""
    return Estimate(*scores.differences[:, 0, cause.position, horizon, scores.metrics.index(metric)])


def _judgement(metric: str, difference: Estimate) -> Judgement:
    side = difference.side_of(0)
    if side == 0:
        return ""
    return "better" if (side > 0) == (METRICS[metric].better == "higher") else "worse"


def _available(study: Study, metrics: Iterable[str]) -> list[str]:
    """Those of the metrics that this kind of outcome has."""
    return [metric for metric in metrics if metric in study.scores.metrics]


def _d_calibration_p_value(scores: Scores, method: int = 0) -> float:
    """The smallest p-value of a method's D-calibration tests, or NaN if the outcome has no such test."""
    if "d_calibration" not in scores.metrics:
        return np.nan
    p_values = scores.values[0, method, ..., scores.metrics.index("d_calibration")]
    return float(np.fmin.reduce(p_values, axis=None))


# The tables of scores


def section(study: Study) -> Section:
    """The section "Performance". Of the default horizons only the main one is open; of the user's, all."""
    main = _available(study, MAIN_METRICS)
    further = _available(study, FURTHER_METRICS)
    horizons = range(len(study.horizons))
    open_count = 1 if study.options.horizons is None else len(horizons)

    if study.options.bootstrap:
        intervals = "Ranges are 95% intervals. Compare by the last column, which is paired."
    else:
        intervals = "No intervals were asked for, so small differences may be noise."
    caption = paragraph(
        *(MAIN_METRICS[metric] for metric in main),
        intervals,
        "A dash is a score that these rows cannot give.",
        study.references.note,
    )
    tables = _score_tables(study, "scores", main, horizons[:open_count])
    panels = [Panel(f"Scores on {study.rows.describe()}", caption, tables=tables)]
    if study.options.subgroups:
        panels.append(_subgroup_panel(study))

    collapsed = {}
    if further:
        caption = paragraph(*(FURTHER_METRICS[metric] for metric in further), _describe_d_calibration(study))
        tables = _score_tables(study, "further-scores", further, horizons[:open_count])
        collapsed["Further scores"] = [Panel("", caption, tables=tables)]
    if open_count < len(horizons):
        tables = _score_tables(study, "scores", main + further, horizons[open_count:])
        collapsed["Earlier horizons"] = [Panel("", "", tables=tables)]
    return Section("scores", "Performance", panels, collapsed)


def _score_tables(study: Study, name: str, metrics: Sequence[str], horizons: range) -> list[Table]:
    return [
        _score_table(study, name, metrics, cause, horizon) for cause in study.causes for horizon in horizons
    ]


def _score_table(study: Study, name: str, metrics: Sequence[str], cause: Cause, horizon: int) -> Table:
    """A table with a row for each metric and a column for each method."""
    scores = study.scores
    time = study.horizons[horizon]
    header = [
        Cell(
            f"At {study.unit.format(time)}", "" if cause.label is None else f"cause {short_text(cause.label)}"
        ),
        *map(Cell, study.method_names),
        Cell("Difference", f"from {study.references.comparator}"),
    ]
    rows = []
    for metric in metrics:
        heading = Cell(METRICS[metric].label, f"{METRICS[metric].direction} is better")
        estimates = [
            estimate(scores, metric, cause, horizon=horizon, method=method).as_cell()
            for method in range(len(study.method_names))
        ]
        rows.append([heading, *estimates, _difference_cell(scores, metric, cause, horizon)])

    data = scores.paired().reset_index()
    selected = data["metric"].isin(metrics) & (data["horizon"] == time)
    if cause.label is not None:
        selected &= data["cause"] == cause.label
    data = data[selected].drop(columns="horizon").replace({"method": {"model": study.model_name}})
    return Table(f"{name}{cause.suffix}-at-{time:.15g}", header, rows, data)


def _difference_cell(scores: Scores, metric: str, cause: Cause, horizon: int) -> Cell:
    if METRICS[metric].better is None:  # Either side of the ideal is a fault, so a difference says nothing.
        return Cell("")
    return difference_cell(metric, _difference(scores, metric, cause, horizon=horizon))


def difference_cell(metric: str, difference: Estimate) -> Cell:
    """A difference in a score with its interval, marked as better or worse if that excludes zero."""
    judgement = _judgement(metric, difference)
    value = format_decimal(difference.value, 4, signed=True)
    interval = format_interval(difference.lower, difference.upper, 4, signed=True)
    return Cell(f"{judgement}, {value}" if judgement else value, interval, judgement)


def _describe_d_calibration(study: Study) -> str:
    results = []
    for method, name in enumerate(study.method_names):
        p_value = _d_calibration_p_value(study.scores, method)
        results.append(f"{name}: p < 0.001" if p_value < 0.001 else f"{name}: p = {format_decimal(p_value)}")
    return (
        "D-calibration tests the whole predicted distribution, and a p-value under 0.05 shows "
        f"miscalibration; with many rows, even a slight one. {'; '.join(results)}."
    )


# Scores by subgroup


def check_subgroups(frame: pd.DataFrame, names: Sequence[Hashable], columns: OutcomeColumns) -> None:
    """Refuse a column that is absent, that is the outcome, or whose values would name subjects."""
    outcome_columns = {cells.fold(name) for name in (columns.time, columns.event, *(columns.bounds or ()))}
    max_groups = min(MAX_SUBGROUPS, max(len(frame) / MIN_ROWS_PER_SUBGROUP, 2))
    for name in names:
        refusal = f"Column {name!r} cannot be a `subgroup=` / `--subgroup`"
        groups = _subgroups(frame, name, columns)
        if cells.fold(name) in outcome_columns:
            raise InputError(f"{refusal}: groups chosen by the outcome have no meaningful scores.")
        names_subjects = columns.subject is not None and cells.fold(name) == cells.fold(columns.subject)
        if names_subjects or len(groups) > max_groups:
            raise InputError(
                f"{refusal}: it has too many values. Merge them into a few groups, at most {MAX_SUBGROUPS}."
            )


def _subgroups(frame: pd.DataFrame, name: Hashable, columns: OutcomeColumns) -> dict[str, Mask]:
    """The rows of each of a column's values, by label. A measurement is split at its median."""
    column = columns.column(frame, name)
    codes, labels = cells.labels(column)
    values, is_text = cells.numbers(column)
    if len(labels) > MAX_NUMERIC_CATEGORIES and not is_text.any() and np.isfinite(values).any():
        median = float(np.nanquantile(values, 0.5, method="inverted_cdf"))
        cut = min(median, values[values < np.nanmax(values)].max())  # The upper group must not be empty.
        groups = {f"{format_number(cut)} or less": values <= cut, f"over {format_number(cut)}": values > cut}
    else:
        groups = {str(labels[code]): codes == code for code in np.argsort(labels)}
    missing = np.ones(len(frame), bool)
    for rows in groups.values():
        missing &= ~rows
    if missing.any():
        groups["(missing)"] = missing
    return groups


class _Subgroup(NamedTuple):
    """The rows that have one `value` in one `column`, and the model's scores on them."""

    column: str
    value: str
    subjects: float
    events: Sequence[float]
    scores: Scores


def _subgroup_panel(study: Study) -> Panel:
    rows = study.sample.rows
    is_first = observed.first_rows(rows)
    first_row = np.empty(len(study.sample.subjects), int)
    first_row[rows.subject[is_first]] = np.flatnonzero(is_first)
    subgroups = [
        _score_subgroup(study, str(name), value, inside[first_row][rows.subject])
        for name in study.options.subgroups
        for value, inside in _subgroups(study.rows.frame, name, study.columns).items()
        if inside[first_row].any()
    ]
    caption = (
        f"{study.model_name}'s scores within each group, with the events up to the horizon. Concordance is "
        "lower in a group whose risks are more alike, so compare groups first by their calibration. A dash "
        "is a score for which the group is too small."
    )
    if study.rows.paths is not None or not study.sample.has_one_row_each():
        caption += " A subject stays in the group of their first row."
    tables = [_subgroup_table(study, subgroups, cause) for cause in study.causes]
    return Panel("Scores by subgroup", caption, tables=tables)


def _score_subgroup(study: Study, column: str, value: str, rows: Mask) -> _Subgroup:
    part = study.pooled.part(rows)
    events = part.sample.events_by(np.array([study.horizon]))[:, 0].tolist()
    with collect(MetricWarning, DataWarning):  # The table has a dash instead.
        scores = score(
            {"model": part.models}, part.frames, study.options.request([study.horizon]), baseline="model"
        )
    return _Subgroup(column, value, part.sample.sizes.sum(), events, scores)


def _subgroup_table(study: Study, subgroups: Sequence[_Subgroup], cause: Cause) -> Table:
    metrics = _available(study, SUBGROUP_METRICS)
    corner = with_cause(f"At {study.unit.format(study.horizon)}", cause.label)
    header = [corner, "Subjects", "Events", *(METRICS[metric].label for metric in metrics)]
    rows = []
    records = []
    for group in subgroups:
        events = group.events[cause.position]
        row = [
            Cell(f"{short_text(group.column)}: {short_text(group.value)}"),
            Cell(f"{group.subjects:,.0f}"),
            Cell(f"{events:,.0f}"),
        ]
        record = {"column": group.column, "value": group.value, "subjects": group.subjects, "events": events}
        for metric in metrics:
            found = estimate(group.scores, metric, cause)
            row.append(found.as_cell())
            record |= {metric: found.value, f"{metric}_lower": found.lower, f"{metric}_upper": found.upper}
        rows.append(row)
        records.append(record)
    return Table(f"subgroups{cause.suffix}", list(map(Cell, header)), rows, pd.DataFrame(records))


# The verdict


class Card(NamedTuple):
    """One headline score: the metric's label, the model's score, and the comparator's name and score."""

    metric: str
    score: Cell
    comparator: str


class Verdict(NamedTuple):
    """What one cause's scores amount to, in a few sentences and cards."""

    heading: str
    text: str
    cards: list[Card]


def verdicts(study: Study) -> list[Verdict]:
    """A verdict for each drawn cause. It makes a claim only where a 95% interval excludes the null value."""
    return [_verdict(study, cause) for cause in study.drawn_causes]


def _verdict(study: Study, cause: Cause) -> Verdict:
    scores = study.scores
    time = study.unit.format(study.horizon)
    heading = f"At {time}" if cause.label is None else f"Cause {short_text(cause.label)}, at {time}"
    cards = []
    for metric in _available(study, CARD_METRICS):
        of_comparator = format_decimal(estimate(scores, metric, cause, method=1).value)
        of_model = estimate(scores, metric, cause).as_cell()
        cards.append(Card(METRICS[metric].label, of_model, f"{study.references.comparator}: {of_comparator}"))

    events = study.events_by_horizon[cause.position]
    if events < MIN_VERDICT_EVENTS or np.isnan(estimate(scores, "concordance", cause).value):
        text = "Too few events, or too few subjects followed that long, for a verdict."
    elif not study.options.bootstrap:
        text = "Without intervals there is no verdict, as any difference may be noise."
    else:
        text = paragraph(
            _on_discrimination(study, cause), _on_comparison(study, cause), _on_calibration(study, cause)
        )
    return Verdict(heading, text, cards)


def _on_discrimination(study: Study, cause: Cause) -> str:
    phrases = {
        1: "ranks subjects better",
        0: "does not clearly rank subjects better",
        -1: "ranks subjects worse",
    }
    side = estimate(study.scores, "concordance", cause).side_of(0.5)
    return f"{study.model_name} {phrases[side]} than chance."


def _on_comparison(study: Study, cause: Cause) -> str:
    comparator = study.references.comparator
    if not study.references.has_cox:
        comparator = f"a curve with no covariates ({comparator})"
    elif study.references.had_fewer_rows:
        comparator += " (which had only some of its training rows)"
    by_judgement: dict[Judgement, list[str]] = {"better": [], "worse": [], "": []}
    for metric in _available(study, COMPARED_METRICS):
        difference = _difference(study.scores, metric, cause)
        if np.isfinite(difference.lower):
            by_judgement[_judgement(metric, difference)].append(COMPARED_METRICS[metric])
    if not (by_judgement["better"] or by_judgement["worse"]):
        return f"It shows no clear difference from {comparator}." if by_judgement[""] else ""
    clauses = [
        f"{judgement or 'not clearly different'} in {' and '.join(names)}"
        for judgement, names in by_judgement.items()
        if names
    ]
    text = f"Against {comparator} it is {', and '.join(clauses)}."
    if by_judgement["better"] and study.references.unread:
        text += (
            f" That rival could not read {in_words(map(short_text, study.references.unread))}, so the lead "
            "may come from what it lacked, and not from the method."
        )
    return text


def _on_calibration(study: Study, cause: Cause) -> str:
    sides = {}
    for metric in _available(study, MISCALIBRATION):
        found = estimate(study.scores, metric, cause)
        if np.isfinite(found.lower):
            sides[metric] = found.side_of(1)
    faults = [MISCALIBRATION[metric][side] for metric, side in sides.items() if side != 0]
    if faults:
        return f"Its predicted {study.kind.risk_name}s are {' and '.join(faults)}."
    if _d_calibration_p_value(study.scores) < 0.05:
        return "Over the whole follow-up it fails the D-calibration test."
    if list(sides) == ["observed_expected"]:
        return "Its predictions are not clearly too high or too low overall."
    return "There is no clear sign of miscalibration." if sides else ""
