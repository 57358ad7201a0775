"""The curves of a step function times a relative risk, as Kaplan-Meier's and Cox's models have.

The baseline and the rows' relative risks are held apart, so that a step at each of 100,000 event times costs
no array of (steps, rows).
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.piecewise import PiecewiseHazard, all_causes

TOLERANCE = 1e-11
"""A time within this fraction of a step is on it, and likewise a cumulative hazard has reached a target."""
BANDWIDTH = 0.025
"""The hazard is averaged over this fraction of follow-up on each side of a time."""
MIN_SURVIVAL = 1e-12
MAX_TERMS = 2**22
MIN_RUNS = 512
"""A sum over steps and rows is exact up to `MAX_TERMS` terms. Past that, steps are summed in runs."""


def steps_taken(steps: Floats, times: Floats) -> Indices:
    """How many of the ascending `steps` count at each time. One at time zero counts only after zero."""
    return np.searchsorted(steps, times / (1 - TOLERANCE))


class StepHazard(PiecewiseHazard[np.ndarray]):
    """A cumulative hazard that jumps at given times, and is flat between them and after the last.

    Curves are continuous from the right, but a step at time zero counts only after zero, so that survival
    starts at one. Survival, cumulative hazards and quantiles are always exact. Incidence, mean counts and the
    RMST are sums over steps for each row; see `_runs` for large tables.

    Args:
        times: Of the steps, ascending, from 0 to 1.
        jumps: Each cause's steps for a relative risk of one, as (steps, causes).
        first_entry: When follow-up starts. It ends at 1.
    """

    def __init__(self, times: Floats, jumps: Floats, first_entry: float = 0.0) -> None:
        super().__init__(np.append(0, times), jumps[..., None], steps=True)
        self._first_entry = first_entry
        self._relative = np.ones((jumps.shape[1], 1))
        self._variances: Floats | None = None
        self._max_terms = MAX_TERMS

    def __len__(self) -> int:
        return self._relative.shape[1]

    def scaled(
        self, relative: Floats, fraction_of_table: float = 1.0, variances: Floats | None = None
    ) -> Self:
        """The hazard of a block of rows, whose relative risks are (causes, rows).

        With `variances`, it is averaged over a gamma frailty for each cause, of mean one and that variance v.
        A cumulative hazard H then becomes `log(1 + v H) / v`.
        """
        block = copy(self)
        block._relative = relative
        block._variances = None if variances is None else np.maximum(variances, 1e-30)[:, None]
        block._max_terms = int(MAX_TERMS * fraction_of_table)
        return block

    def of_causes(self, causes: Sequence[int]) -> Self:
        chosen = copy(super().of_causes(causes))
        positions = np.array(causes, int) - 1
        chosen._relative = self._relative[positions]
        chosen._variances = None if self._variances is None else self._variances[positions]
        return chosen

    def hazard(self, times: Floats) -> Floats:
        """Each cause's steps averaged by a uniform kernel, `(H(t + b) - H(t - b)) / 2b`; zero past follow-up.

        The bandwidth b is `BANDWIDTH`, or t / 2 if that is less, but at least the median gap between steps.
        The window is kept within follow-up. If it holds no step, it is widened to the one before, or else to
        the first.

        References:
            Ramlau-Hansen (1983), Annals of Statistics 11.
        """
        rates = np.zeros((len(times), len(self._relative), times.shape[1]))
        for cause, (jumps, totals) in enumerate(zip(self._mass.T[0], self._at_knots.T[0], strict=True)):
            steps = np.unique(self._knots[1:][jumps[:-1] > 0])
            if len(steps):
                start, stop = self._window(times, steps)
                gained = totals[self._open_piece(stop)] - totals[self._open_piece(start)]
                rates[:, cause] = gained / (stop - start) * (times <= 1 + TOLERANCE)
        return rates * self._among_survivors(self._relative, times)

    def cumulative_hazard(self, times: Floats, given: Floats | None = None) -> Floats:
        return self._of_rows(self._gained(self._open_piece(times), given), self._relative, given)

    def incidence(self, times: Floats, given: Floats | None = None) -> Floats:
        """Each cause's cumulative incidence. A fall in survival goes to the causes as their jumps do."""
        relative = self._distinct(given)
        edges = self._runs(relative)
        cumulative = self._of_rows(self._gained(edges[:, None], given), relative, given)
        jumps = np.diff(cumulative, axis=0)
        total = all_causes(jumps)
        fall = np.exp(-all_causes(cumulative[:-1])) * -np.expm1(-total)
        jumps *= (fall / np.where(total > 0, total, 1))[:, None]
        return self._sum_until(times, given, edges, jumps)

    def mean_count(self, terminal: Self, times: Floats, given: Floats | None = None) -> Floats:
        """The sum of these causes' jumps, each times the chance of no `terminal` cause just before it."""
        relative = self._relative
        dying = terminal._relative
        if self._distinct(given).shape[1] == terminal._distinct(given).shape[1] == 1:
            relative = relative[:, :1]
            dying = dying[:, :1]
        edges = self._runs(relative)
        deaths = terminal._run_means(edges, all_causes(self._mass[:-1])[:, 0])
        if given is not None:
            deaths = np.maximum(deaths - terminal._gained(terminal._open_piece(given), None), 0)
        alive = np.exp(-all_causes(terminal._of_rows(deaths, dying, given)))
        counts = np.diff(self._gained(edges[:, None], given), axis=0) * relative * alive[:, None]
        return all_causes(self._sum_until(times, given, edges, counts))

    def rmst(self, horizon: float) -> Floats:
        relative = self._distinct(None)
        edges = self._runs(relative)
        widths = np.diff(np.minimum(self._knots, horizon))
        survival = np.exp(-all_causes(self._of_rows(self._run_means(edges, widths), relative)))
        area = np.add.reduceat(widths, edges[:-1]) @ survival
        at_end = all_causes(self._of_rows(self._at_knots[-1:], relative))[0]
        area += max(horizon - self._knots[-1], 0) * np.exp(-at_end)
        return np.broadcast_to(area, len(self))

    def _invert(self, target: Floats) -> tuple[Floats, Indices]:
        """The first step at which each row's cumulative hazard reaches `target`, found by bisection."""
        steps = len(self._knots) - 1
        low = np.zeros(target.shape, int)
        high = np.full(target.shape, steps)
        for _ in range(steps.bit_length()):
            middle = (low + high) // 2
            baseline = self._gained(np.minimum(middle + 1, steps), None)
            total = all_causes(self._of_rows(baseline, self._relative))
            reached = total >= target * (1 - TOLERANCE)
            low = np.where(reached, low, np.minimum(middle + 1, high))
            high = np.where(reached, middle, high)
        return np.append(self._knots[1:], np.inf)[low], low

    def _proportions(self) -> Floats:
        jumps = self._mass * self._relative
        total = jumps.sum(axis=1, keepdims=True)
        return jumps / np.where(total > 0, total, 1)

    def _open_piece(self, times: Floats) -> Indices:
        """The number of steps taken by each time."""
        return steps_taken(self._knots[1:], times)

    def _of_rows(self, baseline: Floats, relative: Floats, given: Floats | None = None) -> Floats:
        """The rows' cumulative hazards, from what the baseline's gained since `given`."""
        if self._variances is None:
            return baseline * relative
        if given is not None:
            relative = self._among_survivors(relative, given)
        return np.log1p(self._variances * baseline * relative) / self._variances

    def _among_survivors(self, relative: Floats, times: Floats) -> Floats:
        """The relative risks, times the mean frailty of those who are left at each time."""
        if self._variances is None:
            return relative
        return relative / (1 + self._variances * relative * self._gained(self._open_piece(times), None))

    def _gained(self, steps: Indices, given: Floats | None) -> Floats:
        """The baseline's cumulative hazard after so many steps, less any up to `given`."""
        total = self._at(self._at_knots, steps)
        return total if given is None else np.maximum(total - self._gained(self._open_piece(given), None), 0)

    def _window(self, times: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """The interval (start, stop] over which the hazard at each time is averaged."""
        gap = np.median(np.diff(steps)) if len(steps) > 1 else BANDWIDTH
        bandwidth = np.maximum(np.minimum(BANDWIDTH, times / 2), gap)
        start = np.maximum(np.minimum(times + bandwidth, 1) - 2 * bandwidth, self._first_entry)
        stop = np.maximum(np.minimum(start + 2 * bandwidth, 1), steps[0])
        previous = steps[np.searchsorted(steps, stop, "right") - 1]
        widened = np.maximum(previous - bandwidth, self._first_entry)
        return np.where(previous * (1 - TOLERANCE) < start, widened, start), stop

    def _distinct(self, given: Floats | None) -> Floats:
        """The relative risks; only the first row's if all rows have the same curves."""
        first = self._relative[:, :1]
        are_alike = (given is None or given.size == 1) and (self._relative == first).all()
        return first if are_alike else self._relative

    def _runs(self, relative: Floats) -> Indices:
        """The edges of the runs of steps that are summed together: single steps, if the rows are few.

        Otherwise each run holds a small part of the steps and of the hazard. The curves still jump at every
        step, and their error is of the order of the square of a run's hazard.
        """
        steps = len(self._knots) - 1
        runs = max(self._max_terms // relative.size, MIN_RUNS)
        if steps <= runs:
            return np.arange(steps + 1)
        total = all_causes(self._at_knots)[:, 0]
        by_count = np.linspace(0, steps, runs // 2 + 1).astype(int)
        by_hazard = np.searchsorted(total, np.linspace(0, total[-1], runs // 4))
        return np.unique(np.concatenate([by_count, by_hazard, np.maximum(by_hazard - 1, 0)]))

    def _run_means(self, edges: Indices, weight: Floats) -> Floats:
        """The weighted mean, in each run, of the baseline's cumulative hazard just before each step."""
        sums = np.add.reduceat(self._at_knots[:-1] * weight[:, None, None], edges[:-1])
        totals = np.add.reduceat(weight, edges[:-1])
        return sums / np.where(totals > 0, totals, 1)[:, None, None]

    def _sum_until(self, times: Floats, given: Floats | None, edges: Indices, gains: Floats) -> Floats:
        """The sum of each cause's `gains` in the runs up to each time. Its jumps divide a run's gain."""
        steps = self._open_piece(times)
        run = np.minimum(np.searchsorted(edges, steps, "right"), len(gains)) - 1
        start = self._gained(edges[run], given)
        whole = self._gained(edges[run + 1], given) - start
        fraction = (self._gained(steps, given) - start) / np.where(whole > 0, whole, 1)
        sums = self._at(self._running_sum(gains), run) + fraction * self._at(gains, run)
        return np.broadcast_to(sums, (*sums.shape[:2], len(self)))


class SubdistributionHazard(StepHazard):
    """Fine and Gray's curves: each cause has its own incidence, `1 - exp(-H)`, whatever the others' are.

    `cumulative_hazard` gives the cause-specific hazards that those incidences imply, up to the time at which
    they add up to one. No other curve applies, and nor does `given` to the incidence.
    """

    _chosen: Indices | slice = slice(None)

    def of_causes(self, causes: Sequence[int]) -> Self:
        chosen = copy(self)
        chosen._chosen = np.array(causes, int) - 1
        return chosen

    def incidence(self, times: Floats, given: Floats | None = None) -> Floats:
        return -np.expm1(-super().cumulative_hazard(times))

    def cumulative_hazard(self, times: Floats, given: Floats | None = None) -> Floats:
        if given is not None:
            return np.maximum(self.cumulative_hazard(times) - self.cumulative_hazard(given), 0)
        relative = self._distinct(None)
        edges = self._runs(relative)
        incidence = -np.expm1(-self._gained(edges[:, None], None) * relative)
        total = np.diff(-np.log(np.maximum(1 - all_causes(incidence), MIN_SURVIVAL)), axis=0)
        gains = np.diff(incidence, axis=0)
        gains *= (total / np.maximum(all_causes(gains), 1e-300))[:, None]
        return self._sum_until(times, None, edges, gains)[:, self._chosen]


class GroupedHazard(PiecewiseHazard[np.ndarray]):
    """The hazard of a block whose rows have different baselines, as those of several strata do.

    Args:
        groups: The positions of each group's rows in the block, and their hazard.
    """

    def __init__(self, groups: Sequence[tuple[Indices, PiecewiseHazard]]) -> None:
        self._xp = np
        self._groups = groups

    def __len__(self) -> int:
        return sum(len(rows) for rows, _ in self._groups)

    def curve(
        self,
        name: str,
        kind: OutcomeKind,
        times: Floats,
        given: Floats | None = None,
        cause: int | None = None,
    ) -> Floats:
        return self._joined(lambda group, at, since: group.curve(name, kind, at, since, cause), times, given)

    def of_causes(self, causes: Sequence[int]) -> Self:
        return type(self)([(rows, group.of_causes(causes)) for rows, group in self._groups])

    def hazard(self, times: Floats) -> Floats:
        return self._joined(lambda group, at: group.hazard(at), times)

    def cumulative_hazard(self, times: Floats, given: Floats | None = None) -> Floats:
        return self._joined(lambda group, at, since: group.cumulative_hazard(at, since), times, given)

    def incidence(self, times: Floats, given: Floats | None = None) -> Floats:
        return self._joined(lambda group, at, since: group.incidence(at, since), times, given)

    def quantile(self, probability: float, given: Floats | None = None) -> Floats:
        return self._joined(lambda group, since: group.quantile(probability, since), given)

    def rmst(self, horizon: float) -> Floats:
        return self._joined(lambda group: group.rmst(horizon))

    def _joined(self, answer: Callable[..., Floats], *times: Floats | None) -> Floats:
        """The groups' answers in the order of the rows. Each gets its own part of any `times` by row."""
        answers = []
        for rows, group in self._groups:
            own = (each if each is None or each.shape[1] == 1 else each[:, rows] for each in times)
            answers.append(answer(group, *own))
        order = np.argsort(np.concatenate([rows for rows, _ in self._groups]))
        return np.concatenate(answers, axis=-1)[..., order]
