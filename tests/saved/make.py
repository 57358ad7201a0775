"""Writes the current format's fixtures: `python -m tests.saved.make`. A released format's stay."""

import json
import sys
from pathlib import Path

import numpy as np

import qsurv_jax as qs
from qsurv_jax.models import saving
from tests.cohorts import cohort, fit
from tests.saved import kinds

TIMES = [0, 5, 40, 120, 400]


def frame():
    """Simulated rows, with a missing value and the columns that every extension needs."""
    table = cohort(80, seed=7).round(2)
    table.loc[1, "age"] = np.nan
    ending = np.where(table.event == 0, "none", np.where(table.index % 3, "relapse", "death"))
    return table.assign(entry=(table.time / 4).round(2), weight=1 + table.index % 2, ending=ending)


FITS = {method: {"method": method} for method in qs.methods.METHODS} | {
    "defaults": {"preset": "default", "ensemble": 2},
    "baseline": {"baseline": True, "bumps": 11, "warp": True},
    "film": {"conditioning": "film", "batch_norm": True, "time_embedding": "time2vec", "time_points": None},
    "concat": {"conditioning": "concat", "link": "exp", "warp": True},
    "extensions": {"event": "ending", "causes": ["relapse", "death"], "entry": "entry", "weight": "weight"},
}
FITS["anchored"] = FITS["extensions"] | {"preset": "default", "weighting": "sampling", "cosines": 12}
RESUMED = {"features": ["age", "arm"], "epochs": 3}


def answers(model):
    rows = frame()[:3]
    return {
        "survival": model.survival(rows, TIMES).tolist(),
        "hazard": model.hazard(rows, TIMES).tolist(),
        "incidence": model.incidence(rows, TIMES).tolist(),
        "ibs": model.evaluate(frame(), protocol="paper").ibs.tolist(),
        "validation_loss": model.history.validation_loss.tolist(),
        "seen": model.was_fitted_on(frame()).mean(),
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{saving.VERSION}")
    if folder.exists():
        sys.exit(f"{folder} exists.")
    expected = {}
    for name, keywords in FITS.items():
        model = fit(
            frame(), **RESUMED | keywords, checkpoint=folder / "checkpoint" if name == "qsurv" else None
        )
        model.save(folder / name)
        expected[name] = answers(model)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    asked, rows = {}, kinds.frame()
    for name, kind in kinds.KINDS.items():
        model = kind.then(fit(rows, **RESUMED | kind.keywords, **kind.code), rows)
        model.save(folder / name, private=kind.private)
        asked[name] = kind.ask(model, rows[:3]).tolist()
    (folder / "kinds.json").write_text(json.dumps(asked) + "\n")
