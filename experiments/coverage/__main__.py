"""Measure how often nominal 95% intervals cover the truth. The whole budget is the default."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import product

import qsurv_jax as qs
from experiments.coverage.measures import measure
from experiments.coverage.scenarios import SCENARIOS
from experiments.coverage.tables import write
from experiments.sweep import Cell, Result, Store, Study, defaults_digest, fingerprint, run
from experiments.sweep.options import names, parse, sweep_parser, whole, with_defaults

SEEDS = 20


def plan(options: Namespace) -> Study:
    options = with_defaults(options, scenarios=list(SCENARIOS), methods=["qsurv"], seeds=SEEDS)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    notes = [f"Simulated cohorts, with seeds from {seeds[0]} to {seeds[-1]}."]
    keywords = {"epochs": options.epochs} if options.epochs else {}
    if keywords:
        notes.append(f"NOT THE DEFAULTS: fits have at most {options.epochs} epoch(s).")
    settings = {"defaults": defaults_digest(), "keywords": keywords}
    data = {scenario: fingerprint(SCENARIOS[scenario].cohort(0)) for scenario in options.scenarios}
    cells = [
        Cell(scenario, method, seed, settings, data[scenario])
        for scenario, method, seed in product(options.scenarios, options.methods, seeds)
    ]
    return Study(
        name="coverage", label=f"{len(seeds)}-seeds", notes=notes, cells=cells, compute=compute, write=write
    )


def compute(cells: Sequence[Cell], store: Store) -> list[Result]:
    scenario = SCENARIOS[cells[0].dataset]
    shared = (
        scenario.keywords | cells[0].settings["keywords"] | {"method": cells[0].method, "intervals": True}
    )
    calls = (shared | {"frame": scenario.cohort(cell.seed), "seed": cell.seed} for cell in cells)
    return [
        measure(scenario, model, cell.seed)
        for cell, model in zip(cells, qs.fit_many(calls, progress=False), strict=True)
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("coverage", __doc__, qs.methods.METHODS)
    parser.add_argument(
        "--scenarios", "--laws", type=names(SCENARIOS), help=f"some of {', '.join(SCENARIOS)}"
    )
    parser.add_argument(
        "--first-seed", type=whole(0), default=0, help="the first seed; use 1000 or more when developing"
    )
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
