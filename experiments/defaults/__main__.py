"""Judge `qs.fit` with no options. The whole budget is the default, so --full changes nothing."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from itertools import product
from typing import Any

import pandas as pd

import qsurv_jax as qs
from data_prep.tabular import COHORTS, load_cohort
from experiments.defaults.protocol import FOREST, OTHERS, compute, other_cohorts
from experiments.defaults.tables import DATASETS, METHODS, PARTS, write_tables
from experiments.simulation.protocol import FAMILIES, ROWS
from experiments.sweep import Cell, Study, digest, fingerprint, run
from experiments.sweep.options import folder, names, parse, sweep_parser, with_defaults

SIMULATION_SEEDS, COHORT_SEEDS = 20, 5
NAMES = (*FAMILIES, *COHORTS, *OTHERS)


def defaults_digest() -> str:
    """Of the source that holds the default settings, so that changing them retires QSurv's cells alone."""
    return digest([(files(qs) / name).read_text("utf-8") for name in ("presets.py", "settings.py")])


def plan(options: Namespace) -> Study:
    options = with_defaults(options, parts=list(PARTS), methods=list(METHODS), datasets=NAMES)
    seeds = options.seeds or SIMULATION_SEEDS, options.seeds or COHORT_SEEDS
    notes = [f"Seeds count from 0: {seeds[0]} for a simulated family and {seeds[1]} for a cohort."]
    keywords = {"epochs": options.epochs} if options.epochs else {}
    if keywords:
        notes.append(f"NOT THE DEFAULTS: fits have at most {options.epochs} epoch(s).")
    ours = {"defaults": defaults_digest(), "keywords": keywords}
    settings: dict[str, dict[str, Any]] = {"qsurv": ours, "cox": {}, "forest": FOREST}
    methods, parts = options.methods, options.parts
    if options.peers is None and parts != ["simulation"]:
        notes.append("The forest and the other cohorts are left out, since they need --peers.")
        methods, parts = [m for m in methods if m != "forest"], [p for p in parts if p != "others"]

    frames: dict[str, pd.DataFrame] = {}
    if set(parts) - {"simulation", "others"}:
        frames |= {name: load_cohort(name, options.data) for name in COHORTS if name in options.datasets}
    if "others" in parts and set(OTHERS) & set(options.datasets):
        frames |= other_cohorts(options.peers)
    cells = []
    for part, name in product(parts, options.datasets):
        simulated = part == "simulation"
        if name in DATASETS[part]:
            data = fingerprint(qs.simulate(name, ROWS) if simulated else frames[name])
            cells += [
                Cell(name, method, seed, {"part": part, **settings[method]}, data)
                for method, seed in product(methods, range(seeds[0] if simulated else seeds[1]))
                if method == "qsurv" or not simulated
            ]
    if not cells:
        raise qs.InputError(
            "These --parts, --datasets and --methods leave nothing to fit. `others` needs --peers."
        )
    return Study(
        name="defaults",
        label="all" if parts == list(PARTS) else "-".join(parts),
        notes=notes,
        cells=cells,
        compute=partial(compute, frames, options.peers),
        write=partial(write_tables, titles={name: cohort.title for name, cohort in COHORTS.items()}),
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("defaults", __doc__, METHODS)
    add = parser.add_argument
    add("--parts", type=names(PARTS), help=f"some of {', '.join(PARTS)}")
    add("--datasets", type=names(NAMES), help=f"some of {', '.join(NAMES)}")
    add("--data", type=folder, help="the folder that holds the cohorts' files")
    add("--peers", metavar="PYTHON", help="a Python that has experiments/peers/requirements.txt")
    return run(plan, parse(parser, arguments))


if __name__ == "__main__":
    sys.exit(main())
