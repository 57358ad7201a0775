"""The command `qsurv recalibrate`."""

from typing import Annotated, Any

import typer

from qsurv_jax.cli.console import note, say, show_table
from qsurv_jax.cli.flags import FITTING, READING, ModelOut, SavedModel, Table, with_flags
from qsurv_jax.cli.workspace import Workspace

OF_THE_OUTCOME = (
    *("time", "event", "event_value", "censored_value", "causes", "start", "date_format", "entry", "subject"),
    *("bounds", "weight", "weighting", "where", "drop_missing_outcomes"),
)


@with_flags(*(flag for flag in FITTING if flag.name in OF_THE_OUTCOME), *READING)
def recalibrate(
    folder: SavedModel,
    file: Table,
    out: ModelOut,
    slope: Annotated[bool, typer.Option("--slope", help="Refit the calibration slope too.")] = False,
    **flags: Any,
) -> None:
    """Refit a saved model's baseline to a new site, and save the result.

    Prints how far the model was from the site's outcomes. They are read as in the fit, but for the flags
    given.
    """
    workspace = Workspace(flags, model_out=out)
    model = workspace.load(folder)
    recalibrated = model.recalibrate(workspace.read_for(model, file), slope=slope, **flags)
    recalibrated.save(out)
    assert recalibrated.recalibration is not None
    show_table(recalibrated.recalibration, None)
    say(f"Saved the recalibrated model in {out}.")
    note("It now fits these rows by construction. Evaluate it on other rows of the site.")
