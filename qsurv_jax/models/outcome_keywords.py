"""The keywords that read a new table's outcome as a fitted model read its own."""

from collections.abc import Container
from typing import Any

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError
from qsurv_jax.io.encoding.codes import parse_missing, with_value_codes
from qsurv_jax.io.encoding.cohort import as_frame, outcome_columns
from qsurv_jax.io.encoding.keywords import TableKeywords
from qsurv_jax.io.encoding.selection import NoMatchError, chosen_rows
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.predictor import Predictor

Keywords = dict[str, Any]
EVENT_CODING = ("event_value", "censored_value", "causes", "terminal")
COLUMN_ROLES = ("entry", "subject", "weight", "start", "frailty")
ROW_RULES = {
    "where": "To fit all the rows, give `where=''`; to keep the filter, give it again.",
    "drop_missing_outcomes": "Complete those rows, or confirm it with `drop_missing_outcomes=True`.",
}
"""The keywords that leave rows out, and the advice if one does so although it was only inherited."""


def outcome_keywords(keywords: Keywords, model: Predictor) -> Keywords:
    """The model's description of the outcome, for the columns that the new table has too."""
    frame = as_frame(keywords["frame"])
    present = {fold(name) for name in frame.columns}
    columns = model.schema.columns.applicable_to(frame)
    known = ("time", "event", *TableKeywords.__annotations__)
    earlier = {name: value for name, value in vars(columns).items() if name in known}
    found = {name: keywords.get(name, name) for name in ("time", "event")}
    bounds = keywords.get("bounds", earlier["bounds"])
    if bounds is not None and "bounds" not in keywords and not set(map(fold, bounds)) <= present:
        bounds = None
    if bounds is None or bounds == earlier["bounds"]:
        unnamed = [name for name, column in found.items() if column == name and name not in present]
        found |= {name: earlier[name] for name in unnamed}
    earlier["bounds"] = bounds
    if fold(found["event"]) != fold(earlier["event"]) or keywords.keys() & EVENT_CODING:
        earlier |= dict.fromkeys(EVENT_CODING)
    if fold(found["time"]) != fold(earlier["time"]):
        earlier |= dict.fromkeys(("start", "entry"))
    earlier |= {name: None for name in COLUMN_ROLES if fold(earlier[name]) not in present}
    merged = earlier | {name: keywords[name] for name in earlier if name in keywords} | found
    # The encoder keeps the model's codes for a missing value, so new ones are added to them.
    merged["missing"] = tuple(dict.fromkeys([*columns.missing, *parse_missing(keywords.get("missing"))]))
    needs = {"weighting": "weight", "date_format": "start"}
    return {
        name: value for name, value in merged.items() if name not in needs or merged[needs[name]] is not None
    }


def warn_of_rows_left_out(keywords: Keywords, given: Container[str], model: str) -> None:
    """Warn of each of the `ROW_RULES` that leaves out rows, if it was not `given` but is that `model`'s."""
    inherited = [name for name in ROW_RULES if name not in given and keywords[name]]
    if not inherited:
        return
    columns = outcome_columns(keywords)
    with collect():  # Reading the cohort gives these.
        frame = with_value_codes(as_frame(keywords["frame"]), columns)
        try:
            chosen = chosen_rows(frame, columns, take_bounds=bool(keywords.get("take_bounds")))
        except NoMatchError as error:
            if "where" not in inherited:
                raise
            raise InputError(f"{error} The filter is that of {model}.", ROW_RULES["where"]) from None
    counts = {
        "where": len(frame) - len(chosen.frame) - chosen.dropped,
        "drop_missing_outcomes": chosen.dropped,
    }
    for name in inherited:
        if counts[name]:
            finding = (
                f"{model.capitalize()} has {as_written(name, keywords[name])}, which leaves out "
                f"{counts[name]:,} of the {len(frame):,} new rows."
            )
            Diagnostic("inherited-rule", finding, ROW_RULES[name]).warn()


def as_written(name: str, value: Any) -> str:
    """A keyword and its value, as the user might write them."""
    if name == "where":
        value = [str(condition) for condition in value]
    elif name == "missing":
        value = [code if column is None else f"{column}={code}" for column, code in value]
    if isinstance(value, list | tuple):
        value = value[0] if len(value) == 1 else list(value)
    return f"`{name}={value!r}`"
