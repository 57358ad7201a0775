"""The normal approximation to a penalised Cox fit, worked in whichever is fewer: columns or rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax.classical.partial_likelihood import Point


class Posterior(ABC):
    """Of coefficients with independent normal priors, under a likelihood taken as quadratic.

    Attributes:
        mode: The coefficients after one Newton step.
        determined: How far the data decide each coefficient, from 0 to 1. The sum is the degrees of freedom.
    """

    mode: Floats
    determined: Floats

    @abstractmethod
    def covariance_times(self, columns: Floats) -> Floats:
        """The coefficients' covariance matrix times `columns`."""


def expand_about(point: Point, z: Floats) -> Callable[[Floats], Posterior]:
    """From the priors' variances to the posterior. What does not depend on them is done once."""
    target = point.gradient() + point.curvature_times(point.risk[:, None])[:, 0]
    if z.shape[1] <= len(z):
        information, pull = point.information(z), target @ z
        return lambda variance: _ByColumns(information, pull, variance)
    curvature = point.curvature_times(np.eye(len(z)))
    return lambda variance: _ByRows(z, curvature, target, variance)


class _ByColumns(Posterior):
    def __init__(self, information: Floats, pull: Floats, variance: Floats) -> None:
        # On the priors' scale the matrix is well conditioned, however small some variances are.
        scale = np.sqrt(np.outer(variance, variance))
        inverse = _inverse(information * scale + np.eye(len(variance)))
        self._covariance = inverse * scale
        self.mode = self._covariance @ pull
        self.determined = np.clip(1 - np.diag(inverse), 0, 1)

    def covariance_times(self, columns: Floats) -> Floats:
        return self._covariance @ columns


class _ByRows(Posterior):
    """By Woodbury's identity."""

    def __init__(self, z: Floats, curvature: Floats, target: Floats, variance: Floats) -> None:
        self._scale = np.sqrt(variance)
        self._scaled = scaled = z * self._scale
        system = np.eye(len(z)) + curvature @ (scaled @ scaled.T)
        solved = np.linalg.solve(system, np.column_stack([target, curvature]))
        self._learnt = solved[:, 1:] @ scaled
        self.mode = self._scale * (solved[:, 0] @ scaled)
        self.determined = np.clip(np.einsum("ij,ij->j", scaled, self._learnt), 0, 1)

    def covariance_times(self, columns: Floats) -> Floats:
        scaled = self._scale[:, None] * columns
        return self._scale[:, None] * (scaled - self._scaled.T @ (self._learnt @ scaled))


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix. By halves, it is matrix products, and several times quicker than LU."""
    half = len(matrix) // 2
    if half < 64:
        return np.asarray(np.linalg.inv(matrix), float)
    first = _inverse(matrix[:half, :half])
    carried = first @ matrix[:half, half:]
    second = _inverse(matrix[half:, half:] - matrix[half:, :half] @ carried)
    corner = -carried @ second
    return np.block([[first - corner @ carried.T, corner], [corner.T, second]])
