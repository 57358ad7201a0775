"""Figures of predicted curves."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.analysis import clusters as clustering
from qsurv_jax.analysis import probing
from qsurv_jax.data.reading.cells import fold
from qsurv_jax.models.base import CURVES, Predictor, cause_number
from qsurv_jax.report.plots import style

MOST_CURVES, MOST_MARKS = 200, 400


def curves(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    curve: str = "survival",
    *,
    cause: Any = None,
    labels: Iterable[object] | None = None,
    band: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Each row's predicted curve. With up to eight rows there is a legend, and an ensemble's band.

    Args:
        model: A fitted model.
        frame: Up to 200 rows. Outcomes are not needed.
        times: By default 200, from zero to the 98th percentile of the fit's event times.
        curve: `survival`, `hazard`, `cumulative_hazard` or `incidence`.
        cause: With competing risks, the cause; by default any event.
        labels: The rows' names; by default their index.
        band: Whether to shade from the lowest to the highest member. That is not a confidence band.
    """
    frame = probing.check_rows(model, frame)
    check_choice("curve", curve, CURVES)
    if len(frame) > MOST_CURVES:
        raise InputError(f"{len(frame):,} curves would hide each other. Choose up to {MOST_CURVES} rows.")
    names = list(frame.index if labels is None else labels)
    if len(names) != len(frame):
        raise InputError(f"`labels` must name each of the {len(frame)} rows; got {len(names)}.")
    number = cause_number(model, cause)
    if curve == "survival" and cause is not None:
        raise InputError("Survival is freedom from every cause. For one cause, use `curve='incidence'`.")
    at = np.sort(probing.chosen_times(model, times))
    if times is None:
        at = np.linspace(0, at[-1], 200)

    def predict(source: Predictor) -> Floats:
        if curve == "hazard":
            return probing.readable_hazard(source, frame, at, cause)
        if curve == "incidence":
            values = source.incidence(frame, at)
            return values.sum(axis=1) if number is None else values[:, number - 1]
        total = source.cumulative_hazard(frame, at, cause=cause)
        return np.exp(-total) if curve == "survival" else total

    values, few, members = predict(model), len(frame) <= len(style.COLOURS), probing.members(model)
    ax = style.canvas(ax)
    if few:
        lines = ax.plot(at, values.T, lw=2)
        entries: list[tuple[Any, str]] = list(zip(lines, map(style.text, names), strict=True))
        if band and len(members) > 1:
            spread = np.array([predict(member) for member in members])
            for line, low, high in zip(lines, spread.min(axis=0), spread.max(axis=0), strict=True):
                ax.fill_between(at, low, high, color=line.get_color(), alpha=0.15, lw=0)
            entries.append((Patch(color=style.GREY, alpha=0.25, lw=0), f"Range of {len(members)} members"))
        style.legend(ax, entries)
    else:
        ax.plot(at, values.T, color=style.COLOURS[0], lw=0.8, alpha=0.35)
    what = "Cumulative incidence" if curve == "incidence" else curve.replace("_", " ").capitalize()
    style.time_axis(ax, model, style.of_cause(what, cause), default_times=False)
    ax.set_ylim(0, 1.02 if curve == "survival" else None)
    return ax


def hazard_clusters(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    *,
    clusters: int = 3,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean hazard of each of `qs.hazard_clusters`, with its rows' events (+) and censorings (·) on it.

    Marks need the outcome's columns; at most 400 rows are marked. The arguments are that function's.
    """
    frame = probing.check_rows(model, frame)
    has_outcome = set(map(fold, model.schema.columns.names)) <= set(map(fold, frame.columns))
    if has_outcome:
        frame = probing.rows_with_outcomes(model, frame)
    labels, centres, at = clustering.hazard_clusters(model, frame, times, clusters=clusters, seed=seed)
    order = np.argsort(at)
    at, centres = at[order], centres[:, order]
    outcome = model.schema.columns.read(frame) if has_outcome else None

    ax, colours = style.canvas(ax), style.risk_colours(len(centres))
    entries: list[tuple[Any, str]] = []
    for index, centre in enumerate(centres):
        inside = labels == index
        words = f"Cluster {index + 1}: {inside.sum():,} rows"
        if outcome is not None:
            words += f", {np.count_nonzero(outcome.event[inside]):,} events"
        entries.insert(0, (ax.plot(at, centre, color=colours[index], lw=1.4)[0], words))
    if outcome is not None:
        ends = outcome.time == pd.Series(outcome.time).groupby(outcome.subject).transform("max").to_numpy()
        exits = (
            ends | (outcome.event > 0) | (model.schema.columns.entry is None)
        )  # A path's inner rows go on.
        shown = exits & (outcome.time >= at[0]) & (outcome.time <= at[-1])
        rows = probing.sample_rows(outcome.weight * shown, MOST_MARKS, seed)
        for happened, marker, size, words in ((True, "+", 8, "Event"), (False, ".", 5, "Censored")):
            look: dict[str, Any] = {"marker": marker, "ms": size, "ls": "none", "alpha": 0.75}
            for index, centre in enumerate(centres):
                when = outcome.time[rows[(labels[rows] == index) & ((outcome.event[rows] > 0) == happened)]]
                ax.plot(when, np.interp(when, at, centre), color=colours[index], **look)
            entries.append((Line2D([], [], color=style.GREY, **look), words))
    style.time_axis(ax, model, "Hazard", default_times=times is None)
    if centres.min() > 0 and centres.max() > 30 * centres.min() and ax.get_xscale() == "log":
        ax.set(yscale="log", ylabel="Hazard, log scale")
        ax.set_ylim(top=2 * centres.max())
        style.plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.3 * centres.max() or 1)
    style.legend(ax, entries, ncols=1 + (outcome is not None))
    return ax
