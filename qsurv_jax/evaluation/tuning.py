"""`tune`: a search near the default settings, one of the user's own space, and the paper's random search."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import (
    DataWarning,
    InputError,
    MetricWarning,
    RangeWarning,
    TrainingWarning,
    whole_number,
)
from qsurv_jax._compat.checkpoints import rules_for
from qsurv_jax.core.weights import subject_weights
from qsurv_jax.evaluation.cross_validation import (
    Candidate,
    Split,
    fit_on_folds,
    given_folds,
    in_subfolder,
    stratified_folds,
    validation_rows,
)
from qsurv_jax.evaluation.first_values import with_first_values
from qsurv_jax.evaluation.horizons import default_horizons
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.evaluation.predictions import Predictions
from qsurv_jax.evaluation.sample import Sample, WeightedSample
from qsurv_jax.evaluation.scores import RESAMPLED_TIMES, Scorer
from qsurv_jax.evaluation.search_space import Keywords, Space, draw_trials, value_of, with_values
from qsurv_jax.io.encoding.cohort import Cohort, outcome_columns
from qsurv_jax.io.inputs.choice import for_cohort
from qsurv_jax.methods import Method
from qsurv_jax.models import reference
from qsurv_jax.models.fit import fit_many, size_of_call
from qsurv_jax.models.keywords import DEFAULTS, FitKeywords, checked
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.stats.folds import assign_folds
from qsurv_jax.training.architecture import field_values, settings_for
from qsurv_jax.training.checkpoints import is_of_first_release, stored_checkpoint_version
from qsurv_jax.training.presets import Size
from qsurv_jax.training.settings import ADAMW_SETTINGS, BACKBONE_SETTINGS, SETTING_NAMES, Settings
from qsurv_jax.training.unused import IMPLIED, KEYWORD_CODES, given_names

Choice = TypeVar("Choice")

FOLDS = 3
MAX_CROSS_VALIDATED_ROWS = 20_000
"""With more rows, or with images to learn from, the default search fits only one of its folds."""
MIN_STANDARD_ERRORS = 2.0
"""A trial replaces the defaults only if it beats them by this many."""
SHOWN_SETTINGS = (
    "learning_rate",
    "weight_decay",
    "dropout",
    "batch_size",
    "hidden",
    "batch_norm",
    "shrinkage",
    "patience",
)
SHOWN_SCORES = ["concordance", "ibs"]


class Search(NamedTuple):
    """The chosen model, and every trial's settings and held-out scores, the chosen one first."""

    model: Model
    trials: pd.DataFrame


def tune(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    space: Space | None = None,
    trials: int | None = None,
    progress: bool = True,
    **keywords: Unpack[FitKeywords],
) -> Search:
    """The best model of a random search, around the defaults or over a `space` of your own.

    Trial 0 is the call as given. Each trial is cross-validated by the log-likelihood of its predicted
    curves, whatever loss trained it. One replaces trial 0 only if it beats it by two standard errors, and
    the winner is then fitted on all the rows. With `preset="paper"` and no `space` it is the paper's search
    instead: at random over a wide space, choosing by concordance on one validation set.

    The winner's scores flatter it. Judge it on rows that the search never saw.

    Args:
        space: What to search, and nothing else: a dict from keywords of `fit` to lists of values or SciPy
            distributions, or a function from a NumPy `Generator` to one trial's values. `method__name` and
            `backbone__name` are the fields of your own method and Linen backbone.
        trials: How many settings to try: by default 20, or the paper's 30. A longer search begins with
            the trials of a shorter one.
        keywords: Those of `fit`. A setting given here is fixed, unless `space` names it. Rows given as
            `validation` take the place of the folds.

    Returns:
        The chosen `model`, and the table of `trials`: each one's settings and held-out scores, the chosen
        one first.
    """
    call = {"frame": frame, "time": time, "event": event, "space": space, "trials": trials}
    return tune_many([{**call, **keywords}], progress=progress)[0]


def tune_many(calls: Iterable[Mapping[str, Any]], *, progress: bool = True) -> list[Search]:
    """The results of several calls of `tune`, their trials of one shape trained side by side.

    Returns:
        A result for each call, in order.
    """
    strategies = [_strategy(dict(call)) for call in calls]
    candidates = {
        (search, trial): candidate
        for search, strategy in enumerate(strategies)
        for trial, candidate in enumerate(strategy.trials)
    }
    # A trial that diverges just loses, and some fold has to hold each extreme value.
    silenced: list[type[Warning]] = [TrainingWarning, MetricWarning, RangeWarning]
    if all(strategy.always_refits for strategy in strategies):
        silenced.append(DataWarning)  # The winner's fit gives those of the whole table.
    with collect(*silenced), collect(*KEYWORD_CODES) as of_keywords:
        fitted = fit_on_folds(candidates, progress=progress)
        models = {label: [cast(Model, fold.model) for fold in folds] for label, folds in fitted.items()}
        chosen = [
            strategy.choose([models[search, trial] for trial in range(len(strategy.trials))])
            for search, strategy in enumerate(strategies)
        ]
    # A winner's fit gives these itself, but for those about the names in a space.
    is_refitted = any(isinstance(best, dict) for best, _ in chosen)
    searched = tuple(
        f"`{name}=`" for each in strategies if isinstance(each, OwnSearch) for name in each.names
    )
    for diagnostic in of_keywords:
        if not is_refitted or diagnostic.finding.startswith(searched):
            diagnostic.warn()
    refits = iter(fit_many((best for best, _ in chosen if isinstance(best, dict)), progress=progress))
    return [Search(next(refits) if isinstance(best, dict) else best, table) for best, table in chosen]


class Strategy(Protocol):
    """A way to search.

    Attributes:
        trials: The fits to try. They have no intervals, which only the winner needs.
        always_refits: Whether the winner is always fitted again, on the whole table.
    """

    trials: list[Candidate]
    always_refits: bool

    def choose(self, models: list[list[Model]]) -> tuple[Model | Keywords, pd.DataFrame]:
        """The winner, or the keywords to fit it with, and the table of trials; from each trial's models."""


def _strategy(call: Keywords) -> Strategy:
    if isinstance(method := call.get("method"), str) and method in reference.METHODS:
        advice = "Fit it with `fit`. The method 'penalised-cox' chooses its own penalties."
        raise InputError(f"The method {method!r} has no settings to tune.", advice)
    # A search that the first release began was the paper's, and must go on as it began.
    nearby = call.get("preset", "default") == "default" and not is_of_first_release(call.get("checkpoint"))
    trials = call.pop("trials", None)
    space = call.pop("space", None)
    count = (
        (20 if nearby or space is not None else 30)
        if trials is None
        else whole_number("trials", trials, 1, 10**5)
    )
    seed = whole_number("seed", call.get("seed", 0), 0, 2**32 - 1)
    if space is not None:
        return OwnSearch(call, draw_trials(space, count - 1, seed), seed)
    return NearbySearch(call, count, seed) if nearby else PaperSearch(call, count, seed)


def _searchable(drawn: Keywords, call: Keywords) -> Keywords:
    """The drawn settings, less those that the call's own method, optimizer or starting weights fix."""
    fixed: set[str] = set()
    if isinstance(call.get("method"), Method):
        fixed |= set(field_values(call["method"]))
    if call.get("optimizer") is not None:
        fixed |= ADAMW_SETTINGS
    if call.get("init") is not None:
        fixed |= set(BACKBONE_SETTINGS)
    return {name: value for name, value in drawn.items() if name not in fixed}


def _with_draws(call: Keywords, drawn: Keywords) -> Keywords:
    """The call, with the drawn settings wherever it gives none. They are marked as not the user's."""
    return drawn | call | {IMPLIED: frozenset((drawn | call).keys() - given_names(call))}


class CrossValidatedSearch:
    """Trials that are compared with trial 0, on the same folds, by their held-out log-likelihood.

    A subclass gives the trials to `_add_trial`.
    """

    always_refits = True

    def __init__(self, call: Keywords, seed: int) -> None:
        cohort = Cohort.from_keywords(for_cohort(call))
        self._table = cohort.table_keywords()
        has_inputs = cohort.inputs is not None
        if has_inputs and rules_for(stored_checkpoint_version(call.get("checkpoint"))).searches_by_input:
            self._size = size_of_call(call)
        else:
            covariates = len(self._table["features"])
            self._size = Size(len(cohort.outcome), covariates, has_inputs, bool(call.get("frozen")))
        # Once `features` is given, a column of arrays is read only if `inputs` names it.
        of_columns = self._table.keys() & {"features", "categorical", "exclude", "inputs"}
        self._call = call | {name: self._table[name] for name in of_columns}
        self._splits = validation_rows(cohort) or _search_folds(cohort, self._size, seed)
        self.trials: list[Candidate] = []
        self._refits: list[Keywords] = []
        self._shown: list[Keywords] = []

    def _add_trial(self, on_folds: Keywords, refit: Keywords, shown: Keywords) -> None:
        """Add a trial: what it changes on the folds, its call if it wins, and its values for the table."""
        trial = len(self.trials)
        keywords = self._call | self._table | {"validation": None, "intervals": False} | on_folds
        self.trials.append(Candidate(keywords, self._splits, f"trial-{trial}-fold-{{fold}}"))
        self._refits.append(in_subfolder(refit, f"trial-{trial}"))
        self._shown.append(shown)

    def choose(self, models: list[list[Model]]) -> tuple[Model | Keywords, pd.DataFrame]:
        table = pd.DataFrame(self._shown).rename_axis("trial")
        names = [*SHOWN_SCORES, "log_loss", "gain", "standard_error"]
        table[names] = self._scores(models) if self._splits else np.nan
        proven_gain = (table["gain"] - MIN_STANDARD_ERRORS * table["standard_error"]).fillna(0)
        winner = int(proven_gain.argmax())  # Trial 0 has zero, and comes first.
        others = table.drop(index=winner).sort_values("log_loss", kind="stable").index
        return self._refits[winner], table.loc[[winner, *others]]

    def _scores(self, models: list[list[Model]]) -> Floats:
        """Each trial's `SHOWN_SCORES`, mean log loss, and gain over trial 0 with its standard error."""
        tests = [split.test for split in self._splits]
        sample = Sample(models[0][0].schema.columns, tests, allow_recurrence=True)
        losses = np.array([subject_log_losses(each, sample) for each in models])
        weight = subject_weights(sample.outcome)
        total = weight.sum()
        gains = losses[0] - losses
        mean_gain = gains.sum(axis=1) / total
        squares = (gains - np.outer(mean_gain, weight)) ** 2
        if sample.weighting == "counts":
            squares /= np.maximum(weight, 1)
        standard_error = np.sqrt(squares.sum(axis=1)) / total
        # The likelihood is honest along the path, as each row's values are known when that row starts.
        first_values = [with_first_values(frame, sample.columns) for frame in sample.frames]
        forecasts = Sample(sample.columns, first_values, allow_recurrence=True)
        shown = [_shown_scores(each, forecasts) for each in models]
        return np.column_stack([shown, losses.sum(axis=1) / total, mean_gain, standard_error])


class NearbySearch(CrossValidatedSearch):
    """The default search: near the default settings, with a single network in each fold."""

    def __init__(self, call: Keywords, count: int, seed: int) -> None:
        super().__init__(call, seed)
        defaults = settings_for(call, "default", self._size)
        draws = [draw_nearby(defaults, seed, trial, self._size.learned_images) for trial in range(1, count)]
        given = {name: call[name] for name in SETTING_NAMES if name in call}
        for drawn in [{}, *draws]:
            settings = _searchable(drawn, call) | given
            shown = {name: settings.get(name, getattr(defaults, name)) for name in SHOWN_SETTINGS}
            self._add_trial(settings | {"ensemble": 1}, _with_draws(self._call, settings), shown)


class OwnSearch(CrossValidatedSearch):
    """A search of the user's space, with a single network in each fold unless `ensemble` is searched.

    Attributes:
        names: Those that any trial draws.
    """

    def __init__(self, call: Keywords, draws: list[Keywords], seed: int) -> None:
        changes = [with_values(call, drawn) for drawn in [{}, *draws]]
        super().__init__(call, seed)
        self.names = list(dict.fromkeys(name for drawn in draws for name in drawn))
        single = {} if "ensemble" in self.names else {"ensemble": 1}
        for changed in changes:
            keywords = self._call | changed
            settings = settings_for(checked(keywords), keywords.get("preset", "default"), self._size)
            in_force = DEFAULTS | vars(settings) | keywords
            # One trial need not use every searched keyword. Those that no trial uses are warned of.
            implied = frozenset(keywords.keys() - (given_names(call) - set(self.names)))
            shown = {name: value_of(name, in_force) for name in self.names}
            self._add_trial(changed | single, keywords | {IMPLIED: implied}, shown)


def draw_nearby(defaults: Settings, seed: int, trial: int, images: bool) -> Keywords:
    """A trial's departures from the defaults. Only `hidden` shapes the program, and it has two values."""
    random = np.random.default_rng([3, trial, seed])
    rate = defaults.learning_rate * 2 ** random.uniform(-2, 1.5)
    drawn: Keywords = {
        "learning_rate": rate,
        # AdamW's decay acts in proportion to the rate.
        "weight_decay": 10 ** random.uniform(-4, -2) / rate,
        "dropout": random.choice([0.0, 0.1, 0.2, 0.4]),
        "shrinkage": defaults.shrinkage * random.choice([0.0, 0.5, 1.0, 3.0]),
        "patience": defaults.patience and defaults.patience * int(random.choice([1, 2])),
    }
    if not images and trial % 3 == 0:
        drawn["hidden"] = tuple(2 * width for width in defaults.hidden)
    return drawn


def subject_log_losses(models: Sequence[Predictor], sample: Sample) -> Floats:
    """Each subject's negative log-likelihood, times their weight: a proper score that every method has."""
    losses = Predictions(models, sample).log_losses() * sample.rows.weight
    return np.asarray(np.bincount(sample.outcome.subject, losses), float)


def _search_folds(cohort: Cohort, size: Size, seed: int) -> list[Split]:
    try:
        splits = stratified_folds(cohort, FOLDS, seed)
    except InputError:
        finding = (
            f"There are too few events to compare settings over {FOLDS} folds, so the defaults are kept."
        )
        Diagnostic("too-few-events-to-tune", finding).warn()
        return []
    return splits[:1] if size.learned_images or size.rows > MAX_CROSS_VALIDATED_ROWS else splits


def _shown_scores(models: list[Model], sample: Sample) -> Floats:
    """`SHOWN_SCORES` at the full horizon, averaged over any causes. They play no part in the choice."""
    if sample.recurs or not sample.kind.has_censoring_weights:
        return np.full(len(SHOWN_SCORES), np.nan)
    full = np.array([default_horizons(models, sample)["full"]])
    scorer = Scorer(models, sample, full, [METRICS[name] for name in SHOWN_SCORES], max_times=RESAMPLED_TIMES)
    return scorer(WeightedSample(sample, sample.outcome.weight))[:, 0].mean(axis=0)


class PaperSearch:
    """The paper's random search: one fit a trial, chosen by validation concordance, and then by IBS."""

    always_refits = False

    def __init__(self, call: Keywords, count: int, seed: int) -> None:
        if not outcome_columns(call).kind.has_censoring_weights:
            raise InputError(
                "The paper's search needs scores that `bounds` and `recurrent` lack. Use the default preset."
            )
        self._split = Split(call.get("frame"), call.get("validation"))
        if self._split.test is None:
            cohort = Cohort.from_keywords(for_cohort(call))
            self._split = given_folds(cohort.frames[0], assign_folds(cohort.outcome, seed=seed))[0]
            call = call | vars(cohort.columns) | {"validation": self._split.test}
        has_inputs = call.get("image") is not None or call.get("inputs") is not None
        draws = [draw_paper(seed, trial, has_inputs and not call.get("frozen")) for trial in range(count)]
        self._searched = list(draws[0])
        self._intervals = call.get("intervals")
        self.trials: list[Candidate] = []
        for trial, drawn in enumerate(draws):
            keywords = _with_draws(call, {"preset": "paper"} | _searchable(drawn, call)) | {
                "intervals": False
            }
            keywords["seed"] = int(np.random.default_rng([2, trial, seed]).integers(2**32))
            self.trials.append(Candidate(keywords, [self._split], f"trial-{trial}"))

    def choose(self, models: list[list[Model]]) -> tuple[Model | Keywords, pd.DataFrame]:
        training = models[0][0].outcome
        full = metrics.horizons(training, training)["full"]
        rows = []
        for [model] in models:
            settings = {name: getattr(model.settings, name) for name in self._searched}
            scores = model.evaluate(self._split.test, horizons=full, protocol="paper")[SHOWN_SCORES]
            rows.append(settings | scores.mean().to_dict())
        table = pd.DataFrame(rows).rename_axis("trial").sort_values(SHOWN_SCORES, ascending=[False, True])
        if table[SHOWN_SCORES].isna().all(axis=None):
            raise InputError("No trial could be scored on the validation rows. Give more rows with events.")
        winner = table.index[0]
        if self._intervals:
            return self.trials[winner].calls()[0] | {"intervals": self._intervals}, table
        return models[winner][0], table


def draw_paper(seed: int, trial: int, images: bool) -> Keywords:
    """A trial's settings. Those that shape the program ignore the seed, so that seeds share compilations."""

    def without_replacement(stream: int, choices: Sequence[Choice]) -> Choice:
        # All are used before any is repeated, so that a short search also covers every choice.
        cycle, position = divmod(trial, len(choices))
        return np.random.default_rng([0, stream, cycle]).permutation(np.array(choices))[position]

    random = np.random.default_rng([1, trial, seed])
    drawn: Keywords = {
        "learning_rate": 10 ** random.uniform(-5 if images else -4, -2),
        "weight_decay": 10 ** random.uniform(-8, -3),
        "dropout": random.choice([0.0, 0.1, 0.3, 0.5]),
        "batch_size": without_replacement(0, [16, 32, 64] if images else [64, 128, 256]),
    }
    if not images:
        drawn["hidden"] = (without_replacement(1, [32, 64, 128, 256]),) * int(
            without_replacement(2, [2, 3, 4])
        )
        drawn["batch_norm"] = without_replacement(3, [False, True])
    return drawn
