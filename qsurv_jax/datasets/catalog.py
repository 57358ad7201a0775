"""`load`, `names`, `describe` and `published`: the cohorts of every collection, under one set of names."""

import copy
import os
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from qsurv_jax._base.errors import InputError, check_choice, suggestion
from qsurv_jax.datasets import neutral, paper, r_tables, survset, tcga
from qsurv_jax.datasets.description import Dataset, Description

Folder = str | os.PathLike[str] | None

GROUPS: dict[str, list[Dataset]] = {
    "paper": paper.DATASETS,
    "raw": paper.RAW_DATASETS,
    "examples": r_tables.DATASETS,
    "survset": survset.DATASETS,
    "neutral": neutral.DATASETS,
    "tcga": tcga.SLIDE_DATASETS,
    "tcga-omics": tcga.OMICS_DATASETS,
}
DATASETS = {dataset.description.name: dataset for group in GROUPS.values() for dataset in group}


def load(name: str, *, folder: Folder = None) -> pd.DataFrame:
    """A public cohort, from your folder, or else downloaded once and kept in the cache.

    Folds and identifiers are levels of the index, so that `fit` never takes them for covariates.
    Missing values stay missing.

    Args:
        name: One of `names()`, such as "gbsg", "neutral/veteran" or "tcga/blca".
        folder: Where to look first for the files; by default `QSURV_DATA`. Nothing is written there.

    Returns:
        The covariates, with codes as categories, then `time` and `event`. A table with another kind of
        outcome needs `fit(frame, **frame.attrs["keywords"])`. `attrs` has all the fields of `describe`,
        `credit` and `terms` among them.

    Raises:
        InputError: If a file is not the published one, or cannot be had. The message says what to fetch
            and where to put it.
    """
    dataset = _dataset(name)
    frame = dataset.read(_folder(folder))
    frame.attrs.update(asdict(dataset.description))
    return frame


def names(group: str | None = None) -> list[str]:
    """The names that `load` takes.

    Args:
        group: "paper", "raw", "examples", "survset", "neutral", "tcga" or "tcga-omics"; by default all.

    Returns:
        The names, in a fixed order.

    Examples:
        >>> names("paper")
        ['gbsg', 'metabric', 'nwtco', 'flchain', 'framingham', 'support2']
    """
    if group is None:
        return list(DATASETS)
    check_choice("group of cohorts", group, GROUPS)
    return [dataset.description.name for dataset in GROUPS[group]]


def describe(name: str) -> Description:
    """A cohort's credit and terms, and how to fit and split it. No file is read.

    Returns:
        A frozen record of the `name`, `title`, `credit`, `terms` and `unit` of time; the `keywords` that
        `fit` needs for the table; and `folds`, the levels of the index that hold the authors' folds.

    Examples:
        >>> describe("neutral/veteran").folds
        ('split0', 'split1')
    """
    return copy.deepcopy(_dataset(name).description)


def published(group: str, *, folder: Folder = None) -> pd.DataFrame:
    """The scores that a benchmark's authors published, on the folds that `load` gives.

    Args:
        group: "neutral", for the 17 learners of Burk et al.
        folder: As for `load`.

    Returns:
        A row for each `dataset`, `learner` and `iteration`, with its integrated Brier score, `isbs`.
        `attrs` has the `credit` and `terms`.
    """
    check_choice("benchmark", group, ["neutral"])
    scores = neutral.read_scores(_folder(folder))
    scores.attrs.update(credit=neutral.CREDIT, terms=neutral.TERMS)
    return scores


def _dataset(name: str) -> Dataset:
    if isinstance(name, str) and name in DATASETS:
        return DATASETS[name]
    if isinstance(name, str) and name in GROUPS:
        raise InputError(f"{name!r} is a group of cohorts.", f"Choose from {', '.join(names(name))}.")
    alike = [repr(known) for known in DATASETS if f"/{known}".lower().endswith(f"/{name}".lower())]
    advice = f"Did you mean {' or '.join(alike)}?" if alike else suggestion(name, DATASETS)
    raise InputError(f"Unknown cohort {name!r}.", f"{advice} `qs.datasets.names()` lists them all.")


def _folder(given: Folder) -> Path | None:
    named = given or os.environ.get("QSURV_DATA")
    if not named:
        return None
    folder = Path(named).expanduser()
    if folder.is_file():
        raise InputError(f"{folder} is a file.", "Give the folder that holds it.")
    return folder
