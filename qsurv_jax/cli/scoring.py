"""The commands that judge models: `evaluate`, `compare` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax._base.files import atomic_paths
from qsurv_jax.cli.arguments import Bootstrap, SavedModel, Table, TableOut
from qsurv_jax.cli.console import note, printable, say
from qsurv_jax.cli.flags import (
    FILE,
    FITTING,
    FOLDER,
    HORIZONS,
    NAMES,
    NUMBER,
    OUTCOME_REQUIRED,
    PROGRESS,
    PROTOCOL,
    READING,
    RULES,
    WEIGHTING,
    Flag,
    missing_outcome,
    take,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace, check_page_out, check_table_out, show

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
    _note_training_rows(model, frame)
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


@with_flags(
    Flag("test_share", NUMBER, "The share of subjects to hold out.  [default: 0.2]"),
    Flag("model_out", FOLDER, "Where to save the model; by default report-model, beside report.html."),
    Flag("training", FILE, "A saved model's training table, for the Cox references."),
    HORIZONS,
    PROGRESS,
    *FITTING,
    *READING,
)
def report(
    source: Annotated[Path, typer.Argument(metavar="FILE|DIR", help="A table to fit, or a saved model.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="The rows to judge a saved model on.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The page's heading.")] = None,
    bootstrap: Bootstrap = 200,
    seed: int = 0,
    **flags: Any,
) -> None:
    """Write an HTML report on a new or a saved model.

    \b
    qsurv report FILE --time COLUMN --event COLUMN    holds out test rows, fits, and saves the model too
    qsurv report DIR FILE [--training FILE]           judges a saved model on the rows of FILE
    """
    from qsurv_jax._base.storage import check_destination
    from qsurv_jax.models.evaluation.scores import Request

    scoring = take(flags, (HORIZONS,) if file is None else (HORIZONS, WEIGHTING))
    Request(scoring.get("horizons"), resamples=bootstrap)
    check_page_out(out)
    folders = [] if file else [flags.pop("model_out", out.parent / f"{out.stem}-model")]
    if file is None:
        model, training, test = _fit_and_hold_out(source, out, folders[0], flags | {"seed": seed})
    else:
        model, training, test = _load_with_tables(source, file, out, flags)
    _note_training_rows(model, test)
    say("Writing the report.")
    # A page beside another fit's model would describe the wrong one.
    with atomic_paths(*folders, out) as (*model_drafts, page):
        qs.write_report(
            model, test, page, training=training, title=title, bootstrap=bootstrap, seed=seed, **scoring
        )
        for folder, draft in zip(folders, model_drafts, strict=True):
            check_destination(folder, "model")
            model.save(draft)
    for folder in folders:
        say(f"Saved the model in {folder}.")
    say(f"Wrote {out}.")


def _fit_and_hold_out(
    file: Path, out: Path, folder: Path, flags: dict[str, Any]
) -> tuple["qs.Model", "DataFrame | None", "DataFrame"]:
    from qsurv_jax.cli.holdout import fit_with_test

    if file.is_dir():
        raise InputError(f"{file} is a folder. For a saved model, give a table too: `qsurv report DIR FILE`.")
    if "training" in flags:
        raise InputError("`--training` goes with a saved model: `qsurv report DIR FILE --training FILE`.")
    if missing_outcome(flags):
        raise InputError("Name the outcome's columns with `--time` and `--event`, or with `--bounds`.")
    if not 0 < (share := flags.pop("test_share", 0.2)) < 1:
        raise InputError(f"`--test-share` must be between 0 and 1; got {share:g}.")
    keywords = Workspace(flags, out, folder).fit_keywords(file, flags)
    model, training, test = fit_with_test(keywords, share)
    print(printable(model.summary()))
    return model, training, test


def _load_with_tables(
    folder: Path, file: Path, out: Path, flags: dict[str, Any]
) -> tuple["qs.Model", "DataFrame | None", "DataFrame"]:
    from qsurv_jax.cli.rules import Rules

    workspace, training = Workspace(flags, out), flags.pop("training", None)
    rules = Rules(**take(flags, RULES))
    if unused := [f"`--{name.replace('_', '-')}`" for name in flags if name != "progress"]:
        raise InputError(f"The model in {folder} is already fitted, so leave out {first_few(unused)}.")
    model = workspace.load(folder)
    if training is not None:
        training = model.schema.chosen(rules.cells(model, workspace.read_for(model, training))).frame
    return rules.model(model), training, rules.rows(model, workspace.read_for(model, file))


def _note_training_rows(model: "qs.Model", frame: "DataFrame") -> None:
    frame = model.schema.chosen(frame).frame
    if seen := model.was_fitted_on(frame).sum():
        note(
            f"{seen:,} of these {len(frame):,} rows match rows that the model was fitted on. "
            "Scores on training rows flatter a model."
        )
