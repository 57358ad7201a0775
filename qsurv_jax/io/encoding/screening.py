"""Spotting covariates that should not be used as they are: copies of the outcome, identifiers, and codes.

These are heuristics on one column at a time. They only warn, and change no encoded value.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import first_few
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.blocks import BlockDiagnostics
from qsurv_jax.io.encoding.codes import suggests_identifier
from qsurv_jax.io.encoding.covariates import LEAK_ADVICE, LEAVE_OUT, Column, FittedColumn

MIN_ROWS = 20
"""With fewer, coincidences are too common to report."""
SAMPLED_ROWS = 5_000
MIN_CODED_ROWS_IN_BLOCK = 3
"""Among thousands of counts, some column's one outlier is 99 by chance."""

_NINES = [10**digits - less for digits in range(2, 9) for less in (1, 2, 3)]  # 99, 98, 97, 999, 998, ...
_POSITIVE = [9, 77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, *_NINES]
CUSTOMARY_CODES = np.sort(np.array([*_POSITIVE, *np.negative(_POSITIVE), -1, -7, -8], np.float32))
"""The numbers that registries use for a missing value."""


class Screen:
    """Screens the covariates of one table. With many rows, it compares a sample of them with the outcome."""

    def __init__(self, outcome: Outcome | None, rows: int) -> None:
        self._sample = slice(None, None, max(rows // SAMPLED_ROWS, 1))
        self._has_outcome = outcome is not None
        if outcome is not None:
            self._time_ranks = _centred_ranks(outcome.time[self._sample])
            self._has_event = outcome.event[self._sample] > 0

    def screened(self, fitted: Sequence[FittedColumn], diagnostics: BlockDiagnostics) -> list[Column]:
        """The columns, with any leak recorded. Warns of each that is dropped or suspect."""
        complete = [
            position
            for position, (column, _) in enumerate(fitted)
            if column.kind == "numeric" and not column.missing
        ]
        ordinary: set[int] = set()
        if complete:
            matrix = np.stack([fitted[position].values for position in complete])
            ordinary = set(compress(complete, self._clearly_ordinary(matrix)))

        columns = []
        for position, (column, values) in enumerate(fitted):
            if column.dropped or position not in ordinary:
                with diagnostics.of(column.name, column.block):
                    column = self._screened(column, values)
            columns.append(column)
        return columns

    def _screened(self, column: Column, values: Floats) -> Column:
        if column.dropped:
            Diagnostic("dropped-column", f"Column {column.name!r} was dropped: {column.dropped}.").warn()
            return column
        leak = self._diagnose_leak(column, values)
        if leak:
            leak.warn()
        for diagnostic in _diagnose_values(column, values):
            diagnostic.warn()
        return replace(column, leak=str(leak)) if leak else column

    def _clearly_ordinary(self, values: Floats) -> Mask:
        """The rows of a matrix (columns, rows) that would pass every check, found at once for speed.

        Each has fractions, no customary code, and mostly distinct values that say little of the outcome.
        """
        has_fractions = (values[:, :100] % 1 > 0).any(axis=1)
        ordinary = np.logical_and(has_fractions, ~_is_customary_code(values).any(axis=1))
        if not self._has_outcome:
            return ordinary
        values = values[:, self._sample]
        count = values.shape[1]
        order = values.argsort(axis=1)
        steps = np.count_nonzero(np.diff(np.take_along_axis(values, order, 1) / 2), axis=1)
        ordinary &= steps > max(count / 2, 10)

        # Spearman's correlation with the time is at most 0.7 in size.
        ranks = np.arange(count) - (count - 1) / 2
        time = self._time_ranks
        ordinary &= (time[order] @ ranks) ** 2 <= 0.7**2 * (ranks @ ranks) * (time @ time)
        # The AUC for the event is within 0.35 of a half. A threshold that tells the event would give 0.4.
        events = np.count_nonzero(self._has_event)
        return ordinary & (np.abs(self._has_event[order] @ ranks) <= 0.35 * events * (count - events))

    def _diagnose_leak(self, column: Column, values: Floats) -> Diagnostic | None:
        """A finding, if the column seems to give the outcome away."""
        if not self._has_outcome or len(values) < MIN_ROWS or _is_identifier(column, values):
            return None
        evidence = self._evidence_of_leak(column, values[self._sample])
        if evidence is None:
            return None
        return Diagnostic("outcome-leak", f"Column {column.name!r} {evidence}.", LEAK_ADVICE)

    def _evidence_of_leak(self, column: Column, values: Floats) -> str | None:
        known = ~np.isnan(values)
        if column.missing and _determines(known.astype(int), self._has_event):
            return "gives the outcome away: whether it is missing tells whether the event happened"
        if known.sum() < MIN_ROWS:
            return None
        values = values[known]
        event = self._has_event[known]
        levels, groups = np.unique(values, return_inverse=True)
        is_numeric = column.kind == "numeric"
        if is_numeric and len(levels) > 2:
            time = self._time_ranks if known.all() else _centred_ranks(self._time_ranks[known])
            ranks = _centred_ranks_of_groups(groups)
            if (ranks @ time) ** 2 > 0.98**2 * (ranks @ ranks) * (time @ time):  # Spearman's correlation.
                return "looks like a copy of the outcome: it puts the rows in the order of their times"
        if is_numeric and len(levels) > 10 and event.any() and not event.all():
            # Many values can still give the event away, by lying on either side of a threshold.
            groups = (values >= max(values[event].min(), values[~event].min())).astype(int)
        if groups.max() < len(groups) / 10 and _determines(groups, event):
            return "looks like a copy of the outcome: its value tells whether the event happened"
        return None


def diagnose_missing_codes(name: Hashable, values: Floats, min_rows: int = 1) -> Diagnostic | None:
    """A finding, if a column of numbers seems to hold undeclared codes for a missing value.

    A positive number counts only if `min_rows` hold it.
    """
    codes = [f"{code:.10g}" for code in _likely_codes(values, min_rows)]
    if not codes:
        return None
    return Diagnostic(
        "missing-code",
        f"Column {name!r} holds {first_few(codes)}, which may stand for a missing value, but is read as a "
        "measurement.",
        f"If it is a code, declare it with `missing=` / `--missing` '{name}={','.join(codes)}'.",
    )


def _diagnose_values(column: Column, values: Floats) -> Iterator[Diagnostic]:
    """The findings on a column that need no outcome."""
    if len({category.casefold() for category in column.categories}) < len(column.categories):
        yield Diagnostic(
            "category-case",
            f"Column {column.name!r} has categories that differ only in letter case. They are kept apart; if "
            "they are the same, spell them alike.",
        )
    if len(values) < MIN_ROWS:
        return
    if _is_identifier(column, values):
        finding = f"Column {column.name!r} looks like an identifier or a row number."
        yield Diagnostic("possible-identifier", finding, f"If it is, {LEAVE_OUT}.")
    elif column.kind == "numeric":
        diagnostic = diagnose_missing_codes(
            column.name, values, MIN_CODED_ROWS_IN_BLOCK if column.block else 1
        )
        if diagnostic:
            yield diagnostic


def _is_identifier(column: Column, values: Floats) -> bool:
    """Whether the column has an identifier's name and many values, or whole numbers that never repeat."""
    named = suggests_identifier(column.name)
    if column.kind == "categorical":
        return named and len(column.categories) >= max(MIN_ROWS, len(values) / 20)
    if column.missing > len(values) / 10 or (values[:100] % 1 > 0).any():
        return False
    levels = np.unique(values[~np.isnan(values)])
    if (levels % 1 > 0).any() or len(levels) < MIN_ROWS:
        return False
    count = len(values) - column.missing
    # Whole measurements in so narrow a range would repeat about count^2 / (2 range) times.
    never_repeats = len(levels) == count and count**2 / 20 >= float(levels[-1]) - float(levels[0])
    return never_repeats or (named and len(levels) >= count / 20)


def _likely_codes(values: Floats, min_rows: int) -> list[float]:
    """The customary codes that lie far from all other values, or are far commoner than their neighbours."""
    levels, counts = np.unique(values[np.abs(values) < 1e15], return_counts=True)
    customary = _is_customary_code(levels)
    others = levels[~customary]
    other_counts = counts[~customary]
    if not customary.any() or len(others) < 2:
        return []
    low = others[0]
    high = others[-1]
    codes = []
    for code, count in zip(levels[customary].round(2), counts[customary], strict=True):
        if code > 0 and count < min_rows:
            continue
        # A customary number next to the others, as 9 after 8, is one of them.
        gap = max(code - high, low - code) / (high - low)
        position = np.searchsorted(others, code)
        neighbours = other_counts[max(position - 5, 0) : position + 5]
        is_spike = count >= 5 * neighbours.max() and len(others) > 20
        if abs(code) < 10:  # These are ordinary numbers too, so they need more evidence.
            beyond_short_scale = gap >= 1 and len(others) <= 6 and code != -1
            is_apart = count >= 3 and (beyond_short_scale or (code < 0 < low and is_spike))
        else:
            is_apart = gap > (0.15 if count >= 3 else 1) or code < 0 <= low
        if is_apart or (is_spike and abs(code) >= 99):
            codes.append(code)
    return codes


def _is_customary_code(values: Floats) -> Mask:
    rounded = values.clip(-1e15, 1e15).astype(np.float32)
    return CUSTOMARY_CODES.take(CUSTOMARY_CODES.searchsorted(rounded), mode="clip") == rounded


def _determines(groups: NDArray[np.integer], event: Mask) -> bool:
    """Whether a row's group tells its event, with under a twentieth of the mistakes of a blind guess."""
    rows = np.bincount(groups)
    events = np.bincount(groups, weights=event)
    blind_mistakes = min(event.sum(), (~event).sum())
    return bool(blind_mistakes >= 5 and np.minimum(events, rows - events).sum() < blind_mistakes / 20)


def _centred_ranks(values: Floats) -> Floats:
    """Mid-ranks, less their mean."""
    return _centred_ranks_of_groups(np.unique(values, return_inverse=True)[1])


def _centred_ranks_of_groups(groups: NDArray[np.integer]) -> Floats:
    """`_centred_ranks`, given each value's position among the sorted distinct values."""
    counts = np.bincount(groups)
    return (counts.cumsum() - counts / 2 - len(groups) / 2)[groups]
