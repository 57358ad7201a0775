"""What every private model shares: round times, and an outcome and a schema that hold no patient's values.

`private_fitted` has the rest for the default model. A calculator is always made from a private model, so
these rules are the only ones.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.scaling import Power, Range, standardise
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.splines import soft_clip
from qsurv_jax.stats.terms import SmoothTerm

MAX_STEPS = 100
YEARS = {12: (24, 600), 365: (730, 40_000)}
"""A year in months and in days, each with the lengths of follow-up for which that may be the unit."""
RARE = 10
"""A smaller count of patients is not disclosed."""
INPUT_TOLERANCE = 2e-5
"""The most by which rounding may move an input or a log hazard ratio."""
MAX_DIGITS = 7


def round_times(max_time: float, extra: ArrayLike = ()) -> Floats:
    """The times at which a private model agrees with its original, from zero to at most `max_time`.

    They are the multiples of a `round_step`, of which there are 40 to 100. Since the unit is not known,
    whole years in months or in days join them where follow-up is of such a length. So do any `extra` times.
    The round times of the last round time are the same again.

    >>> round_times(7.28)[[0, 1, -1]].tolist()
    [0.0, 0.1, 7.2]
    """
    last = round_down(max_time, round_step(max_time / MAX_STEPS))
    step = round_step(last / MAX_STEPS)
    times = [_tidy(count * step) for count in range(round(last / step) + 1)]
    for year, (shortest, longest) in YEARS.items():
        if shortest <= last <= longest:
            times += range(year, int(last) + 1, year)
    return np.union1d(np.array(times, float), np.asarray(extra, float))


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(_tidy(digit * power) for digit in (1, 2, 5, 10) if digit * power >= least * (1 - 1e-12))


def round_down(value: float, step: float) -> float:
    """The greatest multiple of the step that is at most this value."""
    return _tidy(math.floor(value / step + 1e-9) * step)


def round_up(value: float, step: float) -> float:
    """The least multiple of the step that is at least this value."""
    return _tidy(math.ceil(value / step - 1e-9) * step)


def _tidy(value: float) -> float:
    """The decimal that a product was meant to be: 0.3, and not 0.30000000000000004."""
    return float(f"{value:.12g}")


@dataclass(frozen=True, eq=False)
class WithheldOutcome:
    """What a private model has in place of its rows' `Outcome`. Whatever asks for the rows is told why not.

    Attributes:
        rows, events: How many were fitted.
        first_entry: The round time by which follow-up had begun.
        last_supported: The last round time at which at least `RARE` rows were still followed.
    """

    rows: int
    events: int
    first_entry: float
    last_supported: float

    @classmethod
    def of(cls, outcome: "Outcome | Self") -> Self:
        """The summary of an outcome, in the data's own unit."""
        if not isinstance(outcome, Outcome):
            return outcome
        times = round_times(outcome.time.max())
        first_entry = round_down(outcome.entry.min(), times[1])
        # A row of a frequency table stands for several patients.
        leaving = np.bincount(times.searchsorted(outcome.time, "right") - 1, np.maximum(outcome.weight, 1))
        followed = np.cumsum(leaving[::-1])[::-1]
        last_supported = times[np.flatnonzero(followed >= RARE).max(initial=1)]
        return cls(len(outcome), int(np.count_nonzero(outcome.event)), first_entry, float(last_supported))

    def __len__(self) -> int:
        return self.rows

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (name in Outcome.__annotations__ or hasattr(Outcome, name)):
            raise AttributeError(name)
        raise withheld("This")


def withheld(what: str) -> InputError:
    """The error for something that a private model cannot do. `what` begins the sentence."""
    return InputError(
        f"{what} needs the fitted rows, and a model saved with `private=True` has no record of them.",
        "Use the model as it was before it was saved so. A private model scores new rows, and predicts at "
        "the times that you give.",
        code="private-model",
    )


def is_private(model: Any) -> bool:
    """Whether the model holds no patient's data."""
    return isinstance(model.outcome, WithheldOutcome)


def event_count(outcome: Outcome | WithheldOutcome) -> int:
    """The number of rows with an event."""
    return outcome.events if isinstance(outcome, WithheldOutcome) else int(np.count_nonzero(outcome.event))


def first_entry(outcome: Outcome | WithheldOutcome) -> float:
    """When follow-up began."""
    return outcome.first_entry if isinstance(outcome, WithheldOutcome) else float(outcome.entry.min())


def stored_outcome(arrays: Mapping[str, Any]) -> Outcome:
    """The outcome whose `vars` were stored. A withheld one stands wherever an `Outcome` does."""
    if "rows" not in arrays:
        return Outcome(**arrays)
    summary: Any = WithheldOutcome(**{name: np.asarray(value).item() for name, value in arrays.items()})
    return summary


def private_schema(schema: Schema) -> Schema:
    """The schema with no hashes, no account of the table, no clusters, and a `private_encoder`.

    A cluster may be one patient, so a private model predicts every row as of a new cluster. A filter that
    leaves out named values goes too, since they may be patients'. Strata keep their labels, as categories do.
    """
    where = tuple(condition for condition in schema.columns.where if condition.operator != "!=")
    return replace(
        schema,
        columns=replace(schema.columns, where=where),
        encoder=private_encoder(schema.encoder),
        reading="The model is private: it holds no record of those rows.",
        fingerprints=np.zeros(0, np.uint64),
        recalibration=tuple(map(_private_shift, schema.recalibration)),
        clusters=None if schema.clusters is None else replace(schema.clusters, levels=()),
    )


def _private_shift(row: Mapping[str, Any]) -> Mapping[str, Any]:
    """A cause's record of a recalibration, without a rare count of events or the figures that give it."""
    is_rare = row["observed"] is not None and row["observed"] < RARE
    return {name: None if is_rare and not name.startswith("slope") else each for name, each in row.items()}


def check_groups(schema: Schema, rows: int) -> None:
    """Refuse so many strata or categories that their labels, which are kept, may name patients."""
    levels = {column.name: len(column.categories) for column in schema.encoder.columns}
    if schema.strata is not None:
        levels[schema.strata.columns[0]] = len(schema.strata)
    for name, count in levels.items():
        if count > max(RARE, rows / RARE):
            raise InputError(
                f"Column {name!r} has {count:,} levels for {rows:,} rows, so their labels and coefficients "
                "would describe single patients. A private model or a calculator cannot hold them.",
                "Merge the rare levels, or make the column a `frailty`.",
                code="not-private",
            )


def round_term(term: SmoothTerm) -> SmoothTerm:
    """The term with the points of its grid, which are patients' values, moved to round numbers nearby.

    Moving a point changes the functions by at most that distance times their change of slope there.
    """
    slopes = np.diff(term.values, axis=0) / np.diff(term.grid)[:, None]
    bends = np.abs(np.diff(slopes, axis=0, prepend=0, append=0)).max(axis=1)
    gaps = np.diff(term.grid, prepend=-np.inf, append=np.inf)
    allowed = np.minimum(INPUT_TOLERANCE / np.maximum(bends, 1e-9), np.minimum(gaps[:-1], gaps[1:]) / 3)
    steps = np.array([round_step(each / 2.5) for each in allowed])
    # The nearer multiple could be the value itself.
    below = np.floor(term.grid / steps)
    grid = steps * (below + (term.grid / steps - below < 0.5))
    values = np.column_stack([np.interp(grid, term.grid, each) for each in term.values.T])
    return SmoothTerm(term.input, grid, values)


def private_encoder(encoder: Encoder) -> Encoder:
    """The encoder with no rare count, extreme or exact median, and no record of the unused columns.

    Its inputs are the original's to within `INPUT_TOLERANCE`. The exception is an unseen category of a column
    that has a rare one: the frequencies that stand in for it are rounded.
    """
    return Encoder(tuple(map(_private_column, encoder.columns)))


def is_two_valued(column: Column) -> bool:
    """Whether a numeric column had only the two values at the ends of its range, as `fit_range` marks it."""
    if column.range is None:
        return False
    low, high, floor, ceiling = column.range
    return math.isclose(low - floor, (high - low) / 2) and math.isclose(ceiling - high, (high - low) / 2)


def _private_column(column: Column) -> Column:
    missing, counts = _private_counts(column)
    leak = f"Column {column.name!r} seemed to give the outcome away." if column.leak else ""
    column = replace(column, missing=missing, counts=counts, leak=leak)
    if column.power is not None:
        column = _with_round_median(column, column.power)
    if column.range is not None and not is_two_valued(column):
        column = replace(column, range=_round_range(column.range))
    return column


def _private_counts(column: Column) -> tuple[int, tuple[int, ...]]:
    """The counts of missing values and of categories, of which a rare one becomes zero.

    The others are then given in tens, since with the total they would reveal it. Any missing values stay
    above zero, because their indicator depends on that.
    """
    if not any(0 < count < RARE for count in (column.missing, *column.counts)):
        return column.missing, column.counts
    missing, *counts = (
        RARE * round(count / RARE) * (count >= RARE) for count in (column.missing, *column.counts)
    )
    return column.missing and max(missing, RARE), tuple(counts) if any(counts) else (RARE,) * len(counts)


def _round_range(fitted: Range) -> Range:
    """The range, widened to round numbers. A positive minimum stays positive."""
    step = round_step(fitted.high / 25 - fitted.low / 25)
    low = round_down(fitted.low, step)
    if fitted.low > 0:
        low = max(low, round_down(fitted.low, 10.0 ** math.floor(math.log10(fitted.low))))
    high = round_up(fitted.high, step)
    floor = round_down(fitted.floor, step / 10 if fitted.floor > 0 else step)
    # The extra step keeps the result from passing for a column of two values.
    return Range(low, high, min(floor, low), _tidy(round_up(fitted.ceiling, step) + step * 1.5))


def _with_round_median(column: Column, power: Power) -> Column:
    """The column with its median, which is one patient's value, cut to as few digits as will serve.

    The transform's other four numbers are refitted to make up for that, by least squares over the range.
    """
    import scipy.optimize

    values = power.median + power.spread * np.sinh(np.linspace(-4, 4, 201))
    if column.range is not None:
        values = values.clip(column.range.floor, column.range.ceiling)

    def changed(median: float, change: Floats) -> Column:
        spread, exponent, centre, scale = change.tolist()
        moved = Power(median, power.spread * math.exp(spread), power.exponent + exponent)
        return replace(
            column, power=moved, centre=column.centre + centre, scale=column.scale * math.exp(scale)
        )

    def inputs(each: Column) -> Floats:
        assert each.power is not None
        return soft_clip(standardise(each.power.apply(values), each.centre, each.scale))

    def errors(change: Floats, median: float) -> Floats:
        return inputs(changed(median, change)) - wanted

    wanted = inputs(column)
    for digits in range(1, MAX_DIGITS):
        median = round(float(power.median), digits - math.floor(math.log10(power.spread)))
        if median == power.median:
            return column
        change = scipy.optimize.leastsq(errors, np.zeros(4), (median,), full_output=True)[0]
        if np.abs(errors(change, median)).max() <= INPUT_TOLERANCE:
            break
    return changed(median, change)
