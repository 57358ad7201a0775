"""The variance of a Cox model's curves, by the delta method. For survival it is that of R's `survfit.coxph`.

A curve is a function of its row's jumps `a = r b`, one for each step and cause, where b is the baseline's
jump and r the relative risk. With g the curve's derivative in a jump, each cause adds to the variance

    sum over steps of (g r)^2 var(b)  +  d' V d,    where d = sum over steps of g r b (x - mean)

V is the covariance of the coefficients, and `mean` that of x in the step's risk set. For every curve here,
the derivative at time t in an earlier jump has the form `g = early[step] - late[t]`, so running sums serve.

References:
    Tsiatis (1981), Annals of Statistics 9:93.
    Cheng, Fine and Wei (1998), Biometrics 54:219, for cumulative incidence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats, Indices


class Steps(NamedTuple):
    """Some curves' jumps on one grid of times.

    Attributes:
        times: Ascending.
        jumps: `r b`, as (times, curves, causes).
        variances: `r^2 var(b)`, likewise.
        slopes: `r b (x - mean)`, their derivatives in the coefficients, as (times, curves, causes, columns).
    """

    times: Floats
    jumps: Floats
    variances: Floats
    slopes: Floats


class Errors(NamedTuple):
    """How uncertain some curves are at some times. Each array is (times, curves).

    Attributes:
        variances: The curves'.
        angles: The arc cosine of the correlation with the time before; zero for the first.
    """

    variances: Floats
    angles: Floats

    def joint_multiple(self, level: float, times: int) -> Floats:
        """For each curve, the multiple of the standard error that holds at so many of its times at once.

        By the tube formula, a normal process passes c with a chance of at most
        `2 P(Z > c) + sum(angles) / pi * exp(-c^2 / 2)` (Naiman 1986, Annals of Statistics 14:896).
        Bonferroni's bound is taken where it is less.
        """
        least, most = -scipy.special.ndtri((1 - level) / 2 / np.array([1, max(times, 1)]))
        multiples = np.linspace(least, most, 512)
        affordable = np.pi * (1 - level - 2 * scipy.special.ndtr(-multiples)) * np.exp(multiples**2 / 2)
        return np.asarray(np.interp(self.angles.sum(axis=0), affordable, multiples))


def curve_errors(steps: Steps, covariance: Floats, curve: str, causes: Sequence[int], at: Indices) -> Errors:
    """The errors of a curve.

    Args:
        steps: The jumps that make it.
        covariance: Of each cause's coefficients, as (causes, columns, columns).
        curve: `cumulative_hazard`, `incidence` or `rmst`.
        causes: Those whose hazard or incidence it is, counted from 1.
        at: Ascending positions among the steps' times.

    Returns:
        The errors at those times.
    """
    early, late = _derivatives(steps, curve, np.isin(np.arange(len(covariance)) + 1, causes))
    late = late[at]

    def running(values: Floats) -> Floats:
        return np.cumsum(values, axis=0)[at]

    sums = [running(early**power * steps.variances).sum(axis=2) for power in range(3)]
    gradient = running(early[..., None] * steps.slopes) - late[..., None, None] * running(steps.slopes)
    weighted = np.stack([gradient[:, :, index] @ each for index, each in enumerate(covariance)], axis=2)

    def between(first: slice, second: slice) -> Floats:
        """The covariance of the curve at some times with itself at as many that are no earlier."""
        ones, firsts, seconds = (each[first] for each in sums)
        of_baseline = seconds - (late[first] + late[second]) * firsts + late[first] * late[second] * ones
        return of_baseline + np.einsum("tikj,tikj->ti", weighted[first], gradient[second])

    variances = np.maximum(between(slice(None), slice(None)), 0)
    sizes = np.sqrt(variances[:-1] * variances[1:])
    correlations = np.ones(variances.shape)
    np.divide(between(slice(-1), slice(1, None)), sizes, out=correlations[1:], where=sizes > 0)
    return Errors(variances, np.arccos(correlations.clip(-1, 1)))


def _derivatives(steps: Steps, curve: str, chosen: np.ndarray) -> tuple[Floats, Floats]:
    """The two parts of the derivative: `early`, (times, curves, causes), and `late`, (times, curves)."""
    total = steps.jumps.sum(axis=2)
    if curve == "cumulative_hazard":
        return np.broadcast_to(chosen.astype(float), steps.jumps.shape), np.zeros(total.shape)
    survival_before = np.exp(-np.cumsum(np.pad(total[:-1], ((1, 0), (0, 0))), axis=0))
    if curve == "rmst":
        area = np.cumsum(survival_before * np.diff(steps.times, prepend=0)[:, None], axis=0)
        return np.broadcast_to(area[..., None], steps.jumps.shape), area
    # A step adds `survival_before * own * fall_per_jump` to the incidence, and lowers all that comes later.
    own = steps.jumps @ chosen
    fall_per_jump = scipy.special.exprel(-total)
    share = np.divide(own, total, out=np.zeros(total.shape), where=total > 0)
    incidence = np.cumsum(survival_before * own * fall_per_jump, axis=0)
    of_any_cause = incidence + survival_before * share * (np.exp(-total) - fall_per_jump)
    return of_any_cause[..., None] + (survival_before * fall_per_jump)[..., None] * chosen, incidence
