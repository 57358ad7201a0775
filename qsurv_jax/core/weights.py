"""What case weights mean: frequency weights, which count identical subjects, or sampling weights.

Estimates are the same under both. The meaning decides how much information the rows hold, and so every test,
interval and penalty.
"""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.core.outcome import Outcome

Weighting = Literal["counts", "sampling"]
WEIGHTINGS: tuple[Weighting, ...] = get_args(Weighting)
MAX_COUNT = 1e10
"""A larger weight is more people than there are, and is whole only because large floats all are."""


def meaning(outcome: Outcome, weighting: Weighting | None) -> Weighting:
    """What the outcome's weights mean: as stated, or else counts, unless they cannot be counts."""
    if weighting is not None:
        check_choice("weighting", weighting, WEIGHTINGS)
    whole = np.all(outcome.weight % 1 == 0)
    countable = whole and np.array_equal(subject_weights(outcome)[outcome.subject], outcome.weight)
    if weighting == "counts" and not countable:
        raise InputError(
            "Counts must be whole numbers, and the same in all of a subject's rows, but these weights are "
            "not. Use `weighting='sampling'` / `--weighting sampling`."
        )
    is_too_many = outcome.weight.max(initial=0) > MAX_COUNT
    return weighting or ("counts" if countable and not is_too_many else "sampling")


def subject_weights(outcome: Outcome) -> Floats:
    """Each subject's largest weight."""
    weights = np.zeros(outcome.subject.max(initial=-1) + 1)
    np.maximum.at(weights, outcome.subject, outcome.weight)
    return weights


def likelihood_weights(outcome: Outcome, weighting: Weighting) -> Floats:
    """The weights on the scale of a likelihood, where a weight of one is one independent subject.

    Counts stay as they are. Sampling weights are scaled so that the events' add up to their effective number,
    `sum(w)^2 / sum(w^2)` (Kish 1965, Survey Sampling).
    """
    events = outcome.weight[outcome.event > 0]
    if weighting == "counts" or not events.any():
        return outcome.weight
    relative = events / events.max()
    return outcome.weight / events.max() * relative.sum() / (relative @ relative)


def is_frequency_table(outcome: Outcome, weighting: Weighting | None, repeated: Callable[[], float]) -> bool:
    """Whether a row stands for several subjects, who may go to different sides of a split.

    Unless the user declares frequency weights, the covariates must also repeat from row to row. If they told
    the rows apart, a copy on each side of a split would let a model score well by memorising it.

    Args:
        weighting: What the user said that the weights mean, if anything.
        repeated: Gives the fraction of rows whose covariates are those of an earlier row.
    """
    is_grouped = outcome.subject.max() + 1 < len(outcome)
    if meaning(outcome, weighting) != "counts" or outcome.weight.max() == 1 or is_grouped:
        return False
    return weighting == "counts" or repeated() >= 0.5


def expand_counts(outcome: Outcome, max_rows: int) -> tuple[NDArray[np.intp], Outcome]:
    """The row that each new row copies, and an outcome with a row for each subject that the weights count.

    If that would make over `max_rows` new rows, the copies are fewer and divide the count between them.
    """
    copies = np.ceil(outcome.weight / max(outcome.weight.sum() / max_rows, 1)).astype(np.intp)
    source = np.repeat(np.arange(len(outcome)), copies)
    copy = np.arange(len(source)) - np.repeat(np.cumsum(copies) - copies, copies)
    weight, left_over = np.divmod(outcome.weight[source], copies[source])
    subject = outcome.subject[source] * copies.max() + copy
    rows = outcome.time[source], outcome.event[source], outcome.entry[source]
    return source, Outcome(*rows, weight + (copy < left_over), subject, outcome.left[source], timefix=False)
