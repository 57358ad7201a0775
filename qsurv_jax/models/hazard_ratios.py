"""The contrasts that a table of hazard ratios shows, and that table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from qsurv_jax._base.arrays import Floats
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.encoding.encoder import Encoder, Scales
from qsurv_jax.io.encoding.scaling import typical_range
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.stats.firth import Profile
from qsurv_jax.stats.terms import Terms

CONTRASTS_PER_BLOCK = 512
Ends = Sequence[Sequence[float] | None]
"""For each covariate, the two values that its ratio compares; None for a category, or for one unit more."""


class Contrast(NamedTuple):
    """A change in some adjacent inputs, with all others held fixed.

    Attributes:
        start: The index of the first of those inputs.
        inputs: Their values before and after, as (2, inputs).
        column, reference, value: What a table calls the covariate, and its value before and after.
    """

    start: int
    inputs: Floats
    column: Hashable = None
    reference: Hashable = None
    value: Hashable = None


def differences(terms: Terms, contrasts: Sequence[Contrast]) -> Iterator[Floats]:
    """The change that each contrast makes in the design matrix, in blocks of (columns, contrasts)."""
    for first in range(0, len(contrasts), CONTRASTS_PER_BLOCK):
        block = contrasts[first : first + CONTRASTS_PER_BLOCK]
        inputs = np.zeros((2, len(block), terms.input_count))
        for row, contrast in enumerate(block):
            inputs[:, row, contrast.start : contrast.start + contrast.inputs.shape[1]] = contrast.inputs
        before, after = inputs
        yield (terms(after) - terms(before)).T


def ratio_table(
    contrasts: Sequence[Contrast], estimate: Floats, error: Floats, level: float, profile: Profile | None
) -> pd.DataFrame:
    """One cause's table of `Reference.hazard_ratios`.

    Args:
        contrasts: One for each row of the table.
        estimate, error: Their log hazard ratios, and the standard errors of those.
        level: The intervals' coverage.
        profile: If given, limits and p-values are its own. Otherwise they are Wald's.
    """
    multiple = scipy.special.ndtri((1 + level) / 2)
    if profile is None:
        lower = estimate - multiple * error
        upper = estimate + multiple * error
        deviate = estimate / np.where(error > 0, error, np.nan)
    else:
        lower = profile.at(-multiple)
        upper = profile.at(multiple)
        deviate = profile.root_at_zero

    index = pd.Index([contrast.column for contrast in contrasts], name="column", tupleize_cols=False)
    labels = [(contrast.reference, contrast.value) for contrast in contrasts]
    with np.errstate(over="ignore"):
        return pd.DataFrame(labels, index, ["reference", "value"], dtype=object).assign(
            hazard_ratio=np.exp(estimate),
            lower=np.exp(lower),
            upper=np.exp(upper),
            log_ratio=estimate,
            standard_error=error,
            p=2 * scipy.special.ndtr(-np.abs(deviate)),
        )


def quartiles(encoder: Encoder, frame: pd.DataFrame, weight: Floats) -> Ends:
    """The lower and upper quartile of each number in the training rows, which have these weights."""
    names = find_columns(frame, encoder.features)
    return [
        None if column.kind == "categorical" else typical_range(column.numbers(frame[name]), weight)
        for column, name in zip(encoder.columns, names, strict=True)
    ]


def default_contrasts(encoder: Encoder, ends: Ends, start: int) -> tuple[Contrast, ...]:
    """The contrasts that a table of hazard ratios shows.

    Args:
        encoder: Of the covariates.
        ends: What each number's ratio compares.
        start: The position of the covariates' first input.

    Returns:
        Each level of a category against the first; each number's change, and its being missing if it was.
    """
    contrasts: list[Contrast] = []
    for column, own in zip(encoder.columns, ends, strict=True):
        is_category = column.kind == "categorical"
        contrasts += _of_levels(column, start) if is_category else _of_number(column, start, own)
        start += column.width
    return tuple(contrasts)


def _of_levels(column: Column, start: int) -> Iterator[Contrast]:
    levels = list(zip([*column.levels, "missing"], column.level_inputs, strict=False))
    if len(column.levels) == 1:  # A tick box, in which filled is set against empty.
        levels.reverse()
    (reference, reference_input), *others = levels
    for level, position in others:
        inputs = np.zeros((2, column.width))
        inputs[0, reference_input] = 1
        inputs[1, position] = 1
        yield Contrast(start, inputs, column.name, reference, level)


def _of_number(column: Column, start: int, ends: Sequence[float] | None) -> Iterator[Contrast]:
    inputs = np.zeros((2, column.width))
    if ends is None:
        inputs[1, 0] = 1 / column.scale
        yield Contrast(start, inputs, column.name, "any value", "one more")
    else:
        inputs[:, 0] = Scales.of_columns([column]).inputs(np.array([ends], float))[0]
        yield Contrast(start, inputs, column.name, ends[0], ends[1])
    if column.missing:
        yield Contrast(start, np.array([[0.0, 0.0], [0.0, 1.0]]), column.name, "mean", "missing")
