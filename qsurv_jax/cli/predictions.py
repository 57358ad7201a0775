"""The table that `predict` writes, made from its flags a block of rows at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import DataWarning, InputError, check_choice
from qsurv_jax.analysis.queries import members
from qsurv_jax.core.piecewise import CURVES
from qsurv_jax.io.tables.cells import find_column, find_columns, finite_numbers, parse_number, refuse
from qsurv_jax.models.intervals import Question
from qsurv_jax.models.model import Model, Saved
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.stats.half_samples import check_level

VALUES_PER_BLOCK = 2**20
DEFAULT_LEVEL = 0.95
NOT_REACHED = Diagnostic(
    "quantile-not-reached", "inf means that it is not reached within follow-up.", "`--rmst` is always finite."
)


@dataclass
class PredictionRequest:
    """What `predict` was asked for. The fields are its flags, and their combination is checked at once."""

    times: Sequence[float] = ()
    curve: Sequence[str] = ()
    cause: str | None = None
    median: bool = False
    quantiles: Sequence[float] = ()
    rmst: Sequence[float] = ()
    given: str | None = None
    interval: bool = False
    level: float | None = None
    simultaneous: bool = False
    band: bool = False
    path: bool = False
    id: Sequence[str] = ()

    def __post_init__(self) -> None:
        has_summaries = bool(self.median or self.quantiles or self.rmst)
        if not self.times and (self.curve or not has_summaries):
            raise InputError("Say what to predict: `--times 365,730`, `--median`, `--quantiles` or `--rmst`.")
        if self.times:
            self.curve = [name.replace("-", "_") for name in self.curve or ["survival"]]
        for name in self.curve:
            check_choice("curve", name, CURVES)
        if self.level is not None:
            check_level(self.level)
        if not self.interval and (self.level is not None or self.simultaneous):
            raise InputError("`--level` and `--simultaneous` describe an interval. Add `--interval`.")
        if self.path and (has_summaries or self.given is not None):
            raise InputError(
                "`--path` gives curves only: no `--median`, `--quantiles`, `--rmst` or `--given`."
            )
        if self.given is not None and (self.rmst or "hazard" in self.curve):
            raise InputError("`--given` does not apply to the hazard or to `--rmst`. Ask for those apart.")
        all_cause_curves = {"survival", "hazard", "cumulative_hazard"} if self.path else {"survival"}
        if self.cause is not None and (has_summaries or all_cause_curves & set(self.curve)):
            raise InputError(
                "`--cause` goes with `--curve incidence`, and without `--path` also with `hazard` or "
                "`cumulative-hazard`. The other answers are of all causes together."
            )

    def tables(
        self, model: Saved, frame: pd.DataFrame, as_read: pd.DataFrame, progress: bool
    ) -> Iterator[pd.DataFrame]:
        """The output's blocks. The whole table is checked first, so that a fault cannot cut them short.

        Identifiers come from `as_read`, the same rows with their cells still as the user wrote them.
        """
        self._check(model, frame)
        given = self._given_times(frame)
        identifiers = self._identifiers(model, as_read)
        # With `path`, all of a subject's rows make one line of the output.
        line = model.schema.columns.read_intervals(frame)[1] if self.path else np.arange(len(frame))
        with tqdm(total=len(frame), unit="row", desc="predicting", disable=not progress, leave=False) as bar:
            for rows in self._blocks(line, len(model.causes) or 1):
                with collect(DataWarning):  # `_check` has given them, for all the rows.
                    predictions = self._table(model, frame.iloc[rows], None if given is None else given[rows])
                if np.isinf(predictions.to_numpy()).any():
                    NOT_REACHED.warn()
                first_rows = rows[np.unique(line[rows], return_index=True)[1]]
                yield pd.concat([identifiers.iloc[first_rows].reset_index(drop=True), predictions], axis=1)
                bar.update(len(rows))

    def _check(self, model: Saved, frame: pd.DataFrame) -> None:
        """Refuse what this model cannot predict, and rows that it cannot read."""
        if self.interval and isinstance(model, Model) and not model.has_intervals:
            raise InputError("This model has no intervals. Fit it with `--intervals`.")
        if self.band and len(members(model)) < 2:
            raise InputError("A band needs several members. Fit with `--ensemble 5`.")
        if self.cause is not None:
            if not model.causes:
                raise InputError("`--cause` needs a model of competing risks, fitted with `--causes`.")
            check_choice("cause", self.cause, [str(cause) for cause in model.causes])
        if self.path and model.schema.columns.entry is None:
            raise InputError("`--path` needs a model of start/stop rows, fitted with `--entry`.")
        model.schema.encoder.transform(frame)
        if model.schema.inputs is not None:
            model.schema.inputs.keys(frame)
        if not isinstance(model, Model):
            model.check_rows(frame, max([0, *self.times, *self.rmst]))
        elif model.max_time < max([0, *self.times, *self.rmst]) < np.inf:
            finding = (
                f"Follow-up ended at {model.max_time:g}. Past that, the hazard is held at its last value."
            )
            Diagnostic("past-follow-up", finding).warn()

    def _given_times(self, frame: pd.DataFrame) -> Floats | None:
        """The time that each row is known to have survived: the number in `given`, or that column."""
        if self.given is None:
            return None
        time = parse_number(self.given)
        if not np.isnan(time):
            return np.full(len(frame), time)
        column = frame[find_column(frame, self.given)]
        times = finite_numbers(column)
        refuse(column, ~(times >= 0), "is missing or negative", "`--given` needs a time in every row.")
        return times

    def _identifiers(self, model: Saved, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns to copy to the output: with `path` the subject's, and then those of `id`."""
        subject = model.schema.columns.subject if self.path else None
        names = find_columns(frame, [] if subject is None else [subject]) + find_columns(frame, self.id)
        identifiers = frame[list(dict.fromkeys(names))]
        # A column of whole numbers with a gap was read as floats; 17 must not come back as 17.0.
        return identifiers.convert_dtypes() if names else identifiers

    def _blocks(self, line: NDArray[np.int64], causes: int) -> list[NDArray[np.intp]]:
        """The positions of each block's rows. Those of one line of the output stay together."""
        values_per_line = (
            len(self.times) * len(self.curve) * causes + len(self.quantiles) + len(self.rmst) + 1
        )
        lines_per_block = max(VALUES_PER_BLOCK // values_per_line, 1)
        first_lines = np.arange(lines_per_block, line.max() + 1, lines_per_block)
        order = np.argsort(line, kind="stable")
        return np.split(order, np.searchsorted(line[order], first_lines))

    def _table(self, model: Saved, frame: pd.DataFrame, given: Floats | None) -> pd.DataFrame:
        """A column for each estimate, followed by those of its confidence limits and its members' range."""
        by_suffix = {"": self._estimates(model, frame, given)}
        if self.interval:
            by_suffix["_lower"], by_suffix["_upper"] = self._limits(model, frame, given)
        if self.band:
            each = np.stack([self._estimates(member, frame, given) for member in members(model)])
            by_suffix["_member_min"] = each.min(axis=0)
            by_suffix["_member_max"] = each.max(axis=0)
        values = np.stack(list(by_suffix.values()), axis=-1)
        names = [name + suffix for name in self._column_names(model) for suffix in by_suffix]
        return pd.DataFrame(values.reshape(len(values), -1), columns=names)

    def _quantities(self) -> list[tuple[str, Sequence[float]]]:
        """Each quantity that was asked for, with its times, probabilities or horizons."""
        probabilities = [0.5, *self.quantiles] if self.median else self.quantiles
        quantities = [(curve, self.times) for curve in self.curve]
        quantities += [("quantile", probabilities), ("rmst", self.rmst)]
        return [(quantity, points) for quantity, points in quantities if points]

    def _column_names(self, model: Saved) -> list[str]:
        """The names of the columns of `_estimates`."""
        names = []
        for curve in self.curve:
            if self.cause is not None:
                stems = [f"{curve}_{self.cause}"]
            elif curve == "incidence" and model.causes:
                stems = [f"{curve}_{cause}" for cause in model.causes]
            else:
                stems = [curve]
            names += [f"{stem}_{_label(time)}" for stem in stems for time in self.times]
        if self.median:
            names.append("median")
        names += [f"quantile_{_label(probability)}" for probability in self.quantiles]
        return names + [f"rmst_{_label(horizon)}" for horizon in self.rmst]

    def _estimates(self, model: Predictor, frame: pd.DataFrame, given: Floats | None) -> Floats:
        """The model's predictions, (lines, columns)."""
        return _side_by_side(
            Question(quantity, given, self.cause, self.path).ask(model, frame, points)
            for quantity, points in self._quantities()
        )

    def _limits(self, model: Saved, frame: pd.DataFrame, given: Floats | None) -> tuple[Floats, Floats]:
        """The lower and the upper confidence limits of `_estimates`."""
        limits = [
            model.interval(
                frame,
                points,
                quantity,
                DEFAULT_LEVEL if self.level is None else self.level,
                simultaneous=self.simultaneous,
                given=given,
                cause=self.cause,
                path=self.path,
            )
            for quantity, points in self._quantities()
        ]
        lower, upper = zip(*limits, strict=True)
        return _side_by_side(lower), _side_by_side(upper)


def _side_by_side(arrays: Iterable[Floats]) -> Floats:
    """The arrays as the columns of one matrix, each flattened past its first axis."""
    return np.hstack([values.reshape(len(values), -1) for values in arrays])


def _label(number: float) -> str:
    return repr(number).removesuffix(".0")
