"""The earlier names of what is now `qs.datasets`."""

import pandas as pd

from qsurv_jax import datasets
from qsurv_jax.datasets.catalog import Folder
from qsurv_jax.datasets.paper import COHORTS
from qsurv_jax.datasets.survset import COHORTS as SURVSET

__all__ = [
    "COHORTS",
    "SURVSET",
    "load_bladder",
    "load_cohort",
    "load_cosmesis",
    "load_raw",
    "load_survset",
    "load_validation_pair",
]


def load_cohort(name: str, folder: Folder = None) -> pd.DataFrame:
    return datasets.load(name, folder=folder)


def load_raw(name: str, folder: Folder = None) -> pd.DataFrame:
    return datasets.load(f"raw/{name}", folder=folder)


def load_survset(name: str) -> pd.DataFrame:
    return datasets.load(f"survset/{name}")


def load_cosmesis(folder: Folder = None) -> pd.DataFrame:
    return datasets.load("cosmesis", folder=folder)


def load_bladder(folder: Folder = None) -> pd.DataFrame:
    return datasets.load("bladder", folder=folder)


def load_validation_pair(folder: Folder = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    return datasets.load("rotterdam", folder=folder), datasets.load("gbsg-validation", folder=folder)
