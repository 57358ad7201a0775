"""The paper's comparison on six real cohorts, with a random search for every method and seed."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

import qsurv_jax as qs
from data_prep.tabular import COHORTS, load_cohort
from experiments.sweep import Cell, Result, Store, Study, fingerprint, run
from experiments.sweep.cohorts import budget, scored, split, write_tables
from experiments.sweep.methods import METHODS, OTHER_HEADS, method_keywords
from experiments.sweep.options import add_search_options, parse, sweep_parser, with_defaults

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
    frames = {name: load_cohort(name, options.data) for name in options.cohorts}
    search = {"trials": options.trials, "epochs": options.epochs, "patience": options.patience or None}
    cells = [
        Cell(name, method, seed, {} if method == "cox" else search, data)
        for name, data in zip(frames, map(fingerprint, frames.values()), strict=True)
        for method in dict.fromkeys(["cox", *options.methods])
        for seed in range(options.seeds)
    ]
    label, sentence = budget(options, FULL["trials"], FULL["seeds"])
    return Study(
        name="tabular",
        label=label,
        notes=[sentence, PROTOCOL],
        cells=cells,
        compute=partial(compute, frames),
        write=partial(write_tables, titles={name: COHORTS[name].title for name in frames}),
    )


def compute(frames: Mapping[str, pd.DataFrame], cells: Sequence[Cell], store: Store) -> list[Result]:
    splits = [split(frames[cell.dataset], cell.seed) for cell in cells]
    if cells[0].method == "cox":
        return [scored(qs.fit_reference(pd.concat(seen)), test) for *seen, test in splits]
    calls = [
        {"frame": training, "validation": validation, "seed": cell.seed, "preset": "paper"}
        | method_keywords(cell.method)
        | cell.settings
        for cell, (training, validation, _) in zip(cells, splits, strict=True)
    ]
    searches = qs.tune_many(calls, progress=False)
    return [scored(best.model, test, best.trials) for best, (*_, test) in zip(searches, splits, strict=True)]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("tabular", __doc__, ("cox", *METHODS, *OTHER_HEADS))
    add_search_options(parser, COHORTS)
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
