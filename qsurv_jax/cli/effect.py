"""The command that compares the arms of a treatment: `effect`."""

from typing import Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax._base.errors import first_few
from qsurv_jax.cli.arguments import Table, TableOut
from qsurv_jax.cli.console import say
from qsurv_jax.cli.flags import (
    COLUMN,
    FITTING,
    IMAGES,
    NUMBERS,
    OUTCOME_REQUIRED,
    PROGRESS,
    READING,
    TEXT,
    Flag,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace, check_table_out, show


@with_flags(
    Flag("treatment", COLUMN, "The arms: 0/1, true/false, or up to ten labels."),
    Flag("times", NUMBERS, "When to compare the arms, in the unit of --time."),
    Flag("reference", TEXT, "The arm that is subtracted; by default 0, false, no, control or placebo."),
    PROGRESS,
    *without(
        FITTING,
        "intervals",
        "bounds",
        "recurrent",
        "terminal",
        "validation",
        *(flag.name for flag in IMAGES),
        "pretrained",
        "frozen",
    ),
    *READING,
    required=(*OUTCOME_REQUIRED, "treatment", "times"),
)
def effect(
    file: Table,
    out: TableOut = None,
    level: Annotated[float, typer.Option(metavar="X", help="The intervals' nominal coverage.")] = 0.95,
    folds: Annotated[int, typer.Option(metavar="N", help="The number of cross-fitting folds.")] = 5,
    **flags: Any,
) -> None:
    """Estimate how much longer subjects last with a treatment, other things equal.

    Gives each arm's survival and restricted mean, and their differences with intervals. It adjusts for
    --features, by default all other columns, which must have been measured before the treatment.
    """
    check_table_out(out)
    workspace = Workspace(flags, out)
    table = qs.adjusted_effect(level=level, folds=folds, **workspace.fit_keywords(file, flags))
    show(table.map(lambda cell: "" if cell is None else cell), out)
    pairs = table[["arm", "reference"]].dropna().drop_duplicates().itertuples(index=False)
    differences = ", and ".join(f"{arm!r} minus {reference!r}" for arm, reference in pairs)
    say(f"Differences are {differences} of {flags['treatment']!r}, with {100 * level:g}% intervals.")
    covariates = [repr(name) for name in table.attrs["covariates"]]
    say(f"Adjusted for {first_few(covariates, most=30) or 'nothing'}.")
    say(table.attrs["assumptions"])
