"""The flags that choose rows and read cells, as applied to the tables that a saved model is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from qsurv_jax.cli.console import note
from qsurv_jax.cli.flags import Keywords
from qsurv_jax.io.encoding.codes import codes_of, with_bounds_taken, with_value_codes, without_codes
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.encoding.selection import chosen_rows
from qsurv_jax.io.tables.cells import find_columns, fold
from qsurv_jax.models.model import Saved
from qsurv_jax.models.private import is_private


@dataclass(frozen=True)
class RowRules:
    """The rules that were given as flags, beyond those that the model has from its fit."""

    where: Sequence[str] | None = None
    missing: Sequence[str] = ()
    take_bounds: bool = False
    drop_missing_outcomes: bool = False

    def select_rows(self, model: Saved, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that were asked for, with their cells cleaned. A note counts those left out."""
        take_bounds = self.take_bounds or any(column.take_bounds for column in model.schema.encoder.offered)
        frame = self.clean_cells(model, frame)
        columns = self._outcome_columns(model)
        chosen = chosen_rows(with_value_codes(frame, columns), columns, take_bounds=take_bounds)
        for text in chosen.notes:
            note(text)
        return frame[chosen.mask]

    def clean_cells(self, model: Saved, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with `missing` and `take_bounds` applied to the columns that the model reads."""
        columns = self._outcome_columns(model)
        covariates = model.schema.encoder.columns
        named = dict.fromkeys(name for name, _ in columns.missing if name is not None)
        find_columns(frame, named)  # Refuses a column that the table lacks.

        frame = with_value_codes(frame, model.schema.columns, covariates).copy(deep=False)
        coded = with_value_codes(frame, columns)  # The flags may name by code what the model knows by label.
        outcome_names = [*columns.time_columns, columns.event, columns.entry, columns.start]
        used = {fold(name) for name in [*model.features, *outcome_names]}
        numeric = {fold(column.name) for column in covariates if column.kind == "numeric"}
        for position, (name, column) in enumerate(frame.items()):
            if fold(name) not in used:
                continue
            codes = codes_of(columns.missing, name)
            if codes:
                column = column.where(without_codes(coded.iloc[:, position], codes).notna())
            if self.take_bounds and fold(name) in numeric:
                column = with_bounds_taken(column)
            frame.isetitem(position, column)
        return frame

    def override_filter(self, model: Saved) -> Saved:
        """The model, without the filter of its fit if `where` gives another."""
        if self.where is None:
            return model
        columns = replace(model.schema.columns, where=())
        return replace(model, schema=replace(model.schema, columns=columns))

    def _outcome_columns(self, model: Saved) -> OutcomeColumns:
        """The model's outcome columns, with these rules in place of those of its fit."""
        # `OutcomeColumns` parses the text of the conditions and the codes.
        unparsed: Keywords = {"where": self.where, "missing": self.missing}
        return replace(model.schema.columns, drop_missing_outcomes=self.drop_missing_outcomes, **unparsed)


def note_training_rows(model: Saved, frame: pd.DataFrame) -> None:
    """Say how many of the rows to be scored the model was fitted on, if any."""
    if is_private(model):
        note("This model is private, so it cannot tell whether it was fitted on any of these rows.")
        return
    frame = model.schema.chosen(frame).frame
    seen = model.was_fitted_on(frame).sum()
    if seen:
        note(
            f"{seen:,} of these {len(frame):,} rows match rows that the model was fitted on. "
            "Scores on training rows flatter a model."
        )
