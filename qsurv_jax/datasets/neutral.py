"""The neutral benchmark of Burk et al.: 34 cohorts, their authors' folds, and 17 learners' scores."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import InputError
from qsurv_jax.datasets.checks import HASHES, reading, verified
from qsurv_jax.datasets.description import Dataset, Description
from qsurv_jax.datasets.sources import GITHUB, Original, find, obtain
from qsurv_jax.io.tables.reading import read_table

REPOSITORY = f"{GITHUB}/slds-lmu/paper_2023_survival_benchmark/68e556353ae4c9e61068be57f20e730a8a8badb7"
CREDIT = (
    "Burk et al., A Large-Scale Neutral Comparison Study of Survival Models on Low-Dimensional Data "
    "(arXiv 2406.04098), which names each cohort's source."
)
TERMS = "The benchmark's repository is GPL, and each cohort keeps the terms of its source."
COHORTS = (
    *("aids.id", "aids2", "bladder0", "CarpenterFdaData", "cat_adoption", "channing", "check_times", "child"),
    *("colrec", "cost", "dataFTR", "dataSTR", "e1684", "flchain", "gbsg", "grace", "hdfail", "kidtran"),
    *("liver", "lung", "metabric", "mgus", "nafld1", "nwtco", "ova", "rdata", "std", "support", "tumor"),
    *("uis", "veteran", "wa_churn", "wbc1", "whas"),
)
NOT_REPEATED = {"check_times", "child", "colrec", "hdfail", "support"}
"""The authors cross-validated these once. Of the others' repeats, the first two are given."""
FOLDS = 3
LEARNERS = (
    *("AFT", "AK", "CIF", "CPH", "CoxB", "Flex", "GAM", "GLMN", "KM", "MBSTCox", "NCV", "NEL", "ORSF", "Pen"),
    *("RAN", "RFSRC", "XGBCox"),
)
SCORE_DECIMALS = 7
REMOVE = "Remove it to have the authors' files downloaded."


def _repeats(cohort: str) -> tuple[str, ...]:
    return ("split0",) if cohort in NOT_REPEATED else ("split0", "split1")


def _original(name: str) -> Original:
    return Original(f"{REPOSITORY}/{name}", "neutral", name, HASHES.get(f"neutral/{name}"))


def _read(cohort: str, folder: Path | None) -> pd.DataFrame:
    """The cohort, from one table that has the folds as columns, or else from the authors' two files."""
    name = f"neutral/{cohort}"
    joined = find(folder, "neutral", f"{cohort}.csv.gz")
    if joined is not None:
        with reading(joined, name, REMOVE):
            return verified(name, _tidied(pd.read_csv(joined), cohort))
    files = [_original(f"{part}/{cohort}.csv") for part in ("datasets", "resamplings/repeated_cv")]
    table, resamplings = (pd.read_csv(path) for path in obtain(name, files, folder))
    tests = resamplings[resamplings["set"] == "test"]
    for repeat, level in enumerate(_repeats(cohort)):
        of_repeat = tests[(tests["iteration"] - 1) // FOLDS == repeat]
        table[level] = pd.Series(of_repeat["iteration"].to_numpy(), index=of_repeat["row_id"] - 1)
    return _tidied(table, cohort)


def _tidied(table: pd.DataFrame, cohort: str) -> pd.DataFrame:
    """Covariates, `time` and `event`, with the row's number and its folds as the index."""
    indexed = table.assign(row=np.arange(len(table))).set_index(["row", *_repeats(cohort)])
    covariates = indexed.drop(columns=["time", "status"])
    types = dict.fromkeys(covariates.select_dtypes(exclude="number"), "category")
    types |= dict.fromkeys(covariates.select_dtypes("bool"), "int64")
    time = indexed["time"].astype("float64")
    return covariates.astype(types).assign(time=time, event=indexed["status"].astype("int64"))


def read_scores(folder: Path | None) -> pd.DataFrame:
    """The published scores, from an extract in the folder, or else from the authors' R file."""
    title = "The neutral benchmark's table of scores"
    extract = find(folder, "neutral", "published.csv")
    if extract is not None:
        with reading(extract, "the published scores", REMOVE):
            return _scores_of_our_folds(pd.read_csv(extract))
    original = _original("results/production/scores.rds")
    [path] = obtain(title, [original], folder)
    try:
        with reading(path, "the published scores", f"They should be those of {original.url}"):
            scores = read_table(path)
            # Each learner was also tuned for concordance. One that needs no tuning lists both measures.
            return _scores_of_our_folds(scores[scores["tune_measure"].astype(str).str.contains("isbs")])
    except InputError:
        original.cached.unlink(missing_ok=True)
        raise


def _scores_of_our_folds(scores: pd.DataFrame) -> pd.DataFrame:
    cohorts = scores["task_id"].astype(str)
    table = pd.DataFrame(
        {
            "dataset": "neutral/" + cohorts,
            "learner": scores["learner_id"].astype(str),
            "iteration": scores["iteration"].astype("int64"),
            "isbs": scores["isbs"].astype("float64").round(SCORE_DECIMALS),
        }
    )
    last_iteration = cohorts.map({cohort: FOLDS * len(_repeats(cohort)) for cohort in COHORTS})
    table = table[table["learner"].isin(LEARNERS) & (table["iteration"] <= last_iteration)]
    table = table.sort_values(["dataset", "learner", "iteration"], ignore_index=True)
    return verified("neutral/published", table)


DATASETS = [
    Dataset(
        Description(
            name=f"neutral/{cohort}", title=cohort, credit=CREDIT, terms=TERMS, folds=_repeats(cohort)
        ),
        partial(_read, cohort),
    )
    for cohort in COHORTS
]
