"""scikit-survival's concordance and random survival forest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sksurv.ensemble import RandomSurvivalForest
from sksurv.metrics import concordance_index_ipcw
from sksurv.util import Surv

from experiments.peers.exchange import Values
from experiments.peers.timing import Stopwatch, timed

Array = NDArray[Any]


def concordance(time: Array, event: Array, risk: Array, horizon: float, repeats: int) -> Values:
    outcome = Surv.from_arrays(event > 0, time)
    watch = Stopwatch(lambda _: concordance_index_ipcw(outcome, outcome, risk, tau=horizon)[0])
    return timed(watch, repeats) | {"index": float(watch.results[0])}


def forest(
    x: Array, time: Array, event: Array, test: Array, seed: int, trees: int, leaf: int, times: int
) -> Values:
    """The `survival` of the test rows at the forest's `times`.

    Every node stores a curve, so training times are rounded up to at most `times` of their quantiles.
    """
    if len(np.unique(time)) > times:
        knots = np.quantile(time, np.arange(1, times + 1) / times, method="inverted_cdf")
        time = knots[np.searchsorted(knots, time)]
    model = RandomSurvivalForest(trees, min_samples_leaf=leaf, n_jobs=-1, random_state=seed)
    model.fit(x, Surv.from_arrays(event > 0, time))
    survival = model.predict_survival_function(test, return_array=True)
    return {"times": model.unique_times_, "survival": survival}
