"""The figure of one subject's attention over their bag."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis import queries
from qsurv_jax.analysis.attention import (
    LITTLE_WEIGHT,
    NEAR_UNIFORM,
    check_bags,
    evenness,
    instance_tables,
    network_weight,
)
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.report.plots import style

MIN_SCALE = 3
"""The scale reaches at least this many equal shares, so that slight differences look slight."""
NUMBERED = 3
MAX_VECTOR_MARKS = 1000
SCALE_LABEL = "Attention (1 is an equal share)"
CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
COLOUR_MAP = LinearSegmentedColormap.from_list("attention", ["#e5e7eb", "#f3c567", style.RED, "#7f1020"])


def attention(model: Predictor, frame: pd.DataFrame, bag: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Draw one row's `Model.attention`, with the numbers of its most attended instances.

    It is a map if the bag's files have coordinates, with several files side by side; otherwise each instance
    has a bar. A note says so if attention is near uniform, or if the model gives its networks little weight.

    Args:
        model: A network with a column of bags.
        frame: One row, as in `frame.iloc[[0]]`.
        bag: The column, if the model has several of bags.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    frame = queries.check_rows(model, frame)
    model = check_bags(model)
    if len(frame) != 1:
        raise InputError(f"Attention is drawn for one row, not {len(frame):,}.", "Use `frame.iloc[[i]]`.")
    [instances] = instance_tables(model, frame, bag)
    if instances.empty:
        raise InputError("This row has no bag, and so no attention.")
    notes = {
        "Attention is near uniform.": evenness(instances["weight"]) >= NEAR_UNIFORM,
        "The model gives its networks little weight.": network_weight(model) < LITTLE_WEIGHT,
    }
    return draw_attention(instances, "\n".join(note for note, holds in notes.items() if holds), ax=ax)


def draw_attention(instances: pd.DataFrame, title: str, *, ax: Axes | None) -> Axes:
    """Draw one of `instance_tables`."""
    ax = style.styled_axes(ax)
    shares = instances["weight"].to_numpy(float) * len(instances)
    top = max(shares.max(), MIN_SCALE)
    rasterized = len(shares) > MAX_VECTOR_MARKS
    if instances["x"].notna().all():
        corners, side = _side_by_side(instances)
        order = np.argsort(shares)  # Where tiles overlap, the more attended is on top.
        tiles = PolyCollection(
            corners[order, None] + side * CORNERS,
            array=shares[order],
            cmap=COLOUR_MAP,
            norm=Normalize(0, top),
        )
        tiles.set(linewidth=0, antialiased=False, rasterized=rasterized)
        ax.add_collection(tiles)
        ax.autoscale_view()
        ax.set_aspect("equal", "datalim")
        ax.invert_yaxis()  # As in a picture, and in the viewers of slides.
        ax.set_axis_off()
        ax.figure.colorbar(tiles, ax=ax, shrink=0.8, label=SCALE_LABEL)
        marks = corners + side / 2
    else:
        ax.vlines(instances["instance"], 0, shares, color=style.BLUE, lw=1.5, rasterized=rasterized)
        ax.axhline(1, color=style.GREY, lw=1, ls=":")
        ax.set_ylim(0, 1.15 * top)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        style.label_axes(ax, "Instance", SCALE_LABEL)
        marks = np.column_stack([instances["instance"], shares])

    # Neighbours are often attended together, so their numbers are set in different directions.
    numbered = np.argsort(-shares, kind="stable")[:NUMBERED]
    for index, shift in zip(sorted(numbered, key=lambda each: marks[each, 0]), (-24, 0, 24), strict=False):
        ax.annotate(
            str(index),
            tuple(marks[index]),
            (shift, 14),
            textcoords="offset points",
            ha="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "lw": 0.7, "shrinkB": 0},
            bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1},
        )
    ax.set_title(title, loc="left", fontsize="medium", **style.PLAIN_TEXT)
    return ax


def _side_by_side(instances: pd.DataFrame) -> tuple[Floats, float]:
    """The instances' corners with the files laid in a row, and a tile's side: the median gap."""
    corners = instances[["x", "y"]].to_numpy(float, copy=True)
    files = instances.groupby("file", sort=False).indices.values()
    gaps = np.concatenate(
        [KDTree(corners[rows]).query(corners[rows], [2], p=np.inf)[0][:, 0] for rows in files]
    )
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    side = float(np.median(gaps)) if len(gaps) else 1.0
    left = 0.0
    for rows in files:
        corners[rows] += [left, 0] - corners[rows].min(axis=0)
        left = corners[rows, 0].max() + 3 * side
    return corners, side
