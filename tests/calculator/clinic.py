"""A simulated clinic whose patients can be recognised: no two share a time or a measurement."""

from dataclasses import replace

import numpy as np
import pandas as pd

CAUSES = {"time": "years", "event": "status", "causes": ["relapse", "death"]}
QUICK = {"epochs": 4, "ensemble": 2, "hidden": (8, 8), "progress": False}
RARE_COUNT = 7
HEAP = 1.2345678


def clinic(rows=400, seed=0):
    """Two causes, with a curved effect, an interaction, crossing hazards, missing values and a rare stage."""
    random = np.random.default_rng(seed)
    age = random.normal(62, 11, rows)
    log_marker = random.normal(0, 0.9, rows)
    smoker = random.integers(0, 2, rows)
    sex = random.choice(["f", "m"], rows)
    stage = np.append(["IV"] * RARE_COUNT, random.choice(["I", "II", "III"], rows - RARE_COUNT))
    risk = ((age - 62) / 20) ** 2 + 0.5 * (stage == "III") + 1.5 * log_marker * smoker
    relapse = 6 * (random.exponential(size=rows) / np.exp(risk)) ** (1 / np.where(sex == "f", 2.5, 0.9))
    death = random.exponential(14 * np.exp((62 - age) / 15))
    times = np.stack([relapse, death, random.uniform(2, 11, rows)])
    return pd.DataFrame(
        {
            "age": age,
            "marker": np.where(random.random(rows) < 0.1, np.nan, 30 * np.exp(log_marker)),
            "stage": stage,
            "smoker": smoker,
            "sex": np.where(random.random(rows) < 0.08, None, sex),
            "centre": random.choice(["Graz", "Leeds", "Oslo"], rows),
            "years": times.min(axis=0),
            "status": np.array(["relapse", "death", "alive"])[times.argmin(axis=0)],
        }
    )


def one_cause(rows=400, seed=0):
    """The same with either cause as the event, and a tenth of the patients having it at one odd time."""
    frame = clinic(rows, seed)
    frame["event"] = (frame.pop("status") != "alive").astype(int)
    frame.loc[5::10, ["years", "event"]] = HEAP, 1
    return frame


def in_wards(frame):
    """The table with a column of clusters."""
    return frame.assign(ward=[f"ward-{row % 40}x" for row in range(len(frame))])


def with_state(model, **values):
    """The model with these entries of every fit's state filled with these values."""

    def changed(fitted):
        filled = {name: np.full_like(fitted.states[name], value) for name, value in values.items()}
        return replace(fitted, states={**fitted.states, **filled})

    return replace(model, fitted=changed(model.fitted), half_samples=tuple(map(changed, model.half_samples)))
