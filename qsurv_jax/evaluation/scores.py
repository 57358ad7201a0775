"""Tables of scores. Several methods share their rows and resamples, so that differences are paired."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError, MetricWarning, check_choice, whole_number
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.evaluation.dependent_censoring import diagnose_censoring
from qsurv_jax.evaluation.estimators import Evaluation, Task, mean_where_defined
from qsurv_jax.evaluation.first_values import ALONG_PATH, check_paths, rows_to_score
from qsurv_jax.evaluation.horizons import (
    MIN_CASES,
    Horizons,
    RiskSets,
    default_horizons,
    labelled_horizons,
    paper_horizons,
    requested_horizons,
)
from qsurv_jax.evaluation.metric_table import METRICS, Metric, Needs, ProtocolName
from qsurv_jax.evaluation.sample import CensoringName, Sample, WeightedSample, check_censoring, scored_sample
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.metrics.arguments import listed, warn_undefined
from qsurv_jax.metrics.calibration import MIN_CONTROLS
from qsurv_jax.metrics.resampling import bootstrap
from qsurv_jax.models.predictor import Predictor

RESAMPLED_TIMES = 25
"""Resamples are scored at this many times. That gives their spread; the estimate is from the full grid."""
LEADING_SCORES = 5
"""In the table of `evaluate`, this many scores and then their intervals come before the others."""


@dataclass(frozen=True)
class Request:
    """How to score. It is checked when made, before any fit that a mistake would waste."""

    horizons: ArrayLike | None = None
    protocol: ProtocolName = "default"
    resamples: int = 0
    seed: int = 0
    censoring: CensoringName = "kaplan-meier"
    along_path: bool = False
    only_full: bool = False
    """Whether `full` is the only one of the default horizons to score at."""
    resampled_metrics: Sequence[str] = tuple(METRICS)
    """Those that get intervals, if they can have any."""

    def __post_init__(self) -> None:
        check_choice("protocol", self.protocol, get_args(ProtocolName))
        if whole_number("bootstrap", self.resamples, 0, 10**6) == 1:
            raise InputError("`bootstrap` must be 0, for no intervals, or at least 2.")
        if self.horizons is not None:
            labelled_horizons(self.horizons)
        check_choice("censoring", self.censoring, get_args(CensoringName))
        if self.censoring == "cox" and self.protocol == "paper":
            raise InputError(
                "The paper's protocol has its own weights. Leave out `censoring=` / `--censoring`."
            )

    def check_outcome(self, columns: OutcomeColumns) -> None:
        """Refuse an option that does not apply to this outcome."""
        check_censoring(self.censoring, columns.kind)
        if self.along_path:
            check_paths(columns)


@dataclass(frozen=True)
class Scores:
    """The scores of some methods on the same rows. NaN is a score that is not given.

    Attributes:
        metrics: Their names in `METRICS`.
        values: The estimates, lower limits and upper limits, as (3, methods, causes, horizons, metrics).
        differences: The same, of each method's difference from the baseline.
        resampled: Whether there are intervals.
    """

    methods: list[str]
    causes: tuple[Hashable, ...]
    horizons: Horizons
    metrics: tuple[str, ...]
    values: Floats
    differences: Floats
    resampled: bool

    def of_one_model(self) -> pd.DataFrame:
        """The table of `Predictor.evaluate`: a row for each cause and horizon, a column for each score."""
        estimate, lower, upper = (
            dict(zip(self.metrics, part.reshape(-1, len(self.metrics)).T, strict=True))
            for part in self.values
        )
        columns = {"time": np.tile(list(self.horizons.values()), len(self.causes) or 1)}
        for names in (self.metrics[:LEADING_SCORES], self.metrics[LEADING_SCORES:]):
            columns |= {name: estimate[name] for name in names}
            for name in names:
                if self.resampled and METRICS[name].has_interval:
                    columns |= {f"{name}_lower": lower[name], f"{name}_upper": upper[name]}
        levels = self._levels()
        index = _index(levels) if self.causes else pd.Index(levels["horizon"], name="horizon")
        return pd.DataFrame(columns, index)

    def paired(self) -> pd.DataFrame:
        """The table of `compare`: a row for each method, cause, horizon and score."""
        times = np.broadcast_to(np.array(list(self.horizons.values()))[:, None], self.values.shape[1:])
        names = "time", "estimate", "lower", "upper", "difference", "difference_lower", "difference_upper"
        columns = (part.ravel() for part in (times, *self.values, *self.differences))
        index = _index({"method": self.methods, **self._levels(), "metric": self.metrics})
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index)

    def _levels(self) -> dict[str, Sequence[Hashable]]:
        return ({"cause": self.causes} if self.causes else {}) | {"horizon": list(self.horizons)}


def _index(levels: Mapping[str, Sequence[Hashable]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(list(product(*levels.values())), names=list(levels))


def evaluate(model: Predictor, frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """One model's scores on a table, as `Predictor.evaluate` returns them."""
    return score({"model": [model]}, [frame], request).of_one_model()


def score(
    methods: Mapping[str, Sequence[Predictor]],
    frames: Sequence[pd.DataFrame],
    request: Request,
    *,
    baseline: str | None = None,
    progress: bool = False,
) -> Scores:
    """Score methods that have a model for each of `frames`. The first method's fits set the horizons.

    They also give the covariates of any model of censoring, so that all methods have the same weights.

    Args:
        baseline: The method from which the others' differences are taken; by default the first.

    Returns:
        Every score that applies to the outcome under the request's protocol.
    """
    first = next(iter(methods.values()))
    frames = [
        rows_to_score(frame, first[0].schema.columns, along_path=request.along_path) for frame in frames
    ]
    sample = scored_sample(first, frames, request.censoring)
    if request.along_path and not sample.has_one_row_each():
        ALONG_PATH.warn()
    metrics = _applicable_metrics(sample, request.protocol, comparing=baseline is not None)
    for diagnostic in sample.diagnostics(check_censoring=request.protocol == "default"):
        diagnostic.warn()
    horizons = _horizons(first, sample, request)
    times = np.array(list(horizons.values()))
    _warn_of_censoring(first, sample, times, metrics, request)

    def scorers(of: Sequence[Metric], **options: int) -> Iterable[Scorer]:
        return (Scorer(models, sample, times, of, request.protocol, **options) for models in methods.values())

    whole = WeightedSample(sample, sample.outcome.weight)
    if request.protocol == "paper":  # It withholds nothing, and lets the metrics' own warnings stand.
        estimates = np.array([scorer(whole) for scorer in scorers(metrics)])
    else:
        with collect(MetricWarning):  # The warnings below say which scores these rows cannot give, and why.
            estimates = np.array([scorer(whole) for scorer in scorers(metrics)])
        withheld = _withheld(sample, times, metrics, first[0].causes)
        if sample.kind.has_censoring_weights:
            _warn_of_undefined(estimates[0], withheld, times, metrics, first[0])
        estimates[:, withheld] = np.nan

    baseline_index = 0 if baseline is None else list(methods).index(baseline)
    margins = np.full((2, 2, *estimates.shape), np.nan)
    if request.resamples:
        resampled = [
            index
            for index, metric in enumerate(metrics)
            if metric.has_interval and metric.name in request.resampled_metrics
        ]
        quick = list(scorers([metrics[index] for index in resampled], max_times=RESAMPLED_TIMES))
        given = ~np.isnan(estimates[..., resampled])
        margins[..., resampled] = _bootstrap_margins(quick, sample, given, baseline_index, request, progress)
    centres = _with_differences(estimates, baseline_index)
    values, differences = np.stack([centres, *(centres + margins)], axis=1)
    _correct_limits(values, metrics)
    names = tuple(metric.name for metric in metrics)
    return Scores(list(methods), first[0].causes, horizons, names, values, differences, request.resamples > 0)


def _applicable_metrics(sample: Sample, protocol: ProtocolName, *, comparing: bool) -> list[Metric]:
    metrics = [metric for metric in METRICS.values() if metric.estimator(sample, protocol)]
    if not metrics:
        raise InputError(
            "The paper's scores are of one event a subject at a known time, not of `bounds` or `recurrent`."
        )
    return [metric for metric in metrics if metric.in_comparisons or not comparing]


def _warn_of_censoring(
    models: Sequence[Predictor], sample: Sample, horizons: Floats, metrics: Sequence[Metric], request: Request
) -> None:
    if request.protocol == "default" and sample.kind.has_censoring_weights:
        diagnostic = diagnose_censoring(models, sample, horizons)
        if diagnostic is not None:
            diagnostic.warn()
    elif request.censoring == "cox" and METRICS["count_error"] not in metrics:
        finding = "No score of these rows has censoring weights, so `censoring='cox'` changes none."
        Diagnostic("censoring-not-used", finding, category=MetricWarning).warn()


def _horizons(models: Sequence[Predictor], sample: Sample, request: Request) -> Horizons:
    if request.horizons is not None:
        return requested_horizons(request.horizons, models, sample)
    horizons = (paper_horizons if request.protocol == "paper" else default_horizons)(models, sample)
    return {"full": horizons["full"]} if request.only_full else horizons


class Scorer:
    """One method's predictions for a sample, ready to be scored under any weighting of the rows.

    Under the paper's protocol each fold is scored by itself, and the scores are averaged.

    Args:
        models: One for each of the sample's frames.
        metrics: The scores to give. All must apply to the sample.
        max_times: Thins every grid of times to this many.
    """

    def __init__(
        self,
        models: Sequence[Predictor],
        sample: Sample,
        horizons: Floats,
        metrics: Sequence[Metric],
        protocol: ProtocolName = "default",
        *,
        max_times: int | None = None,
    ) -> None:
        self._sample = sample
        self._estimators = list(filter(None, (metric.estimator(sample, protocol) for metric in metrics)))
        self._evaluations = [Evaluation(models, sample, horizons, max_times)]
        if protocol == "paper" and len(models) > 1:
            self._evaluations = [
                Evaluation([model], Sample(sample.columns, [frame]), horizons, max_times)
                for model, frame in zip(models, sample.frames, strict=True)
            ]

    def __call__(self, weighted: WeightedSample) -> Floats:
        """The scores, as (causes, horizons, metrics)."""
        if len(self._evaluations) == 1:
            return self._score(self._evaluations[0], weighted)
        by_fold = [
            self._score(evaluation, WeightedSample(evaluation.sample, rows.weight))
            for evaluation, rows in zip(self._evaluations, weighted.folds, strict=True)
            if rows.weight.any()
        ]
        return mean_where_defined(by_fold)

    def _score(self, evaluation: Evaluation, weighted: WeightedSample) -> Floats:
        scores = np.empty((self._sample.kind.causes, len(evaluation.horizons), len(self._estimators)))
        with np.errstate(all="ignore"):
            for index, of_cause in enumerate(scores):
                task = Task(evaluation, weighted, index)
                for column, estimator in enumerate(self._estimators):
                    of_cause[:, column] = estimator.compute(task)
        return np.where(np.isfinite(scores), scores, np.nan)


def _with_differences(scores: Floats, baseline: int) -> Floats:
    """The methods' scores, stacked on their differences from the baseline's."""
    return np.stack([scores, scores - scores[baseline]])


def _bootstrap_margins(
    scorers: Sequence[Scorer], sample: Sample, given: Mask, baseline: int, request: Request, progress: bool
) -> Floats:
    """How far the lower and the upper limits lie from the scores and their differences.

    Args:
        given: The scores that have an estimate, and so are to have an interval.
    """
    bar = tqdm(total=request.resamples + 1, desc="Resampling", disable=not progress or None, leave=False)

    def statistic(resample: Outcome) -> Floats:
        weighted = WeightedSample(sample, resample.weight)
        with collect(MetricWarning):  # The estimates have had these.
            scores = np.array([scorer(weighted) for scorer in scorers])
        bar.update()
        return _with_differences(np.where(given, scores, np.nan), baseline)

    with bar:
        interval = bootstrap(
            statistic,
            sample.outcome,
            resamples=request.resamples,
            seed=request.seed,
            weighting=sample.weighting,
        )
    return np.array([interval.lower, interval.upper]) - interval.estimate


def _correct_limits(values: Floats, metrics: Sequence[Metric]) -> None:
    """Keep intervals within what is possible, and let an absolute error's reach as far below as above."""
    for column, metric in enumerate(metrics):
        estimate, lower, upper = values[..., column]
        if metric.inflated_by_noise:
            lower = np.minimum(lower, 2 * estimate - upper)
        values[1:, ..., column] = np.clip([lower, upper], *metric.limits)


def _withheld(
    sample: Sample, horizons: Floats, metrics: Sequence[Metric], causes: Sequence[Hashable]
) -> Mask:
    """The scores that rest on too few subjects, as (causes, horizons, metrics), with a warning of why."""
    cases = sample.events_by(horizons)
    few_cases = cases < MIN_CASES
    need_cases = _needing(metrics, Needs.CASES)
    if not sample.kind.has_censoring_weights:
        unsupported = few_cases | (horizons > sample.rows.time.max())
        if unsupported.any():
            _warn_withheld(
                f"All scores but {_named(metrics, ~need_cases)}",
                horizons[unsupported.any(axis=0)],
                f"they need {MIN_CASES} events of a cause by then, and someone followed that long.",
            )
        return unsupported[..., None] & need_cases

    lacking_controls = _lacking_controls(sample, horizons, metrics)
    for label, counts, few in zip(causes or [None], cases, few_cases, strict=True):
        if few.any():
            _warn_withheld(
                _named(metrics, need_cases),
                horizons[few],
                f"only {counts[few].max():.0f} event(s){_of_cause(label)} come by then, and these scores "
                f"need {MIN_CASES}.",
                "Use a later horizon, or more rows.",
            )
    return (few_cases[..., None] & need_cases) | lacking_controls


def _lacking_controls(sample: Sample, horizons: Floats, metrics: Sequence[Metric]) -> Mask:
    """The scores that too few are followed long enough for, as (horizons, metrics), with a warning."""
    risk_sets = RiskSets(sample.subjects, sample.weighting)
    controls = risk_sets.controls(horizons)
    censored_away = (controls < risk_sets.required) & (sample.censoring.followed.before(horizons) < 0.5)
    only_few = (controls < MIN_CONTROLS) & ~censored_away
    advice = "Score more rows."
    if risk_sets.required == MIN_CONTROLS:
        advice = "Use a horizon from {:g} to {:g}.".format(*risk_sets.span())

    withheld = np.zeros((len(horizons), len(metrics)), bool)
    for at, unmet in ((only_few, Needs.CONTROLS), (censored_away, Needs.CONTROLS | Needs.FOLLOW_UP)):
        if at.any():
            withheld[at] = _needing(metrics, unmet)
            reason = (
                f"only {int(controls[at].max())} subject(s) are event-free and still followed then, and "
                f"these scores need {MIN_CONTROLS} such controls."
            )
            _warn_withheld(_named(metrics, _needing(metrics, unmet)), horizons[at], reason, advice)
    return withheld


def _warn_of_undefined(
    scores: Floats, withheld: Mask, horizons: Floats, metrics: Sequence[Metric], model: Predictor
) -> None:
    """Explain a method's missing scores, other than those withheld."""
    names = np.array([metric.name for metric in metrics])
    is_slope = names == "calibration_slope"

    def times(missing: Mask) -> str:
        return listed(np.unique(horizons[missing.any(axis=1)]))

    for label, undefined, explained in zip(model.causes or [None], np.isnan(scores), withheld, strict=True):
        unpaired = undefined & (names == "concordance")
        if unpaired.any():
            warn_undefined(
                f"Concordance is NaN at time {times(unpaired)}: there is no comparable pair, as no "
                f"event{_of_cause(label)} by then has a row outlive it."
            )
        missing = undefined & ~explained & _needing(metrics, Needs.CONTROLS)
        no_slope = missing & is_slope
        if no_slope.any() and (model.features or model.schema.input_groups):  # Else it goes without saying.
            warn_undefined(
                f"`calibration_slope` is NaN at time {times(no_slope)}: the model gives all these rows the "
                f"same hazard{_of_cause(label)}."
            )
        missing &= ~is_slope
        if missing.any():
            warn_undefined(
                f"{_named(metrics, missing.any(axis=0))}{_of_cause(label)} cannot be had at time "
                f"{times(missing)}: the model gives no risk by then, or at some time before it no subject is "
                "under observation."
            )


def _needing(metrics: Sequence[Metric], needs: Needs) -> Mask:
    """Which of the metrics have any of these needs."""
    return np.array([bool(metric.needs & needs) for metric in metrics])


def _warn_withheld(scores: str, horizons: Floats, reason: str, advice: str = "") -> None:
    finding = f"{scores} are withheld at time {listed(np.unique(horizons))}: {reason}"
    Diagnostic("withheld-scores", finding, advice, MetricWarning).warn()


def _named(metrics: Sequence[Metric], chosen: Mask) -> str:
    """The chosen metrics' names, as a list in a sentence."""
    *others, last = (f"`{metrics[index].name}`" for index in np.flatnonzero(chosen).tolist())
    return f"{', '.join(others)} and {last}" if others else last


def _of_cause(label: Hashable) -> str:
    return "" if label is None else f" of cause {label!r}"
