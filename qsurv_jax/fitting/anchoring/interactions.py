"""Pairs of inputs that interact, admitted only on clear evidence.

A network needs several times as many events to find an interaction as a test of that one product does.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.classical.penalised_cox import PenalisedFit
from qsurv_jax.models.anchor import Products

MOST_INPUTS = 200
"""Wider tables have too many pairs for their rows."""
PRIOR_DEVIATION = 0.4
"""Of the coefficient of a product that has an effect."""
SHORTLIST = 12
LEAST_DEVIATION = 0.5
"""Products are scaled to a deviation of one, but not from below this, which would inflate a rare one."""


def find_interactions(
    x: NDArray[np.float32], inputs: int, weight: Floats, z: Floats, fits: Sequence[PenalisedFit]
) -> Products | None:
    """The products of the last `inputs` columns of `x` that some cause's additive fit on `z` lacks."""
    if not 2 <= inputs <= MOST_INPUTS:
        return None
    first = x.shape[1] - inputs
    centres = weight @ x / weight.sum()
    factors = Products.factors(x[:, first:], centres[first:])
    pairs = np.array(sorted({pair for fit in fits for pair in _admitted(factors, z, fit)}), np.intp)
    if not len(pairs):
        return None
    columns = factors[:, pairs].prod(axis=-1)
    deviations = np.sqrt(np.diag(np.atleast_2d(np.cov(columns.T, aweights=weight, bias=True))))
    return Products(
        first + pairs, centres[first + pairs], np.diag(1 / np.maximum(deviations, LEAST_DEVIATION))
    )


def _admitted(factors: Floats, z: Floats, fit: PenalisedFit) -> list[tuple[int, int]]:
    """One pair at a time, while its Bayes factor passes the odds against it: the number of pairs."""
    if fit.posterior is None:
        return []
    point = fit.point
    pairs = np.column_stack(np.triu_indices(factors.shape[1], 1))
    doubt, residuals, squares = np.log(len(pairs) + 1), point.gradient(), factors**2
    expected = np.maximum(point.likelihood.observed - residuals, 0)
    # Every pair is screened by two matrix products, which leave out what the additive terms explain.
    rough = _log_bayes_factors((factors.T * residuals) @ factors, (squares.T * expected) @ squares)
    pairs = pairs[np.argsort(-rough[*pairs.T], kind="stable")[:SHORTLIST]]

    columns = factors[:, pairs].prod(axis=-1)
    curved = point.curvature_times(columns)
    shared = z.T @ curved
    explained = fit.posterior.covariance_times(shared)
    # The additive fit stops a little short of its mode, and what is left of its gradient is no evidence.
    pull = residuals @ columns - (residuals @ z - fit.coefficients / fit.variance) @ explained
    information = columns.T @ curved - shared.T @ explained
    admitted: list[int] = []
    for _ in pairs:
        evidence = _log_bayes_factors(pull, np.maximum(np.diag(information), 0))
        evidence[admitted] = -np.inf
        best = int(evidence.argmax())
        if not evidence[best] > doubt:
            break
        admitted.append(best)
        carried = information[best] / (information[best, best] + PRIOR_DEVIATION**-2)
        pull, information = pull - carried * pull[best], information - np.outer(carried, information[best])
    return [(first, second) for first, second in pairs[admitted].tolist()]


def _log_bayes_factors(pull: Floats, information: Floats) -> Floats:
    """Of a normal prior against a coefficient of zero, for a quadratic log-likelihood."""
    variance = PRIOR_DEVIATION**2
    return (pull**2 / (information + 1 / variance) - np.log1p(information * variance)) / 2
