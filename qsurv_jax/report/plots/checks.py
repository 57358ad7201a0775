"""Figures of how a fit went, and of how methods compare."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.analysis import queries
from qsurv_jax.analysis.checks import QUADRATURE_TOLERANCE, nodes_used, quadrature_errors
from qsurv_jax.evaluation.by_centre import ALL
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.report.formatting import METHOD_LABELS, with_cause
from qsurv_jax.report.plots import style


def training_curve(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw each ensemble member's training and validation loss by epoch, with a dot at its best epoch.

    Args:
        model: A model from `qs.fit`.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(model, Model):
        raise InputError(f"A training curve needs a model from `qs.fit`, not {type(model).__name__}.")
    history = model.history
    if history.empty:
        raise InputError(
            "A training curve needs the fit's epochs, and a model from `qs.from_weights` has none."
        )
    ax = style.styled_axes(ax)
    for _, rows in history.groupby("member"):
        [training] = ax.plot(rows["epoch"], rows["training_loss"], color=style.BLUE, lw=1.2, alpha=0.7)
        [validation] = ax.plot(rows["epoch"], rows["validation_loss"], color=style.RED, lw=1.2, alpha=0.7)
    best = history[history["best"]]
    [dots] = ax.plot(best["epoch"], best["validation_loss"], "o", color=style.RED, mec="white", ms=7)
    style.label_axes(ax, "Epoch", "Loss")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    style.legend(ax, [(training, "Training"), (validation, "Validation"), (dots, "Epoch kept")])
    return ax


def quadrature(
    model: Predictor, frame: pd.DataFrame, *, nodes: int | None = None, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the error of K-node quadrature of the model's hazard, over each row's interval, against K.

    Args:
        model: A fitted model.
        frame: Rows with outcomes. At most 2,000 are used, or 128 images.
        nodes: The K to mark; by default that of the fit.
        seed: For any sampling.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    frame = queries.rows_with_outcomes(model, frame)
    if nodes is None:
        nodes = nodes_used(model)
    if nodes is None:
        raise InputError("This model was trained without quadrature. To try some K on it, give `nodes=`.")
    return draw_quadrature(quadrature_errors(model, frame, nodes, seed), nodes, ax=ax)


def draw_quadrature(errors: pd.DataFrame, nodes: int, *, ax: Axes | None) -> Axes:
    """Draw a table from `quadrature_errors`, and mark K = `nodes`."""
    ax = style.styled_axes(ax)
    entries: list[style.LegendEntry] = []
    for (name, values), colour in zip(errors.items(), style.COLOURS, strict=False):
        [line] = ax.loglog(errors.index, values.clip(lower=1e-9), "o-", color=colour, ms=4)
        entries.append((line, f"{name} of rows".capitalize()))
    entries.append((ax.axhline(QUADRATURE_TOLERANCE, color=style.GREY, lw=1, ls=":"), "Tolerance"))
    entries.append((ax.axvline(nodes, color=style.GREY, lw=1, ls="--"), f"K = {nodes}"))
    ax.set_xticks(errors.index, [str(count) for count in errors.index])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    style.plain_log_ticks(ax.yaxis)
    style.label_axes(ax, "Quadrature nodes, K", "Error in cumulative hazard")
    style.legend(ax, entries)
    return ax


def comparison(
    table: pd.DataFrame,
    metric: str = "concordance",
    horizon: str | float = "full",
    *,
    cause: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's difference from penalised Cox, with its paired 95% interval.

    Args:
        table: What `qs.compare` returned.
        metric: One of the table's, such as `concordance` or `ibs`.
        horizon: `full`, `q1` or `q2`, or one of the times that were asked for.
        cause: With competing risks, the cause; by default the first.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(table, pd.DataFrame) or "difference" not in table or "metric" not in table.index.names:
        raise InputError("`table` must be the result of `qs.compare`.")
    rows = table.reset_index()
    if "centre" in rows:
        rows = rows[rows["centre"] == ALL]
    selection: dict[str, Hashable] = {
        "metric": metric,
        "horizon": horizon if isinstance(horizon, str) else float(horizon),
    }
    if "cause" in rows:
        if cause is None:
            cause = rows["cause"].iloc[0]
        selection["cause"] = cause
    elif cause is not None:
        raise InputError("`cause` needs a comparison of competing risks, made with `causes=`.")
    for level, value in selection.items():
        check_choice(level, str(value), list(rows[level].astype(str).unique()))
        rows = rows[rows[level].astype(str) == str(value)]

    ax = style.styled_axes(ax)
    y = -np.arange(len(rows))
    ax.axvline(0, color=style.GREY, lw=1, ls=":")
    ax.hlines(y, rows["difference_lower"], rows["difference_upper"], color=style.BLUE, lw=2)
    ax.plot(rows["difference"], y, "o", color=style.BLUE, mec="white", ms=8)
    ax.set_yticks(y, [METHOD_LABELS.get(name, name) for name in rows["method"]], **style.PLAIN_TEXT)
    ax.set_ylim(y[-1] - 0.5, 0.5)
    label = with_cause(f"{METRICS[metric].label} minus penalised Cox's", cause)
    if METRICS[metric].better:
        label += f" ({METRICS[metric].better} is better)"
    style.label_axes(ax, label, "")
    return ax
