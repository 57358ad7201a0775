"""The score test of proportional hazards, as in R's `cox.zph` since version 3 of its package.

It tests for the columns `x * g(t)` beside the fitted `x`, where g is a transform of time. With U the score
and I the information at the fit, c those columns and z the fitted ones, the statistic is `U' S^-1 U` for

    U = U_c - I_cz I_zz^-1 U_z        S = I_cc - I_cz I_zz^-1 I_zc

References:
    Grambsch and Therneau (1994), Biometrika 81:515.
"""

from collections.abc import Sequence

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.stats.partial_likelihood import Evaluation

TRANSFORMS = ("km", "rank", "identity", "log")
MIN_INFORMATION = 1e-7
"""For each event, of standardised columns. A direction with less adds no degree of freedom."""


def score_tests(evaluation: Evaluation, z: Floats, outcome: Outcome, terms: Sequence[Indices]) -> Floats:
    """The test of each term, and lastly of all together, under each of the `TRANSFORMS`.

    Args:
        evaluation: One cause's partial likelihood, at the fit. Any frailties in it count as known.
        z: The standardised design matrix.
        outcome: Of the same rows.
        terms: The columns of each term.

    Returns:
        The chi-squared statistics and their degrees of freedom, as (transforms, terms + 1, 2). They are NaN
        under a transform that is infinite at some event.
    """
    likelihood = evaluation.likelihood
    least = MIN_INFORMATION * likelihood.events.sum()
    inverse = _pseudo_inverse(evaluation.information(z), least)[0]
    residuals = evaluation.schoenfeld_residuals(z)
    tests = np.full((len(TRANSFORMS), len(terms) + 1, 2), np.nan)
    for index, g in enumerate(_transformed(likelihood.risk_sets.times, outcome, likelihood.observed)):
        if not np.isfinite(g).all():
            continue
        g = g - np.average(g, weights=likelihood.events)
        g = g / np.sqrt(np.average(g**2, weights=likelihood.events)) if np.ptp(g) else 0 * g
        cross = evaluation.information(z, g)
        score = g @ residuals - cross @ inverse @ residuals.sum(axis=0)
        information = evaluation.information(z, g**2) - cross @ inverse @ cross
        for position, columns in enumerate([*terms, np.arange(z.shape[1])]):
            precision, rank = _pseudo_inverse(information[np.ix_(columns, columns)], least)
            tests[index, position] = score[columns] @ precision @ score[columns], rank
    return tests


def _transformed(times: Floats, outcome: Outcome, observed: Floats) -> list[Floats]:
    """The `TRANSFORMS` of these times. Kaplan-Meier's curve and the ranks are of all strata together."""
    distinct, exit_ = np.unique(outcome.time, return_inverse=True)
    entry = np.searchsorted(distinct, outcome.entry, "right") * (outcome.entry > 0)
    leaving = np.bincount(exit_, outcome.weight)
    left_before = np.cumsum(leaving) - leaving
    at_risk = np.cumsum(np.bincount(entry, outcome.weight, len(distinct))) - left_before
    events = np.bincount(exit_, observed)
    survival_before = np.append(1, np.cumprod(1 - events / np.maximum(at_risk, leaving)))
    position = np.searchsorted(distinct, times)
    with np.errstate(divide="ignore"):
        return [1 - survival_before[position], (left_before + leaving / 2)[position], times, np.log(times)]


def _pseudo_inverse(information: Floats, least: float) -> tuple[Floats, int]:
    """The inverse within the directions that have more than the least information, and their number."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    informed = eigenvalues > least
    directions = eigenvectors[:, informed]
    return directions / eigenvalues[informed] @ directions.T, int(informed.sum())
