"""The commands that score models: `evaluate` and `compare`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax.cli.arguments import Bootstrap, SavedModel, Table, TableOut
from qsurv_jax.cli.console import note
from qsurv_jax.cli.flags import (
    FITTING,
    HORIZONS,
    NAMES,
    OUTCOME_REQUIRED,
    PROGRESS,
    PROTOCOL,
    READING,
    RULES,
    WEIGHTING,
    Flag,
    take,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace, check_table_out, show

if TYPE_CHECKING:
    from pandas import DataFrame


@with_flags(HORIZONS, WEIGHTING, PROTOCOL, *RULES, *READING)
def evaluate(
    folder: SavedModel,
    file: Table,
    out: TableOut = None,
    bootstrap: Bootstrap = 0,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For the resamples.")] = 0,
    **flags: Any,
) -> None:
    """Score a saved model on rows with outcomes.

    Gives concordance, AUC, Brier scores and calibration, at the times of --horizons or at three of its own.
    """
    from qsurv_jax.cli.rules import Rules

    check_table_out(out)
    workspace, rules = Workspace(flags, out), Rules(**take(flags, RULES))
    model = rules.model(workspace.load(folder))
    frame = rules.rows(model, workspace.read_for(model, file))
    note_training_rows(model, frame)
    show(model.evaluate(frame, bootstrap=bootstrap, seed=seed, **flags), out)


@with_flags(
    Flag("methods", NAMES, "The methods to compare; see `qsurv fit --help`.  [default: qsurv]"),
    HORIZONS,
    PROTOCOL,
    PROGRESS,
    *without(FITTING, "method", "validation", "checkpoint"),
    *READING,
    required=OUTCOME_REQUIRED,
)
def compare(
    file: Table,
    out: TableOut = None,
    folds: Annotated[int, typer.Option(metavar="N", help="The number of cross-validation folds.")] = 5,
    bootstrap: Bootstrap = 200,
    **flags: Any,
) -> None:
    """Cross-validate methods beside penalised Cox, plain Cox and Kaplan-Meier.

    The paired intervals show whether a network helps at all on this table.
    """
    check_table_out(out)
    workspace = Workspace(flags, out)
    show(qs.compare(folds=folds, bootstrap=bootstrap, **workspace.fit_keywords(file, flags)), out)


def note_training_rows(model: "qs.Model", frame: "DataFrame") -> None:
    frame = model.schema.chosen(frame).frame
    if seen := model.was_fitted_on(frame).sum():
        note(
            f"{seen:,} of these {len(frame):,} rows match rows that the model was fitted on. "
            "Scores on training rows flatter a model."
        )
