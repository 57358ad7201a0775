"""The chance of an event within an interval, from the log-hazard at the interval's nodes."""

import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legvander

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.precision import full_precision
from qsurv_jax.functional.quadrature import gauss_legendre

CELLS = 128
"""Causes share an interval's events over this many cells. The narrowest come first, where a large hazard
leaves the only survivors."""
LOG_SMALL, LOG_LARGE = -7.0, 6.0
"""Below the first log integral a series is exact in float64, and above the second nobody survives."""
LOG_FLOOR = -200.0
"""Stands for the logarithm of a zero hazard, which could not be interpolated."""


def log_one_minus_exp(log_integral: Array) -> Array:
    """log(1 - exp(-H)) from log H, with a finite value and gradient however small or large H is."""
    small = jnp.exp(jnp.minimum(log_integral, LOG_SMALL))
    direct = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(log_integral, LOG_SMALL - 1, LOG_LARGE))))
    return jnp.where(log_integral < LOG_SMALL, log_integral - small / 2 + small**2 / 24, direct)


def log_chances(values: Float[Array, "n causes nodes"], width: Float[Array, "n"]) -> Float[Array, "n causes"]:
    """The log of each cause's chance in an interval, for a row that is free of events at its start."""
    values, log_width = jnp.maximum(values, LOG_FLOOR), jnp.log(width)
    log_weights = np.log(gauss_legendre(values.shape[-1])[1])
    of_any = log_one_minus_exp(log_width + logsumexp(values + log_weights, axis=(1, 2)))[:, None]
    return of_any if values.shape[1] == 1 else of_any + _log_shares(values, log_width)


@full_precision
def _log_shares(values: Float[Array, "n causes nodes"], log_width: Array) -> Float[Array, "n causes"]:
    """Each cause's share of the integral of hazard times survival.

    The logarithm is interpolated, and not the hazard: a steep hazard's polynomial dips below zero early in
    the interval, which is just where the events are.
    """
    edges = np.linspace(0, 1, CELLS + 1) ** 2
    middles = _interpolation(values.shape[-1], (edges[1:] + edges[:-1]) / 2)
    by_cause = values @ middles.T + np.log(np.diff(edges)) + log_width[:, None, None]
    total = logsumexp(by_cause, axis=1, keepdims=True)
    mass = jnp.exp(jnp.minimum(total, LOG_LARGE))
    before = jnp.cumsum(mass, axis=-1) - mass
    return log_softmax(logsumexp(by_cause - total + log_one_minus_exp(total) - before, axis=-1), axis=1)


def _interpolation(nodes: int, at: Floats) -> Floats:
    """The matrix from a polynomial's values at the nodes to those at other points of [0, 1]."""
    points, weights = gauss_legendre(nodes)
    to_series = legvander(2 * points - 1, nodes - 1).T * weights * (2 * np.arange(nodes)[:, None] + 1)
    return legvander(2 * at - 1, nodes - 1) @ to_series
