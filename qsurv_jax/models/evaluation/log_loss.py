"""A proper score that every method has, and that needs no censoring weights."""

import numpy as np

from qsurv_jax._base.arrays import Floats, share_passed
from qsurv_jax.models.evaluation.predictions import Predictions, thinned
from qsurv_jax.models.evaluation.sample import Sample

INTERVALS = 20
LEAST_HAZARD = 1e-6
"""Over an interval. It keeps one event where a step function is flat from deciding everything."""


def log_losses(predictions: Predictions, sample: Sample) -> Floats:
    """Each subject's negative log-likelihood, times their weight, up to the last event.

    Hazards are averaged within intervals, since those of the Cox and discrete methods are spikes.
    """
    rows = sample.rows
    times = np.unique(rows.time[(rows.event > 0) & (rows.time > rows.entry.min())])
    edges = np.append(
        rows.entry.min(), thinned(times, INTERVALS + 1)[1:] if len(times) > 1 else rows.time.max()
    )
    hazards = np.maximum(np.diff(predictions.cumulative_hazards(edges)), LEAST_HAZARD)
    stop, start = share_passed(rows.time, edges), share_passed(rows.entry, edges)
    losses = np.einsum("cik,ik->i", hazards, stop - start)
    cases = np.flatnonzero(rows.event)
    interval = np.searchsorted(edges[1:-1], rows.time[cases])
    losses[cases] -= np.log(hazards[rows.event[cases] - 1, cases, interval])
    return np.asarray(np.bincount(sample.outcome.subject, losses * rows.weight), float)
