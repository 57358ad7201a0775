"""The `predict` command."""

from typing import Any

from qsurv_jax.cli.arguments import SavedModel, Table, TableOut
from qsurv_jax.cli.console import wants_progress
from qsurv_jax.cli.flags import (
    NAMES,
    NUMBER,
    NUMBERS,
    PROGRESS,
    READING,
    RULES,
    SWITCH,
    TEXT,
    Kind,
    section,
    take,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace, check_table_out, write_blocks

QUESTIONS = section(
    "What to predict",
    times=(NUMBERS, "The times at which to read the curves, in the unit of the fit."),
    curve=(NAMES, "Any of survival (the default), hazard, cumulative-hazard and incidence."),
    cause=(TEXT, "Limit hazards and incidence to one of the competing causes."),
    median=(SWITCH, "The median time to an event; inf if follow-up ends first."),
    quantiles=(NUMBERS, "When the chance of an event reaches each of these."),
    rmst=(NUMBERS, "The restricted mean survival time up to each of these horizons."),
    given=(Kind(str, "X|COLUMN"), "Condition on no event up to this time, or each row's time in a column."),
    interval=(SWITCH, "Add each answer's confidence limits. The model must be fitted with --intervals."),
    level=(NUMBER, "The confidence level of --interval; by default 0.95."),
    simultaneous=(SWITCH, "Widen --interval to hold at all of a curve's times at once."),
    band=(SWITCH, "Add the lowest and highest member's answers. This is no confidence band."),
    path=(SWITCH, "Follow each subject's start/stop rows, and write a line a subject."),
    id=(NAMES, "Columns to copy to the output."),
)


@with_flags(PROGRESS, *QUESTIONS, *without(RULES, "drop_missing_outcomes"), *READING)
def predict(
    folder: SavedModel, file: Table, out: TableOut = None, progress: bool | None = None, **flags: Any
) -> None:
    """Write each row's survival, or other answers, as a table.

    There is a header, then a line for each row, in the table's order. The outcome's columns are not needed.
    """
    from qsurv_jax.cli.predictions import Predictions
    from qsurv_jax.cli.rules import Rules

    check_table_out(out)
    workspace = Workspace(flags, out)
    rules = Rules(**take(flags, RULES))
    questions = Predictions(**flags)
    model = workspace.load(folder)
    as_read = workspace.read(file)
    frame = workspace.locate_images(rules.rows(model, as_read), file, model.image)
    as_read = as_read.loc[frame.index]
    check_table_out(out, 0 if questions.path else len(frame))
    write_blocks(questions.tables(model, frame, as_read, wants_progress(progress)), out)
