"""Links from a network's output to a positive hazard."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qsurv_jax.errors import check_choice

LINKS = ("softplus", "exp")


def log_link(output: Array, link: str = "softplus") -> Array:
    """The log of `exp(output)` or of `softplus(output)`, with a finite value and gradient everywhere."""
    check_choice("link", link, LINKS)
    if link == "exp":
        return output
    # Below -20 softplus equals exp to within rounding, and further down it underflows.
    low = output < -20
    return jnp.where(low, output, jnp.log(jax.nn.softplus(jnp.where(low, 0, output))))
