"""The time bins that DeepHit and Nnet-survival share."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Values
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import event_knots


def last_bin(time: Values, event: Values, knots: Values, xp: ModuleType = jnp) -> Values:
    """The bin of an event, or the last bin that a censored row counts as surviving (-1 for none).

    A censored row survives a bin if it passed the middle. Always rounding one way would bias the hazard.
    """
    of_event = xp.sum(time[:, None] > knots[1:-1], axis=1)
    survived = xp.sum((time[:, None] >= (knots[:-1] + knots[1:]) / 2) & (knots[1:] > knots[:-1]), axis=1)
    return xp.where(event > 0, of_event, survived - 1)


def life_table(outcome: Outcome, bins: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Knots at quantiles of the event times, and each bin's crude chance of an event, to start from."""
    knots = event_knots(outcome, bins, end_at_last_event=False)
    index = last_bin(outcome.time, outcome.event, knots, np) + 1
    events, exits = (np.bincount(index, outcome.weight * w, bins + 1)[1:] for w in (outcome.event, 1))
    return knots, (events + 0.5) / (np.cumsum(exits[::-1])[::-1] + 1)
