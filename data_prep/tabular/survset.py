"""Further cohorts for judging the defaults, from the SurvSet collection (Drysdale 2022)."""

import io

import pandas as pd

from data_prep.tabular.wheels import Wheel
from qsurv_jax import InputError

WHEEL = Wheel("survset", "0.2.11", "43b71cfd96e764ef1708eaebcffc9cf6e5157babd69174d6484775ff0c88b229")
SURVSET = (
    *("Melanoma", "Pbc3", "pbc", "burn", "d.oropha.rec", "pharmacoSmoking", "stagec", "zinc", "wpbc"),
    *("hepatoCellular", "Dialysis", "dataDIVAT1", "prostate", "UnempDur", "divorce", "scania", "rhc"),
    *("DBCD", "DLBCL", "NSBCD", "nki70"),
)


def load_survset(name: str) -> pd.DataFrame:
    """The covariates, then `time` and `event`. Those named `fac_...` are categories."""
    if name not in SURVSET:
        raise InputError(f"Unknown cohort {name!r}. Choose from {', '.join(SURVSET)}.")
    # A pickle, from a wheel whose hash has been checked.
    raw = pd.read_pickle(io.BytesIO(WHEEL.read(f"SurvSet/resources/pickles/{name}.pickle")))
    numbers = raw.filter(regex="^num_").astype("float64")
    categories = raw.filter(regex="^fac_").astype("category")
    return pd.concat([numbers, categories, raw[["time", "event"]]], axis=1).reset_index(drop=True)
