"""Censoring that depends on covariates: a Cox model of it, and rows weighted for a product-limit estimate."""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax.core.outcome import Outcome, reweighted, starts
from qsurv_jax.core.weights import Weighting, likelihood_weights
from qsurv_jax.metrics.censoring import CensoringModel, CoxCensoring, censoring_table
from qsurv_jax.stats.cox import Penalty, fit_cox
from qsurv_jax.stats.kaplan_meier import LifeTable, StepCurve

MAX_LOG_RATIO = 10.0
NEWTON_STEPS = 25
MAX_CUTS = 24
"""Weights that change with time are held constant between at most this many times."""


def cox_censoring(
    subjects: Outcome, marginal: CensoringModel, x: Floats, penalty: Penalty, weighting: Weighting
) -> CoxCensoring:
    """A Cox model of censoring, in which subject i stays uncensored with the chance `G0(t) ** exp(x_i . b)`.

    Events precede censoring at a tied time. A time at which all who are left are censored, such as the end of
    a study, says nothing of the covariates and is left out.

    Args:
        subjects: One row a subject.
        marginal: Their `censoring_model`, whose time scale is used.
        x: The design matrix, with a row for each.

    References:
        Gerds and Schumacher (2006), Biometrical Journal.
    """
    table = censoring_table(subjects, since_entry=marginal.since_entry)
    hazard = table.censoring_hazard()
    hazard[table.staying == 0] = 0
    censored = (subjects.event[table.included] == 0) & (hazard[table.exit] > 0)
    relative = np.ones(len(subjects))
    if censored.any():
        # On this scale of ranks, a censoring comes just after the events that it ties with.
        ranked = Outcome(2 * table.exit + 1 + censored, censored, 2 * table.entry, table.weight)
        ranked = reweighted(ranked, likelihood_weights(ranked, weighting))
        fit = fit_cox(x[table.included], ranked, penalty=penalty, ties="mean-efron")
        relative = np.exp(np.clip((x - fit.centre) @ fit.coefficients[0], -MAX_LOG_RATIO, MAX_LOG_RATIO))
    jumps = _baseline_jumps(table, censored, relative[table.included])
    return CoxCensoring(
        **vars(marginal),
        start=starts(subjects),
        relative=relative,
        _log_marginal=StepCurve(table.times, np.cumsum(np.log1p(-np.minimum(hazard, 1 - 1e-12))), 0.0),
        _log_baseline=StepCurve(table.times, -np.cumsum(jumps), 0.0),
    )


def _baseline_jumps(table: LifeTable, censored: Mask, relative: Floats) -> Floats:
    """Kalbfleisch and Prentice's jumps in `-log G0`, which with no effects are the reverse Kaplan-Meier's.

    Each jump h solves `sum of w r / (exp(h r) - 1) over those censored = sum of w r over those who stay`.
    Newton's method rises to it from a lower bound, since the left side is convex.

    References:
        Kalbfleisch and Prentice (1973), Biometrika 60.
    """
    jumps = np.zeros(len(table.times))
    at, group = np.unique(table.exit[censored], return_inverse=True)
    weight = table.weight[censored]
    risk = relative[censored]
    staying = np.maximum(table.sum_staying(table.weight * relative)[at], 1e-12 * table.staying[at])
    jump = np.bincount(group, weight) / (staying + np.bincount(group, weight * risk) / 2)
    for _ in range(NEWTON_STEPS):
        odds = 1 / np.expm1(np.minimum(jump[group] * risk, 300))
        excess = np.bincount(group, weight * risk * odds) - staying
        jump += excess / np.bincount(group, weight * risk**2 * odds * (1 + odds))
    jumps[at] = jump
    return jumps


class Episodes(NamedTuple):
    """Rows cut into episodes, whose product-limit estimates allow for censoring that depends on covariates.

    Attributes:
        outcome: The episodes, each weighted by the `adjustment` in the middle of its period.
        source: The row that each comes from.

    References:
        Robins and Finkelstein (2000), Biometrics 56.
    """

    outcome: Outcome
    source: Indices

    @classmethod
    def of(cls, rows: Outcome, censoring: CoxCensoring) -> "Episodes":
        """The episodes of the rows that `censoring` is aligned with, cut at quantiles of the censorings."""
        cuts = np.unique(rows.time[(rows.event == 0) & (rows.time > 0)])
        if len(cuts) > MAX_CUTS:
            cuts = cuts[np.linspace(0, len(cuts) - 1, MAX_CUTS + 1).astype(int)[1:]]
        edges = np.concatenate([[rows.entry.min()], cuts, [rows.time.max()]])
        first = np.searchsorted(cuts, rows.entry, "right")
        last = np.searchsorted(cuts, rows.time, "left")
        counts = last - first + 1
        source = np.repeat(np.arange(len(rows)), counts)
        period = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        outcome = Outcome(
            time=np.minimum(rows.time[source], edges[period + 1]),
            event=rows.event[source] * (period == last[source]),
            entry=np.maximum(rows.entry[source], edges[period]),
            weight=censoring.of_rows(source).adjustment((edges[period] + edges[period + 1]) / 2),
            subject=rows.subject[source],
        )
        return cls(outcome, source)

    def weighted(self, weight: Floats) -> Outcome:
        """The episodes, when their rows have these case weights."""
        return reweighted(self.outcome, self.outcome.weight * weight[self.source])
