"""The `benchmark` command. It calls `qs.benchmark`, and writes the result's tables beside its cells."""

import json
import runpy
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qsurv_jax as qs
from qsurv_jax._base.buckets import as_text
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.cli.console import FAILED, say, show_table, wants_progress
from qsurv_jax.cli.flags import (
    FILE,
    FITTING,
    FOLDER,
    INTEGER,
    NAME,
    NAMES,
    NUMBERS,
    PROGRESS,
    PROTOCOL,
    READING,
    SCORING,
    SWITCH,
    TEXT,
    Flag,
    FlagType,
    Keywords,
    pop_flags,
    section,
    with_flags,
    without,
)
from qsurv_jax.cli.workspace import Workspace, path_columns, ready_jax_for_training, with_declared_inputs

if TYPE_CHECKING:
    from qsurv_jax.benchmarking.results import BenchmarkResult

DEFAULT_METHODS = ("qsurv", "penalised-cox", "cox", "kaplan-meier")


def _folds(texts: list[str]) -> int | list[str]:
    names: Any = NAMES.parse(texts)
    return int(names[0]) if len(names) == 1 and names[0].isdecimal() else names


WHAT = section(
    "What to run",
    methods=(NAMES, f"The entries, by their methods' names.  [default: {','.join(DEFAULT_METHODS)}]"),
    entries=(
        FILE,
        "More entries: a TOML or JSON file of keywords of fit by label; or a Python file, which is run, and "
        "defines 'entries' and perhaps 'scores'.",
    ),
    seeds=(INTEGER, "How many times to draw folds and fit.  [default: 1]"),
    folds=(
        FlagType(list[str], "N|COLUMNS", _folds),
        "How many folds; or the files' columns that hold them, one for each repeat.  [default: 5]",
    ),
    folder=(FOLDER, "The folder that holds the named data sets, if they are not to be downloaded."),
)
COMPARING = section(
    "Comparing",
    metric=(NAME, "The score to compare by; by default ibs, or concordance where there is none."),
    better=(NAME, "For a score of your own, whether 'higher' or 'lower' is better."),
    against=(TEXT, "The entry that the others are paired with; by default the first."),
    published=(FILE, "Scores from elsewhere to rank too: columns data, entry, the score and perhaps fold."),
)
HOSTS = section(
    "Clusters (every process must see the same --out)",
    distributed=(SWITCH, "Divide the cells among the processes of one job."),
    coordinator=(TEXT, "HOST:PORT of process 0. Under Slurm, JAX finds this and the next two itself."),
    hosts=(INTEGER, "The number of processes."),
    index=(INTEGER, "This process's number, from 0."),
)
SHARD = section(HOSTS[0].section, shard=(FlagType(str, "I/N"), "Compute only part I of N, from 0."))


@with_flags(
    PROGRESS,
    *WHAT,
    Flag("horizons", NUMBERS, "The times to score at; by default the latest that each fold supports."),
    PROTOCOL,
    *SCORING,
    *COMPARING,
    *SHARD,
    *HOSTS,
    *without(FITTING, "method", "seed", "validation", "checkpoint", "intervals"),
    *READING,
)
def benchmark(
    data: Annotated[
        list[str],
        typer.Argument(metavar="DATA...", help="Files of tables, data sets' names, and simulators."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the cells and the tables.")],
    **flags: Any,
) -> None:
    """Cross-validate several methods on several data sets, and rank them.

    Prints the ranks, and writes the scores of every fold, paired intervals, a LaTeX table and a
    critical-difference plot. The same command resumes. Flags of the outcome and covariates are for the files.
    """
    workspace = Workspace(flags, out / "scores.csv")
    flags = with_declared_inputs(flags)
    comparing = pop_flags(flags, COMPARING)
    is_first = _start_jax(pop_flags(flags, HOSTS), flags)
    entries, scores = _entries(flags.pop("methods", None), flags.pop("entries", None))
    published = workspace.read(comparing["published"]) if "published" in comparing else None
    _check_comparing(
        comparing, [*entries, *([] if published is None else published.get("entry", []))], scores
    )
    sources = _sources(data, workspace, flags.pop("folder", None), flags)
    progress = wants_progress(flags.pop("progress", None))
    result = qs.benchmark(entries, sources, out=out, scores=scores, progress=progress, **flags)

    missing = (result.cells["status"] == "missing").sum()
    if missing:
        say(f"{missing} of {len(result.cells)} cells are still to come. The last shard writes the tables.")
    elif is_first:
        _write_scores(result, out)
        _write_comparisons(result if published is None else result.with_published(published), out, comparing)
        say(f"Wrote the tables and the plot in {as_text(out)}.")
    if len(result.failures):
        raise typer.Exit(FAILED)


def _start_jax(flags: Keywords, of_fit: Keywords) -> bool:
    """Ready JAX's devices, cache and hosts, and say whether this is the process that writes the tables."""
    import jax

    is_distributed = flags.pop("distributed", False)
    if flags and not is_distributed:
        raise InputError("`--coordinator`, `--hosts` and `--index` need `--distributed`.")
    ready_jax_for_training(of_fit)
    if is_distributed:
        qs.training.join_hosts(**flags)
    return jax.process_index() == 0


def _entries(methods: list[str] | None, file: Path | None) -> tuple[Keywords, Keywords]:
    """The entries of `--methods` and `--entries`, and any scores that the file defines."""
    named = {name: {"method": name} for name in methods or (DEFAULT_METHODS if file is None else ())}
    if file is None:
        return named, {}
    check_choice("kind of `--entries` file", file.suffix.lower(), (".toml", ".json", ".py"))
    if file.suffix.lower() == ".py":
        defined = runpy.run_path(str(file))
    else:
        parse = tomllib.loads if file.suffix.lower() == ".toml" else json.loads
        try:
            defined = {"entries": parse(file.read_text("utf-8"))}
        except ValueError as error:
            raise InputError(f"{file} cannot be read: {error}.") from None
    if not isinstance(defined.get("entries"), dict):
        raise InputError(f"{file} must give `entries`: a mapping from labels to keywords of `fit`.")
    for label in sorted(named.keys() & defined["entries"].keys()):
        raise InputError(f"Both `--methods` and {file} have an entry called {label!r}. Rename one.")
    return defined["entries"] | named, defined.get("scores", {})


def _check_comparing(flags: Keywords, labels: list[object], scores: Keywords) -> None:
    """Refuse a misspelt name now, and not after the fits."""
    from qsurv_jax.benchmarking.truth import ERRORS
    from qsurv_jax.evaluation.metric_table import METRICS

    known = {
        "against": map(str, labels),
        "metric": [*METRICS, *ERRORS, *scores],
        "better": ("higher", "lower"),
    }
    for name in known.keys() & flags.keys():
        check_choice(f"`--{name}`", flags[name], list(known[name]))


def _sources(data: list[str], workspace: Workspace, folder: Path | None, flags: Keywords) -> Keywords:
    """The `data` of `qs.benchmark`, with the files read as the flags say."""
    from qsurv_jax.benchmarking.sources import is_named

    sources: Keywords = {}
    for item in data:
        path = Path(item)
        is_file = not is_named(item) and (bool(path.suffix) or item == "-" or path.exists())
        label = path.stem if is_file else item
        if label in sources:
            raise InputError(f"Two data sets would be called {label!r}. Rename a file, or name it once.")
        if is_file:
            sources[label] = {"frame": workspace.read(path, path_columns(flags))}
        else:
            sources[label] = {"frame": item} | ({"folder": folder} if item in qs.datasets.names() else {})
    return sources


def _write_scores(result: "BenchmarkResult", out: Path) -> None:
    qs.write_table(result.cells.drop(columns="traceback"), out / "cells.csv")
    qs.write_table(result.scores, out / "scores.csv")
    for name, table in (("predictions", result.predictions), ("trials", result.trials)):
        if len(table):
            qs.write_table(table, out / f"{name}.csv")


def _write_comparisons(result: "BenchmarkResult", out: Path, flags: Keywords) -> None:
    from matplotlib import pyplot

    choice = {name: flags[name] for name in ("metric", "better") if name in flags}
    paired = result.paired(flags.get("against", result.cells["entry"][0]), **choice)
    qs.write_table(paired, out / "paired.csv")
    with qs.atomic_path(out / "table.tex") as draft:
        draft.write_text(result.to_latex(**choice), encoding="utf-8")
    ranks = result.ranks(**choice)
    qs.write_table(ranks, out / "ranks.csv")
    pyplot.switch_backend("agg")
    figure: Any = result.plot(**choice).figure
    with qs.atomic_path(out / "critical-difference.png") as draft:
        figure.savefig(draft, dpi=150)
    pyplot.close(figure)
    show_table(ranks, None)
    say(f"Ranks are by {ranks.attrs['metric']}, and 1 is the best.")
