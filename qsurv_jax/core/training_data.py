"""The rows of a fit, as a method sees them before and after its networks are trained."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.core.outcome import Outcome


class Covariate(Protocol):
    """How one covariate was encoded as adjacent columns of a matrix."""

    @property
    def kind(self) -> str:
        """`numeric`, or `categorical` for one column a level."""

    @property
    def width(self) -> int:
        """The number of its columns."""

    @property
    def missing(self) -> int:
        """How many training rows lacked it. If any did, its last column marks such rows."""

    def decode(self, inputs: Floats) -> Floats:
        """A number's values before any nonlinear transform, up to their centre and scale."""


class PlainNumber:
    """The `Covariate` of a column that is a number as it stands."""

    kind = "numeric"
    width = 1
    missing = 0

    def decode(self, inputs: Floats) -> Floats:
        return inputs


class ColumnBlock(NamedTuple):
    """Columns of a matrix whose coefficients share a prior variance, such as the genes of one assay."""

    name: Hashable
    columns: NDArray[np.intp]


def after_features(count: int, blocks: Sequence[ColumnBlock]) -> list[ColumnBlock]:
    """The blocks of a matrix once `count` features are put before its columns. Those are the first block."""
    moved = [block._replace(columns=block.columns + count) for block in blocks]
    return [ColumnBlock("features", np.arange(count)), *moved]


class Split(NamedTuple):
    """The rows that one network learns from, and those that choose its epoch."""

    training: NDArray[np.integer]
    validation: NDArray[np.integer]


class EarlierFit(NamedTuple):
    """The method's state and anchor in the model that a fit continues."""

    state: Mapping[str, PyTree]
    anchor: PyTree


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What `Method.prepare` and `Method.finalize` are given. The rows are in order of time.

    Attributes:
        outcome: With time scaled to [0, 1], and weights that average one.
        x: The matrix of covariates, after the features of any frozen backbone.
        covariates: What the last columns of `x` encode. None if only the network may read `x`.
        likelihood_weight: The case weights, scaled so that a weight of one is one independent subject.
        splits: One for each network of the ensemble.
        heaps: The intervals (start, stop) that hold more events than a smooth hazard can follow.
        has_inputs: Whether the rows have images or other arrays, besides covariates.
        earlier: What the fit continues, if anything.
        blocks: The groups among the columns of `x`. Any other column is in none.
        strata: The number of strata. The very last columns of `x` are then an indicator for each, and what is
            said of its columns here holds for those before them.
        whole: For a half-sample, the data that it is half of.
        levels_tail: Whether a hazard may be levelled off where nobody like the subject is at risk.
    """

    outcome: Outcome
    x: NDArray[np.float32]
    covariates: Sequence[Covariate] | None
    likelihood_weight: Floats
    splits: Sequence[Split] = ()
    heaps: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    has_inputs: bool = False
    earlier: EarlierFit | None = None
    whole: "TrainingData | None" = None
    blocks: Sequence[ColumnBlock] = ()
    strata: int = 0
    levels_tail: bool = True

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """The data of an outcome with no covariates, whose time is already scaled."""
        return cls(outcome, np.zeros((len(outcome), 0), np.float32), None, outcome.weight)
