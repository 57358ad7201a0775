"""The digit trial: QSurv's heads and the other methods on real pixels, with known hazards."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

import qsurv_jax as qs
from data_prep.digits import SIDE, Digits, load_digits
from experiments.digits.models import DEFAULT, MODELS, SHARED
from experiments.digits.outputs import write
from experiments.digits.scoring import clusters, scores
from experiments.sweep import Cell, Result, Store, Study, defaults_digest, fingerprint, run
from experiments.sweep.options import parse, sweep_parser, with_defaults
from experiments.weights import WEIGHTS_HELP, Weights

QUICK = {"seeds": 1, "epochs": 6}
FULL = {"seeds": 5, "epochs": 30}


def plan(options: Namespace) -> Study:
    options = with_defaults(options, methods=DEFAULT, **FULL if options.full else QUICK)
    weights, digits = Weights.named(options.weights), load_digits()
    if "frozen" in options.methods and weights.pretrained is None:
        raise qs.InputError("The method `frozen` needs trained weights. Leave out --weights random.")
    cells = []
    for seed in range(options.seeds):
        data = fingerprint(digits.trial(seed)[0]) + weights.digest
        for name in options.methods:
            budget = SHARED | {"epochs": options.epochs} if MODELS[name].trains_backbone else {}
            settings = {"defaults": defaults_digest(), "keywords": budget | MODELS[name].keywords}
            cells.append(Cell("digits", name, seed, settings, data))
    note = (
        f"The images are real (MNIST) and the times are simulated. ResNet-18 starts from {weights.words}, "
        f"and trains for at most {options.epochs} epoch(s), with {options.seeds} seed(s) and no search."
    )
    return Study(
        name="digits",
        label=f"{options.seeds}seeds-{options.epochs}epochs",
        notes=[note],
        cells=cells,
        compute=partial(compute, digits, weights),
        write=write,
        side_by_side=False,
    )


def compute(digits: Digits, weights: Weights, cells: Sequence[Cell], store: Store) -> list[Result]:
    (cell,) = cells
    training, test = digits.trial(cell.seed)
    if cell.method == "kaplan-meier":
        return [{"scores": scores(qs.fit_reference(training, method="kaplan-meier"), test)}]
    keywords: dict[str, Any] = {"seed": cell.seed, "progress": sys.stderr.isatty()}
    if cell.method != "digit":
        keywords |= {"image": "image", "image_reader": digits.read, "image_size": SIDE}
        keywords |= {"features": [], "pretrained": weights.pretrained}
    model = qs.fit(training, **keywords | cell.settings["keywords"])
    return [{"scores": scores(model, test), "clusters": clusters(model, test)}]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = sweep_parser("digits", __doc__, MODELS)
    parser.add_argument("--weights", default="imagenet", help=f"{WEIGHTS_HELP} (default: imagenet)")
    return run(plan, parse(parser, arguments), device_per_core=False)


if __name__ == "__main__":
    sys.exit(main())
