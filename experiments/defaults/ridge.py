"""Ridge Cox with a cross-validated penalty, written apart from the library so that it can judge it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import qsurv_jax as qs
from qsurv_jax._base.arrays import Floats

FOLDS = 5
NEWTON_STEPS = 30
PENALTIES = np.geomspace(1e5, 0.1, 19)


def ridge_cox(training: pd.DataFrame, test: pd.DataFrame, seed: int) -> Callable[[Floats], Floats]:
    """A function from times to the test rows' survival under ridge Cox regression.

    The penalty has the best cross-validated partial likelihood of Verweij and van Houwelingen. Ties and the
    baseline are Breslow's.
    """
    training = training.sort_values("time", kind="stable")
    time, event = training["time"].to_numpy(float), training["event"].to_numpy(float)
    x, test_x = _standardised(training, test)
    if x.shape[1] > len(x):  # The coefficients lie in the span of the rows.
        span = np.linalg.qr(x.T)[0]
        x, test_x = x @ span, test_x @ span

    fold = qs.assign_folds(qs.Outcome(time, event), FOLDS, seed=seed)
    gains = np.zeros(len(PENALTIES))
    for rows in (fold != held for held in range(FOLDS)):
        beta = np.zeros(x.shape[1])
        for index, penalty in enumerate(PENALTIES):
            beta = _fit(x[rows], time[rows], event[rows], penalty, beta)
            risk = x @ beta
            gains[index] += _likelihood(risk, time, event) - _likelihood(risk[rows], time[rows], event[rows])
    beta = _fit(x, time, event, PENALTIES[np.nanargmax(gains)], np.zeros(x.shape[1]))

    steps = pd.Series(event / _at_risk(np.exp(x @ beta), time)).groupby(time).sum()
    baseline, risk = np.append(0, steps.cumsum()), np.exp(test_x @ beta)
    return lambda times: np.exp(-np.outer(risk, baseline[np.searchsorted(steps.index, times, "right")]))


def _standardised(training: pd.DataFrame, test: pd.DataFrame) -> tuple[Floats, Floats]:
    """Numbers are standardised, with the mean and an indicator where missing. Categories are one-hot."""
    table = pd.concat([training, test]).drop(columns=["time", "event"])
    numbers = table.select_dtypes("number")
    seen = numbers.iloc[: len(training)]
    parts = [
        ((numbers - seen.mean()) / seen.std().replace(0, 1)).fillna(0),
        numbers.isna().loc[:, seen.isna().any()],
    ]
    labels = table.columns.difference(numbers.columns)
    if len(labels):
        parts.append(pd.get_dummies(table[labels].astype("category"), dummy_na=True))
    x = np.hstack([part.to_numpy(float) for part in parts])
    x -= x[: len(training)].mean(axis=0)
    return x[: len(training)], x[len(training) :]


def _at_risk(values: Floats, time: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1][np.searchsorted(time, time)]


def _likelihood(risk: Floats, time: Floats, event: Floats) -> float:
    return float(event @ (risk - np.log(_at_risk(np.exp(risk), time))))


def _fit(x: Floats, time: Floats, event: Floats, penalty: float, beta: Floats) -> Floats:
    for _ in range(NEWTON_STEPS):
        risk = np.exp(x @ beta)
        total = _at_risk(risk, time)
        expected = risk * np.cumsum(event / total)[np.searchsorted(time, time, "right") - 1]
        means = (_at_risk(x * risk[:, None], time) / total[:, None])[event > 0]
        information = (x.T * expected) @ x - means.T @ means + penalty * np.eye(len(beta))
        step = np.linalg.solve(information, (event - expected) @ x - penalty * beta)
        change = np.abs(x @ step).max()
        beta = beta + step / max(change / 2, 1)
        if change < 1e-3:
            break
    return beta
