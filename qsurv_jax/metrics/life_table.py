"""Who is at risk, and who leaves, at each distinct exit time."""

import numpy as np

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.metrics.arguments import check_exact, warn
from qsurv_jax.metrics.rows import continues, starts

EMPTIED = 1e-12
"""Stands for the zero of a risk set that empties, so that curves given a later time can still be taken."""


class LifeTable:
    """The weight that leaves at, and stays past, each distinct exit time."""

    def __init__(self, outcome: Outcome) -> None:
        check_exact(outcome, "A life table", "`turnbull`")
        self.outcome = outcome
        self.kept = outcome.weight > 0
        if not self.kept.any():
            warn("Every weight is zero, so the curve rests on no rows.")
        self.weight = outcome.weight[self.kept]
        self.times, self.exit = np.unique(outcome.time[self.kept], return_inverse=True)
        self.entry = np.searchsorted(self.times, starts(outcome)[self.kept], "right")
        # Counting rows keeps an empty risk set exactly empty, whatever the weights' rounding.
        self.staying = np.where(self.sum_staying(None) > 0, np.maximum(self.sum_staying(self.weight), 0), 0)
        self.at_risk = self.leaving(self.kept) + self.staying

    def sum_staying(self, values: Floats | None) -> Floats:
        """The sum of a value of each kept row, over those that are at risk at each time and past it."""
        size = len(self.times)
        change = np.bincount(self.exit, values, size) - np.bincount(self.entry, values, size)
        return np.append(np.cumsum(change[::-1])[::-1], 0.0)[1:]

    def leaving(self, rows: Mask) -> Floats:
        return np.asarray(np.bincount(self.exit, self.weight * rows[self.kept], len(self.times)), float)

    def hazard(self, rows: Mask) -> Floats:
        """The share of those at risk that leave, at each time, as one of these rows."""
        return _share(self.leaving(rows), self.at_risk)

    def censoring_hazard(self) -> Floats:
        """Events come first at a tied time, and a row that its subject's next continues is no censoring."""
        goes_on = continues(self.outcome)
        censored = self.leaving((self.outcome.event == 0) & ~goes_on)
        return _share(censored, censored + self.leaving(goes_on) + self.staying)

    def emptied(self) -> Floats:
        """The times at which everyone at risk had an event, though other rows enter later."""
        return self.times[:-1][self.hazard(self.outcome.event > 0)[:-1] == 1]

    def log_survival(self) -> Floats:
        """Before each time, and lastly after all of them."""
        return log_product_limit(self.hazard(self.outcome.event > 0))

    def risk(self, rows: Mask, given: Floats, horizon: float) -> Floats:
        """The chance of leaving as one of these rows by `horizon`, for those free of any event at `given`."""
        log_survival = self.log_survival()
        with np.errstate(divide="ignore"):
            log_gains = log_survival[:-1] + np.log(self.hazard(rows) * (self.times <= horizon))
        log_to_come = np.append(np.logaddexp.accumulate(log_gains[::-1])[::-1], -np.inf)
        return np.exp(log_to_come - log_survival)[np.searchsorted(self.times, given, "right")]


def log_product_limit(hazard: Floats) -> Floats:
    """The log of the chance of not having left: before each time, and lastly after all of them."""
    return np.append(0.0, np.cumsum(np.log(np.maximum(1 - hazard, EMPTIED))))


def _share(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, 1)
