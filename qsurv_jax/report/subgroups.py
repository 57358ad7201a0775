"""The subgroups that the user names, and the model's scores within each."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning
from qsurv_jax.evaluation.sample import Pooled
from qsurv_jax.evaluation.scores import Request, Scores, score
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.tables import cells
from qsurv_jax.report.formatting import (
    format_number,
)

SUBGROUP_METRICS = ("concordance", "observed_expected", "calibration_slope", "brier", "count_error")
MAX_SUBGROUPS = 20
MIN_ROWS_PER_SUBGROUP = 3
MAX_NUMERIC_CATEGORIES = 6
"""A column of numbers with more distinct values is a measurement, and is split at its median."""


def check_subgroups(frame: pd.DataFrame, names: Sequence[Hashable], columns: OutcomeColumns) -> None:
    """Refuse a column that is absent, that is the outcome, or whose values would name subjects."""
    outcome_columns = {cells.fold(name) for name in (columns.time, columns.event, *(columns.bounds or ()))}
    max_groups = min(MAX_SUBGROUPS, max(len(frame) / MIN_ROWS_PER_SUBGROUP, 2))
    for name in names:
        refusal = f"Column {name!r} cannot be a `subgroup=` / `--subgroup`"
        groups = _subgroups(frame, name, columns)
        if cells.fold(name) in outcome_columns:
            raise InputError(f"{refusal}: groups chosen by the outcome have no meaningful scores.")
        names_subjects = columns.subject is not None and cells.fold(name) == cells.fold(columns.subject)
        if names_subjects or len(groups) > max_groups:
            raise InputError(
                f"{refusal}: it has too many values. Merge them into a few groups, at most {MAX_SUBGROUPS}."
            )


def _subgroups(frame: pd.DataFrame, name: Hashable, columns: OutcomeColumns) -> dict[str, Mask]:
    """The rows of each of a column's values, by label. A measurement is split at its median."""
    column = columns.column(frame, name)
    codes, labels = cells.labels(column)
    values, is_text = cells.numbers(column)
    if len(labels) > MAX_NUMERIC_CATEGORIES and not is_text.any() and np.isfinite(values).any():
        median = float(np.nanquantile(values, 0.5, method="inverted_cdf"))
        cut = min(median, values[values < np.nanmax(values)].max())  # The upper group must not be empty.
        groups = {f"{format_number(cut)} or less": values <= cut, f"over {format_number(cut)}": values > cut}
    else:
        groups = {str(labels[code]): codes == code for code in np.argsort(labels)}
    missing = np.ones(len(frame), bool)
    for rows in groups.values():
        missing &= ~rows
    if missing.any():
        groups["(missing)"] = missing
    return groups


class Subgroup(NamedTuple):
    """The rows that have one `value` in one `column`, and the model's scores on them."""

    column: str
    value: str
    subjects: float
    events: Sequence[float]
    scores: Scores
    resamples: int


def score_subgroups(
    pooled: Pooled, frame: pd.DataFrame, names: Sequence[Hashable], request: Request
) -> list[Subgroup]:
    """The scores in each group of each named column of `frame`, which holds the `pooled` rows in turn.

    A subject stays in the group of their first row.
    """
    first_row = pooled.sample.first_rows[pooled.sample.rows.subject]
    return [
        _score_subgroup(pooled.part(inside[first_row]), str(name), value, request)
        for name in names
        for value, inside in _subgroups(frame, name, pooled.columns).items()
        if inside[first_row].any()
    ]


def _score_subgroup(part: Pooled, column: str, value: str, request: Request) -> Subgroup:
    events = part.sample.events_by(np.asarray(request.horizons))[:, 0].tolist()
    with collect(MetricWarning, DataWarning):  # The table has a dash instead.
        shown = replace(request, resampled_metrics=SUBGROUP_METRICS)
        scores = score({"model": part.models}, part.frames, shown, baseline="model")
    return Subgroup(column, value, part.sample.sizes.sum(), events, scores, request.resamples)
