"""The table of a validation by centre: each centre's scores, their pooled values, and whether they disagree.

Scores are pooled by a random-effects meta-analysis, on scales where they are near normal: the logit of
concordance, the slope itself, and the log of observed over expected.

References:
    Snell, Ensor, Debray, Moons and Riley (2018), Statistical Methods in Medical Research 27.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, MetricWarning
from qsurv_jax.evaluation.centre_scores import NO_BASELINE, Score, centre_sample, score_centre
from qsurv_jax.evaluation.centres import Centres
from qsurv_jax.evaluation.horizons import MIN_CASES, RiskSets
from qsurv_jax.evaluation.sample import Sample
from qsurv_jax.evaluation.scores import Request
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import follow_up_allowed_for
from qsurv_jax.stats.meta_analysis import homogeneity_p_value, random_effects

POOLED = "(pooled)"
NEW = "(new)"
ALL = "(all)"
"""The labels of the rows that are no centre's: the mean, a new centre, and all held-out rows together."""
COLUMNS = ["time", "estimate", "lower", "upper", "standard_error", "between_variance", "subjects", "events"]
MIN_SHARE_FOLLOWED = 0.75
"""A default horizon is one at which this share of the centres still have a few subjects."""
FALSE_ALARMS = 0.05
"""The chance that groups which are alike are said to disagree, over all the scores and columns tested."""
PRIOR_EVENTS = 30
"""In a group with so many events, a low variance is moved halfway toward the typical one."""
Z = ndtri(0.975)


class Scale(NamedTuple):
    """The scale on which a score is pooled.

    Attributes:
        derivative: That of `forward`, which carries a standard error over (the delta method).
        material: The least difference between two groups, on this scale, that is worth a remark.
    """

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    derivative: Callable[[Any], Any]
    material: float


SCALES = {
    "concordance": Scale(logit, expit, lambda index: 1 / (index * (1 - index)), material=0.2),
    "calibration_slope": Scale(np.positive, np.positive, np.ones_like, material=0.2),
    "observed_expected": Scale(np.log, np.exp, np.reciprocal, material=0.15),
}


def validate_by_centre(
    methods: Mapping[str, Sequence[Predictor]], centres: Centres, horizons: Sequence[float], request: Request
) -> pd.DataFrame:
    """Score each centre by the fits that left it out, and pool the scores.

    Args:
        methods: Each one's fit on each of the centres' folds.
        horizons: The first is used if the user chose them, and otherwise the latest that the centres reach.

    Returns:
        A row for each `centre`, `method`, `cause` and `metric`, which are columns, as are `horizon`, `note`
        and `COLUMNS`. The rows `POOLED` and `NEW` come first.
    """
    first = next(iter(methods.values()))[0]
    causes = first.causes or [None]
    records = []
    # The table's notes say what is missing, and the scores of all rows have given the other warnings.
    with collect(DataWarning, MetricWarning), follow_up_allowed_for():
        samples = [centre_sample(first, centre.rows, request) for centre in centres.scored]
        horizon = _reached_horizon(samples, horizons) if request.horizons is None else horizons[0]
        for centre, sample in zip(centres.scored, samples, strict=True):
            events = sample.events_by(np.array([np.inf]))[:, 0]
            for method, models in methods.items():
                for index, scores in enumerate(score_centre(models[centre.fold], sample, horizon, request)):
                    if not centre.scored_causes[index]:
                        scores = dict.fromkeys(scores, Score(note="too small for this cause"))
                    row = {"centre": centre.label, "method": method, "cause": index}
                    row |= {"subjects": sample.sizes.sum(), "events": events[index]}
                    records += [row | {"metric": name} | _with_limits(name, scores[name]) for name in scores]
    table = pd.DataFrame(records)
    summaries = [
        {"method": method, "cause": index, "metric": metric} | row
        for (method, index, metric), rows in table.groupby(["method", "cause", "metric"], sort=False)
        for row in _pooled(str(metric), rows)
    ]
    summaries.sort(key=lambda row: row["centre"] == NEW)
    table = pd.DataFrame(
        summaries + records, columns=["centre", "method", "cause", "metric", *COLUMNS, "note"]
    )
    labels = pd.Series([causes[index] for index in table["cause"]], dtype=object)
    return table.assign(cause=labels, horizon=horizon)


def _reached_horizon(samples: Sequence[Sample], horizons: Sequence[float]) -> float:
    times = np.sort(horizons)
    if not samples[0].kind.has_censoring_weights:
        return float(times[-1])
    followed = [RiskSets(each.subjects, each.weighting).controls(times) >= MIN_CASES for each in samples]
    return float(times[np.mean(followed, axis=0) >= MIN_SHARE_FOLLOWED].max(initial=times[0]))


def _with_limits(metric: str, found: Score) -> dict[str, Any]:
    """The score's fields, and its 95% limits, which are symmetric on the scale of pooling."""
    if not (found.standard_error > 0 and np.isfinite(_on_scale(metric, *found[:2])).all()):
        return found._asdict()
    value, error = _on_scale(metric, found.estimate, found.standard_error)
    lower, upper = SCALES[metric].back(np.minimum(value + Z * error * np.array([-1, 1]), 700))
    return found._asdict() | {"lower": lower, "upper": upper}


def _on_scale(metric: str, estimate: Any, standard_error: Any) -> tuple[Any, Any]:
    scale = SCALES[metric]
    with np.errstate(divide="ignore", invalid="ignore"):
        return scale.forward(estimate), standard_error * scale.derivative(np.asarray(estimate))


def _usable(metric: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, Floats, Floats]:
    """The rows that have a score and an error; and those scores and their variances, on the scale."""
    values, errors = _on_scale(metric, rows["estimate"].to_numpy(), rows["standard_error"].to_numpy())
    usable = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
    return rows[usable], values[usable], errors[usable] ** 2


def _pooled(metric: str, rows: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows `POOLED` and `NEW` for one score of one method."""
    used, values, variances = _usable(metric, rows)
    if len(used) < 2:
        note = NO_BASELINE if (rows["note"] == NO_BASELINE).all() else "fewer than two have this score"
        return [{"centre": label, "note": note} for label in (POOLED, NEW)]
    scale = SCALES[metric]
    fit = random_effects(values, variances)
    estimate = scale.back(fit.mean)
    error = fit.standard_error / scale.derivative(estimate)
    note = f"of {len(used)} of the {len(rows)}" if len(used) < len(rows) else ""
    pooled = _with_limits(metric, Score(estimate, error, used["time"].min(), note))
    pooled |= {"between_variance": fit.between_variance, **used[["subjects", "events"]].sum()}
    lower, upper = scale.back(fit.mean + fit.prediction_margin * np.array([-1, 1]))
    new = {"time": pooled["time"], "estimate": estimate, "lower": lower, "upper": upper}
    note = "a prediction interval needs three" if len(used) < 3 else "prediction interval"
    return [pooled | {"centre": POOLED}, new | {"centre": NEW, "note": note}]


def disagreement(metric: str, groups: pd.DataFrame, tests: int, *, left_out: bool) -> pd.DataFrame | None:
    """The two groups whose scores are most clearly low and high, if the groups clearly disagree.

    They do if Cochran's test rejects at `FALSE_ALARMS` / `tests` (Bonferroni), and those two differ
    materially. Errors are noisy in small groups, so a low one is moved toward what is typical for its size.

    Args:
        groups: A row for each, with its `estimate`, `standard_error`, `subjects` and `events`.
        left_out: Whether each was predicted by a fit to the others. Their noise then adds to a group's own
            in calibration, and a group with a share s of the events strays 1 / (1 - s) times as far.

    Returns:
        Those two rows of `groups`, the lower first; or None.
    """
    groups, values, variances = _usable(metric, groups)
    if len(groups) < 2:
        return None
    subjects = groups["subjects"].to_numpy(float)
    events = groups["events"].to_numpy(float) + 0.5
    typical = np.median(variances * subjects) / subjects
    variances += np.maximum(typical - variances, 0) * PRIOR_EVENTS / (PRIOR_EVENTS + events)
    if left_out and metric != "concordance":
        variances /= (1 - events / events.sum()) ** 2
    standardised = (values - np.average(values, weights=1 / variances)) / np.sqrt(variances)
    low = int(standardised.argmin())
    high = int(standardised.argmax())
    is_material = values[high] - values[low] >= SCALES[metric].material
    if is_material and homogeneity_p_value(values, variances) < FALSE_ALARMS / tests:
        return groups.iloc[[low, high]]
    return None
