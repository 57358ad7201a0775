"""What a user waits for. Only names of the first release are used, so that either release can run it."""

import qsurv_jax as qs
from experiments.bench.work.tables import Array, covariates, frame_of
from experiments.peers.exchange import Values
from experiments.peers.timing import Stopwatch, timed


def fit(table: Array, test: Array, grid: Array, keywords: Values, repeats: int) -> Values:
    """As in a notebook: the first call includes whatever the library has yet to import."""
    frame = frame_of(table)
    watch = Stopwatch(lambda seed: qs.fit(frame, seed=seed, progress=False, **keywords))
    return timed(watch, repeats) | {"survival": watch.results[0].survival(covariates(test), grid)}


def predict(model: str, test: Array, grid: Array, repeats: int) -> Values:
    loaded, rows = qs.load(model), covariates(test)
    watch = Stopwatch(lambda _: loaded.survival(rows, grid)[:1000].copy())
    return timed(watch, repeats) | {"survival": watch.results[0]}
