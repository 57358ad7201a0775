"""QSurv: the network gives the hazard, and Gauss-Legendre quadrature integrates it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxtyping import Array

from qsurv_jax.likelihood import exit_and_integral, row_nll
from qsurv_jax.methods.base import Batch, Constants, Method, Pieces
from qsurv_jax.methods.continuous import hazard_constants, hazard_pieces, log_hazard
from qsurv_jax.outcome import Outcome


@dataclass(frozen=True)
class QSurv(Method):
    """The full likelihood, for any number of competing causes."""

    nodes: int = 15
    link: str = "softplus"
    causes: int = 1
    warp: float = 0.0

    reads_time = True
    supports = frozenset({"entry", "weight", "causes"})

    @property
    def outputs(self) -> int:
        return self.causes

    def constants(self, outcome: Outcome) -> Constants:
        return hazard_constants(outcome, self.warp, self.causes)

    def loss(self, output: Any, batch: Batch, constants: Constants) -> Array:
        at = partial(log_hazard, output, constants, self.link)
        return row_nll(*exit_and_integral(at, batch.entry, batch.time, self.nodes), batch.event)

    def pieces(self, output: Any, constants: Constants) -> Pieces:
        return hazard_pieces(output, constants, self.link)
