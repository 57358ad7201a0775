"""A Cox model's hazard ratios, with intervals."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome
from qsurv_jax._base.weighting import Weighting, subject_weights
from qsurv_jax.classical.penalised_cox import PenalisedFit
from qsurv_jax.classical.posterior import expand_about
from qsurv_jax.classical.terms import Terms
from qsurv_jax.data.encoding.covariates import Column

CONTRASTS_A_BLOCK = 512


class Contrast(NamedTuple):
    """A change of one covariate, and the inputs of that covariate before and after it, as (2, width)."""

    column: Hashable
    reference: Any
    value: Any
    inputs: Floats


def contrasts(column: Column, quartiles: list[float] | None) -> Iterator[Contrast]:
    """Each level against the first; a number between `quartiles`, or by default for one unit more."""
    if column.kind == "categorical":
        levels = [*column.categories, "missing"][: column.width]
        for at in range(1, column.width):
            inputs = (np.arange(column.width) == np.array([[0], [at]])).astype(float)
            yield Contrast(column.name, levels[0], levels[at], inputs)
        return
    inputs = np.zeros((2, column.width))
    if quartiles is None:
        inputs[1, 0] = 1 / column.scale
        yield Contrast(column.name, "any value", "one more", inputs)
    else:
        column.encode(pd.Series(quartiles), inputs)  # type: ignore[arg-type]
        yield Contrast(column.name, quartiles[0], quartiles[1], inputs)
    if column.missing:
        yield Contrast(column.name, "mean", "missing", np.array([[0.0, 0.0], [0.0, 1.0]]))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the intervals of a fit rest on.

    Attributes:
        x: The inputs of the fitted rows.
        robust: How to read the weights in Lin and Wei's variance; None for the model's own variance.
    """

    x: NDArray[np.float32]
    terms: Terms
    outcome: Outcome
    robust: Weighting | None

    def table(self, fit: PenalisedFit, changes: list[tuple[int, Contrast]], level: float) -> pd.DataFrame:
        """A row for each contrast, which comes with the place of its covariate's first input."""
        z = self.terms(self.x)
        z -= z.mean(axis=0)
        posterior = expand_about(fit.point, z)(fit.variance)
        estimate, variance = np.zeros((2, len(changes)))
        for start in range(0, len(changes), CONTRASTS_A_BLOCK):
            block = slice(start, start + CONTRASTS_A_BLOCK)
            change = self._change_in_columns(changes[block])
            direction = posterior.covariance_times(change)
            estimate[block], variance[block] = fit.coefficients @ change, np.sum(change * direction, axis=0)
            if self.robust is not None:
                variance[block] += self._excess_variance(fit, z @ direction)
        error = np.sqrt(np.maximum(variance, 0))
        margin = ndtri((1 + level) / 2) * error
        names = pd.Index([contrast.column for _, contrast in changes], name="column", tupleize_cols=False)
        labels = [(contrast.reference, contrast.value) for _, contrast in changes]
        table = pd.DataFrame(labels, names, ["reference", "value"], dtype=object)
        with np.errstate(over="ignore"):
            limits = {"lower": np.exp(estimate - margin), "upper": np.exp(estimate + margin)}
            table = table.assign(hazard_ratio=np.exp(estimate), **limits)
        return table.assign(log_ratio=estimate, standard_error=error)

    def _change_in_columns(self, changes: list[tuple[int, Contrast]]) -> Floats:
        before, after = inputs = np.zeros((2, len(changes), self.x.shape[1]))
        for row, (start, contrast) in enumerate(changes):
            inputs[:, row, start : start + contrast.inputs.shape[1]] = contrast.inputs
        return (self.terms(after) - self.terms(before)).T

    def _excess_variance(self, fit: PenalisedFit, influence: Floats) -> Floats:
        """The variance of the subjects' scores, less what the model takes it to be."""
        subject = self.outcome.subject
        scores = sparse.csr_array((np.ones(len(subject)), (subject, np.arange(len(subject)))))
        squares = (scores @ fit.point.scores(influence)) ** 2
        if self.robust == "counts":
            squares /= subject_weights(self.outcome)[:, None]
        return squares.sum(axis=0) - np.sum(influence * fit.point.curvature_times(influence), axis=0)
