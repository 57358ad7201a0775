"""From a table's covariates to the matrix that a model reads.

Each covariate becomes adjacent columns of the matrix, called its inputs:

    a number      its scaled value; the training mean if it is missing
    a category    an indicator for each level
    either kind   one more indicator, of a missing value, if any training row lacked one

`covariates` decides which kind a column is, and `scaling` has the formulas. A table may have thousands of
numeric columns, so those are handled a chunk at a time, as a matrix with one row for each column.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import (
    CohortWarning,
    InputError,
    RangeWarning,
    check_choice,
    check_limit,
    first_few,
)
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.blocks import BlockDiagnostics, block_summaries, choose_blocks
from qsurv_jax.io.encoding.codes import MissingCodes, codes_of, with_value_codes
from qsurv_jax.io.encoding.covariates import Column, FittedColumn, fit_column, fit_numeric_column
from qsurv_jax.io.encoding.keywords import Blocks, as_list
from qsurv_jax.io.encoding.scaling import Power, fit_power, fit_range, moments, standardise
from qsurv_jax.io.encoding.screening import Screen
from qsurv_jax.io.tables.cells import find_columns, from_plain, refuse, rows_at, to_plain
from qsurv_jax.stats.splines import soft_clip
from qsurv_jax.training.settings import CHOICES

if TYPE_CHECKING:
    from qsurv_jax.core.training_data import ColumnBlock

VERSION = 1
VALUES_PER_CHUNK = 2**20
MAX_COLUMNS_PER_CHUNK = 128
MAX_FAR_FRACTION = 0.02
"""A row may be out of range in this fraction of a block's columns, if their scaling tames outliers."""


@dataclass(frozen=True)
class Encoder:
    """Scales numbers, imputes missing ones, and one-hot encodes categories.

    Attributes:
        offered: A record of every column given to `fit`, dropped ones included.
        repeats: The text of the diagnostic, if the fitted table's subjects seemed to have several rows.

    Example:
        >>> frame = pd.DataFrame({"age": [50, 70], "sex": ["m", "f"]})
        >>> Encoder.fit(frame, ["age", "sex"]).transform(frame).tolist()
        [[-1.0, 0.0, 1.0], [1.0, 1.0, 0.0]]
    """

    offered: tuple[Column, ...]
    repeats: str = ""

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        features: Iterable[Hashable],
        *,
        categorical: Iterable[Hashable] = (),
        outcome: Outcome | None = None,
        scaling: str = "standard",
        missing: MissingCodes = (),
        take_bounds: bool = False,
        blocks: Blocks = False,
    ) -> Self:
        """Learn the encoding from training rows, with a `DataWarning` for each dropped or suspect column.

        Args:
            frame: The training rows.
            features: The covariate columns; there may be none.
            categorical: Those to read as categories although they hold numbers.
            outcome: The rows' outcome, used only to warn of covariates that give it away.
            scaling: "standard"; "power" to tame skew and outliers with a Yeo-Johnson transform; or "none".
            missing: The codes for a missing value.
            take_bounds: Whether to read ">89" as 89.
            blocks: The groups among the features, as in `fit`.

        Returns:
            The encoder, which does not depend on the order of the rows.
        """
        check_choice("scaling", scaling, CHOICES["scaling"])
        names = find_columns(frame, as_list(features))
        declared = set(find_columns(frame, as_list(categorical)))
        check_limit("rows", len(frame), "The table", "Fit on a sample.")
        check_limit("columns", len(names), "The table", "Choose some with `features=` / `--features`.")
        if not len(frame):
            raise InputError("The table has no rows to learn from.")
        if outcome is not None and len(outcome) != len(frame):
            raise InputError(f"The table has {len(frame)} rows, but the outcome has {len(outcome)}.")

        block_of = choose_blocks(frame, names, blocks)
        diagnostics = BlockDiagnostics()

        def fit_one(name: Hashable, numbers: Floats | None) -> FittedColumn:
            stored_name = from_plain(to_plain(name))
            codes = codes_of(missing, name)
            block = block_of.get(name, "")
            is_declared = name in declared
            if numbers is not None and not (codes or take_bounds or is_declared):
                column, values = fit_numeric_column(stored_name, numbers)
            else:
                with diagnostics.of(stored_name, block):
                    column, values = fit_column(
                        stored_name,
                        frame[name],
                        categorical=is_declared,
                        codes=codes,
                        take_bounds=take_bounds,
                    )
            return FittedColumn(replace(column, block=block) if block else column, values)

        native = _NativeNumbers(frame)
        screen = Screen(outcome, len(frame))
        offered = []
        for chunk in _chunks(len(names), len(frame)):
            numbers = native.among(names[chunk])
            fitted = [fit_one(name, numbers.get(name)) for name in names[chunk]]
            offered += screen.screened(_with_scales(fitted, scaling), diagnostics)
        diagnostics.warn()
        return cls(tuple(offered))

    def transform(self, frame: pd.DataFrame) -> NDArray[np.float32]:
        """The inputs, of shape (rows, width). Columns are matched by name, and extra ones are ignored."""
        if self._may_read_labels:
            frame = with_value_codes(frame, None, self.columns)
        names = find_columns(frame, self.features)
        check_limit("encoded values", len(frame) * self.width, "The table", "Use fewer rows or categories.")
        x = np.zeros((len(frame), self.width), dtype=np.float32)
        diagnostics = BlockDiagnostics()
        for column, name, start in zip(self.columns, names, self._starts, strict=True):
            if column.kind == "categorical":
                with diagnostics.of(column.name, column.block):
                    column.one_hot(frame[name], x[:, start : start + column.width])

        native = _NativeNumbers(frame)
        far: dict[int, Mask] = {}
        for chunk in _chunks(len(self._numeric), len(frame)):
            far |= self._encode_numbers(frame, names, native, chunk, x, diagnostics)
        diagnostics.warn()
        self._warn_if_out_of_range(frame, names, far)
        return x

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """The columns that were not dropped, in the order of their inputs."""
        return tuple(column for column in self.offered if not column.dropped)

    @cached_property
    def features(self) -> tuple[Hashable, ...]:
        """The names of `columns`."""
        return tuple(column.name for column in self.columns)

    @cached_property
    def width(self) -> int:
        """The number of inputs."""
        return sum(column.width for column in self.offered)

    @cached_property
    def groups(self) -> dict[str, tuple[Hashable, ...]]:
        """The names of the `columns` in each block."""
        return {
            block: tuple(self.features[position] for position in positions)
            for block, positions in self._block_positions.items()
        }

    @cached_property
    def blocks(self) -> tuple["ColumnBlock", ...]:
        """The inputs of each block, as columns of the matrix that `transform` gives."""
        from qsurv_jax.core.training_data import ColumnBlock  # It loads JAX, which is slow.

        column_of_input = np.repeat(np.arange(len(self.columns)), [column.width for column in self.columns])
        return tuple(
            ColumnBlock(block, np.flatnonzero(np.isin(column_of_input, positions)))
            for block, positions in self._block_positions.items()
        )

    @property
    def row_diagnostic(self) -> Diagnostic | None:
        """The recorded `repeats`, if any. Only its text is stored, so the finding includes the advice."""
        return Diagnostic("repeated-subjects", self.repeats, category=CohortWarning) if self.repeats else None

    def describe(self) -> pd.DataFrame:
        """A row for each offered column: its type, how many values were missing, and what was done."""
        index = pd.Index([column.name for column in self.offered], name="column", tupleize_cols=False)
        rows = [(column.kind, column.missing, column.action) for column in self.offered]
        return pd.DataFrame(rows, index=index, columns=["type", "missing", "action"])

    def summary(self) -> list[str]:
        """`describe` as text, in which a sentence stands for each block."""
        ungrouped = self.describe().loc[[not column.block for column in self.offered]]
        table = [ungrouped.reset_index().to_string(index=False)] if len(ungrouped) else []
        return table + block_summaries(self.offered)

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`, from which `from_json` makes an equal encoder."""
        columns = [column.to_json() for column in self.offered]
        return {"version": VERSION, "columns": columns, "repeats": self.repeats}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """The encoder that `to_json` stored. A field that an earlier release lacked takes its default."""
        try:
            if data["version"] != VERSION:
                raise InputError(f"The saved encoder has version {data['version']!r}.", "Upgrade qsurv-jax.")
            return cls(tuple(map(Column.from_json, data["columns"])), data.get("repeats", ""))
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved encoder is damaged ({error!r}).", "Save the model again.") from None

    def _encode_numbers(
        self,
        frame: pd.DataFrame,
        names: list[Hashable],
        native: "_NativeNumbers",
        chunk: slice,
        x: NDArray[np.float32],
        diagnostics: BlockDiagnostics,
    ) -> dict[int, Mask]:
        """Write a chunk of the numeric columns into `x`. Returns each one's rows that are out of range."""
        positions = self._numeric[chunk]
        columns = {names[position]: self.columns[position] for position in positions}
        numbers = native.among([name for name, column in columns.items() if not column.codes])
        values = np.stack(
            [
                numbers[name] if name in numbers else column.numbers(frame[name])
                for name, column in columns.items()
            ]
        )
        scales = self._scales.chunk(chunk)
        inputs = scales.inputs(values)
        missing = np.isnan(values)
        far = scales.out_of_range(values)
        overflows = np.abs(inputs) > np.finfo(np.float32).max

        for row in np.flatnonzero((missing | overflows).any(axis=1)):
            position = positions[row]
            column = self.columns[position]
            series = frame[names[position]]
            refuse(series, overflows[row], "is too large for 32 bits", "Choose another `scaling`.")
            if column.missing:
                x[:, self._starts[position] + 1] = missing[row]
            elif missing[row].any():
                rows = rows_at(series, missing[row], values=False)
                with diagnostics.of(column.name, column.block):
                    Diagnostic(
                        "unexpected-missing",
                        f"Column {column.name!r} is missing in {rows}, as it never was in training. "
                        "The training mean stands in.",
                    ).warn()
        x[:, self._starts[positions]] = inputs.T
        return {positions[row]: far[row] for row in np.flatnonzero(far.any(axis=1))}

    def _warn_if_out_of_range(self, frame: pd.DataFrame, names: list[Hashable], far: dict[int, Mask]) -> None:
        """Warn of the rows that are out of range in each column, which `far` has by its position."""
        # Among thousands of genes nearly every patient has an outlier, whereas a wrong unit moves many.
        for positions in self._block_positions.values():
            tamed = [position for position in positions if position in far and self.columns[position].power]
            has_many = sum(far[position] for position in tamed) > MAX_FAR_FRACTION * len(positions)
            far = far | {position: far[position] & has_many for position in tamed}

        phrases = []
        for position, is_far in far.items():
            fitted_range = self.columns[position].range
            if fitted_range and is_far.any():
                series = frame[names[position]]
                span = f"{fitted_range.low:g} to {fitted_range.high:g}"
                rows = rows_at(series, is_far)
                phrases.append(f"column {to_plain(series.name)!r} (fitted on {span}) in {rows}")
        if phrases:
            Diagnostic(
                "out-of-range",
                f"Some values lie far outside the training range: {first_few(phrases, most=3)}. "
                "Predictions there are extrapolations.",
                "Check the unit, and for codes that mean a missing value.",
                RangeWarning,
            ).warn()

    @cached_property
    def _block_positions(self) -> dict[str, list[int]]:
        """The positions of each block's columns among `columns`."""
        positions = defaultdict(list)
        for position, column in enumerate(self.columns):
            if column.block:
                positions[column.block].append(position)
        return dict(positions)

    @cached_property
    def _starts(self) -> Indices:
        """The position of each column's first input."""
        return np.cumsum([0, *(column.width for column in self.columns)])[:-1]

    @cached_property
    def _numeric(self) -> list[int]:
        """The positions of the numeric columns among `columns`."""
        return [position for position, column in enumerate(self.columns) if column.kind == "numeric"]

    @cached_property
    def _scales(self) -> "Scales":
        return Scales.of_columns([self.columns[position] for position in self._numeric])

    @cached_property
    def _may_read_labels(self) -> bool:
        """Whether any category or missing-value code could be the code behind a value label."""
        return any(column.kind == "categorical" or column.codes for column in self.columns)


class Scales(NamedTuple):
    """The scaling of several numeric columns of one encoder. Each array has shape (columns, 1).

    Attributes:
        centre, scale, power, raw: As in `Column`.
        floor, ceiling: As in `Range`.
    """

    centre: Floats
    scale: Floats
    floor: Floats
    ceiling: Floats
    power: Power | None
    raw: bool

    @classmethod
    def of_columns(cls, columns: Sequence[Column]) -> Self:
        """The columns' scalings, stacked. One encoder scales all of its numbers in the same way."""

        def stacked(values: Iterable[object]) -> Floats:
            return np.array(list(values), float)[:, None]

        powers = [column.power for column in columns if column.power]
        return cls(
            centre=stacked(column.centre for column in columns),
            scale=stacked(column.scale for column in columns),
            floor=stacked(column.range.floor if column.range else -np.inf for column in columns),
            ceiling=stacked(column.range.ceiling if column.range else np.inf for column in columns),
            power=Power(*map(stacked, zip(*powers, strict=True))) if powers else None,
            raw=columns[0].raw,
        )

    def chunk(self, columns: slice) -> "Scales":
        """The scaling of some of the columns."""
        power = Power(*(np.asarray(field)[columns] for field in self.power)) if self.power else None
        return Scales(
            self.centre[columns],
            self.scale[columns],
            self.floor[columns],
            self.ceiling[columns],
            power,
            self.raw,
        )

    def inputs(self, values: Floats) -> Floats:
        """The scaled values, as (columns, rows). The mean stands in for a NaN."""
        if self.raw:
            return np.where(np.isnan(values), self.centre, values)
        if self.power:
            scaled = soft_clip(standardise(self.power.apply(values), self.centre, self.scale))
        else:
            scaled = standardise(values, self.centre, self.scale)
        # The zero takes the centre's sign: stored models and checkpoints recognise rows by their bits.
        return np.where(np.isnan(values), 0 * self.centre, scaled)

    def out_of_range(self, values: Floats) -> Mask:
        """Which values lie far outside the training range."""
        return (values < self.floor) | (values > self.ceiling)


def _with_scales(fitted: Sequence[FittedColumn], scaling: str) -> list[FittedColumn]:
    """The columns, each numeric one now with the scale and the range of its values."""
    # Columns with equally many known values are sorted and scaled as one matrix.
    by_count = defaultdict(list)
    for position, (column, values) in enumerate(fitted):
        if column.kind == "numeric" and not column.dropped:
            by_count[len(values) - column.missing].append(position)

    scaled = list(fitted)
    for count, positions in by_count.items():
        ordered = np.sort(np.stack([fitted[position].values for position in positions]))[:, :count]
        power = fit_power(ordered) if scaling == "power" else None
        centre, scale = moments(power.apply(ordered) if power else ordered)
        for row, position in enumerate(positions):
            column = replace(
                fitted[position].column,
                centre=centre[row].item(),
                scale=scale[row].item(),
                power=Power(*(np.asarray(field)[row].item() for field in power)) if power else None,
                raw=scaling == "none",
                range=fit_range(ordered[row]),
            )
            scaled[position] = FittedColumn(column, fitted[position].values)
    return scaled


def _chunks(columns: int, rows: int) -> Iterator[slice]:
    """Slices of few enough columns to stay in the processor's cache, or at least in memory."""
    size = min(max(VALUES_PER_CHUNK // max(rows, 1), 1), MAX_COLUMNS_PER_CHUNK)
    return (slice(start, start + size) for start in range(0, columns, size))


class _NativeNumbers:
    """A fast path to the columns of a frame that have a NumPy number type, and so need no parsing."""

    def __init__(self, frame: pd.DataFrame) -> None:
        dtypes = zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True)
        self._frame = frame
        self._positions = {
            name: position
            for position, (name, dtype) in enumerate(dtypes)
            if isinstance(dtype, np.dtype) and dtype.kind in "iuf"
        }
        # For a row or two, choosing columns in pandas would be most of the work.
        self._converts_whole = len(self._positions) == frame.shape[1] and frame.size < 1000

    def among(self, names: Sequence[Hashable]) -> dict[Hashable, Floats]:
        """The values of those named. A column with an infinity is left to the slow path, which refuses it."""
        native = [name for name in names if name in self._positions]
        positions = [self._positions[name] for name in native]
        if self._converts_whole:
            values = self._frame.to_numpy(np.float64).T[positions]
        else:
            values = self._frame.take(positions, axis=1).to_numpy(np.float64).T
        infinite = np.isinf(values).any(axis=1)
        return {name: row for name, row, bad in zip(native, values, infinite, strict=True) if not bad}
