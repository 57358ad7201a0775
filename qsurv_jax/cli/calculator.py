"""The `calculator` command, which writes a page for clinicians from a saved model."""

import inspect
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.cli.console import note, say
from qsurv_jax.cli.flags import (
    FILE,
    NUMBERS,
    READING,
    TEXT,
    FlagType,
    Keywords,
    SavedModel,
    section,
    with_flags,
)
from qsurv_jax.cli.report import OTHER_FORMATS
from qsurv_jax.cli.workspace import Workspace


def _pairs(texts: list[str]) -> dict[str, str]:
    """`NAME=TEXT` items as a mapping. One with no equals sign raises `ValueError`."""
    return {name.strip(): text.strip() for name, text in (each.split("=", 1) for each in texts)}


def _text_or_pairs(texts: list[str]) -> str | dict[str, str]:
    return texts[0] if len(texts) == 1 and "=" not in texts[0] else _pairs(texts)


BY_COLUMN = FlagType(list[str], "COLUMN=TEXT", _pairs, "COLUMN=TEXT, as in age=years")
WORDING = section(
    "What the page says",
    title=(TEXT, "The page's heading."),
    outcome=(
        FlagType(list[str], "[CAUSE=]TEXT", _text_or_pairs, "one text, or CAUSE=TEXT for each cause"),
        "What follows 'risk of', such as death. With causes, repeat it for each.",
    ),
    labels=(BY_COLUMN, "A field's label. Repeat it for each field."),
    units=(BY_COLUMN, "A field's unit. Repeat it for each field."),
    time_unit=(TEXT, "What times are counted in, such as months; by default what the column's name says."),
    times=(NUMBERS, "Up to six times at which to give the risk, the main one first."),
    intended_use=(TEXT, "For whom and for what the model is meant."),
    cohort=(TEXT, "Who was studied, where and when."),
    validation=(FILE, "A table of held-out rows, whose scores the page then states."),
    figures=(
        FlagType(list[str], "LABEL=TEXT", _pairs, "LABEL=TEXT, as in Concordance=0.71"),
        "A validation figure of your own, in place of those scores. Repeat it for each.",
    ),
    wording=(
        FILE,
        "A TOML file with keywords of qs.write_calculator, such as the levels' names. Flags prevail.",
    ),
)


@with_flags(*WORDING, *READING)
def calculator(
    folder: SavedModel,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("calculator.html"),
    **flags: Any,
) -> None:
    """Write a risk calculator for clinicians, as one offline page.

    It serves Cox models and the default model of a table, and holds no patient's data.
    """
    if out.suffix.lower() in (*OTHER_FORMATS, ".toml"):
        raise InputError(f"A calculator is an HTML page, not {out.suffix}. End `--out` with .html.")
    if "validation" in flags and "figures" in flags:
        raise InputError("Give either `--validation` or `--figures`.")
    workspace = Workspace(flags, out)
    keywords = _read_wording(flags.pop("wording")) if "wording" in flags else {}
    model = workspace.load(folder)
    if "validation" in flags:
        flags["validation"] = workspace.read(flags["validation"])
    if "figures" in flags:
        flags["validation"] = flags.pop("figures")
    for name, value in flags.items():
        is_merged = isinstance(value, dict) and isinstance(keywords.get(name), dict)
        keywords[name] = keywords[name] | value if is_merged else value
    qs.write_calculator(model, out, **keywords)
    if not keywords.get("intended_use"):
        note("The page says not to use it for a patient, until `--intended-use` says what it is for.")
    say(f"Wrote {out}.")


def _read_wording(path: Path) -> Keywords:
    """The keywords in a TOML file."""
    try:
        keywords = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a TOML file in UTF-8: {error}.") from None
    parameters = inspect.signature(qs.write_calculator).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in keywords:
        check_choice(f"key in {path}:", name, known)
    return keywords
