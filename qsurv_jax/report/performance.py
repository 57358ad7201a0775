"""The report's scores: the model beside linear Cox and Kaplan-Meier, and what their gaps amount to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax.analysis.scoring import paired_scores
from qsurv_jax.data.cohort import as_follow_up
from qsurv_jax.errors import InputError
from qsurv_jax.model import Model
from qsurv_jax.predictor import Predictor
from qsurv_jax.reference import fit_reference
from qsurv_jax.report.plots.style import NAMES, number, text
from qsurv_jax.report.rows import Rows

SHOWN = {"concordance": "higher", "auc": "higher", "ibs": "lower", "ibll": "higher"}
"""The metrics in order, and which way is better."""
HORIZONS = {"full": "Whole follow-up", "q2": "Median exit time", "q1": "Lower quartile of exit times"}
MISSING = "\N{EN DASH}"


def model_name(model: Predictor) -> str:
    return (
        NAMES.get(model.settings.method, model.settings.method) if isinstance(model, Model) else "The model"
    )


def performance(model: Predictor, kept: Predictor, rows: Rows, resamples: int, seed: int) -> dict[str, Any]:
    """What the page shows of the scores. `kept` is the model with its curves for these rows."""
    names = {"model": model_name(model), "cox": NAMES["cox"]}
    names["kaplan-meier"] = "Aalen-Johansen" if model.causes else NAMES["kaplan-meier"]
    cox, cox_note = _cox(model, rows)
    references = ({} if cox is None else {"cox": cox}) | {"kaplan-meier": _product_limit(model)}
    baseline = next(iter(references))
    horizons = metrics.horizons(model.outcome, as_follow_up(rows.outcome, model._columns))
    fitted = {name: [each] for name, each in ({"model": kept} | references).items()}
    table = paired_scores(fitted, [rows.frame], horizons, baseline=baseline, resamples=resamples, seed=seed)
    scores = dict(zip(table.index, table.to_dict("records"), strict=True))

    blocks = []
    for cause in [(cause,) for cause in model.causes] or [()]:
        tables = []
        for horizon, words in HORIZONS.items():
            lines = [
                {
                    "metric": NAMES[metric],
                    "better": better,
                    "cells": [_cell(scores[name, *cause, horizon, metric]) for name in fitted],
                    "gap": _gap(scores["model", *cause, horizon, metric], better),
                }
                for metric, better in SHOWN.items()
                if (metric, horizon) != ("auc", "full")  # Hardly anyone is left as a control by then.
            ]
            tables.append({"title": words, "time": number(horizons[horizon]), "lines": lines})
        blocks.append({"cause": text(cause[0]) if cause else None, "tables": tables})
    p_values = table["estimate"].xs("d_calibration", level="metric").groupby("method").first()
    return {
        "methods": [names[name] for name in fitted],
        "baseline": names[baseline],
        "blocks": blocks,
        "cox_note": cox_note,
        "miscalibrated": bool(p_values["model"] < 0.05),
        "d_calibration": [(names[name], _p_value(p_values[name])) for name in fitted],
    }


def _cox(model: Predictor, rows: Rows) -> tuple[Predictor | None, str]:
    if not model.features:
        return None, "Linear Cox is not shown, as the model has no tabular covariates."
    if not len(rows.fitted):
        return None, (
            "Linear Cox is not shown, as it needs the rows of the fit. Give that table as the training table."
        )
    codes = [column.name for column in model._encoder.columns if column.kind == "categorical"]
    try:
        cox = fit_reference(rows.fitted, features=model.features, categorical=codes, **vars(model._columns))
    except InputError as error:
        return None, f"Linear Cox is not shown, as the fit's rows at hand do not support it. {error}"
    note = f"Linear Cox was fitted on the model's {len(model.outcome):,} training rows."
    if len(rows.fitted) < len(model.outcome):
        note = (
            f"Linear Cox was fitted on only {len(rows.fitted):,} of the model's {len(model.outcome):,} "
            "training rows, which handicaps it. Give the whole training table for a fair comparison."
        )
    if model.image is not None:
        note += " It sees the tabular covariates and no images."
    return replace(cox, outcome=model.outcome), note  # So that all share one set of censoring weights.


def _product_limit(model: Predictor) -> Predictor:
    """Kaplan-Meier or Aalen-Johansen needs only outcomes, and the model has kept its own."""
    causes = range(1, len(model.causes) + 1) or None
    table = pd.DataFrame(vars(model.outcome))
    curve = fit_reference(table, method="kaplan-meier", entry="entry", weight="weight", causes=causes)
    return replace(curve, _columns=model._columns, outcome=model.outcome)


def _figure(value: float, sign: str = "") -> str:
    digits = 4 if sign else 3  # Signed figures are differences, which are small.
    return f"{value:{sign}.{digits}f}".replace("-", "\N{MINUS SIGN}") if np.isfinite(value) else MISSING


def _interval(lower: float, upper: float, sign: str = "") -> str:
    return f"{_figure(lower, sign)} to {_figure(upper, sign)}" if np.isfinite(lower) else ""


def _cell(score: dict[Any, float]) -> dict[str, str]:
    return {"value": _figure(score["estimate"]), "interval": _interval(score["lower"], score["upper"])}


def _gap(score: dict[Any, float], better: str) -> dict[str, str]:
    lower, upper = score["difference_lower"], score["difference_upper"]
    verdict = "no clear difference" if np.isfinite(lower) else ""
    if lower > 1e-9 or upper < -1e-9:
        verdict = "better" if (lower > 0) == (better == "higher") else "worse"
    return {
        "value": _figure(score["difference"], "+"),
        "interval": _interval(lower, upper, "+"),
        "verdict": verdict,
    }


def _p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {_figure(value)}"
