"""The look that the figures share, and the handling that keeps users' names as plain text."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from qsurv_jax.analysis.groups import model_groups
from qsurv_jax.analysis.queries import events_come_early
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.report.formatting import TimeUnit, format_number

LegendEntry = tuple[Artist, str]
Properties = dict[str, Any]
"""Keywords for a Matplotlib artist."""

# Mostly Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#4d4d4d", "#8c6d31")
BLUE, RED = COLOURS[:2]
GREY = "#6b7280"
DASHES = (
    "-",
    (0, (5, 2)),
    (0, (1, 1)),
    (0, (5, 1, 1, 1)),
    (0, (9, 2)),
    (0, (3, 3)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (1, 3)),
)
PLAIN_TEXT: Properties = {"parse_math": False, "usetex": False}
EVENT_MARK: Properties = {"marker": "o", "ms": 3, "mew": 0, "ls": "none"}
CENSORING_MARK: Properties = {"marker": "|", "ms": 6, "mew": 0.8, "ls": "none"}


def styled_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure, with a light grid and no box."""
    if ax is None:
        from matplotlib import pyplot  # Only here, so that the report never starts a backend.

        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
        ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e5e7eb", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def risk_colours(count: int) -> list[ColorType]:
    """Colours from blue for the lowest risk to red for the highest."""
    scale = LinearSegmentedColormap.from_list("risk", [BLUE, "#e69f00", "#b2182b"])
    return [scale(float(position)) for position in np.linspace(0, 1, count)]


def covariate_colour(model: Predictor, name: Hashable) -> str:
    """A covariate's colour. It follows the order of the model's covariates, so every figure agrees."""
    names = [fold(each) for each in (*model_groups(model), *model.features)]
    if fold(name) not in names:
        return GREY
    return COLOURS[names.index(fold(name)) % len(COLOURS)]


def shade_interval(
    ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: ColorType, *, steps: bool = False
) -> None:
    """Shade a confidence interval, where there is one. Nothing else is ever shaded."""
    if np.isfinite(np.asarray(lower, float)).any():
        ax.fill_between(x, lower, upper, color=colour, alpha=0.14, lw=0, step="post" if steps else None)


def interval_entry() -> LegendEntry:
    """The legend's entry for `shade_interval`."""
    return Patch(color=GREY, alpha=0.25, lw=0), "95% interval"


def grey_entry(label: str, **properties: Any) -> LegendEntry:
    """A legend's entry for a kind of line or mark that is drawn in several colours."""
    return Line2D([], [], color=GREY, **properties), label


def legend(ax: Axes, entries: Sequence[LegendEntry], title: str | None = None, **layout: Any) -> None:
    """Add a legend whose labels are plain text."""
    # The labels are set afterwards, since Matplotlib hides those that start with an underscore.
    box = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),
        fontsize="small",
        framealpha=0.85,
        edgecolor="none",
        alignment="left",
        **layout,
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN_TEXT)
    if title:
        box.set_title(title)
        box.get_title().set(fontsize="small", **PLAIN_TEXT)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes in plain text, wrapped to fit."""
    ax.set_xlabel(textwrap.fill(x, 52), **PLAIN_TEXT)
    ax.set_ylabel(textwrap.fill(y, 40), **PLAIN_TEXT)


def time_axis(
    ax: Axes, model: Predictor, y: str, unit: TimeUnit | None = None, *, default_times: bool
) -> None:
    """Label both axes of a figure over time.

    When events come early the default times are spaced geometrically, and then the axis is logarithmic.
    """
    label = (unit or TimeUnit.of(model.schema.columns)).label
    if default_times and events_come_early(model):
        label += ", log scale"
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    label_axes(ax, label, y)
    ax.margins(x=0.01)


def plain_log_ticks(axis: Axis) -> None:
    """Put round numbers on a log axis, written as 0.5 and 20 rather than as powers."""
    low, high = sorted(axis.get_view_interval())
    locator: ticker.Locator
    if high / low > 300:
        locator = ticker.LogLocator(subs=(1,))
    elif high / low > 10:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    elif high / low > 3:
        locator = ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    else:
        locator = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: format_number(value)))
    axis.set_minor_locator(ticker.NullLocator())
