"""One default fit and its scores, on a simulated family or on a split of a real cohort."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

import qsurv_jax as qs
from experiments.defaults.effects import TRIALS, trial_scores
from experiments.defaults.ridge import ridge_cox
from experiments.peers.exchange import call
from experiments.simulation.protocol import CURVES, FAMILIES, ROWS
from experiments.sweep import Cell, Result, Store
from experiments.sweep.cohorts import split
from qsurv_jax._base.arrays import Floats
from qsurv_jax.benchmarking.truth import GRID_TIMES, errors

OTHERS = ("whas500", "veterans", "aids", "rossi", "lung")
SMALL_ROWS = 400
RARE_FRACTION = 0.05
FOREST = {"trees": 200, "leaf": 15, "times": 200}
Survival = Callable[[Floats], Floats]
"""From times to the test rows' survival."""


def compute(
    frames: Mapping[str, pd.DataFrame], peers: str, cells: Sequence[Cell], store: Store
) -> list[Result]:
    if cells[0].dataset in FAMILIES:
        return _simulated(cells)
    if cells[0].dataset in TRIALS:
        return [
            {"scores": trial_scores(cell.dataset, cell.seed, cell.settings["keywords"])} for cell in cells
        ]
    splits = [rows_of(frames[cell.dataset], cell.settings["part"], cell.seed) for cell in cells]
    method = cells[0].method
    pairs = list(zip(cells, splits, strict=True))
    if method == "forest":
        return [scored(_forest(peers, cell, *rows), *rows) for cell, rows in pairs]
    if method == "ridge":
        return [scored(ridge_cox(*rows, cell.seed), *rows) for cell, rows in pairs]
    trainings = [training for training, _ in splits]
    references = (qs.fit_reference(training, method=method) for training in trainings)
    models = _fitted(cells, trainings) if method in ("qsurv", "tune") else references
    return [
        scored(partial(model.survival, test), training, test) | _settings(model)
        for model, (training, test) in zip(models, splits, strict=True)
    ]


def rows_of(frame: pd.DataFrame, part: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test rows: 80 and 20%, stratified by event, in the part's form."""
    random = np.random.default_rng(seed)
    if part == "rare":
        # Censoring events at random scales every hazard by one factor, and keeps all the rows.
        events = random.permutation(np.flatnonzero(frame["event"]))[: round(RARE_FRACTION * len(frame))]
        frame = frame.assign(event=np.isin(np.arange(len(frame)), events).astype(int))
    *seen, test = split(frame, seed)
    training = pd.concat(seen)
    if part == "small":
        training = training.iloc[random.permutation(len(training))[:SMALL_ROWS]]
    return training, test


def scored(survival: Survival, training: pd.DataFrame, test: pd.DataFrame) -> Result:
    """IBS and concordance at the full horizon, by the paper's protocol, for any library's curves."""
    seen, unseen = (qs.Outcome(rows["time"], rows["event"]) for rows in (training, test))
    censoring = qs.metrics.censoring_survival(seen)
    horizon = qs.metrics.horizons(seen, unseen)["full"]
    grid = qs.metrics.integration_times(unseen, horizon)
    event_times = np.unique(unseen.time[unseen.event > 0])
    ibs = qs.metrics.integrated_brier_score(unseen, survival(grid), grid, censoring=censoring)
    index = qs.metrics.concordance(
        unseen, survival(event_times), event_times, censoring=censoring, horizon=horizon
    )
    return {"scores": {"ibs": ibs, "concordance": index}}


def coverage(model: Any, truth: Any, test: pd.DataFrame, grid: Floats) -> dict[str, float]:
    """For each curve, the fraction of rows and times at which the band covers the truth."""
    fractions = {}
    for curve in CURVES:
        lower, upper = model.band(test, grid, curve)
        true = getattr(truth, curve)(test, grid)
        fractions[f"{curve}_coverage"] = float(np.mean((lower <= true) & (true <= upper)))
    return fractions


def encoded(training: pd.DataFrame, test: pd.DataFrame) -> tuple[Floats, Floats]:
    """Covariates for the forest. Categories are one-hot, and it has its own rule for missing numbers."""
    x = pd.get_dummies(pd.concat([training, test]).drop(columns=["time", "event"])).to_numpy(float)
    return x[: len(training)], x[len(training) :]


def other_cohorts(peers: str) -> dict[str, pd.DataFrame]:
    """The cohorts that come with the peers."""
    answer = call(peers, "experiments.peers.bundled:cohorts", {})
    return {
        name: pd.read_csv(StringIO(packed["csv"]), dtype=dict.fromkeys(packed["categorical"], "category"))
        for name, packed in answer["cohorts"].items()
    }


def _simulated(cells: Sequence[Cell]) -> list[Result]:
    trainings = [qs.simulate(cell.dataset, ROWS, seed=2 * cell.seed) for cell in cells]
    results = []
    for cell, training, model in zip(cells, trainings, _fitted(cells, trainings), strict=True):
        truth = qs.SIMULATORS[cell.dataset]
        test = qs.simulate(cell.dataset, ROWS, seed=2 * cell.seed + 1)
        grid = np.linspace(training["time"].min(), training["time"].max(), GRID_TIMES)
        scores = errors(model, truth, test, grid, steps=False)
        if model.settings.ensemble > 1:
            scores |= coverage(model, truth, test, grid)
        results.append({"scores": scores} | _settings(model))
    return results


def _fitted(cells: Sequence[Cell], trainings: Sequence[pd.DataFrame]) -> list[qs.Model]:
    calls = [
        {"frame": training, "seed": cell.seed} | cell.settings["keywords"]
        for cell, training in zip(cells, trainings, strict=True)
    ]
    if cells[0].method == "tune":
        return [search.model for search in qs.tune_many(calls, progress=False)]
    return qs.fit_many(calls, progress=False)


def _settings(model: Any) -> Result:
    return {"settings": asdict(model.settings)} if isinstance(model, qs.Model) else {}


def _forest(peers: str, cell: Cell, training: pd.DataFrame, test: pd.DataFrame) -> Survival:
    x, test_x = encoded(training, test)
    data = {"x": x, "test": test_x} | {name: training[name].to_numpy(float) for name in ("time", "event")}
    answer = call(peers, "experiments.peers.sksurv_models:forest", data | {"seed": cell.seed} | FOREST)
    # The forest sees rounded times, so steps at them would come late. It is interpolated between them.
    return lambda times: np.stack(
        [np.interp(times, answer["times"], row, left=1) for row in answer["survival"]]
    )
