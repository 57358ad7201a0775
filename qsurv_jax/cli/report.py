"""The `report` command, which fits and judges a new model, or judges a saved one."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.cli.console import say, show_text
from qsurv_jax.cli.flags import (
    COX,
    FILE,
    FITTING,
    FOLDER,
    FOLDS_BY,
    INTEGER,
    NAMES,
    NUMBER,
    NUMBERS,
    PROGRESS,
    READING,
    ROW_RULES,
    SCORING,
    SWITCH,
    TEXT,
    Bootstrap,
    Flag,
    Keywords,
    missing_outcome_flags,
    pop_flags,
    spelling,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace

if TYPE_CHECKING:
    from qsurv_jax.report.study import Options

OTHER_FORMATS = (".pdf", ".docx", ".doc", ".pptx", ".xlsx", ".parquet", ".png")
PAGE = (
    Flag(
        "horizons", NUMBERS, "The times to score at, the main one first; by default up to three round ones."
    ),
    Flag(
        "time_unit",
        TEXT,
        "What times are counted in, such as months; by default what the column's name says.",
    ),
    Flag("subgroup", NAMES, "Columns within whose groups to score."),
    Flag("files", FOLDER, "Also save each figure here as SVG, PDF and PNG, and each table as CSV."),
    *SCORING,
)


@with_flags(
    Flag("folds", INTEGER, "Cross-validate with this many folds; by default 5, unless the cohort is large."),
    FOLDS_BY,
    Flag("test_share", NUMBER, "Hold out this share of the subjects instead, and fit on the others alone."),
    Flag("intervals", SWITCH, "Give the model confidence intervals, as is the default here."),
    Flag("model_out", FOLDER, "Where to save the model; by default report-model, beside report.html."),
    Flag("training", FILE, "A saved model's training table, for the Cox references."),
    *PAGE,
    PROGRESS,
    *without(FITTING, "intervals"),
    *COX,
    *READING,
)
def report(
    context: typer.Context,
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
    qsurv report FILE --time COLUMN --event COLUMN    cross-validates; saves a model and its calculator
    qsurv report DIR FILE [--training FILE]           judges a saved model on the rows of FILE
    """
    from qsurv_jax.report.study import Options

    if out.suffix.lower() in OTHER_FORMATS:
        raise InputError(f"A report is an HTML page, not {out.suffix}. End `--out` with .html.")
    model_out = None if file else flags.pop("model_out", out.parent / f"{out.stem}-model")
    workspace = Workspace(flags, out, model_out)
    table = file or source
    options = Options(
        out,
        _command_line(context),
        title,
        bootstrap=bootstrap,
        seed=seed,
        source="standard input" if str(table) == "-" else table,
        model_out=model_out,
        **pop_flags(flags, PAGE),
    )
    if options.calculator is not None:
        workspace.add_output(options.calculator)
    _check_files(options, [source, file, flags.get("training"), flags.get("validation")])
    if file is None:
        _report_on_new(workspace, source, flags | {"seed": seed}, options)
    else:
        _report_on_saved(workspace, source, file, flags, options)
    if options.files is not None:
        say(f"Saved the figures and tables in {options.files}.")
    say(f"Wrote {out}.")


def _report_on_new(workspace: Workspace, file: Path, flags: Keywords, options: "Options") -> None:
    from qsurv_jax.calculator import refusal
    from qsurv_jax.evaluation.cross_validation import ValidationPlan
    from qsurv_jax.report.page import report_on_plan

    if file.is_dir():
        raise InputError(f"{file} is a folder. For a saved model, give a table too: `qsurv report DIR FILE`.")
    if "training" in flags:
        raise InputError("`--training` goes with a saved model: `qsurv report DIR FILE --training FILE`.")
    if missing_outcome_flags(flags):
        raise InputError("Name the outcome's columns with `--time` and `--event`, or with `--bounds`.")
    folds = flags.pop("folds", None)
    folds_by = flags.pop("folds_by", None)
    test_share = flags.pop("test_share", None)
    keywords = workspace.fit_keywords(file, flags)
    progress = keywords.pop("progress")
    plan = ValidationPlan.of(keywords, folds, test_share, folds_by)
    say(plan.summary())
    model = report_on_plan(plan, options, progress=progress)
    show_text(model.summary())
    say(f"Saved the model in {options.model_out}.")
    if options.calculator is not None and options.calculator.exists() and not refusal(model):
        say(f"Wrote its calculator, {options.calculator}.")
    else:
        say(f"No calculator was written. {refusal(model) or 'The page says why.'}")


def _report_on_saved(
    workspace: Workspace, folder: Path, file: Path, flags: Keywords, options: "Options"
) -> None:
    from qsurv_jax.cli.row_rules import RowRules, note_training_rows
    from qsurv_jax.models.predictor import with_weighting
    from qsurv_jax.report.page import report_on_rows

    training_file = flags.pop("training", None)
    weighting = flags.pop("weighting", None)
    rules = RowRules(**pop_flags(flags, ROW_RULES))
    unused = [f"`{spelling(name)}`" for name in flags if name != "progress"]
    if unused:
        raise InputError(f"The model in {folder} is already fitted, so leave out {first_few(unused)}.")

    model = workspace.load(folder)
    training = None
    if training_file is not None:
        training = rules.clean_cells(model, workspace.read_for(model, training_file))
        training = model.schema.chosen(training).frame
    frame = rules.select_rows(model, workspace.read_for(model, file))
    model = rules.override_filter(model)
    note_training_rows(model, frame)
    say("Writing the report.")
    report_on_rows(with_weighting(model, weighting), frame, training, options)


def _check_files(options: "Options", inputs: list[Path | None]) -> None:
    """Refuse a `--files` folder whose figures and tables could replace an input or enter a saved model."""
    if options.files is None:
        return
    folder = Path(options.files).resolve()
    for path in filter(None, inputs):
        found = path.expanduser().resolve()
        could_be_replaced = found.parent == folder and found.name.startswith(options.file_name(""))
        if could_be_replaced or folder.is_relative_to(found):
            raise InputError(f"{path} is an input, and `--files` could change it. Choose another folder.")


def _command_line(context: typer.Context) -> str:
    """The command as it could be typed again, for the page to show."""
    arguments = []
    options = []
    for parameter in context.command.params:
        name = parameter.name or ""
        value = context.params.get(name)
        origin = context.get_parameter_source(name)
        if origin is None or origin.name != "COMMANDLINE":
            continue
        if parameter.param_type_name == "argument":
            arguments.append(str(value))
        elif isinstance(value, bool):
            options.append((parameter.opts if value else parameter.secondary_opts)[0])
        else:
            for each in value if isinstance(value, list | tuple) else [value]:
                options += [parameter.opts[0], str(each)]
    return shlex.join(["qsurv", "report", *arguments, *options])
