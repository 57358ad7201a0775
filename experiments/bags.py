"""Does attention find a few instances that carry the risk? On simulated bags, by test rows."""

import argparse

import numpy as np
import pandas as pd

import qsurv_jax as qs

SHIFT = 6.0
HAZARD_RATIO = 4.0
HORIZON = 0.3


def simulate(rows: int, seed: int, direction: np.ndarray, largest: int = 200) -> pd.DataFrame:
    """Bags of standard normal instances. In 40%, one to five are `shifted`, and the hazard is higher."""
    random = np.random.default_rng(seed)
    is_affected = random.random(rows) < 0.4
    shift = (SHIFT * direction / np.linalg.norm(direction)).astype(np.float32)
    bags = []
    shifted: list[np.ndarray] = []
    for affected in is_affected:
        size = random.integers(10, largest + 1)
        bags.append(random.standard_normal((size, len(shift)), dtype=np.float32))
        shifted.append(
            random.choice(size, random.integers(1, 6), replace=False) if affected else np.zeros(0, int)
        )
        bags[-1][shifted[-1]] += shift
    failure = random.exponential(1 / np.where(is_affected, HAZARD_RATIO, 1))
    censoring = random.exponential(1 / 0.6, rows)
    outcome = {"time": np.minimum(failure, censoring), "event": failure <= censoring}
    return pd.DataFrame({"bag": bags, "shifted": shifted, **outcome})


def measure(seed: int, rows: int = 2000, width: int = 64, largest: int = 200) -> dict[str, float]:
    """Harrell's C of three risks on new rows, and how often the most attended instance is a shifted one."""
    direction = np.random.default_rng(seed).normal(size=width)
    training = simulate(rows, seed, direction, largest).drop(columns="shifted")
    test = simulate(rows, seed + 1000, direction, largest)
    model = qs.fit(training, inputs={"bag": qs.Bag()}, progress=False)
    cox = qs.fit_reference(training, inputs={"bag": qs.Bag()}, method="penalised-cox")
    risks = {
        "mean": cox.cumulative_hazard(test, [HORIZON])[:, 0],
        "attention": model.cumulative_hazard(test, [HORIZON])[:, 0],
        "truth": (test["shifted"].map(len) > 0).to_numpy(float),
    }
    outcome = qs.Outcome(test["time"], test["event"])
    scores = {name: qs.metrics.concordance(outcome, risk, max_weight=1) for name, risk in risks.items()}
    pairs = zip(model.attention(test), test["shifted"], strict=True)
    found = [weights.argmax() in shifted for weights, shifted in pairs if len(shifted)]
    gained = (scores["attention"] - scores["mean"]) / (scores["truth"] - scores["mean"])
    return scores | {"gained": gained, "found": float(np.mean(found))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    table = pd.DataFrame(map(measure, range(parser.parse_args().seeds)))
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())
