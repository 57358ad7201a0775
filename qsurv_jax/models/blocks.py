"""Answers for a whole table, gathered from a model's curves for one block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.forks import refuse_forked_worker
from qsurv_jax.data.encoding.cohort import as_frame
from qsurv_jax.models.curves import Curves, all_causes


class Piecewise(Protocol):
    uses_jax: ClassVar[bool]

    def piecewise(self, frame: pd.DataFrame) -> Iterator[Curves]: ...


def collect(
    model: Piecewise, frame: pd.DataFrame, answer: Callable[[Curves, slice], Floats], *shape: int
) -> Floats:
    """Gather the answers of the blocks, which have their rows last."""
    frame = as_frame(frame)
    if model.uses_jax:
        refuse_forked_worker()
    values, start = np.empty((len(frame), *shape)), 0
    for curves in model.piecewise(frame) if len(frame) else ():
        rows = slice(start, start := start + len(curves))
        values[rows] = answer(curves, rows).T
    return values


def hazard_between(
    model: Piecewise, frame: pd.DataFrame, start: Floats, stop: Floats, causes: list[int] | None = None
) -> Floats:
    """Each row's cumulative hazard over its own interval of scaled time: of some causes, or of all."""

    def gained(curves: Curves, rows: slice) -> Floats:
        curves = curves if causes is None else curves.of_causes(causes)
        return all_causes(curves.cumulative_hazard(stop[None, rows], start[None, rows]))[0]

    return collect(model, frame, gained)
