"""Cohorts of the SurvSet collection (Drysdale 2022), on which the defaults were judged."""

from functools import partial
from pathlib import Path

import pandas as pd

from qsurv_jax.datasets.description import Dataset, Description
from qsurv_jax.datasets.formats import read_member
from qsurv_jax.datasets.sources import Wheel

WHEEL = Wheel("survset", "0.2.11", "43b71cfd96e764ef1708eaebcffc9cf6e5157babd69174d6484775ff0c88b229")
COHORTS = (
    *("Melanoma", "Pbc3", "pbc", "burn", "d.oropha.rec", "pharmacoSmoking", "stagec", "zinc", "wpbc"),
    *("hepatoCellular", "Dialysis", "dataDIVAT1", "prostate", "UnempDur", "divorce", "scania", "rhc"),
    *("DBCD", "DLBCL", "NSBCD", "nki70"),
)


def _read(cohort: str, folder: Path | None) -> pd.DataFrame:
    member = f"SurvSet/resources/pickles/{cohort}.pickle"
    raw = read_member(member, WHEEL.read(member, folder))
    numbers = raw.filter(regex="^num_").astype("float64")
    categories = raw.filter(regex="^fac_").astype("category")
    return pd.concat([numbers, categories, raw[["time", "event"]]], axis=1)


DATASETS = [
    Dataset(
        Description(
            name=f"survset/{cohort}",
            title=cohort,
            credit="SurvSet, collected by Erik Drysdale (2022), mostly from R packages.",
            terms="SurvSet is GPL-3, and each table keeps the terms of its source.",
        ),
        partial(_read, cohort),
    )
    for cohort in COHORTS
]
