"""Figures that say whether to trust a model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.analysis import groups as grouping
from qsurv_jax.analysis import nodes as node_check
from qsurv_jax.analysis import probing
from qsurv_jax.models.base import Predictor
from qsurv_jax.models.neural import Model
from qsurv_jax.report.plots import style


def training_curve(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each member's training and validation loss by epoch, with a dot at the epoch that was kept."""
    if not isinstance(model, Model):
        raise InputError(f"A training curve needs a model from `qs.fit`, not {type(model).__name__}.")
    ax, history = style.canvas(ax), model.history
    blue, red = style.COLOURS[:2]
    for _, rows in history.groupby("member"):
        training = ax.plot(rows["epoch"], rows["training_loss"], color=blue, lw=1.2, alpha=0.7)[0]
        validation = ax.plot(rows["epoch"], rows["validation_loss"], color=red, lw=1.2, alpha=0.7)[0]
    best = history[history["best"]]
    kept = ax.plot(best["epoch"], best["validation_loss"], "o", color=red, mec="white", ms=7)[0]
    style.label(ax, "Epoch", "Loss")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    style.legend(ax, [(training, "Training"), (validation, "Validation"), (kept, "Epoch kept")])
    return ax


def risk_groups(
    model: Predictor,
    frame: pd.DataFrame,
    horizon: float | None = None,
    *,
    groups: int = 3,
    cause: Any = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Each risk group's predicted survival against its Kaplan-Meier curve, which has a 95% bootstrap band.

    With `entry`, curves start when a tenth of the subjects have entered, each row is grouped by its own
    covariates, and the prediction follows the mean hazard of the group's rows at risk.

    Args:
        model: A fitted model.
        frame: Rows with outcomes, best not those of the fit. At most 20,000 are used.
        horizon: Rows are grouped by their predicted risk at this time; by default the median event time.
        groups: How many groups, of equal size. Rows with the same risk stay together.
        cause: Draw this cause's incidence against its Aalen-Johansen curve.
        seed: For the bootstrap and any sampling.
    """
    frame = probing.rows_with_outcomes(model, frame)
    start, horizon, end = _span(model, frame, horizon)
    times = np.linspace(start, end, 200)
    found = grouping.risk_groups(model, frame, times, horizon, groups, cause, seed)
    names = {1: ["All"], 2: ["Lower risk", "Higher risk"], 3: ["Low risk", "Middle risk", "High risk"]}
    numbered = [f"Group {index + 1}" for index in range(len(found))]

    ax, entries = style.canvas(ax), []
    for group, name, colour in zip(
        found, names.get(len(found), numbered), style.risk_colours(len(found)), strict=True
    ):
        predicted, observed, lower, upper = (1 - risk if cause is None else risk for risk in group[1:])
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.13, lw=0)
        entries.append(
            (ax.step(times, observed, where="post", color=colour)[0], f"{name}: {group.rows:,} rows")
        )
        ax.plot(times, predicted, color=colour, ls="--", lw=1.8)
    entries.append((Line2D([], [], color=style.GREY), _estimator(cause)))
    entries.append((Line2D([], [], color=style.GREY, ls="--"), "Predicted"))
    what = "Survival" if cause is None else style.of_cause("Incidence", cause)
    style.time_axis(ax, model, what + f", from {style.number(start)}" * (start > 0), default_times=False)
    ax.set_ylim(0, 1.02 if cause is None else None)
    style.legend(ax, entries)
    return ax


def calibration(
    model: Predictor,
    frame: pd.DataFrame,
    horizon: float | None = None,
    *,
    groups: int | None = None,
    cause: Any = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted risk by `horizon`, in groups of similar risk, with 95% bootstrap intervals.

    The arguments are those of `risk_groups`. By default there is a group for every 15 events, from 2 to 10.
    A group whose follow-up ends before the horizon is left out.
    """
    frame = probing.rows_with_outcomes(model, frame)
    start, horizon, _ = _span(model, frame, horizon)
    if groups is None:
        groups = int(np.clip(np.count_nonzero(model.schema.columns.read(frame).event) // 15, 2, 10))
    found = grouping.risk_groups(model, frame, np.linspace(start, horizon, 100), horizon, groups, cause, seed)
    predicted, observed, lower, upper = np.array([group[1:] for group in found])[..., -1].T

    ax = style.canvas(ax)
    top = min(1.08 * np.nanmax([predicted, upper], initial=0.01), 1.02)
    ideal = ax.plot([0, top], [0, top], color=style.GREY, lw=1, ls=":")[0]
    ax.vlines(predicted, lower, upper, color=style.COLOURS[0], lw=1.2)
    points = ax.plot(predicted, observed, "o", color=style.COLOURS[0], mec="white", ms=7)[0]
    ax.set(xlim=(0, top), ylim=(0, top))
    when = f"from {style.number(start)} to" if start > 0 else "by time"
    x = style.of_cause(f"Predicted risk {when} {style.number(horizon)}", cause)
    style.label(ax, x, f"Observed risk ({_estimator(cause)})")
    style.legend(ax, [(points, "Group, with 95% interval"), (ideal, "Perfect calibration")], loc="upper left")
    return ax


def quadrature(
    model: Predictor, frame: pd.DataFrame, *, nodes: int | None = None, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """The error of K-node quadrature of the model's hazard, over the rows' own intervals, against K.

    Args:
        model: A fitted model.
        frame: Rows with outcomes. At most 2,000 are used, or 128 images.
        nodes: The K to mark; by default that of the fit.
        seed: For any sampling.
    """
    frame = probing.rows_with_outcomes(model, frame)
    if (nodes := node_check.nodes_used(model) if nodes is None else nodes) is None:
        raise InputError("This model was trained without quadrature. To try some K on it, give `nodes=`.")
    return draw_quadrature(node_check.quadrature_errors(model, frame, nodes, seed), nodes, ax)


def draw_quadrature(errors: pd.DataFrame, nodes: int, ax: Axes | None) -> Axes:
    ax = style.canvas(ax)
    entries = [
        (ax.loglog(errors.index, values.clip(lower=1e-9), "o-", color=colour, ms=4)[0], f"{name} of rows")
        for (name, values), colour in zip(
            errors.rename(columns=str.capitalize).items(), style.COLOURS, strict=False
        )
    ]
    entries.append((ax.axhline(node_check.TOLERANCE, color=style.GREY, lw=1, ls=":"), "Tolerance"))
    entries.append((ax.axvline(nodes, color=style.GREY, lw=1, ls="--"), f"K = {nodes}"))
    ax.set_xticks(errors.index, [str(count) for count in errors.index])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    style.plain_log_ticks(ax.yaxis)
    style.label(ax, "Quadrature nodes, K", "Error in cumulative hazard")
    style.legend(ax, entries)
    return ax


def comparison(
    table: pd.DataFrame,
    metric: str = "concordance",
    horizon: str | float = "full",
    *,
    cause: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each method's difference from penalised Cox, with its paired 95% interval.

    Args:
        table: What `qs.compare` returned.
        metric: One of the table's, such as `concordance` or `ibs`.
        horizon: `full`, `q1` or `q2`, or one of the times that were asked for.
        cause: With competing risks, the cause; by default the first.
    """
    if not isinstance(table, pd.DataFrame) or "difference" not in table or "metric" not in table.index.names:
        raise InputError("`table` must be the result of `qs.compare`.")
    horizon = horizon if isinstance(horizon, str) else float(horizon)
    rows, chosen = table.reset_index(), {"metric": metric, "horizon": horizon}
    if "cause" in rows:
        chosen["cause"] = cause = rows["cause"].iloc[0] if cause is None else cause
    elif cause is not None:
        raise InputError("`cause` needs a comparison of competing risks, made with `causes=`.")
    for level, value in chosen.items():
        check_choice(level, str(value), list(rows[level].astype(str).unique()))
        rows = rows[rows[level].astype(str) == str(value)]

    ax, height = style.canvas(ax), -np.arange(len(rows))
    ax.axvline(0, color=style.GREY, lw=1, ls=":")
    ax.hlines(height, rows["difference_lower"], rows["difference_upper"], color=style.COLOURS[0], lw=2)
    ax.plot(rows["difference"], height, "o", color=style.COLOURS[0], mec="white", ms=8)
    ax.set_yticks(height, [style.NAMES.get(name, name) for name in rows["method"]], **style.PLAIN)
    ax.set_ylim(height[-1] - 0.5, 0.5)
    what = style.of_cause(f"{style.NAMES[metric]} minus penalised Cox's", cause)
    better = style.BEST[metric]
    style.label(ax, what + (f" ({better} is better)" if better in ("higher", "lower") else ""), "")
    return ax


def _estimator(cause: Any) -> str:
    return "Kaplan-Meier" if cause is None else "Aalen-Johansen"


def _span(model: Predictor, frame: pd.DataFrame, horizon: float | None) -> tuple[float, float, float]:
    """Where observed curves start, the horizon, and where they end."""
    outcome = model.schema.columns.read(frame)
    outcome = outcome[outcome.weight > 0]
    start = grouping.first_supported_time(outcome)
    end = float(np.quantile(outcome.time[outcome.time >= start], 0.98)) or model.max_time
    if horizon is None:
        horizon = grouping.default_horizon(model)
        return start, horizon if start < horizon <= end else (start + end) / 2, end
    if np.ndim(horizon) or not probing.chosen_times(model, horizon)[0] > start:
        raise InputError(f"`horizon` must be one time after {start:g}; got {horizon!r}.")
    return start, float(probing.chosen_times(model, horizon)[0]), end
