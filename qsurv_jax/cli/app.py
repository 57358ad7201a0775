"""The commands, gathered into one program."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from qsurv_jax.cli.console import plainly
from qsurv_jax.cli.effect import effect
from qsurv_jax.cli.fit import fit, simulate, tune
from qsurv_jax.cli.flags import SectionedCommand
from qsurv_jax.cli.predict import predict
from qsurv_jax.cli.preview import preview
from qsurv_jax.cli.report import report
from qsurv_jax.cli.scoring import compare, evaluate

COMMANDS = {
    command.__name__: command
    for command in (report, fit, predict, evaluate, compare, effect, tune, preview, simulate)
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"qsurv {version('qsurv-jax')}")
        except PackageNotFoundError:
            print("qsurv (a source tree that is not installed)")
        raise typer.Exit


def _qsurv(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Deep survival analysis of a table: text, Excel, Parquet, Stata, SPSS, SAS or R. Start with

    \b
    qsurv report cohort.csv --time days --event died --out report.html
    """


def run(arguments: Sequence[str] | None) -> None:
    app = typer.Typer(
        callback=_qsurv,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,  # A column called "[bold]" is just a name.
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    words = sys.argv[1:] if arguments is None else arguments
    for name, command in COMMANDS.items():
        # Typer takes a while over each flag, so the commands that are not named get a listing only.
        add = app.command(name, cls=SectionedCommand, help=command.__doc__, no_args_is_help=True)
        add(plainly(command) if name in words else lambda: None)
    app(arguments, prog_name="qsurv")
