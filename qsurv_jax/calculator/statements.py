"""What the page says of its cohort, its validation, its model and its times."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.calculator.export import Data
from qsurv_jax.calculator.support import Served
from qsurv_jax.calculator.times import Times
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.models.model import Model
from qsurv_jax.models.private import RARE, event_count
from qsurv_jax.report.formatting import format_count, format_decimal, format_interval, paragraph

METHODS = {
    "qsurv": "A penalised Cox model, blended with a neural network (QSurv).",
    "cox": "A Cox model.",
    "penalised-cox": "A penalised Cox model with splines.",
    "fine-gray": "A Fine-Gray model of each cause.",
}
SCORES = {
    "concordance": "Concordance",
    "observed_expected": "Observed over expected",
    "calibration_slope": "Calibration slope",
}
RESAMPLES = 200


class Validation(NamedTuple):
    """Some sentences, and figures by their labels."""

    text: str
    figures: dict[str, str]


def fitted_on(model: Served, times: Times) -> str:
    """The size of the cohort, and how long it was followed."""
    rows = format_count(len(model.outcome), "record")
    events = format_count(event_count(model.outcome), "event")
    verb = "recalibrated to a new site's" if model.schema.recalibration else "fitted on"
    few = f"Few were followed for longer than {times.exact_label(times.last_supported)}."
    return f"The model was {verb} {rows} with {events}. {few}"


def method(model: Served, *, has_limits: bool) -> str:
    """The kind of model, and what its risks and limits mean."""
    schema = model.schema
    columns = schema.columns
    sentences = [METHODS[model.settings.method if isinstance(model, Model) else model.method]]
    if model.causes:
        sentences.append("The risk of a cause is that of its being the first event.")
    if columns.frailty is not None and schema.clusters is not None:
        sentences.append(f"It allows for differences by {columns.frailty}, and predicts for a new one.")
    if columns.entry is not None and columns.subject is not None:
        sentences.append("It takes the values entered to stay as they are.")
    if has_limits:
        sentences.append(
            "The limits are for the average risk of such patients, and do not cover differences "
            "between hospitals or periods."
        )
    else:
        sentences.append("It has no confidence limits, so the risks look surer than they are.")
    return paragraph(*sentences)


def grid(times: Times) -> str:
    """The times at which the page is exact."""
    step = times.step
    others = [f"{time:,.10g}" for time in times.grid if abs(time / step - round(time / step)) > 1e-6]
    also = f", and at {'; '.join(others)}" if others else ""
    return (
        f"Risks are computed at the multiples of {step:,g} up to {times.exact_label(times.grid[-1])}{also}."
    )


def validation(given: object, model: Served, times: Times, outcomes: list[Data]) -> Validation:
    """The author's text or figures; or for a table of held-out rows, its scores at the main time."""
    if given is None:
        return Validation("The author has given no validation figures.", {})
    if isinstance(given, str):
        return Validation(given, {})
    if isinstance(given, Mapping | pd.Series):
        texts = {
            str(label): f"{each:.3g}" if isinstance(each, float) else str(each)
            for label, each in given.items()
        }
        return Validation("", texts)

    frame = as_frame(given, "validation")
    rows = model.schema.chosen(frame).frame
    if len(rows) < RARE:
        raise InputError(f"`validation` has {len(rows)} rows, which is too few to score.")
    time = float(times.shown[0])
    scores = model.evaluate(frame, horizons=[time], bootstrap=RESAMPLES)
    figures = {}
    for (_, row), outcome in zip(scores.iterrows(), outcomes, strict=False):
        for name, label in SCORES.items():
            if np.isfinite(row.get(name, np.nan)):
                limits = format_interval(row[f"{name}_lower"], row[f"{name}_upper"], 2)
                heading = f"{label}, {outcome['phrase']}" if model.causes else label
                figures[heading] = paragraph(format_decimal(row[name], 2), limits and f"({limits})")
    events = format_count(event_count(model.schema.columns.read(rows)), "event")
    records = format_count(len(rows), "record")
    text = f"Scored at {times.label(time)} on {records} with {events}, with 95% intervals."
    return Validation(paragraph(text, _overlap(model, rows)), figures)


def _overlap(model: Served, rows: pd.DataFrame) -> str:
    """A sentence on whether the scored rows were fitted, if the model can tell. It warns if many were."""
    if not len(model.schema.fingerprints):
        return ""
    share = model.was_fitted_on(rows).mean()
    if not share:
        return "The model was fitted on none of them."
    if share < 0.05:  # With few covariates, strangers may be alike.
        return ""
    finding = f"{share:.0%} of them match rows that the model was fitted on, so the figures flatter it."
    Diagnostic("training-rows", f"The calculator scores the `validation` rows, but {finding}").warn()
    return finding
