"""The forest plot of a validation by centre."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.evaluation.by_centre import ALL, NEW, POOLED
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.report.formatting import format_decimal, short_text, with_cause
from qsurv_jax.report.plots import style

MAX_LABELLED = 40
"""More centres than this are drawn in order of their scores, without their names."""
WIDEST_AXES = {"concordance": (0.0, 1.0), "calibration_slope": (-2.0, 4.0), "observed_expected": (0.1, 10.0)}
"""An interval is cut off here, unless some estimate lies further out."""


def forest(
    table: pd.DataFrame,
    metric: str = "concordance",
    method: str | None = None,
    *,
    cause: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each centre's score with its 95% interval, the pooled value, and the interval for a new centre.

    Args:
        table: What `qs.compare` returned with `folds_by`.
        metric: `concordance`, `calibration_slope` or `observed_expected`.
        method: One of the table's; by default the first.
        cause: With competing risks, the cause; by default the first.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(table, pd.DataFrame) or not {"centre", "method", "metric"} <= set(table.index.names):
        raise InputError("`table` must be the result of `qs.compare` with `folds_by=`.")
    rows = table.reset_index()
    rows = rows[rows["centre"] != ALL]
    if cause is not None and "cause" not in rows:
        raise InputError("`cause` needs a comparison of competing risks, made with `causes=`.")
    for level, value in {"metric": metric, "method": method, "cause": cause}.items():
        if level in rows:
            choices = list(rows[level].astype(str).unique())
            chosen = choices[0] if value is None else str(value)
            check_choice(level, chosen, choices)
            rows = rows[rows[level].astype(str) == chosen]
    label = with_cause(METRICS[metric].label, rows["cause"].iloc[0] if "cause" in rows else None)
    is_new_figure = ax is None
    ax = draw_forest(rows, metric, label, "centre", ax=ax)
    if is_new_figure and (figure := ax.get_figure(root=True)) is not None:
        figure.set_figheight(forest_height(len(rows)))
    return ax


def forest_height(rows: int) -> float:
    """A figure's height in inches, for this many rows of a table."""
    return max(2.6, 1.0 + 0.21 * rows) if rows <= MAX_LABELLED + 2 else 5.0


def draw_forest(rows: pd.DataFrame, metric: str, label: str, noun: str, *, ax: Axes | None) -> Axes:
    """Draw one score of one method, from its rows of `validate_by_centre`."""
    if rows["estimate"].isna().all():
        raise InputError(f"No {noun} has this score: {rows['note'].iloc[-1]}.")
    ax = style.styled_axes(ax)
    ax.grid(False, axis="y")
    pooled, new = (rows[rows["centre"] == name].iloc[0] for name in (POOLED, NEW))
    centres = rows[~rows["centre"].isin([POOLED, NEW])]
    is_labelled = len(centres) <= MAX_LABELLED
    if not is_labelled:
        centres = centres.dropna(subset="estimate").sort_values("estimate")
    step = 1.0 if is_labelled else len(centres) / 18
    y = -np.arange(len(centres))
    y_pooled = y[-1] - 1.4 * step
    y_new = y_pooled - step

    ax.axvline(METRICS[metric].ideal or 0.5, color=style.GREY, lw=1, ls=":")
    ax.hlines(y, centres["lower"], centres["upper"], color=style.BLUE, lw=1.3 if is_labelled else 0.4)
    area = (10 + 45 * centres["subjects"] / centres["subjects"].max()) * (1 if is_labelled else 0.1)
    ax.scatter(centres["estimate"], y, area, style.BLUE, marker="s", lw=0, zorder=3)
    if np.isfinite(pooled["estimate"]):
        x = pooled[["lower", "estimate", "upper", "estimate"]].to_numpy(float)
        ax.fill(x, y_pooled + 0.35 * step * np.array([0, 1, 0, -1]), color=style.RED, lw=0.5)
        ax.plot([new["lower"], new["upper"]], [y_new, y_new], color=style.RED, lw=2.5, solid_capstyle="butt")

    named = centres if is_labelled else centres.iloc[:0]
    ticks = [*y[: len(named)], y_pooled, y_new]
    names = [*(short_text(name, 22) for name in named["centre"]), "Pooled", f"New {noun}"]
    ax.set_yticks(ticks, names, fontsize="small", **style.PLAIN_TEXT)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(y_new - 0.7 * step, 0.7 * step)
    values = [format_decimal(value, 2) for value in (*named["estimate"], pooled["estimate"])]
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(ticks[:-1], values, fontsize="small")
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    _score_axis(ax, metric, rows["estimate"])
    style.label_axes(ax, label, "" if is_labelled else f"{len(centres):,} {noun}s, in order")
    return ax


def _score_axis(ax: Axes, metric: str, estimates: pd.Series) -> None:
    """Keep one wide interval from squeezing the others. A ratio has a log scale."""
    is_ratio = metric == "observed_expected"
    if is_ratio:
        ax.set_xscale("log")
    lowest, highest = WIDEST_AXES[metric]
    left, right = ax.get_xlim()
    least = estimates[estimates > 0].min() / 1.1 if is_ratio else estimates.min() - 0.05
    ax.set_xlim(max(left, min(lowest, least)), min(right, max(highest, 1.05 * estimates.max())))
    if is_ratio:
        style.plain_log_ticks(ax.xaxis)
