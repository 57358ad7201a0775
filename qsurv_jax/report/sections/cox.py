"""A Cox model's own tables: its hazard ratios, its test of proportional hazards, and its equation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.blocks import Cell, Panel, Table
from qsurv_jax.report.formatting import (
    format_decimal,
    format_interval,
    format_p_value,
    in_words,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.study import Cause, Study

MAX_ROWS = 60
"""Of a longer table the page shows so many rows, and its file has them all."""


def describe(model: Reference) -> str:
    """A sentence on how the model was fitted; "" for a curve with no covariates."""
    if model.effects is None:
        return ""
    if model.method == "penalised-cox":
        return "It is a Cox model with transformed covariates, splines, and penalties by marginal likelihood."
    if model.method == "fine-gray":
        return "It is Fine and Gray's model of each cause's cumulative incidence, linear in the covariates."
    form = "a cause-specific Cox model" if model.causes else "a Cox model"
    if model.schema.kind.recurs:
        form = "Andersen and Gill's Cox model"
    if not model.schema.kind.exact_times:
        return f"It is {form}, linear in the covariates, and fitted by the full likelihood of the intervals."
    options = [
        f"{model.effects.ties.capitalize()}'s rule for ties",
        *["Firth's correction"] * model.effects.firth,
    ]
    return f"It is {form}, linear in the covariates, with {in_words(options)}."


def ratio_panel(study: Study, model: Reference, doubts: Sequence[Diagnostic]) -> Panel:
    """The table of `hazard_ratios`. `doubts` are any findings of separation or collinearity."""
    ratios = model.hazard_ratios().reset_index()
    name = "subdistribution hazard" if model.method == "fine-gray" else study.kind.hazard_name
    tables = []
    for cause in study.causes:
        data = _of_cause(ratios, cause)
        header = [Cell(with_cause("Covariate", cause.label)), Cell("Ratio", "95% interval")]
        rows = []
        for row in data.head(MAX_ROWS).itertuples():
            against = "" if row.reference == "any value" else f" against {short_text(row.reference)}"
            digits = 3 if abs(row.standard_error) < 0.02 else 2
            ratio = Cell(
                format_decimal(row.hazard_ratio, digits), format_interval(row.lower, row.upper, digits)
            )
            p_value = [Cell(format_p_value(row.p))] if "p" in data else []
            rows.append([Cell(short_text(row.column), short_text(row.value) + against), ratio, *p_value])
        header += [Cell("p")] * ("p" in data)
        tables.append(Table(f"hazard-ratios{cause.suffix}", header, rows, data))
    caption = paragraph(
        "Each is adjusted for the others. They are associations, not causal effects.",
        "They are shrunk toward 1, and a number goes from its lower to its upper quartile."
        * (model.method == "penalised-cox"),
        "They compare rows of one cluster." * (model.schema.clusters is not None),
        _cut_note(tables),
    )
    finding = paragraph(*{doubt.code: doubt.finding for doubt in reversed(doubts)}.values())
    return Panel(f"{name.capitalize()} ratios", caption, tables=tables, finding=finding, alarming=True)


def proportionality_panels(study: Study, model: Reference) -> list[Panel]:
    """The table of `proportionality`, if the model has one."""
    try:
        tests = model.proportionality().reset_index()
    except InputError:
        return []
    tables = []
    failed = []
    for cause in study.causes:
        data = _of_cause(tests, cause)
        header = [Cell(with_cause("Covariate", cause.label)), Cell("χ²", "df"), Cell("p")]
        names = [*map(short_text, data["column"][:-1]), "All together"]
        rows = [
            [Cell(name), Cell(format_decimal(statistic, 2), str(degrees)), Cell(format_p_value(p_value))]
            for name, (statistic, degrees, p_value) in zip(
                names, data[["chi_squared", "degrees_of_freedom", "p"]].itertuples(index=False), strict=True
            )
        ]
        tables.append(
            Table(f"proportionality{cause.suffix}", header, [*rows[:-1][:MAX_ROWS], rows[-1]], data)
        )
        failed.append(data["p"].iloc[-1] < 0.05 / len(study.causes))
    if any(failed):
        finding = "Some hazard ratio changes with time, so the one given is an average over follow-up."
    else:
        finding = "The covariates together show no clear departure from proportional hazards."
    caption = (
        "Grambsch and Therneau's score test of a change with time, on the scale of Kaplan-Meier's curve."
    )
    caption = paragraph(caption, _cut_note(tables))
    return [Panel("Proportional hazards", caption, tables=tables, finding=finding, alarming=any(failed))]


def equation_panels(study: Study, model: Reference) -> list[Panel]:
    """The coefficients, and the baseline at the page's horizons, if the model has an `equation`."""
    try:
        equation = model.equation(sorted(study.horizons))
    except InputError:
        return []
    terms = equation.coefficients
    levels = [
        f"{short_text(name)}: {short_text(level)}" for name, level in terms[["column", "level"]].to_numpy()
    ]
    shown = terms.assign(column=levels).drop(columns="level")
    coefficients = replace(_plain_table("coefficients", shown), data=terms)
    baseline = _plain_table("baseline-hazard", equation.baseline)
    caption = "The saved model's `equation()` has the baseline at every time."
    return [
        Panel("Coefficients", paragraph(equation.formula, _cut_note([coefficients])), tables=[coefficients]),
        Panel("Baseline", paragraph(caption, _cut_note([baseline])), tables=[baseline]),
    ]


def _of_cause(table: pd.DataFrame, cause: Cause) -> pd.DataFrame:
    return table if cause.label is None else table[table["cause"] == cause.label]


def _plain_table(name: str, data: pd.DataFrame) -> Table:
    def cell(value: object) -> Cell:
        if isinstance(value, float):
            return Cell("" if np.isnan(value) else f"{value:.6g}")
        return Cell(short_text(value, 82))

    header = [Cell(str(column).replace("_", " ").capitalize()) for column in data]
    rows = [list(map(cell, row)) for row in data.head(MAX_ROWS).itertuples(index=False)]
    return Table(name, header, rows, data)


def _cut_note(tables: Sequence[Table]) -> str:
    is_cut = any(table.data is not None and len(table.data) > len(table.rows) for table in tables)
    return f"These are the first {MAX_ROWS} rows, and the file has them all." if is_cut else ""
