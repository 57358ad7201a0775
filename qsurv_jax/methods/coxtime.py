"""CoxTime (Kvamme et al. 2019): CoxCC with a risk score that changes over time."""

from dataclasses import dataclass

from jaxtyping import Array

from qsurv_jax._base.outcome import Outcome
from qsurv_jax.methods.base import Constants
from qsurv_jax.methods.clock import clock, clock_constants
from qsurv_jax.methods.coxcc import CoxCC
from qsurv_jax.networks.heads import TimeFunction


@dataclass(frozen=True)
class CoxTime(CoxCC):
    """The case and its control are both scored at the case's event time."""

    warp: bool = False

    reads_time = True

    def score(self, output: TimeFunction, times: Array, constants: Constants) -> Array:
        return output(clock(times, constants))[:, 0]

    def constants(self, outcome: Outcome) -> Constants:
        return super().constants(outcome) | clock_constants(outcome, self.warp)
