"""DeepHit (Lee et al. 2018): a probability for each time bin, with a ranking loss."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import AnyBatch, Constants, Method, Pieces
from qsurv_jax.methods.discrete import last_bin, life_table

NEVER = -1e4
"""A log-probability that stands for zero, and keeps gradients finite."""


@dataclass(frozen=True)
class DeepHit(Method[Array]):
    """`(1 - alpha) * likelihood + alpha * ranking`, the ranking term averaged over a batch's pairs."""

    bins: int = 50
    alpha: float = 0.2
    sigma: float = 0.1

    supports = frozenset({"resolution"})

    @property
    def outputs(self) -> int:
        return self.bins

    def constants(self, outcome: Outcome) -> Constants:
        knots, chance = life_table(outcome, self.bins)
        used = np.diff(knots) > 0
        survived = np.cumsum(np.log1p(-chance) * used)
        log_mass = np.log(chance) + np.concatenate([[0], survived[:-1]])
        return {"knots": knots, "offset": np.where(used, log_mass - survived[-1], NEVER)}

    def loss(self, output: Array, batch: AnyBatch, constants: Constants) -> Array:
        log_mass = _log_mass(output, constants)
        bins, last = jnp.arange(self.bins + 1), last_bin(batch.time, batch.event, constants["knots"])[:, None]
        died, real = batch.event[:, None] > 0, batch.weight > 0
        nll = -logsumexp(jnp.where(jnp.where(died, bins == last, bins > last), log_mass, NEVER), axis=1)

        upto, mass = (bins <= last).astype(log_mass.dtype), jnp.exp(log_mass)
        failed = upto @ mass.T  # [i, j] is row j's incidence in row i's last bin.
        own = jnp.sum(upto * mass, axis=1, keepdims=True)
        outlives = died & real & ((last < last.T) | ((last == last.T) & ~died.T))
        ranking = jnp.where(outlives, jnp.exp((failed - own) / self.sigma), 0) @ (real / jnp.sum(real))
        return (1 - self.alpha) * nll + self.alpha * ranking

    def pieces(self, output: Array, constants: Constants) -> Pieces:
        log_mass = _log_mass(output, constants)
        log_later = jax.lax.cumlogsumexp(log_mass, axis=1, reverse=True)[:, 1:]
        mass = jax.nn.softplus(log_mass[:, :-1] - log_later)[:, None]
        return Pieces(mass, jnp.zeros_like(mass))


def _log_mass(output: Array, constants: Constants) -> Float[Array, "n bins+1"]:
    """The last column is the chance of outliving every bin."""
    return jax.nn.log_softmax(jnp.pad(output + constants["offset"], ((0, 0), (0, 1))))
