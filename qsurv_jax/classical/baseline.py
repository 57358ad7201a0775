"""A step estimate of the baseline hazard, joined up between knots."""

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import event_knots
from qsurv_jax.metrics.life_table import LifeTable

PIECES = 512
LARGE_STEP = 0.05
"""A step this large has a piece to itself, or a curve given a time near it would take a share of it."""


def baseline_knots(outcome: Outcome) -> Floats:
    """From 0 to 1: the event times, thinned if they are many."""
    table = LifeTable(outcome)
    steps = table.hazard(outcome.event > 0)
    times, large = table.times[steps > 0], np.flatnonzero(steps[steps > 0] > LARGE_STEP)[:PIECES]
    around_large = times[np.append(large, large[large > 0] - 1)]
    # Nobody is at risk before the first entry, so no hazard belongs there.
    thinned = event_knots(outcome, PIECES, end_at_last_event=True)
    return np.unique(np.concatenate([thinned, around_large, [outcome.entry.min()]]))


def piece_sums(times: Floats, steps: Floats, knots: Floats) -> Floats:
    """Events at time zero fall in the first piece, so that every curve starts at one."""
    return np.asarray(np.bincount(np.searchsorted(knots[1:-1], times), steps, len(knots) - 1), float)


def product_limit_mass(outcome: Outcome, knots: Floats, causes: int) -> Floats:
    """Masses (pieces, causes) whose curves pass through the product-limit estimates at the knots."""
    table = LifeTable(outcome)
    log_survival = table.log_survival()
    piece = np.searchsorted(knots[1:-1], table.times)
    # Survival since the piece began, which is not zero even if an earlier risk set died out.
    alive = np.exp(log_survival[:-1] - log_survival[np.searchsorted(piece, piece)])
    hazards = (table.hazard(outcome.event == cause) for cause in range(1, causes + 1))
    gains = np.column_stack([piece_sums(table.times, alive * hazard, knots) for hazard in hazards])
    total = piece_sums(table.times, -np.diff(log_survival), knots)
    return total[:, None] * gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
