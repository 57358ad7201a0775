"""Figures of what a model predicts: its curves, and how covariates and pixels move them.

The `draw_` functions take results that are already computed, since the report also tabulates them.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.analysis import hazards, observed, queries
from qsurv_jax.core.piecewise import CURVES
from qsurv_jax.io.encoding.cohort import as_follow_up
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor, cause_number
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.formatting import TimeUnit, format_number, short_text, with_cause
from qsurv_jax.report.plots import style

MAX_CURVES = 200
MAX_MARKS = 400
MAX_IMAGE_BLOCKS = 32
"""An image is drawn at most so many blocks across, so that a name burnt into a scan cannot be read."""


def curves(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    curve: str | None = None,
    *,
    cause: Hashable = None,
    labels: Iterable[object] | None = None,
    band: bool = True,
    given: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row's predicted curve. With up to eight rows there is a legend, and any 95% intervals.

    Args:
        model: A fitted model.
        frame: Up to 200 rows. Outcomes are not needed.
        times: By default 200, from zero to the 98th percentile of the fit's event times.
        curve: `survival`, `hazard`, `cumulative_hazard`, `incidence` or `mean_count`. By default survival,
            or the mean count of recurrent events.
        cause: With competing risks, the cause; by default any event.
        labels: The rows' names; by default their index.
        band: Whether to shade the pointwise intervals of a model that has them.
        given: The curves start at this time, and are conditional on no event by then.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    frame = queries.check_rows(model, frame)
    kind = model.schema.columns.kind
    curve = curve or kind.default_curve
    check_choice("curve", curve, CURVES)
    kind.check_curve(curve)
    if len(frame) > MAX_CURVES:
        raise InputError(f"{len(frame):,} curves would hide each other. Choose up to {MAX_CURVES} rows.")
    names = list(frame.index if labels is None else labels)
    if len(names) != len(frame):
        raise InputError(f"`labels` must name each of the {len(frame)} rows; got {len(names)}.")
    cause_number(model, cause)  # It refuses an unknown cause.
    if curve == "survival" and cause is not None:
        raise InputError("Survival is freedom from every cause. For one cause, use `curve='incidence'`.")
    grid = np.sort(queries.chosen_times(model, times))
    if times is None:
        grid = np.linspace(given or 0, grid[-1], 200)
    values = _predicted_curves(model, frame, grid, curve, cause, given)

    ax = style.styled_axes(ax)
    if len(frame) > len(style.COLOURS):
        ax.plot(grid, values.T, color=style.BLUE, lw=0.8, alpha=0.35)
    else:
        lines = ax.plot(grid, values.T, lw=2)
        entries: list[style.LegendEntry] = list(zip(lines, map(short_text, names), strict=True))
        limits = _confidence_limits(model, frame, grid, curve, cause, given) if band else None
        if limits is not None:
            for line, lower, upper in zip(lines, *limits, strict=True):
                style.shade_interval(ax, grid, lower, upper, line.get_color())
            entries.append(style.interval_entry())
        style.legend(ax, entries)
    label = "Cumulative incidence" if curve == "incidence" else curve.replace("_", " ").capitalize()
    label = with_cause(label, cause)
    if given and curve != "hazard":
        label += f", from {format_number(given)}"
    style.time_axis(ax, model, label, default_times=False)
    ax.set_ylim(0, 1.02 if curve == "survival" else None)
    return ax


def _predicted_curves(
    model: Predictor, frame: pd.DataFrame, times: Floats, curve: str, cause: Hashable, given: float | None
) -> Floats:
    if curve == "hazard":
        return queries.smoothed_hazard(model, frame, times, cause)
    if curve == "survival":
        return model.survival(frame, times, given=given)
    if curve == "cumulative_hazard":
        return model.cumulative_hazard(frame, times, given=given, cause=cause)
    return queries.risk(model, frame, times, cause, given or 0)


def _confidence_limits(
    model: Predictor, frame: pd.DataFrame, times: Floats, curve: str, cause: Hashable, given: float | None
) -> tuple[Floats, Floats] | None:
    """The lower and upper limits of `_predicted_curves`, or None if the model has none for them."""
    if not (isinstance(model, Model | Reference) and model.has_intervals):
        return None
    if curve == "hazard":  # A Breslow hazard is drawn smoothed, and its intervals are not of that.
        return (
            None if queries.has_breslow_baseline(model) else model.interval(frame, times, curve, cause=cause)
        )
    if curve == "incidence" and cause is None:
        lower, upper = model.interval(frame, times, given=given)
        return 1 - upper, 1 - lower
    return model.interval(frame, times, curve, given=given, cause=cause)


def hazard_clusters(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    *,
    clusters: int = 3,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean hazard of each of `qs.hazard_clusters`, with its events (dots) and censorings (ticks).

    The arguments are that function's. Marks need the outcome's columns; at most 400 rows are marked, and no
    event that lies in an interval.

    Returns:
        The axes.
    """
    frame = queries.check_rows(model, frame)
    columns = model.schema.columns
    outcome = None
    if set(map(fold, columns.names)) <= set(map(fold, frame.columns)):
        frame = queries.rows_with_outcomes(model, frame)
        outcome = as_follow_up(columns.read(frame), columns)
    labels, centres, grid = hazards.hazard_clusters(model, frame, times, clusters=clusters, seed=seed)
    centres = centres[:, np.argsort(grid)]
    grid = np.sort(grid)
    colours = style.risk_colours(len(centres))

    ax = style.styled_axes(ax)
    entries: list[style.LegendEntry] = []
    for index, centre in enumerate(centres):
        label = f"Cluster {index + 1}: {np.count_nonzero(labels == index):,} rows"
        if outcome is not None:
            label += f", {np.count_nonzero(outcome.event[labels == index]):,} events"
        [line] = ax.plot(grid, centre, color=colours[index], lw=1.4)
        entries.insert(0, (line, label))
    if outcome is not None:
        exact_event = (outcome.event > 0) & (outcome.left == outcome.time)
        censored = observed.censorings(outcome, columns.kind)
        visible = (exact_event | censored) & (outcome.time >= grid[0]) & (outcome.time <= grid[-1])
        rows = queries.sample_rows(outcome.weight * visible, MAX_MARKS, seed)
        marks = [("Event", exact_event, style.EVENT_MARK), ("Censored", censored, style.CENSORING_MARK)]
        for label, marked, properties in marks:
            for index, centre in enumerate(centres):
                exits = outcome.time[rows[(labels[rows] == index) & marked[rows]]]
                ax.plot(exits, np.interp(exits, grid, centre), color=colours[index], **properties)
            if marked.any():
                entries.append(style.grey_entry(label, **properties))

    style.time_axis(ax, model, "Event rate" if columns.kind.recurs else "Hazard", default_times=times is None)
    if centres.min() > 0 and centres.max() > 30 * centres.min() and ax.get_xscale() == "log":
        ax.set(yscale="log", ylabel=f"{ax.get_ylabel()}, log scale")
        ax.set_ylim(top=2 * centres.max())
        style.plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.4 * centres.max() or 1)
    style.legend(ax, entries, ncols=1 if outcome is None else 2)
    return ax


def hazard_ratio(
    model: Predictor,
    frame: pd.DataFrame,
    column: Hashable,
    values: Iterable[object] | None = None,
    times: ArrayLike | None = None,
    *,
    cause: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `qs.hazard_ratio` over time on a log scale, with its 95% interval if the model has intervals.

    The arguments are that function's. By default at most the nine commonest categories are drawn.

    Returns:
        The axes.
    """
    max_values = len(style.DASHES) + 1  # The reference has no line.
    if values is None and isinstance(model, Predictor):
        covariate = queries.find_covariate(model, column)
        if len(covariate.categories) > max_values:
            counts = dict(zip(covariate.categories, covariate.counts, strict=True))
            reference, *others = covariate.levels
            drawn = commonest([counts[level] for level in others], max_values - 1)
            values = [reference, *(others[index] for index in drawn)]
    table = hazards.hazard_ratio(model, frame, column, values, times, cause=cause)
    return draw_hazard_ratio(model, table, column, cause=cause, default_times=times is None, ax=ax)


def commonest(counts: Sequence[float], limit: int) -> Indices:
    """The positions of the `limit` largest counts, the largest first."""
    return np.argsort(np.negative(counts), kind="stable")[:limit]


def draw_hazard_ratio(
    model: Predictor,
    table: pd.DataFrame,
    column: Hashable,
    *,
    cause: Hashable,
    unit: TimeUnit | None = None,
    cox_ratios: Sequence[float] = (),
    default_times: bool = True,
    ax: Axes | None,
) -> Axes:
    """Draw a table from `qs.hazard_ratio`, and any `cox_ratios` for the same values as level lines.

    Every curve has the covariate's colour, so dashes tell its values apart.
    """
    ax = style.styled_axes(ax)
    colour = style.covariate_colour(model, column)
    entries: list[style.LegendEntry] = []
    ax.axhline(1, color="black", lw=0.7)
    for index, (value, rows) in enumerate(table.groupby("value", sort=False, dropna=False)):
        rows = rows.sort_values("time")
        dashes = style.DASHES[index % len(style.DASHES)]
        [line] = ax.plot(rows["time"], rows["hazard_ratio"], color=colour, lw=2, ls=dashes)
        entries.append((line, f"{short_text(value, 24)} against {short_text(rows['reference'].iloc[0], 24)}"))
        if "lower" in rows:
            style.shade_interval(ax, rows["time"], rows["lower"], rows["upper"], colour)
        if cox_ratios:
            ax.axhline(cox_ratios[index], color=style.GREY, lw=1.1, ls=dashes)
    if "lower" in table:
        entries.append(style.interval_entry())
    if cox_ratios:
        entries.append(style.grey_entry("Linear Cox", lw=1.1))

    label = f"{model.schema.columns.kind.hazard_name.capitalize()} ratio"
    style.time_axis(ax, model, with_cause(label, cause), unit, default_times=default_times)
    ax.set_yscale("log")
    drawn = np.append(table.filter(["hazard_ratio", "lower", "upper"]), np.clip(cox_ratios, 0.02, 50))
    drawn = drawn[np.isfinite(drawn) & (drawn > 0)]
    # The range has a minimum, so that a negligible change does not fill the figure, and room for the legend.
    low = drawn.min(initial=0.85) / 1.08
    high = drawn.max(initial=1.2)
    ax.set_ylim(low, high * (high / low) ** (0.08 + 0.05 * len(entries)))
    style.plain_log_ticks(ax.yaxis)
    ax.set_title(short_text(column), loc="left", fontsize="medium", fontweight="bold", **style.PLAIN_TEXT)
    style.legend(ax, entries, loc="upper right", ncols=2)
    return ax


def importance(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    *,
    columns: Iterable[Hashable] | None = None,
    cause: Hashable = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw `qs.importance` over time, for the eight covariates, blocks or inputs with the highest mean.

    The arguments are that function's.

    Returns:
        The axes.
    """
    table = hazards.importance(model, frame, times, columns=columns, cause=cause, seed=seed)
    return draw_importance(model, table, cause=cause, default_times=times is None, ax=ax)


def by_mean_importance(table: pd.DataFrame) -> pd.DataFrame:
    """A table from `qs.importance`, with the column of the highest mean first."""
    return table.iloc[:, np.argsort(-table.mean().fillna(0).to_numpy(), kind="stable")]


def draw_importance(
    model: Predictor,
    table: pd.DataFrame,
    *,
    cause: Hashable,
    unit: TimeUnit | None = None,
    default_times: bool = True,
    ax: Axes | None,
) -> Axes:
    """Draw the leading columns of a table from `qs.importance`."""
    top = by_mean_importance(table).iloc[:, : len(style.COLOURS)].sort_index()
    ax = style.styled_axes(ax)
    entries: list[style.LegendEntry] = []
    uses = Counter[str]()  # In a wide table covariates share colours, and dashes tell them apart.
    for name, values in top.items():
        colour = style.covariate_colour(model, name)
        [line] = ax.plot(top.index, values, color=colour, lw=2, ls=style.DASHES[uses[colour]])
        entries.append((line, short_text(name, 24)))
        uses[colour] += 1
    style.time_axis(ax, model, with_cause("Spread of log hazard", cause), unit, default_times=default_times)
    ax.set_ylim(0, ax.get_ylim()[1] * (1.1 + 0.05 * len(entries)))
    title = f"Top {top.shape[1]} of {table.shape[1]:,}" if top.shape[1] < table.shape[1] else None
    if entries:
        style.legend(ax, entries, title, loc="upper right", ncols=2)
    return ax


def draw_contributions(
    model: Predictor, contributions: pd.Series, labels: Sequence[str], axis_label: str, *, ax: Axes
) -> Axes:
    """Draw a bar for each covariate's contribution to one row's risk, the largest at the top."""
    values = contributions.to_numpy()
    order = np.argsort(np.abs(values), kind="stable")
    colours = [style.covariate_colour(model, name) for name in contributions.index[order]]
    ax = style.styled_axes(ax)
    ax.barh(range(len(order)), values[order], 0.65, color=colours)
    ax.set_yticks(range(len(order)), [labels[index] for index in order], fontsize="small", **style.PLAIN_TEXT)
    ax.axvline(0, color="black", lw=0.8)
    ax.grid(visible=False, axis="y")
    # The label belongs to the figure, since long names leave the axes too narrow for it.
    ax.figure.supxlabel(axis_label, fontsize="medium", **style.PLAIN_TEXT)
    return ax


def draw_saliency(image: Floats, contributions: Floats, *, ax: Axes) -> Axes:
    """Draw each pixel's contribution to the risk over a coarse, grey copy of the image.

    Args:
        image: (height, width, channels).
        contributions: (height, width).
    """
    grey = _block_means(np.asarray(image, float).mean(axis=-1))
    grey = (grey - grey.min()) / (np.ptp(grey) or 1)
    heat = gaussian_filter(_block_means(contributions), 1)  # Single pixels' gradients are mostly noise.
    heat /= np.abs(heat).max() or 1
    opacity = 0.8 * np.abs(heat)
    scale = ScalarMappable(Normalize(-1, 1), "bwr")
    # Blended here, since a vector file would drop an opacity that varies.
    blend = (grey * (1 - opacity))[..., None] + scale.to_rgba(np.sign(heat))[..., :3] * opacity[..., None]
    ax.imshow(blend.clip(0, 1), interpolation="none")
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.7)
    bar.set_ticks([-1, 0, 1], labels=["Lowers\nrisk", "0", "Raises\nrisk"])
    ax.set_axis_off()
    return ax


def _block_means(values: Floats) -> Floats:
    """A matrix averaged down to at most `MAX_IMAGE_BLOCKS` blocks a side."""
    for axis, length in enumerate(values.shape):
        edges = np.linspace(0, length, min(length, MAX_IMAGE_BLOCKS) + 1).astype(int)
        values = np.add.reduceat(values, edges[:-1], axis) / np.expand_dims(np.diff(edges), 1 - axis)
    return values
