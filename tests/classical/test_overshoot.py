"""Penalised Cox where Newton's step overshoots, because a few rows swamp their risk sets."""

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs


@pytest.mark.parametrize(
    ("seed", "rows", "carriers"), [(20, 2000, 2), (21, 100, 5), (23, 2000, 5), (46, 400, 2), (50, 2000, 5)]
)
def test_a_rare_and_very_strong_effect_is_found(seed, rows, carriers):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "rare": (np.arange(rows) < carriers) * 1.0,
            "a": random.normal(size=rows),
            "c": random.lognormal(size=rows),
        }
    )
    frame["time"] = random.exponential(np.exp(-frame["a"] - 6 * frame["rare"]))
    frame["event"] = random.random(rows) < 0.8
    model = qs.fit_reference(frame, method="penalised-cox")
    pair = pd.DataFrame({"rare": [1.0, 0.0], "a": 0.0, "c": 1.0})
    carrier, other = model.cumulative_hazard(pair, [1.0])[:, 0]
    assert np.log(carrier / other) == pytest.approx(6, abs=1.5)
