"""The times at which a cohort is scored, and how many subjects stand behind a score there."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, MetricWarning
from qsurv_jax.core.outcome import Outcome, by_subject, starts
from qsurv_jax.core.weights import Weighting, meaning
from qsurv_jax.evaluation.sample import Sample
from qsurv_jax.metrics.arguments import listed
from qsurv_jax.metrics.calibration import MIN_CONTROLS
from qsurv_jax.metrics.censoring import time_quantile
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.private import is_private

Horizons = dict[Hashable, float]
"""From the label of a row of scores to its time."""

MIN_CASES = 5
MIN_SHARE_AT_RISK = 0.05
"""A default horizon has at risk this share of the most subjects that ever are."""
MIN_SHARE_FOLLOWED = 0.1
"""And of the scored subjects with no event so far, this share is still followed."""
MAX_HORIZONS = 1000
MAX_COARSE_TIMES = 100
"""Times are coarse if the events tie on no more than this many."""
MAX_MISSED_SHARE = 0.03
"""A horizon between two coarse times may miss this share of its events."""
EVENT_QUANTILES = {"full": 0.9, "q1": 0.25, "q2": 0.5}


def default_horizons(models: Sequence[Predictor], sample: Sample) -> Horizons:
    """The horizons `full`, `q1` and `q2`, within the follow-up of both the sample and the models' fits.

    `full` is the last time at which all have enough subjects at risk, and the others are the first quartile
    and the median of the exit times. Where there are no censoring weights, see `EVENT_QUANTILES`.
    """
    if not sample.kind.has_censoring_weights:
        return _event_quantiles(models, sample)
    subjects = sample.subjects
    scored = RiskSets(subjects, sample.weighting)
    spans = [*(span_of_fit(model, MIN_SHARE_AT_RISK) for model in models), scored.span(MIN_SHARE_AT_RISK)]
    first = max(span.start for span in spans)
    full = min(span.end for span in spans)
    if first > full:
        raise InputError(
            f"The model was fitted on times from {spans[0].start:g} to {spans[0].end:g}, but these rows are "
            f"at risk from {spans[-1].start:g} to {spans[-1].end:g}. Check that both have one time scale and "
            "unit, or choose times with `horizons=` / `--horizons`."
        )
    times = np.append(scored.times[(first <= scored.times) & (scored.times < full)], full)
    followed = times[sample.censoring.followed.before(times) >= MIN_SHARE_FOLLOWED]
    if followed.any():
        full = followed.max()
    if full == 0:  # Too few rows to be choosy: most events are at the first time.
        full = subjects.time[subjects.weight > 0].max()
    earliest = times[times > first].min(initial=full)
    horizons = {"full": full}
    for label, level in (("q1", 0.25), ("q2", 0.5)):
        horizons[label] = np.clip(time_quantile(subjects, subjects.weight > 0, level), earliest, full)
    return {label: _back_to_step(sample, time) for label, time in horizons.items()}


def _event_quantiles(models: Sequence[Predictor], sample: Sample) -> Horizons:
    """Quantiles of the times by which the events had been seen, within the fits' follow-up."""
    rows = sample.rows
    seen = rows.time[(rows.event > 0) & (rows.time > 0) & (rows.weight > 0)]
    if not len(seen):
        raise InputError("These rows have no events to score.")
    end = min(model.max_time for model in models)
    return {
        label: min(float(np.quantile(seen, level, method="lower")), end)
        for label, level in EVENT_QUANTILES.items()
    }


def paper_horizons(models: Sequence[Predictor], sample: Sample) -> Horizons:
    """The paper's horizons, cut to what every fold's training rows support."""
    by_fold = [metrics.horizons(model.outcome, sample.rows) for model in models]
    return {label: min(horizons[label] for horizons in by_fold) for label in by_fold[0]}


def labelled_horizons(times: ArrayLike) -> Horizons:
    """The caller's times, checked, each as its own label."""
    values = as_times("horizons", times)
    if not 0 < len(values) <= MAX_HORIZONS or not values.all():
        raise InputError(f"`horizons` must be from 1 to {MAX_HORIZONS:,} times after zero; got {times!r}.")
    return {time: time for time in values.tolist()}


def requested_horizons(times: ArrayLike, models: Sequence[Predictor], sample: Sample) -> Horizons:
    """The caller's horizons, with a warning of any that the fits or the recorded times do not support."""
    horizons = labelled_horizons(times)
    if not sample.kind.has_censoring_weights:
        return horizons
    # A horizon of 0.3 must hold the events at three times 0.1, which rounding puts just after it.
    recorded = sample.subjects.time
    for label, time in horizons.items():
        horizons[label] = float(recorded[np.isclose(recorded, time, 1e-9, 0)].max(initial=time))

    supported = min(span_of_fit(model).end for model in models)
    late = [time for time in horizons.values() if time > supported * (1 + 1e-9)]
    if late:
        finding = (
            f"Few or none of the model's own subjects were followed past time {supported:g}, so every "
            f"score at time {listed(late)} is of an extrapolation."
        )
        Diagnostic("extrapolated-horizon", finding, category=MetricWarning).warn()
    for time in horizons.values():
        step = between_steps(sample, time)
        if step is not None:
            finding = (
                f"Horizon {time:g} lies between the times {step.start:g} and {step.end:g} at which events "
                "were recorded, so some events before it are not yet seen. `observed_expected` is then too "
                "low, and `brier` and `ici` are off."
            )
            Diagnostic("horizon-between-times", finding, "Use a recorded time.", MetricWarning).warn()
    return horizons


class Span(NamedTuple):
    """A stretch of time."""

    start: float
    end: float


def between_steps(sample: Sample, horizon: float) -> Span | None:
    """The recorded times on either side, if the horizon misses events that were put off to the later one."""
    times, events = sample.grid
    after = int(np.searchsorted(times, horizon, "right"))
    if after == len(times) or events[after] < MIN_CASES:
        return None
    step = Span(float(times[after - 1]) if after else 0.0, float(times[after]))
    missed = events[after] * (horizon - step.start) / (step.end - step.start)
    return step if missed > MAX_MISSED_SHARE * events[:after].sum() else None


def _back_to_step(sample: Sample, horizon: float) -> float:
    """The horizon, or the recorded time before it if it would miss events and that time is not zero."""
    step = between_steps(sample, horizon)
    return float(horizon) if step is None or step.start == 0 else step.start


def integration_times(sample: Sample, horizon: float) -> Floats:
    """Even times up to the horizon; or the recorded ones if coarse, since no status is known between them."""
    even = metrics.integration_times(sample.subjects, horizon)
    times, events = (part[sample.grid.times <= horizon] for part in sample.grid)
    if not 0 < len(times) <= min(MAX_COARSE_TIMES, events.sum() / 2):
        return even
    recorded = times[(times >= even[0]) & (times > 0)]
    return recorded if len(recorded) else even[-1:]


class RiskSets:
    """How many subjects of a cohort are event-free and followed at each time.

    Attributes:
        times: The distinct times of entry and exit.
        required: How many are enough: `MIN_CONTROLS`, or in a tiny cohort half of the most there ever are.
    """

    def __init__(self, outcome: Outcome, weighting: Weighting) -> None:
        subjects = by_subject(outcome)[1]
        self._subjects = subjects[subjects.weight > 0]
        self._weighting = weighting
        self.times = np.unique(np.append(self._subjects.time, self._subjects.entry))
        self._sizes = self.controls(self.times)
        self.required = min(MIN_CONTROLS, float(self._sizes.max()) / 2)

    def controls(self, times: Floats) -> Floats:
        """The number known to outlive each time. With sampling weights w it is sum(w)^2 / sum(w^2).

        References:
            Kish (1965), Survey Sampling.
        """
        subjects = self._subjects
        # Rows censored at a time are known to have outlived it.
        outlived = np.where(subjects.event > 0, np.nextafter(subjects.time, -1), subjects.time)

        def total(values: Floats) -> Floats:
            return _sum_from(outlived, values, times) - _sum_from(starts(subjects), values, times)

        if self._weighting == "counts":
            return total(subjects.weight)
        relative = subjects.weight / subjects.weight.mean()
        return np.round(total(relative) ** 2 / np.maximum(total(relative**2), 1e-9), 6)

    def span(self, share: float = 0.0) -> Span:
        """The stretch in which there are the `required` number, and `share` of the most there ever are."""
        enough = np.flatnonzero(self._sizes >= max(self.required, share * self._sizes.max()))
        return Span(float(self.times[max(enough[0] - 1, 0)]), float(self.times[enough[-1]]))


def span_of_fit(model: Predictor, share: float = 0.0) -> Span:
    """The `RiskSets.span` of the rows that a model was fitted on. A private model has it in round times."""
    if is_private(model):
        return Span(model.outcome.first_entry, model.outcome.last_supported)  # type: ignore[attr-defined]
    sampled = model.schema.columns.weighting == "sampling"
    return RiskSets(model.outcome, "sampling" if sampled else meaning(model.outcome, None)).span(share)


def _sum_from(keys: Floats, values: Floats, times: Floats) -> Floats:
    """The sum of the values whose key is at or after each time."""
    order = np.argsort(keys)
    return np.append(np.cumsum(values[order][::-1])[::-1], 0)[np.searchsorted(keys[order], times)]
