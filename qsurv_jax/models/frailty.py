"""A shared gamma frailty for a network, by the two-stage fit of Clayton and Oakes's model.

The network is fitted first, and gives the *marginal* cumulative hazard H, that of a row from a new cluster.
Under a frailty u with mean 1 and variance v, that is the marginal of the conditional cumulative hazard

    u G,    G = (exp(v H) - 1) / v

The second stage chooses v by the clusters' joint likelihood, given H. A known cluster is then predicted with
the posterior mean of its u. Each cause has a frailty of its own. For a cause that recurs, nobody leaves the
risk set by it, and so G = H.

References:
    Glidden (2000), A two-stage estimator of the dependence parameter for the Clayton-Oakes model, Lifetime
    Data Analysis 6.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.weights import likelihood_weights
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.predictor import Predictor, gather
from qsurv_jax.stats.frailty import log_integrated_likelihood, posterior_mean

VARIANCE_BOUNDS = (1e-4, 20.0)
MAX_EXPONENT = 40.0


class Frailty(NamedTuple):
    """Each cause's `variance`, and each cluster's `effects`, as (clusters, causes)."""

    variance: Floats
    effects: Floats

    def conditional(
        self, blocks: Iterator[tuple[np.ndarray, np.ndarray]], clusters: Indices, kind: OutcomeKind
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The marginal mass and tilt of each block of rows, changed for those in a known cluster."""
        selection = (self.variance * kind.is_terminal_cause)[:, None]
        start = 0
        for mass, tilt in blocks:
            codes = clusters[start : start + mass.shape[-1]]
            start += len(codes)
            known = codes != UNSEEN
            exponent = selection * mass * known
            before = np.minimum(np.cumsum(exponent, axis=0) - exponent, MAX_EXPONENT)
            growth = np.exp(before) * scipy.special.exprel(np.minimum(exponent, MAX_EXPONENT))
            effect = np.where(known, self.effects[codes].T, 1)
            yield effect * growth * mass, np.clip(tilt + exponent / 2, -1, 1)


def fit_frailty(marginal: Predictor, cohort: Cohort) -> Frailty:
    """The frailty of the cohort's clusters, given the model that was fitted to it."""
    frame = cohort.frames[0]
    outcome = cohort.outcome[: len(frame)]
    clusters = marginal.schema.cluster_codes(frame)
    weight = likelihood_weights(outcome, cohort.weighting)
    kind = marginal.schema.kind
    ends = np.stack([outcome.entry, outcome.time]) / marginal.max_time
    with collect(DataWarning):  # The fit has given these.
        at_ends = gather(
            marginal, frame, lambda hazard, rows: hazard.cumulative_hazard(ends[:, rows]), kind.causes, 2
        )
    by_cause = []
    for index, is_terminal in enumerate(kind.is_terminal_cause):
        at_entry, at_exit = at_ends[:, index].T
        events = weight * (outcome.event == index + 1)
        by_cause.append(_fit_cause(clusters, weight, events, at_entry, at_exit, is_terminal))
    variances, effects = zip(*by_cause, strict=True)
    return Frailty(np.array(variances), np.column_stack(effects))


def cohort_clusters(cohort: Cohort) -> Indices:
    """A code for each row's cluster, those of any validation rows included."""
    column = cohort.columns.frailty
    rows = pd.concat(
        [frame[[name for name in frame if fold(name) == fold(column)]] for frame in cohort.frames]
    )
    return Groups.fit(rows, [column], "frailty").codes(rows)


def _fit_cause(
    clusters: Indices, weight: Floats, events: Floats, at_entry: Floats, at_exit: Floats, is_terminal: bool
) -> tuple[float, Floats]:
    """One cause's variance and effects, given each row's marginal cumulative hazard at its entry and exit."""

    def by_cluster(values: Floats) -> Floats:
        return np.asarray(np.bincount(clusters, values), float)

    observed = by_cluster(events)

    def expected(variance: float) -> Floats:
        if not is_terminal:
            return by_cluster(weight * (at_exit - at_entry))
        start, stop = np.exp(np.minimum(variance * np.stack([at_entry, at_exit]), MAX_EXPONENT))
        return by_cluster(weight * (stop - start)) / variance

    def deviance(log_variance: float) -> float:
        variance = np.exp(log_variance)
        # The conditional hazard at an event is the marginal one times exp(v H).
        at_events = is_terminal * events @ np.minimum(variance * at_exit, MAX_EXPONENT)
        return -at_events - log_integrated_likelihood(variance, observed, expected(variance))

    best = scipy.optimize.minimize_scalar(deviance, bounds=np.log(VARIANCE_BOUNDS), method="bounded")
    variance = float(np.exp(best.x))
    return variance, posterior_mean(variance, observed, expected(variance))
