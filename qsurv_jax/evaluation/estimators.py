"""How each score of `metric_table` is computed from a method's predictions. `metrics` has the formulas.

An estimator takes a `Task`, and gives a score for each horizon, or one that holds for all. Whatever it needs
of the models comes from a `shared` function of the `Evaluation`, and so is predicted once for all resamples.

Scores that rank subjects are means over the folds, since pooling would rank one fit's predictions against
another's. The rest are of all the rows together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax.core.outcome import Outcome, has_cause, reweighted, starts
from qsurv_jax.evaluation.calibration import Calibration, Recalibration, censored_after, d_calibration_p_value
from qsurv_jax.evaluation.horizons import RiskSets, Span, integration_times, span_of_fit
from qsurv_jax.evaluation.predictions import (
    MAX_LIKELIHOOD_INTERVALS,
    Predicted,
    Predictions,
    column,
    event_times,
    max_grid_times,
    thinned,
)
from qsurv_jax.evaluation.sample import Sample, WeightedSample
from qsurv_jax.metrics.calibration import turnbull_over_expected
from qsurv_jax.metrics.censoring import CensoringWeights, CoxCensoring
from qsurv_jax.metrics.discrimination import weighted_auc
from qsurv_jax.models.predictor import Predictor

INTERVAL_CONCORDANCE_TIMES = 100
UNCENSORED = metrics.StepCurve(np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A method to be scored: a model for each of the sample's frames.

    Attributes:
        max_times: If given, every grid of times is thinned to this many.
    """

    models: Sequence[Predictor]
    sample: Sample
    horizons: Floats
    max_times: int | None
    cache: dict[object, object] = field(default_factory=dict)

    @property
    def predictions(self) -> Predictions:
        return Predictions(self.models, self.sample)


@dataclass(frozen=True, eq=False)
class Task:
    """One cause of one method, to be scored under one weighting of the rows.

    Attributes:
        index: The cause's position, from 0.
    """

    evaluation: Evaluation
    weighted: WeightedSample
    index: int
    cache: dict[object, object] = field(default_factory=dict)

    @property
    def cause(self) -> int | None:
        """The cause as `metrics` takes it: its code, or None if there is one kind of event."""
        return self.index + 1 if self.evaluation.models[0].causes else None

    @property
    def horizons(self) -> Floats:
        return self.evaluation.horizons


Owner = TypeVar("Owner", Evaluation, Task)
Result = TypeVar("Result")


def shared(function: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Make a function of an `Evaluation` or a `Task` run only once for each, as a cached property does."""

    @wraps(function)
    def cached(owner: Owner) -> Result:
        if function not in owner.cache:
            owner.cache[function] = function(owner)
        return cast(Result, owner.cache[function])

    return cached


class Curves(NamedTuple):
    """Predicted curves at some times, `by_cause`."""

    times: Floats
    by_cause: list[Predicted]


def mean_where_defined(scores: ArrayLike) -> Floats:
    """The mean over the first axis of the scores that are not NaN."""
    defined = np.count_nonzero(~np.isnan(scores), axis=0)
    return np.nansum(scores, axis=0) / np.where(defined > 0, defined, np.nan)


# One event a subject, at a known time. Censoring weights come from the scored rows, with no cap.


def uno_concordance(task: Task) -> Floats:
    """The concordance of the events up to and at each horizon, with censoring weights."""
    return _concordance(task, max_weight=np.inf)


def harrell_concordance(task: Task) -> Floats:
    """The same, with no censoring weights."""
    return _concordance(task, max_weight=1)


def _concordance(task: Task, max_weight: float) -> Floats:
    weighted = task.weighted
    by_fold = [
        metrics.concordance(
            rows,
            curves.by_cause[task.index],
            curves.times,
            censoring=weighted.censoring_of_fold(fold) if max_weight > 1 else UNCENSORED,
            horizon=np.nextafter(task.horizons, np.inf),
            cause=task.cause,
            max_weight=max_weight,
            censored_ties=True,
        )
        for fold, (rows, curves) in enumerate(
            zip(weighted.folds, _ranking_curves(task.evaluation), strict=True)
        )
    ]
    return mean_where_defined(by_fold)


@shared
def _ranking_curves(evaluation: Evaluation) -> list[Curves]:
    """Each fold's curves from the common origin, at its event times."""
    sample = evaluation.sample
    origin = _origin(evaluation)
    by_fold = []
    for fold, rows in enumerate(sample.folds):
        times = event_times(rows, evaluation.max_times, sample.kind.causes)
        if times[-1] > origin:
            times = times[times > origin]
        by_cause = evaluation.predictions.from_origin(fold, times, origin)
        by_fold.append(Curves(times, [_from_first_step(curves) for curves in by_cause]))
    return by_fold


def _from_first_step(curves: Predicted, start: int = 0) -> Predicted:
    """The curves, in which the times before any has moved take the values of the first at which one has.

    A step curve ties all rows until its first step, though the model does rank them. The columns before
    `start` are left as they are.
    """
    if callable(curves):
        return curves
    first = start
    while first + 1 < curves.shape[1] and (np.all(curves[:, first] == 1) or not curves[:, first].any()):
        first += 1
    curves[:, start:first] = curves[:, first : first + 1]
    return curves


@shared
def _fitted_span(evaluation: Evaluation) -> Span:
    """The stretch in which the fit had enough subjects at risk. Outside it, a fitted hazard is a guess."""
    return span_of_fit(evaluation.models[0])


@shared
def _origin(evaluation: Evaluation) -> float:
    """The time from which rows that entered at different times are compared."""
    scored = RiskSets(evaluation.sample.subjects, evaluation.sample.weighting).span()
    return min(_fitted_span(evaluation).start, scored.start)


def integrated_brier(task: Task) -> list[float]:
    """The mean Brier score up to each horizon."""
    return _integrated(task, metrics.integrated_brier_score)


def integrated_log_likelihood(task: Task) -> list[float]:
    """The mean binomial log-likelihood up to each horizon."""
    return _integrated(task, metrics.integrated_binomial_log_likelihood)


def _integrated(task: Task, metric: Callable[..., float]) -> list[float]:
    weighted = task.weighted
    options = {"censoring": weighted.censoring, "cause": task.cause, "max_weight": np.inf}
    return [
        metric(weighted.subjects, curves.by_cause[task.index], curves.times, **options)
        for curves in _curves_to_horizons(task.evaluation)
    ]


@shared
def _curves_to_horizons(evaluation: Evaluation) -> list[Curves]:
    sample = evaluation.sample
    grids = (integration_times(sample, horizon) for horizon in evaluation.horizons)
    max_times = evaluation.max_times or max_grid_times(len(sample.rows), sample.kind.causes)
    thinned_grids = (thinned(grid, max_times) for grid in grids)
    return [Curves(grid, evaluation.predictions.from_entry(grid)) for grid in thinned_grids]


class _AtHorizon(NamedTuple):
    """Each subject's predicted `risk` by a horizon, and their status then, as in `metrics.censoring.Status`.

    `share` is the censoring weight, scaled to give means over the included subjects.
    """

    risk: Floats
    case: Mask
    share: Floats
    included: Mask


@shared
def _risks(evaluation: Evaluation) -> Floats:
    """Each subject's risk from entry, as (horizons, causes, subjects)."""
    return np.array([evaluation.predictions.risks(horizon) for horizon in evaluation.horizons])


@shared
def _at_horizons(task: Task) -> list[_AtHorizon]:
    weighted = task.weighted
    weights = CensoringWeights(
        "brier", weighted.subjects, task.horizons, weighted.censoring, task.cause, np.inf
    )
    statuses = (weights.at(time) for time in task.horizons[:, None])
    return [
        _AtHorizon(risks[task.index], status.case[0], status.weight[0] / status.total[0], status.included[0])
        for risks, status in zip(_risks(task.evaluation), statuses, strict=True)
    ]


def auc(task: Task) -> Floats:
    """The cumulative/dynamic AUC at each horizon."""
    sample = task.evaluation.sample
    by_fold = [
        [
            weighted_auc(at.risk, at.case, at.share * (sample.subject_fold == fold))
            for at in _at_horizons(task)
        ]
        for fold in range(len(sample.frames))
    ]
    return mean_where_defined(by_fold)


def brier(task: Task) -> list[float]:
    """The mean squared error of the risk by each horizon."""
    return [float(at.share @ (at.case - at.risk) ** 2) for at in _at_horizons(task)]


def scaled_brier(task: Task) -> Floats:
    """One minus the Brier score over that of these rows' own Kaplan-Meier or Aalen-Johansen estimate.

    References:
        Kattan and Gerds (2018), Diagnostic and Prognostic Research.
    """
    subjects = task.weighted.subjects
    table = task.weighted.life_table
    null_scores = []
    for horizon, at in zip(task.horizons, _at_horizons(task), strict=True):
        null_risk = table.risk(has_cause(table.outcome, task.cause), starts(subjects), horizon)
        null_scores.append(at.share @ (at.case - null_risk) ** 2)
    return 1 - np.divide(brier(task), null_scores)


def observed_over_expected(task: Task) -> list[float]:
    """The observed risk by each horizon, over the mean predicted risk."""
    weight = task.weighted.subjects.weight
    ratios = []
    for number, at in enumerate(_at_horizons(task)):
        if _recalibrations(task.evaluation)[number].time_varying:
            # Covariates are known only during follow-up, so the paths' mean risk is not the cohort's.
            ratios.append(_calibrations(task)[number].observed_expected)
        else:
            expected = (weight * at.included) @ at.risk / (weight @ at.included)
            ratios.append(float(at.share @ at.case / expected))
    return ratios


def calibration_slope(task: Task) -> list[float]:
    """The slope of the regression in `calibration`, up to each horizon."""
    return [each.slope for each in _calibrations(task)]


def calibration_index(task: Task) -> list[float]:
    """The integrated calibration index at each horizon."""
    return [each.ici for each in _calibrations(task)]


@shared
def _recalibrations(evaluation: Evaluation) -> list[Recalibration]:
    return [
        Recalibration(evaluation.predictions, evaluation.sample, _origin(evaluation), horizon)
        for horizon in evaluation.horizons
    ]


@shared
def _calibrations(task: Task) -> list[Calibration]:
    return [each(task.weighted.rows.weight, task.index) for each in _recalibrations(task.evaluation)]


def d_calibration(task: Task) -> float:
    """The p-value of D-calibration, for all causes together and under the sample's own weights."""
    return _d_calibration(task.evaluation)


@shared
def _d_calibration(evaluation: Evaluation) -> float:
    return d_calibration_p_value(evaluation.predictions, evaluation.sample, _fitted_span(evaluation).end)


# The paper's protocol, for one model. Censoring weights come from the fitted rows, and are capped at 10.


def paper_concordance(task: Task) -> Floats:
    """The concordance of the events before each horizon."""
    curves = _paper_ranking_curves(task.evaluation)
    return metrics.concordance(
        task.weighted.rows,
        curves.by_cause[task.index],
        curves.times,
        censoring=_training_censoring(task.evaluation),
        horizon=task.horizons,
        cause=task.cause,
    )


def paper_integrated_brier(task: Task) -> list[float]:
    """The mean Brier score up to each horizon."""
    return _paper_integrated(task, metrics.integrated_brier_score)


def paper_integrated_log_likelihood(task: Task) -> list[float]:
    """The mean binomial log-likelihood up to each horizon."""
    return _paper_integrated(task, metrics.integrated_binomial_log_likelihood)


def _paper_integrated(task: Task, metric: Callable[..., float]) -> list[float]:
    options = {"censoring": _training_censoring(task.evaluation), "cause": task.cause}
    return [
        metric(task.weighted.subjects, curves.by_cause[task.index], curves.times, **options)
        for curves in _paper_curves_to_horizons(task.evaluation)
    ]


def paper_auc(task: Task) -> list[float]:
    """The AUC at each horizon, or just before the last exit if that is sooner, as no control is left then."""
    subjects = task.weighted.subjects
    last_exit = subjects.time[subjects.weight > 0].max()
    censoring = _training_censoring(task.evaluation)
    areas = []
    for times, by_cause in _paper_curves_to_horizons(task.evaluation):
        at = max(int(np.searchsorted(times, last_exit)) - 1, 0)
        predicted = task.evaluation.predictions.with_ties(column(by_cause[task.index], times, at)[:, 0])[
            :, None
        ]
        areas.append(metrics.auc(subjects, predicted, times[[at]], censoring=censoring, cause=task.cause)[0])
    return areas


def paper_d_calibration(task: Task) -> float:
    """The p-value of D-calibration, for all causes together, with times taken as exact."""
    evaluation = task.evaluation
    outcome = censored_after(task.weighted.subjects, evaluation.models[0].max_time)
    survival = _survival_at_exit(evaluation)
    return metrics.d_calibration(outcome, survival, weighting=evaluation.sample.weighting).p_value


@shared
def _training_censoring(evaluation: Evaluation) -> metrics.StepCurve:
    return metrics.censoring_survival(evaluation.models[0].outcome)


@shared
def _paper_ranking_curves(evaluation: Evaluation) -> Curves:
    times = event_times(evaluation.sample.rows, evaluation.max_times, evaluation.sample.kind.causes)
    origin = evaluation.models[0].outcome.entry.min()
    start = int(np.searchsorted(times, origin, "right"))
    by_cause = evaluation.predictions.from_origin(0, times, origin)
    return Curves(times, [_from_first_step(curves, start) for curves in by_cause])


@shared
def _paper_curves_to_horizons(evaluation: Evaluation) -> list[Curves]:
    subjects = evaluation.sample.subjects
    by_horizon = []
    for horizon in evaluation.horizons:
        grid = metrics.integration_times(subjects, horizon)
        auc_time = grid[grid < subjects.time.max()][-1:]
        times = np.union1d(thinned(grid, evaluation.max_times), auc_time)
        by_horizon.append(Curves(times, evaluation.predictions.from_entry(times)))
    return by_horizon


@shared
def _survival_at_exit(evaluation: Evaluation) -> Floats:
    return evaluation.predictions.survival_until(evaluation.sample.subjects.time)


# Events in intervals, and events that recur. There are no censoring weights.


def log_likelihood(task: Task) -> float:
    """The mean log-likelihood a subject, of all causes and of the whole follow-up."""
    return -task.weighted.rows.weight @ _log_losses(task.evaluation) / task.weighted.subjects.weight.sum()


@shared
def _log_losses(evaluation: Evaluation) -> Floats:
    events = np.count_nonzero(evaluation.sample.rows.event)
    # Few enough that a step estimate has some hazard in each, and is not punished for its gaps.
    intervals = int(np.clip(events ** (1 / 3), 2, MAX_LIKELIHOOD_INTERVALS))
    return evaluation.predictions.log_losses(intervals)


def interval_concordance(task: Task) -> Floats:
    """The concordance of the events seen by each horizon, over the pairs whose order is certain."""
    by_fold = [
        [
            metrics.interval_concordance(
                _seen_by(rows, horizon), by_cause[task.index], times, cause=task.cause
            )
            for horizon in task.horizons
        ]
        for rows, (times, by_cause) in zip(
            task.weighted.folds, _interval_curves(task.evaluation), strict=True
        )
    ]
    return mean_where_defined(by_fold)


@shared
def _interval_curves(evaluation: Evaluation) -> list[Curves]:
    """Each fold's curves from the first entry, at the right ends of its intervals."""
    sample = evaluation.sample
    origin = float(sample.rows.entry.min())
    by_fold = []
    for fold, rows in enumerate(sample.folds):
        times = event_times(rows, evaluation.max_times or INTERVAL_CONCORDANCE_TIMES)
        by_fold.append(Curves(times, evaluation.predictions.from_origin(fold, times, origin)))
    return by_fold


def interval_observed_over_expected(task: Task) -> list[float]:
    """Turnbull's risk by each horizon, over the mean predicted risk."""
    weighted = task.weighted
    return [
        turnbull_over_expected(weighted.subjects, weighted.turnbull, risks[task.index], time, task.cause)
        for time, risks in zip(task.horizons[:, None], _risks(task.evaluation), strict=True)
    ]


def rate_concordance(task: Task) -> Floats:
    """The concordance of the recurrences up to each horizon with the predicted cumulative rate."""
    rates = _cumulative_rates(task.evaluation)[task.index]
    fold = task.evaluation.sample.fold
    by_fold = [
        [
            metrics.rate_concordance(_seen_by(rows, horizon), rate, cause=task.cause)
            for horizon, rate in zip(task.horizons, rates[fold == number].T, strict=True)
        ]
        for number, rows in enumerate(task.weighted.folds)
    ]
    return mean_where_defined(by_fold)


@shared
def _cumulative_rates(evaluation: Evaluation) -> Floats:
    """Each row's rate integrated from the sample's first entry, as (causes, rows, horizons)."""
    times = np.append(evaluation.sample.rows.entry.min(), evaluation.horizons)
    totals = evaluation.predictions.cumulative_hazards(times)
    return np.maximum(totals[..., 1:] - totals[..., :1], 0)


def observed_over_expected_counts(task: Task) -> list[float]:
    """The number of events by each horizon, over the number expected while under observation."""
    return [
        metrics.observed_over_expected_counts(_seen_by(task.weighted.rows, horizon), counts, cause=task.cause)
        for horizon, counts in zip(task.horizons, _expected_counts(task.evaluation)[task.index], strict=True)
    ]


@shared
def _expected_counts(evaluation: Evaluation) -> list[list[Floats]]:
    """Each row's rate integrated over its own time at risk, by cause and then by horizon."""
    rows = evaluation.sample.rows
    return [
        [
            evaluation.predictions.hazard_between(
                np.minimum(rows.entry, end), np.minimum(rows.time, end), cause
            )
            for end in evaluation.horizons
        ]
        for cause in range(1, evaluation.sample.kind.causes + 1)
    ]


def count_error(task: Task) -> list[float]:
    """The mean squared error of each subject's predicted count by each horizon."""
    rows = task.weighted.rows
    counts = _mean_counts(task.evaluation)[task.index]
    terminal = task.evaluation.sample.kind.terminal_causes
    censoring = (
        task.weighted.censoring if isinstance(task.evaluation.sample.censoring, CoxCensoring) else None
    )
    return [
        metrics.count_squared_error(
            rows, counts[:, [at]], horizon, cause=task.cause, terminal=terminal, censoring=censoring
        )[0]
        for at, horizon in enumerate(task.horizons)
    ]


@shared
def _mean_counts(evaluation: Evaluation) -> Floats:
    """The mean counts predicted from each subject's first row, as (causes, subjects, horizons)."""
    return evaluation.predictions.mean_counts(evaluation.horizons)[:, evaluation.sample.first_rows]


def _seen_by(rows: Outcome, horizon: float) -> Outcome:
    """The rows with later events turned into censoring, at the last time they were known to have had none."""
    late = rows.time > horizon
    # A row that enters with its event already pending tells nothing of order.
    informative = ~late | (rows.left > rows.entry)
    seen = replace(rows, time=np.where(late & informative, rows.left, rows.time), event=rows.event * ~late)
    return reweighted(seen, rows.weight * informative)
