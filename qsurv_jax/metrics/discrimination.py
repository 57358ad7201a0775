"""How well predictions order subjects: concordance for each kind of outcome, and time-dependent AUC.

No matrix of pairs is formed. Pairs are counted by sorting, in O(n log^2 n) time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, Indices, Mask, numbers
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome, check_exact, check_outcome, continues, has_cause, starts
from qsurv_jax.metrics.arguments import Predicted, chunks, listed, risk_score, time_grid, warn_undefined
from qsurv_jax.metrics.censoring import (
    Censoring,
    CensoringModel,
    CensoringWeights,
    CoxCensoring,
    check_max_weight,
    checked_censoring,
    inverse_weight,
    warn_unsupported,
)
from qsurv_jax.stats.kaplan_meier import StepCurve
from qsurv_jax.stats.mean_count import Terminal, recurrent_events

MAX_DIRECT_PAIRS = 2**14
"""Up to this many pairs, comparing them all is quicker than sorting."""


@overload
def concordance(
    outcome: Outcome,
    predicted: Predicted,
    times: ArrayLike | None = None,
    *,
    censoring: Censoring | None = None,
    horizon: float | None = None,
    cause: int | None = None,
    max_weight: float = 10.0,
    censored_ties: bool = False,
) -> float: ...
@overload
def concordance(
    outcome: Outcome,
    predicted: Predicted,
    times: ArrayLike | None = None,
    *,
    censoring: Censoring | None = None,
    horizon: Sequence[float] | Floats,
    cause: int | None = None,
    max_weight: float = 10.0,
    censored_ties: bool = False,
) -> Floats: ...
def concordance(
    outcome: Outcome,
    predicted: Predicted,
    times: ArrayLike | None = None,
    *,
    censoring: Censoring | None = None,
    horizon: float | Sequence[float] | Floats | None = None,
    cause: int | None = None,
    max_weight: float = 10.0,
    censored_ties: bool = False,
) -> float | Floats:
    """The time-dependent concordance index, weighted for censoring. Higher is better; chance is 0.5.

    An event i at time t is paired with each row j that entered before t and is observed past t, and the
    pair is concordant if S_i(t) < S_j(t). Tied predictions count one half, and tied times make no pair.
    A pair weighs min(1 / G(t)^2, max_weight) times both case weights. Censoring is assumed
    independent of the event time and the covariates.

    Args:
        outcome: What was observed. Start/stop rows are each compared while they are at risk.
        predicted: Survival as a (rows, times) array, or a function from some of `times` to such an
            array. With `times=None`, a risk score for each row: higher means earlier.
        times: Sorted times. An event reads the last at or before it, or the first if there is none.
        censoring: G: best `censoring_model(outcome)`, and by default `censoring_survival(outcome)`.
        horizon: Only events strictly before it count. A sequence gives an array, in one pass.
        cause: Score this cause by Wolbers' definition; `predicted` is then its cumulative incidence.
            Rows with a competing event at u <= t are paired too, with weight 1 / (G(t-) G(u-)).
        max_weight: The cap on a pair's censoring weight. Each of its two factors is capped at the root.
        censored_ties: Whether a row censored at t outlives an event at t, as in R's survival. A pair's
            weight then has G(t-) for G(t).

    Returns:
        The weighted share of concordant pairs, or an array of them for a sequence of horizons. It is NaN,
        with a warning, if there is no pair.

    References:
        Antolini, Boracchi and Biganzoli (2005), Statistics in Medicine, for curves.
        Uno, Cai, Pencina, D'Agostino and Wei (2011), Statistics in Medicine, for the weights.
        Wolbers, Blanche, Koller, Witteman and Gerds (2014), Biostatistics, for competing risks.

    >>> concordance(Outcome([1, 2, 3], [1, 1, 0]), [0.9, 0.1, 0.5])
    0.6666666666666666
    """
    check_exact(outcome, "concordance", "`interval_concordance`")
    check_max_weight(max_weight)
    limits = numbers("horizon", np.inf if horizon is None else horizon)
    if limits.ndim > 1 or limits.size == 0 or not np.all(limits >= 0):
        raise InputError(f"horizon must be a time or a sequence of times, none negative, not {horizon!r}.")
    censoring = checked_censoring(outcome, censoring)
    cox = censoring if isinstance(censoring, CoxCensoring) else None
    if isinstance(censoring, CensoringModel):
        censoring = censoring.followed

    cases = _in_time_order(outcome, has_cause(outcome, cause) & (outcome.time < limits.max()))
    case_times = outcome.time[cases]
    groups = list(_control_groups(outcome, case_times, censoring, cause, np.sqrt(max_weight), censored_ties))
    comparable = np.zeros(len(cases))
    unsupported = False
    for group in groups:
        paired = group.controls.weight_paired(len(cases))
        comparable += group.case_weight * paired
        unsupported |= bool(np.any((paired > 0) & (group.uncensored == 0)))
    if unsupported:
        warn_unsupported(censoring, "concordance")

    weight = outcome.weight[cases]
    if cox is not None:
        at_exit = cox.adjustment(outcome.time)
        weight = weight * at_exit[cases]
    concordant = np.zeros(len(cases))
    for run, risk in _risks_by_case(predicted, times, case_times, len(outcome), cause):
        controls = [group.controls for group in groups]
        if cox is not None:
            # Gerds, Kattan, Schumacher and Yu (2013). Cases that read one column share one time's weights.
            time = case_times[[(run.start + run.stop) // 2]]
            factor = np.where(outcome.time < time, at_exit, cox.adjustment(time))
            controls = [group.adjusted(factor) for group in groups]
            comparable[run] = 0
        for group, each in zip(groups, controls, strict=True):
            below = each.weight_below(risk[cases[run]], run.start, risk[group.rows])
            concordant[run] += group.case_weight[run] * below
            if cox is not None:
                comparable[run] += group.case_weight[run] * each.weight_paired(len(cases))[run]

    def sum_to_horizon(by_case: Floats) -> Floats:
        sums = np.append(0.0, np.cumsum(weight * by_case))
        return sums[np.searchsorted(case_times, limits, "left")]

    pairs = sum_to_horizon(comparable)
    if np.any(pairs == 0):
        where = "" if horizon is None else f" before horizon {listed(limits[pairs == 0])}"
        event = "event" if cause is None else f"event of cause {cause}"
        warn_undefined(
            f"Concordance is NaN: there is no comparable pair, as no {event}{where} has a row outlive it."
        )
    index = np.clip(sum_to_horizon(concordant) / np.where(pairs > 0, pairs, np.nan), 0, 1)
    return index if limits.ndim else float(index)


def pairs_by_row(
    outcome: Outcome,
    predicted: Predicted,
    times: ArrayLike | None,
    censoring: StepCurve,
    *,
    horizon: float = np.inf,
    cause: int | None = None,
) -> Floats:
    """The weight of the concordant pairs that each row is in, and of all its pairs, as (2, rows).

    The pairs are those of `concordance` with `censored_ties` and no cap, up to and at `horizon`. The ratio
    of the two sums is that index, and each row's part in them gives its influence on it.
    """
    cases = _in_time_order(outcome, has_cause(outcome, cause) & (outcome.time <= horizon))
    case_times = outcome.time[cases]
    concordant, comparable = np.zeros((2, len(outcome)))
    groups = _control_groups(outcome, case_times, censoring, cause, np.inf, censored_ties=True)
    for rows, controls, _, censoring_weight in groups:
        weight = censoring_weight * outcome.weight[cases]
        weight_before = np.append(0, np.cumsum(weight))
        comparable[cases] += weight * controls.weight_paired(len(cases))
        comparable[rows] += controls.weight * (weight_before[controls.stop] - weight_before[controls.first])
        for run, risk in _risks_by_case(predicted, times, case_times, len(outcome), cause):
            case_risk = risk[cases[run]]
            concordant[cases[run]] += weight[run] * controls.weight_below(case_risk, run.start, risk[rows])
            above = controls.cases_above(case_risk, weight[run], run.start, risk[rows])
            concordant[rows] += controls.weight * above
    return np.array([concordant, comparable])


def auc(
    outcome: Outcome,
    predicted: Predicted,
    times: ArrayLike,
    *,
    censoring: Censoring | None = None,
    cause: int | None = None,
    max_weight: float = 10.0,
) -> Floats:
    """The cumulative/dynamic AUC at each of `times`. Higher is better; chance is 0.5.

    It is the chance that a case, who had the event by t, has a higher predicted risk at t than a
    control, who did not. Tied predictions count one half, and with `cause` competing events are controls.
    Arguments, weights and assumptions are those of `brier_score`; `predicted` may also be a risk score
    for each row, where higher means earlier.

    Returns:
        One value for each time; NaN, with a warning, where there is no case or no control.

    References:
        Uno, Cai, Tian and Wei (2007), Journal of the American Statistical Association.
        Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine, for competing risks.

    >>> auc(Outcome([1, 2, 3], [1, 1, 0]), [0.9, 0.1, 0.5], [1, 2]).tolist()
    [1.0, 0.5]
    """
    grid = time_grid(times)
    weights = CensoringWeights("auc", outcome, grid, censoring, cause, max_weight)
    if not callable(predicted):
        predicted = numbers("predicted", predicted)
    if callable(predicted) or np.ndim(predicted) != 1:
        sign = -1 if cause is None else 1
        risks = ((columns, sign * chunk) for columns, chunk in chunks(predicted, grid, len(outcome)))
    else:
        score = risk_score(predicted, len(outcome))
        risks = ((columns, score[None]) for columns in np.arange(len(grid))[:, None])

    area = np.full(len(grid), np.nan)
    for columns, chunk in risks:
        status = weights.at(grid[columns])
        for column, risk, is_case, weight in zip(columns, chunk, status.case, status.weight, strict=True):
            area[column] = weighted_auc(risk, is_case, weight)
    if np.isnan(area).any():
        undefined = listed(grid[np.isnan(area)])
        warn_undefined(f"AUC is NaN at times {undefined}: there is no case yet, or no control left.")
    return area


def weighted_auc(risk: Floats, is_case: Mask, weight: Floats) -> float:
    """The share of case and control pairs in which the case has the higher risk; NaN if there are none."""
    cases = np.flatnonzero(is_case)
    cases = cases[np.argsort(risk[cases])]  # Sorted keys are searched several times quicker.
    controls = np.flatnonzero(~is_case & (weight > 0))
    pairs = weight[cases].sum() * weight[controls].sum()
    if not pairs:
        return np.nan
    return min(weight[cases] @ _weight_below(risk[cases], risk[controls], weight[controls]) / pairs, 1.0)


def interval_concordance(
    outcome: Outcome, predicted: Predicted, times: ArrayLike | None = None, *, cause: int | None = None
) -> float:
    """Concordance over the pairs whose order is certain. Higher is better; chance is 0.5.

    An event by time t is paired with each row that entered before t and is known to have outlived t. Tied
    predictions count one half. There are no censoring weights, so the value depends on the visits: compare
    models on the same rows. With exact times it is Harrell's index.

    Args:
        outcome: What was observed.
        predicted, times: As in `concordance`. Curves are read at the right end of the earlier event.
        cause: Score this cause; rows with a competing event never have it, and so are always later.

    Returns:
        The weighted share of pairs in which the earlier row has the higher risk.

    References:
        Harrell, Califf, Pryor, Lee and Rosati (1982), JAMA, for exact times.

    >>> interval_concordance(Outcome.from_bounds([0, 1, 2], [2, 3, 4]), [0.5, 0.9, 0.1])
    1.0
    """
    check_outcome(outcome)
    is_case = has_cause(outcome, cause)
    is_exact = is_case & (outcome.left == outcome.time)
    outlived = np.where(is_exact, np.nextafter(outcome.time, -1), outcome.left)
    outlived[(outcome.event > 0) & ~is_case] = np.inf
    return _unweighted_concordance(
        "interval_concordance", outcome, is_case, outlived, predicted, times, cause
    )


def rate_concordance(
    outcome: Outcome, predicted: ArrayLike, *, cause: int | None = None, terminal: Terminal = ()
) -> float:
    """How often the subject who has an event has a higher predicted rate than another then at risk.

    Higher is better; chance is 0.5. Tied predictions count one half, and tied events make no pair. There
    are no censoring weights, so compare models on the same rows.

    Args:
        outcome: Start/stop rows.
        predicted: A score for each row: higher means more frequent. It must not depend on when the row
            ends, as its expected count does; take a rate, or an expected count over one fixed period.
        cause, terminal: As in `mean_cumulative_count`.

    Returns:
        The weighted share of concordant pairs.
    """
    counted = recurrent_events("rate_concordance", outcome, cause, terminal).counted
    outlived = np.where(counted, np.nextafter(outcome.time, -1), outcome.time)
    return _unweighted_concordance("rate_concordance", outcome, counted, outlived, predicted)


def _unweighted_concordance(
    metric: str,
    outcome: Outcome,
    is_case: Mask,
    outlived: Floats,
    predicted: Predicted,
    times: ArrayLike | None = None,
    cause: int | None = None,
) -> float:
    """Concordance with no censoring weights. A row is a control for the events in (entry, `outlived`]."""
    cases = _in_time_order(outcome, is_case)
    case_times = outcome.time[cases]
    weight = outcome.weight[cases]
    first = np.searchsorted(case_times, starts(outcome), "right")
    stop = np.searchsorted(case_times, outlived, "right")
    controls = _Controls(outcome.weight, first, np.maximum(first, stop))
    concordant = sum(
        weight[run] @ controls.weight_below(risk[cases[run]], run.start, risk)
        for run, risk in _risks_by_case(predicted, times, case_times, len(outcome), cause)
    )
    pairs = weight @ controls.weight_paired(len(cases))
    if not pairs:
        warn_undefined(
            f"{metric} is NaN: there is no comparable pair, as no row is known to outlive an event."
        )
        return np.nan
    return float(np.clip(concordant / pairs, 0, 1))


def _in_time_order(outcome: Outcome, is_case: Mask) -> Indices:
    """The positions of the cases that have any weight, earliest first."""
    cases = np.flatnonzero(is_case & (outcome.weight > 0))
    return cases[np.argsort(outcome.time[cases])]


def _risks_by_case(
    predicted: Predicted, times: ArrayLike | None, case_times: Floats, rows: int, cause: int | None
) -> Iterator[tuple[slice, Floats]]:
    """Yield each run of cases that reads the same column, with every row's risk in that column."""
    if times is None:
        yield slice(0, len(case_times)), risk_score(predicted, rows)
        return
    grid = time_grid(times)
    column_read = np.maximum(np.searchsorted(grid, case_times, "right") - 1, 0)
    run_starts = np.searchsorted(column_read, np.arange(len(grid) + 1)).tolist()
    for columns, chunk in chunks(predicted, grid, rows, np.unique(column_read)):
        # Negation keeps tiny survival probabilities apart, where 1 - S would tie them.
        for column, risk in zip(columns, -chunk if cause is None else chunk, strict=True):
            yield slice(run_starts[column], run_starts[column + 1]), risk


class _Controls(NamedTuple):
    """Rows that the cases are compared with. Cases are numbered in time order.

    Attributes:
        weight: Each row's weight.
        first, stop: Each row is paired with the cases from `first` up to, but not including, `stop`.
    """

    weight: Floats
    first: Indices
    stop: Indices

    def weight_paired(self, cases: int) -> Floats:
        """For each case, the weight of the rows paired with it: exactly zero if there are none."""

        def total(values: Floats) -> Floats:
            change = np.bincount(self.stop, values, cases + 1) - np.bincount(self.first, values, cases + 1)
            return np.cumsum(change[:0:-1], dtype=np.float64)[::-1]

        return np.where(total(np.sign(self.weight)) > 0, total(self.weight), 0.0)

    def weight_below(self, case_risk: Floats, offset: int, risk: Floats) -> Floats:
        """For the cases numbered from `offset`, the weight of the paired rows that have a lower risk.

        Rows that are paired with every case take one sort. The rest go on to each half of the cases, as in a
        segment tree, so a row is sorted at most twice a level.
        """
        weight, first, stop = self
        count = len(case_risk)
        end = offset + count
        if count * len(risk) <= MAX_DIRECT_PAIRS:
            number = np.arange(offset, end)[:, None]
            paired = (first <= number) & (number < stop)
            case = case_risk[:, None]
            return ((paired & (risk < case)) @ weight + (paired & (risk <= case)) @ weight) / 2
        paired_with_all = (first <= offset) & (stop >= end)
        whole = np.flatnonzero(paired_with_all)  # Positions index several times quicker than a mask.
        below = _weight_below(case_risk, risk[whole], weight[whole])
        partial = np.flatnonzero(~paired_with_all & (first < end) & (stop > offset))
        if len(partial):
            rest = _Controls(weight[partial], first[partial], stop[partial])
            rest_risk = risk[partial]
            size = count if count * len(partial) <= MAX_DIRECT_PAIRS else (count + 1) // 2
            for start in range(0, count, size):
                part = slice(start, start + size)
                below[part] += rest.weight_below(case_risk[part], offset + start, rest_risk)
        return below

    def cases_above(self, case_risk: Floats, case_weight: Floats, offset: int, risk: Floats) -> Floats:
        """For each row, the weight of its paired cases, of those from `offset`, that have a higher risk."""
        numbers = offset + np.arange(len(case_risk))

        def among_cases_before(stop: Indices) -> Floats:
            # With the rows in order of `stop`, each case is paired with a run of them: the roles are swapped.
            order = np.argsort(stop)
            first = np.searchsorted(stop[order], numbers, "right")
            cases = _Controls(case_weight, first, np.full(len(first), len(stop)))
            above = np.empty(len(stop))
            above[order] = cases.weight_below(-risk[order], 0, -case_risk)
            return above

        return among_cases_before(self.stop) - among_cases_before(self.first)


def _weight_below(case_risk: Floats, risk: Floats, weight: Floats) -> Floats:
    """For each case, the weight of all the rows with a lower risk. Ties count one half."""
    if len(risk) == 0:
        return np.zeros(len(case_risk))
    if weight.min() == weight.max():  # Sorting values is several times quicker than sorting indices.
        ordered = np.sort(risk)
        ranks = ordered.searchsorted(case_risk, "left") + ordered.searchsorted(case_risk, "right")
        return weight[0] * ranks / 2
    order = np.argsort(risk)
    ordered = risk[order]
    total = np.append(0.0, np.cumsum(weight[order]))
    return (
        total[ordered.searchsorted(case_risk, "left")] + total[ordered.searchsorted(case_risk, "right")]
    ) / 2


class _ControlGroup(NamedTuple):
    """Controls whose pairs have one form of censoring weight.

    Attributes:
        rows: Their positions in the outcome.
        uncensored: The censoring survival at each case.
        case_weight: Each case's factor of a pair's censoring weight.
    """

    rows: Indices | slice
    controls: _Controls
    uncensored: Floats
    case_weight: Floats

    def adjusted(self, factor: Floats) -> _Controls:
        """The controls, with their weights multiplied by a factor for each of the outcome's rows."""
        return self.controls._replace(weight=self.controls.weight * factor[self.rows])


def _control_groups(
    outcome: Outcome,
    case_times: Floats,
    censoring: StepCurve,
    cause: int | None,
    cap: float,
    censored_ties: bool,
) -> Iterator[_ControlGroup]:
    """Yield the rows that are still at risk after a case, and then any with an earlier competing event."""
    first = np.searchsorted(case_times, starts(outcome), "right")
    before_exit = np.searchsorted(case_times, outcome.time, "left")
    # A subject whose next row starts at t outlives an event at t, and this row speaks for it then.
    outlives_exit = outcome.event == 0 if censored_ties else continues(outcome)
    stop = np.where(outlives_exit, np.searchsorted(case_times, outcome.time, "right"), before_exit)
    uncensored = censoring.before(case_times) if censored_ties else censoring(case_times)
    at_risk = _Controls(outcome.weight, first, stop)
    yield _ControlGroup(slice(None), at_risk, uncensored, inverse_weight(uncensored, cap) ** 2)

    rows = np.flatnonzero((outcome.event > 0) & ~has_cause(outcome, cause))
    if len(rows):
        weight = outcome.weight[rows] * inverse_weight(censoring.before(outcome.time[rows]), cap)
        competing = _Controls(weight, before_exit[rows], np.full(len(rows), len(case_times)))
        uncensored = censoring.before(case_times)
        yield _ControlGroup(rows, competing, uncensored, inverse_weight(uncensored, cap))
