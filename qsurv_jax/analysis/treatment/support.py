"""Where the data cannot bear a comparison of arms: poor overlap, and times that too few reach."""

import warnings
from collections.abc import Sequence

import numpy as np

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.errors import DataWarning, first_few
from qsurv_jax.analysis.treatment.augmented import RowCurves
from qsurv_jax.analysis.treatment.subjects import Subjects

FEWEST_AT_RISK, FEWEST_EVENTS, FEWEST_CLUSTERS = 10, 5, 15
UNLIKELY = ((0.1, 0.05), (0.02, 0.01))
"""Overlap is poor if a chance is under this multiple of the usual one, for over this share of subjects."""


def known_times(subjects: Subjects, times: Floats) -> Mask:
    """As (arms, times): whether an arm's curve is known, since someone got so far or all had an event."""
    known = []
    for arm in range(len(subjects.arms)):
        outcome = subjects.outcome[subjects.arm == arm]
        last = outcome.time.max()
        known.append((times <= last) | outcome.event[outcome.time == last].all())
    return np.array(known)


def check_follow_up(subjects: Subjects, times: Floats) -> None:
    """Warn of times with too few at risk or too few events, and of too few clusters."""
    events = [f"events of cause {cause!r}" for cause in subjects.causes] or ["events"]
    for arm, (name, known) in enumerate(zip(subjects.arms, known_times(subjects, times), strict=True)):
        outcome, sizes = subjects.outcome[subjects.arm == arm], subjects.sizes[subjects.arm == arm]
        if not known.all():
            _warn(
                f"Follow-up in arm {name!r} ends at {outcome.time.max():g}, so its estimates at "
                f"{_listed(times[~known])} are NaN. Choose earlier `times=` / `--times`."
            )
        if (few := known & ((outcome.time >= times[:, None]) @ sizes < FEWEST_AT_RISK)).any():
            _warn(
                f"Arm {name!r} has fewer than {FEWEST_AT_RISK} at risk at {_listed(times[few])}, so its "
                "estimates and intervals are unreliable there. Choose earlier `times=` / `--times`."
            )
        for cause, what in enumerate(events, 1):
            seen = (outcome.time <= times[:, None]) @ (sizes * (outcome.event == cause))
            if (few := known & (times > 0) & (seen < FEWEST_EVENTS)).any():
                _warn(
                    f"Arm {name!r} has fewer than {FEWEST_EVENTS} {what} by {_listed(times[few])}, so its "
                    "intervals may be too narrow there."
                )
        clusters = np.unique(outcome.subject)
        if len(clusters) < len(outcome) and (count := subjects.copies[clusters].sum()) < FEWEST_CLUSTERS:
            _warn(f"Arm {name!r} has only {count:g} clusters of rows, so its intervals may be too narrow.")


def check_overlap(subjects: Subjects, propensity: Floats, curves: Sequence[RowCurves], times: Floats) -> None:
    """Warn if some kinds of subject are hardly ever in an arm, or hardly ever followed for long enough."""
    weight = subjects.outcome.weight
    if share := _unlikely((propensity / subjects.shares[:, None]).min(axis=0), weight):
        _warn(
            f"Poor overlap: {share:.0%} of subjects had almost no chance of being in one of the arms, which "
            f"differ most in {_least_balanced(subjects)!r}. For them the estimate rests on extrapolation, so "
            "it may be biased and its interval too narrow. Keep to subjects who could have had any arm, and "
            "leave out covariates that record the treatment or follow from it."
        )
    followed = np.min([each.followed for each in curves], axis=0)
    lost = np.array([_unlikely(each, weight) for each in followed])
    if lost.any():
        _warn(
            f"Poor overlap in follow-up: up to {lost.max():.0%} of subjects had almost no chance of being "
            f"uncensored at {_listed(times[lost > 0])}. For them the estimate rests on extrapolation. Choose "
            "earlier `times=` / `--times`."
        )


def _unlikely(relative_chance: Floats, weight: Floats) -> float:
    """The share of subjects whose chance is too small, or zero if they are few enough not to matter."""
    for least, tolerated in UNLIKELY:
        if (share := float(np.average(relative_chance < least, weights=weight))) > tolerated:
            return share
    return 0.0


def _least_balanced(subjects: Subjects) -> object:
    """The covariate that goes with an arm most closely."""
    x, weight = subjects.x, subjects.outcome.weight / subjects.outcome.weight.sum()
    x = x - weight @ x
    received = subjects.arm == np.arange(len(subjects.arms))[:, None]
    between = (1 / subjects.shares) @ ((received * weight) @ x) ** 2
    names = [column.name for column in subjects.encoder.columns for _ in range(column.width)]
    return names[np.argmax(between / np.maximum(weight @ x**2, 1e-12))]


def _listed(times: Floats) -> str:
    return f"{'time' if len(times) == 1 else 'times'} {first_few([f'{time:g}' for time in times])}"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
