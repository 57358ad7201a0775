"""The nuisance models of the AIPW estimator: the hazards of each cause and of censoring, and the propensity.

All are cross-fitted: a row's values come from models that were fitted on the other folds.

References:
    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018). Double/debiased machine
    learning for treatment and structural parameters. Econometrics Journal 21.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer
from threadpoolctl import threadpool_limits

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax._base.errors import DataWarning
from qsurv_jax.analysis.treatment.subjects import Subjects
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.evaluation.cross_validation import Candidate, Fold, fit_on_folds, given_folds
from qsurv_jax.stats.kaplan_meier import LifeTable, StepCurve
from qsurv_jax.training.unused import warn_of_no_network

PERIODS = 24
"""Relative hazards are constant within each of at most this many periods, which have equally many exits."""
MIN_EXITS = 10
"""With fewer exits of one type, its hazard is taken not to depend on the covariates."""

MAX_SPLINE_COLUMNS = 100
MAX_INTERACTING_COLUMNS = 20
MAX_STACKING_COEFFICIENT = 3.0
"""How far stacking may undo a classifier's shrinkage. The bound keeps it finite if the arms are separated."""


class RelativeHazards(NamedTuple):
    """The hazards of one type of exit: censoring, or one cause.

    Only their ratios between rows, within an arm and a period, have meaning.

    Attributes:
        values: Each row's hazard had it been in each arm, as (arms, periods, rows).
        period: The period in which each row left observation.
    """

    values: NDArray[np.float32]
    period: Indices

    @property
    def prognostic_score(self) -> Floats:
        """Each row's log relative hazard, averaged over the arms and periods."""
        return np.log(self.values).mean(axis=(0, 1), dtype=np.float64)


class Exits(NamedTuple):
    """The outcome for a model of one type of exit, with time transformed by its Nelson-Aalen estimate.

    The marginal hazard is then constant, so many exits on one date are as easy to fit as any others.

    Attributes:
        time: The marginal cumulative hazard that each row was exposed to.
        event: Whether the row's exit was of this type.
    """

    time: Floats
    event: Mask


def exits_by_type(outcome: Outcome, horizon: float) -> list[Exits]:
    """The exits by censoring before `horizon`, and then by each cause.

    Later censoring is left out, as the end of a study often censors so many that it would hide who drops out.
    At a tied time events come first, so a row is not at risk of censoring at the time of its event.
    """
    # Without the subjects, since the rows of a cluster are not one subject's start/stop rows.
    table = LifeTable(Outcome(outcome.time, outcome.event, weight=outcome.weight))

    def nelson_aalen(increments: Floats) -> StepCurve:
        return StepCurve(table.times, np.cumsum(increments), initial=0.0)

    censoring = nelson_aalen(table.censoring_hazard() * (table.times < horizon))
    exposure = np.where(outcome.event > 0, censoring.before(outcome.time), censoring(outcome.time))
    exits = [Exits(exposure, (outcome.event == 0) & (outcome.time < horizon))]
    for cause in range(1, outcome.event.max() + 1):
        event = outcome.event == cause
        exits.append(Exits(nelson_aalen(table.hazard(event))(outcome.time), event))
    return exits


def fit_hazards(
    subjects: Subjects, horizon: float, settings: Mapping[str, object], *, progress: bool
) -> list[RelativeHazards]:
    """The cross-fitted relative hazards of censoring, and then of each cause.

    Args:
        subjects: The rows.
        horizon: The last time of interest.
        settings: Keywords of `fit`, none of which describes a table.
        progress: Whether to show a progress bar.
    """
    exits = exits_by_type(subjects.outcome, horizon)
    table, columns = _numeric_table(subjects)
    candidates = {
        index: Candidate(
            {**settings, **columns},
            given_folds(table.assign(time=each.time, event=each.event), subjects.fold),
            folder=f"exit-{index}-fold-{{fold}}",
        )
        for index, each in enumerate(exits)
        if _can_be_modelled(subjects, each)
    }
    if not candidates:
        warn_of_no_network(settings, "there are no covariates, or too few events, for a network")
    rows = len(table)
    constant = RelativeHazards(np.ones((len(subjects.arms), 1, rows), np.float32), np.zeros(rows, np.intp))
    # The user's covariates have had their diagnostics. A fold's would name the columns of `table`.
    with diagnostics.collect(DataWarning):
        folds = fit_on_folds(candidates, progress=progress)
        return [
            _held_out_hazards(folds[index], each, len(subjects.arms)) if index in folds else constant
            for index, each in enumerate(exits)
        ]


def _can_be_modelled(subjects: Subjects, exits: Exits) -> bool:
    """Whether there are covariates, and enough exits, and some among the training rows of every fold."""
    enough = subjects.row_frequencies[exits.event].sum() >= MIN_EXITS
    return bool(subjects.encoder.width and enough and len(np.unique(subjects.fold[exits.event])) > 1)


def _numeric_table(subjects: Subjects) -> tuple[pd.DataFrame, dict[str, object]]:
    """The rows as plain numbers, which every fold reads alike, and the keywords of `fit` for its columns."""
    covariates = {}
    categorical = []
    blocks: dict[str, list[str]] = {}
    start = 0
    for column in subjects.encoder.columns:
        name = f"covariate {start}"
        encoded = subjects.x[:, start : start + column.width]
        start += column.width
        if column.block:
            blocks.setdefault(column.block, []).append(name)
        if column.categories:
            covariates[name] = encoded.argmax(axis=1)
            categorical.append(name)
        else:
            is_missing = encoded[:, 1:].any(axis=1)
            covariates[name] = np.where(is_missing, np.nan, encoded[:, 0])

    outcome = subjects.outcome
    table = pd.DataFrame(covariates).assign(arm=subjects.arm, weight=outcome.weight)
    keywords: dict[str, object] = {"features": [*covariates, "arm"], "categorical": [*categorical, "arm"]}
    keywords["blocks"] = blocks or False  # These names would otherwise all be found as one block.
    if outcome.subject.max() + 1 < len(outcome):
        table["subject"] = outcome.subject
        keywords["subject"] = "subject"
    if (outcome.weight != 1).any():
        keywords["weight"] = "weight"
        keywords["weighting"] = "sampling" if subjects.weighting == "sampling" else None
    return table, keywords


def _held_out_hazards(folds: Sequence[Fold], exits: Exits, arms: int) -> RelativeHazards:
    """Each held-out row's mean hazard in each period, with its arm set to each in turn."""
    levels = np.linspace(0, 1, PERIODS + 1)[1:]
    ends = np.unique(np.quantile(exits.time[exits.event], levels, method="inverted_cdf"))
    edges = np.append(0, ends)
    values = np.empty((arms, len(ends), len(exits.time)), np.float32)
    for fold in folds:
        for arm in range(arms):
            cumulative = fold.model.cumulative_hazard(fold.test.assign(arm=arm), edges)
            values[arm][:, fold.test.index] = np.clip(np.diff(cumulative) / np.diff(edges), 1e-6, 1e6).T
    return RelativeHazards(values, np.searchsorted(ends[:-1], exits.time))


def fit_propensity(subjects: Subjects, prognostic_scores: Floats, seed: int) -> Floats:
    """The cross-fitted propensity score: the probability of each arm given the covariates, as (arms, rows).

    It stacks several classifiers. The stacking also takes the outcome models' `prognostic_scores`, which are
    (causes, rows): shrunken classifiers leave some imbalance, and imbalance in prognosis biases an effect.

    References:
        Rosenbaum and Rubin (1983). The central role of the propensity score in observational studies for
        causal effects. Biometrika 70.

        Wolpert (1992). Stacked generalization. Neural Networks 5.
    """
    x = subjects.x.astype(float)
    if not x.shape[1]:
        return np.repeat(subjects.arm_proportions[:, None], len(x), axis=1)
    weight = subjects.outcome.weight * subjects.row_frequencies.sum() / subjects.outcome.weight.sum()
    # Threads only slow fits so small, and would make the last bits depend on the machine.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        held_out = [_held_out_probabilities(each, x, subjects, weight) for each in _classifiers(x, seed)]
    return _stack(np.log(np.clip(held_out, 1e-6, 1)), prognostic_scores, subjects, weight / weight.sum())


def _classifiers(x: Floats, seed: int) -> list[BaseEstimator]:
    """Boosted trees, and logistic regressions: linear, with splines, and with interactions too."""

    def logistic(inverse_penalty: float) -> LogisticRegression:
        return LogisticRegression(C=inverse_penalty, max_iter=200)

    trees = HistGradientBoostingClassifier(
        max_iter=50, max_depth=3, learning_rate=0.15, max_bins=63, early_stopping=False, random_state=seed
    )
    classifiers = [logistic(1), logistic(0.01), trees]
    continuous = [index for index, column in enumerate(x.T) if len(np.unique(column)) > 5]
    splines = (SplineTransformer(), continuous)
    all_columns = slice(0, None)
    if 0 < len(continuous) <= MAX_SPLINE_COLUMNS:
        linear = ("passthrough", all_columns)
        classifiers.append(make_pipeline(make_column_transformer(splines, linear), logistic(1)))
    if x.shape[1] <= MAX_INTERACTING_COLUMNS:
        # This has the splines too, since stacking two separate models would keep only a part of each.
        products = (PolynomialFeatures(include_bias=False), all_columns)
        classifiers.append(make_pipeline(make_column_transformer(splines, products), logistic(1)))
    return classifiers


def _held_out_probabilities(
    classifier: BaseEstimator, x: Floats, subjects: Subjects, weight: Floats
) -> Floats:
    """The classifier's probabilities as (arms, rows), each from its fit to the other folds."""
    probabilities = np.zeros((len(subjects.arms), len(x)))
    keyword = "logisticregression__sample_weight" if isinstance(classifier, Pipeline) else "sample_weight"
    for fold in np.unique(subjects.fold):
        test = subjects.fold == fold
        # Trees take far longer to bin weighted rows.
        weights = {keyword: weight[~test]} if (weight != 1).any() else {}
        fitted = clone(classifier).fit(x[~test], subjects.arm[~test], **weights)
        probabilities[np.ix_(fitted.classes_, test)] = fitted.predict_proba(x[test]).T
    return probabilities


def _stack(
    log_probabilities: Floats, prognostic_scores: Floats, subjects: Subjects, weight: Floats
) -> Floats:
    """The fitted probabilities of a multinomial logistic regression of the arm, with bounded coefficients.

    The logit of arm `a` is `alpha_a + sum_k beta_k log p_k(a) + gamma_a' s`, for the classifiers'
    probabilities `p_k`, which are (classifiers, arms, rows), and the prognostic scores `s`. No `beta_k` is
    negative, and the reference arm's `gamma` is zero. The weights sum to one.
    """
    classifiers, arms = log_probabilities.shape[:2]
    score_terms = [np.outer(arm, score) for arm in np.eye(arms)[1:] for score in prognostic_scores]
    terms = np.array([*log_probabilities, *score_terms])
    centred = terms - (terms @ weight)[..., None]
    in_arm = subjects.in_arm

    def logits(parameters: Floats) -> Floats:
        slopes, intercepts = np.split(parameters, [len(terms)])
        return np.tensordot(slopes, centred, 1) + intercepts[:, None]

    def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        logs = log_softmax(logits(parameters), axis=0)
        residual = (np.exp(logs) - in_arm) * weight
        gradient = np.append(np.tensordot(centred, residual), residual.sum(axis=1))
        return -np.sum(logs * in_arm * weight), gradient

    start = np.append(np.zeros(len(terms)), np.log(subjects.arm_proportions))
    bounds = (
        [(0.0, MAX_STACKING_COEFFICIENT)] * classifiers
        + [(-MAX_STACKING_COEFFICIENT, MAX_STACKING_COEFFICIENT)] * len(score_terms)
        + [(-np.inf, np.inf)] * arms
    )
    return softmax(logits(minimize(loss_and_gradient, start, jac=True, bounds=bounds).x), axis=0)
