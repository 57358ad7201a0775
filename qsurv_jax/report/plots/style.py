"""The look that the figures share, and the handling that keeps users' names as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap

from qsurv_jax.analysis.probing import events_come_early
from qsurv_jax.models.base import Predictor

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#4d4d4d", "#8c6d31")
GREY = "#6b7280"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
NAMES = {
    "qsurv": "QSurv",
    "coxcc": "CoxCC",
    "coxtime": "CoxTime",
    "deephit": "DeepHit",
    "nnet": "Nnet-survival",
    "mdn": "MDN",
    "desurv": "DeSurv",
    "soden": "SODEN",
    "penalised-cox": "Penalised Cox",
    "cox": "Linear Cox",
    "kaplan-meier": "Kaplan-Meier",
    "concordance": "Concordance",
    "auc": "AUC",
    "ibs": "Integrated Brier score",
    "ibll": "Integrated log-likelihood",
    "brier": "Brier score",
    "scaled_brier": "Scaled Brier score",
    "observed_expected": "Observed / expected",
    "calibration_slope": "Calibration slope",
    "ici": "Calibration error (ICI)",
}
BEST = (
    dict.fromkeys(("concordance", "auc", "ibll", "scaled_brier"), "higher")
    | dict.fromkeys(("ibs", "brier", "ici"), "lower")
    | dict.fromkeys(("observed_expected", "calibration_slope"), "nearer 1")
)
"""What is better, for each score."""


def canvas(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Only here, so that the report never starts a backend.

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
        ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e5e7eb", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def risk_colours(count: int) -> list[Any]:
    """From blue for the lowest risk to red for the highest."""
    scale = LinearSegmentedColormap.from_list("risk", ["#0072b2", "#e69f00", "#b2182b"])
    return [scale(float(share)) for share in np.linspace(0, 1, count)]


def text(value: object, most: int = 40) -> str:
    """A name or a value on one line, short enough to leave room for the figure."""
    if isinstance(value, float | np.floating):
        return "missing" if np.isnan(value) else number(float(value))
    shown = "".join(letter if letter.isprintable() else " " for letter in str(value))
    # Long names often differ only at the end.
    return shown if len(shown) <= most else f"{shown[: most - 13]}…{shown[-12:]}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], title: str | None = None, **placing: Any) -> None:
    """Labels are set afterwards, since matplotlib hides those that start with an underscore."""
    look: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none", "alignment": "left"}
    box = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **look, **placing)
    for shown, (_, words) in zip(box.get_texts(), entries, strict=True):
        shown.set(text=words, **PLAIN)
    if title:
        box.set_title(title)
        box.get_title().set(fontsize="small", **PLAIN)


def time_label(model: Predictor) -> str:
    columns = model.schema.columns
    if columns.start is not None:
        return f"Days from {text(columns.start)}"
    return "Time" if str(columns.time).casefold() == "time" else f"Time ({text(columns.time)})"


def time_axis(ax: Axes, model: Predictor, y: str, *, default_times: bool) -> None:
    """Label both axes. The default times are spaced by ratio when events come early, and so is the axis."""
    logarithmic = default_times and events_come_early(model)
    label(ax, time_label(model) + ", log scale" * logarithmic, y)
    if logarithmic:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    ax.margins(x=0.01)


def plain_log_ticks(axis: Axis) -> None:
    """Round numbers on a log axis, written as 0.5 and 20 rather than as powers."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high / low > 300 else (1, 2, 5) if high / low > 10 else (1, 1.5, 2, 3, 5, 7)
    even = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
    axis.set_major_locator(ticker.LogLocator(subs=steps) if high / low > 3 else even)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_locator(ticker.NullLocator())


def of_cause(what: str, cause: Any) -> str:
    return what if cause is None else f"{what}, cause {text(cause, 24)}"
