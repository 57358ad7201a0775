"""The chance of each arm given the covariates, from models that did not see the row."""

import warnings

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer
from threadpoolctl import threadpool_limits

from qsurv_jax._base.arrays import Floats
from qsurv_jax.analysis.treatment.subjects import Subjects

MOST_INTERACTING = 20
MOST_SPLINES = 100
MOST_STRETCH = 3.0
"""How far the blend may undo a candidate's shrinkage. The bound keeps separated arms finite."""


def fit_propensity(subjects: Subjects, risks: Floats, seed: int) -> Floats:
    """As (arms, rows): a blend of several classifiers' held-out log-odds, fitted to be calibrated.

    The blend also reads `risks`, the outcome models' log relative hazards as (causes, rows). Classifiers are
    shrunk and so leave some imbalance, and imbalance in risk is the kind that biases an effect.
    """
    x, shares = subjects.x.astype(float), subjects.shares
    if not x.shape[1]:
        return np.repeat(shares[:, None], len(x), axis=1)
    weight = subjects.outcome.weight * subjects.sizes.sum() / subjects.outcome.weight.sum()
    # Threads only slow fits so small, and would make the last bits depend on the machine.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        held_out = [_held_out(model, x, subjects, weight) for model in _candidates(x, seed)]
    return _blend(np.log(np.clip(held_out, 1e-6, 1)), risks, subjects, weight / weight.sum())


def _candidates(x: Floats, seed: int) -> list[BaseEstimator]:
    def logistic(inverse_penalty: float) -> LogisticRegression:
        return LogisticRegression(C=inverse_penalty, max_iter=200)

    trees = HistGradientBoostingClassifier(
        max_iter=50, max_depth=3, learning_rate=0.15, max_bins=63, early_stopping=False, random_state=seed
    )
    models = [logistic(1), logistic(0.01), trees]
    numbers = [at for at, column in enumerate(x.T) if len(np.unique(column)) > 5]
    splines, every = (SplineTransformer(), numbers), slice(0, None)
    if 0 < len(numbers) <= MOST_SPLINES:
        models.append(make_pipeline(make_column_transformer(splines, ("passthrough", every)), logistic(1)))
    if x.shape[1] <= MOST_INTERACTING:
        # A blend of one model with bends and another with products would keep only a part of each.
        products = PolynomialFeatures(include_bias=False), every
        models.append(make_pipeline(make_column_transformer(splines, products), logistic(1)))
    return models


def _held_out(candidate: BaseEstimator, x: Floats, subjects: Subjects, weight: Floats) -> Floats:
    chances = np.zeros((len(subjects.arms), len(x)))
    keyword = "logisticregression__sample_weight" if hasattr(candidate, "steps") else "sample_weight"
    for fold in subjects.folds:
        held = subjects.fold == fold
        # Trees take far longer to bin weighted rows.
        weights = {keyword: weight[~held]} if (weight != 1).any() else {}
        model = clone(candidate).fit(x[~held], subjects.arm[~held], **weights)
        chances[np.ix_(model.classes_, held)] = model.predict_proba(x[held]).T
    return chances


def _blend(log_chances: Floats, risks: Floats, subjects: Subjects, weight: Floats) -> Floats:
    """A logistic regression on the (candidates, arms, rows), whose slopes are not negative, and the risks."""
    candidates, arms = log_chances.shape[:2]
    by_arm = [np.outer(arm, risk) for arm in np.eye(arms)[1:] for risk in risks]
    terms = np.array([*log_chances, *by_arm])
    count, centred = len(terms), terms - (terms @ weight)[..., None]
    received = subjects.arm == np.arange(arms)[:, None]

    def scores(parameters: Floats) -> Floats:
        return np.tensordot(parameters[:count], centred, 1) + parameters[count:, None]

    def loss(parameters: Floats) -> tuple[float, Floats]:
        logs = log_softmax(scores(parameters), axis=0)
        residual = (np.exp(logs) - received) * weight
        gradient = np.append(np.tensordot(centred, residual), residual.sum(axis=1))
        return -np.sum(logs * received * weight), gradient

    start = np.append(np.zeros(count), np.log(subjects.shares))
    lowest = [0] * candidates + [-MOST_STRETCH] * len(by_arm)
    bounds = [(least, MOST_STRETCH) for least in lowest] + [(-np.inf, np.inf)] * arms
    return softmax(scores(minimize(loss, start, jac=True, bounds=bounds).x), axis=0)
