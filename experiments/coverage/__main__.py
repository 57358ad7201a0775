"""Measure how often nominal 95% intervals hold the truth. The whole budget is the default."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import product

import qsurv_jax as qs
from experiments.coverage.laws import LAWS
from experiments.coverage.measures import measure
from experiments.coverage.tables import write
from experiments.sweep import Cell, Result, Store, Study, fingerprint, run
from experiments.sweep.cells import defaults_digest
from experiments.sweep.options import names, parse, sweep_parser, whole, with_defaults

SEEDS = 20


def plan(options: Namespace) -> Study:
    options = with_defaults(options, laws=list(LAWS), methods=["qsurv"], seeds=SEEDS)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    notes = [f"Simulated cohorts, with seeds from {seeds[0]} to {seeds[-1]}."]
    keywords = {"epochs": options.epochs} if options.epochs else {}
    if keywords:
        notes.append(f"NOT THE DEFAULTS: fits have at most {options.epochs} epoch(s).")
    settings = {"defaults": defaults_digest(), "keywords": keywords}
    data = {law: fingerprint(LAWS[law].cohort(0)) for law in options.laws}
    cells = [
        Cell(law, method, seed, settings, data[law])
        for law, method, seed in product(options.laws, options.methods, seeds)
    ]
    return Study(
        name="coverage", label=f"{len(seeds)}-seeds", notes=notes, cells=cells, compute=compute, write=write
    )


def compute(cells: Sequence[Cell], store: Store) -> list[Result]:
    law = LAWS[cells[0].dataset]
    shared = law.keywords | cells[0].settings["keywords"] | {"method": cells[0].method, "intervals": True}
    calls = (shared | {"frame": law.cohort(cell.seed), "seed": cell.seed} for cell in cells)
    return [
        measure(law, model, cell.seed)
        for cell, model in zip(cells, qs.fit_many(calls, progress=False), strict=True)
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("coverage", __doc__, qs.methods.METHODS)
    parser.add_argument("--laws", type=names(LAWS), help=f"some of {', '.join(LAWS)}")
    parser.add_argument("--first-seed", type=whole(0), default=0, help="develop on seeds from 1000")
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
