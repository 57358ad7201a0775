"""Harrell's C of out-of-fold risks, and its bootstrap, in which all models get the same resamples."""

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax.models.predictor import Predictor

RESAMPLES = 2000


def risk(model: Predictor, training: pd.DataFrame, test: pd.DataFrame) -> Floats:
    """Every model's risk score: minus the mean survival time, restricted to the last training event."""
    return -model.rmst(test, training["time"][training["event"] == 1].max())


def harrell_c(time: Floats, event: Floats, score: Floats, counts: Floats) -> Floats:
    """Harrell's C in each resample, all at once. `counts` is (resamples, rows): how often each was drawn.

    As in scikit-survival, an event is paired with each row that
    has a later time or is censored at the same time, and tied scores count one half. With no pair it is NaN.

    References:
        Harrell, Califf, Pryor, Lee and Rosati (1982), Journal of the American Medical Association 247.
    """
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    comparable = outlives & (event[:, None] == 1)
    concordant = comparable * (1 + np.sign(score[:, None] - score)) / 2
    pairs = np.sum(counts @ comparable * counts, axis=1)
    return np.sum(counts @ concordant * counts, axis=1) / np.where(pairs > 0, pairs, np.nan)


def bootstrap(outcomes: pd.DataFrame, risks: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each model's C, averaged over folds, when patients are drawn with replacement within each fold.

    Args:
        outcomes: Each patient's `time`, `event` and `fold`.
        risks: The same rows, with a column for each model.
        seed: Of the resamples.

    Returns:
        A column for each model. Row 0 is of the patients themselves, and each other row of a resample.
    """
    random = np.random.default_rng(seed)
    by_fold = []
    for rows in outcomes.groupby("fold").indices.values():
        drawn = random.multinomial(len(rows), np.full(len(rows), 1 / len(rows)), RESAMPLES)
        counts = np.vstack([np.ones(len(rows)), drawn])
        time, event = outcomes[["time", "event"]].to_numpy(float)[rows].T
        by_fold.append([harrell_c(time, event, score, counts) for score in risks.to_numpy()[rows].T])
    return pd.DataFrame(np.mean(by_fold, axis=0).T, columns=risks.columns)
