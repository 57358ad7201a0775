"""Real cohorts that come with scikit-survival and lifelines, whose documentation credits each study."""

import pandas as pd
from lifelines.datasets import load_lung, load_rossi
from sksurv.datasets import load_aids, load_veterans_lung_cancer, load_whas500

from experiments.peers.exchange import Values


def cohorts() -> Values:
    """Each cohort as `csv` text with `time` and `event` columns, and the names of its `categorical` ones."""
    frames = {}
    for name, load in {
        "whas500": load_whas500,
        "veterans": load_veterans_lung_cancer,
        "aids": load_aids,
    }.items():
        covariates, outcome = load()
        event, time = (outcome[field] for field in outcome.dtype.names)
        frames[name] = covariates.assign(time=time, event=event.astype(int))
    frames["rossi"] = load_rossi().rename(columns={"week": "time", "arrest": "event"})
    frames["lung"] = load_lung().drop(columns="inst").rename(columns={"status": "event"})
    return {"cohorts": {name: _packed(frame) for name, frame in frames.items()}}


def _packed(frame: pd.DataFrame) -> Values:
    return {"csv": frame.to_csv(index=False), "categorical": list(frame.select_dtypes("category"))}
