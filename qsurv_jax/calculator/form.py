"""The form's fields and the outcomes' names, in the author's words where there are any."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.calculator.export import Data
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.tables import cells
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.private import is_two_valued
from qsurv_jax.models.schema import Schema

Names = Mapping[Any, str]


def fields(
    schema: Schema, labels: Names | None, units: Names | None, levels: Mapping[Any, Names] | None
) -> list[Data]:
    """A field for each covariate, in the encoder's order, and then one for any stratum."""
    strata = schema.strata
    names = [cells.label(name) for name in (*schema.encoder.features, *(strata.columns if strata else ()))]
    label_of = by_label("labels", labels, names)
    unit_of = by_label("units", units, names)
    levels_of = by_label("levels", levels, names)

    def label(name: Hashable) -> str:
        return str(label_of.get(cells.label(name), name))

    def texts(name: Hashable, known: Collection[str]) -> list[str]:
        renamed = by_label(f"levels[{name!r}]", levels_of.get(cells.label(name)), known)
        shown = [str(renamed.get(level, level)) for level in known]
        if len(set(shown)) < len(set(known)):
            raise InputError(f"`levels` makes two options of {name!r} look alike.")
        return shown

    made: list[Data] = []
    for column in schema.encoder.columns:
        unit = str(unit_of.get(cells.label(column.name), ""))
        field = {"column": str(column.name), "label": label(column.name), "unit": unit, "codes": []}
        values = _option_values(column)
        options = [
            {"value": value, "text": text}
            for value, text in zip(values.values(), texts(column.name, values), strict=True)
        ]
        field |= _choice(column, options) if options else _number(column, unit)
        made.append(field | {"wasMissing": column.missing > 0})
    if strata is not None:
        by_column = []
        for name, own in zip(strata.columns, zip(*strata.levels, strict=True), strict=True):
            by_column.append(texts(name, own))
        options = [
            {"value": code, "text": ", ".join(parts)}
            for code, parts in enumerate(zip(*by_column, strict=True))
        ]
        column_names = ", ".join(map(str, strata.columns))
        field = {
            "column": column_names,
            "label": ", ".join(map(label, strata.columns)),
            "unit": "",
            "codes": [],
        }
        made.append(field | {"options": options, "isStratum": True})
    return made


def outcomes(model: Predictor, named: str | Names | None, *, has_any: bool) -> list[Data]:
    """Each outcome's `label`, and the `phrase` that follows "risk of"."""
    if not model.causes:
        if not isinstance(named, str | None):
            raise InputError(
                f"`outcome` must be text, such as 'death', for a model with no causes; got {named!r}."
            )
        phrases = [named or "the event"]
    else:
        causes = [cells.label(cause) for cause in model.causes]
        given = by_label("outcome", named, causes)
        phrases = [str(given.get(each, f"cause {each}" if each.isdigit() else each)) for each in causes]
        phrases += ["any event"] * has_any
    return [{"phrase": phrase, "label": phrase[:1].upper() + phrase[1:]} for phrase in phrases]


def by_label(keyword: str, given: object, known: Collection[str]) -> dict[str, Any]:
    """The author's mapping, with its keys spelt as cells are. A key that names nothing is refused."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"`{keyword}` must be a mapping, with keys among {list(known)!r}; got {given!r}.")
    if given and not known:
        raise InputError(f"`{keyword}` has nothing to name, since that column holds numbers.")
    spelt = {cells.label(key): value for key, value in given.items()}
    for key in spelt:
        check_choice(f"key of `{keyword}`", key, list(known))
    return spelt


def _option_values(column: Column) -> dict[str, float]:
    """What each option stands for, by its label: a category's position, or one of a number's two values."""
    if column.kind == "categorical":
        return dict(zip(column.levels, column.level_inputs, strict=False))
    if column.range is not None and is_two_valued(column):
        return {cells.label(value): value for value in column.range[:2]}
    return {}


def _choice(column: Column, options: list[Data]) -> Data:
    """A field with options, of which the commonest is the typical one."""
    if column.kind == "categorical":
        commonest = int(np.argmax(column.counts))
        return {"options": options, "typical": next(each for each in options if each["value"] == commonest)}
    return {
        "options": options,
        "typical": min(options, key=lambda each: abs(each["value"] - _middle(column))),
    }


def _number(column: Column, unit: str) -> Data:
    """A field for a number, whose typical value is its median or else its mean, rounded."""
    spread = float(column.power.spread if column.power else column.scale)
    typical = round(_middle(column), 1 - math.floor(math.log10(spread) + 0.5))
    return {
        "codes": list(column.codes),
        "takesBounds": column.take_bounds,
        "range": column.range,
        "span": column.range and f"{column.range.low:.10g} to {column.range.high:.10g}",
        "typical": {"value": typical, "text": f"{typical:.10g} {unit}".strip()},
    }


def _middle(column: Column) -> float:
    return float(column.power.median if column.power else column.centre)
