"""Concordance, calibration slope and observed over expected in one centre, each with its standard error.

- Concordance is Harrell's, over the whole follow-up. With competing causes it is Wolbers's, of the risk by
  the horizon and with censoring weights. Its error is the infinitesimal jackknife's, with those held fixed.
- The slope is from Cox's regression over the whole follow-up, with Efron's rule for ties. As in
  `calibration`, the predicted hazard is an offset, so that true curves get a slope of one though they cross.
  Under proportional hazards it is exactly the coefficient of the linear predictor.
- Observed over expected is the Kaplan-Meier or Aalen-Johansen risk by the horizon, over the mean predicted
  risk. Its error is that of the observed risk: Greenwood's, or its like.

Outcomes and options that these do not cover take the scores of `evaluate`, with errors from the bootstrap.

References:
    Debray, Damen, Snell et al. (2017), BMJ 356:i6460.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax.core.outcome import Outcome, has_cause, starts
from qsurv_jax.evaluation.estimators import UNCENSORED
from qsurv_jax.evaluation.first_values import rows_to_score
from qsurv_jax.evaluation.horizons import MIN_CASES, span_of_fit
from qsurv_jax.evaluation.predictions import Predictions, thinned
from qsurv_jax.evaluation.sample import Sample
from qsurv_jax.evaluation.scores import Request, Scores, score
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.metrics.discrimination import pairs_by_row
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.stats.cox import fit_cox, influence_by_subject
from qsurv_jax.stats.kaplan_meier import LifeTable
from qsurv_jax.stats.partial_likelihood import Ties

CENTRE_METRICS = ("concordance", "calibration_slope", "observed_expected")
MAX_PIECES = 12
"""Follow-up is cut into at most this many pieces, within which the predicted hazard ratios are constant."""
MIN_RESAMPLES = 100
TINY = 1e-12
NO_BASELINE = "no baseline for its stratum"
FEW_EVENTS = "too few events"


class Score(NamedTuple):
    """A score of one centre.

    Attributes:
        time: Up to when the events count; infinity for the whole follow-up.
        note: Why there is no estimate, or what is unusual about it.
    """

    estimate: float = np.nan
    standard_error: float = np.nan
    time: float = np.nan
    note: str = ""


def centre_sample(model: Predictor, rows: pd.DataFrame, request: Request) -> Sample:
    """The outcomes of a centre's rows, as they are scored."""
    columns = model.schema.columns
    return Sample(columns, [rows_to_score(rows, columns, along_path=request.along_path)])


def score_centre(
    model: Predictor, sample: Sample, horizon: float, request: Request
) -> list[dict[str, Score]]:
    """A model's scores in a centre that it never saw.

    Returns:
        For each cause, those of `CENTRE_METRICS` that apply to the outcome.
    """
    [frame] = sample.frames
    strata = model.schema.strata
    if strata is not None and (strata.codes(frame) == UNSEEN).any():
        return [_without_baseline(model, sample, cause) for cause in range(1, sample.kind.causes + 1)]
    if not has_formulas(sample, request):
        resamples = max(request.resamples, MIN_RESAMPLES)
        request = replace(request, horizons=[horizon], resamples=resamples, resampled_metrics=CENTRE_METRICS)
        scores = score({"model": [model]}, [frame], replace(request, protocol="default"), baseline="model")
        return [from_bootstrap(scores, index, resamples) for index in range(sample.kind.causes)]

    predictions = Predictions([model], sample)
    origin = min(span_of_fit(model).start, horizon / 2)
    risks = predictions.risks(horizon)
    by_cause = []
    for index in range(sample.kind.causes):
        cause = index + 1
        edges = _edges(model.outcome, cause, origin)
        times = np.array([horizon]) if model.causes else edges[1:]
        curves = predictions.from_origin(0, times, origin)[index]
        if model.causes:
            censoring = sample.censoring.followed
            pairs = pairs_by_row(sample.rows, curves, times, censoring, horizon=horizon, cause=cause)
        else:
            pairs = pairs_by_row(sample.rows, curves, times, UNCENSORED)
        cumulative = predictions.cumulative_hazards(np.append(edges, max(horizon, edges[1])))[index]
        log_hazard = np.log(np.maximum(cumulative[:, -1] - cumulative[:, 0], TINY))
        by_cause.append(
            {
                "concordance": _concordance(pairs, sample, cause, horizon if model.causes else np.inf),
                "calibration_slope": _slope(sample, cause, log_hazard, edges, np.diff(cumulative[:, :-1])),
                "observed_expected": _observed_over_expected(sample, cause, risks[index], horizon),
            }
        )
    return by_cause


def has_formulas(sample: Sample, request: Request) -> bool:
    """Whether this module's own scores apply, and not those of `evaluate`."""
    return sample.kind.has_censoring_weights and request.censoring != "cox" and not request.along_path


def from_bootstrap(scores: Scores, index: int, resamples: int) -> dict[str, Score]:
    """The first method's scores for one cause at the first horizon, with errors from their intervals."""
    # A percentile of few resamples lies nearer the middle than its name says (Blom 1958).
    width = 2 * ndtri((0.975 * (resamples - 1) + 0.625) / (resamples + 0.25)) if resamples else np.nan
    time = next(iter(scores.horizons.values()))
    found = {}
    for metric in (name for name in CENTRE_METRICS if name in scores.metrics):
        estimate, lower, upper = scores.values[:, 0, index, 0, scores.metrics.index(metric)]
        note = "too few events, or too few followed that long" if np.isnan(estimate) else ""
        found[metric] = Score(estimate, (upper - lower) / width, time, note)
    return found


def _without_baseline(model: Predictor, sample: Sample, cause: int) -> dict[str, Score]:
    """The concordance and slope of the linear predictor, within strata. Other causes count as censoring."""
    scores = dict.fromkeys(CENTRE_METRICS, Score(note=NO_BASELINE))
    if not sample.kind.exact_times:
        return scores
    [frame] = sample.frames
    stratum = Groups.fit(frame, sample.columns.strata, "strata").codes(frame)
    risk = model.linear_predictor(frame, cause=model.causes[cause - 1] if model.causes else None)
    rows = replace(sample.rows, event=has_cause(sample.rows, cause).astype(int))
    pairs = np.zeros((2, len(rows)))
    for within in (stratum == code for code in np.unique(stratum)):
        pairs[:, within] = pairs_by_row(rows[within], risk[within], None, UNCENSORED)
    return scores | {
        "concordance": _concordance(pairs, sample, cause, np.inf),
        "calibration_slope": _slope(
            sample, cause, risk, np.array([0, np.inf]), np.exp(risk)[:, None], stratum
        ),
    }


def _edges(fitted: Outcome, cause: int, origin: float) -> Floats:
    """The origin, and later quantiles of the fit's event times. A step curve moves between any two."""
    times = np.unique(fitted.time[(fitted.event == cause) & (fitted.time > origin)])
    if len(times) < 2:
        return np.array([origin, fitted.time.max()])
    return np.append(origin, thinned(times, MAX_PIECES + 1)[1:] if len(times) > MAX_PIECES else times)


def _has_few_events(sample: Sample, cause: int, time: float) -> bool:
    return bool(sample.events_by(np.array([time]))[cause - 1, 0] < MIN_CASES)


def _standard_error(influence: Floats, outcome: Outcome, sample: Sample) -> float:
    return float(np.linalg.norm(influence_by_subject(influence[:, None], outcome, sample.weighting)))


def _concordance(pairs: Floats, sample: Sample, cause: int, time: float) -> Score:
    """The index, from `pairs_by_row`, in which each pair is counted at both of its rows."""
    concordant, comparable = pairs
    if _has_few_events(sample, cause, time) or not comparable.any():
        return Score(note=FEW_EVENTS)
    index = float(np.clip(concordant.sum() / comparable.sum(), 0, 1))
    influence = 2 * (concordant - index * comparable) / comparable.sum()
    error = _standard_error(influence, sample.outcome, sample)
    if error < 1e-9:
        return Score(index, np.nan, time, "all pairs agree or tie, so it is not pooled")
    return Score(index, error, time)


def _slope(
    sample: Sample, cause: int, risk: Floats, edges: Floats, hazards: Floats, stratum: Indices | None = None
) -> Score:
    """One plus the coefficient of `risk`, with the log of each piece's `hazards` as an offset.

    The first piece reaches back to time zero, and the last goes on for ever.
    """
    if _has_few_events(sample, cause, np.inf):
        return Score(note=FEW_EVENTS)
    if np.ptp(risk) < 1e-6:
        return Score(note="all predictions are equal")
    rows = sample.outcome
    cuts = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
    row, piece = np.nonzero((rows.entry[:, None] < cuts[1:]) & (rows.time[:, None] > cuts[:-1]))
    episodes = Outcome(
        np.minimum(rows.time[row], cuts[piece + 1]),
        (rows.event[row] == cause) & (rows.time[row] <= cuts[piece + 1]),
        np.maximum(rows.entry[row], cuts[piece]),
        rows.weight[row] / (rows.weight.mean() if sample.weighting == "sampling" else 1),
        rows.subject[row],
        timefix=False,
    )
    # Where a step curve is flat, the rows keep the ratios of their whole hazards.
    offset = np.log(np.maximum(hazards[row, piece], TINY * np.exp(risk[row])))
    strata = None if stratum is None else stratum[row]
    # Efron's exact rule counts tied rows, and its mean form counts the subjects that they stand for.
    ties: Ties = "mean-efron" if sample.sizes.max() > 1 else "efron"
    fit = fit_cox(risk[row, None], episodes, ties=ties, offset=offset[:, None], strata=strata)
    is_clustered = rows.subject.max() + 1 < len(sample.subjects) or sample.recurs
    robust = sample.weighting if is_clustered or sample.weighting == "sampling" else None
    [variance] = fit.variances(1, [np.ones((1, 1))], robust)
    return Score(1 + fit.coefficients[0, 0], np.sqrt(variance), np.inf)


def _observed_over_expected(sample: Sample, cause: int, risk: Floats, horizon: float) -> Score:
    """The ratio, over the subjects who entered before the horizon, each from their own entry."""
    entered = starts(sample.subjects) < horizon
    subjects = sample.subjects[entered]
    is_last = subjects.time == subjects.time.max(initial=0)
    if not len(subjects) or (subjects.time.max() < horizon and not subjects.event[is_last].all()):
        return Score(note="nobody is followed that long")
    table = LifeTable(subjects)
    failed = has_cause(subjects, cause)
    observed = np.average(table.risk(failed, starts(subjects), horizon), weights=subjects.weight)
    expected = np.average(risk[entered], weights=subjects.weight)
    if expected == 0:
        return Score(note="no risk is predicted")
    clusters = sample.outcome[sample.last_rows[entered]]
    error = _standard_error(table.risk_influence(failed, horizon), clusters, sample)
    note = ""
    if error < 1e-6:  # The observed risk is 0 or 1. Half a subject gives it a logarithm and an error.
        size = sample.sizes[entered].sum()
        half = 0.5 / (size + 1)
        error = np.sqrt(half * (1 - half) / size)
        if observed < half:
            observed = half
            note = "no event by then, so half of one is counted"
    return Score(observed / expected, error / expected, horizon, note)
