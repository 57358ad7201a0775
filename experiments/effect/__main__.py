"""Measure the bias and coverage of `qs.adjusted_effect`. The whole budget is the default."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

import qsurv_jax as qs
from experiments.effect.scenarios import SCENARIOS, TIMES, name
from experiments.sweep import Cell, Result, Store, Study, defaults_digest, fingerprint, run
from experiments.sweep.options import names, parse, sweep_parser, whole, with_defaults
from experiments.sweep.report import Report
from experiments.sweep.tables import markdown

METHODS = ("adjusted", "unadjusted")
SEEDS = 100


def plan(options: Namespace) -> Study:
    options = with_defaults(options, scenarios=list(SCENARIOS), methods=list(METHODS), seeds=SEEDS)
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
        name="effect",
        label=f"{len(seeds)}-seeds",
        notes=notes,
        cells=cells,
        compute=compute,
        write=write,
        side_by_side=False,
    )


def compute(cells: Sequence[Cell], store: Store) -> list[Result]:
    return [_differences(cell) for cell in cells]


def _differences(cell: Cell) -> Result:
    scenario = SCENARIOS[cell.dataset]
    keywords = scenario.keywords | cell.settings["keywords"]
    if cell.method == "unadjusted":
        keywords["features"] = []
    table = qs.adjusted_effect(
        scenario.cohort(cell.seed),
        treatment="treated",
        times=TIMES,
        seed=cell.seed,
        progress=False,
        **keywords,
    )
    return {
        name(row["quantity"], row["time"], row.get("cause")): [row["estimate"], row["lower"], row["upper"]]
        for _, row in table[table["reference"].notna()].iterrows()
    }


def write(report: Report) -> None:
    truths = {
        scenario: SCENARIOS[scenario].truth() for scenario in {cell.dataset for cell, _ in report.finished()}
    }
    rows = pd.DataFrame(
        [
            (cell.dataset, cell.method, quantity, cell.seed, truths[cell.dataset][quantity], *values)
            for cell, result in report.finished()
            for quantity, values in result.items()
        ],
        columns=["scenario", "method", "quantity", "seed", "truth", "estimate", "lower", "upper"],
    )
    report.table("estimates", rows)
    rows["error"], rows["width"] = rows["estimate"] - rows["truth"], rows["upper"] - rows["lower"]
    rows["covered"] = rows["truth"].between(rows["lower"], rows["upper"])
    groups = rows.groupby(["method", "scenario", "quantity"], sort=False)
    summary = groups.agg(
        seeds=("seed", "size"),
        truth=("truth", "first"),
        bias=("error", "mean"),
        bias_error=("error", "sem"),
        coverage=("covered", "mean"),
        coverage_error=("covered", "sem"),
        width=("width", "mean"),
        needed_width=("error", lambda errors: 2 * 1.96 * np.std(errors, ddof=1) if len(errors) > 1 else None),
    ).reset_index()
    report.table("summary", summary)
    # A cohort's intervals are correlated, so the error of their coverage is taken over cohorts.
    cohorts = rows.groupby(["method", "scenario", "seed"], sort=False)["covered"].mean()
    overall = cohorts.groupby(["method", "scenario"], sort=False).agg(coverage="mean", coverage_error="sem")
    report.page(
        "summary",
        "Bias and coverage of adjusted effects",
        "Errors are Monte Carlo standard errors. The needed width is 3.92 times the estimates' SD.",
        markdown(overall.round(3).reset_index()),
        markdown(summary.round(4)),
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("effect", __doc__, METHODS)
    parser.add_argument(
        "--scenarios", "--laws", type=names(SCENARIOS), help=f"some of {', '.join(SCENARIOS)}"
    )
    parser.add_argument(
        "--first-seed", type=whole(0), default=0, help="the first seed; use 1000 or more when developing"
    )
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
