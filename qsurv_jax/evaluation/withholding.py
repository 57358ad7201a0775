"""Which scores rest on too few subjects to be given, and the warnings that say so."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qsurv_jax.arrays import Floats, Mask
from qsurv_jax.evaluation.horizons import FEWEST_CASES, FEWEST_CONTROLS, Horizons, Support
from qsurv_jax.evaluation.sample import Sample
from qsurv_jax.evaluation.scorer import AT_HORIZON, METRICS
from qsurv_jax.metrics._inputs import listed, warn
from qsurv_jax.metrics._rows import has_cause

if TYPE_CHECKING:
    from qsurv_jax.predictor import Predictor

NEED_CONTROLS = ("auc", "ibs", "ibll", *AT_HORIZON)
NEED_CASES = ("auc", "scaled_brier", "observed_expected", "calibration_slope", "ici")


def withheld(sample: Sample, horizons: Horizons, causes: Sequence[Any]) -> Mask:
    """(causes, horizons, `METRICS`), with a warning for each reason."""
    subjects, ends = sample.subjects, np.array(list(horizons.values()))
    support = Support(subjects, sample.weighting)
    controls = support.controls(ends)
    hidden = np.zeros((len(causes) or 1, len(ends), len(METRICS)), bool)

    few = controls < FEWEST_CONTROLS
    # Concordance rests on the whole follow-up, and fails only if censoring has hidden its end.
    unseen = (controls < support.fewest) & (sample.censoring.followed.before(ends) < 0.5)
    for at, names in ((few & ~unseen, NEED_CONTROLS), (unseen, ("concordance", *NEED_CONTROLS))):
        if at.any():
            hidden[:, at] |= np.isin(METRICS, names)
            advice = f"Use a horizon up to {support.span()[1]:g}."
            warn(
                f"{_named(names)} are withheld at time {listed(np.unique(ends[at]))}: only "
                f"{int(controls[at].max())} subject(s) are event-free and still followed then, and these "
                f"scores need {FEWEST_CONTROLS} such controls. "
                + (advice if support.fewest == FEWEST_CONTROLS else "Score more rows.")
            )

    size = subjects.weight if sample.weighting == "counts" else np.sign(subjects.weight)
    for place, label in enumerate(causes or [None]):
        failed = has_cause(subjects, place + 1)
        cases = np.array([size[failed & (subjects.time <= end)].sum() for end in ends])
        if (at := (cases < FEWEST_CASES) & ~few).any():
            hidden[place, at] |= np.isin(METRICS, NEED_CASES)
            warn(
                f"{_named(NEED_CASES)} are withheld at time {listed(np.unique(ends[at]))}: only "
                f"{cases[at].max():.0f} event(s){_of_cause(label)} come by then, and these scores need "
                f"{FEWEST_CASES}. Use a later horizon, or more rows."
            )
    return hidden


def warn_of_undefined(scores: Floats, hidden: Mask, horizons: Horizons, model: "Predictor") -> None:
    """Explain a method's missing scores, other than those withheld."""
    ends = np.array(list(horizons.values()))
    for place, label in enumerate(model.causes or [None]):
        unpaired = np.isnan(scores[place, :, METRICS.index("concordance")])
        if unpaired.any():
            warn(
                f"Concordance is NaN at time {listed(np.unique(ends[unpaired]))}: there is no comparable "
                f"pair, as no event{_of_cause(label)} by then has a row outlive it."
            )
        missing = np.isnan(scores[place]) & ~hidden[place] & np.isin(METRICS, NEED_CONTROLS)
        flat = missing[:, METRICS.index("calibration_slope")].copy()
        missing[:, METRICS.index("calibration_slope")] = False
        if flat.any() and (model.features or model.image):  # With no covariates it goes without saying.
            warn(
                f"`calibration_slope` is NaN at time {listed(np.unique(ends[flat]))}: the model gives all "
                f"these rows the same hazard{_of_cause(label)}."
            )
        if missing.any():
            warn(
                f"{_named(np.array(METRICS)[missing.any(axis=0)])}{_of_cause(label)} cannot be had at time "
                f"{listed(np.unique(ends[missing.any(axis=1)]))}: the model gives no risk by then, or at "
                "some time before it no subject is under observation."
            )


def warn_of_extrapolation(fit: Support, max_time: float, horizons: Horizons) -> None:
    if late := [end for end in horizons.values() if end > max_time]:
        warn(
            f"The model's follow-up ended at time {max_time:g}, so every score at time {listed(late)} is of "
            f"an extrapolation. Its fit is well supported up to {fit.span()[1]:g}."
        )


def _named(metrics: Iterable[str]) -> str:
    *others, last = (f"`{name}`" for name in metrics)
    return f"{', '.join(others)} and {last}" if others else last


def _of_cause(label: Any) -> str:
    return "" if label is None else f" of cause {label!r}"
