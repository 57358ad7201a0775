"""Simulated trials of whether the defaults find effects that change with time, and invent none."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import qsurv_jax as qs
from experiments.simulation.protocol import ROWS, figure_times
from qsurv_jax._base.arrays import Floats
from qsurv_jax.benchmarking.truth import l1_error

TRIALS = {
    "rising": "A constant ratio of 3, under a Gompertz baseline",
    "falling": "A constant ratio of 3, under a falling Weibull baseline",
    "oscillating": "Oscillating hazards",
    "counts": "20,000 subjects in 50 weighted rows, with a ratio of 2",
}
RATIO = 3.0
RATIO_ROWS = 3000
PERCENTILES = (5, 25, 50, 75, 95)
TIME_AT: dict[str, Callable[[Floats], Floats]] = {
    "rising": lambda cumulative: np.log1p(100 * cumulative) / 0.1,
    "falling": lambda cumulative: 60 * cumulative ** (1 / 0.6),
}
"""The inverses of the baselines' cumulative hazards."""


def trial_rows(name: str, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    if name == "oscillating":
        return qs.simulate(name, ROWS, seed=seed)
    if name == "counts":
        arm = random.integers(2, size=20_000)
        time = np.ceil(random.exponential(1 / (0.03 * 2**arm)))
        return pd.DataFrame({"treated": arm, "time": np.minimum(time, 24), "event": time <= 24})
    frame = pd.DataFrame(
        {"treated": random.integers(2, size=RATIO_ROWS), "z": random.normal(size=RATIO_ROWS)}
    )
    risk = RATIO ** frame["treated"].to_numpy() * np.exp(0.5 * frame["z"].to_numpy())
    failure = TIME_AT[name](random.exponential(1 / risk))
    censoring = random.uniform(20, 70, RATIO_ROWS)
    return frame.assign(time=np.minimum(failure, censoring), event=failure <= censoring)


def trial_scores(name: str, seed: int, keywords: dict[str, Any]) -> dict[str, float]:
    frame = trial_rows(name, seed)
    keywords = keywords | {"seed": seed, "progress": False}
    model = qs.fit(frame, **keywords)
    if name == "oscillating":
        groups = pd.DataFrame({"x": [0.0, 1.0]})
        times = figure_times(name)
        return {
            "hazard error": l1_error(
                model.hazard(groups, times), qs.SIMULATORS[name].hazard(groups, times), times
            )
        }
    if name == "counts":
        counted = qs.fit(frame.value_counts().reset_index(), weight="count", **keywords)
        return {
            "ratio from the counts": _overall_ratio(counted),
            "ratio from the subjects": _overall_ratio(model),
        }
    times = np.percentile(frame["time"][frame["event"]], PERCENTILES)
    ratios = qs.hazard_ratio(model, frame, "treated", values=[0, 1], times=times)["hazard_ratio"]
    return {f"ratio at percentile {each}": ratio for each, ratio in zip(PERCENTILES, ratios, strict=True)}


def _overall_ratio(model: qs.Model) -> float:
    untreated, treated = model.cumulative_hazard(pd.DataFrame({"treated": [0, 1]}), 24)[:, 0]
    return float(treated / untreated)
