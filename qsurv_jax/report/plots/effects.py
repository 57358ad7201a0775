"""Figures of covariates' effects over time."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qsurv_jax.analysis import effects
from qsurv_jax.models.base import Predictor
from qsurv_jax.report.plots import style


def hazard_ratio(
    model: Predictor,
    frame: pd.DataFrame,
    column: Hashable,
    values: Iterable[Any] | None = None,
    times: ArrayLike | None = None,
    *,
    cause: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """`qs.hazard_ratio` over time on a log scale, shaded from an ensemble's lowest to its highest member.

    The arguments are that function's. By default at most the nine commonest categories are drawn.
    """
    if values is None and isinstance(model, Predictor):
        known = effects.find_covariate(model, column)
        if len(known.categories) > len(style.COLOURS) + 1:
            commonest = np.argsort(np.negative(known.counts), kind="stable")[: len(style.COLOURS) + 1]
            values = [known.categories[at] for at in commonest]
    table = effects.hazard_ratio(model, frame, column, values, times, cause=cause)

    ax, entries = style.canvas(ax), []
    ax.axhline(1, color=style.GREY, lw=1, ls=":")
    for index, (value, rows) in enumerate(table.groupby("value", sort=False, dropna=False)):
        rows, colour = rows.sort_values("time"), style.COLOURS[index % len(style.COLOURS)]
        line = ax.plot(rows["time"], rows["hazard_ratio"], color=colour, lw=2)[0]
        entries.append((line, f"{style.text(value, 24)} against {style.text(rows['reference'].iloc[0], 24)}"))
        if "member_min" in rows:
            ax.fill_between(
                rows["time"], rows["member_min"], rows["member_max"], color=colour, alpha=0.15, lw=0
            )
    style.time_axis(ax, model, style.of_cause("Hazard ratio", cause), default_times=times is None)
    ax.set_yscale("log")
    # A least range, so that a negligible wobble does not fill the figure.
    drawn = table.drop(columns=["time", "reference", "value"]).to_numpy()
    ax.set_ylim(np.nanmin(drawn, initial=0.85) / 1.08, np.nanmax(drawn, initial=1.2) * 1.08)
    style.plain_log_ticks(ax.yaxis)
    ax.set_title(style.text(column), loc="left", fontsize="medium", fontweight="bold", **style.PLAIN)
    style.legend(ax, entries)
    return ax


def importance(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    *,
    columns: Iterable[Hashable] | None = None,
    cause: Any = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """`qs.importance` over time, for the eight covariates with the highest mean. It takes those arguments."""
    table = effects.importance(model, frame, times, columns=columns, cause=cause, seed=seed)
    return draw_importance(model, table, cause, default_times=times is None, ax=ax)


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """A table of importances with the highest mean first."""
    return table.iloc[:, np.argsort(-table.mean().fillna(0).to_numpy(), kind="stable")]


def draw_importance(
    model: Predictor, table: pd.DataFrame, cause: Any, *, default_times: bool, ax: Axes | None
) -> Axes:
    ax, top = style.canvas(ax), ranked(table).iloc[:, : len(style.COLOURS)].sort_index()
    entries = [
        (ax.plot(top.index, values, color=colour, lw=2)[0], style.text(name, 28))
        for (name, values), colour in zip(top.items(), style.COLOURS, strict=False)
    ]
    style.time_axis(ax, model, style.of_cause("Spread of log hazard", cause), default_times=default_times)
    ax.set_ylim(bottom=0)
    title = f"Top {top.shape[1]} of {table.shape[1]:,}" if top.shape[1] < table.shape[1] else None
    if entries:
        style.legend(ax, entries, title, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
