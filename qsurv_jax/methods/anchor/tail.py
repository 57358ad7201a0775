"""The tail of a subject's hazard: the times at which nobody like them is still at risk.

The baseline there is fitted to subjects at lower risk, and the hazard ratio to them rests on no data. Under
proportional hazards the earlier ratio holds all the same. But where hazard ratios fade, they go on fading
unseen, and a rising baseline carries the subject's hazard far too high. So it is then held under a ceiling,
the highest level that it had while data supported it:

    levelled(t) = (1 - weight) h(t) + weight min(h(t), ceiling(t))
    ceiling(t)  = max over u <= t of max(support(u) h(u), min(h(u), frontier(u)))

- The *frontier* is the hazard that `MIN_AT_RISK` of the training rows at risk reach or exceed.
- The *support* is `1 - max(0, 1 - n / MIN_EXPECTED)^2`. Here `n` is the expected number at risk or yet to
  enter, had everyone in the study been like this subject and none been censored.
- The *weight* is the evidence that hazard ratios fade. It is zero if the data favour proportional hazards.

A hazard is thus changed only where it rises, and both the expected and the observed number at risk are small.
It is the constant hazard with which a survival curve is commonly completed past the end of follow-up, begun
at each subject's own end of data.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, overlap
from qsurv_jax.core.fitted import MAX_MASS
from qsurv_jax.core.method import AnyState
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import TINY, Pieces
from qsurv_jax.methods.anchor.baseline import MAX_LOG_HAZARD, TimeGrid

MIN_AT_RISK = 5.0
"""If under twice as many are at risk in all, half of them suffice."""
MIN_EXPECTED = 20.0
"""It is the larger, since only some of a cohort are like any one subject."""
MAX_FRACTION = 0.1
"""Of a small cohort, this fraction suffices in place of `MIN_EXPECTED`."""


class Tail(NamedTuple):
    """What a fitted model knows of who was at risk. A state holds each field with the prefix `tail_`.

    Attributes:
        weight: Of the ceiling, from 0 to 1, for each cause.
        entrants: The number of subjects who join the risk set in each piece.
        log_frontier: The frontier's log ratio to the baseline, as (causes, pieces).
    """

    weight: PyTree
    entrants: PyTree
    log_frontier: PyTree

    @classmethod
    def of(cls, state: AnyState) -> Self | None:
        """The tail in a state. A model that is not yet finalized, or is of format 4 or less, has none."""
        return cls(*(state[f"tail_{name}"] for name in cls._fields)) if "tail_weight" in state else None

    def as_state(self) -> dict[str, PyTree]:
        """The entries that `of` reads. Their names are part of the stored format."""
        return {f"tail_{name}": value for name, value in self._asdict().items()}

    def joined(self, earlier: "Tail | None") -> "Tail":
        """The tail of a continued fit, which has the support and the evidence of either set of rows."""
        return self if earlier is None else Tail(*map(np.maximum, self, earlier))


def count_entrants(knots: Floats, outcome: Outcome, x: NDArray[np.float32]) -> Floats:
    """The weight of the rows that begin in each piece, but for those that only carry on a subject's last row.

    A row with new covariates `x` counts, since a subject can come to be like anyone by such a change.
    """
    order = np.lexsort((outcome.entry, outcome.subject))
    earlier, later = order[:-1], order[1:]
    follows = outcome.subject[later] == outcome.subject[earlier]
    earlier, later = earlier[follows], later[follows]
    weight = outcome.weight.copy()
    weight[later[(x[later] == x[earlier]).all(axis=1)]] = 0
    return np.bincount(np.searchsorted(knots[1:-1], outcome.entry), weight, len(knots) - 1).astype(float)


def log_frontier(grid: TimeGrid, outcome: Outcome, series: Floats) -> Floats:
    """The log relative hazard that `MIN_AT_RISK` of those at risk reach or exceed, as (causes, pieces).

    Args:
        grid: The pieces.
        outcome: Exact times. A row counts by its weight, and by the part of a piece for which it is at risk.
        series: Each row's log relative hazard, as (rows, causes, `TERMS`).
    """
    frontier = np.full((series.shape[1], len(grid.knots) - 1), -MAX_LOG_HAZARD)
    for piece, basis in enumerate(grid.piece_basis.T):
        at_risk = outcome.weight * overlap(outcome.entry, outcome.time, grid.knots[piece : piece + 2])[:, 0]
        rows = np.flatnonzero(at_risk)
        if not len(rows):
            continue
        required = min(MIN_AT_RISK, at_risk.sum() / 2)
        for cause in range(len(frontier)):
            log_ratios = (series[:, cause] @ basis)[rows]
            descending = np.argsort(-log_ratios)
            last = np.searchsorted(np.cumsum(at_risk[rows[descending]]), required)
            frontier[cause, piece] = log_ratios[descending[last]]
    return frontier


def level_off(pieces: Pieces, tail: Tail, knots: Array, log_baseline: Array) -> Pieces:
    """The `levelled` hazard of the formula above, given the log baseline at the `piece_nodes`."""
    width = jnp.diff(knots)
    frontier = jnp.clip(jnp.exp(tail.log_frontier + log_baseline.mean(axis=0)), TINY, 1 / TINY)
    required = jnp.minimum(MIN_EXPECTED, MAX_FRACTION * tail.entrants.sum())
    to_enter = jnp.append(jax.lax.cumsum(tail.entrants[1:], reverse=True), 0)
    weight = tail.weight[:, None]

    def step(carried: tuple[Array, Array], piece: tuple[Array, ...]) -> tuple[tuple[Array, Array], Pieces]:
        at_risk, ceiling = carried
        mass, tilt, width, entrants, to_enter, frontier = piece
        mass = jnp.minimum(mass, MAX_MASS)
        hazard = mass / width
        at_risk += entrants
        shortfall = jnp.maximum(1 - (at_risk + to_enter) / required, 0)
        support = jnp.maximum(1 - shortfall**2, frontier / jnp.maximum(hazard, frontier))
        # The hazard is linear in a piece, so it is levelled at both ends.
        ends = []
        for end in (hazard * (1 - tilt), hazard * (1 + tilt)):
            ceiling = jnp.maximum(ceiling, support * end)
            ends.append((1 - weight) * end + weight * jnp.minimum(end, ceiling))
        first, last = ends
        levelled = Pieces(width * (first + last) / 2, (last - first) / jnp.maximum(first + last, TINY))
        return (at_risk * jnp.exp(-mass.sum(axis=0)), ceiling), levelled

    def levelled() -> Pieces:
        mass, tilt = pieces.mass.T, jnp.nan_to_num(pieces.tilt.T)
        start = jnp.zeros_like(mass[0, 0]), jnp.zeros_like(mass[0])
        by_piece = mass, tilt, width, tail.entrants, to_enter, frontier.T[..., None]
        mass, tilt = jax.lax.scan(step, start, by_piece)[1]
        return Pieces(mass.T, tilt.T)

    return jax.lax.cond(jnp.any(tail.weight > 0), levelled, lambda: Pieces(*pieces))
