"""Fine and Gray's model of a cause's cumulative incidence, `1 - exp(-H(t) exp(x . coefficients))`.

It is a Cox model in which a row that failed of another cause at T stays in the later risk sets, with the
weight `G(t-) / G(T-)`. G is Kaplan-Meier's curve of censoring in the row's stratum. Ties follow R's cmprsk.

References:
    Fine and Gray (1999), Journal of the American Statistical Association 94:496.
    Zhou, Latouche, Rocha and Fine (2011), Biometrics 67:661, for strata.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, positions_by_group
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.stats.partial_likelihood import Competing, Evaluation


class _Censoring(NamedTuple):
    """The life table of censoring in one stratum. A row that fails at a time is at risk of censoring then.

    Attributes:
        rows: The stratum's.
        exit: The position of each one's time among the distinct times.
        at_risk, censored: The weight of each at those times.
    """

    rows: Indices
    exit: Indices
    at_risk: Floats
    censored: Floats


def competing_rows(outcome: Outcome, cause: int, strata: Indices) -> Competing:
    """The rows that stay at risk of a cause after they failed of another, and what weighs them."""
    log_followed = np.zeros(len(outcome))
    for table in _censoring(outcome, strata):
        log_survival = np.cumsum(np.log1p(-table.censored[:-1] / table.at_risk[:-1]))
        log_followed[table.rows] = np.append(0, log_survival)[table.exit]
    return Competing((outcome.event > 0) & (outcome.event != cause), log_followed)


def censoring_residuals(evaluation: Evaluation, z: Floats, outcome: Outcome, strata: Indices) -> Floats:
    """Each row's part in the score through the estimate of G, which adds to its score residual.

    It is Fine and Gray's psi, the integral of `q(u) / at_risk(u)` over the row's martingale of censoring:

        q(u) = sum over rows j that failed of another cause before u, and event times t >= u, of
               (z_j - mean(t)) exp(risk_j) G(t-) / G(T_j-) dH(t)

    Returns:
        An array like `z`, which is (rows, columns).
    """
    likelihood = evaluation.likelihood
    assert likelihood.competing is not None
    competing, log_followed = likelihood.competing
    cases = likelihood.risk_sets.cases
    sets = likelihood.risk_sets.case_sets
    risk = competing * outcome.weight * np.exp(evaluation.risk - log_followed)
    # Each case carries its share of its set's jump.
    jump = np.zeros(len(z))
    jump[cases] = np.exp(evaluation.log_jumps[sets] + log_followed[cases]) / np.bincount(sets)[sets]
    means = np.zeros(z.shape)
    means[cases] = evaluation.set_means(z)[sets]
    terms = np.column_stack([risk, risk[:, None] * z, jump, jump[:, None] * means])

    residuals = np.zeros(z.shape)
    for table in _censoring(outcome, strata):
        by_time = np.zeros((len(table.at_risk), terms.shape[1]))
        np.add.at(by_time, table.exit, terms[table.rows])
        of_rows, of_jumps = np.hsplit(by_time, 2)
        earlier = np.cumsum(of_rows, axis=0) - of_rows
        later = np.cumsum(of_jumps[::-1], axis=0)[::-1]
        integrand = (earlier[:, 1:] * later[:, :1] - earlier[:, :1] * later[:, 1:]) / table.at_risk[:, None]
        compensator = np.cumsum(integrand * (table.censored / table.at_risk)[:, None], axis=0)
        is_censored = outcome.event[table.rows, None] == 0
        residuals[table.rows] = is_censored * integrand[table.exit] - compensator[table.exit]
    return outcome.weight[:, None] * residuals


def _censoring(outcome: Outcome, strata: Indices) -> Iterator[_Censoring]:
    for _, rows in positions_by_group(strata):
        exit_ = np.unique(outcome.time[rows], return_inverse=True)[1]
        weight = outcome.weight[rows]
        at_risk = np.cumsum(np.bincount(exit_, weight)[::-1], dtype=float)[::-1]
        censored = np.bincount(exit_, weight * (outcome.event[rows] == 0)).astype(float)
        yield _Censoring(rows, exit_, at_risk, censored)
