"""Nnet-survival (Gensheimer and Narasimhan 2019): a logistic hazard for each time bin."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import AnyBatch, Constants, Method, Pieces
from qsurv_jax.methods.discrete import last_bin, life_table


@dataclass(frozen=True)
class NnetSurvival(Method[Array]):
    """Binary cross-entropy over the bins in which a row is at risk."""

    bins: int = 50

    supports = frozenset({"weight", "resolution"})

    @property
    def outputs(self) -> int:
        return self.bins

    def constants(self, outcome: Outcome) -> Constants:
        knots, chance = life_table(outcome, self.bins)
        return {"knots": knots, "offset": np.log(chance / (1 - chance))}

    def loss(self, output: Array, batch: AnyBatch, constants: Constants) -> Array:
        logits = output + constants["offset"]
        bins, last = jnp.arange(self.bins), last_bin(batch.time, batch.event, constants["knots"])[:, None]
        terms = jax.nn.softplus(logits) - (bins == last) * batch.event[:, None] * logits
        return jnp.where(bins <= last, terms, 0) @ jnp.ones(self.bins)

    def pieces(self, output: Array, constants: Constants) -> Pieces:
        mass = jax.nn.softplus(output + constants["offset"])[:, None]
        return Pieces(mass, jnp.zeros_like(mass))
