"""The calculator of a page's saved model. It states the page's validation, and names no centre."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.calculator import calculator_html
from qsurv_jax.evaluation.horizons import default_horizons
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.models.model import Model
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.diagnostics import MIN_VALIDATION_EVENTS
from qsurv_jax.report.formatting import format_decimal, format_interval, in_words, paragraph, with_cause
from qsurv_jax.report.sections.performance import available, estimate
from qsurv_jax.report.sections.verdict import SCORE_NAMES, disagreements
from qsurv_jax.report.study import Cause, Study

MAX_TIMES = 6
SIGNATURE = b'<meta name="generator" content="qsurv-jax'


class Calculator(NamedTuple):
    """Its `page`, or None if there can be none; and a `note` for the report that says which."""

    page: bytes | None
    note: str


def calculator(study: Study, alerts: Sequence[Diagnostic]) -> Calculator:
    """The calculator of the study's model, if that is to be saved. `alerts` may void its scores."""
    path = study.options.calculator
    if path is None:
        return Calculator(None, "")
    times = [time for time in study.horizons if time <= study.model.max_time][:MAX_TIMES]
    time = study.unit.format(study.horizon)
    if (
        study.options.horizons is None
        and study.horizon == default_horizons(study.pooled.models, study.sample)["full"]
    ):
        times = []  # No round time was supported, so this one is a patient's own.
        time = f"about {study.unit.format(float(f'{study.horizon:.2g}'))}"
    validation = {"How": f"{_describe_design(study)} Scored at {time}."}
    if study.events_by_horizon.min() < MIN_VALIDATION_EVENTS:
        validation["How"] += f" Under {MIN_VALIDATION_EVENTS} events came by then, so the figures are rough."
    if alerts or study.rows.status == "training":
        validation["Caution"] = (
            "The report found a fault in the data or the design that may void these figures."
        )
    for cause in study.drawn_causes:
        validation |= _figures(study, cause)
    try:
        page = calculator_html(
            cast("Model | Reference", study.model),
            title=study.options.title,
            time_unit=study.unit.name or None,
            times=times or None,
            validation=validation,
        )
    except InputError as error:
        return Calculator(None, f"No calculator was written. {error}")
    return Calculator(page.encode("utf-8", errors="replace"), f"The model's calculator is {path.name}.")


def remove_earlier(path: Path) -> None:
    """Delete an earlier page's calculator, so that it cannot be taken for the new model's."""
    if path.is_file() and SIGNATURE in path.read_bytes():
        path.unlink()


def _describe_design(study: Study) -> str:
    centres = None if study.by_centre is None else study.by_centre.centres
    if centres is not None and not centres.lack_baselines:
        return f"Cross-validation that left out whole {centres.noun}s, {len(centres.scored):,} in all."
    if len(study.folds) > 1:
        return f"{len(study.folds)}-fold cross-validation within the cohort."
    return "A random test set from the same cohort."


def _figures(study: Study, cause: Cause) -> dict[str, str]:
    """The main scores with their intervals, the ranges in a new centre, and any that vary between groups."""
    by_centre = study.by_centre
    figures = {}
    for metric in available(study, SCORE_NAMES):
        value, lower, upper = estimate(study.scores, metric, cause)
        text = format_decimal(value, 2)
        if interval := format_interval(lower, upper, 2):
            text += f" (95% interval {interval})"
        if by_centre and metric in by_centre.metrics and (interval := by_centre.likely_range(metric, cause)):
            text += f"; in a new {by_centre.centres.noun}, {interval}"
        figures[with_cause(METRICS[metric].label, cause.label)] = text
    found = disagreements(by_centre, study.subgroups, cause, len(study.drawn_causes))
    if found:
        figures[with_cause("Uneven performance", cause.label)] = paragraph(
            f"Performance clearly differs between {in_words(dict.fromkeys(each.between for each in found))}.",
            "Check it locally before use.",
        )
    return figures
