"""What the training loop is given, and what it gives back."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.outcome import Outcome
from qsurv_jax.config.settings import Settings
from qsurv_jax.methods.base import Constants, Method
from qsurv_jax.networks.network import Network
from qsurv_jax.training.step import Variables

Rows = NDArray[np.integer]


class Member(NamedTuple):
    """One network of an ensemble: the rows it learns from, those that choose its epoch, and its seed."""

    training: Rows
    validation: Rows
    seed: int


class ImageStream(NamedTuple):
    """Images that stay on disk. `batches(plan, seed)` reads each row of `plan`, jittered if given seeds."""

    batches: Callable[[Rows, Rows | None], Generator[NDArray[np.float32], None, None]]
    shape: tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Run:
    """One fit. The rows are in order of time, which is scaled to [0, 1].

    Attributes:
        pretrained: Variables that replace the initial ones of the same names.
        data_parallel: True spreads each batch over this host's devices, and "hosts" over every host's.
        fingerprint: Identifies the data and settings, so that a checkpoint never resumes another fit.
        first_release: Whether it resumes checkpoints of version 1, and so writes that version.
    """

    network: Network
    method: Method
    settings: Settings
    x: NDArray[np.float32]
    outcome: Outcome
    constants: Constants
    members: tuple[Member, ...]
    images: ImageStream | None = None
    pretrained: Variables = field(default_factory=dict)
    data_parallel: bool | str = False
    checkpoint: Path | None = None
    fingerprint: str = ""
    first_release: bool = False

    @property
    def batch_size(self) -> int:
        """The setting, unless that would be mostly padding."""
        return min(self.settings.batch_size, 1 << (len(self.x) - 1).bit_length())

    def example(self, width: int | None = None) -> Any:
        """Two rows of zeros, shaped like the network's input."""
        x = np.zeros((2, self.x.shape[1] if width is None else width), np.float32)
        return x if self.images is None else (np.zeros((2, *self.images.shape), np.float32), x)


class Trained(NamedTuple):
    """A member's best variables, and its (training, validation) loss from epoch 0, before any step."""

    variables: Variables
    history: NDArray[np.float32]
    best_epoch: int
