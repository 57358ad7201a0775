"""The clock that a network reads: a change of variable from scaled time, also on [0, 1].

Where the hazard falls steeply, most events crowd into the start of follow-up, out of reach of both a small
network and a few quadrature nodes. The clock `log(1 + bend * t)` spreads them out again.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Values
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import Constants

PIECES = 256
STRAIGHTEST, CANDIDATES = 0.1, 24
SLACK = 0.002
"""Log-likelihood an event. A mix of constant hazards falls a little too, and is best left straight."""


def clock_constants(outcome: Outcome, warp: bool) -> Constants:
    """`bend`, if `warp` is set: the least that lets a constant hazard on the clock fit about its best."""
    if not warp:
        return {}
    events = outcome.weight * (outcome.event > 0)
    times = outcome.time[(events > 0) & (outcome.time > 0)]
    # Events at time zero would otherwise bend it without limit.
    bends = np.geomspace(STRAIGHTEST, 1 / np.quantile(times, 0.05) if len(times) else 1, CANDIDATES)

    def log_likelihood(bend: float) -> float:
        at_exit = np.log1p(bend * outcome.time)
        exposure = outcome.weight @ (at_exit - np.log1p(bend * outcome.entry)) / bend
        return -events.sum() * np.log(exposure) - events @ at_exit

    fits = np.array([log_likelihood(bend) for bend in bends]) / events.sum()
    return {"bend": bends[np.argmax(fits >= fits.max() - SLACK)]}


def even_clock_constants(outcome: Outcome) -> Constants:
    """The `bend` that spreads the events most evenly between the first of them and the last."""
    times = outcome.time[(outcome.event > 0) & (outcome.time > 0)]
    levels = np.linspace(0.01, 0.99, 50)
    quantiles = np.quantile(times if len(times) else [1.0], levels)
    bends = np.geomspace(STRAIGHTEST, 1 / quantiles[len(levels) // 4], CANDIDATES)
    readings = np.log1p(bends[:, None] * quantiles)
    spread = (readings - readings[:, :1]) / np.maximum(np.ptp(readings, axis=1, keepdims=True), 1e-12)
    return {"bend": bends[np.argmin(np.abs(spread - levels).sum(axis=1))]}


def clock(times: Values, constants: Constants, xp: ModuleType = jnp) -> Values:
    if "bend" not in constants:
        return times
    return xp.log1p(constants["bend"] * times) / xp.log1p(constants["bend"])


def time_at(readings: NDArray[np.float64], constants: Constants) -> NDArray[np.float64]:
    """The inverse of `clock`."""
    if "bend" not in constants:
        return readings
    return np.expm1(readings * np.log1p(constants["bend"])) / constants["bend"]


def log_pace(times: Values, constants: Constants, xp: ModuleType = jnp) -> Values:
    """The log of the clock's slope, which turns a hazard on the clock into one in time."""
    if "bend" not in constants:
        return xp.zeros_like(times)
    bend = constants["bend"]
    return xp.log(bend / xp.log1p(bend)) - xp.log1p(bend * times)


def smooth_knots(constants: Constants, through: ArrayLike = ()) -> NDArray[np.float64]:
    """Knots in scaled time that are densest near zero, where hazards change fastest; and those `through`."""
    fixed = np.setdiff1d(through, [0, 1])
    knots = time_at(np.linspace(0, 1, PIECES + 1 - len(fixed)) ** 1.5, constants)
    knots /= knots[-1]
    # In 32 bits, as they will be stored, so that no piece is left with no width.
    return np.union1d(knots.astype(np.float32), fixed) if len(fixed) else knots
