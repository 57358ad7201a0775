"""What a method is: a loss on a network's output, and the hazard that follows from that output."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import NDArray
from typing_extensions import TypeVar

from qsurv_jax._base.arrays import Floats
from qsurv_jax._compat.methods import ReleasedNames
from qsurv_jax.core.piecewise import Pieces
from qsurv_jax.core.training_data import TrainingData

AnyState = Mapping[str, PyTree]
"""The arrays, by name, that a method derives from the training data. `knots` bound its hazard's pieces."""
Output = TypeVar("Output")
"""What the network's head gives: an array (n, outputs), or a function of time."""
State = TypeVar("State", bound=AnyState, default=Any)
"""A method's own state. Each built-in method declares its fields in a `TypedDict`."""


class Batch(NamedTuple):
    """The outcomes of a batch, with time scaled to [0, 1]. A row of weight zero is padding."""

    time: Float[Array, "n"]
    event: Float[Array, "n"]
    entry: Float[Array, "n"]
    weight: Float[Array, "n"]

    @property
    def left(self) -> Float[Array, "n"] | None:
        """None, since every event's time is exact."""
        return None


class IntervalBatch(NamedTuple):
    """A `Batch` for a method that supports `bounds`. An event with `left < time` lies in (left, time]."""

    time: Float[Array, "n"]
    event: Float[Array, "n"]
    entry: Float[Array, "n"]
    weight: Float[Array, "n"]
    left: Float[Array, "n"]


AnyBatch = Batch | IntervalBatch


class TrainedNetwork(Protocol):
    """One trained member of an ensemble, which `Method.finalize` can run on the training rows."""

    def evaluate(self, function: Callable[[PyTree], Array], rows: NDArray[np.intp]) -> Floats:
        """`function(output)` for these rows. The function must be pure, and keep the axis of rows first."""

    def masses(self, state: AnyState) -> Iterator[NDArray[np.floating]]:
        """The `mass` of the method's hazard under this state, for successive blocks of all the rows."""

    def with_anchor(self, anchor: PyTree) -> "TrainedNetwork":
        """The same network, whose `masses` allow for this anchor."""


class Finalized(NamedTuple):
    """What a method adds to its trained networks.

    Attributes:
        states: Each member's state, for prediction.
        anchor: A part of the model that was fitted outside the networks, if any. It is a pytree of floats,
            and `anchor(covariates, xp)` gives each row's term in NumPy or in JAX.
    """

    states: Sequence[AnyState]
    anchor: PyTree = None


class Method(ReleasedNames, ABC, Generic[Output, State]):
    """A loss, and the hazard that follows from it. Pass an instance to `fit` as `method=`.

    A fit calls `prepare` once, `loss` and `penalty` at every step, and `finalize` when the networks are
    trained. Every prediction calls `hazard`. A subclass keeps these methods' names for their parameters, and
    one with settings is a frozen dataclass, so that it can key a compiled program.

    Three of the steps have shorter forms, which a subclass may define in their place and anyone may call:
    `constants(outcome)` for `prepare`, `calibrate(constants, outcome, masses)` for `finalize`, and
    `pieces(output, constants)` for `hazard`.

    Attributes:
        reads_time: Whether the network's output is a function of time, or a plain (n, outputs) array.
        case_control: Whether a batch is of events, and the network's rows are each case and then its control.
        supports: Which of `entry`, `weight`, `causes` and `bounds` the loss respects. `resolution` in place
            of `bounds` says that the hazard is in steps, which already put an event before its recorded time.
            `heaps` says that it can follow a heap of events at one time, and `strata` that it has a baseline
            for each.
        refitted: The entries of the state that a continued fit derives afresh. It takes the rest from the
            earlier fit, since they give the network's output its meaning.
    """

    reads_time: ClassVar[bool] = False
    case_control: ClassVar[bool] = False
    supports: ClassVar[frozenset[str]] = frozenset()
    refitted: ClassVar[frozenset[str]] = frozenset()

    @property
    def outputs(self) -> int:
        """The number of outputs that the head must have."""
        return 1

    @abstractmethod
    def prepare(self, data: TrainingData) -> State:
        """Derive what the loss needs from the training rows.

        Returns:
            The state: arrays by name, with `knots`, which rise from 0 to 1. An entry that is not numbers
            stays on the host, for `finalize` alone.
        """

    @abstractmethod
    def loss(self, output: Output, batch: AnyBatch, constants: State) -> Float[Array, "n"]:
        """The loss of a batch, given the network's output. `constants` are the arrays of the state.

        Returns:
            Each row's loss, before its weight is applied.
        """

    def penalty(self, output: Output, batch: AnyBatch, constants: State) -> Float[Array, "n"] | float:
        """What training adds to the loss, and validation does not.

        Returns:
            A value for each row, or one for all; by default zero.
        """
        return 0.0

    def finalize(self, state: State, data: TrainingData, networks: Sequence[TrainedNetwork]) -> Finalized:
        """Complete the model once its networks are trained. By default the state stays as it is.

        Returns:
            Each network's state for prediction, and any anchor.
        """
        return Finalized([state] * len(networks))

    @abstractmethod
    def hazard(self, output: Output, state: State, anchor: Array | None) -> Pieces:
        """The hazard that a network's output stands for. `anchor` has the rows' values of any anchor.

        Returns:
            Each row's hazard between the state's `knots`, in scaled time.
        """


def arrays_of(state: AnyState) -> dict[str, NDArray[np.float32]]:
    """The state's numbers, as a device holds them."""
    arrays = {name: np.asarray(value) for name, value in state.items()}
    return {name: array.astype(np.float32) for name, array in arrays.items() if array.dtype != object}


def carried_over(method: Method, state: AnyState, data: TrainingData) -> dict[str, PyTree]:
    """The state, with the earlier fit's entries in place of those that a continued fit must not change."""
    earlier = {} if data.earlier is None else data.earlier.state
    carried = (state.keys() & earlier.keys()) - method.refitted
    return {**state, **{name: np.asarray(earlier[name], float) for name in carried}}
