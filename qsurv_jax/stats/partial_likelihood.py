"""Cox's partial likelihood and its derivatives, as functions of the rows' log relative risks.

With r_i the log relative risk of row i, w_i its weight, and d_k the weight of the events at time t_k:

    l(r) = sum over events of w_i r_i - sum over k of d_k log(sum over rows at risk at t_k of w_i exp(r_i))

With strata, each has its own event times and risk sets.

References:
    Cox (1972), Journal of the Royal Statistical Society B 34.
    Therneau and Grambsch (2000), Modeling Survival Data, chapters 3 and 4.
"""

from __future__ import annotations  # SciPy loads a part only when it is used.

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax.core.outcome import Outcome, check_exact

Ties = Literal["breslow", "efron", "mean-efron"]


class Competing(NamedTuple):
    """For Fine and Gray's model, the rows that stay in the risk sets after their own time.

    Attributes:
        rows: Those that failed of another cause.
        log_followed: For every row, the log of the chance G of being uncensored just before its time. A row
            that stays has the weight G(t) / G(its own time) in the set of time t.
    """

    rows: Mask
    log_followed: Floats


class PartialLikelihood:
    """The partial likelihood of one cause.

    Args:
        outcome: With exact times, and a positive weight in every row.
        failed: The rows that end in this cause.
        ties: Breslow's (1974) rule keeps d tied events at risk throughout their time, which understates
            effects on coarse times. Efron's (1977) gives their set d denominators, and in the j-th leaves out
            (j - 1) / d of their risk. As in R, d counts rows, and each denominator has their mean weight.
            `mean-efron` takes the mean of those denominators, with d the events' weight.
        offset: A known part of each row's log relative risk.
        strata: Each row's stratum, counted from 0. Only rows of one stratum are compared.
        competing: Makes it the likelihood of the subdistribution hazard.

    Attributes:
        risk_sets: Who is at risk at each event time.
        observed: Each row's weight if it failed, or else zero.
        events: The weight of the events in each risk set.
        denominators: The likelihood's: one for each risk set, or under Efron's rule for each event.
    """

    def __init__(
        self,
        outcome: Outcome,
        failed: Mask,
        *,
        ties: Ties = "breslow",
        offset: Floats | float = 0.0,
        strata: Indices | None = None,
        competing: Competing | None = None,
    ) -> None:
        check_exact(outcome, "The partial likelihood", "`fit_cox`")
        self.competing = competing
        self.risk_sets = RiskSets(outcome, failed, strata, competing)
        self.observed = outcome.weight * failed
        self.events = np.asarray(np.bincount(self.risk_sets.case_sets, outcome.weight[failed]), float)
        self.denominators = _denominators(self.risk_sets, self.events, ties)
        self._log_weight = np.log(outcome.weight) + offset

    def at(self, risk: Floats) -> Evaluation:
        """Evaluate the likelihood at the log relative risks `risk`, which leave out the offset.

        Returns:
            Its value, from which the derivatives can be had.
        """
        sets, _, events = self.denominators
        matrix = self.risk_sets.matrix(risk + self._log_weight, self.denominators)
        totals = matrix.sum_by_denominator(np.ones((len(risk), 1)))[:, 0]
        value = float(self.observed @ risk - events @ (matrix.log_scale[sets] + np.log(totals)))
        log_jumps = np.log(np.bincount(sets, events / totals)) - matrix.log_scale
        return Evaluation(self, risk, value, log_jumps, matrix, totals)


class Denominators(NamedTuple):
    """The denominators of a partial likelihood, in the order of their risk sets.

    Attributes:
        sets: The risk set that each one sums.
        discount: The fraction of the risk of that set's own cases that it leaves out.
        events: The weight of the events that it divides.
    """

    sets: Indices
    discount: Floats
    events: Floats

    def sum_by_set(self, values: Floats) -> Floats:
        """The sum of the denominators' `values` in each risk set."""
        if not len(self.sets) or len(self.sets) == self.sets[-1] + 1:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.sets, prepend=-1)))


def _denominators(risk_sets: RiskSets, events: Floats, ties: Ties) -> Denominators:
    if ties == "efron":
        sets = np.sort(risk_sets.case_sets)
        tied = np.bincount(sets)[sets]
        earlier = np.arange(len(sets)) - np.searchsorted(sets, sets)
        return Denominators(sets, earlier / tied, events[sets] / tied)
    discount = (1 - 1 / np.maximum(events, 1)) / 2 if ties == "mean-efron" else np.zeros(len(events))
    return Denominators(np.arange(len(events)), discount, events)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log partial likelihood at one set of risks. Derivatives are computed when asked for.

    Attributes:
        likelihood: What was evaluated.
        risk: The rows' log relative risks, without the offset.
        value: The log partial likelihood.
        log_jumps: The logarithm of the jump in the baseline cumulative hazard, for each risk set. It is
            Breslow's estimate, with the likelihood's own denominators.
    """

    likelihood: PartialLikelihood
    risk: Floats
    value: float
    log_jumps: Floats
    _matrix: RiskMatrix
    _totals: Floats

    def expected(self) -> Floats:
        """Each row's expected number of events: its weight times its cumulative hazard."""
        return self._expected

    @cached_property
    def _expected(self) -> Floats:
        return self._integrate(np.ones((len(self._totals), 1)))[:, 0]

    def residuals(self) -> Floats:
        """The martingale residuals, observed less expected events, which are the gradient in the risks."""
        return self.likelihood.observed - self.expected()

    def information(self, z: Floats, factor: Floats | None = None) -> Floats:
        """The information matrix of the coefficients of `z`: the sum over events of z's covariance.

        Any `factor` has one for each risk set, by which its part is multiplied.
        """
        sets, _, events = self.likelihood.denominators
        means = self.means(z) * np.sqrt(events)[:, None]
        # Each row's expected events turn the sum of second moments over risk sets into one product.
        if factor is not None:
            factor = factor[sets, None]
            return z.T @ (self._integrate(factor) * z) - means.T @ (factor * means)
        rows = z * np.sqrt(np.maximum(self.expected(), 0))[:, None]
        return rows.T @ rows - means.T @ means

    def information_slope(self, z: Floats, matrix: Floats) -> Floats:
        """The gradient of `trace(matrix @ information(z))` in the coefficients, for a symmetric matrix.

        It is the sum over events of the third central moment, `E[(z - m)' matrix (z - m) (z - m)]`.
        """
        means = self.means(z)
        transformed = z @ matrix
        squares = np.einsum("ij,ij->i", transformed, z)
        products = np.einsum("ij,ij->i", transformed, self._integrate(means))
        of_means = np.einsum("kj,kj->k", means @ matrix, means) * self.likelihood.denominators.events
        return (self.information_times(squares[:, None])[:, 0] - 2 * products) @ z + 2 * of_means @ means

    def information_times(self, z: Floats) -> Floats:
        """The product of `z` with the (rows, rows) information matrix of the risks, which is never formed."""
        return self.expected()[:, None] * z - self._integrate(self.means(z))

    def score_residuals(self, z: Floats) -> Floats:
        """Each row's weighted part of the score for the coefficients of `z`, as (rows, columns)."""
        cases = self.likelihood.risk_sets.cases
        residuals = self.residuals()[:, None] * z + self._integrate(self.means(z))
        case_means = self.set_means(z)[self.likelihood.risk_sets.case_sets]
        residuals[cases] -= self.likelihood.observed[cases, None] * case_means
        return residuals

    def schoenfeld_residuals(self, z: Floats) -> Floats:
        """Each risk set's part of that score, as (sets, columns)."""
        likelihood = self.likelihood
        cases = likelihood.risk_sets.cases
        residuals = -likelihood.events[:, None] * self.set_means(z)
        np.add.at(residuals, likelihood.risk_sets.case_sets, likelihood.observed[cases, None] * z[cases])
        return residuals

    def set_means(self, z: Floats) -> Floats:
        """The average of the `means` in each risk set."""
        denominators = self.likelihood.denominators
        sums = denominators.sum_by_set(denominators.events[:, None] * self.means(z))
        return sums / self.likelihood.events[:, None]

    def jump_errors(self, z: Floats) -> tuple[Floats, Floats]:
        """What the variance of each risk set's jump in the baseline is made of.

        Returns:
            Its variance given the coefficients, over its square; and minus the gradient of its logarithm in
            the coefficients of `z`, which is a mean of z, as (sets, columns).
        """
        denominators = self.likelihood.denominators
        parts = denominators.events / self._totals
        shares = parts / denominators.sum_by_set(parts)[denominators.sets]
        means = denominators.sum_by_set(shares[:, None] * self.means(z))
        return denominators.sum_by_set(shares**2 / denominators.events), means

    def means(self, z: Floats) -> Floats:
        """The mean of `z` in each denominator, weighted by risk."""
        return self._matrix.sum_by_denominator(z) / self._totals[:, None]

    def _integrate(self, values: Floats) -> Floats:
        """For each row, the sum over denominators of their `values` times its expected events in them."""
        events = self.likelihood.denominators.events
        return self._matrix.sum_by_row(values * (events / self._totals)[:, None])


class RiskSets:
    """The risk sets, one for each event time in each stratum. Nothing else decides which rows are compared.

    A row belongs to a run of consecutive sets: those of its stratum whose times are in (entry, time]. Sums
    over them go through a segment tree. The usual shortcut, those yet to leave minus those yet to enter,
    cancels to nothing when risks differ widely. The tree only adds, and scales each sum by its largest term.

    Attributes:
        strata, times: Those of each set, in order of stratum and then of time.
        cases: The rows that failed.
        case_sets: The set in which each of those failed.
    """

    def __init__(
        self,
        outcome: Outcome,
        failed: Mask,
        strata: Indices | None = None,
        competing: Competing | None = None,
    ) -> None:
        self.cases = np.flatnonzero(failed)
        times = np.unique(outcome.time[failed])
        # A key sorts by stratum and then by time: the stratum's origin plus the event times that have passed.
        origin = 0 if strata is None else strata.astype(np.int64) * (len(times) + 1)
        exit_key = origin + np.searchsorted(times, outcome.time, side="right")
        # An entry at zero includes time zero.
        entry_key = origin + np.searchsorted(times, outcome.entry, side="right") * (outcome.entry > 0)
        keys, self.case_sets = np.unique(exit_key[failed], return_inverse=True)
        self.strata, passed = np.divmod(keys, len(times) + 1)
        self.times = times[passed - 1]
        first = np.searchsorted(keys, entry_key, side="right")
        stop = np.searchsorted(keys, exit_key, side="right")
        self._tree = _segment_tree(first, stop, len(keys))
        if competing is not None:
            end = np.searchsorted(keys, origin + len(times), side="right")
            later = _segment_tree(stop, np.where(competing.rows, end, stop), len(keys))
            of_sets = np.empty(len(keys))
            of_sets[self.case_sets] = competing.log_followed[failed]
            self._tree = self._tree.beside(later, -competing.log_followed, of_sets)

    def matrix(self, log_risk: Floats, denominators: Denominators) -> RiskMatrix:
        """The risk that each row brings to each denominator.

        Args:
            log_risk: For each row, including its weight.
            denominators: Those of the likelihood.

        Returns:
            That (denominators, rows) matrix, in sparse factors.
        """
        tree = self._tree
        sets, depth = tree.ancestors.shape
        node_count = len(tree.node_starts) - 1

        in_nodes = log_risk[tree.rows] + tree.row_log_weight
        node_scale = np.full(node_count, -np.inf)
        np.maximum.at(node_scale, tree.nodes, in_nodes)
        rows_to_nodes = scipy.sparse.csr_array(
            (np.exp(in_nodes - node_scale[tree.nodes]), tree.rows, tree.node_starts),
            shape=(node_count, len(log_risk)),
        )

        in_sets = node_scale[tree.ancestors] + tree.set_log_weight
        log_scale = in_sets.max(axis=1)
        rescaling = np.exp(in_sets - log_scale[:, None])
        nodes_to_sets = scipy.sparse.csr_array(
            (rescaling.ravel(), tree.ancestors.ravel(), np.arange(sets + 1) * depth), shape=(sets, node_count)
        )

        case_risk = np.exp(log_risk[self.cases] - log_scale[self.case_sets])
        cases = scipy.sparse.csr_array((case_risk, (self.case_sets, self.cases)), shape=(sets, len(log_risk)))
        return RiskMatrix(log_scale, nodes_to_sets, rows_to_nodes, cases, denominators)


class RiskMatrix(NamedTuple):
    """The risk that each row brings to each denominator: that of its set, less a discount on its cases.

    The entry (k, i) of `nodes_to_sets @ rows_to_nodes` is `exp(log_risk[i] - log_scale[k])` if row i is in
    set k. That of `cases` is the same if row i failed in set k.
    """

    log_scale: Floats
    nodes_to_sets: scipy.sparse.csr_array
    rows_to_nodes: scipy.sparse.csr_array
    cases: scipy.sparse.csr_array
    denominators: Denominators

    def sum_by_denominator(self, row_values: Floats) -> Floats:
        """The matrix times `row_values`, which are (rows, columns)."""
        sets, discount, _ = self.denominators
        sums = self.nodes_to_sets @ (self.rows_to_nodes @ row_values)
        return sums[sets] - discount[:, None] * (self.cases @ row_values)[sets] if discount.any() else sums

    def sum_by_row(self, values: Floats) -> Floats:
        """The matrix's transpose times `values`, which are (denominators, columns)."""
        by_set = self.denominators.sum_by_set
        discount = self.denominators.discount[:, None]
        sums = self.rows_to_nodes.T @ (self.nodes_to_sets.T @ by_set(values))
        return sums - self.cases.T @ by_set(discount * values) if discount.any() else sums


class _SegmentTree(NamedTuple):
    """A binary tree whose leaves are the risk sets. Node n has the children 2n and 2n + 1.

    Attributes:
        ancestors: Each leaf and the nodes above it, as (sets, depth).
        rows, nodes: Pairs, sorted by node, such that a row's nodes cover each of its sets exactly once.
        node_starts: Where each node's pairs begin, and lastly where they end.
        row_log_weight, set_log_weight: Of each of `rows`, and of each of `ancestors`.
    """

    ancestors: Indices
    rows: Indices
    nodes: Indices
    node_starts: Indices
    row_log_weight: Floats | float = 0.0
    set_log_weight: Floats | float = 0.0

    def beside(self, other: _SegmentTree, row_log_weight: Floats, set_log_weight: Floats) -> _SegmentTree:
        """This tree and another, in which a row's part in a set is times the row's weight and the set's."""
        nodes = len(self.node_starts) - 1
        depth = self.ancestors.shape[1]
        return _SegmentTree(
            ancestors=np.hstack([self.ancestors, nodes + other.ancestors]),
            rows=np.append(self.rows, other.rows),
            nodes=np.append(self.nodes, nodes + other.nodes),
            node_starts=np.append(self.node_starts[:-1], len(self.rows) + other.node_starts),
            row_log_weight=np.append(np.zeros(len(self.rows)), row_log_weight[other.rows]),
            set_log_weight=np.outer(set_log_weight, np.repeat([0.0, 1.0], depth)),
        )


def _segment_tree(first: Indices, stop: Indices, sets: int) -> _SegmentTree:
    """Cover each row's run of sets, [first, stop), with at most two nodes of each level."""
    leaves = 1 << (sets - 1).bit_length()
    depth = leaves.bit_length()
    low = leaves + first
    high = leaves + stop
    rows = np.arange(len(first))
    rows_by_level = []
    nodes_by_level = []
    for _ in range(depth):
        uncovered = low < high
        if not uncovered.all():  # A stratum's runs are short, and are soon covered.
            rows, low, high = (each[uncovered] for each in (rows, low, high))
        at_low = np.flatnonzero((low & 1).astype(bool))
        at_high = np.flatnonzero((high & 1).astype(bool))
        rows_by_level += [rows[at_low], rows[at_high]]
        nodes_by_level += [low[at_low], high[at_high] - 1]
        low = (low + 1) >> 1
        high = high >> 1
    nodes = np.concatenate(nodes_by_level)
    pairs = (np.ones(len(nodes), bool), (nodes, np.concatenate(rows_by_level)))
    by_node = scipy.sparse.csr_array(pairs, shape=(2 * leaves, len(first)))  # A counting sort.
    return _SegmentTree(
        ancestors=(leaves + np.arange(sets))[:, None] >> np.arange(depth),
        rows=by_node.indices,
        nodes=np.repeat(np.arange(2 * leaves), np.diff(by_node.indptr)),
        node_starts=by_node.indptr,
    )
