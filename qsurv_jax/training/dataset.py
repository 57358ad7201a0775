"""The arrays that a fit starts from."""

import zlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Mask
from qsurv_jax.core.blocks import Block, Inputs, Positions, in_even_blocks
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.training_data import ColumnBlock, Covariate, after_features
from qsurv_jax.core.weights import Weighting


@dataclass(frozen=True, eq=False)
class ArrayInputs:
    """`Inputs` that are arrays already, with a first axis of rows."""

    arrays: PyTree
    rows: Positions
    kinds = frozenset({"arrays"})
    branch = None
    lengths = None

    @property
    def names(self) -> list[str]:
        leaves = jax.tree.leaves(self.arrays)
        return [str(zlib.crc32(b"".join(leaf[row].tobytes() for leaf in leaves))) for row in self.rows]

    def choices(self) -> list[str]:
        return []

    def take(self, rows: Positions) -> Self:
        return type(self)(self.arrays, self.rows[rows])

    def zeros(self, rows: int) -> PyTree:
        return jax.tree.map(lambda leaf: np.zeros((rows, *leaf.shape[1:]), leaf.dtype), self.arrays)

    def batches(
        self, jitter: float, plan: Positions, seeds: Positions | None, lengths: Positions | None = None
    ) -> Generator[PyTree, None, None]:
        for step in self.rows[plan]:
            yield jax.tree.map(lambda leaf, step=step: leaf[step], self.arrays)

    def blocks(self) -> Iterator[Block]:
        return in_even_blocks(lambda plan: self.batches(0, plan, None), len(self.rows))


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows to learn from, encoded, with the outcome in the data's own unit of time.

    Attributes:
        x: The matrix of covariates; it may have no columns.
        covariates: What its columns encode.
        covariate_count: The number of covariates that were offered, by which the preset sizes the network.
        inputs: The rows' images or other arrays, if any.
        held_out: The user's own validation rows, if any.
        weighting: What the outcome's weights mean.
        splittable: Whether a row's weight counts subjects who may go to different sides of a split.
        resolution: The spacing of coarse times; 0 for exact times, and None to look for a grid.
        needs: What the method must support, by the names in `Method.supports`.
        blocks: The groups among the columns of `x`.
        strata: Their number. `x` then ends with an indicator for each, after the covariates' columns.
    """

    x: NDArray[np.float32]
    outcome: Outcome
    kind: OutcomeKind
    covariates: Sequence[Covariate]
    covariate_count: int
    inputs: Inputs | None = None
    held_out: Mask | None = None
    weighting: Weighting = "counts"
    splittable: bool = False
    resolution: float | None = None
    needs: Sequence[str] = ()
    blocks: Sequence[ColumnBlock] = ()
    strata: int = 0

    def with_features(self, features: NDArray[np.float32]) -> Self:
        """The dataset with a frozen backbone's features as a block of columns before all others."""
        count = features.shape[1]
        blocks = after_features(count, self.blocks)
        return replace(self, x=np.hstack([features, self.x]), blocks=blocks)
