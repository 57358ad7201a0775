"""The report's scores: the model beside the Cox models and Kaplan-Meier, and what their gaps amount to."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import DataWarning, InputError, TrainingWarning
from qsurv_jax.classical.reference import fit_reference
from qsurv_jax.data.encoding.names import is_cnsr
from qsurv_jax.data.encoding.rows import as_far_as_present
from qsurv_jax.models.base import Predictor
from qsurv_jax.models.evaluation.scores import Request, score
from qsurv_jax.models.neural import Model
from qsurv_jax.report.plots.style import BEST, NAMES, number, text
from qsurv_jax.report.rows import Rows

SHOWN = (
    *("concordance", "ibs", "ibll"),
    *("auc", "brier", "scaled_brier", "observed_expected", "calibration_slope", "ici"),
)
HORIZONS = {"full": "Whole follow-up", "q2": "Median exit time", "q1": "Lower quartile of exit times"}
COX_MODELS = ("penalised-cox", "cox")
MISSING = "\N{EN DASH}"


def model_name(model: Predictor) -> str:
    return (
        NAMES.get(model.settings.method, model.settings.method) if isinstance(model, Model) else "The model"
    )


def performance(model: Predictor, kept: Predictor, rows: Rows, request: Request) -> dict[str, Any]:
    """What the page shows of the scores. `kept` is the model with its curves for these rows."""
    names = NAMES | {"model": model_name(model)}
    if model.causes:
        names["kaplan-meier"] = "Aalen-Johansen"
    cox_models, cox_note = _cox_models(model, rows)
    references = cox_models | {"kaplan-meier": _product_limit(model)}
    baseline = next(iter(references))
    fitted = {name: [each] for name, each in ({"model": kept} | references).items()}
    found = score(fitted, [rows.frame], request, baseline=baseline)
    table = found.paired()
    scores = dict(zip(table.index, table.to_dict("records"), strict=True))
    titles = HORIZONS if request.horizons is None else dict.fromkeys(found.horizons, "Chosen horizon")

    blocks = []
    for cause in [(cause,) for cause in model.causes] or [()]:
        tables = []
        for horizon, title in titles.items():
            lines = [
                {
                    "metric": NAMES[metric],
                    "best": BEST[metric],
                    "cells": [_cell(scores[name, *cause, horizon, metric]) for name in fitted],
                    "gap": _gap(scores["model", *cause, horizon, metric], BEST[metric]),
                }
                for metric in SHOWN
            ]
            tables.append({"title": title, "time": number(found.horizons[horizon]), "lines": lines})
        blocks.append({"cause": text(cause[0]) if cause else None, "tables": tables})
    p_values = table["estimate"].xs("d_calibration", level="metric").groupby("method").first()
    return {
        "methods": [names[name] for name in fitted],
        "baseline": names[baseline],
        "blocks": blocks,
        "chosen": request.horizons is not None,
        "cox_note": cox_note,
        "miscalibrated": bool(p_values["model"] < 0.05),
        "d_calibration": [(names[name], _p_value(p_values[name])) for name in fitted],
    }


def _cox_models(model: Predictor, rows: Rows) -> tuple[dict[str, Predictor], str]:
    if not model.features:
        return {}, "Cox is not shown, as the model has no tabular covariates."
    if not len(rows.fitted):
        return {}, "Cox is not shown, as it needs the rows of the fit. Give that table as the training table."
    columns = model.schema.columns
    codes = [column.name for column in model.schema.encoder.columns if column.kind == "categorical"]
    keywords: dict[str, Any] = {
        "features": model.features,
        "categorical": codes,
        "take_bounds": any(column.take_bounds for column in model.schema.encoder.columns),
        **vars(as_far_as_present(rows.fitted, columns)),
        "where": None,  # The rows have been chosen.
    }
    if is_cnsr(columns.event) and not (columns.event_value or columns.causes):
        keywords["event_value"] = 1  # As the first release read it; the page warns of that.
    try:
        with warnings.catch_warnings(record=True, action="always", category=TrainingWarning) as caught:
            fits = {name: fit_reference(rows.fitted, method=name, **keywords) for name in COX_MODELS}
    except InputError as error:
        return {}, f"Cox is not shown, as the fit's rows at hand do not support it. {error}"
    notes = ["Penalised Cox has transformed covariates, splines and penalties; linear Cox has none of them."]
    if len(rows.fitted) < len(model.outcome):
        notes.append(
            f"Both were fitted on only {len(rows.fitted):,} of the model's {len(model.outcome):,} training "
            "rows, which handicaps them. Give the whole training table for a fair comparison."
        )
    else:
        notes.append(f"Both were fitted on the model's {len(model.outcome):,} training rows.")
    if model.inputs is not None:
        notes.append("They see the tabular covariates and no images.")
    for each in caught:
        if issubclass(each.category, TrainingWarning):
            notes.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return dict(fits), " ".join(notes)


def _product_limit(model: Predictor) -> Predictor:
    """Kaplan-Meier or Aalen-Johansen needs only outcomes, and the model has kept its own."""
    causes = range(1, len(model.causes) + 1) or None
    table = pd.DataFrame(vars(model.outcome))
    with warnings.catch_warnings():
        # The model's own table has been screened, and this one's columns are not the user's.
        warnings.simplefilter("ignore", DataWarning)
        curve = fit_reference(table, method="kaplan-meier", entry="entry", weight="weight", causes=causes)
    return replace(curve, schema=replace(curve.schema, columns=model.schema.columns), outcome=model.outcome)


def _figure(value: float, sign: str = "") -> str:
    digits = 4 if sign else 3  # Signed figures are differences, which are small.
    return f"{value:{sign}.{digits}f}".replace("-", "\N{MINUS SIGN}") if np.isfinite(value) else MISSING


def _interval(lower: float, upper: float, sign: str = "") -> str:
    return f"{_figure(lower, sign)} to {_figure(upper, sign)}" if np.isfinite(lower) else ""


def _cell(score: dict[Any, float]) -> dict[str, str]:
    return {"value": _figure(score["estimate"]), "interval": _interval(score["lower"], score["upper"])}


def _gap(score: dict[Any, float], best: str) -> dict[str, str]:
    if best not in ("higher", "lower"):  # Either side of the ideal is a fault, so a difference says nothing.
        return {"value": "", "interval": "", "verdict": ""}
    lower, upper = score["difference_lower"], score["difference_upper"]
    verdict = "no clear difference" if np.isfinite(lower) else ""
    if lower > 1e-9 or upper < -1e-9:
        verdict = "better" if (lower > 0) == (best == "higher") else "worse"
    return {
        "value": _figure(score["difference"], "+"),
        "interval": _interval(lower, upper, "+"),
        "verdict": verdict,
    }


def _p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {_figure(value)}"
