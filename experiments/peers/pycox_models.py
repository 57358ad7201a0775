"""pycox's models with the simulation's settings: 2 x 32 tanh units, AdamW at 0.01, batches of 128."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import torch
import torchtuples as tt
from numpy.typing import NDArray
from pycox import models
from pycox.models.cox_time import MLPVanillaCoxTime

from experiments.peers.exchange import Values
from experiments.peers.timing import Stopwatch, timed_in_torch

Array = NDArray[Any]
HIDDEN, BATCH, BINS, RATE, DECAY = [32, 32], 128, 50, 1e-2, 1e-2
LAYERS = {"batch_norm": False, "dropout": None, "activation": torch.nn.Tanh}
MODELS = {
    "coxcc": models.CoxCC,
    "coxtime": models.CoxTime,
    "deephit": models.DeepHitSingle,
    "nnet": models.LogisticHazard,
}


class BestWeights(tt.callbacks.Callback):
    """Restores the weights of the best epoch. The one in torchtuples would be slowed by writing files."""

    loss = np.inf

    def on_epoch_end(self) -> None:
        if (loss := self.model.val_metrics.scores["loss"]["score"][-1]) < self.loss:
            self.loss, self.weights = loss, deepcopy(self.model.net.state_dict())

    def on_fit_end(self) -> None:
        self.model.net.load_state_dict(self.weights)


def fit(
    method: str,
    table: Array,
    folds: Array,
    test: Array,
    grid: Array,
    epochs: int,
    repeats: int,
    threads: Sequence[int],
) -> Values:
    """The times of some fits to `table` (covariates, time, event), and each one's `cumulative_hazard`."""
    watch = Stopwatch(lambda seed: _fitted(method, table, folds == seed % 5, epochs, seed))
    answer = timed_in_torch(watch, repeats, threads)
    torch.set_num_threads(1)
    frames = (model.predict_surv_df(_standardised(test, table)) for model in watch.results)
    return answer | {"cumulative_hazard": np.stack([_joined_up(frame, grid) for frame in frames])}


def curves(
    table: Array, folds: Array, test: Array, grid: Array, epochs: int, repeats: int, threads: Sequence[int]
) -> Values:
    """The times of CoxTime's survival curves on `grid`, `plain` and with a `pooled` baseline.

    pycox runs its network at every event time. Pooling the baseline's steps onto the grid spares it
    all but one pass for each time asked for.
    """
    torch.set_num_threads(1)
    model, x = _fitted("coxtime", table, folds == 0, epochs, 0), _standardised(test, table)
    scaled, baseline = model.labtrans.transform(grid, grid)[0], model.baseline_hazards_
    cell = np.searchsorted(scaled[:-1], baseline.index)
    steps = pd.Series(np.bincount(cell, baseline, len(grid)), index=scaled)

    def plain(_: int) -> Array:
        frame = model.predict_surv_df(x)
        return frame.to_numpy()[np.searchsorted(frame.index[1:], grid, "right")].T

    def pooled(_: int) -> Array:
        return np.exp(-model.predict_cumulative_hazards(x, baseline_hazards_=steps).to_numpy().T)

    answer: Values = {}
    for name, watch in {"pooled": Stopwatch(pooled), "plain": Stopwatch(plain)}.items():
        answer |= {name: timed_in_torch(watch, repeats, threads), f"{name}_survival": watch.results[0]}
    return answer


def _fitted(method: str, table: Array, validates: NDArray[np.bool_], epochs: int, seed: int) -> Any:
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 - pycox draws its controls from the global state
    order = np.argsort(table[:, -2])  # CoxTime's baseline needs rows in order of time.
    table, validates = table[order], validates[order]
    x, target = _standardised(table[:, :-2], table), (np.float32(table[:, -2]), np.float32(table[:, -1]))
    kind, width, cox = MODELS[method], x.shape[1], method.startswith("cox")
    options: Values = {}
    if method == "coxcc":
        net = tt.practical.MLPVanilla(width, HIDDEN, 1, output_bias=False, **LAYERS)
    elif method == "coxtime":
        options["labtrans"] = kind.label_transform()
        target = options["labtrans"].fit_transform(*target)
        net = MLPVanillaCoxTime(width, HIDDEN, **LAYERS)
    else:
        labels = kind.label_transform(BINS, scheme="quantiles")
        target = labels.fit_transform(*target)
        net = tt.practical.MLPVanilla(width, HIDDEN, labels.out_features, **LAYERS)
        options["duration_index"] = labels.cuts
    if method == "deephit":
        options |= {"alpha": 0.8, "sigma": 0.1}  # pycox's alpha weighs the likelihood, and ours the ranking.

    model = kind(net, optimizer=torch.optim.AdamW(net.parameters(), RATE, weight_decay=DECAY), **options)
    rows = tt.tuplefy(x, target)
    training, validation = rows.iloc[~validates], rows.iloc[validates]
    model.fit(*training, BATCH, epochs, [BestWeights()], verbose=False, val_data=validation)
    if cox:
        model.compute_baseline_hazards(x, target)
    return model


def _standardised(x: Array, table: Array) -> Array:
    return ((x - table[:, :-2].mean(axis=0)) / table[:, :-2].std(axis=0)).astype(np.float32)


def _joined_up(survival: pd.DataFrame, grid: Array) -> Array:
    """The cumulative hazard, linear between the model's own times, as our step methods report theirs."""
    totals = -np.log(survival.to_numpy(float).clip(1e-12, 1).T)
    return np.stack([np.interp(grid, survival.index, total, left=0) for total in totals])
