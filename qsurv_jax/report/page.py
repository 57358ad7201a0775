"""One self-contained HTML page on a fitted model."""

import os
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax import metrics
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning
from qsurv_jax._base.files import atomic_path
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.weighting import Weighting
from qsurv_jax.analysis import probing
from qsurv_jax.analysis.groups import first_supported_time
from qsurv_jax.data.encoding.cautions import Caution
from qsurv_jax.data.encoding.cohort import as_follow_up, as_frame
from qsurv_jax.data.encoding.keywords import Where
from qsurv_jax.data.encoding.times import as_times
from qsurv_jax.models.base import Predictor, with_weighting, with_where
from qsurv_jax.models.evaluation.sample import check_one_event_each
from qsurv_jax.models.evaluation.scores import Request
from qsurv_jax.models.neural import Model
from qsurv_jax.report import figures
from qsurv_jax.report.cautions import cautions
from qsurv_jax.report.performance import model_name, performance
from qsurv_jax.report.plots.style import number, text
from qsurv_jax.report.rows import Rows, choose_rows

MOST_COVARIATES, MOST_WARNINGS = 200, 30


def write_report(
    model: Predictor,
    frame: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    training: pd.DataFrame | None = None,
    title: str | None = None,
    horizons: ArrayLike | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    weighting: Weighting | None = None,
    where: Where | None = None,
) -> Path:
    """Write a page that says how good the model is and what it has learnt, and return its path.

    Rows that the fit saw, and their subjects' other rows, are set aside. If fewer than 20 subjects or 5
    events remain, all rows are used and the page is marked as being of training rows. Warnings about the data
    and the metrics are listed on the page, and those that undermine the scores stand above them.

    Args:
        model: A fitted model.
        frame: The rows to judge on, with outcomes. At most 5,000 are used.
        path: The HTML file, replaced atomically.
        training: The fit's table, for the Cox models. By default they get any fitted rows in `frame`.
        title: The page's heading.
        horizons: The times to score at, as for `evaluate`. Calibration is drawn at the first.
        bootstrap: The number of resamples for the scores' intervals; 0 for none.
        seed: For resampling, sampling and clustering.
        weighting: What the weights are, as for `evaluate`.
        where: The rows to judge on, as for `evaluate`; by default the fit's filter.

    Returns:
        The page's path.
    """
    frame = probing.check_rows(model, frame)
    if training is not None:
        training = model.schema.chosen(as_frame(training, "training")).frame
    model = with_where(model, frame, where)
    model, request = with_weighting(model, weighting), Request(horizons, "default", bootstrap, seed)
    probing.generator(seed)
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name the page's file, as in {target / 'report.html'}.")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", MetricWarning)
        content = _content(model, choose_rows(model, frame, training, seed), request)
    listed: dict[str, None] = {}
    for each in caught:
        if issubclass(each.category, DataWarning | MetricWarning):
            if each.category is not Caution and str(each.message) not in content["cautions"]:
                listed[str(each.message)] = None
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)

    source = resources.files("qsurv_jax.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = template.render(
        content, title=title or "Survival model report", warnings=list(listed), most_warnings=MOST_WARNINGS
    )
    with atomic_path(target) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return target


def _content(model: Predictor, rows: Rows, request: Request) -> dict[str, Any]:
    check_one_event_each(rows.outcome, model.schema.columns)
    seed = request.seed
    horizon = None if request.horizons is None else float(as_times("horizons", request.horizons)[0])
    kept, covariates = probing.remember(model, rows.frame), model.describe()
    judged = as_follow_up(rows.outcome, model.schema.columns)
    counts = [_counts(model, outcome) for outcome in (model.outcome, judged)]
    image = model.image
    return {
        "name": model_name(model),
        "members": len(probing.members(model)),
        "status": rows.status,
        "used": rows.named(),
        "events": int(np.count_nonzero(rows.outcome.event)),
        "notes": rows.notes,
        "cautions": cautions(model, rows),
        "resamples": request.resamples,
        "seed": seed,
        "counts": [(what, *(each[what] for each in counts)) for what in counts[0]],
        "reading": model.schema.columns.describe(rows.frame),
        "image": None if image is None else str(image),
        "covariates": list(covariates.head(MOST_COVARIATES).itertuples(name=None)),
        "more_covariates": max(len(covariates) - MOST_COVARIATES, 0),
        "settings": vars(model.settings) if isinstance(model, Model) else {},
        "scores": performance(model, kept, rows, request),
        "risk": [figures.risk_groups(kept, rows, seed), figures.calibration(kept, rows, horizon, seed)],
        "competing": bool(model.causes),
        "learnt": [figures.hazard_clusters(kept, rows, seed), *figures.effects_over_time(model, rows, seed)],
        "checks": [figures.training_curve(model), figures.quadrature(model, rows, seed)],
    }


def _counts(model: Predictor, outcome: Outcome) -> dict[str, str]:
    subjects, events = len(np.unique(outcome.subject)), np.count_nonzero(outcome.event)
    counts = {"Rows": f"{len(outcome):,}"}
    if model.schema.columns.subject is not None and model.schema.columns.entry is not None:
        counts["Subjects"] = f"{subjects:,}"
    if model.schema.columns.weight is not None:
        counts["Total weight"] = number(outcome.weight.sum())
    counts["Events"] = f"{events:,} ({events / subjects:.0%})"
    for code, cause in enumerate(model.causes, 1):
        counts[f"Cause {text(cause)}"] = f"{np.count_nonzero(outcome.event == code):,}"
    if model.schema.columns.entry is not None:
        counts["Earliest entry"] = number(outcome.entry.min())
    start = first_supported_time(outcome)
    curve = metrics.kaplan_meier(outcome, given=start or None)
    halved = curve.times[curve.values <= 0.5]
    label = "Median time to an event" + (
        ", once a tenth had entered" if model.schema.columns.entry is not None else ""
    )
    counts[label] = number(halved[0]) if len(halved) else "not reached"
    return counts | {"Latest time": number(outcome.time.max())}
