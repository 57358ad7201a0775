"""Ridge Cox with a cross-validated penalty, as an estimator for `qs.benchmark`."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold

import qsurv_jax as qs
from qsurv_jax._base.arrays import Floats
from qsurv_jax.stats.cox import Ridge, fit_cox
from qsurv_jax.stats.exact_cox import fit_ridge
from qsurv_jax.stats.partial_likelihood import PartialLikelihood

STRENGTHS = np.logspace(0, 6, 13)
FOLDS = 5


class RidgeCox:
    """The Cox model of standardised columns, with Breslow's ties and the penalty `strength / 2 * |beta|^2`.

    The strength has the best cross-validated partial likelihood: over the folds, the sum of the log partial
    likelihood of all rows less that of the rows which were fitted.

    References:
        Verweij and van Houwelingen (1993), Cross-validation in survival analysis, Statistics in Medicine 12.
    """

    def fit(self, x: Floats, y: np.ndarray) -> Self:
        """Choose the strength, and fit all the rows. `y` has the fields `time` and `event`."""
        outcome = qs.Outcome(y["time"], y["event"])
        self.strength_ = STRENGTHS[np.argmax(_cross_validated_likelihoods(x, outcome))]
        self.cox_ = fit_cox(x, outcome, penalty=Ridge(self.strength_))
        return self

    def predict_survival_function(self, x: Floats) -> pd.DataFrame:
        """The survival curves, with a row for each event time and a column for each row of `x`."""
        times, log_increments = self.cox_.baseline()
        log_risk = (x - self.cox_.centre) @ self.cox_.coefficients[0]
        return pd.DataFrame(np.exp(-np.cumsum(np.exp(log_increments + log_risk), axis=0)), times)


def _cross_validated_likelihoods(x: Floats, outcome: qs.Outcome) -> Floats:
    """One for each of the `STRENGTHS`."""
    varying = x[:, np.ptp(x, axis=0) > 0]
    z = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    of_all = PartialLikelihood(outcome, outcome.event > 0, ties="breslow")
    totals = np.zeros(len(STRENGTHS))
    for rows, _ in StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(z, outcome.event):
        # Every fit lies in the span of its rows, so the columns are rotated into that span once.
        rotated = z @ np.linalg.qr(z[rows].T).Q
        of_fitted = PartialLikelihood(outcome[rows], outcome.event[rows] > 0, ties="breslow")
        for index, strength in enumerate(STRENGTHS):
            fit = fit_ridge(rotated[rows], of_fitted, strength)
            totals[index] += of_all.at(rotated @ fit.coefficients).value - fit.evaluation.value
    return totals
