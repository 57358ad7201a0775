"""The commands. Each reads its flags and files, makes one call of the library, and writes the result.

A command's docstring is its help. `report`, which has two forms, is in `report.py`.
"""

import sys
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import qsurv_jax as qs
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.cli.benchmark import benchmark
from qsurv_jax.cli.calculator import calculator
from qsurv_jax.cli.console import (
    note,
    say,
    show_table,
    show_text,
    wants_progress,
    with_plain_messages,
    write_blocks,
)
from qsurv_jax.cli.flags import (
    COLUMN,
    COX,
    FILE,
    FITTING,
    FOLDER,
    FOLDS_BY,
    HORIZONS,
    IMAGES,
    INTEGER,
    NAMES,
    NUMBER,
    NUMBERS,
    OUTCOME_FLAGS,
    PROGRESS,
    PROTOCOL,
    READING,
    ROW_RULES,
    SCORING,
    SWITCH,
    TEXT,
    WEIGHTING,
    Bootstrap,
    Flag,
    FlagType,
    Keywords,
    ModelOut,
    SavedModel,
    SectionedCommand,
    Table,
    TableOut,
    pop_flags,
    section,
    with_flags,
    without,
)
from qsurv_jax.cli.recalibrate import recalibrate
from qsurv_jax.cli.report import report
from qsurv_jax.cli.workspace import Workspace, check_table_out, model_input_columns, path_columns

if TYPE_CHECKING:
    from pandas import DataFrame

    from qsurv_jax.io.inputs.image_column import ImageColumn
    from qsurv_jax.models.model import Saved

ROWS_PER_BLOCK = 100_000
MAX_PRINTED_RATIOS = 200


def run(arguments: Sequence[str] | None) -> None:
    """Run the command that the arguments name, and exit with its status."""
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
        register = app.command(name, cls=SectionedCommand, help=command.__doc__, no_args_is_help=True)
        register(with_plain_messages(command) if name in words else lambda: None)
    app(arguments, prog_name="qsurv")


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


# Making a model


@with_flags(PROGRESS, *FITTING, *COX, *READING, required=OUTCOME_FLAGS)
def fit(file: Table, out: ModelOut, **flags: Any) -> None:
    """Fit a model to a table, say what was read, and save it.

    With --method cox it is a Cox model, whose hazard ratios are printed too.
    """
    from qsurv_jax.models.reference_model import Reference

    workspace = Workspace(flags, model_out=out)
    model: qs.Model | Reference = qs.fit(**workspace.fit_keywords(file, flags))
    _save(model, out)
    show_text(model.summary())
    if isinstance(model, Reference) and model.features:
        ratios = model.hazard_ratios().drop(columns=["log_ratio", "standard_error"]).reset_index()
        shown = ratios.head(MAX_PRINTED_RATIOS).to_string(index=False, float_format="{:.4g}".format)
        show_text(f"\nHazard ratios, with 95% limits:\n{shown}")
        if len(ratios) > MAX_PRINTED_RATIOS:
            note(f"Those are the first of {len(ratios):,}. The saved model's `hazard_ratios()` has them all.")


@with_flags(PROGRESS, *FITTING, *READING, required=OUTCOME_FLAGS)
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
    _save(model, out)
    if "hidden" in table:  # As --hidden takes it.
        table["hidden"] = [",".join(map(str, widths)) for widths in table["hidden"]]
    show_table(table, None)
    note("These scores chose the winner, so they flatter it. Evaluate it on rows that the search never saw.")


def _save(model: "Saved", folder: Path) -> None:
    model.save(folder)
    say(f"Saved the model in {folder}.")


# Using a saved model


PREDICTING = section(
    "What to predict",
    times=(NUMBERS, "The times at which to read the curves, in the unit of the fit."),
    curve=(NAMES, "Any of survival (the default), hazard, cumulative-hazard and incidence."),
    cause=(TEXT, "Limit hazards and incidence to one of the competing causes."),
    median=(SWITCH, "The median time to an event; inf if follow-up ends first."),
    quantiles=(NUMBERS, "When the chance of an event reaches each of these."),
    rmst=(NUMBERS, "The restricted mean survival time up to each of these horizons."),
    given=(
        FlagType(str, "X|COLUMN"),
        "Condition on no event up to this time, or each row's time in a column.",
    ),
    interval=(SWITCH, "Add each answer's confidence limits. A network must be fitted with --intervals."),
    level=(NUMBER, "The confidence level of --interval; by default 0.95."),
    simultaneous=(SWITCH, "Widen --interval to hold at all of a curve's times at once."),
    band=(SWITCH, "Add the lowest and highest member's answers. This is no confidence band."),
    path=(SWITCH, "Follow each subject's start/stop rows, and write a line a subject."),
    id=(NAMES, "Columns to copy to the output."),
    attention=(FILE, "Write the attention weight of each instance of each row's bags to this file."),
)


@with_flags(PROGRESS, *PREDICTING, *without(ROW_RULES, "drop_missing_outcomes"), *READING)
def predict(
    folder: SavedModel, file: Table, out: TableOut = None, progress: bool | None = None, **flags: Any
) -> None:
    """Write each row's survival, or other answers, as a table.

    There is a header, then a line for each row, in the table's order. The outcome's columns are not needed.
    """
    from qsurv_jax.cli.inputs import attention_tables
    from qsurv_jax.cli.predictions import PredictionRequest
    from qsurv_jax.cli.row_rules import RowRules

    check_table_out(out)
    workspace = Workspace(flags, out)
    rules = RowRules(**pop_flags(flags, ROW_RULES))
    attention = flags.pop("attention", None)
    only_attention = attention is not None and out is None and set(flags) <= {"id"}
    request = None if only_attention else PredictionRequest(**flags)
    if attention is not None:
        check_table_out(attention)
        workspace.add_output(attention)
    model = workspace.load(folder)
    as_read = workspace.read(file)
    frame = workspace.locate_files(rules.select_rows(model, as_read), file, model_input_columns(model))
    weights = None if attention is None else attention_tables(model, frame, as_read, flags.get("id", ()))
    if request is not None:
        check_table_out(out, 0 if request.path else len(frame))
        write_blocks(request.tables(model, frame, as_read.loc[frame.index], wants_progress(progress)), out)
    if weights is not None:
        write_blocks(weights, attention)


@with_flags(HORIZONS, WEIGHTING, PROTOCOL, *SCORING, *ROW_RULES, *READING)
def evaluate(
    folder: SavedModel,
    file: Table,
    out: TableOut = None,
    bootstrap: Bootstrap = 0,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For the resamples.")] = 0,
    **flags: Any,
) -> None:
    """Score a saved model on rows with outcomes.

    Gives concordance, AUC, Brier scores and calibration, at the times of --horizons, or else at three times.
    """
    from qsurv_jax.cli.row_rules import RowRules, note_training_rows
    from qsurv_jax.evaluation.first_values import FIRST_VALUES_HELD, has_paths

    check_table_out(out)
    workspace = Workspace(flags, out)
    rules = RowRules(**pop_flags(flags, ROW_RULES))
    model = rules.override_filter(workspace.load(folder))
    frame = rules.select_rows(model, workspace.read_for(model, file))
    note_training_rows(model, frame)
    show_table(model.evaluate(frame, bootstrap=bootstrap, seed=seed, **flags), out)
    say(model.schema.columns.describe(model.schema.chosen(frame).frame))
    if has_paths(model.schema.columns) and not flags.get("along_path"):
        note(FIRST_VALUES_HELD)


# Analysing a table


@with_flags(
    Flag("methods", NAMES, "The methods to compare; see `qsurv fit --help`.  [default: qsurv]"),
    Flag(
        "added_value",
        SWITCH,
        "Give instead what each block and input adds, in penalised Cox or in the one of --methods.",
    ),
    Flag("folds", INTEGER, "The number of cross-validation folds.  [default: 5]"),
    FOLDS_BY,
    HORIZONS,
    PROTOCOL,
    *SCORING,
    PROGRESS,
    *without(FITTING, "method", "validation", "checkpoint"),
    *without(COX, "reference_levels"),
    *READING,
    required=OUTCOME_FLAGS,
)
def compare(
    file: Table,
    out: TableOut = None,
    bootstrap: Bootstrap = 200,
    **flags: Any,
) -> None:
    """Cross-validate methods beside penalised Cox, plain Cox and Kaplan-Meier.

    The paired intervals show whether a network helps at all on this table.
    """
    check_table_out(out)
    workspace = Workspace(flags, out)
    function: Callable[..., DataFrame] = qs.compare
    if flags.pop("added_value", False):
        function = qs.added_value
        methods = flags.pop("methods", [])
        if len(methods) > 1 or "protocol" in flags or "folds_by" in flags:
            raise InputError(
                "`--added-value` takes at most one of `--methods`, and no `--protocol` or `--folds-by`."
            )
        flags |= {"method": methods[0]} if methods else {}
    table = function(bootstrap=bootstrap, **workspace.fit_keywords(file, flags))
    show_table(table, out)
    say(table.attrs["reading"])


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
        "inputs",
        *(flag.name for flag in IMAGES),
        "pretrained",
        "frozen",
    ),
    *READING,
    required=(*OUTCOME_FLAGS, "treatment", "times"),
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
    show_table(table.map(lambda cell: "" if cell is None else cell), out)
    say(table.attrs["reading"])
    pairs = table[["arm", "reference"]].dropna().drop_duplicates().itertuples(index=False)
    differences = ", and ".join(f"{arm!r} minus {reference!r}" for arm, reference in pairs)
    say(f"Differences are {differences} of {flags['treatment']!r}, with {100 * level:g}% intervals.")
    covariates = [repr(name) for name in table.attrs["covariates"]]
    say(f"Adjusted for {first_few(covariates, most=30) or 'nothing'}.")
    say(table.attrs["assumptions"])


# Looking at data, and making some


@with_flags(
    Flag("model", FOLDER, "Read the images as this saved model does, in place of the flags below."),
    PROGRESS,
    *IMAGES,
    *READING,
)
def preview(
    file: Table,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The PNG file to write.")] = Path("preview.png"),
    rows: Annotated[int, typer.Option(metavar="N", min=1, help="How many to draw, spread evenly.")] = 60,
    **flags: Any,
) -> None:
    """Check every image of a table, and draw some exactly as the network will see them.

    Give the same image flags as to fit. Training also varies their brightness and contrast (--jitter).
    """
    import numpy as np

    from qsurv_jax._base.files import atomic_path
    from qsurv_jax.images.batches import draw_sheet

    if out.suffix.lower() != ".png":
        raise InputError("A preview is a PNG file. End `--out` with .png.")
    workspace = Workspace(flags, out)
    progress = wants_progress(flags.pop("progress", None))
    frame, images = _read_images(workspace, file, flags)
    _, keys = images.for_training([frame], progress=progress)
    say(f"All {len(frame):,} can be read. {images.summary()}")

    chosen = np.linspace(0, len(frame) - 1, min(rows, len(frame))).round().astype(int)
    names = _distinct_parts([key.cells[0] for key in keys[chosen]])
    captions = [f"{row}: {name}" for row, name in zip(frame.index[chosen], names, strict=True)]
    heading = f"{len(chosen):,} of {len(frame):,} rows. {images.summary()}"
    sheet = draw_sheet(images.load(keys[chosen]), captions, heading, is_stack=images.is_stack)
    with atomic_path(out) as draft:
        sheet.save(draft, "PNG")
    say(f"Wrote {out}.")


def _read_images(workspace: Workspace, file: Path, flags: Keywords) -> tuple["DataFrame", "ImageColumn"]:
    """The rows that have images, and their reader: a saved model's, or the one that the flags describe."""
    from qsurv_jax.io.inputs.choice import survey
    from qsurv_jax.io.inputs.declared import rows_with_input
    from qsurv_jax.io.inputs.keywords import InputKeywords
    from qsurv_jax.io.tables.cells import find_column

    if "model" in flags:
        if len(flags) > 1:
            raise InputError("A saved model knows how to read its images. Give `--model` or the image flags.")
        model = workspace.load(flags["model"])
        if model.image is None:
            raise InputError(f"The model in {flags['model']} takes no images, so there is nothing to draw.")
        frame = workspace.read_for(model, file)
        inputs = model.schema.inputs
    elif "image" in flags:
        frame = workspace.read(file, path_columns(flags))
        inputs = survey(frame, cast(InputKeywords, {**flags, "features": []}))
    else:
        raise InputError("Name the column of images with `--image`, or a saved model with `--model`.")
    if frame.empty:
        raise InputError(f"{file} has no rows, so there is nothing to draw.")
    assert inputs is not None
    images = cast("ImageColumn", inputs.image)
    return rows_with_input(frame, find_column(frame, images.column)), images


def _distinct_parts(cells: list[object]) -> list[str]:
    """The paths without the folders that they share. Each patient's file may have the same name."""
    paths = [Path(str(cell)).parts for cell in cells]
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))
    return ["/".join(parts[shared:] or parts[-1:]) for parts in paths]


def simulate(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The distribution of event times.")],
    rows: Annotated[int, typer.Option(metavar="N", help="The number of subjects.")] = 2000,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same table.")] = 0,
    out: TableOut = None,
) -> None:
    """Write a simulated cohort, with the columns x, time and event.

    NAME is exponential, weibull, gamma, gompertz, lognormal, loglogistic, crossing or oscillating.
    """
    check_table_out(out, rows)
    Workspace({}, out)  # Checks that `out` can be written.
    frame = qs.simulate(name, rows, seed=seed)
    write_blocks(
        (frame.iloc[start : start + ROWS_PER_BLOCK] for start in range(0, rows, ROWS_PER_BLOCK)), out
    )


COMMANDS = {
    command.__name__: command
    for command in (
        report,
        fit,
        predict,
        evaluate,
        calculator,
        recalibrate,
        compare,
        benchmark,
        effect,
        tune,
        preview,
        simulate,
    )
}
