"""The baseline hazards of the references, on time scaled to [0, 1]."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, Mask, positions_by_group
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.core.step_hazard import GroupedHazard, StepHazard, SubdistributionHazard, steps_taken
from qsurv_jax.stats.cox import CoxFit
from qsurv_jax.stats.kaplan_meier import EMPTIED, LifeTable
from qsurv_jax.stats.turnbull import turnbull_support

ROWS_PER_BLOCK = 1024
MAX_GROUPED_ROWS = 32 * ROWS_PER_BLOCK
"""A block of several strata has up to this many rows, so that each stratum has more than a few."""
JUST_AFTER_ZERO = 1e-300
"""A step at time zero counts only after it."""
TURNBULL_STEPS = 8192
"""Turnbull's intervals are divided into about this many steps in all."""


class BaselineHazard(NamedTuple):
    """Each cause's cumulative hazard at a relative risk of one, in each stratum. No strata count as one.

    Attributes:
        times: Ascending within each stratum.
        increments: As (times, causes).
        starts: Where each stratum's times begin, and lastly where they end.
        ends: When each stratum's follow-up ends in censoring; 1 if it ends in an event.
        steps: Whether each increment is a jump at its time. Otherwise it is spread since the time before.
        first_entry: When follow-up starts.
        subdistribution: Whether the hazards are Fine and Gray's.
    """

    times: Floats
    increments: Floats
    starts: Indices
    ends: Floats
    steps: bool
    first_entry: float
    subdistribution: bool = False

    @classmethod
    def of_strata(
        cls, curves: Sequence[tuple[Floats, Floats]], outcome: Outcome, strata: Indices, *, steps: bool
    ) -> Self:
        """The baseline with these times and increments for each stratum, which were fitted to these rows."""
        times, increments = zip(*curves, strict=True)
        starts = np.cumsum([0, *map(len, times)])
        last = np.zeros((len(curves), 2))
        np.maximum.at(last, (strata, np.minimum(outcome.event, 1)), outcome.time)
        ends = np.where(last[:, 0] >= last[:, 1], last[:, 0], 1)
        first_entry = float(outcome.entry.min())
        return cls(np.concatenate(times), np.concatenate(increments), starts, ends, steps, first_entry)

    def of_stratum(self, stratum: int) -> slice:
        """Where its times and increments are."""
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def cumulative(self, stratum: int, at: Floats, *, is_gradual: bool) -> Floats:
        """A stratum's cumulative hazards as (times, causes): in steps, or linear between its `times`."""
        times = self.times[self.of_stratum(stratum)]
        sums = np.cumsum(np.insert(self.increments[self.of_stratum(stratum)], 0, 0, axis=0), axis=0)
        if not is_gradual:
            return sums[steps_taken(times, at)]
        knots = np.union1d(0, times)
        return np.column_stack([np.interp(at, knots, each) for each in sums[steps_taken(times, knots)].T])

    def blocks(
        self, relative: Floats, strata: Indices, is_marginal: Mask, variances: Floats | None
    ) -> Iterator[PiecewiseHazard]:
        """The hazards of successive blocks of rows.

        Args:
            relative: Their relative risks, as (causes, rows).
            strata: Their strata.
            is_marginal: Those whose hazard is to be averaged over a frailty of these `variances`.
        """
        count = len(strata)
        baselines = {stratum: self._steps_of(stratum) for stratum in np.unique(strata).tolist()}

        def hazard(rows: Indices) -> PiecewiseHazard:
            if not self.steps:
                return PiecewiseHazard(
                    np.append(0, self.times), self.increments[..., None] * relative[:, rows]
                )
            frailty = variances if is_marginal[rows[0]] else None
            return baselines[strata[rows[0]]].scaled(relative[:, rows], len(rows) / count, frailty)

        group = 2 * strata + is_marginal
        size = min(ROWS_PER_BLOCK * max(len(np.unique(group)), 1), MAX_GROUPED_ROWS)
        for start in range(0, count, size):
            parts = [
                rows[first : first + ROWS_PER_BLOCK]
                for _, rows in positions_by_group(group[start : start + size])
                for first in range(0, len(rows), ROWS_PER_BLOCK)
            ]
            groups = [(rows, hazard(start + rows)) for rows in parts]
            yield GroupedHazard(groups) if len(groups) > 1 else groups[0][1]

    def _steps_of(self, stratum: int) -> StepHazard:
        times = self.times[self.of_stratum(stratum)]
        increments = self.increments[self.of_stratum(stratum)]
        if not len(times):  # It had no event.
            times = np.ones(1)
            increments = np.zeros((1, increments.shape[1]))
        kind = SubdistributionHazard if self.subdistribution else StepHazard
        return kind(times, increments, self.first_entry)


def on_scaled_time(outcome: Outcome, max_time: float) -> Outcome:
    """The outcome with times on [0, 1] in 64 bits, so that no step moves."""
    time = outcome.time / max_time
    entry = np.minimum(outcome.entry / max_time, np.nextafter(time, 0))
    left = None if outcome.is_exact else np.clip(outcome.left / max_time, entry, time)
    return Outcome(time, outcome.event, entry, outcome.weight, outcome.subject, left)


def cox_baseline(fit: CoxFit, *, left_out: bool) -> BaselineHazard:
    """Breslow's steps, or for interval-censored times the hazard that was fitted between knots."""
    baseline = BaselineHazard.of_strata(
        fit.baselines(left_out=left_out), fit.outcome, fit.strata, steps=fit.outcome.is_exact
    )
    return baseline._replace(increments=np.exp(np.minimum(baseline.increments, 500)))


def nonparametric_baseline(outcome: Outcome, kind: OutcomeKind, strata: Indices) -> BaselineHazard:
    """The steps whose curves are each stratum's nonparametric estimates for this kind of outcome."""
    curves = []
    for _, rows in positions_by_group(strata):
        own = outcome[rows]
        # Bounds that all coincide are exact times.
        times, jumps = _product_limit(own, kind) if own.is_exact else _turnbull(own, kind.causes)
        moves = jumps.any(axis=1)
        curves.append((times[moves], jumps[moves]))
    return BaselineHazard.of_strata(curves, outcome, strata, steps=True)


def _product_limit(outcome: Outcome, kind: OutcomeKind) -> tuple[Floats, Floats]:
    """The times and jumps that give Kaplan-Meier's, Aalen-Johansen's and Ghosh and Lin's curves.

    A recurrent cause jumps by Nelson and Aalen's d / n. The terminal causes together jump by -log(1 - d / n).
    """
    table = LifeTable(outcome)
    jumps = np.column_stack([table.hazard(outcome.event == cause) for cause in range(1, kind.causes + 1)])
    terminal = np.array(kind.terminal_causes, int)
    ended = table.hazard(np.isin(outcome.event, terminal))
    total = -np.log(np.maximum(1 - ended, EMPTIED))
    jumps[:, terminal - 1] = _split_by_cause(total, jumps[:, terminal - 1])
    return table.times, jumps


def _turnbull(outcome: Outcome, causes: int) -> tuple[Floats, Floats]:
    """The times and jumps of Turnbull's curve, with each mass spread evenly over its own interval.

    The data do not say where in its interval a mass lies. It is laid there in many small steps, so that an
    exactly known time can be one step among them.
    """
    support = turnbull_support(outcome)
    wide = support.left < support.right
    parts = max(TURNBULL_STEPS // max(wide.sum(), 1), 1)
    within = np.linspace(support.left[wide], support.right[wide], parts, endpoint=False)
    times = np.union1d(within, support.right)
    incidence = np.column_stack([support.incidence(times, cause) for cause in range(1, causes + 1)])
    cumulative_hazard = -np.log(np.maximum(1 - incidence.sum(axis=1), EMPTIED))
    total = np.maximum(np.diff(cumulative_hazard, prepend=0), 0)
    return times, _split_by_cause(total, np.maximum(np.diff(incidence, axis=0, prepend=0), 0))


def _split_by_cause(total: Floats, incidence: Floats) -> Floats:
    """Each all-cause jump, divided in proportion to the causes' gains in incidence there."""
    return total[:, None] * incidence / np.maximum(incidence.sum(axis=1, keepdims=True), 1e-300)
