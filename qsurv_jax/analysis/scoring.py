"""Several models scored on the same rows and the same resamples, so that differences are paired."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm.auto import tqdm

from qsurv_jax import metrics
from qsurv_jax.arrays import Floats
from qsurv_jax.errors import InputError, MetricWarning, whole_number
from qsurv_jax.evaluation import METRICS, RESAMPLED_POINTS, Scorer
from qsurv_jax.outcome import Outcome
from qsurv_jax.predictor import Predictor


def check_resamples(resamples: int) -> None:
    if whole_number("bootstrap", resamples, 0, 10**6) == 1:
        raise InputError("`bootstrap` must be 0, for no intervals, or at least 2.")


def paired_scores(
    models: Mapping[str, Sequence[Predictor]],
    tests: Sequence[pd.DataFrame],
    horizons: dict[str, float],
    *,
    baseline: str,
    resamples: int,
    seed: int,
    progress: bool = False,
) -> pd.DataFrame:
    """The table that `compare` describes, for methods that have a model for each of `tests`.

    Each test frame is scored alone and the scores are averaged: pooling would rank one model's predictions
    against another's.
    """
    scores = []
    for fitted in models.values():
        scorers = (Scorer(model, test, horizons) for model, test in zip(fitted, tests, strict=True))
        tables = [scorer.table(scorer(scorer.outcome)) for scorer in scorers]
        scores.append([table[list(METRICS)].to_numpy() for table in tables])
    position = list(models).index(baseline)
    estimate = _averaged(np.array(scores), position)
    limits = np.full((2, *estimate.shape), np.nan)
    if resamples:
        limits = estimate + _offsets(models, tests, horizons, position, resamples, seed, progress)

    template = tables[0]
    keys = [(name, *row, metric) for name in models for row in _keys(template) for metric in METRICS]
    index = pd.MultiIndex.from_tuples(keys, names=["method", *template.index.names, "metric"])
    table = pd.DataFrame({"time": np.tile(np.repeat(template["time"], len(METRICS)), len(models))}, index)
    table["estimate"], table["lower"], table["upper"] = (part[0].ravel() for part in (estimate, *limits))
    for name, part in zip(("", "_lower", "_upper"), (estimate, *limits), strict=True):
        table[f"difference{name}"] = part[1].ravel()
    bounded = index.get_level_values("metric").isin(["concordance", "auc"])
    table[["lower", "upper"]] = table[["lower", "upper"]].mask(
        np.tile(bounded, (2, 1)).T, table[["lower", "upper"]].clip(0, 1)
    )
    return table


def _keys(table: pd.DataFrame) -> list[tuple]:
    return [key if table.index.nlevels > 1 else (key,) for key in table.index]


def _averaged(scores: Floats, baseline: int) -> Floats:
    """From (methods, tests, ...) to means over the tests where defined, then their gaps to the baseline."""
    defined = np.count_nonzero(~np.isnan(scores), axis=1)
    mean = np.nansum(scores, axis=1) / np.where(defined > 0, defined, np.nan)
    return np.stack([mean, mean - mean[baseline]])


def _offsets(
    models: Mapping[str, Sequence[Predictor]],
    tests: Sequence[pd.DataFrame],
    horizons: dict[str, float],
    baseline: int,
    resamples: int,
    seed: int,
    progress: bool,
) -> NDArray[np.float64]:
    """How far the percentile limits lie from the estimate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MetricWarning)  # The estimate has given them already.
        scorers = [
            [Scorer(*pair, horizons, points=RESAMPLED_POINTS) for pair in zip(fitted, tests, strict=True)]
            for fitted in models.values()
        ]
    outcomes = [scorer.outcome for scorer in scorers[0]]
    edges = np.cumsum([0, *map(len, outcomes)])
    joined = {name: np.concatenate([vars(part)[name] for part in outcomes]) for name in vars(outcomes[0])}
    joined["subject"] += np.repeat(edges[:-1], np.diff(edges))
    bar = tqdm(total=resamples + 1, desc="Resampling", disable=None if progress else True, leave=False)

    def statistic(resample: Outcome) -> Floats:
        weights = np.split(resample.weight, edges[1:-1])
        drawn = {at: replace(outcomes[at], weight=part) for at, part in enumerate(weights) if part.any()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MetricWarning)
            scores = [[each[at](outcome) for at, outcome in drawn.items()] for each in scorers]
        bar.update()
        return _averaged(np.array(scores), baseline)

    with bar:
        centre, *limits = metrics.bootstrap(statistic, Outcome(**joined), resamples=resamples, seed=seed)
    return np.array(limits) - centre
