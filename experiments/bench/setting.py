"""What the parts share: the two Pythons, the sizes, and the simulated cohort."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import qsurv_jax as qs
from experiments.peers.exchange import Values, call
from experiments.simulation.protocol import ROWS
from qsurv_jax.benchmarking.truth import GRID_TIMES, errors

T = TypeVar("T")
FAMILY = "weibull"
TEST_ROWS = 500
THREADS = (1, 2)
# A compiled program kept on disk would hide compilation, and the rest would change the cores in use.
UNSET = ("JAX_COMPILATION_CACHE_DIR", "JAX_NUM_CPU_DEVICES", "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE")


@dataclass(frozen=True)
class Bench:
    """The options of a run of the benchmark.

    `quick` shrinks all work to a check that the parts run, and leaves JAX's cache as it is.
    """

    peers: str | None = None
    data: Path | None = None
    quick: bool = False

    def ours(self, function: str, **arguments: Any) -> Values:
        return call(sys.executable, f"experiments.bench.work.{function}", arguments, self.environment)

    def peer(self, function: str, **arguments: Any) -> Values:
        if self.peers is None:
            raise qs.InputError("This part needs --peers, a Python with experiments/peers/requirements.txt.")
        return call(self.peers, f"experiments.peers.{function}", arguments, self.environment)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @property
    def environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if self.quick or name not in UNSET}
        return inherited | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": str(self.quick).lower()}

    @property
    def epochs(self) -> int:
        return self.size(200, 2)

    @property
    def simulation(self) -> Values:
        """The keywords of `qs.fit` for the paper's simulation."""
        return {"preset": "paper-simulation", "epochs": self.epochs}

    @property
    def default(self) -> Values:
        return self.size({}, {"epochs": 1})

    def simulated(self, seed: int = 0, test_rows: int = TEST_ROWS, times: int = GRID_TIMES) -> Values:
        """A training `table`, the covariates of `test` rows, and a `grid` that spans the training times."""
        frame = qs.simulate(FAMILY, self.size(ROWS, 200), seed=2 * seed)
        test = qs.simulate(FAMILY, test_rows, seed=2 * seed + 1)[["x"]].to_numpy()
        grid = np.linspace(frame["time"].min(), frame["time"].max(), times)
        return {"table": frame.to_numpy(float), "test": test, "grid": grid}


def folds_of(table: NDArray[Any]) -> NDArray[np.int64]:
    """Stratified fifths, from which the peers take their validation rows."""
    return qs.assign_folds(qs.Outcome(table[:, -2], table[:, -1]))


def mean_errors(answer: Values, data: Values, fits: int, *, steps: bool) -> pd.Series:
    """The simulation study's L1 errors, averaged over the first `fits` of an answer's curves."""

    def of(index: int) -> dict[str, float]:
        model = SimpleNamespace(
            cumulative_hazard=lambda *_: answer["cumulative_hazard"][index],
            hazard=lambda *_: answer["hazard"][index],
        )
        test = pd.DataFrame({"x": data["test"][:, 0]})
        return errors(model, qs.SIMULATORS[FAMILY], test, data["grid"], steps=steps)

    return pd.DataFrame(map(of, range(fits))).mean()


def in_words(scores: pd.Series) -> str:
    return f"L1 survival {scores['survival']:.4f}, hazard {scores['hazard']:.4f}"
