"""What the analyses share: checked rows, default times, samples of rows, and a model's risk and hazard."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, Indices, as_times
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, suggestion, whole_number
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax.analysis.groups import model_groups
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.core.step_hazard import BANDWIDTH
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.tables import cells
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor, cause_number, entry_allowed_for
from qsurv_jax.models.reference import Reference

DEFAULT_TIMES = 100


# Rows and columns


def check_rows(model: Predictor, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows as a pandas DataFrame. An empty table is refused, as is a model that is not a fitted one."""
    if not isinstance(model, Predictor):
        raise InputError(f"`model` must be a fitted model, not {type(model).__name__}. See `qs.fit`.")
    frame = as_frame(frame)
    if not len(frame):
        raise InputError("The table has no rows.")
    return frame


def rows_with_outcomes(model: Predictor, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows that `evaluate` would score, with a diagnostic if any are left out."""
    chosen = model.schema.chosen(check_rows(model, frame))
    if chosen.notes:
        finding = f"Only some rows are used, by the rules of the fit. {' '.join(chosen.notes)}"
        Diagnostic("rows-left-out", finding).warn()
    return chosen.frame


def case_weights(model: Predictor, frame: pd.DataFrame) -> Floats:
    """The fit's weight column if the frame has it, and otherwise ones."""
    name = model.schema.columns.weight
    if name is None or cells.fold(name) not in map(cells.fold, frame.columns):
        return np.ones(len(frame))
    column = frame[cells.find_column(frame, name)]
    weight = cells.finite_numbers(column)
    cells.refuse(column, ~(weight >= 0), "is missing or negative", "Correct those cells.")
    if not weight.any():
        raise InputError(f"Column {name!r} is zero in every row. Some weights must be positive.")
    return weight


def random_generator(seed: int) -> np.random.Generator:
    """NumPy's generator for a seed that the user gave."""
    return np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))


def sample_rows(weight: Floats, max_rows: int, seed: int) -> Indices:
    """The positions, in order, of a simple random sample of the rows that have weight."""
    random = random_generator(seed)
    rows = np.flatnonzero(weight)
    return rows if len(rows) <= max_rows else np.sort(random.choice(rows, max_rows, replace=False))


def find_covariate(model: Predictor, name: Hashable) -> Column:
    """The fit's encoding of a covariate. Its name may differ in case and spaces."""
    offered = model.schema.encoder.offered
    matches = [column for column in offered if column.name == name]
    matches = matches or [column for column in offered if cells.fold(column.name) == cells.fold(name)]
    if not matches and cells.fold(name) in map(cells.fold, model.schema.columns.strata or ()):
        raise InputError(
            f"{name!r} holds the strata, and so has no effect of its own.",
            "Compare the strata's curves, or fit it as a covariate.",
        )
    if not matches and cells.fold(name) in map(cells.fold, model_groups(model)):
        raise InputError(
            f"{name!r} is a block of columns or an input, and not one covariate.",
            "Name one column, or see `qs.importance` and `qs.added_value`.",
        )
    if not matches:
        hint = suggestion(name, model.features) if model.features else "It has none."
        raise InputError(f"Column {name!r} is not among the model's tabular covariates. {hint}")
    if matches[0].dropped:
        raise InputError(f"Column {name!r} was dropped from the fit: {matches[0].dropped}.")
    return matches[0]


def is_slow(model: Predictor) -> bool:
    """Whether a prediction reads images, bags or other arrays, and so should be asked for few rows."""
    return model.schema.stream is not None


# Times


def chosen_times(model: Predictor, times: ArrayLike | None) -> Floats:
    """The caller's times, or else a grid from the 1st to the 98th percentile of the fit's event times."""
    if times is not None:
        values = as_times("times", times)
        if not len(values):
            raise InputError("`times` is empty. Give at least one time, or leave it out.")
        return values
    first, last = event_time_quantiles(model, [0.01, 0.98])
    if first == last:
        first = model.max_time / DEFAULT_TIMES
        last = model.max_time
    spacing = np.geomspace if events_come_early(model) else np.linspace
    return spacing(first, last, DEFAULT_TIMES)


def default_horizon(model: Predictor) -> float:
    """The fit's median event time, rounded to about a hundredth of the span of follow-up."""
    median = float(event_time_quantiles(model, 0.5))
    span = min(model.max_time - model.outcome.entry.min(), median)
    return round(median, 1 - int(np.floor(np.log10(span))))


def event_time_quantiles(model: Predictor, levels: ArrayLike) -> Floats:
    """Quantiles of the positive event times among the fitted rows."""
    outcome = model.outcome
    times = outcome.time[(outcome.event > 0) & (outcome.time > 0)]
    return np.quantile(times if len(times) else [model.max_time], np.asarray(levels, float))


def events_come_early(model: Predictor) -> bool:
    """Whether half the events crowd into the start of follow-up, so that time reads best on a log scale."""
    first, median, last = event_time_quantiles(model, [0.01, 0.5, 0.98])
    return bool(median - first < (last - first) / 8)


# Predictions


def members(model: Predictor) -> tuple[Predictor, ...]:
    """Each member of an ensemble; any other model is its only member."""
    return model.members if isinstance(model, Model) else (model,)


def risk(
    model: Predictor, frame: pd.DataFrame, times: ArrayLike, cause: Hashable, given: float = 0
) -> Floats:
    """The probability of the cause, or of any event, by each time; for recurrent events, their mean count."""
    if model.schema.columns.kind.recurs:
        return model.mean_count(frame, times, given=given or None, cause=cause)
    number = cause_number(model, cause)
    if number is None:
        return 1 - model.survival(frame, times, given=given or None)
    return model.incidence(frame, times, given=given or None)[:, number - 1]


def has_breslow_baseline(model: Predictor) -> bool:
    """Whether the model's hazard is a spike at each event time."""
    source = model.source if isinstance(model, CachedCurves) else model
    return isinstance(source, Reference) or (isinstance(source, Model) and source.method.case_control)


def smoothed_hazard(model: Predictor, frame: pd.DataFrame, times: Floats, cause: Hashable = None) -> Floats:
    """The model's hazard as (rows, times), with the spikes of a Breslow baseline smoothed.

    The smoother is a uniform kernel, `(H(t + b) - H(t - b)) / 2b`, whose bandwidth `b` is at most `t / 2`.

    References:
        Ramlau-Hansen (1983). Smoothing counting process intensities by means of kernel functions. Annals of
        Statistics 11.
    """
    source = model.source if isinstance(model, CachedCurves) else model
    smooths_itself = isinstance(source, Reference) and source.outcome.is_exact
    if smooths_itself or not has_breslow_baseline(model):
        return model.hazard(frame, times, cause=cause)
    bandwidth = np.minimum(BANDWIDTH * model.max_time, np.where(times > 0, times / 2, np.inf))
    start = np.maximum(times - bandwidth, 0)
    stop = times + bandwidth
    with entry_allowed_for():
        before, after = np.hsplit(model.cumulative_hazard(frame, np.append(start, stop), cause=cause), 2)
    return np.maximum(after - before, 0) / (stop - start)


@dataclass(frozen=True, eq=False, repr=False)
class CachedCurves(Predictor):
    """A model that holds its curves for one frame, so that many questions cost one pass of the network."""

    source: Predictor
    _frame: pd.DataFrame
    _curves: tuple[PiecewiseHazard, ...]

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        return iter(self._curves) if frame is self._frame else self.source.piecewise(frame)


def with_cached_curves(model: Predictor, frame: pd.DataFrame) -> CachedCurves:
    """The model, with its curves for this very frame computed once."""
    if model.uses_jax:
        refuse_forked_worker()
    curves = tuple(model.piecewise(frame))
    return CachedCurves(model.schema, model.outcome, model.max_time, model, frame, curves)
