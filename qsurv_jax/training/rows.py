"""The rows of a fit as training takes them: on a scaled time, in one order, and split for each member."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.blocks import Inputs
from qsurv_jax.core.outcome import Outcome, reweighted, scaled_outcome
from qsurv_jax.core.training_data import Split
from qsurv_jax.core.weights import likelihood_weights, subject_weights
from qsurv_jax.stats.folds import assign_folds
from qsurv_jax.stats.kaplan_meier import LifeTable
from qsurv_jax.training.dataset import Dataset

FOLDS = 5
MAX_EVENTS_LOST = 0.05
MIN_FOLLOW_UP = 0.05
"""Both are fractions, past which a continued fit warns that the unit of time may differ."""


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """A dataset's rows in order of time.

    Attributes:
        outcome: With time scaled to [0, 1], and weights that average one.
        likelihood_weight: The weights on the scale of a likelihood.
        subjects: How many independent subjects each row stands for.
        held_out: The user's own validation rows, if any.
    """

    x: NDArray[np.float32]
    inputs: Inputs | None
    outcome: Outcome
    likelihood_weight: Floats
    subjects: Floats
    held_out: Mask | None

    @classmethod
    def of(cls, dataset: Dataset, origins: NDArray[np.intp], outcome: Outcome, max_time: float) -> Self:
        """The rows of `outcome`, each of which comes from the dataset's row that `origins` gives."""
        scaled = scaled_outcome(outcome, max_time)
        likelihood_weight = likelihood_weights(outcome, dataset.weighting)
        if dataset.kind.recurs:
            likelihood_weight = likelihood_weight / _overdispersion(outcome)
        subjects = outcome.weight if dataset.weighting == "counts" else np.ones(len(outcome))
        order = fixed_order(dataset, origins, scaled)
        rows = origins[order]
        return cls(
            dataset.x[rows],
            None if dataset.inputs is None else dataset.inputs.take(rows),
            scaled[order],
            likelihood_weight[order],
            subjects[order],
            None if dataset.held_out is None else dataset.held_out[rows],
        )

    @property
    def counted(self) -> Outcome:
        """The outcome, weighted by `subjects`."""
        return reweighted(self.outcome, self.subjects)

    def part(self, fraction: Floats) -> Self:
        """The rows with this fraction of each one's weight, without those that are left with none."""
        rows = np.flatnonzero(fraction)
        weight = (self.outcome.weight * fraction)[rows]
        return replace(
            self,
            x=self.x[rows],
            inputs=None if self.inputs is None else self.inputs.take(rows),
            outcome=reweighted(self.outcome[rows], weight / weight.mean()),
            likelihood_weight=(self.likelihood_weight * fraction)[rows],
            subjects=(self.subjects * fraction)[rows],
            held_out=None if self.held_out is None else self.held_out[rows],
        )

    def splits(self, members: int, seed: int, *, case_control: bool) -> list[Split]:
        """For each member, a different stratified fifth to validate on, unless the user chose those rows."""
        event = self.outcome.event
        splits = []
        for index in range(members):
            if self.held_out is None and index % FOLDS == 0:
                folds = assign_folds(self.outcome, FOLDS, seed=seed * 1000 + index)
            validates = folds == index % FOLDS if self.held_out is None else self.held_out
            can_validate = event[validates].any() if case_control else validates.any()
            if self.held_out is not None and not can_validate:
                raise InputError(
                    "The `validation` rows have no events, so a Cox loss cannot be scored on them."
                )
            if can_validate and event[~validates].any():
                splits.append(Split(np.flatnonzero(~validates), np.flatnonzero(validates)))
            else:  # There are too few events to spare any.
                splits.append(Split(np.arange(len(event)), np.arange(len(event))))
        return splits


def censored_at(outcome: Outcome, end: float, model: str = "The model in `init`") -> tuple[Mask, Outcome]:
    """Which rows begin before `end`, and their outcome with follow-up censored there."""
    begun = outcome.entry < end
    rows = outcome[begun]
    if np.any((rows.left < end) & (end < rows.time)):
        raise InputError(
            f"{model} ends at {end:g}, inside the interval of an event here. Censor every "
            "subject at their last visit before that time."
        )
    time = np.minimum(rows.time, end)
    event = rows.event * (rows.time <= end)
    left = np.minimum(rows.left, time)
    return begun, Outcome(time, event, rows.entry, rows.weight, rows.subject, left, timefix=False)


def check_time_scale(outcome: Outcome, end: float, model: str = "The model in `init`") -> None:
    """Refuse or warn if a cohort's times seem to be in another unit than a model's that ends at `end`."""
    advice = "Check that both cohorts count time in one unit."
    if set(outcome.event[outcome.time <= end]) | {0} != set(outcome.event) | {0}:
        raise InputError(f"{model} ends at {end:g}, before the first event of a kind here. {advice}")
    events = np.count_nonzero(outcome.event)
    lost = np.count_nonzero(outcome.event[outcome.time > end])
    if lost > MAX_EVENTS_LOST * events:
        finding = f"{model} ends at {end:g}, so {lost:,} of {events:,} events are censored there."
        Diagnostic("time-unit", finding, advice).warn()
    elif outcome.time.max() < MIN_FOLLOW_UP * end:
        finding = f"Follow-up ends at {outcome.time.max():g} here, and at {end:g} in {model.lower()}."
        Diagnostic("time-unit", finding, advice).warn()


def _overdispersion(outcome: Outcome) -> float:
    """How many times more the subjects' counts of events vary than Poisson counts would; at least one.

    It is the sum of the subjects' squared martingale residuals over the number of events. As in a
    quasi-likelihood (Wedderburn 1974, Biometrika 61:439), the events hold that much less information.
    """
    table = LifeTable(outcome)
    nelson_aalen = np.append(0, np.cumsum(table.hazard(outcome.event > 0)))
    start, stop = (
        nelson_aalen[np.searchsorted(table.times, at, "right")] for at in (outcome.entry, outcome.time)
    )
    residuals = np.bincount(outcome.subject, (outcome.event > 0) - (stop - start))
    return max(float(subject_weights(outcome) @ residuals**2 / (outcome.weight @ (outcome.event > 0))), 1.0)


def fixed_order(dataset: Dataset, origins: NDArray[np.intp], outcome: Outcome) -> NDArray[np.intp]:
    """By time, and then in one order whatever the table's, so that shuffling its rows changes nothing."""
    direction = np.random.default_rng(0).standard_normal((dataset.x.shape[1],), np.float32)
    # Unlike BLAS, einsum rounds a row the same anywhere.
    projection = np.einsum("ij,j->i", dataset.x, direction)[origins]
    names: Sequence[np.ndarray] = [] if dataset.inputs is None else [np.array(dataset.inputs.names)[origins]]
    return np.lexsort(
        (*names, outcome.left, outcome.weight, outcome.entry, projection, outcome.event, outcome.time)
    )
