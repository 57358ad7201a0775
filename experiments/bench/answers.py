"""The parts that time predictions, concordance and large tables."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import qsurv_jax as qs
from experiments.bench.rows import Measured, Row, Side
from experiments.bench.setting import FAMILY, THREADS, Bench, folds_of
from qsurv_jax.benchmarking.truth import l1_error

Array = NDArray[Any]
COVARIATES = 10
SHAPE = 1.5


def curves(bench: Bench) -> Measured:
    rows, times = bench.size((2000, 500), (50, 20))
    data = bench.simulated(test_rows=rows, times=times)
    truth = qs.SIMULATORS[FAMILY].survival(pd.DataFrame({"x": data["test"][:, 0]}), data["grid"])

    def accuracy(survival: Array) -> str:
        return f"L1 survival {l1_error(survival, truth, data['grid']):.4f}"

    settings = {"folds": folds_of(data["table"]), "epochs": bench.epochs, "threads": THREADS}
    peer = bench.peer("pycox_models:curves", **data, **settings, repeats=bench.size(3, 1))
    answer = bench.ours("tables:curves", **data, keywords=bench.simulation, repeats=bench.size(15, 1))
    ours, work = (
        Side.of("QSurv", answer, accuracy(answer["survival"])),
        f"Curves, {rows} rows x {times} times",
    )
    others = [
        Side.of(f"pycox CoxTime, {way}", peer[way], accuracy(peer[f"{way}_survival"]))
        for way in ("plain", "pooled")
    ]
    return [Row.faster(work, ours, other, 20) for other in others], (
        "Plain is `predict_surv_df`, which runs the network at every event time, read off at the times asked "
        "for. Pooled first sums the baseline's steps onto those times, so that pycox runs it only there."
    )


def concordance(bench: Bench) -> Measured:
    rows = bench.size(20_000, 500)
    table = large_table(rows, seed=0)
    time, event = table[:, -2:].T.copy()
    data = {"time": time, "event": event, "risk": _risk(table), "horizon": float(np.quantile(time, 0.95))}
    peer = bench.peer("sksurv_models:concordance", **data, repeats=bench.size(3, 1))
    other, measured = Side.of("scikit-survival, risk score", peer, f"index {peer['index']:.6f}"), []
    for form, times in (("risk score", 0), ("curves at 500 times", 500)):
        answer = bench.ours("tables:concordance", **data, repeats=bench.size(5, 1), times=times)
        ours = Side.of("`metrics.concordance`", answer, f"index {answer['index']:.6f}")
        void = "" if abs(answer["index"] - peer["index"]) < 1e-5 else "the indices differ"
        measured.append(Row.faster(f"Concordance, {rows:,} rows, {form}", ours, other, 5, void))
    return measured, (
        "Uncapped censoring weights, estimated inside the call, up to the 95th percentile of follow-up. "
        "scikit-survival has no form for curves, so both rows stand against its risk score."
    )


def scale(bench: Bench) -> Measured:
    sizes, test, grid = (
        bench.size((100_000, 1_000_000), (300, 3000)),
        large_table(2000, 1),
        np.linspace(0.1, 2, 20),
    )
    truth = np.exp(-np.outer(np.exp(_risk(test)), grid**SHAPE))
    shared = {"test": test[:, :-2], "grid": grid, "keywords": bench.default, "repeats": bench.size(2, 1)}
    fit, predict, both, memory = [], [], [], []
    for rows in sizes:
        answer, name = bench.ours("tables:scale", table=large_table(rows, 0), **shared), f"{rows:,} rows"
        accuracy = f"L1 survival {l1_error(answer['survival'], truth, grid):.4f}"
        fit.append(Side.of(f"{name}, {answer['epochs']} epochs over all members", answer["fit"], accuracy))
        predict.append(Side.of(name, answer["predict"], accuracy))
        both.append(Side(name, None, fit[-1].seconds + predict[-1].seconds, 1, accuracy))
        memory.append(Row(f"Peak memory, {name}", answer["peak"] / 2**30, "GiB", at_most=3))
    measured = [
        Row.slower("Ten times the rows: fit and predict", both[1], both[0], 10),
        Row.slower("Ten times the rows: the fit alone", fit[1], fit[0], None),
        Row.slower("Ten times the rows: predicting alone", predict[1], predict[0], None),
    ]
    return measured + memory, (
        f"A simulated Weibull cohort with {COVARIATES} covariates and a risk that is not linear. A default "
        "fit is timed once, after a one-epoch fit has compiled it. Every row is then predicted at "
        f"{len(grid)} times. Memory is the peak resident size of the whole process."
    )


def large_table(rows: int, seed: int) -> Array:
    """Covariates, time and event, under the cumulative hazard `exp(risk) * t ** SHAPE`."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, COVARIATES))
    failure = (random.standard_exponential(rows) / np.exp(_risk(x))) ** (1 / SHAPE)
    censoring = random.uniform(0, 4, rows)
    return np.column_stack([x, np.minimum(failure, censoring), failure <= censoring])


def _risk(x: Array) -> Array:
    return 0.5 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * x[:, 2] * x[:, 3] + 0.5 * np.sin(2 * x[:, 4])
