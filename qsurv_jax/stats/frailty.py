"""A gamma frailty, with mean 1 and variance v, that multiplies the hazards of all the rows of a cluster.

A cluster enters through its number of events D, and the number A that is expected at a frailty of one.

References:
    Duchateau and Janssen (2008), The Frailty Model, chapter 2.
"""

import numpy as np
import scipy

from qsurv_jax._base.arrays import Floats


def log_integrated_likelihood(variance: float, observed: Floats, expected: Floats) -> float:
    """The sum over clusters of `log E[u^D exp(-u A)]`: their log-likelihood, less the events' log hazards.

    It is `log Gamma(1/v + D) - log Gamma(1/v) + D log v - (1/v + D) log(1 + v A)`.
    """
    shape = 1 / variance
    rising = (
        scipy.special.gammaln(shape + observed) - scipy.special.gammaln(shape) + observed * np.log(variance)
    )
    return float(np.sum(rising - (shape + observed) * np.log1p(variance * expected)))


def posterior_mean(variance: float, observed: Floats, expected: Floats) -> Floats:
    """Each cluster's expected frailty given its events, `(1 + v D) / (1 + v A)`."""
    return (1 + variance * observed) / (1 + variance * expected)


def variance_score(variance: float, observed: Floats, expected: Floats) -> float:
    """The derivative of `log_integrated_likelihood` in the variance."""
    shape = 1 / variance
    rising = scipy.special.digamma(shape + observed) - scipy.special.digamma(shape)
    in_shape = rising - np.log1p(variance * expected) + (expected - observed) / (shape + expected)
    return -(shape**2) * float(np.sum(in_shape))
