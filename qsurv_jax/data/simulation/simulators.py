"""The paper's simulated cohorts, and the true curves to judge a fitted model by."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from types import MappingProxyType

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, check_choice, first_few
from qsurv_jax._base.limits import check_limit
from qsurv_jax.data.simulation import distributions
from qsurv_jax.data.simulation.distributions import Distribution

_CENSORED_SHARE = 0.2


@dataclass(frozen=True)
class Simulator:
    """A known law of event times, which answers like a fitted model.

    Each curve takes a frame with the column `x` and a list of times, and gives an array (rows, times).

    Attributes:
        binary: Whether `x` is 0 or 1 with equal odds. Otherwise it is uniform between -1 and 1.
    """

    _law: Distribution
    binary: bool = False
    # Turns standard uniform draws into censoring times. The default is uniform, solved for 20% censoring.
    _censoring: Callable[[Floats], Floats] | None = field(default=None, repr=False)

    def survival(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        """The true probability of no event by each time."""
        return np.exp(-self.cumulative_hazard(frame, times))

    def hazard(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        """The true hazard. At time zero it is infinite for a Weibull law of shape below one."""
        return self._curve(self._law.hazard, frame, times)

    def cumulative_hazard(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        """The true cumulative hazard, still accurate where survival rounds to zero."""
        return self._curve(self._law.cumulative_hazard, frame, times)

    def _curve(
        self, curve: Callable[[Floats, Floats], Floats], frame: pd.DataFrame, times: ArrayLike
    ) -> Floats:
        x, grid = _covariate(frame, lowest=0 if self.binary else -1), _query_times(times)
        check_limit("predicted values", len(x) * len(grid), "The answer", "Ask for fewer rows or times.")
        with np.errstate(all="ignore"):  # time zero and the far tail pass through infinities on purpose
            return curve(x[:, None], grid)

    def _draw(self, rows: int, random: np.random.Generator) -> pd.DataFrame:
        x = random.integers(2, size=rows).astype(float) if self.binary else random.uniform(-1, 1, rows)
        failure = self._law.inverse(x, random.standard_exponential(rows))
        uniform = 1 - random.random(rows)  # never zero
        censoring = self._censoring(uniform) if self._censoring else uniform * _censoring_bound(self._law)
        event = (failure <= censoring).astype(np.int64)
        return pd.DataFrame({"x": x, "time": np.minimum(failure, censoring), "event": event})


SIMULATORS: Mapping[str, Simulator] = MappingProxyType(
    {
        "exponential": Simulator(distributions.Exponential()),
        "weibull": Simulator(distributions.Weibull()),
        "gamma": Simulator(distributions.Gamma()),
        "gompertz": Simulator(distributions.Gompertz()),
        "lognormal": Simulator(distributions.LogNormal()),
        "loglogistic": Simulator(distributions.LogLogistic()),
        "crossing": Simulator(distributions.Crossing(), True, lambda uniform: 2 * uniform),
        "oscillating": Simulator(distributions.Oscillating(), True, lambda uniform: -3 * np.log(uniform)),
    }
)


def simulate(name: str, rows: int = 2000, *, seed: int = 0) -> pd.DataFrame:
    """Draw a simulated cohort with the columns `x`, `time` and `event`.

    In the six families `x` is uniform between -1 and 1, and censoring is uniform up to the bound that
    censors 20% of the population. In `crossing` and `oscillating` `x` is 0 or 1, and censoring is uniform
    up to 2 and exponential with rate 1/3. `SIMULATORS[name]` holds the true curves.

    Args:
        name: `exponential`, `weibull`, `gamma`, `gompertz`, `lognormal`, `loglogistic`, `crossing` or
            `oscillating`.
        rows: The number of subjects.
        seed: The same seed gives the same table.

    >>> frame = simulate("crossing", 100)
    >>> SIMULATORS["crossing"].survival(frame, [0.5, 1.0]).shape
    (100, 2)
    """
    check_choice("simulator", name, SIMULATORS)
    for what, value, least in (("rows", rows, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    check_limit("rows", rows, "The simulation", "Ask for fewer.")
    return SIMULATORS[name]._draw(rows, np.random.default_rng(seed))


@cache
def _censoring_bound(law: Distribution) -> float:
    """Solve P(C < T) = 20% for C uniform on (0, bound). That chance is the mean survival up to the bound."""
    nodes, weights = leggauss(48)
    low, high = 0.0, 1000.0
    for _ in range(36):
        bound = (low + high) / 2
        survival = np.exp(-law.cumulative_hazard(nodes[:, None], bound * (nodes + 1) / 2))
        low, high = (bound, high) if weights @ survival @ weights / 4 > _CENSORED_SHARE else (low, bound)
    return bound


def _covariate(frame: pd.DataFrame, lowest: int) -> Floats:
    if not isinstance(frame, pd.DataFrame) or list(frame.columns).count("x") != 1:
        raise InputError("The true curves need a DataFrame with one column 'x', as `simulate` gives.")
    x = pd.to_numeric(frame["x"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    outside = ~((x >= lowest) & (x <= 1))
    if outside.any():
        raise InputError(
            f"Column 'x' must hold numbers from {lowest} to 1, where this law is defined; "
            f"correct or drop rows {first_few(frame.index[outside])}."
        )
    return x


def _query_times(times: ArrayLike) -> Floats:
    try:
        grid = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be a list of numbers: {error}") from None
    if grid.ndim != 1:
        raise InputError(f"times must be a flat list, not of shape {grid.shape}.")
    check_limit("query times", len(grid), "times", "Use a coarser grid.")
    bad = np.flatnonzero(~np.isfinite(grid) | (grid < 0))
    if bad.size:
        raise InputError(f"times must be finite and not negative; see positions {first_few(bad)}.")
    return grid
