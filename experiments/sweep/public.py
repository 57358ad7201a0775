"""The command line of a study that calls `qs.benchmark` on public cohorts with their authors' folds."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qsurv_jax as qs
from experiments.sweep import study
from experiments.sweep.options import add_cluster_options, add_out_option, folder, names, parse
from qsurv_jax._base.buckets import as_text
from qsurv_jax.benchmarking.runner import say

if TYPE_CHECKING:
    from qsurv_jax.benchmarking.results import BenchmarkResult


class UnfinishedError(Exception):
    """Some cells failed or belong to another shard. A table of the rest could mislead, so none is written."""

    def __init__(self, result: "BenchmarkResult") -> None:
        super().__init__(f"{result!r}. The run that finishes them all writes the tables.")
        self.failed = len(result.failures) > 0


def public_options(
    module: str, description: str | None, cohorts: Collection[str], arguments: Sequence[str] | None
) -> Namespace:
    """The options of such a study. It has no budget to choose, since the models have no options."""
    parser = ArgumentParser(prog=f"python -m experiments.{module}", description=description)
    add_out_option(parser)
    parser.add_argument(
        "--data", type=folder, help="the folder of the cohorts; by default they are downloaded"
    )
    parser.add_argument(
        "--cohorts", type=names(cohorts), default=list(cohorts), help=f"some of {', '.join(cohorts)}"
    )
    add_cluster_options(parser)
    return parse(parser, arguments)


def benchmark(
    entries: Mapping[str, Any], datasets: Sequence[str], out: Path, options: Namespace, **keywords: Any
) -> "BenchmarkResult":
    """`qs.benchmark` on the named data sets, for this process's shard."""
    data = [{"frame": name, "folder": options.data} for name in datasets]
    return qs.benchmark(entries, data, out=out, shard=options.shard, **keywords)


def check_finished(*results: "BenchmarkResult") -> None:
    """Raise `UnfinishedError` unless every cell is finished."""
    for result in sorted(results, key=lambda result: result.failures.empty):
        if (result.cells["status"] != "finished").any():
            raise UnfinishedError(result)


def write_page(path: Path, *blocks: str) -> None:
    """Write the paragraphs and tables as one Markdown file."""
    with qs.atomic_path(path) as draft:
        draft.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def run(work: Callable[[Namespace], Path], options: Namespace) -> int:
    """Do the work, which returns the folder of its tables, and return the exit status."""
    return study.exit_status(lambda: _run(work, options))


def _run(work: Callable[[Namespace], Path], options: Namespace) -> int:
    try:
        study.start(options)
        print(f"Results are in {as_text(work(options))}")
    except UnfinishedError as error:
        say(str(error))
        return int(error.failed)
    return 0
