"""The paper's comparison on three imaging cohorts. Without --data, it runs on small simulated phantoms."""

import math
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imread

import qsurv_jax as qs
from data_prep.imaging import PreparedCohort, find_cohorts, prepare, true_survival, write_phantoms
from experiments.sweep import Cell, Result, Store, Study, run
from experiments.sweep.cohorts import PaperSplits, budget, scored, split, write_tables
from experiments.sweep.methods import IMAGE_VARIANTS, METHODS, TITLES, method_keywords
from experiments.sweep.options import add_search_options, parse, sweep_parser, whole, with_defaults
from experiments.sweep.report import Report
from experiments.weights import WEIGHTS_HELP, Weights
from qsurv_jax.benchmarking.entries import Entry
from qsurv_jax.benchmarking.tasks import Benchmark, Fit, Task

COHORTS = ("covid", "kits", "brats")
FULL = {"trials": 20, "seeds": 5, "epochs": 200, "patience": 0}
QUICK = {"trials": 2, "seeds": 1, "epochs": 30, "patience": 10}
PHANTOM_QUICK = {"trials": 0, "seeds": 1, "epochs": 8, "patience": 0}
# With the paper's 50 bins a phantom cohort has two or three events in each, and the discrete methods
# learn nothing that holds on the validation rows.
FIXED = {"learning_rate": 1e-3, "weight_decay": 1e-4, "batch_size": 16, "bins": 10}
PHANTOM_NOTE = (
    "PHANTOMS: these scans and outcomes are simulated, and say nothing of the paper's imaging results. "
    "They train without brightness jitter, which can hide a phantom's signal."
)


def plan(options: Namespace) -> Study:
    real = options.data is not None
    defaults = FULL if options.full else QUICK if real else PHANTOM_QUICK
    methods = METHODS if real or options.full else ("qsurv",)
    start = "imagenet" if real else "random"
    options = with_defaults(options, methods=methods, size=224 if real else 32, weights=start, **defaults)
    name = "imaging" if real else "imaging-phantoms"
    weights = Weights.named(options.weights)
    cohorts = _prepared(options, options.out / name)

    settings = {"preset": "paper", "epochs": options.epochs, "patience": options.patience or None}
    settings |= {"trials": options.trials} if options.trials else FIXED
    tasks = []
    truths = []
    for dataset, cohort in cohorts.items():
        keywords = settings | ({"jitter": 0.0} if cohort.phantom else {})
        source = PaperSplits(cohort.frame, _reading(cohort, weights))
        for seed in range(options.seeds):
            for method in options.methods:
                cell = Cell(dataset, method, seed, keywords, cohort.fingerprint + weights.digest)
                tasks.append(Task(cell, _entry(method, keywords), source))
            truths += [Cell(dataset, "truth", seed, {}, cohort.fingerprint)] if cohort.phantom else []
    benchmark = Benchmark(tasks, partial(measure, cohorts))

    def compute(cells: Sequence[Cell], store: Store) -> list[Result]:
        if cells[0].method == "truth":  # It has nothing to fit.
            return [true_concordance(cohorts[cell.dataset], cell.seed) for cell in cells]
        return benchmark.compute(cells, store)

    label, sentence = budget(options, FULL["trials"], FULL["seeds"])
    notes = [PHANTOM_NOTE] if any(cohort.phantom for cohort in cohorts.values()) else []
    notes += [f"ResNet-18 from {weights.words}, on images of {options.size} pixels a side.", sentence]
    if not options.trials:
        notes += [f"The setting is {', '.join(f'{key}={value}' for key, value in FIXED.items())}."]
    return Study(
        name=name,
        label=label,
        notes=notes,
        cells=[*benchmark.cells, *truths],
        compute=compute,
        write=partial(write, cohorts),
        side_by_side=False,
    )


def _prepared(options: Namespace, out: Path) -> dict[str, PreparedCohort]:
    data = options.data
    names = options.cohorts
    if data is None:
        names = names or COHORTS
        print("No --data was given, so this run is on phantoms.", file=sys.stderr)
        data = write_phantoms(out / "scans", patients=options.patients, cohorts=names)
    names = names or find_cohorts(data)
    if not names:
        raise qs.InputError(f"{data} has no clinical file of COVID-19-NY, C4KC-KiTS or BraTS 2020 under it.")
    cohorts = {}
    for name in names:
        cohort = prepare(name, data, out / f"prepared-{options.size}px", size=options.size)
        print(f"{cohort.summary}. See {cohort.folder}", file=sys.stderr)
        # Under a name of their own, phantoms never meet the published numbers, even in a CSV file.
        cohorts[f"{name}-phantoms" if cohort.phantom else name] = cohort
    return cohorts


def _reading(cohort: PreparedCohort, weights: Weights) -> dict[str, Any]:
    """The keywords of `fit` that read a cohort's images."""
    keywords = {"image": "record", "image_reader": cohort.read, "image_size": cohort.size}
    keywords |= {"features": [], "pretrained": weights.pretrained}
    # A phantom's epoch is quicker than writing ResNet-18's state, and its whole fit takes seconds.
    return keywords | ({"checkpoint": None} if cohort.phantom else {})


def _entry(method: str, settings: Mapping[str, Any]) -> Entry:
    keywords = {**method_keywords(method), **settings}
    if not hasattr(qs.methods.METHODS[keywords["method"]], "bins"):  # `FIXED` is for all the methods.
        keywords.pop("bins", None)
    return Entry(keywords)


def measure(cohorts: Mapping[str, PreparedCohort], fit: Fit, store: Store) -> Result:
    cell = fit.task.cell
    if cell.seed == 0:  # The weights are not stored, so the figure's panel is drawn now.
        panel = Figure(figsize=(5.25, 4.2), layout="constrained")
        ax = panel.subplots()
        qs.plots.hazard_clusters(fit.model, fit.rows.test, ax=ax)
        ax.set_title(TITLES[cell.method] + (" (phantoms)" if cohorts[cell.dataset].phantom else ""))
        with qs.atomic_path(store.path(cell, ".png")) as draft:
            panel.savefig(draft, dpi=110)
    return scored(fit, store)


def true_concordance(cohort: PreparedCohort, seed: int) -> Result:
    """The concordance of the curves that the outcomes came from, by the same rules as a model's."""
    training, validation, test = split(cohort.frame, seed)
    seen = pd.concat([training, validation])
    fitted, held_out = (qs.Outcome(frame["time"], frame["event"]) for frame in (seen, test))
    horizons, times = qs.metrics.horizons(fitted, held_out), np.unique(held_out.time)
    values = qs.metrics.concordance(
        held_out,
        true_survival(cohort, test, times),
        times,
        censoring=qs.metrics.censoring_survival(fitted),
        horizon=list(horizons.values()),
    )
    return {"scores": {name: {"concordance": value} for name, value in zip(horizons, values, strict=True)}}


def write(cohorts: Mapping[str, PreparedCohort], report: Report) -> None:
    write_tables(report, {dataset: cohort.title for dataset, cohort in cohorts.items()})
    for dataset, cohort in cohorts.items():
        paths = [report.store.find(cell, ".png") for cell, _ in report.finished() if cell.dataset == dataset]
        panels = [imread(path) for path in paths if path.exists()]
        if not panels:
            continue
        columns = min(len(panels), 4)
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(max(4 * columns, 6), 3.2 * rows + 1.2), layout="constrained")
        for position, panel in enumerate(panels, start=1):
            ax = figure.add_subplot(rows, columns, position)
            ax.imshow(panel)
            ax.set_axis_off()
        figure.suptitle(cohort.title)
        caption = "Three k-means clusters of the test patients' predicted hazard curves, for the first seed."
        report.figure(f"hazard-clusters-{dataset}", figure, caption)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("imaging", __doc__, (*METHODS, *IMAGE_VARIANTS))
    add_search_options(parser, COHORTS)
    parser.add_argument("--weights", help=f"{WEIGHTS_HELP} (default: imagenet; random for phantoms)")
    parser.add_argument("--size", type=whole(16), help="the side in pixels (default: 224; 32 for phantoms)")
    parser.add_argument("--patients", type=whole(20), default=300, help="phantoms in each cohort")
    # On a CPU, one device that uses every core is quicker than a batch spread over several.
    return run(plan, parse(parser, arguments), device_per_core=False)


if __name__ == "__main__":
    sys.exit(main())
