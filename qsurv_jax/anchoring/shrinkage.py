"""How much of the network's departure to keep."""

import os

import numpy as np
from numpy.typing import NDArray

from qsurv_jax.arrays import Floats
from qsurv_jax.methods.anchored import CELLS, cell_middles, cosines

K = lambda name, default: eval(os.environ.get(name, repr(default)))
BANDS = (0, 1, 3, 6, CELLS)
DOUBT, MOST, PRIOR_MEAN, PRIOR_SD = 1.0, 1.5, 0.7, 0.5


def kept_shares(departure: Floats, expected: Floats, observed: Floats, cell: NDArray[np.intp]) -> Floats:
    if not observed.any():
        return np.zeros(CELLS)
    band = np.searchsorted(BANDS, np.arange(CELLS), "right") - 1
    waves = cosines(cell_middles(), np)
    parts = np.stack([departure[:, band == each] @ waves[band == each] for each in range(len(BANDS) - 1)])
    events = np.bincount(cell, observed, CELLS)
    seen = parts[:, np.arange(len(cell)), cell] @ observed
    shares = np.full(len(parts), PRIOR_MEAN)
    for _ in range(2):
        risk = expected * np.exp(np.tensordot(shares, parts, 1))
        risk /= np.maximum(risk.sum(axis=0), 1e-300)
        weighted = parts * risk
        means = weighted.sum(axis=1)
        information = (weighted * events).reshape(len(parts), -1) @ parts.reshape(len(parts), -1).T - (
            means * events
        ) @ means.T
        pull = seen - means @ events + information @ shares
        shares = np.linalg.solve(
            information + np.eye(len(parts)) / PRIOR_SD**2, pull + PRIOR_MEAN / PRIOR_SD**2
        )
    return average(information, pull)[band]


def average(information, pull):
    size = len(pull)
    found, evidence = [np.zeros(size)], [0.0]
    for code in range(1, 2**size):
        on = np.flatnonzero(code >> np.arange(size) & 1)
        precision = information[np.ix_(on, on)] + np.eye(len(on)) / PRIOR_SD**2
        target = pull[on] + PRIOR_MEAN / PRIOR_SD**2
        shares = np.zeros(size)
        shares[on] = np.linalg.solve(precision, target)
        found.append(shares.clip(0, MOST))
        height = shares[on] @ target - len(on) * (PRIOR_MEAN / PRIOR_SD) ** 2
        evidence.append((height - np.linalg.slogdet(precision * PRIOR_SD**2)[1]) / 2 - DOUBT * len(on))
    weights = np.exp(np.array(evidence) - max(evidence))
    return weights @ np.array(found) / weights.sum()
