"""Judge `qs.fit` with no options. The whole budget is the default, so --full changes nothing."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import qsurv_jax as qs
from experiments.defaults.effects import TRIALS, trial_rows
from experiments.defaults.protocol import FOREST, OTHERS, compute, other_cohorts
from experiments.defaults.tables import COHORTS, COMPARED, DATASETS, METHODS, PARTS, SURVSET, write_tables
from experiments.simulation.protocol import ROWS
from experiments.sweep import Cell, Study, defaults_digest, fingerprint, run
from experiments.sweep.options import folder, names, parse, sweep_parser, with_defaults

SEEDS = dict.fromkeys(PARTS, 5) | {"simulation": 20, "effects": 10, "tuning": 3}
NAMES = tuple(dict.fromkeys(name for names in DATASETS.values() for name in names))


def plan(options: Namespace) -> Study:
    options = with_defaults(options, parts=list(PARTS), methods=list(METHODS), datasets=NAMES)
    methods, parts = options.methods, options.parts
    seeds = {part: options.seeds or SEEDS[part] for part in parts}
    notes = [f"Seeds count from 0: {', '.join(f'{count} for {part}' for part, count in seeds.items())}."]
    keywords = {"epochs": options.epochs} if options.epochs else {}
    if keywords:
        notes.append(f"NOT THE DEFAULTS: fits have at most {options.epochs} epoch(s).")
    ours = {"defaults": defaults_digest(), "keywords": keywords}
    settings: dict[str, dict[str, Any]] = {"qsurv": ours, "tune": ours, "forest": FOREST}
    if options.peers is None and any("forest" in COMPARED[part] for part in parts):
        notes.append("The forest and the other cohorts are left out, since they need --peers.")
        methods, parts = [m for m in methods if m != "forest"], [p for p in parts if p != "others"]

    wanted = [(part, name) for part, name in product(parts, options.datasets) if name in DATASETS[part]]
    real = dict.fromkeys(name for _, name in wanted)
    frames = {name: qs.datasets.load(name, folder=options.data) for name in real if name in COHORTS}
    frames |= {name: qs.datasets.load(SURVSET[name], folder=options.data) for name in real if name in SURVSET}
    if real.keys() & set(OTHERS):
        frames |= other_cohorts(options.peers)
    cells = []
    for part, name in wanted:
        rows = (
            frames[name]
            if name in frames
            else trial_rows(name, 0)
            if name in TRIALS
            else qs.simulate(name, ROWS)
        )
        data = fingerprint(rows)
        cells += [
            Cell(name, method, seed, {"part": part, **settings.get(method, {})}, data)
            for method, seed in product(methods, range(seeds[part]))
            if method in COMPARED[part]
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
        write=partial(write_tables, titles={name: qs.datasets.describe(name).title for name in COHORTS}),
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
