"""Inverse probability of censoring weights."""

from numbers import Real

import numpy as np

from qsurv_jax.arrays import Floats, Mask
from qsurv_jax.errors import InputError
from qsurv_jax.metrics._inputs import check_one_row_each, check_outcome, warn
from qsurv_jax.metrics._rows import has_cause, starts
from qsurv_jax.metrics.curves import StepCurve, censoring_survival
from qsurv_jax.outcome import Outcome


def censoring_curve(outcome: Outcome, censoring: StepCurve | None) -> StepCurve:
    if censoring is None:
        return censoring_survival(outcome)
    if not isinstance(censoring, StepCurve):
        raise InputError(
            f"censoring must be a StepCurve, not {type(censoring).__name__}. Use censoring_survival(train)."
        )
    levels = np.append(censoring.initial, censoring.values)
    if not (levels[0] <= 1 and levels[-1] >= 0 and np.all(np.diff(levels) <= 0)):
        raise InputError("censoring must lie in [0, 1] and never rise. Use censoring_survival(train).")
    return censoring


def check_max_weight(max_weight: object) -> None:
    if not isinstance(max_weight, Real) or not float(max_weight) >= 1:
        raise InputError(f"max_weight must be at least 1, or inf for no cap, not {max_weight!r}.")


def capped_ratio(top: Floats | float, uncensored: Floats, cap: float) -> Floats:
    """`top / uncensored`, at most `cap`. Division by zero gives the cap, or no weight if there is none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(uncensored > 0, np.minimum(top / uncensored, cap), cap if cap < np.inf else 0.0)


def warn_unsupported(censoring: StepCurve, metric: str) -> None:
    zero = np.append(0.0, censoring.times)[np.argmax(np.append(censoring.initial, censoring.values) == 0)]
    warn(
        f"The censoring survival is zero from time {zero:g}, so {metric} is biased past it. "
        "Stop at the full horizon that horizons() gives."
    )


class Status:
    """What is known of each subject at a time t, with the weights that make up for censoring.

    Events precede censoring at a tied time. So an event at u is seen with probability G(u-), and a
    row censored at exactly t is known to have survived t, which is seen with probability G(t-).
    """

    def __init__(
        self,
        metric: str,
        outcome: Outcome,
        times: Floats,
        censoring: StepCurve | None,
        cause: int | None,
        max_weight: float,
    ) -> None:
        check_outcome(outcome)
        check_one_row_each(outcome, metric)
        check_max_weight(max_weight)
        self.outcome, self.max_weight = outcome, max_weight
        self.start, self.has_cause = starts(outcome), has_cause(outcome, cause)
        self.censoring = censoring_curve(outcome, censoring)
        self.at_entry = self.censoring(self.start)
        at_exit = self.censoring.before(outcome.time)
        self.event_weight = outcome.weight * capped_ratio(self.at_entry, at_exit, max_weight)
        if self.censoring.before(times[-1]) == 0:
            warn_unsupported(self.censoring, metric)

    def at(self, times: Floats) -> tuple[Mask, Floats, Floats]:
        """Who is a case and each row's weight, both (times, rows), and the weight entered, (times,)."""
        outcome, t = self.outcome, times[:, None]
        entered = self.start < t
        ended = (outcome.event > 0) & (outcome.time <= t)
        alive = outcome.weight * capped_ratio(self.at_entry, self.censoring.before(t), self.max_weight)
        weight = np.where(ended, self.event_weight, alive * (entered & (outcome.time >= t)))
        return ended & self.has_cause, weight, (entered * outcome.weight).sum(axis=1)
