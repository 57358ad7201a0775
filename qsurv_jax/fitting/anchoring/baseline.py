"""The baseline: a smooth log-hazard of time alone, from the events observed and expected in each piece.

It is an average of penalised splines, weighted by their marginal likelihoods. The stiffest are a constant, a
Gompertz and a Weibull hazard, so where events are scarce it goes on as whichever the rest resembles.
"""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.splines import cubic_b_splines, fit_poisson


class Prior(NamedTuple):
    """For the log-hazard over a scale of time on which the events have a deviation of one.

    Attributes:
        slope: The deviation of its slope at the mean event.
        bend: The deviation of that slope's change over one unit.
        favour: The log prior odds.
    """

    slope: float
    bend: float
    favour: float = 0.0


STRAIGHT = 0.003
PRIORS = {
    30.0: (Prior(STRAIGHT, STRAIGHT, favour=3), Prior(0.5, STRAIGHT, favour=3)),
    0.02: (Prior(0.5, STRAIGHT, favour=3), Prior(0.3, 0.15), Prior(0.8, 0.4), Prior(2, 1), Prior(5, 2.5)),
    1.0: (Prior(2, 2), Prior(5, 8)),
}
"""For each scale `log(t + shift)`, by its shift in median event times. A large one leaves time as it is."""
INTERVALS = 20


def fit_baseline(nodes: Floats, observed: Floats, expected: Floats) -> Floats:
    """The log-hazard at `nodes`. It is level before and after the pieces in which anyone is at risk.

    Args:
        nodes: Times in each piece, (points, pieces), increasing.
        observed: The events in each piece.
        expected: The events that a hazard of one would give.
    """
    # An event at the very start of its piece has had no time at risk.
    expected = np.where(observed > 0, np.maximum(expected, 1e-9 * expected.max()), expected)
    median = nodes.mean(axis=0)[np.searchsorted(np.cumsum(observed), observed.sum() / 2)]
    # Coarser than the event times, or times rounded to whole years would each raise a peak.
    intervals = int(np.clip(np.count_nonzero(observed) // 2, 1, INTERVALS))
    exposed = np.flatnonzero(expected > 0)
    curves, evidence = [], []
    for shift, priors in PRIORS.items():
        scale = np.log(nodes + shift * median)
        first, last = scale[0, exposed[0]], scale[-1, exposed[-1]]
        place = np.clip((scale - first) / (last - first), 0, 1)
        centre = np.average(place.mean(axis=0), weights=observed)
        spread = max(np.sqrt(np.average((place.mean(axis=0) - centre) ** 2, weights=observed)), 0.05)
        basis, step = cubic_b_splines(place, intervals), 1 / intervals / spread
        slopes = np.diff(np.eye(intervals + 3), axis=0) / step
        slope, bends = (
            slopes[min(int(centre * intervals), intervals) + 1],
            np.diff(slopes, axis=0) / step**0.5,
        )
        mode = np.full(intervals + 3, np.log(observed.sum() / expected.sum()))
        for prior in priors:
            precision = np.outer(slope, slope) / prior.slope**2 + bends.T @ bends / prior.bend**2
            mode, height = fit_poisson(basis.mean(axis=0), observed, expected, precision, mode)
            curves.append(basis @ mode)
            # The prior leaves the level free, so that direction is filled in alike for all.
            evidence.append(height + np.linalg.slogdet(precision + 1 / len(mode))[1] / 2 + prior.favour)
    weights = np.exp(np.array(evidence) - max(evidence))
    curve = np.tensordot(weights / weights.sum(), curves, 1)
    return curve + np.log(observed.sum() / (expected @ np.exp(curve).mean(axis=0)))
