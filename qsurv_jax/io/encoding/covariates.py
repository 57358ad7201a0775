"""One covariate: the record of how it is encoded, and the rules that decide whether it holds numbers."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import check_limit, first_few
from qsurv_jax.io.encoding.codes import (
    parse_bound,
    suggests_identifier,
    suggests_subject,
    with_bounds_taken,
    without_codes,
)
from qsurv_jax.io.encoding.dates import holds_dates
from qsurv_jax.io.encoding.scaling import Power, Range, inverse_yeo_johnson
from qsurv_jax.io.tables import cells
from qsurv_jax.stats.splines import soft_unclip

LEAVE_OUT = "leave it out with `exclude=` / `--exclude`, or by `features=` / `--features`"
LEAK_ADVICE = f"Unless it is known before follow-up starts, {LEAVE_OUT}."
SAY_TAKE_BOUNDS = (
    "To read a bound such as '>89' or '<5' as its number, fit with `take_bounds=True` / `--take-bounds`."
)
# A number with grouped digits, a decimal comma, a currency or a percent sign.
FORMATTED_NUMBER = re.compile(r"[-+(]?[$€£]?\s?-?\d[\d.,'\s]*[%€£$]?[-)]?")
NUMBER_WITH_UNIT = re.compile(r"-?\d[\d.,]*\s*([^\d\s.,]\D{0,10}\d?)")


@dataclass(frozen=True)
class Column:
    """What was learnt of one covariate from the training rows. It is a `Covariate` to the methods.

    Attributes:
        name: The column's name.
        kind: "numeric" or "categorical"; "date" and "text" columns are always dropped.
        missing: How many rows lacked a value. If any did, the last input marks such rows.
        categories: The labels, in the order of their inputs.
        counts: How many rows had each label.
        centre: The mean, after `power` if there is one.
        scale: The standard deviation, likewise.
        power: The transform of `scaling="power"`.
        dropped: Why the column is not used, or "".
        raw: Whether numbers pass unchanged, as with `scaling="none"`. `centre` still stands in for a gap.
        codes: The labels that were declared to mean a missing value.
        take_bounds: Whether ">89" is read as 89.
        range: The range of the numbers, if it was recorded.
        leak: The text of the diagnostic, if the column seemed to give the outcome away.
        order: The categories in the column's own order, if it is a pandas Categorical that has another.
        block: The name of the block that the column is in, or "".
    """

    name: Hashable
    kind: Literal["numeric", "categorical", "date", "text"]
    missing: int
    categories: tuple[str, ...] = ()
    counts: tuple[int, ...] = ()
    centre: float = 0.0
    scale: float = 1.0
    power: Power | None = None
    dropped: str = ""
    raw: bool = False
    codes: tuple[str, ...] = ()
    take_bounds: bool = False
    range: Range | None = None
    leak: str = ""
    order: tuple[str, ...] = ()
    block: str = ""

    @property
    def levels(self) -> tuple[str, ...]:
        """The categories in the order in which they are shown. The first is the reference level."""
        return self.order or self.categories

    @property
    def level_inputs(self) -> list[int]:
        """The position among the column's inputs of each of `levels`, and then of any missing level."""
        positions = {category: position for position, category in enumerate(self.categories)}
        return [*(positions[level] for level in self.levels), len(positions)][: self.width]

    @property
    def width(self) -> int:
        """How many inputs the column becomes."""
        return 0 if self.dropped else max(len(self.categories), 1) + (self.missing > 0)

    @property
    def input_names(self) -> list[str]:
        """A name for each of its inputs, such as "sex = f" or "age is missing"."""
        levels = [f"{self.name} = {category}" for category in self.categories] or [str(self.name)]
        return [*levels, f"{self.name} is missing"][: self.width]

    @property
    def action(self) -> str:
        """What is done with the column, in words."""
        if self.dropped:
            return f"dropped: {self.dropped}"
        if self.kind == "categorical":
            steps = [f"one-hot: {first_few(self.categories)}"]
            if_missing = "missing is a level"
        else:
            scaled = "power-transformed and standardised" if self.power else "standardised"
            steps = ["as it is" if self.raw else scaled]
            if_missing = "missing imputed with the mean, plus an indicator"
        if self.missing and self.codes:
            steps.append(f"{first_few(self.codes)} read as missing")
        if self.missing:
            steps.append(if_missing)
        if self.block:
            steps.append(f"in the block {self.block!r}")
        return "; ".join(steps)

    @property
    def leak_diagnostic(self) -> Diagnostic | None:
        """The recorded `leak`, if there is one."""
        if not self.leak:
            return None
        return Diagnostic("outcome-leak", self.leak.removesuffix(f" {LEAK_ADVICE}"), LEAK_ADVICE)

    def numbers(self, series: pd.Series) -> Floats:
        """A numeric column's values in their original unit, NaN if missing."""
        series = without_codes(series, self.codes)
        if self.take_bounds:
            series = with_bounds_taken(series)
        values, is_text = cells.numbers(series)
        _refuse_bounds(series, is_text)
        return values if np.isfinite(values).all() else cells.finite_numbers(series)

    def decode(self, inputs: Floats) -> Floats:
        """A number's values before any nonlinear transform, up to their centre and scale."""
        if not self.power:
            return inputs
        return inverse_yeo_johnson(soft_unclip(inputs) * self.scale + self.centre, self.power.exponent)

    def one_hot(self, series: pd.Series, out: NDArray[np.float32]) -> None:
        """Write a categorical column's inputs into `out`, zeros of shape (rows, width).

        A category that training did not see gets the training frequencies, with a warning.
        """
        series = without_codes(series, self.codes)
        index, labels = cells.labels(series)
        missing_level = len(self.categories) if self.missing else -1
        level = np.array([*self.levels_of(labels), missing_level])[index]
        out[np.arange(len(level)), level] = 1
        unseen = level < 0
        if unseen.any():
            counts = np.array([*self.counts, self.missing][: self.width])
            out[unseen] = counts / counts.sum()
            Diagnostic(
                "unseen-category",
                f"Column {self.name!r} has a category unseen in training in {cells.rows_at(series, unseen)}. "
                f"The average of the training categories ({first_few(self.categories)}) stands in.",
            ).warn()

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`."""
        return {name: cells.to_plain(value) for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """The column that `to_json` stored. A field that an earlier release lacked takes its default."""
        fields = {name: cells.from_plain(value) for name, value in data.items()}
        if fields["power"]:
            fields["power"] = Power(*fields["power"])
        if fields.get("range"):
            fields["range"] = Range(*fields["range"])
        return cls(**fields)

    def levels_of(self, labels: list[str]) -> list[int]:
        """Each label's position among the categories, or -1. Letter case counts only where it must."""

        def loosely(label: str) -> str:
            return {"true": "1", "false": "0"}.get(label, label.casefold())

        exact = {category: level for level, category in enumerate(self.categories)}
        loose: dict[str, int] = {}
        for category, level in exact.items():
            loose[loosely(category)] = -1 if loosely(category) in loose else level
        return [exact.get(label, loose.get(loosely(label), -1)) for label in labels]


class FittedColumn(NamedTuple):
    """A column's record, with its training values: numbers or category positions, NaN if missing."""

    column: Column
    values: Floats


def fit_column(
    name: Hashable,
    series: pd.Series,
    *,
    categorical: bool,
    codes: tuple[str, ...] = (),
    take_bounds: bool = False,
) -> FittedColumn:
    """The column's kind and categories, or the reason to drop it. The encoder adds a number's scale."""
    series = without_codes(series, codes)
    if categorical or series.dtype.kind == "b" or isinstance(series.dtype, pd.CategoricalDtype):
        column, values = _fit_categories(name, series, declared=categorical)
    else:
        column, values = _fit_by_contents(name, _with_numeric_bounds(series) if take_bounds else series)
    return FittedColumn(replace(column, codes=codes, take_bounds=take_bounds), values)


def fit_numeric_column(name: Hashable, values: Floats) -> FittedColumn:
    """`fit_column` for numbers that are finite or NaN."""
    known = values[~np.isnan(values)]
    missing = len(values) - len(known)
    if not len(known):
        return FittedColumn(Column(name, "numeric", missing, dropped="every value is missing"), values)
    low = float(known.min())
    high = float(known.max())
    if low == high and missing:  # A tick box: all it says is whether it was filled.
        return _fit_categories(name, pd.Series(values), declared=True)
    constant = high - low <= 1e-15 * max(-low, high)  # 0.1 + 0.2 and 0.3 are one value.
    return FittedColumn(
        Column(name, "numeric", missing, dropped="it is constant" if constant else ""), values
    )


def _with_numeric_bounds(series: pd.Series) -> pd.Series:
    """The column with its bounds as numbers, unless they are the bands of a categorical column."""
    values, is_text = cells.numbers(series)
    if not (is_text.any() and np.isfinite(values).any()):  # With no number beside it, "<65" is a band.
        return series
    taken = with_bounds_taken(series)
    has_other_text = cells.numbers(taken)[1].any()
    return series if has_other_text and len(cells.distinct(series)[1]) <= 10 else taken


def _fit_by_contents(name: Hashable, series: pd.Series) -> FittedColumn:
    if holds_dates(series):
        reason = "dates are not covariates; derive a number, such as an age or a year"
        return FittedColumn(Column(name, "date", int(series.isna().sum()), dropped=reason), np.empty(0))
    values, is_text = cells.numbers(series)
    if is_text.any():
        _refuse_text_among_numbers(series, values, is_text)
        return _fit_categories(name, series, declared=False)
    cells.refuse(series, np.isinf(values), "is infinite", "Correct those cells, or empty them.")
    return fit_numeric_column(name, values)


def _fit_categories(name: Hashable, series: pd.Series, *, declared: bool) -> FittedColumn:
    index, labels = cells.labels(series)
    missing, *counts = np.bincount(index + 1, minlength=1).tolist()
    values = np.where(index < 0, np.nan, index)
    if len(labels) + (missing > 0) < 2:
        reason = "it is constant" if labels else "every value is missing"
        return FittedColumn(Column(name, "categorical", missing, dropped=reason), values)
    if not declared and _is_free_text(name, len(labels), sum(counts)):
        reason = f"it looks like an identifier or free text ({len(labels)} values in {sum(counts)} rows)"
        if labels[0].lower().endswith((".npy", ".npz", ".h5", ".hdf5", ".nii", ".nii.gz")):
            reason = "it holds paths, whose files are read only if `inputs=` / `--inputs` names it"
        return FittedColumn(Column(name, "text", missing, dropped=reason), values)
    _warn_of_merged_numbers(name, series)
    check_limit("categories", len(labels), f"Column {name!r}", f"Group the rare ones, or {LEAVE_OUT}.")
    order = _own_order(series, labels)
    return FittedColumn(
        Column(name, "categorical", missing, tuple(labels), tuple(counts), order=order), values
    )


def _own_order(series: pd.Series, labels: list[str]) -> tuple[str, ...]:
    """The labels in the order of a Categorical's categories; empty if there is none, or it is theirs."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return ()
    declared = dict.fromkeys(map(cells.label, series.cat.categories))
    rank = {label: position for position, label in enumerate(declared)}
    order = sorted(labels, key=lambda label: rank.get(label, len(rank)))
    return () if order == labels else tuple(order)


def _is_free_text(name: Hashable, labels: int, rows: int) -> bool:
    """Whether there are too many labels for categories. A name such as `patient_id` lowers the bar."""
    if labels == rows >= 10 or labels > max(rows / 2, 30):
        return True
    if suggests_subject(name):
        return labels >= max(min(20, rows / 10), 3)
    return suggests_identifier(name) and labels >= max(20, rows / 20)


def _warn_of_merged_numbers(name: Hashable, series: pd.Series) -> None:
    texts = {cells.tidy(cell) for cell in cells.distinct(series)[1] if isinstance(cell, str)}
    spellings = Counter(map(cells.label, texts))
    merged = [label for label, count in spellings.items() if count > 1 and label not in ("true", "false")]
    if merged:
        Diagnostic(
            "merged-categories",
            f"Column {name!r} has several spellings of the number {first_few(merged)}, read as one category.",
            "If they are different codes, as '38' and '038' may be, put a letter before each.",
        ).warn()


def _refuse_text_among_numbers(series: pd.Series, values: Floats, is_text: Mask) -> None:
    """Refuse a column that was meant to hold numbers, before it can pass for categories."""
    numbers = values[~np.isnan(values)]
    distinct_numbers = len(np.unique(numbers))
    if distinct_numbers >= 5:
        _refuse_bounds(series, is_text)
    index, distinct_text = cells.distinct(series[is_text])
    texts = [str(cell).strip() for cell in distinct_text]
    is_formatted = _formatted_numbers(texts)
    is_word = is_text.copy()
    is_word[is_text] = ~is_formatted[index]

    most_rows_numeric = len(numbers) + is_text.sum() >= 2 * is_word.sum()
    most_values_numeric = distinct_numbers + is_formatted.sum() > max((~is_formatted).sum(), 10)
    if most_rows_numeric or most_values_numeric:
        advice = (
            f"{cells.SAY_PLAIN_NUMBERS} Declare a code for unknown values with `missing=` / `--missing`. "
            "If the column holds categories, name it in "
            f"`categorical=` / `--categorical`; if it is no covariate, {LEAVE_OUT}."
        )
        if not np.isnan([parse_bound(text) for text in texts]).all():
            advice = f"{SAY_TAKE_BOUNDS} {advice}"
        rows = is_word if is_word.any() else is_text
        cells.refuse(series, rows, "looks numeric but has text", advice, code="text-among-numbers")


def _formatted_numbers(texts: list[str]) -> Mask:
    """Which of the distinct texts are numbers in a format that is not read, such as "1,5" or "12 mg"."""
    formatted = np.array([FORMATTED_NUMBER.fullmatch(text) is not None for text in texts])
    units = [match[1] if match else None for match in map(NUMBER_WITH_UNIT.fullmatch, texts)]
    for commonest, count in Counter(filter(None, units)).most_common(1):
        if (
            count > 10
        ):  # A few doses such as "10 mg" are categories; many values in one unit are measurements.
            formatted |= np.array([unit == commonest for unit in units])
    return formatted


def _refuse_bounds(series: pd.Series, is_text: Mask) -> None:
    """Refuse numbers among which the only text is bounds."""
    if (
        is_text.any()
        and not np.isnan([parse_bound(cell) for cell in cells.distinct(series[is_text])[1]]).any()
    ):
        advice = (
            f"{SAY_TAKE_BOUNDS} If the column holds categories, name it in `categorical=` / `--categorical`."
        )
        cells.refuse(series, is_text, "looks numeric but has text", advice, code="text-among-numbers")
