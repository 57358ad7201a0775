"""The keywords that say how a table is read. `fit` takes its help and its signature from here."""

from collections.abc import Hashable, Iterable
from typing import TypedDict

import pandas as pd

from qsurv_jax._base.weighting import Weighting

Labels = Hashable | Iterable[Hashable]
"""One name or value, or several."""


class TableKeywords(TypedDict, total=False):
    """The table.

    Attributes:
        features: The covariate columns; by default all the others.
        categorical: Columns of numbers that are codes.
        event_value, censored_value: The values that mean the event and censoring, for other codings.
        causes: The values of `event` that are competing causes.
        start, date_format: The column of start dates, when `time` holds end dates; their `strptime` format.
        entry: The column of delayed-entry times, or of row starts.
        subject: The column that says whose row it is. Splits keep a subject's rows together.
        weight: The column of case weights.
        weighting: Whether those are `counts` of subjects, the default if they can be, or `sampling` weights.
    """

    features: Labels | None
    categorical: Labels
    event_value: Labels | None
    censored_value: Labels | None
    causes: Labels | None
    start: Hashable | None
    date_format: str | None
    entry: Hashable | None
    subject: Hashable | None
    weight: Hashable | None
    weighting: Weighting | None


class TableCall(TableKeywords, total=False):
    """All that `Cohort.from_keywords` reads of a call."""

    frame: pd.DataFrame
    time: Hashable
    event: Hashable
    validation: pd.DataFrame | None
    image: Hashable | None
    inputs: Hashable | None
