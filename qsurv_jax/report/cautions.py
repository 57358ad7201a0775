"""The warnings that undermine a report's scores, and so stand above them."""

import warnings

import pandas as pd

from qsurv_jax._base.errors import DataWarning, InputError
from qsurv_jax.data.encoding.cautions import doubt_of_coding
from qsurv_jax.data.encoding.covariates import Column
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.models.base import Predictor
from qsurv_jax.report.rows import Rows


def cautions(model: Predictor, rows: Rows) -> list[str]:
    """Of the event's coding, of copies of the outcome, and of repeated subjects."""
    columns, encoder = model.schema.columns, model.schema.encoder
    screened = encoder.columns
    if not any(column.range or column.leak for column in screened):  # The first release kept no record.
        screened = _screened_again(model, rows.fitted if len(rows.fitted) > len(rows.frame) else rows.frame)
    of_rows = rows.doubt or (encoder.repeats and f"In the table that was fitted: {encoder.repeats}")
    return list(filter(None, [doubt_of_coding(columns), *(column.leak for column in screened), of_rows]))


def _screened_again(model: Predictor, frame: pd.DataFrame) -> tuple[Column, ...]:
    columns = model.schema.columns
    codes = [column.name for column in model.schema.encoder.columns if column.kind == "categorical"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            return Encoder.fit(frame, model.features, categorical=codes, outcome=columns.read(frame)).columns
        except InputError:
            return ()
