"""The quadrature negative log-likelihood."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from qsurv_jax._base.errors import InputError
from qsurv_jax.functional.quadrature import LogHazard, as_interval, for_each_row, gauss_legendre, integrate

RowLogHazard = Callable[[Float[Array, "n t"]], Float[Array, "n causes t"]]


def exit_and_integral(
    log_hazard: RowLogHazard, entry: Float[Array, "n"], time: Float[Array, "n"], nodes: int
) -> tuple[Float[Array, "n causes"], Float[Array, "n causes"]]:
    """The log-hazard at each row's exit, and the hazard's integral over its interval, from one call."""
    # The exit is one more node, of weight zero: on a CPU, slicing it off would cost more than the rest.
    points, weights = (
        np.append(part, last) for part, last in zip(gauss_legendre(nodes), (1, 0), strict=True)
    )
    is_exit, span = weights == 0, (time - entry)[:, None]
    values = log_hazard(jnp.where(is_exit, time[:, None], entry[:, None] + span * points))
    at_exit = jnp.sum(jnp.where(is_exit, values, 0), axis=-1)
    return at_exit, integrate(jnp.where(is_exit, 0, values), time - entry, weights)


def row_nll(
    at_exit: Float[Array, "n causes"], integral: Float[Array, "n causes"], event: Array
) -> Float[Array, "n"]:
    """Each row's loss: the integral of every cause's hazard, less the log-hazard of the cause observed."""
    observed = event[:, None] == jnp.arange(1, at_exit.shape[1] + 1)
    return jnp.sum(integral - jnp.where(observed, at_exit, 0), axis=1)


def quadrature_nll(
    log_hazard: LogHazard,
    params: PyTree,
    x: PyTree,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    nodes: int = 15,
) -> Float[Array, ""]:
    """The mean negative log-likelihood of censored times, with the hazard integrated by quadrature.

        sum_i w_i (integral of hazard_i from entry_i to time_i - event_i log hazard_i(time_i)) / sum_i w_i

    Args:
        log_hazard, params, x, time, entry, nodes: As in `cumulative_hazard`.
        event: 0 for a censored row, else 1, or the number of the cause from 1. Traced values cannot
            raise, so any other code makes the loss NaN rather than pass as censored.
        weight: Case weights. A row of weight 2 counts twice, and one of weight 0 is padding.

    >>> constant = lambda log_rate, x, t: log_rate + jnp.zeros_like(t)
    >>> time, event = jnp.array([1.0, 3.0]), jnp.array([1, 0])
    >>> print(round(float(quadrature_nll(constant, 0.0, jnp.zeros(2), time, event)), 4))
    2.0
    """
    entry, time = as_interval(entry, time)
    event = jnp.asarray(event)
    weight = jnp.ones_like(time) if weight is None else jnp.asarray(weight)
    if not event.shape == weight.shape == time.shape:
        shapes = f"{time.shape}, {event.shape} and {weight.shape}"
        raise InputError(f"time, event and weight must have one shape, not {shapes}.")

    # A row that adds nothing is read at a harmless time: log(0) there would poison the whole gradient.
    idle = (weight == 0) | ((time == entry) & (event == 0))
    harmless = jnp.max(time, initial=0)

    def by_cause(times: Array) -> Array:
        values = for_each_row(log_hazard, params, x, jnp.where(idle[:, None], harmless, times))
        return values if values.ndim == 3 else values[:, None]

    at_exit, integral = exit_and_integral(by_cause, entry, time, nodes)
    known = jnp.any(event[:, None] == jnp.arange(at_exit.shape[1] + 1), axis=1)
    losses = jnp.where(known, row_nll(at_exit, integral, event), jnp.nan)
    total = jnp.sum(weight)
    return jnp.sum(weight * jnp.where(weight == 0, 0, losses)) / jnp.where(total == 0, 1, total)
