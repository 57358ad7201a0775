"""Fitting on most subjects, so that a report can judge on the rest."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

import qsurv_jax as qs
from qsurv_jax._base.errors import InputError
from qsurv_jax.cli.console import say
from qsurv_jax.data.encoding.cautions import Caution
from qsurv_jax.data.encoding.cohort import Cohort
from qsurv_jax.data.encoding.keywords import TableCall
from qsurv_jax.data.encoding.rows import chosen_rows
from qsurv_jax.models.evaluation.sample import check_one_event_each
from qsurv_jax.models.neural import Model


def fit_with_test(keywords: dict[str, Any], share: float) -> tuple[Model, pd.DataFrame, pd.DataFrame]:
    """The model, its rows, and those of a stratified share of the subjects, which it has not seen."""
    cohort = Cohort.from_keywords(cast(TableCall, keywords))
    check_one_event_each(cohort.outcome, cohort.columns)
    frame = cohort.frames[0]
    outcome = cohort.outcome[: len(frame)]  # It groups rows that repeat a subject, declared or noticed.
    # Subjects are dealt to the folds in turn, so evenly spaced folds are a stratified sample.
    fold = qs.assign_folds(outcome, 1000, seed=keywords["seed"])
    held = np.ceil((fold + 1) * share - 1e-9) > np.ceil(fold * share - 1e-9)
    if not (outcome.event[held].any() and outcome.event[~held].any()):
        raise InputError("There are too few events to both fit and test. Use `qsurv fit`, or more rows.")
    say(f"Holding out {held.sum():,} rows with {np.count_nonzero(outcome.event[held]):,} events as a test.")
    # A rare way of being censored may occur in the test rows alone.
    part = {"frame": frame[~held], "censored_value": cohort.columns.censored_value}
    with warnings.catch_warnings(action="ignore", category=Caution):  # The whole table's have been given.
        model = qs.fit(**keywords | part)
    bounds = bool(keywords.get("take_bounds"))
    if notes := chosen_rows(keywords["frame"], cohort.columns, take_bounds=bounds).notes:
        reading = f"Before test rows were held out: {' '.join(notes)} {model.schema.reading}"
        model = replace(model, schema=replace(model.schema, reading=reading))
    return model, frame[~held], frame[held]
