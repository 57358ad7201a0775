"""The digit trial: the default image model on real pixels, with simulated times whose hazards are known."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qsurv_jax as qs
from data_prep.digits import SIDE, Digits, load_digits, true_hazard, true_survival
from experiments.sweep import Cell, Result, Store, Study, digest, fingerprint, run
from experiments.sweep.cells import defaults_digest, file_digest
from experiments.sweep.options import folder, parse, sweep_parser, with_defaults
from experiments.sweep.report import Report
from experiments.sweep.tables import markdown

METHODS = {
    "kaplan-meier": "Kaplan-Meier",
    "resnet": "ResNet-18 from random weights",
    "frozen": "Frozen ImageNet features",
    "digit": "The digit, given as a category",
}
TIMES = np.linspace(0.05, 2, 40)
NOTE = (
    "The images are real and the times are simulated. Errors are mean absolute ones, on 1000 held-out images "
    "at times from 0.05 to 2. A hazard is called rising if it ends that span above where it starts."
)


def plan(options: Namespace) -> Study:
    options = with_defaults(
        options, methods=[name for name in METHODS if name != "frozen" or options.weights], seeds=1
    )
    if "frozen" in options.methods and options.weights is None:
        raise qs.InputError("The method `frozen` needs ImageNet's weights. Give their file with --weights.")
    digits = load_digits()
    settings = {
        "defaults": defaults_digest(),
        "keywords": {"epochs": options.epochs} if options.epochs else {},
    }
    cells = []
    for seed in range(options.seeds):
        data = fingerprint(digits.trial(seed)[0])
        with_weights = digest([data, file_digest(options.weights)])
        cells += [
            Cell("digits", name, seed, settings, with_weights if name == "frozen" else data)
            for name in options.methods
        ]
    limit = [f"NOT THE DEFAULTS: fits have at most {options.epochs} epoch(s)."] if options.epochs else []
    return Study(
        name="digits",
        label=f"{options.seeds}seeds",
        notes=[NOTE, *limit],
        cells=cells,
        compute=partial(compute, digits, options.weights),
        write=write,
        side_by_side=False,
    )


def compute(digits: Digits, weights: Path | None, cells: Sequence[Cell], store: Store) -> list[Result]:
    (cell,) = cells
    training, test = digits.trial(cell.seed)
    keywords: dict[str, Any] = cell.settings["keywords"] | {
        "seed": cell.seed,
        "progress": sys.stderr.isatty(),
    }
    model: qs.Predictor
    if cell.method == "kaplan-meier":
        model = qs.fit_reference(training, method="kaplan-meier")
    elif cell.method == "digit":
        model = qs.fit(training, features=["digit"], categorical=["digit"], **keywords)
    else:
        keywords |= {"frozen": True, "pretrained": weights} if cell.method == "frozen" else {}
        model = qs.fit(
            training, features=[], image="image", image_reader=digits.read, image_size=SIDE, **keywords
        )
    return [{"scores": scores(model, test)}]


def scores(model: Any, test: pd.DataFrame) -> dict[str, float]:
    found = {"Survival error": np.abs(model.survival(test, TIMES) - true_survival(test, TIMES)).mean()}
    if model.features or model.image is not None:
        fitted, true = model.hazard(test, TIMES), true_hazard(test, TIMES)
        found["Hazard error"] = np.abs(fitted - true).mean()
        found["Shape called right"] = np.mean((fitted[:, -1] > fitted[:, 0]) == (true[:, -1] > true[:, 0]))
    return {name: float(value) for name, value in found.items()}


def write(report: Report) -> None:
    rows = [
        {"Model": METHODS[cell.method], "seed": cell.seed} | result["scores"]
        for cell, result in report.finished()
    ]
    table = pd.DataFrame(rows)
    report.table("scores", table)
    means = table.drop(columns="seed").groupby("Model", sort=False).mean()
    report.page("digits", "The digit trial", markdown(means.round(3).reset_index()))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("digits", __doc__, METHODS)
    parser.add_argument(
        "--weights", type=folder, help="ImageNet's ResNet-18 as a safetensors file, for `frozen`"
    )
    return run(plan, parse(parser, arguments), device_per_core=False)


if __name__ == "__main__":
    sys.exit(main())
