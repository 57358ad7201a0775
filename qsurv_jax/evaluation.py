"""Scoring a fitted model on a table, by the paper's protocol."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax.arrays import Floats
from qsurv_jax.data.cohort import as_follow_up, check_frame
from qsurv_jax.outcome import Outcome

if TYPE_CHECKING:
    from qsurv_jax.predictor import Predictor

METRICS = ("concordance", "ibs", "ibll", "auc", "d_calibration")
RESAMPLED_POINTS = 25
"""Resamples are scored at this many times. That gives their spread; the estimate is from the full grid."""
HELD_VALUES = 2**23
"""Predictions up to this many are computed once and held; larger ones are computed in blocks."""


def evaluate(model: "Predictor", frame: pd.DataFrame, resamples: int, seed: int) -> pd.DataFrame:
    scorer = Scorer(model, frame)
    if not resamples:
        return scorer.table(scorer(scorer.outcome))
    table = scorer.table(estimate := scorer(scorer.outcome))
    coarse = Scorer(model, frame, scorer.horizons, RESAMPLED_POINTS)
    centre, *limits = metrics.bootstrap(coarse, scorer.outcome, resamples=resamples, seed=seed)
    lower, upper = (
        np.clip(estimate + limit - centre, (0, 0, -np.inf, 0, 0), (1, np.inf, 0, 1, 1)) for limit in limits
    )
    for index, name in enumerate(METRICS[:-1]):  # D-calibration is a p-value, which has no interval.
        table[f"{name}_lower"], table[f"{name}_upper"] = lower[:, index], upper[:, index]
    return table


class Scorer:
    """A model's predictions on a frame, ready to be scored under any weighting of the rows.

    Calling it with `outcome`, or a bootstrap resample of that, gives an array (rows of `table`, `METRICS`).
    `points` thins every grid of times to that many, for resamples that need only the scores' spread.
    """

    def __init__(
        self,
        model: "Predictor",
        frame: pd.DataFrame,
        horizons: dict[str, float] | None = None,
        points: int | None = None,
    ) -> None:
        check_frame(frame)
        self._model, self._frame = model, frame
        self.outcome = model._columns.read(frame)
        self._rows = as_follow_up(self.outcome, model._columns)
        self._paths = model._columns.entry is not None
        self._censoring = metrics.censoring_survival(model.outcome)
        self.horizons = horizons or metrics.horizons(model.outcome, self._rows)
        self._causes: list[Any] = list(range(1, len(model.causes) + 1)) or [None]

        # One row a subject, from the first entry to the last exit, in the order of `along_path`.
        path = model._columns.read_intervals(frame)[1] if self._paths else np.arange(len(frame))
        order = np.lexsort((self._rows.time, path))
        ends = np.flatnonzero(np.diff(path[order], append=-1))
        self._last, first = order[ends], order[np.append(0, ends[:-1] + 1)]
        self._subjects = replace(self._rows[self._last], entry=self._rows.entry[first])

        self._event_times = _thinned(_event_times(self._rows), points or max(HELD_VALUES // len(frame), 500))
        self._ranked = self._predicted(self._event_times, path=False)
        grids = [metrics.integration_times(self._subjects, end) for end in self.horizons.values()]
        # The AUC's time stays in each grid.
        self._grids = [
            np.union1d(_thinned(grid, points), grid[grid < self._subjects.time.max()][-1:]) for grid in grids
        ]
        self._scored = [self._predicted(grid, self._paths) for grid in self._grids]

        # The model knows nothing past its follow-up, so later exits count as censored at its end.
        start, stop = (np.minimum(times / model.max_time, 1) for times in (self._rows.entry, self._rows.time))
        self._at_exit = np.exp(-np.bincount(path, model._between(frame, start, stop)))
        self._in_time = self._subjects.time <= model.max_time

    def __call__(self, outcome: Outcome) -> Floats:
        rows = replace(self._rows, weight=outcome.weight)
        subjects = replace(self._subjects, weight=outcome.weight[self._last])
        truncated = replace(subjects, event=subjects.event * self._in_time)
        calibration = metrics.d_calibration(truncated, self._at_exit).p_value
        ends, scores = list(self.horizons.values()), []
        for place, cause in enumerate(self._causes):
            shared: dict[str, Any] = {"censoring": self._censoring, "cause": cause}
            indices = metrics.concordance(
                rows, self._ranked[place], self._event_times, horizon=ends, **shared
            )
            for index, grid, by_cause in zip(indices, self._grids, self._scored, strict=True):
                predicted = by_cause[place]
                ibs = metrics.integrated_brier_score(subjects, predicted, grid, **shared)
                ibll = metrics.integrated_binomial_log_likelihood(subjects, predicted, grid, **shared)
                # At the very end of follow-up nobody is left as a control, so the AUC is read before that.
                at = max(np.searchsorted(grid, subjects.time[subjects.weight > 0].max()) - 1, 0)
                column = predicted(grid[[at]]) if callable(predicted) else predicted[:, [at]]
                auc = metrics.auc(subjects, column, grid[[at]], **shared)[0]
                scores.append([index, ibs, ibll, auc, calibration])
        return np.array(scores)

    def table(self, scores: Floats) -> pd.DataFrame:
        index = pd.Index(list(self.horizons), name="horizon")
        if self._model.causes:
            index = pd.MultiIndex.from_product([self._model.causes, index], names=["cause", "horizon"])
        table = pd.DataFrame(scores, index=index, columns=list(METRICS))
        table.insert(0, "time", list(self.horizons.values()) * len(self._causes))
        return table

    def _predicted(self, times: Floats, path: bool) -> list[Floats | Callable[[Floats], Floats]]:
        """Survival, or each cause's incidence: by row from a common origin, or along subjects' paths."""
        curve = "incidence" if self._model.causes else "survival"
        origin = self._model.outcome.entry.min() or None  # Before the first entry, the hazard is a guess.

        def predict(at: Floats) -> Floats:
            values = (
                self._model.along_path(self._frame, at, curve)
                if path
                else getattr(self._model, curve)(self._frame, at, given=origin)
            )
            return values.clip(0, 1).swapaxes(0, 1) if self._model.causes else values[None]

        if len(self._frame) * len(times) <= HELD_VALUES:
            return list(predict(times))
        return [partial(lambda index, at: predict(at)[index], index) for index in range(len(self._causes))]


def _event_times(outcome: Outcome) -> Floats:
    """Where concordance reads the curves."""
    return np.unique(outcome.time[outcome.event > 0] if outcome.event.any() else outcome.time)


def _thinned(times: Floats, most: int | None) -> Floats:
    """At most that many of the times, evenly ranked, with both ends."""
    if most is None or len(times) <= most:
        return times
    return times[np.linspace(0, len(times) - 1, most).astype(int)]
