"""A stored model of each further kind of outcome and input, and what is asked of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import qsurv_jax as qs
from tests.backbones import Shallow, TinyConv
from tests.cohorts import cohort

TIMES = [5, 40, 120]


def frame():
    table = cohort(80, seed=7).round(2)
    left, key = table.time // 20 * 20, np.arange(80)
    ending = np.where(key % 2, np.where(table.event, "death", "none"), "relapse")
    steps = {"id": key // 2, "start": 60 * (key % 2), "stop": 60 + table.time * (key % 2), "ending": ending}
    # It acts only through its product with `side`.
    table["signed"] = np.where(key % 2, 1, -1) * (table.time.rank() - 40) + 25 * np.sin(key)
    table["genes"] = list(map(signal, key))
    table["slide"] = [np.resize(signal(each), (1 + each % 7, 4)) if each % 9 != 1 else None for each in key]
    table["scan"] = [np.resize(signal(each), (12, 12, 12)) for each in key]
    for index in range(3):
        table[f"assay {index}"] = np.cos((index + 1) * key)
    return table.assign(side=key % 2, left=left, right=(left + 20).where(table.event == 1), key=key, **steps)


def signal(key):
    return np.sin((key + 1) * np.arange(6, dtype=np.float32))


def picture(key):
    return np.resize(signal(int(key)) / 2 + 0.5, (16, 16, 1))


class Kind(NamedTuple):
    keywords: dict
    ask: Callable = lambda model, rows: model.survival(rows, TIMES)
    code: dict = {}  # noqa: RUF012
    then: Callable = lambda model, rows: model
    private: bool = False


DEFAULT = {"preset": "default", "ensemble": 2}
RECURRENT = {"recurrent": True, "subject": "id", "entry": "start", "time": "stop", "event": "ending"}
KINDS = {
    "bounds": Kind(DEFAULT | {"bounds": ("left", "right")}),
    "resolution": Kind({"time": "stop", "resolution": 20, "missing": 999, "where": "key!=3"}),
    "recurrent": Kind(
        RECURRENT | {"causes": ["relapse", "death"], "terminal": "death"},
        lambda model, rows: model.mean_count(rows, TIMES),
    ),
    "intervals": Kind(DEFAULT | {"intervals": 4}, lambda model, rows: np.stack(model.interval(rows, TIMES))),
    "products": Kind(DEFAULT | {"features": ["signed", "side"]}),
    "inputs": Kind({"inputs": "key"}, code={"backbone": Shallow(), "reader": signal}),
    "pictures": Kind(
        {"image": "key", "image_size": 16}, code={"backbone": TinyConv(), "image_reader": picture}
    ),
    "declared": Kind(DEFAULT | {"inputs": {"genes": "vector", "slide": "bag"}}),
    "scan": Kind({"inputs": {"scan": qs.Scan(voxel_size=2.0)}}),
    "blocks": Kind(
        DEFAULT | {"features": ["age", "assay 0", "assay 1", "assay 2"], "blocks": {"assay": "assay*"}}
    ),
    "groups": Kind(DEFAULT | {"features": ["age"], "strata": "arm", "frailty": "id"}),
    "recalibrated": Kind(
        DEFAULT, then=lambda model, rows: model.recalibrate(rows.assign(time=rows.time / 2), slope=True)
    ),
    "private": Kind(DEFAULT, private=True),
    "tail": Kind(
        DEFAULT,
        lambda model, rows: model.hazard(
            pd.DataFrame({"x": [-0.9, 0, 0.9]}), model.max_time * np.array([0.1, 0.5, 1])
        ),
        then=lambda model, rows: qs.fit(qs.simulate("gamma", 2000), ensemble=1, progress=False),
    ),
}
