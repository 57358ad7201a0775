"""Pairs of inputs that interact, admitted only on clear evidence.

A network needs several times as many events to find an interaction as a test of that one product does.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.classical.penalised_cox import PenalisedFit
from qsurv_jax.classical.terms import Terms
from qsurv_jax.models.anchor import Factors, Products

MOST_INPUTS = 200
"""Wider tables have too many pairs for their rows."""
PRIOR_DEVIATION = 0.4
"""Of the coefficient of a product that has an effect."""
BEND_DOUBT = 0.5
"""Added to the log odds against a product for each of its factors that is bent."""
SHORTLIST = 12
LEAST_DEVIATION = 0.5
"""Products are scaled to a deviation of one, but not from below this, which would inflate a rare one."""


def find_interactions(
    x: NDArray[np.float32], width: int, terms: Terms, weight: Floats, z: Floats, fits: Sequence[PenalisedFit]
) -> Products | None:
    """The products that some cause's additive fit lacks, among the last `width` inputs and their bends.

    Args:
        z: The centred columns of `terms`, on which the `fits` were made.
    """
    if not 2 <= width <= MOST_INPUTS:
        return None
    inputs = np.array([*range(x.shape[1] - width, x.shape[1]), *(each.input for each in terms.shapes)])
    factors = Factors(inputs, weight @ x[:, inputs] / weight.sum(), np.arange(len(inputs)) >= width)
    pairs = np.argwhere(np.triu(terms.term[inputs, None] != terms.term[inputs]))
    # The odds against a pair are the number of its kind: with no bend, one or two.
    bends = factors.bent[pairs].sum(axis=1)
    doubts = np.log(np.bincount(bends)[bends] + 1) + BEND_DOUBT * bends
    values = factors(x)
    admitted = sorted({place for fit in fits for place in _admitted(values, pairs, doubts, z, fit)})
    if not admitted:
        return None
    pairs = pairs[admitted]
    columns = values[:, pairs].prod(axis=-1)
    columns -= weight @ columns / weight.sum()
    deviations = np.maximum(np.sqrt(weight @ columns**2 / weight.sum()), LEAST_DEVIATION)
    chosen = Factors(inputs[pairs], factors.centres[pairs], factors.bent[pairs])
    return Products(chosen, np.diag(1 / deviations))


def _admitted(
    factors: Floats, pairs: NDArray[np.intp], doubts: Floats, z: Floats, fit: PenalisedFit
) -> list[int]:
    """Places in `pairs`, taken one at a time while a Bayes factor passes the odds against it."""
    if fit.posterior is None or not len(pairs):
        return []
    point = fit.point
    residuals, squares = point.gradient(), factors**2
    expected = np.maximum(point.likelihood.observed - residuals, 0)
    # Every pair is screened by two matrix products, which leave out what the additive terms explain.
    rough = _log_bayes_factors((factors.T * residuals) @ factors, (squares.T * expected) @ squares)
    shortlist = np.argsort(doubts - rough[*pairs.T], kind="stable")[:SHORTLIST]

    columns = factors[:, pairs[shortlist]].prod(axis=-1)
    curved = point.curvature_times(columns)
    shared = z.T @ curved
    explained = fit.posterior.covariance_times(shared)
    # The additive fit stops a little short of its mode, and what is left of its gradient is no evidence.
    pull = residuals @ columns - (residuals @ z - fit.coefficients / fit.variance) @ explained
    information = columns.T @ curved - shared.T @ explained
    admitted: list[int] = []
    for _ in shortlist:
        evidence = _log_bayes_factors(pull, np.maximum(np.diag(information), 0)) - doubts[shortlist]
        evidence[admitted] = -np.inf
        best = int(evidence.argmax())
        if not evidence[best] > 0:
            break
        admitted.append(best)
        carried = information[best] / (information[best, best] + PRIOR_DEVIATION**-2)
        pull, information = pull - carried * pull[best], information - np.outer(carried, information[best])
    return shortlist[admitted].tolist()


def _log_bayes_factors(pull: Floats, information: Floats) -> Floats:
    """Of a normal prior against a coefficient of zero, for a quadratic log-likelihood."""
    variance = PRIOR_DEVIATION**2
    return (pull**2 / (information + 1 / variance) - np.log1p(information * variance)) / 2
