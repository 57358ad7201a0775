"""The flags that the commands share, and how they are added to a command.

Each flag has the name of the library's keyword. Only those that the user gave reach a command, so that the
library's defaults hold.
"""

import csv
import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from qsurv_jax.training.presets import PRESETS
from qsurv_jax.training.settings import DECLARATIONS, Declaration

Command = Callable[..., None]
Keywords = dict[str, Any]
"""The values of flags, under the names of the library's keywords."""

OUTCOME_FLAGS = ("time", "event")
MILLIMETRES = re.compile(r"-?[\d.]+(mm)?")


@dataclass(frozen=True)
class FlagType:
    """How a flag's value is written and read.

    Attributes:
        collected: The type that Typer collects from the command line.
        metavar: What stands for the value in the help.
        parse: From what Typer collected to the keyword's value. It raises `ValueError` if that is malformed.
        expected: What the value should have been, for the message in that case.
    """

    collected: Any
    metavar: str | None
    parse: Callable[[Any], object] = lambda value: value
    expected: str = "a list"


@dataclass(frozen=True)
class Flag:
    """One flag: its keyword, the type of its value, its help, and the section of the help that lists it."""

    name: str
    type: FlagType
    help: str
    section: str = "Options"

    def parameter(self, required: bool) -> inspect.Parameter:
        """The parameter from which Typer makes this flag. Its value is None if the flag is not given."""
        names = spelling(self.name)
        if self.type is SWITCH:
            names += "/" + spelling(f"no_{self.name}")
        option = typer.Option(
            names, help=self.help, metavar=self.type.metavar, rich_help_panel=self.section, show_default=False
        )
        return inspect.Parameter(
            self.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if required else None,
            annotation=Annotated[self.type.collected | None, option],
        )

    def parse(self, given: object) -> object:
        """The keyword's value, from what Typer collected."""
        try:
            return self.type.parse(given)
        except (ValueError, csv.Error):
            shown = ",".join(given) if isinstance(given, list) else given
            message = f"expected {self.type.expected}; got {shown!r}."
            raise typer.BadParameter(message, param_hint=repr(spelling(self.name))) from None


def spelling(keyword: str) -> str:
    """The flag of a keyword, such as `--batch-size` for `batch_size`."""
    return f"--{keyword.replace('_', '-')}"


# Adding flags to a command


def with_flags(*flags: Flag, required: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """A decorator that adds flags to a command, which receives those that were given as keywords.

    Args:
        required: The flags that must be given. `--bounds` may stand in for `OUTCOME_FLAGS` among them.
    """
    by_name = {flag.name: flag for flag in flags}
    always_required = set(required) - set(OUTCOME_FLAGS)

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: object) -> None:
            collected = {name: arguments.pop(name) for name in by_name}
            given = {
                name: by_name[name].parse(value) for name, value in collected.items() if value is not None
            }
            for name in missing_outcome_flags(given):
                if name in required:
                    raise typer.BadParameter(f"Missing option '--{name}'. Give it, or else '--bounds'.")
            command(**arguments, **given)

        parameters = [
            parameter
            for parameter in inspect.signature(command).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name not in by_name
        ]
        parameters += [flag.parameter(flag.name in always_required) for flag in flags]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def missing_outcome_flags(given: Keywords) -> list[str]:
    """Those of `--time` and `--event` that are needed and were not given."""
    return [] if "bounds" in given else [name for name in OUTCOME_FLAGS if name not in given]


def section(title: str, /, **flags: tuple[FlagType, str]) -> tuple[Flag, ...]:
    """The flags of one section of the help, each given as its type and its help."""
    return tuple(Flag(name, flag_type, text, title) for name, (flag_type, text) in flags.items())


def without(flags: Iterable[Flag], *names: str) -> tuple[Flag, ...]:
    """The flags other than those named."""
    return tuple(flag for flag in flags if flag.name not in names)


def pop_flags(given: Keywords, flags: Iterable[Flag]) -> Keywords:
    """The values of these flags, which are removed from `given`."""
    return {flag.name: given.pop(flag.name) for flag in flags if flag.name in given}


class SectionedCommand(TyperCommand):
    """A command with plain help in sections. Typer's sections need Rich, which is slow to load."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Typer has no flag whose value may be left out, so `--crop` with no number gets an empty one.
        words = [
            "--crop=" if word == "--crop" and not MILLIMETRES.fullmatch(following) else word
            for word, following in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, words)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            title = getattr(parameter, "rich_help_panel", None) or f"{parameter.param_type_name.title()}s"
            sections[title].append(parameter.get_help_record(ctx))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl([record for record in records if record])


# The types of value


def split_items(texts: list[str]) -> list[str]:
    """The items of a list, split at commas or given by repeating its flag. Quotes protect a comma."""
    rows = csv.reader([text.replace("\n", ",").replace("\r", "") for text in texts], skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _values(texts: list[str]) -> list[int | str]:
    """The items, as integers where they are written as such. A code such as "007" stays text."""
    return [int(item) if re.fullmatch(r"0|[1-9][0-9]*", item) else item for item in split_items(texts)]


def _numbers(texts: list[str]) -> list[float]:
    return [float(item) for item in split_items(texts)]


def _widths(text: str) -> tuple[int, ...]:
    return tuple(int(item) for item in split_items([text]))


def _integer_or_none(text: str) -> int | None:
    return None if text.casefold() == "none" else int(text)


def _one_or_more(texts: list[str]) -> str | list[str]:
    names = split_items(texts)
    return names[0] if len(names) == 1 else names


def _crop(text: str) -> float | bool:
    return float(text.removesuffix("mm")) if text else True


def _windows(texts: list[str]) -> list[str | tuple[float, float] | None]:
    """A window for each column of images: None for `auto`, a name, or two numbers in a row."""
    windows: list[str | tuple[float, float] | None] = []
    items = iter(split_items(texts))
    for item in items:
        if item.casefold() == "auto":
            windows.append(None)
        elif item[0].isalpha():
            windows.append(item)
        else:
            windows.append((float(item), float(next(items, ""))))
    return windows


def _blocks(texts: list[str]) -> dict[str, list[str]] | bool:
    """The columns or patterns of each block, from `NAME=A,B`; or False, from `none`."""
    if [text.casefold() for text in texts] == ["none"]:
        return False
    blocks: dict[str, list[str]] = defaultdict(list)
    for text in texts:
        name, columns = text.split("=", 1)
        blocks[name.strip()] += split_items([columns])
    return dict(blocks)


def _levels(texts: list[str]) -> dict[str, str]:
    """The level of each column, from `COLUMN=LEVEL`."""
    pairs = (item.split("=", 1) for item in split_items(texts))
    return {column.strip(): level.strip() for column, level in pairs}


SWITCH = FlagType(bool, None)
TEXT = FlagType(str, "TEXT")
NAME = FlagType(str, "NAME")
COLUMN = FlagType(str, "COLUMN")
INTEGER = FlagType(int, "N")
INTEGER_OR_NONE = FlagType(str, "N|none", _integer_or_none, "a whole number or none")
NUMBER = FlagType(float, "X")
FILE = FlagType(Path, "FILE", Path.expanduser)
FOLDER = FlagType(Path, "DIR", Path.expanduser)
NAMES = FlagType(list[str], "A,B", split_items)
VALUES = FlagType(list[str], "A,B", _values)
NUMBERS = FlagType(list[str], "X,Y", _numbers, "numbers, as in 0.5,365")
WIDTHS = FlagType(str, "N,N", _widths, "whole numbers, as in 64,64")
CONDITIONS = FlagType(list[str], "COLUMN=VALUE")
CODES = FlagType(list[str], "[COLUMN=]CODE")
ONE_OR_MORE = FlagType(list[str], "COLUMN", _one_or_more)
WINDOWS = FlagType(list[str], "LOW,HIGH|NAME", _windows, "two numbers, as in -160,240, or a name")
BLOCKS = FlagType(list[str], "NAME=A,B", _blocks, "a name and its columns, as in 'rna=*_rnaseq', or none")
LEVELS = FlagType(list[str], "COLUMN=LEVEL", _levels, "columns and their levels, as in arm=placebo,stage=I")
INPUTS = FlagType(list[str], "COLUMN[=KIND]")
CROP = FlagType(str, "[MM]", _crop, "a number of millimetres")

SETTING_TYPES: dict[object, FlagType] = {
    bool: SWITCH,
    str: NAME,
    int: INTEGER,
    int | None: INTEGER_OR_NONE,
    float: NUMBER,
    tuple[int, ...]: WIDTHS,
}


def _setting_flag(setting: Declaration) -> Flag:
    """The flag of a setting, with the Python in its help spelt as on the command line."""
    text = re.sub(r"`(\w+)=False`", lambda found: spelling(f"no_{found[1]}"), setting.description)
    text = text.replace("`", "").replace("None", "'none'")
    return Flag(setting.name, SETTING_TYPES[setting.annotation], text, "Settings (by default the preset's)")


# The shared arguments and flags

Table = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A table: text, Excel, Parquet, Stata, SPSS, SAS or R; - for a pipe."
    ),
]
SavedModel = Annotated[Path, typer.Argument(metavar="DIR", help="A saved model.")]
ModelOut = Annotated[Path, typer.Option(metavar="DIR", help="The folder to save the model in.")]
TableOut = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write here, as .csv, .tsv, .xlsx, .parquet or .feather.")
]
Bootstrap = Annotated[int, typer.Option(metavar="N", min=0, help="Resamples for 95% intervals.")]

PROGRESS = Flag("progress", SWITCH, "Show a progress bar; by default on a terminal.")
HORIZONS = Flag("horizons", NUMBERS, "The times to score at; by default three that the data support.")
PROTOCOL = Flag("protocol", NAME, "'paper' for the paper's horizons and censoring weights.")
FOLDS_BY = Flag(
    "folds_by", COLUMN, "Leave out each centre of this column in turn, or each period if it holds dates."
)
SCORING = (
    Flag("censoring", NAME, "'cox' for censoring weights that depend on the covariates."),
    Flag("along_path", SWITCH, "On start/stop rows, score with later rows' values too. That is no forecast."),
)
WEIGHTING = Flag(
    "weighting", NAME, "What weights are: 'counts' of subjects, if whole, or 'sampling' weights."
)
READING = section(
    "Reading files (detected unless given)",
    encoding=(TEXT, "A text file's encoding, such as cp1251."),
    separator=(TEXT, "The character between fields, or 'tab'."),
    decimal=(TEXT, "The decimal mark: '.' or ','."),
    header_row=(INTEGER, "The row that holds the column names, from 1."),
    sheet=(TEXT, "A workbook's sheet, an archive's file or an R object, by name or by position from 1."),
)
ROW_RULES = section(
    "Rows and cells",
    where=(CONDITIONS, "Use only these rows, as in PARAMCD=OS, 'age>=18' or 'site!=A,B'. May be repeated."),
    missing=(CODES, "A code for a missing value: 999 in all columns, crp=998,999 in one. May be repeated."),
    take_bounds=(SWITCH, "Read a covariate's '>89' as 89, and '<5' as 5."),
    drop_missing_outcomes=(SWITCH, "Leave out, and count, rows that lack their time or event."),
)
IMAGES = section(
    "Images",
    image=(
        ONE_OR_MORE,
        "The column of paths, from the table's folder or else this one. Several are channels.",
    ),
    window=(
        WINDOWS,
        "The values shown as black and white; or for CT soft-tissue, abdomen, mediastinum, liver, lung, bone "
        "or brain. Repeat it to give each column its own, or 'auto'.",
    ),
    mask=(COLUMN, "The paths of tumour masks. The slice with most tumour is read, not the middle one."),
    mask_labels=(VALUES, "The masks' labels that are tumour, by number or name."),
    crop=(CROP, "Crop to the tumour; with a number, to a square of that many millimetres about it."),
    image_size=(INTEGER, "The side in pixels; by default that of the images, up to 224."),
)
COX = section(
    "Cox models (--method cox, fine-gray or penalised-cox)",
    ties=(NAME, "The rule for tied event times: breslow, the default, or efron, as in R."),
    reference_levels=(LEVELS, "The level of each column that its others are set against."),
    firth=(SWITCH, "Firth's correction, for finite hazard ratios where a level has no event."),
)
FITTING = (
    *section(
        "Outcome",
        time=(COLUMN, "Follow-up times, in any unit; with --start, end dates."),
        event=(COLUMN, "1, true or yes for an event; 0, false or no if censored."),
        event_value=(VALUES, "The values that mean the event, for other codings."),
        censored_value=(VALUES, "The values that mean censored; any other is then an error."),
        causes=(VALUES, "The values that are competing events."),
        start=(COLUMN, "Start dates. Follow-up is then counted in days."),
        date_format=(TEXT, "The form of ambiguous dates, such as %d/%m/%Y."),
        entry=(COLUMN, "Delayed-entry times, or the starts of start/stop rows."),
        subject=(COLUMN, "Whose row it is. Splits keep a subject's rows together."),
        bounds=(
            NAMES,
            "In place of --time and --event: the columns LEFT,RIGHT between which each event lies.",
        ),
        resolution=(NUMBER, "An event at t happened in (t - X, t]. By default a coarse grid is detected."),
        completed=(
            NUMBER,
            "Times count completed units of X from 0. Detected by default; 0 says no.",
        ),
        recurrent=(SWITCH, "Any of a subject's start/stop rows may end in an event."),
        terminal=(VALUES, "The causes, such as death, that end a subject's recurrences."),
        weight=(COLUMN, "Case weights."),
        weighting=(WEIGHTING.type, WEIGHTING.help),
        strata=(NAMES, "Columns each of whose values has a baseline hazard of its own."),
        frailty=(COLUMN, "Clusters, such as families or centres, whose rows share a random effect."),
    ),
    *ROW_RULES,
    *section(
        "Covariates",
        features=(NAMES, "The covariate columns; by default all the others."),
        exclude=(NAMES, "Columns that are no covariates."),
        categorical=(NAMES, "Columns of numbers that are codes."),
        blocks=(
            BLOCKS,
            "Columns with a penalty of their own, as in 'rna=*_rnaseq'. May be repeated. By default "
            "large blocks are found from the names; 'none' gives none.",
        ),
        inputs=(
            INPUTS,
            "A column of arrays or their paths, as in slide=bag, rna=vector or ct=scan, or its name "
            "alone. Options follow colons: slide=bag:key=feats:sample=256. May be repeated.",
        ),
    ),
    *IMAGES,
    *section(
        "Images",
        pretrained=(
            FILE,
            "ResNet-18's weights: 'imagenet', which is downloaded once, or a safetensors file.",
        ),
        frozen=(SWITCH, "Fix the image backbone, and embed each image once."),
    ),
    *section(
        "Training",
        preset=(NAME, f"The settings to start from: {', '.join(PRESETS)}."),
        seed=(INTEGER, "The same seed gives the same result.  [default: 0]"),
        validation=(FILE, "Rows that choose the best epoch; by default a stratified 20%."),
        checkpoint=(FOLDER, "Keep training's state here. The same command resumes from it."),
        intervals=(SWITCH, "Also train what confidence intervals need."),
        data_parallel=(SWITCH, "Spread each batch over the devices; the default for images."),
    ),
    *(_setting_flag(setting) for setting in DECLARATIONS),
)
