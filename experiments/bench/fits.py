"""The parts that time whole fits of about 2000 rows."""

from statistics import median

import numpy as np

import qsurv_jax as qs
from experiments.bench.rows import Measured, Row, Side
from experiments.bench.setting import THREADS, Bench, folds_of, in_words, mean_errors
from experiments.peers.exchange import Values
from experiments.sweep.methods import TITLES
from qsurv_jax.benchmarking.truth import STEP_METHODS

SPELLED_OUT = {
    "hidden": (32, 32),
    "rank": 16,
    "nodes": 15,
    "batch_size": 128,
    "patience": None,
    "ensemble": 1,
}
EQUAL_ERROR = 1.1
PEER_NOTE = (
    "pycox has the same rows, widths, activation, AdamW rates, batch size and epochs. It too validates on a "
    "stratified fifth after every epoch, keeps the best weights (in memory), and has Breslow's baseline "
    "inside its time. Its repeats use the quicker of one and two threads, and its first call one."
)


def qsurv(bench: Bench) -> Measured:
    data = bench.simulated()
    peer = _pycox(bench, "coxtime", data, bench.size(3, 1))
    spelled_out = SPELLED_OUT | {"epochs": bench.epochs}
    rows = [
        _against_pycox(bench, "QSurv fit, the simulation's settings", bench.simulation, "coxtime", peer, 10),
        _against_pycox(
            bench, "QSurv fit, that size under the default preset", spelled_out, "coxtime", peer, 6
        ),
    ]
    call = ", ".join(f"{name}={value}" for name, value in spelled_out.items())
    settings = f'The first row is `preset="paper-simulation"`, and the second `{call}`.'
    return rows, f"{settings} Each call has a new seed, and errors are means over the same seeds. {PEER_NOTE}"


def baselines(bench: Bench) -> Measured:
    rows = []
    for method in STEP_METHODS:
        peer = _pycox(bench, method, bench.simulated(), bench.size(3, 1))
        keywords = bench.simulation | {"method": method}
        rows.append(_against_pycox(bench, f"{TITLES[method]} fit", keywords, method, peer, 4))
    return rows, f"The simulation's settings, and 50 bins at quantiles for the discrete methods. {PEER_NOTE}"


def process(bench: Bench) -> Measured:
    data, runs = bench.simulated(), bench.size(3, 1)

    def waited(answer: Values) -> float:
        return answer["done"] - answer["launched"]

    def side(name: str, answers: list[Values], *, steps: bool) -> Side:
        accuracy = in_words(mean_errors(answers[0], data, 1, steps=steps))
        return Side(name, median(map(waited, answers)), accuracy=accuracy)

    def ours(keywords: Values) -> Side:
        answers = [bench.ours("tables:fit", **data, keywords=keywords, repeats=0) for _ in range(runs)]
        return side("QSurv", answers, steps=False)

    best = min((_pycox(bench, "coxtime", data, 0, (count,)) for count in reversed(THREADS)), key=waited)
    answers = [best, *(_pycox(bench, "coxtime", data, 0, (best["threads"],)) for _ in range(runs - 1))]
    peer = side(f"pycox CoxTime, {best['threads']} thread(s)", answers, steps=True)
    simulation, default = ours(bench.simulation), ours(bench.default)
    rows = [
        Row.faster("Whole process, the simulation's settings", simulation, peer, 1),
        Row("Whole process, a default fit", default.seconds, "s", default, at_most=15),
    ]
    return rows, (
        "From launching Python to holding the fitted model, with imports and compilation: the median of "
        f"{runs} process(es). pycox has the quicker of one and two threads."
    )


def sweep(bench: Bench) -> Measured:
    seeds, data = bench.size(20, 2), bench.simulated()
    tables = np.stack([bench.simulated(seed)["table"] for seed in range(seeds)])
    shared = {"tables": tables, "test": data["test"], "grid": data["grid"], "keywords": bench.simulation}
    sides = []
    for name, together in (("`fit_many` on all cores", True), ("one `fit` after another", False)):
        answer = bench.ours("tables:sweep", **shared, repeats=bench.size(3, 1), together=together)
        sides.append(Side.of(name, answer, in_words(mean_errors(answer, data, seeds, steps=False))))
    return [Row.faster(f"A {seeds}-seed sweep", sides[0], sides[1], 1.7)], (
        "The simulation's settings, with a new cohort for each seed. The first process calls "
        "`use_all_cores()`, and the second is an ordinary one."
    )


def soden(bench: Bench) -> Measured:
    data, repeats = bench.simulated(), bench.size(3, 1)
    sides, hazard = [], []
    for method in ("qsurv", "soden"):
        answer = bench.ours(
            "tables:fit", **data, keywords=bench.simulation | {"method": method}, repeats=repeats
        )
        scores = mean_errors(answer, data, repeats + 1, steps=False)
        sides.append(Side.of(TITLES[method], answer, in_words(scores)))
        hazard.append(scores["hazard"])
    void = "" if hazard[0] <= EQUAL_ERROR * hazard[1] else "QSurv's hazard error is larger"
    return [Row.faster("QSurv fit against our SODEN", sides[0], sides[1], 10, void)], (
        f"One network and the simulation's settings, with errors averaged over {repeats + 1} seeds. The "
        f"target also needs QSurv's hazard error to be at most {EQUAL_ERROR} times SODEN's."
    )


def cohort(bench: Bench) -> Measured:
    table = qs.datasets.load("metabric", folder=bench.data).astype(float).to_numpy()[: bench.size(None, 250)]
    held_out = folds_of(table) == 0
    seen, unseen = (qs.Outcome(*table[rows, -2:].T) for rows in (~held_out, held_out))
    grid = qs.metrics.integration_times(unseen, qs.metrics.horizons(seen, unseen)["full"])
    data, repeats = {"table": table[~held_out], "test": table[held_out, :-2], "grid": grid}, bench.size(2, 1)

    def side(name: str, answer: Values) -> Side:
        censoring = qs.metrics.censoring_survival(seen)
        curves = np.exp(-answer["cumulative_hazard"][: repeats + 1])
        ibs = [qs.metrics.integrated_brier_score(unseen, each, grid, censoring=censoring) for each in curves]
        return Side.of(name, answer, f"held-out IBS {np.mean(ibs):.4f}")

    peer = side("pycox CoxTime", _pycox(bench, "coxtime", data, repeats))
    ours = side("QSurv", bench.ours("tables:fit", **data, keywords=bench.simulation, repeats=repeats))
    note = "Real data, split 80/20, with the simulation's settings on both sides and no tuning."
    return [Row.faster("QSurv fit on METABRIC", ours, peer, None)], note


def _pycox(
    bench: Bench, method: str, data: Values, repeats: int, threads: tuple[int, ...] = THREADS
) -> Values:
    settings = {"folds": folds_of(data["table"]), "epochs": bench.epochs, "threads": threads}
    return bench.peer("pycox_models:fit", method=method, repeats=repeats, **data, **settings)


def _against_pycox(bench: Bench, work: str, keywords: Values, rival: str, peer: Values, target: float) -> Row:
    data, fits, method = bench.simulated(), len(peer["cumulative_hazard"]), keywords.get("method", "qsurv")
    answer = bench.ours("tables:fit", **data, keywords=keywords, repeats=fits)
    ours = Side.of(TITLES[method], answer, in_words(mean_errors(answer, data, fits, steps=method != "qsurv")))
    other = Side.of(f"pycox {TITLES[rival]}", peer, in_words(mean_errors(peer, data, fits, steps=True)))
    return Row.faster(work, ours, other, target)
