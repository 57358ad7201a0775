"""The report's figures, each with how to read it and the rows behind it."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import matplotlib.style
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis import effects, nodes, probing
from qsurv_jax.analysis.groups import first_supported_time
from qsurv_jax.models.base import Predictor
from qsurv_jax.models.neural import Model
from qsurv_jax.report import plots
from qsurv_jax.report.plots.checks import draw_quadrature
from qsurv_jax.report.plots.effects import draw_importance, ranked
from qsurv_jax.report.plots.style import text
from qsurv_jax.report.rows import Rows

MOST_CAUSES, RATIOS = 4, 4
WIDE, HALF = (9.4, 3.9), (4.9, 3.7)
# Text stays text, for the browser to draw in any script; a fixed salt makes the page repeatable.
SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "qsurv", "font.size": 10, "axes.edgecolor": "#6b7280"}


@dataclass
class Panel:
    """Figures that share a caption. With no figures, `reading` says why."""

    title: str
    reading: str
    rows: str = ""
    figures: list[Markup] = field(default_factory=list)
    finding: str = ""
    alarming: bool = False
    wide: bool = False


def svg(draw: Callable[..., Axes], size: tuple[float, float]) -> Markup:
    """Draw a plot as SVG to be placed in HTML. Matplotlib escapes its text."""
    out = io.StringIO()
    with matplotlib.style.context(["default", SVG_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(out, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    box, body = re.findall(r'<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', out.getvalue(), re.DOTALL)[0]
    body = re.sub(r'<g id="[^"]*"', "<g", body)  # They would repeat from figure to figure.
    return Markup(f"<svg {box}>{body}")


def risk_groups(kept: Predictor, rows: Rows, seed: int) -> Panel:
    observed = "Aalen-Johansen incidence" if kept.causes else "Kaplan-Meier curve"
    reading = (
        f"Rows are split into thirds by predicted risk. Solid lines are each group's {observed}, with a 95% "
        "band, and dashed lines are the predictions. Groups far apart show that the model separates risks; "
        "dashed lines inside their bands, that it gets the level right."
    )
    if kept.schema.columns.entry is not None:
        reading += (
            " Curves start once a tenth of the subjects have entered, and follow the rows then at risk."
        )
    return _for_each_cause("Risk groups", reading, plots.risk_groups, kept, rows, seed)


def calibration(kept: Predictor, rows: Rows, horizon: float | None, seed: int) -> Panel:
    reading = (
        "Each point is a group of rows with similar predicted risk. Points on the diagonal are well "
        "calibrated; above it the model understates the risk, and below it overstates it. Worry when "
        "several intervals miss the diagonal. A group whose follow-up ends too early is left out."
    )
    if horizon is not None and horizon <= first_supported_time(rows.outcome):
        return Panel("Calibration", f"Not shown, as too few subjects have entered by time {horizon:g}.")
    plot = partial(plots.calibration, horizon=horizon)
    return _for_each_cause("Calibration", reading, plot, kept, rows, seed)


def hazard_clusters(kept: Predictor, rows: Rows, seed: int) -> Panel:
    reading = (
        "K-means groups the rows by their predicted hazard curves, and each line is a cluster's mean: the "
        f"rate of {'any event' if kept.causes else 'events'} among those still at risk. A peak shows when "
        "risk is concentrated. Marks are the times at which the cluster's rows had an event or were "
        "censored."
    )
    figure = svg(partial(plots.hazard_clusters, kept, rows.frame, seed=seed), WIDE)
    return Panel("Hazard clusters", reading, f"{rows.named()}; up to 400 are marked", [figure], wide=True)


def effects_over_time(model: Predictor, rows: Rows, seed: int) -> list[Panel]:
    if not model.features:
        return [Panel("Effects over time", "Not shown, as the model has no tabular covariates.")]
    causes = _causes(model)
    try:
        tables = [effects.importance(model, rows.frame, cause=cause, seed=seed) for cause in causes]
    except InputError as error:
        return [Panel("Effects over time", f"Not shown. {error}")]
    importance = Panel(
        "Importance over time",
        "How far the log hazard moves when a row takes this covariate's value from another row. A high "
        "line is a covariate that the model leans on at that time; under proportional hazards with linear "
        f"effects every line would be flat.{_omitted(model)}",
        f"up to {effects.MOST_ROWS:,} random pairs of {rows.named()}; outcomes are not used",
        [
            svg(partial(draw_importance, model, table, cause, default_times=True), WIDE)
            for table, cause in zip(tables, causes, strict=True)
        ],
        wide=True,
    )
    reading = (
        "The most important covariates, each changed from its lower to its upper quartile, or from its "
        "commonest category, with the others held. Above 1 the change raises the hazard, and a sloping "
        "line is an effect that changes with time. These are associations in the model, not causal effects."
    )
    if len(probing.members(model)) > 1:
        reading += " Shading spans the ensemble's members; it is not a confidence interval."
    most = effects.MOST_ROWS if model.inputs is None else effects.MOST_IMAGES
    ratios = Panel("Hazard ratios over time", reading, f"{rows.named(most)}; outcomes are not used")
    for table, cause in zip(tables, causes, strict=True):
        for name in _varying(model, table)[: max(RATIOS // len(causes), 2)]:
            ratios.figures.append(
                svg(partial(plots.hazard_ratio, model, rows.frame, name, cause=cause), HALF)
            )
    if not ratios.figures:
        ratios = Panel(ratios.title, "Not shown, as no covariate varies in these rows.")
    return [importance, ratios]


def training_curve(model: Predictor) -> Panel:
    if not isinstance(model, Model):
        return Panel("Training", "Not shown, as this model was not trained by epochs.")
    history = model.history
    reading = (
        "The loss of each member by epoch; lower is better. The weights kept are those with the lowest "
        "validation loss. Validation loss that rises while training loss falls is overfitting, which "
        "stopping there avoids. Members that validate on different rows lie at different heights."
    )
    used = f"the fit's {len(model.outcome):,} rows, split into training and validation rows"
    panel = Panel("Training", reading, used, [svg(partial(plots.training_curve, model), HALF)])
    best = history.loc[history["best"], "epoch"]
    if len(best) < len(model.members):
        panel.finding, panel.alarming = "Some member never improved on its initial weights.", True
    elif (best == model.settings.epochs).any():
        panel.finding = "A member was still improving at the last epoch, so more epochs may help."
    else:
        span = f"epochs {best.min()} to {best.max()}" if best.nunique() > 1 else f"epoch {best.min()}"
        panel.finding = f"Validation loss was lowest at {span}, of at most {model.settings.epochs}."
    return panel


def quadrature(model: Predictor, rows: Rows, seed: int) -> Panel:
    title = "Was K large enough?"
    if (count := nodes.nodes_used(model)) is None:
        return Panel(title, "This method is trained without quadrature nodes, so there is no K to check.")
    errors = nodes.quadrature_errors(model, rows.frame, count, seed)
    error = errors["99th percentile"][count]
    enough = bool(error <= nodes.TOLERANCE)
    reading = (
        "Training integrates over time with K nodes. Here that rule is applied to the fitted hazard, over "
        "each row's own interval, and set against the exact integral. K is large enough if the upper line "
        f"is under the tolerance, {nodes.TOLERANCE:g}, where it meets the dashed one."
    )
    finding = (
        f"K = {count} was {'' if enough else 'not '}large enough: the error is at most {error:.2g} for 99% "
        "of rows." + ("" if enough else f" Refit with {2 * count} nodes or more.")
    )
    figure = svg(partial(draw_quadrature, errors, count), HALF)
    return Panel(title, reading, rows.named(nodes.checked_rows(model)), [figure], finding, not enough)


def _causes(model: Predictor) -> list[Any]:
    return list(model.causes[:MOST_CAUSES]) or [None]


def _omitted(model: Predictor) -> str:
    left = ", ".join(map(text, model.causes[MOST_CAUSES:]))
    return f" Only the first {MOST_CAUSES} causes are drawn, and not {left}." if left else ""


def _varying(model: Predictor, importance: pd.DataFrame) -> list[Any]:
    """The tabular covariates that move the hazard in these rows, the most important first."""
    moving = [name for name, values in ranked(importance).items() if values.max() > 1e-6]
    return [name for name in moving if name != model.inputs]


def _for_each_cause(
    title: str, reading: str, plot: Callable[..., Axes], kept: Predictor, rows: Rows, seed: int
) -> Panel:
    figures = [svg(partial(plot, kept, rows.frame, cause=cause, seed=seed), HALF) for cause in _causes(kept)]
    return Panel(title, reading + _omitted(kept), rows.named(), figures)
