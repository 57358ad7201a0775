"""Predicted against observed: calibration, risk groups, and the use of acting on the predictions."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis.pooling import Pooled
from qsurv_jax.report.blocks import SIZE, Drawing, Panel, Section
from qsurv_jax.report.plots.agreement import draw_calibration, draw_risk_groups
from qsurv_jax.report.plots.decisions import draw_decision_curve, why_no_decision_curve
from qsurv_jax.report.sections.performance import estimate
from qsurv_jax.report.study import Cause, Study
from qsurv_jax.report.wording import decimal, span

TALL = (SIZE[0], 4.3)
ON_THE_CURVE = {"observed_expected": "O/E", "calibration_slope": "Slope"}


def agreement(study: Study) -> Section:
    panels = [_calibration(study), _risk_groups(study), _decision_curve(study)]
    return Section("risk", f"Predicted against observed, on {study.rows.named()}", panels)


def for_each_cause(
    study: Study, title: str, reading: str, draw: Callable[..., Axes], size: tuple[float, float] = SIZE
) -> Panel:
    """A figure of `draw(cause, ax=...)` for each cause, or the reason why these rows cannot give it."""
    figures, reasons = [], dict[str, None]()
    for cause in study.drawn_causes:
        try:
            figures.append(
                Drawing.of(title.lower().replace(" ", "-") + cause.suffix, partial(draw, cause), size)
            )
        except InputError as error:
            reasons[f" Not shown{'' if cause.label is None else ' for every cause'}: {error}"] = None
    return Panel(title, (reading + study.undrawn) * bool(figures) + "".join(reasons), figures)


def _calibration(study: Study) -> Panel:
    def draw(cause: Cause, ax: Axes) -> Axes:
        names = [name for name in ON_THE_CURVE if name in study.scores.metrics]
        found = {ON_THE_CURVE[name]: estimate(study.scores, name, cause) for name in names}
        scores = "\n".join(
            f"{name} {decimal(value, 2)}" + f" ({span(lower, upper, 2)})" * bool(np.isfinite(lower))
            for name, (value, lower, upper) in found.items()
            if np.isfinite(value)
        )
        return draw_calibration(
            study.pooled, study.horizons[0], study.unit, None, cause.label, study.seed, scores, ax=ax
        )

    reading = (
        "The curve follows rows with similar predictions, and each point is a group of them. Above the "
        "diagonal the model predicts too little, and below it too much. Spikes show where the "
        "predictions lie."
    )
    if study.sample.subjects.entry.any():
        reading += " The curve's risks are from one common start, and those of O/E from each subject's entry."
    return for_each_cause(study, "Calibration", reading + _no_band(study), draw, TALL)


def _risk_groups(study: Study) -> Panel:
    def draw(cause: Cause, ax: Axes) -> Axes:
        return draw_risk_groups(
            study.pooled, study.horizons[0], study.unit, 3, cause.label, study.seed, ax=ax
        )

    band = ", with a 95% band" * (study.columns.bounds is None)
    reading = (
        f"Up to three groups, by the prediction at {study.unit.moment(study.horizons[0])}. Solid lines are "
        f"observed{band}, and dashed lines are predicted. Groups far apart show that the model separates "
        "subjects."
    )
    if len(study.sample.subjects) < len(study.sample.rows):
        reading += " Each row is grouped by its own covariates, so a subject may change groups."
    if study.sample.subjects.entry.any():
        reading += " Curves start once a tenth of the subjects have entered."
    return for_each_cause(study, "Risk groups", reading, draw, TALL)


def _decision_curve(study: Study) -> Panel:
    if reason := why_no_decision_curve(study.sample):
        return Panel("", reason)
    methods = {study.name: study.pooled}
    if len(study.methods) > 2:
        methods[study.methods[1]] = Pooled(study.references.fits[study.methods[1]], study.pooled.frames)

    def draw(cause: Cause, ax: Axes) -> Axes:
        return draw_decision_curve(methods, study.horizons[0], study.unit, cause.label, ax=ax)

    reading = (
        "Net benefit is the true positives a subject, less the false positives weighted by the threshold's "
        "odds. A model is of use where its line lies above both treating all and treating none, at the risk "
        "at which you would act."
    )
    if study.sample.subjects.entry.any():
        reading += " Each subject's risk is from their own entry."
    return for_each_cause(study, "Decision curve", reading, draw)


def _no_band(study: Study) -> str:
    return " Turnbull's estimate has no valid bootstrap interval, so none is drawn." * bool(
        study.columns.bounds
    )
