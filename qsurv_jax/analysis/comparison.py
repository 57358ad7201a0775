"""Whether a network helps at all: cross-validation against the classical models."""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax.analysis.scoring import check_resamples, paired_scores
from qsurv_jax.data.cells import find_columns
from qsurv_jax.data.cohort import Cohort, outcome_columns
from qsurv_jax.data.splits import assign_folds
from qsurv_jax.errors import InputError, check_choice
from qsurv_jax.fitting import fit_many
from qsurv_jax.methods import METHODS
from qsurv_jax.predictor import Predictor
from qsurv_jax.preparation import KEYWORDS
from qsurv_jax.reference import REFERENCES, fit_reference

REFUSED = {
    "method": "Name the methods with `methods=` / `--methods`.",
    "validation": "Each fit takes its validation rows from its own training folds.",
}


def compare(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    methods: Iterable[str] = ("qsurv",),
    folds: int = 5,
    bootstrap: int = 200,
    seed: int = 0,
    progress: bool = True,
    **fit_keywords: Any,
) -> pd.DataFrame:
    """Cross-validate methods beside linear Cox and Kaplan-Meier, with paired intervals.

    Folds are stratified and keep a subject's rows together. Encoding, early stopping and censoring weights
    use the training folds alone. Each fold is scored by itself, at horizons common to all, and the scores are
    averaged. The 95% intervals resample subjects with the fitted models fixed, so they leave out the
    variation between refits.

    Args:
        frame, time, event: As for `fit`.
        methods: Any of those of `fit`. `cox` and `kaplan-meier` are always included.
        folds: How many folds.
        bootstrap: The number of resamples; 0 for no intervals.
        seed: For the folds, the fits and the resamples.
        progress: Whether to show progress bars, on standard error.
        fit_keywords: Those of `fit`, for every method.

    Returns:
        A row for each `method`, `cause` if there are several, `horizon` and `metric`. The columns are the
        horizon's `time`; the `estimate` with `lower` and `upper`; and the `difference` from Cox, with
        `difference_lower` and `difference_upper`.

    >>> import qsurv_jax as qs
    >>> table = qs.compare(qs.simulate("weibull", 300), methods=[], bootstrap=0)
    >>> print(table["estimate"]["kaplan-meier", "full", "concordance"])
    0.5
    """
    names = _networks(methods)
    check_resamples(bootstrap)
    for keyword in fit_keywords:
        check_choice("keyword", keyword, KEYWORDS)
        if keyword in REFUSED and fit_keywords[keyword] is not None:
            raise InputError(f"`compare` takes no `{keyword}`. {REFUSED[keyword]}")

    cohort = Cohort.read(frame, outcome_columns({"time": time, "event": event} | fit_keywords))
    frame, fold = cohort.frames[0], assign_folds(cohort.outcome, folds, seed=seed)
    if (with_events := len(np.unique(fold[cohort.outcome.event > 0]))) < folds:
        raise InputError(
            f"Column {event!r} has events for only {with_events} of {folds} folds. "
            "Use fewer, with `folds=` / `--folds`."
        )
    trains, tests = ([frame[(fold == at) == held] for at in range(folds)] for held in (False, True))

    # The outcome's coding comes from the whole table, since a fold may lack one of its labels.
    shared = vars(cohort.columns) | _covariates(cohort, fit_keywords)
    calls = [
        fit_keywords
        | shared
        | {"frame": train, "method": name, "seed": seed}
        | _folder(fit_keywords, name, at)
        for name in names
        for at, train in enumerate(trains)
    ]
    references = {
        name: [fit_reference(each, method=name, **shared) for each in trains] for name in REFERENCES
    }
    fitted = fit_many(calls, progress=progress) if calls else []
    models: dict[str, Any] = {name: fitted[at * folds : (at + 1) * folds] for at, name in enumerate(names)}

    horizons = _common_horizons(references["cox"], cohort)
    options: dict[str, Any] = {"resamples": bootstrap, "seed": seed, "progress": progress}
    table = paired_scores(models | references, tests, horizons, baseline="cox", **options)
    return table[table.index.get_level_values("metric") != "d_calibration"]  # p-values do not average.


def _networks(methods: Iterable[str]) -> list[str]:
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for name in names:
        check_choice("method", name, [*METHODS, *REFERENCES])
    return [name for name in names if name not in REFERENCES]


def _covariates(cohort: Cohort, keywords: dict[str, Any]) -> dict[str, Any]:
    """The same tabular covariates for every model, as lists that can be read more than once."""
    frame, features, image = cohort.frames[0], keywords.get("features"), keywords.get("image")
    if features is None:
        taken = find_columns(
            frame, dict.fromkeys([*cohort.columns.names, *([] if image is None else [image])])
        )
        features = [name for name in frame.columns if name not in taken]
    given = {"features": features, "categorical": keywords.get("categorical", ())}
    return {key: [names] if isinstance(names, str) else list(names) for key, names in given.items()}


def _folder(keywords: dict[str, Any], method: str, fold: int) -> dict[str, Any]:
    root = keywords.get("checkpoint")
    return {} if root is None else {"checkpoint": Path(root) / f"{method}-{fold}"}


def _common_horizons(models: Iterable[Predictor], cohort: Cohort) -> dict[str, float]:
    """The paper's horizons for the whole table, cut to what every fold's training rows support."""
    each = [metrics.horizons(model.outcome, cohort.follow_up) for model in models]
    return {name: min(horizons[name] for horizons in each) for name in each[0]}
