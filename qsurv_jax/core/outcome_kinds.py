"""The kinds of outcome. Each says which curves apply to it, and what its quantities are called.

Any kind may have several causes, delayed entry and case weights. To add a kind, subclass `OutcomeKind`, and
return it from `OutcomeColumns.kind`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome


@dataclass(frozen=True)
class OutcomeKind:
    """The time to a first event, seen exactly or right-censored. Other kinds override what differs.

    Attributes:
        causes: The number of causes, which an `Outcome` counts from 1.
        keyword: The keyword of `fit` that declares this kind; None for this one.
        exact_times: Whether the time of every event is recorded.
        recurs: Whether a subject can have several events.
        default_curve: The curve that is shown unless another is asked for.
        risk_curve: The curve that rises with a subject's risk.
        risk_name, hazard_name: What that curve's value and the hazard are called.
    """

    causes: int = 1

    keyword: ClassVar[str | None] = None
    exact_times: ClassVar[bool] = True
    recurs: ClassVar[bool] = False
    default_curve: ClassVar[str] = "survival"
    risk_curve: ClassVar[str] = "incidence"
    risk_name: ClassVar[str] = "risk"
    hazard_name: ClassVar[str] = "hazard"

    @property
    def has_censoring_weights(self) -> bool:
        """Whether scores can weight by the inverse probability of censoring: one event, at a known time."""
        return self.exact_times and not self.recurs

    @property
    def terminal_causes(self) -> tuple[int, ...]:
        """The causes that end follow-up. Survival is freedom from these."""
        return tuple(range(1, self.causes + 1))

    @property
    def is_terminal_cause(self) -> Mask:
        """For each cause, whether it is among the `terminal_causes`."""
        return np.isin(np.arange(1, self.causes + 1), self.terminal_causes)

    def hazard_causes(self, cause: int | None = None) -> tuple[int, ...]:
        """The causes whose hazards are summed when the hazard of `cause`, or of none, is asked for."""
        return tuple(range(1, self.causes + 1)) if cause is None else (cause,)

    def ends_follow_up(self, outcome: Outcome) -> Mask:
        """The rows that end in an event after which there can be no other."""
        return np.isin(outcome.event, self.terminal_causes)

    def estimator_name(self, *, of_cause: bool = False) -> str:
        """The name of the nonparametric estimate of the risk curve."""
        return "Aalen-Johansen" if of_cause else "Kaplan-Meier"

    def check_curve(self, curve: str) -> None:
        """Refuse a curve that has no meaning for this kind."""
        if curve == "mean_count":
            raise InputError(
                "`mean_count` is for recurrent events, fitted with `recurrent=True` / `--recurrent`."
            )


@dataclass(frozen=True)
class IntervalCensored(OutcomeKind):
    """The time to a first event that is known only to lie between two visits."""

    keyword = "bounds"
    exact_times = False

    def estimator_name(self, *, of_cause: bool = False) -> str:
        return "Turnbull"


@dataclass(frozen=True)
class Recurrent(OutcomeKind):
    """Events that recur, on start/stop rows. The hazard is their rate among those still alive.

    Attributes:
        terminal: The causes, such as death, that end a subject's recurrences.
    """

    terminal: tuple[int, ...] = ()

    keyword = "recurrent"
    recurs = True
    default_curve = "mean_count"
    risk_curve = "mean_count"
    risk_name = "count"
    hazard_name = "rate"

    @property
    def terminal_causes(self) -> tuple[int, ...]:
        return self.terminal

    def hazard_causes(self, cause: int | None = None) -> tuple[int, ...]:
        causes = super().hazard_causes(cause)
        return causes if cause is not None else tuple(each for each in causes if each not in self.terminal)

    def estimator_name(self, *, of_cause: bool = False) -> str:
        return "Mean cumulative count"

    def check_curve(self, curve: str) -> None:
        needs_death = curve in ("survival", "quantile", "rmst")
        if curve == "incidence" or (needs_death and not self.terminal):
            raise InputError(
                f"`{curve}` does not apply to recurrent events: a rate does not say who has none. Ask for "
                "`mean_count`, `cumulative_hazard` or `hazard`, or fit the time to the first event."
            )
