"""D-calibration of a sample whose times may be coarse."""

from dataclasses import replace

import numpy as np

from qsurv_jax import metrics
from qsurv_jax.evaluation.predictions import Predictions
from qsurv_jax.evaluation.sample import Sample

ROUNDINGS = ((-1, 0, 0), (-1, 0, -0.5), (-0.5, 0.5, 0), (0, 1, 0.5))
"""Where a tied event's interval starts and ends, and where a censoring at that time lies, in steps of the
grid from the recorded time: events found at visits, and all times rounded up, to the nearest, or down."""


def d_calibration(predictions: Predictions, sample: Sample) -> float:
    """The p-value. Nothing says how tied times were rounded, so it is the largest under any of the ways."""
    subjects = sample.subjects
    time, failed = subjects.time, subjects.event > 0
    size = subjects.weight if sample.weighting == "counts" else np.sign(subjects.weight)
    grid, place = np.unique(time[failed & (size > 0)], return_inverse=True)
    tied = np.isin(time, grid[np.bincount(place, size[failed & (size > 0)], len(grid)) > 1])
    steps = np.diff(grid, prepend=0)
    at = np.searchsorted(grid, time[tied])
    behind, ahead = np.zeros((2, len(time)))
    behind[tied], ahead[tied] = steps[at], steps[np.minimum(at + 1, len(grid) - 1)]

    # A model knows nothing past its follow-up, so later exits count as censored at its end.
    known = replace(subjects, event=subjects.event * (time <= predictions.known_until()))
    p_values = []
    for start, end, censored in ROUNDINGS if tied.any() else ROUNDINGS[:1]:
        shift = np.where(failed, end, censored)
        before = predictions.survival_until(time + start * behind) if tied.any() else None
        after = predictions.survival_until(time + shift * np.where(shift > 0, ahead, behind))
        before = None if before is None else np.maximum(before, after)
        test = metrics.d_calibration(known, after, survival_before=before, weighting=sample.weighting)
        p_values.append(test.p_value)
    return max(p_values)
