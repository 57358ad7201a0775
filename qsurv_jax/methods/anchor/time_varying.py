"""Time-varying coefficients for the anchor, each as large as the evidence for it allows.

A *candidate* is the proportional part as a whole, or one input. The change in its coefficient has a value in
each bin of time, and is a posterior mean over Gaussian process priors: no change, a monotone trend, or any
smooth course. The priors are weighted by their marginal likelihoods.

References:
    Hastie and Tibshirani (1993), Varying-coefficient models, Journal of the Royal Statistical Society B 55.
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 4 and 5.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.training_data import ColumnBlock
from qsurv_jax.methods.anchor.baseline import MAX_LOG_HAZARD, TimeGrid
from qsurv_jax.methods.anchor.cosine_basis import TERMS, cosine_basis, midpoints
from qsurv_jax.stats.laplace import model_weights, normal_posterior

TREND_RATES = (0.1, 1.0, 2.0)
"""A trend is a multiple of `exp(-rate s)`, where `s` is the position in the span."""
TREND_SDS = (0.15, 0.4, 1.0)
"""The sizes of a trend: the root of its prior variance about its own mean over the bins."""
SMOOTH_LENGTH = 0.13
"""The length scale of a smooth course, whose covariance is Matern's of order 5/2."""
SMOOTH_SDS = (0.3, 1.0, 3.0)
"""The sizes of a smooth course."""
MEAN_SD = 0.1
"""Of the shift in a coefficient's mean over time. It is small, as the proportional part has fitted that."""
MEAN_VARIANCE_RATIO = 0.25
"""A change moves the best mean too, so it adds this fraction of its own variance to the mean's."""

MAX_STEPS = 16
MIN_GAIN = 0.05
"""The least gain in log-likelihood for which a step is taken."""
SCREENED_TERMS = 12
"""The number of cosines whose score statistics screen the candidates."""


class BinnedLikelihood(NamedTuple):
    """One cause's partial likelihood, when each row's log relative hazard `f` is constant within a bin.

        l(f) = sum_i observed[i] f[i, exit_bin[i]] - sum_b events[b] log sum_i expected[i, b] exp(f[i, b])

    This is the Poisson likelihood with a free factor on the baseline in each bin, maximised over those
    factors. It is Cox's likelihood with `TERMS` risk sets, in which a row counts as far as it was at risk.

    Attributes:
        expected: Each row's weighted cumulative baseline hazard within each bin, (rows, `TERMS`).
        observed: Each row's weight if it had the event, and otherwise zero.
        exit_bin: The bin in which each row's follow-up ends.
    """

    expected: Floats
    observed: Floats
    exit_bin: Indices

    @classmethod
    def of(
        cls, grid: TimeGrid, outcome: Outcome, cause: int, log_baselines: Floats, strata: Sequence[Indices]
    ) -> Self:
        """The likelihood of a cause, counted from 1, given exact times.

        Args:
            log_baselines: Each stratum's, at `grid.nodes`.
            strata: The rows of each.
        """
        within_bins = np.empty((len(outcome), TERMS))
        for log_baseline, rows in zip(log_baselines, strata, strict=True):
            cumulative = np.append(0, np.cumsum(grid.masses(log_baseline)))
            at_edges, at_entry, at_exit = (
                np.interp(times, grid.knots, cumulative)
                for times in (grid.bin_edges, outcome.entry[rows], outcome.time[rows])
            )
            within_bins[rows] = np.diff(np.clip(at_edges, at_entry[:, None], at_exit[:, None]), axis=1)
        return cls(
            expected=within_bins * outcome.weight[:, None],
            observed=outcome.weight * (outcome.event == cause),
            exit_bin=np.searchsorted(grid.bin_edges[1:-1], outcome.time),
        )

    def subset(self, rows: Mask) -> "BinnedLikelihood":
        """The likelihood of these rows alone."""
        return BinnedLikelihood(self.expected[rows], self.observed[rows], self.exit_bin[rows])

    def events(self) -> Floats:
        """The weight of the events in each bin."""
        return np.asarray(np.bincount(self.exit_bin, self.observed, TERMS), float)

    def probabilities(self, log_hazard: Floats) -> Floats:
        """The chance that an event in a bin is each row's, given `f`. Both are (rows, `TERMS`)."""
        expected = self.expected * np.exp(np.minimum(log_hazard, MAX_LOG_HAZARD))
        return expected / np.maximum(expected.sum(axis=0), 1e-300)


def fit_time_varying(
    candidates: Floats, likelihood: BinnedLikelihood, blocks: Sequence[ColumnBlock] = ()
) -> Floats:
    """Fit the changes in the candidates' coefficients by greedy coordinate ascent.

    Each step expands the log-likelihood to second order in each candidate's change, and moves the one
    candidate that gains most to its posterior mean. So a change is put down to its likeliest source, and does
    not show in the covariates that are correlated with it.

    Args:
        candidates: Centred columns, (rows, candidates). The first is the proportional part, which starts with
            a coefficient of one. The rest are the inputs, which start with zero.
        likelihood: The rows' likelihood.
        blocks: The groups among the inputs.

    Returns:
        What to add to each coefficient in each bin, as (candidates, `TERMS`). Most rows of it are zero.
    """
    count = candidates.shape[1]
    odds = _odds_against_change(count - 1, blocks)
    events = likelihood.events()
    squares = candidates**2
    failed = likelihood.observed > 0
    event_sums = np.zeros((TERMS, count))
    np.add.at(event_sums, likelihood.exit_bin[failed], candidates[failed] * likelihood.observed[failed, None])

    changes = np.zeros((count, TERMS))
    log_hazard = np.repeat(candidates[:, :1], TERMS, axis=1)
    for _ in range(MAX_STEPS):
        probabilities = likelihood.probabilities(log_hazard)
        means = candidates.T @ probabilities
        # Both are (candidates, bins). The score is that of the quadratic expansion, at a change of zero.
        information = events * np.maximum(squares.T @ probabilities - means**2, 0)
        score = event_sums.T - events * means + information * changes

        tried = np.union1d(_shortlist(score, information, odds), np.flatnonzero(changes.any(axis=1)))
        targets = np.array([_posterior_mean(score[each], information[each], each, odds) for each in tried])
        steps = targets - changes[tried]
        gains = np.sum(information[tried] * steps**2, axis=1) / 2
        if gains.max() < MIN_GAIN:
            break
        best = tried[gains.argmax()]
        step = steps[gains.argmax()]
        # The expansion is a poor guide once the log hazard moves by more than one.
        step /= max(np.abs(step).max() * candidates[:, best].std(), 1)
        changes[best] += step
        log_hazard += np.outer(candidates[:, best], step)
    return changes


def fading_evidence(risk: Floats, likelihood: BinnedLikelihood) -> float:
    """The evidence, from 0 to 1, that the hazard ratios of a proportional model fade with time.

    It is `(B - 1) / (B + 1)`, where `B` is the Bayes factor for a change in the coefficient of `risk`, the
    rows' log relative hazards. It is zero if `B` is under one, or if the coefficient grows.
    """
    risk = risk - risk.mean()
    events = likelihood.events()
    probabilities = likelihood.probabilities(risk[:, None])
    means = risk @ probabilities
    information = events * np.maximum(risk**2 @ probabilities - means**2, 0)
    score = np.bincount(likelihood.exit_bin, likelihood.observed * risk, TERMS) - events * means
    changes, posterior = _posterior(score, information, odds=1.0)
    early, late = np.split(posterior @ changes, 2)
    return max(1 - 2 * posterior[0], 0.0) if late.mean() < early.mean() else 0.0


def _odds_against_change(inputs: int, blocks: Sequence[ColumnBlock]) -> Floats:
    """The prior odds against any change in each candidate's coefficient.

    They are even for the proportional part, and for an input they are the number of inputs. A block counts as
    one input, whose chance its columns share, so that many genes do not hide a change in age's effect.
    """
    sharing = np.ones(inputs)
    for block in blocks:
        sharing[block.columns] = len(block.columns)
    return np.append(1, sharing * np.sum(1 / sharing))


def _shortlist(score: Floats, information: Floats, odds: Floats) -> list[int]:
    """The proportional part, and by score statistic the best two for a trend and the best for any change."""
    basis = cosine_basis(midpoints(), np)[1 : SCREENED_TERMS + 1].T
    statistics = (score @ basis) ** 2 / np.maximum(information @ basis**2, 1)
    # A score statistic is about twice a log Bayes factor, so this ranks the inputs by their posterior odds.
    handicap = 2 * np.log(np.maximum(odds / odds[1:].min(initial=np.inf), 1))
    by_trend = np.argsort(handicap - statistics[:, 0])
    by_any_change = np.argsort(handicap - statistics.sum(axis=1))
    return [0, *by_trend[:2], by_any_change[0]]


def _posterior_mean(score: Floats, information: Floats, candidate: int, odds: Floats) -> Floats:
    """The posterior mean of the change in one candidate's coefficient, averaged over priors.

    `odds` has each candidate's prior odds against any change.
    """
    means, posterior = _posterior(score, information, odds[candidate])
    if candidate > 0:
        # An input's constant coefficient belongs to the proportional part, whose penalty chose it.
        means[0] = 0
    return posterior @ means


def _posterior(score: Floats, information: Floats, odds: float) -> tuple[Floats, Floats]:
    """The posterior mean of a change under each prior, and each prior's posterior probability.

    The first prior, of no change, has these prior odds against all the others, which are equally likely.
    """
    covariances = _prior_covariances()
    means, log_bayes_factors = normal_posterior(score, information, covariances)
    log_prior_odds = np.zeros(len(covariances))
    log_prior_odds[0] = np.log(odds * (len(covariances) - 1))
    return means, model_weights(log_bayes_factors, log_prior_odds)


@cache
def _prior_covariances() -> Floats:
    """The priors of a change, as (priors, `TERMS`, `TERMS`). Under the first, it is constant in time."""
    positions = midpoints()
    trends = [np.exp(-rate * positions) for rate in TREND_RATES]
    distance = np.sqrt(5) * np.abs(positions[:, None] - positions) / SMOOTH_LENGTH
    matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
    kernels = [*((np.outer(trend, trend), TREND_SDS) for trend in trends), (matern, SMOOTH_SDS)]

    centring = np.eye(TERMS) - 1 / TERMS
    covariances = [np.zeros((TERMS, TERMS))]
    for kernel, sds in kernels:
        centred = centring @ kernel @ centring
        standardised = centred / np.diag(centred).mean()
        covariances += [sd**2 * (standardised + MEAN_VARIANCE_RATIO) for sd in sds]
    return np.array(covariances) + MEAN_SD**2
