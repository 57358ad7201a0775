"""QSurv with details of the authors' code that differ from those of the preset `paper-simulation`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import qsurv_jax as qs
from experiments.simulation.protocol import ROWS
from qsurv_jax.benchmarking.sources import FoldName, Rows, Simulated
from qsurv_jax.core.training_data import TrainingData
from qsurv_jax.methods.qsurv import HazardState

ABLATIONS = {
    "qsurv-direct": {"direct"},
    "qsurv-unit": {"unit"},
    "qsurv-censoring": {"censoring"},
    "qsurv-code": {"direct", "unit", "censoring"},
    "qsurv-unscaled": {"unscaled"},
}
"""What each changes. That code has no interpolation in time, another unit of the hazard and another censoring
bound. The paper does not say whether the simulated covariate is standardised."""
POPULATION = 200_000
"""The rows from which a family's rate and quantile are taken."""


@dataclass(frozen=True)
class InDataUnit(qs.methods.QSurv):
    """QSurv whose hazard is `softplus(f)` in the data's unit of time, and not in that of the crude rate.

    Attributes:
        crude_rate: The events over the time at risk, in the data's unit.
    """

    crude_rate: float = 1.0

    def prepare(self, data: TrainingData) -> HazardState:
        state = super().prepare(data)
        state["log_rate"] += np.log(np.log(2) / self.crude_rate)  # The softplus of zero is log 2.
        return state


class CensoredByQuantile(Simulated):
    """The same draws, with censoring that is uniform up to three times the 80th percentile of event times."""

    def rows(self, seed: int, fold: FoldName) -> Rows:
        family = qs.SIMULATORS[self.name]
        uncensored = replace(family, _censoring=lambda uniform: uniform * np.inf)
        bound = 3 * uncensored._draw(POPULATION, np.random.default_rng(0))["time"].quantile(0.8)
        censored = replace(family, _censoring=lambda uniform: uniform * bound)
        return Rows(*(censored._draw(self.size, np.random.default_rng(2 * seed + part)) for part in range(2)))


def ablation(name: str, family: str) -> tuple[dict[str, Any], Simulated]:
    """The keywords of `qs.fit`, and the data, of one of the `ABLATIONS`."""
    changes = ABLATIONS[name]
    keywords: dict[str, Any] = {"method": "qsurv"}
    if "direct" in changes:
        keywords["time_points"] = None
    if "unscaled" in changes:
        keywords["scaling"] = "none"
    if "unit" in changes:
        population = qs.simulate(family, POPULATION)
        keywords["method"] = InDataUnit(
            crude_rate=float(population["event"].sum() / population["time"].sum())
        )
    return keywords, (CensoredByQuantile if "censoring" in changes else Simulated)(family, ROWS)
