"""A Cox model written out in the data's own units, so that a reader can work out a risk by hand."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.models.cox_effects import CoxEffects
from qsurv_jax.models.private import round_step
from qsurv_jax.models.reference_curves import JUST_AFTER_ZERO, BaselineHazard
from qsurv_jax.models.schema import Schema

PRINTED_TIMES = 10
SCORE = """\
A patient's score is a sum over the columns:
  for a number, coefficient * (value - centre);
  for a category, or for a missing value, the coefficient of that level.
H(t) = exp(score) * the baseline cumulative_hazard at time t{stratum}."""


@dataclass(frozen=True, repr=False, eq=False)
class Equation:
    """What `Reference.equation` returns. It prints as text, with the baseline at a few round times.

    Attributes:
        formula: How to get a risk from the two tables, in words.
        coefficients: A row for each `column` and `level`, with its `coefficient`. A number has the level
            "per unit", and a `centre`. Each column has the level "missing".
        baseline: The `cumulative_hazard` at each `time` of a patient whose score is zero, by any `stratum`.
            With causes, both tables have a column `cause`.
    """

    formula: str
    coefficients: pd.DataFrame
    baseline: pd.DataFrame
    _printed_baseline: pd.DataFrame = field(repr=False)

    def __repr__(self) -> str:
        tables = (self.coefficients, self._printed_baseline)
        texts = [table.to_string(index=False, na_rep="", float_format="{:.6g}".format) for table in tables]
        return "\n\n".join(
            [self.formula, *(text for text, table in zip(texts, tables, strict=True) if len(table))]
        )


def equation(
    schema: Schema, effects: CoxEffects, baseline: BaselineHazard, max_time: float, times: Floats | None
) -> Equation:
    """The equation of a model that is linear in a table's encoded columns."""
    columns = schema.encoder.columns
    edges = np.cumsum([column.width for column in columns], dtype=int)
    origin = np.concatenate([np.zeros(0), *map(_origin, columns)])
    rows = [
        (cause, *row)
        for cause, coefficients in zip(schema.columns.causes or [None], effects.coefficients, strict=True)
        for column, own in zip(columns, np.split(coefficients, edges), strict=False)
        for row in _rows(column, own)
    ]
    coefficients = pd.DataFrame(rows, columns=["cause", "column", "level", "centre", "coefficient"])
    relative = np.exp(effects.log_relative_risks(origin[None])[:, 0])
    baseline = baseline._replace(increments=baseline.increments * relative)

    step = round_step(max_time / PRINTED_TIMES)
    printed = step * np.arange(1, max_time // step + 1) if times is None else times
    return Equation(
        _formula(schema, effects, baseline),
        coefficients if schema.columns.causes else coefficients.drop(columns="cause"),
        _baseline_table(schema, baseline, max_time, times),
        _baseline_table(schema, baseline, max_time, printed),
    )


def _centre(column: Column) -> float:
    """A round number near the column's mean. It is zero if that is near enough, as for a code of 0 or 1."""
    if abs(column.centre) <= 3 * column.scale or (column.range and column.range.low == 0):
        return 0.0
    return round(column.centre, -math.floor(math.log10(column.scale)))


def _origin(column: Column) -> Floats:
    """The column's inputs for a patient whose score is zero."""
    inputs = np.zeros(column.width)
    if column.kind == "categorical":  # A tick box, which has one level, is set against empty.
        inputs[column.level_inputs[len(column.levels) == 1]] = 1
    else:
        inputs[0] = (_centre(column) - column.centre) / column.scale
    return inputs


def _rows(column: Column, coefficients: Floats) -> Iterator[tuple[Hashable, str, float, float]]:
    """A column's rows of the table, given the coefficients of its inputs."""
    at_origin = float(coefficients @ _origin(column))
    if column.kind == "categorical":
        for level, position in zip(column.levels, column.level_inputs, strict=False):
            yield column.name, level, np.nan, coefficients[position] - at_origin
        missing = coefficients[-1] if column.missing else np.average(coefficients, weights=column.counts)
    else:
        yield column.name, "per unit", _centre(column), coefficients[0] / column.scale
        missing = coefficients[-1] if column.missing else 0
    yield column.name, "missing", np.nan, missing - at_origin


def _baseline_table(
    schema: Schema, baseline: BaselineHazard, max_time: float, times: Floats | None
) -> pd.DataFrame:
    tables = []
    for stratum, label in enumerate(schema.strata.labels if schema.strata else [None]):
        steps = baseline.times[baseline.of_stratum(stratum)]
        # Rounding undoes the error of scaling, so that a step is at the very time that was recorded.
        at = (
            np.array([float(f"{each:.14g}") for each in np.unique(steps) * max_time])
            if times is None
            else times
        )
        scaled = np.maximum(at / max_time, JUST_AFTER_ZERO * (times is None))
        hazards = baseline.cumulative(stratum, scaled, is_gradual=not baseline.steps)
        for cause, hazard in zip(schema.columns.causes or [None], hazards.T, strict=True):
            groups = {"stratum": label, "cause": cause}
            named = {name: [value] * len(at) for name, value in groups.items() if value is not None}
            tables.append(pd.DataFrame(named | {"time": at, "cumulative_hazard": hazard}))
    return pd.concat(tables, ignore_index=True)


def _formula(schema: Schema, effects: CoxEffects, baseline: BaselineHazard) -> str:
    lines = [SCORE.format(stratum=", in the patient's stratum" if schema.strata else "")]
    between = "keeps its value between" if baseline.steps else "is linear between"
    lines.append(f"The baseline {between} the times at which it changes.")
    lines.append("Where no fitted row lacked a column, its level 'missing' is that of their mean.")
    if schema.columns.causes:
        lines.append("Each cause has its own score and H.")
    if effects.frailty_variances is not None:
        variances = " and ".join(f"{each:.6g}" for each in effects.frailty_variances)
        lines.append("In a known cluster, multiply H by its frailty.")
        if schema.kind.terminal_causes:
            which = " of a terminal cause" if schema.kind.recurs else ""
            lines.append(f"In a new one, replace H{which} by log(1 + v * H) / v, where v = {variances}.")
    if schema.kind.recurs:
        lines.append("H(t) of a cause that recurs is the number of its events expected by time t, if alive.")
    elif schema.columns.causes and not baseline.subdistribution:
        lines += [
            "Survival is S(t) = exp(-the sum of the causes' H(t)). A cause's risk by time t is a sum over",
            "the baseline's times up to t: the fall in S at each, times that cause's share of the rise in H.",
        ]
    else:
        lines.append("The risk by time t is 1 - exp(-H(t)).")
    return "\n".join(lines)
