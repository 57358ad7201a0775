"""The paper's comparison on six real cohorts, with a random search for every method and seed."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from data_prep.tabular import COHORTS, load_cohort
from experiments.sweep import Cell, Study, fingerprint, run
from experiments.sweep.cohorts import PaperSplits, budget, scored, write_tables
from experiments.sweep.methods import METHODS, VARIANTS, method_keywords
from experiments.sweep.options import add_search_options, parse, sweep_parser, with_defaults
from qsurv_jax.benchmarking.entries import Entry
from qsurv_jax.benchmarking.tasks import Benchmark, Task

QUICK = {"trials": 3, "seeds": 2, "epochs": 200, "patience": 10}
FULL = {"trials": 30, "seeds": 20, "epochs": 200, "patience": 0}
PROTOCOL = (
    "Each seed splits a cohort 60/20/20, stratified by event. Validation concordance chooses the trial, "
    "with IBS as the tie-break. Linear Cox has nothing to choose, so it is fitted on the whole 80%."
)


def plan(options: Namespace) -> Study:
    methods = [method for method in METHODS if method != "soden"]
    options = with_defaults(
        options, methods=methods, cohorts=list(COHORTS), **FULL if options.full else QUICK
    )
    search = {"trials": options.trials, "epochs": options.epochs, "patience": options.patience or None}
    tasks = []
    for name in options.cohorts:
        source = PaperSplits(load_cohort(name, options.data))
        data = fingerprint(source.frame)
        for method in dict.fromkeys(["cox", *options.methods]):
            settings = {} if method == "cox" else search
            entry = Entry(method_keywords(method) | settings | {"preset": "paper"})
            tasks += [
                Task(Cell(name, method, seed, settings, data), entry, source) for seed in range(options.seeds)
            ]
    benchmark = Benchmark(tasks, scored)
    label, sentence = budget(options, FULL["trials"], FULL["seeds"])
    return Study(
        name="tabular",
        label=label,
        notes=[sentence, PROTOCOL],
        cells=benchmark.cells,
        compute=benchmark.compute,
        write=partial(write_tables, titles={name: COHORTS[name].title for name in options.cohorts}),
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("tabular", __doc__, ("cox", *METHODS, *VARIANTS))
    add_search_options(parser, COHORTS)
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
