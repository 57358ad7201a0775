"""A curve for each subject, as their covariates change from one start/stop row to the next."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.models.blocks import collect, hazard_between
from qsurv_jax.models.curves import Curves, all_causes

if TYPE_CHECKING:
    from qsurv_jax.models.base import Predictor


def along_paths(
    model: "Predictor",
    frame: pd.DataFrame,
    entry: Floats,
    subject: NDArray[np.int64],
    at: Floats,
    curve: str,
    pick: Callable[[Curves], Curves],
) -> Floats:
    """See `Predictor.along_path`. Times are scaled, and `pick` keeps the causes that the curve is of."""
    order = np.lexsort((entry, subject))
    frame, start = frame.iloc[order], entry[order][None]
    first = np.diff(subject[order], prepend=-1) > 0
    stop = np.where(np.roll(first, -1), np.inf, np.roll(start, -1))

    def gained(every: Curves, rows: slice) -> Floats:
        curves, until = pick(every), np.minimum(at, stop[:, rows])
        if curve == "mean_count":
            return curves.mean_count(
                every.of_causes(model.schema.columns.terminal_causes), until, start[:, rows]
            )
        if curve == "hazard":
            holds = (at <= stop[:, rows]) & ((at > start[:, rows]) | (first[rows] & (at == start[:, rows])))
            return all_causes(curves.hazard(at)) * holds / model.max_time
        if curve == "incidence":
            return curves.incidence(until, start[:, rows])
        return all_causes(curves.cumulative_hazard(until, start[:, rows]))

    shape = (len(model.causes) or 1, len(at)) if curve == "incidence" else (len(at),)
    values = collect(model, frame, gained, *shape)
    if curve in ("incidence", "mean_count"):
        # Reaching a row takes surviving the subject's earlier ones.
        ends = np.where(np.isinf(stop), start, stop)[0]
        spent = np.roll(hazard_between(model, frame, start[0], ends, model.schema.ending_causes), 1)
        reached = np.exp(-pd.Series(spent).groupby(subject[order]).cumsum().to_numpy())
        values = (values.T * reached).T
    total = np.add.reduceat(values, np.flatnonzero(first), axis=0)
    return np.exp(-total) if curve == "survival" else total
