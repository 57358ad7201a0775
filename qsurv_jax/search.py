"""The paper's random search."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax.data.cohort import Cohort, outcome_columns
from qsurv_jax.data.splits import assign_folds
from qsurv_jax.errors import InputError, MetricWarning, TrainingWarning, whole_number
from qsurv_jax.fitting import fit_many
from qsurv_jax.model import Model


class Search(NamedTuple):
    """The best model, and every trial's settings and validation scores, best first."""

    model: Model
    trials: pd.DataFrame


def tune(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    trials: int = 30,
    seed: int = 0,
    progress: bool = True,
    **keywords: Any,
) -> Search:
    """Search the paper's space at random, and choose by validation concordance, with IBS as the tie-break.

    The winner's validation scores flatter it. Judge it on rows that the search never saw.

    Args:
        trials: How many settings to try. A longer search begins with the trials of a shorter one.
        keywords: Those of `fit`. A setting given here is fixed, not searched. `preset` is `paper` unless
            given, and `validation` a stratified 20% that all trials share.
    """
    call = {"frame": frame, "time": time, "event": event, "trials": trials, "seed": seed}
    return tune_many([call | keywords], progress=progress)[0]


def tune_many(calls: Iterable[Mapping[str, Any]], *, progress: bool = True) -> list[Search]:
    """The results of several calls of `tune`, their trials of one shape trained side by side."""
    searches = [_trials(dict(call)) for call in calls]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrainingWarning)  # A trial that diverges just loses.
        models = iter(fit_many((call for fits, _ in searches for call in fits), progress=progress))
    return [
        _chosen([next(models) for _ in fits], searched, fits[0]["validation"]) for fits, searched in searches
    ]


def _draw(seed: int, trial: int, images: bool) -> dict[str, Any]:
    """A trial's settings. Those that shape the program ignore the seed, so that seeds share compilations."""

    def dealt(stream: int, choices: list[Any]) -> Any:
        # Without replacement until all are used, so that a short search also covers every choice.
        round_, place = divmod(trial, len(choices))
        return np.random.default_rng([0, stream, round_]).permutation(choices)[place]

    rates = np.random.default_rng([1, trial, seed])
    drawn: dict[str, Any] = {
        "learning_rate": 10 ** rates.uniform(-5 if images else -4, -2),
        "weight_decay": 10 ** rates.uniform(-8, -3),
        "dropout": rates.choice([0.0, 0.1, 0.3, 0.5]),
        "batch_size": dealt(0, [16, 32, 64] if images else [64, 128, 256]),
    }
    if not images:
        drawn["hidden"] = (dealt(1, [32, 64, 128, 256]),) * int(dealt(2, [2, 3, 4]))
        drawn["batch_norm"] = dealt(3, [False, True])
    return drawn


def _trials(call: dict[str, Any]) -> tuple[list[dict[str, Any]], list[str]]:
    """The keywords of each trial's fit, and the names of those that are searched."""
    count = whole_number("trials", call.pop("trials", 30), 1, 10**5)
    seed = whole_number("seed", call.get("seed", 0), 0, 2**32 - 1)
    if call.get("validation") is None:
        cohort = Cohort.read(call["frame"], outcome_columns(call))
        frame, validates = cohort.frames[0], assign_folds(cohort.outcome, seed=seed) == 0
        call |= vars(cohort.columns) | {"frame": frame[~validates], "validation": frame[validates]}
    images = call.get("image") is not None and not call.get("frozen")
    checkpoint, fits = call.pop("checkpoint", None), []
    for trial in range(count):
        own = {"seed": int(np.random.default_rng([2, trial, seed]).integers(2**32))}
        folder = {} if checkpoint is None else {"checkpoint": f"{checkpoint}/trial-{trial}"}
        fits.append({"preset": "paper"} | _draw(seed, trial, images) | call | own | folder)
    return fits, list(_draw(seed, 0, images))


def _chosen(models: list[Model], searched: list[str], validation: pd.DataFrame) -> Search:
    full = metrics.horizons(models[0].outcome, models[0].outcome)["full"]
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MetricWarning)
        for model in models:
            scores = model.evaluate(validation, horizons=full, protocol="paper")[
                ["concordance", "ibs"]
            ].mean()
            rows.append({name: getattr(model.settings, name) for name in searched} | scores.to_dict())
    table = (
        pd.DataFrame(rows).rename_axis("trial").sort_values(["concordance", "ibs"], ascending=[False, True])
    )
    if table[["concordance", "ibs"]].isna().all(axis=None):
        raise InputError("No trial could be scored on the validation rows. Give more rows with events.")
    return Search(models[table.index[0]], table)
