"""Validation by centre or period: forest plots, the pooled scores, and each centre's own."""

from functools import partial

import pandas as pd

from qsurv_jax.evaluation.by_centre import NEW, POOLED
from qsurv_jax.evaluation.centre_scores import NO_BASELINE, has_formulas
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.report.blocks import FIGURE_SIZE, Cell, Drawing, Panel, Section, Table
from qsurv_jax.report.formatting import (
    MISSING,
    format_decimal,
    format_interval,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.plots.centres import draw_forest, forest_height
from qsurv_jax.report.study import ByCentre, Cause, Study

SCALE_NAMES = {"concordance": "logit scale", "calibration_slope": "", "observed_expected": "log scale"}


def section(study: Study) -> Section | None:
    """The section "Validation by centre", or by period; None if none was left out."""
    found = study.by_centre
    if found is None:
        return None
    noun = found.centres.noun
    pooled = Panel(
        f"Pooled, and expected in a new {noun}",
        paragraph(describe_pooling(study, found), _without_baseline(found), *found.centres.notes),
        tables=[_pooled_table(study, found, cause) for cause in study.causes],
    )
    figures = [drawing for cause in study.drawn_causes for drawing in _forest_plots(study, found, cause)]
    caption = (
        f"Each square is a {noun}, scored by a fit that never saw it, with its 95% interval. The diamond is "
        f"the pooled value, and the bar below it is where a new {noun}'s true value is likely to lie. The "
        "dotted line is chance for concordance, and the ideal for the others. Concordance is lower where "
        "subjects are more alike, however good the model."
    )
    plots = Panel(f"Each {noun} left out", paragraph(caption, study.undrawn_causes_note), figures)
    each = Panel(
        "",
        "Events are those of the whole follow-up. The file has standard errors.",
        tables=[_centre_table(study, found, cause) for cause in study.causes],
    )
    panels = [pooled, plots] if figures else [pooled]
    return Section("centres", f"Validation by {noun}", panels, {f"The scores of each {noun}": [each]})


def describe_pooling(study: Study, found: ByCentre) -> str:
    """Sentences that say what the centres' scores are, and how they are pooled."""
    noun = found.centres.noun
    if not has_formulas(study.sample, study.options.request(None)):
        scores = f"Each {noun} has the scores of the section Performance, with errors from the bootstrap."
    elif study.causes[0].label is None or found.centres.lack_baselines:
        scores = (
            f"Within a {noun}, concordance is Harrell's, and it and the slope are of the whole follow-up."
        )
    else:
        scores = f"Within a {noun}, concordance is Wolbers's, and the slope is of the whole follow-up."
    return (
        f"{scores} They are pooled by a random-effects meta-analysis (REML), with 95% intervals. The "
        f"prediction interval for a new {noun} needs three of them, and is rough with fewer than ten."
    )


def _without_baseline(found: ByCentre) -> str:
    if not found.centres.lack_baselines:
        return ""
    return (
        f"A {found.centres.noun} that is a stratum has no baseline hazard when it is left out, so no risk "
        "can be predicted for it, and it has no observed over expected. Its concordance and slope are those "
        "of the linear predictor."
    )


def metric_label(study: Study, found: ByCentre, metric: str) -> str:
    """A score's name, with its horizon if it is not of the whole follow-up."""
    times = found.table.loc[found.table["metric"] == metric, "time"]
    label = METRICS[metric].label
    return f"{label} at {study.unit.format(times.min())}" if times.min() < float("inf") else label


def as_cell(row: pd.Series) -> Cell:
    """A row's estimate and interval; or a dash, and why."""
    if pd.isna(row["estimate"]):
        return Cell(MISSING, "no baseline" if row["note"] == NO_BASELINE else row["note"])
    return Cell(format_decimal(row["estimate"]), format_interval(row["lower"], row["upper"]) or row["note"])


def _pooled_table(study: Study, found: ByCentre, cause: Cause) -> Table:
    noun = found.centres.noun
    rivals = list(found.table["method"].unique()[1:])
    header = [
        Cell(with_cause(study.model_name, cause.label)),
        Cell("Pooled"),
        Cell(f"A new {noun}", "prediction interval"),
        Cell("Variance", f"between {noun}s"),
        *(Cell(rival, "pooled") for rival in rivals),
    ]
    rows = []
    for metric in found.metrics:
        own = found.rows(metric, cause).set_index("centre")
        pooled = own.loc[POOLED]
        counted = pooled["note"] if pd.notna(pooled["estimate"]) else ""
        row = [
            Cell(metric_label(study, found, metric), counted and f"{counted} {noun}s"),
            as_cell(pooled),
            Cell(format_interval(own.loc[NEW, "lower"], own.loc[NEW, "upper"]) or MISSING),
            Cell(format_decimal(pooled["between_variance"]), SCALE_NAMES[metric]),
            *(as_cell(found.rows(metric, cause, rival).iloc[0]) for rival in rivals),
        ]
        rows.append(row)
    data = _as_file(found, cause)
    return Table(f"{noun}s-pooled{cause.suffix}", header, rows, data[data["centre"].isin([POOLED, NEW])])


def _centre_table(study: Study, found: ByCentre, cause: Cause) -> Table:
    noun = found.centres.noun
    corner = with_cause(short_text(found.centres.column), cause.label)
    header = [corner, "Subjects", "Events", *(metric_label(study, found, metric) for metric in found.metrics)]
    by_metric = [found.rows(metric, cause).set_index("centre") for metric in found.metrics]
    rows = []
    for centre in found.centres.scored:
        scores = [table.loc[centre.label] for table in by_metric]
        counts = [Cell(f"{scores[0][name]:,.0f}") for name in ("subjects", "events")]
        rows.append([Cell(short_text(centre.label)), *counts, *map(as_cell, scores)])
    data = _as_file(found, cause)
    data = data[~data["centre"].isin([POOLED, NEW])]
    return Table(f"{noun}s{cause.suffix}", list(map(Cell, header)), rows, data)


def _as_file(found: ByCentre, cause: Cause) -> pd.DataFrame:
    return found.of_cause(cause).drop(columns=["horizon", "cause"])


def _forest_plots(study: Study, found: ByCentre, cause: Cause) -> list[Drawing]:
    figures = []
    for metric in found.metrics:
        rows = found.rows(metric, cause)
        if rows["estimate"].notna().any():
            label = with_cause(metric_label(study, found, metric), cause.label)
            draw = partial(draw_forest, rows, metric, label, found.centres.noun)
            name = f"forest-{metric.replace('_', '-')}{cause.suffix}"
            figures.append(Drawing.of(name, draw, (FIGURE_SIZE[0], forest_height(len(rows)))))
    return figures
