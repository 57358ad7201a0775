"""What the methods with a smooth hazard share: the clock that networks read, and knots for curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from qsurv_jax.methods.base import Constants, Pieces
from qsurv_jax.networks.links import log_link
from qsurv_jax.outcome import Outcome
from qsurv_jax.quadrature import gauss_legendre, node_times

PIECES = 256


def clock_constants(outcome: Outcome, warp: float) -> Constants:
    """`bend`, which makes the clock logarithmic past `1 / warp` median event times, if `warp` is set."""
    times = outcome.time[(outcome.event > 0) & (outcome.time > 0)]
    return {"bend": max(warp / np.median(times if len(times) else 1), 0.1)} if warp else {}


def clock(times: Array, constants: Constants) -> Array:
    """Time as the network reads it, still on [0, 1]."""
    if "bend" not in constants:
        return times
    return jnp.log(1 + constants["bend"] * times) / jnp.log(1 + constants["bend"])


def smooth_knots(constants: Constants) -> NDArray[np.float64]:
    """Knots that are densest near zero, where hazards change fastest."""
    knots = np.linspace(0, 1, PIECES + 1) ** 1.5
    if "bend" in constants:
        knots = np.expm1(knots * np.log1p(constants["bend"]))
    return knots / knots[-1]


def hazard_constants(outcome: Outcome, warp: float, causes: int = 1) -> Constants:
    """The clock, the knots, and each cause's crude rate, which is the unit of the network's hazard."""
    events = np.bincount(outcome.event, outcome.weight, minlength=causes + 1)[1:]
    exposure = outcome.weight @ (outcome.time - outcome.entry)
    constants = clock_constants(outcome, warp)
    return constants | {"knots": smooth_knots(constants), "log_rate": np.log(events / exposure)}


def log_hazard(output: Any, constants: Constants, link: str, times: Array) -> Float[Array, "n causes t"]:
    """The log-hazard at `times`. An output of zero gives the crude rate, in whatever unit time is."""
    relative = log_link(output(clock(times, constants)), link) - log_link(jnp.zeros(()), link)
    return relative + constants["log_rate"][:, None]


def piece_nodes(constants: Constants) -> tuple[Float[Array, "pieces"], Float[Array, "pieces"]]:
    """The earlier and the later node of the two-point rule in each piece."""
    early, late = node_times(constants["knots"][:-1], constants["knots"][1:], 2).T
    return early, late


def tilt_through(log_early: Array, log_late: Array) -> Array:
    """The tilt of the line through a hazard's values at `piece_nodes`, kept from going below zero."""
    points = gauss_legendre(2)[0]
    return jnp.clip(jnp.tanh((log_late - log_early) / 2) / (points[1] - points[0]), -1, 1)


def hazard_pieces(output: Any, constants: Constants, link: str) -> Pieces:
    """Integrate `log_hazard` over each piece by the two-point rule."""
    early, late = (log_hazard(output, constants, link, times) for times in piece_nodes(constants))
    mass = jnp.diff(constants["knots"]) * (jnp.exp(early) + jnp.exp(late)) / 2
    return Pieces(mass, tilt_through(early, late))
