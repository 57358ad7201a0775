"""Confidence intervals for a model's answers, by asking its half-sample fits the same question."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import DataWarning
from qsurv_jax._base.limits import check_limit
from qsurv_jax.data.encoding.cohort import as_frame
from qsurv_jax.data.encoding.times import as_times
from qsurv_jax.models.base import Predictor
from qsurv_jax.models.questions import Question
from qsurv_jax.models.spread import CHANCE, POSITIVE, SURVIVAL, Spread, check_level, share_of

Answer = TypeVar("Answer")
Limits = tuple[Floats, Floats]

SEARCHED = np.append(0, np.union1d(np.geomspace(1e-6, 1, 200), np.linspace(0, 1, 201)[1:]))
"""The shares of follow-up between which a quantile's limits are interpolated."""
ROWS_A_SEARCH = 2048


def of_halves(halves: Sequence[Predictor], ask: Callable[[Predictor], Answer]) -> Iterator[Answer]:
    """Each half's answer, without repeating the whole fit's warnings about the rows."""
    for half in halves:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            answer = ask(half)
        yield answer


@dataclass(frozen=True, eq=False)
class Intervals:
    """One call of `Model.interval`."""

    model: Predictor
    halves: Sequence[Predictor]
    question: Question
    level: float
    simultaneous: bool

    def of(self, frame: pd.DataFrame, times: ArrayLike) -> Limits:
        check_level(self.level)
        frame, at = as_frame(frame), as_times("times", times)
        if self.question.curve == "quantile":
            return self._quantiles(frame, at)
        return self._limits(self.question, frame, at, np.unique(at, return_index=True)[1])

    def _limits(
        self, question: Question, frame: pd.DataFrame, at: Floats, places: NDArray[np.intp]
    ) -> Limits:
        """`places` are those of `at` that a simultaneous band is to hold at, in order of time."""
        if self.simultaneous:
            values = len(at) * len(frame) * len(self.halves)
            check_limit("predicted values", values, "A band, with all its half-samples,", "Ask in parts.")
        ask = partial(question.ask, frame=frame, at=at)
        scales = {"survival": SURVIVAL, "incidence": CHANCE, "rmst": share_of(at)}
        scale = scales.get(question.curve, POSITIVE)
        spread = Spread(ask(self.model), of_halves(self.halves, ask), scale, joint=self.simultaneous)
        if self.simultaneous:
            return spread.limits(spread.joint_multiple(self.level, places))
        return spread.limits(spread.multiple(self.level))

    def _quantiles(self, frame: pd.DataFrame, probabilities: Floats) -> Limits:
        """The times at which survival's interval holds the probability, as for Kaplan-Meier's median."""
        estimate, grid = self.question.ask(self.model, frame, probabilities), SEARCHED * self.model.max_time
        given = self.question.given
        given = np.broadcast_to(as_times("given", 0 if given is None else given), len(frame))
        places = np.sort(np.searchsorted(grid[:-1], estimate))
        lower, upper = estimate.copy(), estimate.copy()
        for start in range(0, len(frame), ROWS_A_SEARCH):
            rows = slice(start, start + ROWS_A_SEARCH)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # The estimate gave them, for all the rows.
                limits = self._limits(Question("survival", given[rows]), frame.iloc[rows], grid, places[rows])
            most, least = -np.log(np.maximum(limits, 1e-300))  # Cumulative hazards are nearer straight.
            # Survival never rises, so the limits keep the first and the last time that either allows.
            least = np.minimum.accumulate(least[:, ::-1], axis=1)[:, ::-1]
            most, times = np.maximum.accumulate(most, axis=1), np.maximum(grid, given[rows, None])
            for column, target in enumerate(-np.log1p(-probabilities)):
                lower[rows, column] = _reached(times, most, target)
                upper[rows, column] = _reached(times, least, target)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _reached(times: Floats, rising: Floats, target: float) -> Floats:
    """When each row's curve, which starts at zero, reaches the target; infinity if it never does."""
    after = np.count_nonzero(rising < target, axis=1)
    ends = np.arange(len(rising)), np.minimum(after, rising.shape[1] - 1) - np.array([[1], [0]])
    (low, high), (early, late) = rising[ends], times[ends]
    share = np.divide(target - low, high - low, out=np.zeros(len(low)), where=high >= target)
    return np.where(after == rising.shape[1], np.inf, early + share * (late - early))
