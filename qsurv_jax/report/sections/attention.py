"""Where the networks look: the most attended instances of a few subjects' bags, and how far to read them."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis import attention, observed, queries
from qsurv_jax.io.inputs.array_files import missing_cells
from qsurv_jax.io.tables.cells import find_column
from qsurv_jax.models.model import Model
from qsurv_jax.report.blocks import Cell, Drawing, Panel, Section, Table
from qsurv_jax.report.formatting import format_count, paragraph, short_text
from qsurv_jax.report.plots.bags import draw_attention
from qsurv_jax.report.study import Study

SUBJECTS = {"Highest risk": 1.0, "90th percentile of risk": 0.9, "Median risk": 0.5, "Lowest risk": 0.0}
"""Those who are shown, by their quantile of predicted risk among the subjects with a bag."""
LISTED_INSTANCES = 3
MAX_JUDGED_ROWS = 64


def section(study: Study) -> Section | None:
    """The section "Most attended regions"; None if the model has no bags."""
    model = study.model
    bags = attention.bags_of(model)
    if not (bags and isinstance(model, Model)):
        return None
    subjects = study.rows.frame[observed.first_rows(study.sample.rows)]
    start = observed.first_supported_time(model.outcome)
    cause = study.causes[study.kind.hazard_causes()[0] - 1].label
    risk = queries.risk(model, subjects, [study.horizon], cause, start)[:, 0]
    by_risk = subjects.iloc[np.argsort(risk, kind="stable")]
    panels = []
    for number, bag in enumerate(bags, 1):
        rows = by_risk[~missing_cells(by_risk[find_column(by_risk, bag)])]
        try:
            panels += _panels(study, model, rows, bag, f"attention-{number}")
        except InputError as error:
            panels.append(Panel(short_text(bag), f"Not shown. {error}"))
    return Section("attention", "Most attended regions", panels)


def _panels(study: Study, model: Model, by_risk: pd.DataFrame, bag: Hashable, name: str) -> list[Panel]:
    """The finding on one column of bags, and then its maps. `by_risk` has the subjects with a bag."""
    if by_risk.empty:
        raise InputError("None of these rows has a bag.")
    labels = {round(quantile * (len(by_risk) - 1)): label for label, quantile in SUBJECTS.items()}
    tables = attention.instance_tables(model, by_risk.iloc[list(labels)], bag)
    shown = dict(zip(labels.values(), tables, strict=True))
    figures = [
        Drawing.of(f"{name}-subject-{number}", partial(draw_attention, instances, label))
        for number, (label, instances) in enumerate(shown.items(), 1)
    ]
    judged = by_risk.iloc[queries.sample_rows(np.ones(len(by_risk)), MAX_JUDGED_ROWS, study.options.seed)]
    caution = (
        "Attention shows where the networks look. It does not say which way a region moves the risk, nor "
        "that looking there helps."
    )
    caption = (
        "Instances are counted from 0, through a subject's files in turn. The page names no subject: "
        "`model.attention` and `qsurv predict --attention` give everyone's weights."
    )
    finding = _finding(model, model.attention(judged, bag))
    return [
        Panel(f"Attention to {short_text(bag)}", caution, finding=finding),
        Panel("", caption, figures, [_table(shown, name)]),
    ]


def _finding(model: Model, weights: list[np.ndarray]) -> str:
    """Sentences on whether attention departs from the mean, and whether predictions follow it."""
    evenness = [attention.evenness(each) for each in weights]
    uneven = np.mean(np.less(evenness, attention.NEAR_UNIFORM))
    bags = format_count(len(weights), "bag")
    if uneven < 0.1:
        spread = (
            f"Attention is near uniform in {1 - uneven:.0%} of {bags} examined, so the model reads little "
            "but each bag's mean. Do not take the regions below as findings."
        )
    else:
        spread = (
            f"Attention departs from uniform in {uneven:.0%} of {bags} examined. In the median bag it is in "
            f"effect spread over {np.median(evenness):.0%} of the instances."
        )
    weight = attention.network_weight(model)
    if weight < attention.LITTLE_WEIGHT:
        return paragraph(
            spread,
            f"The model gives its networks little weight ({weight:.2f}, where 1 is full). Its predictions "
            "come mostly from a Cox model of each bag's mean, and these regions do not explain them.",
        )
    return paragraph(spread, f"The model gives its networks a weight of {weight:.2f}, where 1 is full.")


def _table(shown: dict[str, pd.DataFrame], name: str) -> Table:
    """A row for each subject, with their most attended instances."""
    rows = []
    records = []
    for label, instances in shown.items():
        top = instances.nlargest(LISTED_INSTANCES, "weight").drop(columns="file")
        row = [Cell(label, format_count(len(instances), "instance"))]
        for instance, x, y, weight in top.itertuples(index=False):
            place = "" if np.isnan(x) else f", at ({x:.10g}, {y:.10g})"
            row.append(Cell(f"No. {instance}", f"weight {weight:.3g}{place}"))
        rows.append(row + [Cell("")] * (LISTED_INSTANCES - len(top)))
        records.append(top.assign(subject=label, instances=len(instances)))
    header = [Cell("Subject"), Cell("Most attended"), Cell("Second"), Cell("Third")]
    data = pd.concat(records)[["subject", "instances", "instance", "x", "y", "weight"]]
    return Table(name, header, rows, data)
