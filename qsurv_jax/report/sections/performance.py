"""Performance: the model's scores beside the references' and by subgroup.

A metric's label and direction come from `METRICS`. This module only chooses which are shown where.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.evaluation.scores import Scores
from qsurv_jax.report.blocks import Cell, Judgement, Panel, Section, Table
from qsurv_jax.report.formatting import (
    format_decimal,
    format_interval,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.study import Cause, Study
from qsurv_jax.report.subgroups import SUBGROUP_METRICS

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


def paired_difference(scores: Scores, metric: str, cause: Cause, *, horizon: int = 0) -> Estimate:
    """The model's score minus its comparator's, with a paired interval."""
    return Estimate(*scores.differences[:, 0, cause.position, horizon, scores.metrics.index(metric)])


def judge(metric: str, difference: Estimate) -> Judgement:
    side = difference.side_of(0)
    if side == 0:
        return ""
    return "better" if (side > 0) == (METRICS[metric].better == "higher") else "worse"


def available(study: Study, metrics: Iterable[str]) -> list[str]:
    """Those of the metrics that this kind of outcome has."""
    return [metric for metric in metrics if metric in study.scores.metrics]


def d_calibration_p_value(scores: Scores, method: int = 0) -> float:
    """The smallest p-value of a method's D-calibration tests, or NaN if the outcome has no such test."""
    if "d_calibration" not in scores.metrics:
        return np.nan
    p_values = scores.values[0, method, ..., scores.metrics.index("d_calibration")]
    return float(np.fmin.reduce(p_values, axis=None))


# The tables of scores


def section(study: Study) -> Section:
    """The section "Performance". Of the default horizons only the main one is open; of the user's, all."""
    main = available(study, MAIN_METRICS)
    further = available(study, FURTHER_METRICS)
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
    return difference_cell(metric, paired_difference(scores, metric, cause, horizon=horizon))


def difference_cell(metric: str, difference: Estimate) -> Cell:
    """A difference in a score with its interval, marked as better or worse if that excludes zero."""
    judgement = judge(metric, difference)
    value = format_decimal(difference.value, 4, signed=True)
    interval = format_interval(difference.lower, difference.upper, 4, signed=True)
    return Cell(f"{judgement}, {value}" if judgement else value, interval, judgement)


def _describe_d_calibration(study: Study) -> str:
    results = []
    for method, name in enumerate(study.method_names):
        p_value = d_calibration_p_value(study.scores, method)
        results.append(f"{name}: p < 0.001" if p_value < 0.001 else f"{name}: p = {format_decimal(p_value)}")
    return (
        "D-calibration tests the whole predicted distribution, and a p-value under 0.05 shows "
        f"miscalibration; with many rows, even a slight one. {'; '.join(results)}."
    )


# Scores by subgroup


def _subgroup_panel(study: Study) -> Panel:
    caption = (
        f"{study.model_name}'s scores within each group, with the events up to the horizon. Concordance is "
        "lower in a group whose risks are more alike, so compare groups first by their calibration. A dash "
        "is a score for which the group is too small."
    )
    if study.rows.paths is not None or not study.sample.has_one_row_each():
        caption += " A subject stays in the group of their first row."
    tables = [_subgroup_table(study, cause) for cause in study.causes]
    return Panel("Scores by subgroup", caption, tables=tables)


def _subgroup_table(study: Study, cause: Cause) -> Table:
    metrics = available(study, SUBGROUP_METRICS)
    corner = with_cause(f"At {study.unit.format(study.horizon)}", cause.label)
    header = [corner, "Subjects", "Events", *(METRICS[metric].label for metric in metrics)]
    rows = []
    records = []
    for group in study.subgroups:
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
