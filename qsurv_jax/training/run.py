"""What the training loop is given, and what it gives back."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.storage import Tree
from qsurv_jax.core.method import AnyState, Method
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.network import Network
from qsurv_jax.training.settings import Settings

Rows = NDArray[np.integer]


class Member(NamedTuple):
    """One network of an ensemble.

    Attributes:
        training, validation: The rows that it learns from, and those that choose its epoch.
        start: Variables that replace the initial ones of the same names.
    """

    training: Rows
    validation: Rows
    seed: int
    start: Variables


class Stream(NamedTuple):
    """Inputs that are read batch by batch.

    Attributes:
        batches: `batches(plan, seeds, lengths)` reads each step of `plan`, as `Inputs.batches` does.
        example: Two rows of zeros.
        lengths: The number of instances to which each row's bags are padded, if there are bags.
    """

    batches: Callable[[Rows, Rows | None, Rows | None], Generator[PyTree, None, None]]
    example: PyTree
    lengths: Rows | None = None


class Epoch(NamedTuple):
    """What `fit`'s `callback` is told after each epoch of each member.

    Attributes:
        member: The network of the ensemble, from 0.
        epoch: From 1.
        training_loss, validation_loss: As in `Model.history`.
        params: The network's parameters that the validation loss is of.
    """

    member: int
    epoch: int
    training_loss: float
    validation_loss: float
    params: PyTree


Callback = Callable[[Epoch], object]


class Checkpointing(NamedTuple):
    """Where a fit stores its state, and what stops it from resuming another fit's.

    Attributes:
        fingerprint: A digest of the data and settings.
        code: What identifies the user's own objects, as JSON data.
        version: The one that it writes. A resumed fit goes on with that of its checkpoints.
    """

    folder: Path
    fingerprint: str
    code: Tree
    version: int


@dataclass(frozen=True, eq=False)
class Run:
    """One fit. The rows are in order of time, which is scaled to [0, 1].

    Attributes:
        data_parallel: True spreads each batch over this host's devices, and "hosts" over every host's.
        optimizer: In place of AdamW with the settings' rates.
        head_only: Whether all that comes before the head stays as it starts.
        continues: Whether the members start as a fitted model, which an epoch must beat to replace.
        devices: Those that it may use; none means the default ones.
    """

    network: Network
    method: Method
    settings: Settings
    x: NDArray[np.float32]
    outcome: Outcome
    constants: AnyState
    members: tuple[Member, ...]
    stream: Stream | None = None
    data_parallel: bool | str = False
    checkpointing: Checkpointing | None = None
    optimizer: optax.GradientTransformation | None = None
    callback: Callback | None = None
    head_only: bool = False
    continues: bool = False
    devices: tuple[jax.Device, ...] = ()

    @property
    def batch_size(self) -> int:
        """The setting, or the number of rows rounded up to a power of two if that is less."""
        return min(self.settings.batch_size, 1 << (len(self.x) - 1).bit_length())

    def example(self, width: int | None = None) -> PyTree:
        """Two rows of zeros, shaped like the network's input."""
        x = np.zeros((2, self.x.shape[1] if width is None else width), np.float32)
        return x if self.stream is None else (self.stream.example, x)


class Trained(NamedTuple):
    """A member's best variables, and its (training, validation) loss from epoch 0, before any step."""

    variables: Variables
    history: NDArray[np.float32]
    best_epoch: int
