"""Confidence limits for a model's answers, from asking its half-sample fits the same question."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.errors import DataWarning, InputError, check_choice, check_limit
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.models.predictor import Predictor, cause_number
from qsurv_jax.stats.half_samples import CLOGLOG, LOG, LOGLOG, Spread, check_level, rmst_scale

Answer = TypeVar("Answer")
Limits = tuple[Floats, Floats]

KEYWORDS = {
    "survival": ("given", "path"),
    "hazard": ("cause", "path"),
    "cumulative_hazard": ("given", "cause", "path"),
    "incidence": ("given", "cause", "path"),
    "mean_count": ("given", "cause", "path"),
    "rmst": (),
    "quantile": ("given",),
}
"""The methods of a `Predictor` that can be asked for, and what each takes."""
QUANTILE_GRID = np.append(0, np.union1d(np.geomspace(1e-6, 1, 200), np.linspace(0, 1, 201)[1:]))
"""The scaled times between which a quantile's limits are interpolated."""
QUANTILE_ROWS_PER_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Question:
    """A kind of answer, named as a value, so that several models can be asked for it.

    With `incidence`, `cause` picks that one out. `path` asks for the curve by `along_path`.
    """

    curve: str
    given: ArrayLike | None = None
    cause: Hashable = None
    path: bool = False

    def __post_init__(self) -> None:
        check_choice("curve", self.curve, KEYWORDS)
        for name in [*self._keywords(), "path"] if self.path else self._keywords():
            if name not in KEYWORDS[self.curve]:
                able = ", ".join(repr(curve) for curve, names in KEYWORDS.items() if name in names)
                raise InputError(f"`{name}` does not apply to {self.curve!r}. It does to {able}.")
            if self.path and name != "path":
                raise InputError(f"`{name}` does not apply to {self.curve!r} along a path.")

    def ask(self, model: Predictor, frame: pd.DataFrame, at: Floats | Sequence[float]) -> Floats:
        """The answers, with `at` on the last axis: times, or else horizons or probabilities."""
        method = getattr(model, self.curve)
        cause = cause_number(model, self.cause)
        if self.curve in ("rmst", "quantile"):
            columns = [method(frame, float(each), **self._keywords()) for each in at]
            return np.reshape(columns, (len(at), len(frame))).T
        values = (
            model.along_path(frame, at, self.curve) if self.path else method(frame, at, **self._keywords())
        )
        return values[:, cause - 1] if cause and self.curve == "incidence" else values

    def _keywords(self) -> dict[str, object]:
        """Those that the method itself takes."""
        keywords = {"given": self.given, "cause": None if self.curve == "incidence" else self.cause}
        return {name: value for name, value in keywords.items() if value is not None}


def confidence_limits(
    model: Predictor,
    half_samples: Sequence[Predictor],
    question: Question,
    frame: pd.DataFrame,
    times: ArrayLike,
    level: float,
    *,
    simultaneous: bool,
) -> Limits:
    """The lower and upper limits of the model's answer; see `Model.interval` and `stats.half_samples`."""
    check_level(level)
    frame = as_frame(frame)
    at = as_times("times", times)

    def limits(question: Question, frame: pd.DataFrame, at: Floats, jointly: NDArray[np.intp]) -> Limits:
        """`jointly` has the positions in `at` at which a simultaneous band is to hold, in order of time."""
        if simultaneous:
            values = len(at) * len(frame) * len(half_samples)
            check_limit("predicted values", values, "A band, with all its half-samples,", "Ask in parts.")
        ask = partial(question.ask, frame=frame, at=at)
        scale = {"survival": LOGLOG, "incidence": CLOGLOG, "rmst": rmst_scale(at)}.get(question.curve, LOG)
        spread = Spread(ask(model), half_sample_answers(half_samples, ask), scale, joint=simultaneous)
        return spread.limits(
            spread.joint_multiple(level, jointly) if simultaneous else spread.multiple(level)
        )

    if question.curve == "quantile":
        return quantile_limits(model, question, frame, at, limits)
    return limits(question, frame, at, np.unique(at, return_index=True)[1])


def half_sample_answers(
    half_samples: Sequence[Predictor], ask: Callable[[Predictor], Answer]
) -> Iterator[Answer]:
    """Each half-sample's answer, without repeating the whole fit's warnings about the rows."""
    for model in half_samples:
        with diagnostics.collect(DataWarning):
            answer = ask(model)
        yield answer


def quantile_limits(
    model: Predictor,
    question: Question,
    frame: pd.DataFrame,
    probabilities: Floats,
    limits: Callable[..., Limits],
    scaled_grid: Floats = QUANTILE_GRID,
) -> Limits:
    """The times at which survival's interval holds the probability, interpolated on a grid of scaled times.

    References:
        Brookmeyer and Crowley (1982), Biometrics 38:29.
    """
    estimate = question.ask(model, frame, probabilities)
    grid = scaled_grid * model.max_time
    given = np.broadcast_to(as_times("given", 0 if question.given is None else question.given), len(frame))
    jointly = np.sort(np.searchsorted(grid[:-1], estimate))
    lower = estimate.copy()
    upper = estimate.copy()
    for start in range(0, len(frame), QUANTILE_ROWS_PER_BLOCK):
        rows = slice(start, start + QUANTILE_ROWS_PER_BLOCK)
        with diagnostics.collect(DataWarning):  # The estimate gave them, for all the rows.
            survival = limits(Question("survival", given[rows]), frame.iloc[rows], grid, jointly[rows])
        highest, lowest = -np.log(np.maximum(survival, 1e-300))  # Cumulative hazards are nearer straight.
        # Survival never rises, so the limits keep the first and the last time that either allows.
        lowest = np.minimum.accumulate(lowest[:, ::-1], axis=1)[:, ::-1]
        highest = np.maximum.accumulate(highest, axis=1)
        times = np.maximum(grid, given[rows, None])
        for column, target in enumerate(-np.log1p(-probabilities)):
            lower[rows, column] = _crossing_times(times, highest, target)
            upper[rows, column] = _crossing_times(times, lowest, target)
    # If no curve in the interval gets there within follow-up, all that is known is that the time is later.
    lower = np.minimum(lower, np.maximum(model.max_time, given[:, None]))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _crossing_times(times: Floats, rising: Floats, target: float) -> Floats:
    """When each row's curve, which starts at zero, reaches the target; infinity if it never does."""
    after = np.count_nonzero(rising < target, axis=1)
    ends = np.arange(len(rising)), np.minimum(after, rising.shape[1] - 1) - np.array([[1], [0]])
    low, high = rising[ends]
    early, late = times[ends]
    fraction = np.divide(target - low, high - low, out=np.zeros(len(low)), where=high >= target)
    return np.where(after == rising.shape[1], np.inf, early + fraction * (late - early))
