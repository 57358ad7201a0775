"""A study whose cells cost nothing. Variables of the environment make a cell fail or hang."""

import os
import sys
import time

import numpy as np

import qsurv_jax as qs
from experiments.sweep import Cell, Study, run
from experiments.sweep.cohorts import HORIZONS, METRICS, write_tables
from experiments.sweep.options import parse, sweep_parser, with_defaults


def plan(options):
    options = with_defaults(options, methods=["mdn", "qsurv"], seeds=3, epochs=1)

    def compute(cells, store):
        if options.out.is_dir():
            with (options.out / f"log-{options.index or 0}").open("a") as log:
                print(";".join(map(str, cells)), file=log)
        for cell in cells:
            with qs.atomic_path(store.scratch(cell) / "state") as draft:
                draft.touch()
            if str(cell) == os.environ.get("TOY_FAIL"):
                raise RuntimeError("this cell is broken")
            if str(cell) == os.environ.get("TOY_HANG"):
                print("hanging", flush=True)
                time.sleep(600)
        draws = [np.random.default_rng([*str(cell).encode(), options.epochs]) for cell in cells]
        return [{"scores": {h: {m: draw.random() for m in METRICS} for h in HORIZONS}} for draw in draws]

    titles = {"gbsg": "GBSG", "nwtco": "NWTCO"}
    cells = [
        Cell(name, method, seed, {"epochs": options.epochs})
        for name in titles
        for method in options.methods
        for seed in range(options.seeds)
    ]
    return Study(
        name="toy",
        label="toy",
        notes=[],
        cells=cells,
        compute=compute,
        write=lambda r: write_tables(r, titles),
    )


def main(arguments=None):
    return run(plan, parse(sweep_parser("toy", None, ["mdn", "qsurv"]), arguments))


if __name__ == "__main__":
    sys.exit(main())
