"""The commands that make a model, or a cohort to try one on."""

from typing import Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax.cli.arguments import ModelOut, Table, TableOut
from qsurv_jax.cli.console import note, printable, say
from qsurv_jax.cli.flags import FITTING, OUTCOME_REQUIRED, PROGRESS, READING, with_flags
from qsurv_jax.cli.workspace import Workspace, check_table_out, save, show, write_blocks

ROWS_A_BLOCK = 100_000


@with_flags(PROGRESS, *FITTING, *READING, required=OUTCOME_REQUIRED)
def fit(file: Table, out: ModelOut, **flags: Any) -> None:
    """Fit a model to a table, say what was read, and save it."""
    workspace = Workspace(flags, model_out=out)
    model = qs.fit(**workspace.fit_keywords(file, flags))
    save(model, out)
    print(printable(model.summary()))


@with_flags(PROGRESS, *FITTING, *READING, required=OUTCOME_REQUIRED)
def tune(
    file: Table,
    out: ModelOut,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="How many settings to try: 20, or the paper's 30.")
    ] = None,
    **flags: Any,
) -> None:
    """Search for good settings, and save the best model.

    It leaves the defaults only on cross-validated evidence; --preset paper runs the paper's search. Prints
    every trial, the chosen one first. A setting given as a flag is fixed, not searched.
    """
    workspace = Workspace(flags, model_out=out)
    model, table = qs.tune(trials=trials, **workspace.fit_keywords(file, flags))
    say(model.summary())
    save(model, out)
    if "hidden" in table:  # As --hidden takes it.
        table["hidden"] = [",".join(map(str, widths)) for widths in table["hidden"]]
    show(table, None)
    note("These scores chose the winner, so they flatter it. Evaluate it on rows that the search never saw.")


def simulate(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The law of event times.")],
    rows: Annotated[int, typer.Option(metavar="N", help="The number of subjects.")] = 2000,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same table.")] = 0,
    out: TableOut = None,
) -> None:
    """Write a simulated cohort, with the columns x, time and event.

    NAME is exponential, weibull, gamma, gompertz, lognormal, loglogistic, crossing or oscillating.
    """
    check_table_out(out, rows)
    Workspace({}, out)
    frame = qs.simulate(name, rows, seed=seed)
    write_blocks((frame.iloc[at : at + ROWS_A_BLOCK] for at in range(0, rows, ROWS_A_BLOCK)), out)
