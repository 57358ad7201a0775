"""One small cohort and one small network, so that most tests share their compiled programs."""

from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd

import qsurv_jax as qs
from qsurv_jax.training.unused import IMPLIED

SMALL = {
    "preset": "paper",
    "hidden": (8,),
    "rank": 4,
    "time_width": 8,
    "batch_size": 64,
    "epochs": 20,
    "learning_rate": 0.02,
    "progress": False,
}
SIZES = ("hidden", "rank", "time_width", "bins")


def cohort(rows=400, seed=0):
    """Weibull times in days, whose hazard rises with `age` and in `arm` b. It encodes to three inputs."""
    random = np.random.default_rng(seed)
    age, treated = random.normal(60, 10, rows), random.random(rows) < 0.5
    failure = 100 * (random.exponential(size=rows) / np.exp((age - 60) / 10 + treated)) ** (1 / 1.5)
    censoring = random.uniform(20, 250, rows)
    time, event = np.minimum(failure, censoring), (failure <= censoring).astype(int)
    return pd.DataFrame({"age": age, "arm": np.where(treated, "b", "a"), "time": time, "event": event})


def _small(keywords):
    """The keywords over `SMALL`. Its sizes stand in for a preset, so a method may leave them unused."""
    return SMALL | {"bins": 12} | keywords | {IMPLIED: frozenset({"preset", *SIZES} - keywords.keys())}


def fit(frame=None, **keywords):
    return qs.fit(cohort() if frame is None else frame, **_small(keywords))


def call(**keywords):
    """The keywords of `fit`, as `fit_many` and `tune_many` take them."""
    return {name: value for name, value in _small(keywords).items() if name != "progress"}


def planned_run(**keywords):
    """What `fit` hands to the training loop, with nothing trained."""
    with (
        mock.patch("qsurv_jax.training.fit.train", side_effect=InterruptedError) as train,
        suppress(InterruptedError),
    ):
        qs.fit_many([keywords], progress=False)
    return train.call_args.args[0][0]


def multicentre(sizes=(150,) * 4, levels=1.0, slopes=1.0, seed=0):
    """Centres A, B, ... whose hazards are 0.4 `levels` exp(`slopes` (0.7 a - 0.4 b)), about half censored."""
    random = np.random.default_rng(seed)
    centre = np.repeat(np.arange(len(sizes)), sizes)
    level, slope = (np.broadcast_to(each, len(sizes))[centre] for each in (levels, slopes))
    a, b = random.normal(size=(2, len(centre)))
    failure = random.exponential(size=len(centre)) / (0.4 * level * np.exp(slope * (0.7 * a - 0.4 * b)))
    censoring = random.uniform(0.2, 4, len(centre))
    names = [chr(ord("A") + code) if len(sizes) <= 26 else code for code in centre]
    time, event = np.minimum(failure, censoring), (failure <= censoring).astype(int)
    return pd.DataFrame({"a": a, "b": b, "centre": names, "time": time, "event": event})
