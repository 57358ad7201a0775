"""The paper's simulations: six families of event times, the ablation of heads, and the node study."""

import sys
from argparse import Namespace
from collections.abc import Sequence

import qsurv_jax as qs
from experiments.simulation.ablations import ABLATIONS, ablation
from experiments.simulation.figures import write_figures
from experiments.simulation.protocol import FAMILIES, NODES, ROWS, SCENARIOS, measure
from experiments.simulation.tables import write_tables
from experiments.sweep import Cell, Study, fingerprint, run
from experiments.sweep.methods import METHODS, VARIANTS, method_keywords
from experiments.sweep.options import names, parse, sweep_parser, whole, with_defaults
from experiments.sweep.report import Report
from qsurv_jax.benchmarking.entries import Entry
from qsurv_jax.benchmarking.sources import Simulated
from qsurv_jax.benchmarking.tasks import Benchmark, Task

QUICK_SEEDS, QUICK_SODEN_SEEDS, FULL_SEEDS = 4, 2, 20
DATASETS = (*FAMILIES, *SCENARIOS)


def plan(options: Namespace) -> Study:
    seeds = options.seeds or (FULL_SEEDS if options.full else QUICK_SEEDS)
    options = with_defaults(
        options,
        methods=[*METHODS, *VARIANTS],
        families=DATASETS,
        epochs=200,
        soden_seeds=seeds if options.full else min(seeds, QUICK_SODEN_SEEDS),
    )
    settings = {"preset": "paper-simulation", "epochs": options.epochs}
    tasks = []
    for name in options.families:
        if name in FAMILIES:
            variants = [(method, settings) for method in options.methods]
        else:
            variants = [("qsurv", settings | {"nodes": k}) for k in NODES if "qsurv" in options.methods]
        data = fingerprint(qs.simulate(name, ROWS))
        for method, keywords in variants:
            count = options.soden_seeds if method == "soden" else seeds
            own, source = method_keywords(method), Simulated(name, ROWS)
            if method in ABLATIONS:
                own, source = ablation(method, name)
            cells = (Cell(name, method, seed, keywords, data) for seed in range(count))
            tasks += [Task(cell, Entry(own | keywords), source) for cell in cells]
    if not tasks:
        raise qs.InputError("The node study is of QSurv alone. Add qsurv to --methods, or choose a family.")

    benchmark = Benchmark(tasks, measure, warm_up=True)
    fewer = "soden" in options.methods and options.soden_seeds != seeds
    budget = f"{seeds} seed(s)" + (f" ({options.soden_seeds} for SODEN)" if fewer else "")
    return Study(
        name="simulation",
        label=f"{seeds}seeds-{options.epochs}epochs",
        notes=[
            f"Simulated data: {ROWS} training and {ROWS} test rows.",
            f"Budget: {budget}, {options.epochs} epochs. The paper's is {FULL_SEEDS} seeds, 200 epochs.",
        ],
        cells=benchmark.cells,
        compute=benchmark.compute,
        write=write,
    )


def write(report: Report) -> None:
    write_tables(report)
    write_figures(report)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("simulation", __doc__, (*METHODS, *VARIANTS, *ABLATIONS))
    parser.add_argument("--soden-seeds", type=whole(1), help="the number of seeds for SODEN, which is slow")
    parser.add_argument("--families", type=names(DATASETS), help=f"some of {', '.join(DATASETS)}")
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
