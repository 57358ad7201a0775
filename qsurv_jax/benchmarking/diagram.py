"""The critical-difference diagram of mean ranks (Demšar 2006)."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from qsurv_jax._base.arrays import Floats
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.report.plots import style

BAR_SPACING = 0.45
"""In lines of text, which are the unit of the vertical axis."""
INCHES_PER_LINE = 0.26
MAX_LABEL_LENGTH = 40


def critical_difference_diagram(ranks: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the table that `BenchmarkResult.ranks` gives. The best entries are on the left."""
    mean_ranks = ranks.iloc[:, 0].to_numpy()
    count = len(mean_ranks)
    difference = ranks.attrs["critical_difference"]
    differ = ranks.attrs["friedman_p_value"] < 1 - ranks.attrs["level"]
    # Nemenyi's test follows only if Friedman's has found some difference.
    groups = _groups(mean_ranks, difference if differ else np.inf)
    first_line = 1 + BAR_SPACING * len(groups)
    on_left = (count + 1) // 2
    caption = textwrap.fill(_caption(ranks, differ), 85)
    if ax is None:
        from matplotlib import pyplot

        lines = first_line + on_left + caption.count("\n") + 6
        _, ax = pyplot.subplots(figsize=(8, INCHES_PER_LINE * lines), layout="constrained")

    for position, (label, rank) in enumerate(zip(ranks.index, mean_ranks, strict=True)):
        is_left = position < on_left
        y = first_line + (position if is_left else count - 1 - position)
        edge = 1 - 0.04 * count if is_left else 1.04 * count
        ax.plot([rank, rank, edge], [0, y, y], color=style.GREY, lw=1, clip_on=False)
        name = label if len(label) <= MAX_LABEL_LENGTH else f"{label[: MAX_LABEL_LENGTH - 1]}…"
        text = f"{name}  {rank:.2f} " if is_left else f" {rank:.2f}  {name}"
        ax.text(edge, y, text, ha="right" if is_left else "left", va="center", **style.PLAIN_TEXT)
    ax.plot(mean_ranks, np.zeros(count), "o", color=style.BLUE, ms=4, clip_on=False, zorder=3)
    for number, ends in enumerate(groups, 1):
        ax.plot(
            ends, [BAR_SPACING * number] * 2, color=style.BLUE, lw=3.5, solid_capstyle="round", clip_on=False
        )
    if difference <= count - 1:
        ax.plot([1, 1 + difference], [-1.6, -1.6], "|-", color="black", lw=1.2, clip_on=False)
        ax.text(1, -1.9, f"Critical difference, {difference:.2f}", va="bottom", fontsize="small")

    ax.set(xlim=(1, max(count, 2)), ylim=(first_line + on_left - 0.4, -2.8), yticks=[])
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.spines["top"].set_position(("data", 0))
    ax.xaxis.set_ticks_position("top")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(min(count, 18), integer=True))
    ax.set_xlabel(caption, fontsize="small", color="0.3", **style.PLAIN_TEXT)
    return ax


def _groups(mean_ranks: Floats, difference: float) -> list[tuple[float, float]]:
    """The ends of each longest run of sorted mean ranks that lie within the difference of one another."""
    last = np.searchsorted(mean_ranks, mean_ranks + difference) - 1
    is_longest = np.diff(last, prepend=-1) > 0
    return [
        (mean_ranks[first], mean_ranks[end])
        for first, end in enumerate(last)
        if is_longest[first] and end > first
    ]


def _caption(ranks: pd.DataFrame, differ: bool) -> str:
    metric = ranks.attrs["metric"]
    name = METRICS[metric].label if metric in METRICS else metric
    sentences = [
        f"{name}: mean rank over {ranks.shape[1] - 1} data set(s), where 1 is best.",
        f"Friedman's test has p = {ranks.attrs['friedman_p_value']:.2g}.",
    ]
    if differ:
        sentences.append(
            f"Bars join entries that Nemenyi's test does not separate at {1 - ranks.attrs['level']:.2g}."
        )
    else:
        sentences.append("It finds no difference, so one bar joins all entries.")
    return " ".join([*sentences, *ranks.attrs["notes"]])
