"""scikit-learn's `y` as an outcome, and the library's advice in the estimator's terms."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.errors import DataWarning, InputError
from qsurv_jax.data.encoding.cohort import as_frame
from qsurv_jax.data.encoding.covariates import LEAVE_OUT
from qsurv_jax.data.encoding.events import DROP_ROWS, SELF_EVIDENT, key
from qsurv_jax.data.encoding.names import is_cnsr, suggests_no_event, words
from qsurv_jax.data.encoding.repeats import ASK
from qsurv_jax.data.reading import cells

REWORDED = {
    LEAVE_OUT: "drop it from `X`",
    DROP_ROWS: "drop those rows from `X` and `y`",
    ASK: "Keep one row a subject, or cross-validate with `GroupKFold`.",
}
FLAG = re.compile(r" / `--[\w-]+[^`]*`")
ONLY_IN_FIT = re.compile(
    r"`(event_value|censored_value|causes|entry|subject|start|where|features|weighting)="
)


def read_target(y: Any, sample_weight: ArrayLike | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The outcome as a table, and the keywords of `fit` that name its columns."""
    if y is None:
        raise InputError("SurvivalEstimator requires y to be passed, but the target y is None.")
    if hasattr(y, "columns"):
        y = as_frame(y, "y").to_records(index=False)
    records = np.asarray(y)
    names = records.dtype.names or ()
    if len(names) != 2 or records.ndim != 1:
        raise InputError(
            "`y` must be a structured array of two fields, the event indicator and then the time, as from "
            "`np.rec.fromarrays([event, time], names='event,time')` or scikit-survival's `Surv.from_arrays`."
        )
    table = pd.DataFrame({name: records[name] for name in names})
    event, time = sorted(names, key=lambda name: (table[name].dtype.kind != "b", _others(table[name]).any()))
    remedy = (
        "Make the event field of `y` boolean, as in `status == 'dead'`. For competing risks, use `qs.fit`."
    )
    cells.refuse(table[event], _others(table[event]), "is not 0/1, true/false or yes/no", remedy)
    _check_name(event)
    columns = {"time": time, "event": event}
    if suggests_no_event(event):  # It has been dealt with, in the estimator's own words.
        columns["event"] = f"event before {time}" if time == "event" else "event"
        table = table.rename(columns={event: columns["event"]})
    if sample_weight is not None:
        weights = np.asarray(sample_weight)
        if weights.shape != (len(table),):
            raise InputError(f"`sample_weight` must have shape ({len(table)},), not {weights.shape}.")
        table["sample_weight"], columns["weight"] = weights, "sample_weight"
    return table, columns


@contextmanager
def own_advice() -> Iterator[None]:
    """Reword errors and warnings that name flags, or keywords which the estimator does not take."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            yield
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    finally:
        for each in caught:
            ours = issubclass(each.category, DataWarning)
            message = _reworded(str(each.message)) if ours else each.message
            warnings.warn_explicit(message, each.category, each.filename, each.lineno)


def _reworded(message: str) -> str:
    for advice, own in REWORDED.items():
        message = message.replace(advice, own)
    sentences = re.split(r"(?<=\.) (?=[A-Z])", FLAG.sub("", message))
    kept = [sentence for sentence in sentences if not ONLY_IN_FIT.search(sentence)]
    if len(kept) < len(sentences):
        kept = [*(kept or sentences), "Correct `X` or `y`, or use `qs.fit`, which has keywords for this."]
    return " ".join(kept)


def _others(column: pd.Series) -> np.ndarray:
    """The rows that hold something other than a yes or a no."""
    codes, labels = cells.labels(column)
    return np.array([*(key(label) not in SELF_EVIDENT for label in labels), False])[codes]


def _check_name(event: str) -> None:
    advice = "Pass a field that is true for an event, and call it 'event'."
    if is_cnsr(event):
        raise InputError(f"Field {event!r} of `y` is a censoring flag, in which 0 is the event. {advice}")
    # scikit-survival's own GBSG2 data call their event indicator "cens".
    if suggests_no_event(event) and words(event) != "cens":
        warnings.warn(
            f"Field {event!r} of `y` is read as true for an event, but its name suggests the "
            f"opposite. {advice}",
            DataWarning,
            stacklevel=4,
        )
