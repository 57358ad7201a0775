"""A change of a fitted hazard for a new site: `log h'(t | x) = log_factor(t) + slope * log h(t | x)`."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from qsurv_jax.core.method import AnyState
from qsurv_jax.core.piecewise import TINY, Pieces, pieces_through
from qsurv_jax.core.quadrature import gauss_legendre

MAX_LOG_HAZARD = 55.0


class Recalibration(NamedTuple):
    """The two terms of that formula. A state holds each with the prefix `recalibration_`.

    Attributes:
        slope: For each cause.
        log_factor: At the `piece_nodes`, as (2, causes, pieces).
    """

    slope: PyTree
    log_factor: PyTree

    @classmethod
    def of(cls, state: AnyState) -> Self | None:
        """The recalibration in a state, if it has one."""
        names = [f"recalibration_{name}" for name in cls._fields]
        return cls(*(state[name] for name in names)) if names[0] in state else None

    def as_state(self) -> dict[str, PyTree]:
        """The entries that `of` reads. Their names are part of the stored format."""
        return {f"recalibration_{name}": value for name, value in self._asdict().items()}

    def after(self, earlier: "Recalibration | None") -> "Recalibration":
        """The one change that the earlier one, followed by this one, amounts to."""
        if earlier is None:
            return self
        return Recalibration(
            self.slope * earlier.slope, self.log_factor + self.slope[:, None] * earlier.log_factor
        )

    def applied(self, pieces: Pieces, knots: Array) -> Pieces:
        """The changed hazard. Where there was none, there still is none."""
        mean = pieces.mass / jnp.maximum(jnp.diff(knots), TINY)
        at_nodes = []
        for node, log_factor in zip(gauss_legendre(2)[0], self.log_factor, strict=True):
            hazard = jnp.maximum(mean * (1 + pieces.tilt * float(2 * node - 1)), TINY)
            at_nodes.append(jnp.minimum(log_factor + self.slope[:, None] * jnp.log(hazard), MAX_LOG_HAZARD))
        mass, tilt = pieces_through(at_nodes[0], at_nodes[1], knots)
        return Pieces(jnp.where(mean > TINY, mass, 0), tilt)
