"""Does `qs.tune(space=...)` improve a backbone of one's own? On simulated maps of risk, by test rows.

The backbone is random Fourier features (Rahimi and Recht 2007). Its default, a length scale of one standard
deviation, suits a map with broad features. The search is tried on such a map, and on a finer one.
"""

import argparse
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import qsurv_jax as qs

ROWS, TEST_ROWS = 2000, 4000
LENGTH_SCALES = {"broad": 1.0, "fine": 0.25}
"""Of the true log hazard, in standard deviations of a coordinate."""
WAVES = 200
SPACE = {"backbone__frequency": [0.5, 2.0, 4.0, 8.0]}
HORIZON = 2.0


class Fourier(nn.Module):
    """A layer on fixed sines and cosines of the covariates, whose length scale is 1 / `frequency`."""

    frequency: float = 1.0

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        angles = self.frequency * x @ jax.random.normal(jax.random.key(0), (x.shape[-1], 64))
        return nn.gelu(nn.Dense(32)(jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)))


def simulate(length_scale: float, seed: int) -> pd.DataFrame:
    """Exponential times, whose log hazard is a random field of unit variance over where people live."""
    random = np.random.default_rng(seed)
    place = random.uniform(-np.sqrt(3), np.sqrt(3), (ROWS + TEST_ROWS, 2))
    angles = place @ random.normal(0, 1 / length_scale, (2, WAVES)) + random.uniform(0, 2 * np.pi, WAVES)
    log_hazard = np.sqrt(2 / WAVES) * np.cos(angles).sum(axis=1)
    failure = random.exponential(np.exp(-log_hazard))
    censoring = random.uniform(0, 4, len(place))
    frame = pd.DataFrame(place, columns=["east", "north"])
    return frame.assign(time=np.minimum(failure, censoring), event=failure <= censoring)


def scores(name: str, seed: int) -> list[dict[str, object]]:
    """The test scores of the default model, and of the backbone before and after the search."""
    frame = simulate(LENGTH_SCALES[name], seed)
    train, test = frame[:ROWS], frame[ROWS:]
    search = qs.tune(train, backbone=Fourier(), space=SPACE, seed=seed, progress=False)
    models = {
        "default model": (qs.fit(train, seed=seed, progress=False), np.nan),
        "untuned": (qs.fit(train, backbone=Fourier(), seed=seed, progress=False), Fourier.frequency),
        "tuned": (search.model, search.trials["backbone__frequency"].iloc[0]),
    }
    return [
        {"map": name, "seed": seed, "model": label, "frequency": frequency}
        | model.evaluate(test, horizons=[HORIZON])[["ibs", "concordance"]].iloc[0].to_dict()
        for label, (model, frequency) in models.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.own_search", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="default: %(default)s")
    parser.add_argument(
        "--out", type=Path, default=Path("results/own_search.csv"), help="default: %(default)s"
    )
    options = parser.parse_args()
    rows = []
    for seed in range(options.seeds):
        for name in LENGTH_SCALES:
            rows += scores(name, seed)
            qs.write_table(pd.DataFrame(rows), options.out)
    table = pd.DataFrame(rows)
    print(table.groupby(["map", "model"], sort=False)[["ibs", "concordance"]].mean().round(4))
    ibs = table.pivot(index=["map", "seed"], columns="model", values="ibs")
    print("IBS, tuned over untuned:")
    print((ibs["tuned"] / ibs["untuned"]).groupby("map").agg(["mean", "min", "max"]).round(3))


if __name__ == "__main__":
    main()
