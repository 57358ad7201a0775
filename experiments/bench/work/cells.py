"""The CPU time of a benchmark, and of its fits alone."""

import time

import qsurv_jax as qs
from experiments.bench.work.tables import Array, frame_of
from experiments.peers.exchange import Values

FOLDS = 5


def cell(table: Array, keywords: Values, repeats: int) -> Values:
    """The CPU seconds of each, taken in turn. A first round, which compiles, is left out."""
    frame = frame_of(table)
    fold = qs.assign_folds(qs.Outcome(frame["time"], frame["event"]), FOLDS)
    calls = [{"frame": frame[fold != number]} | keywords for number in range(FOLDS)]
    tests = [frame[fold == number] for number in range(FOLDS)]

    def fit_and_evaluate() -> None:
        for model, test in zip(qs.fit_many(calls, progress=False), tests, strict=True):
            model.evaluate(test, horizons=[frame["time"].quantile(0.9)])

    work = {
        "fit": lambda: qs.fit_many(calls, progress=False),
        "fit_and_evaluate": fit_and_evaluate,
        "benchmark": lambda: qs.benchmark({"model": keywords}, [frame], folds=FOLDS, progress=False),
    }
    seconds: Values = {name: [] for name in work}
    for _ in range(1 + repeats):
        for name, function in work.items():
            started = time.process_time()
            function()
            seconds[name].append(time.process_time() - started)
    return {name: values[1:] for name, values in seconds.items()}
