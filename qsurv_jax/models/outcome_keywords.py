"""The keywords that read a new table's outcome as a fitted model read its own."""

from typing import Any

from qsurv_jax.io.encoding.codes import parse_missing
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.keywords import TableKeywords
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.predictor import Predictor

Keywords = dict[str, Any]
EVENT_CODING = ("event_value", "censored_value", "causes", "terminal")
COLUMN_ROLES = ("entry", "subject", "weight", "start", "frailty")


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
