"""The host's record of one member in training, which is also what a checkpoint holds."""

import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization, traverse_util
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax._base.storage import read_bundle, stored_version, write_bundle
from qsurv_jax.networks.initialisation import initial_variables
from qsurv_jax.training.plan import Planner
from qsurv_jax.training.run import Run, Trained
from qsurv_jax.training.trainer import Controls, State, Trainer

KIND, VERSION = "checkpoint", 2
"""Version 2 holds the same as version 1. The number says which release's default rules the fit follows."""
TABLE_VALIDATION_ROWS = 256


def is_of_first_release(folder: str | os.PathLike[str] | None) -> bool:
    """Whether a folder has checkpoints of version 1, a fit's own or those of a search's trials."""
    if folder is None:
        return False
    patterns = (f"{trial}member-*/epoch-*/{KIND}.json" for trial in ("", "trial-*/"))
    headers = (header for pattern in patterns for header in Path(folder).expanduser().glob(pattern))
    return any(stored_version(header.parent, KIND) == 1 for header in headers)


class Progress:
    """A member's plans, controls, latest state and history. It starts from its checkpoint, if any."""

    def __init__(self, run: Run, index: int, trainer: Trainer, devices: int, *, dropout: bool) -> None:
        settings, member = run.settings, run.members[index]
        self.run, self.trainer = run, trainer
        self.planner = Planner(run, member, devices)
        self.validation = self.planner.validation(run.batch_size if run.images else TABLE_VALIDATION_ROWS)
        self.controls = Controls(
            learning_rate=np.float32(settings.learning_rate),
            weight_decay=np.float32(settings.weight_decay),
            cosine=np.float32(settings.schedule == "cosine"),
            dropout=np.float32(settings.dropout) if dropout else None,
            averaging=np.float32(settings.averaging) if settings.averaging else None,
            epochs=np.int32(settings.epochs),
            patience=np.int32(settings.patience or settings.epochs + 1),
            steps=np.int32(self.planner.steps),
            validation_steps=np.int32(len(self.validation)),
            seed=np.uint32(member.seed),
        )
        initial = jax.device_get(initial_variables(run.network, self.controls.seed, run.example()))
        flat = traverse_util.flatten_dict(initial) | traverse_util.flatten_dict(run.pretrained)
        self._initial = traverse_util.unflatten_dict(flat)
        self.state: State = trainer.start(self._initial, self.controls)
        self.history = np.zeros((0, 2), np.float32)
        self._folder = None if run.checkpoint is None else run.checkpoint / f"member-{index}"
        if self._folder is not None and run.data_parallel == "hosts":
            self._restore_together()
        else:
            self._restore()

    @property
    def running(self) -> bool:
        return bool(self.state.running(self.controls))

    def record(self, state: State, losses: NDArray[np.float32]) -> None:
        """Take the state after some epochs, with their losses, and checkpoint it."""
        ran = int(state.epoch) - len(self.history)
        if ran <= 0:
            return
        self.state, self.history = state, np.concatenate([self.history, losses[:ran]])
        if self._folder is not None and (self.run.data_parallel != "hosts" or jax.process_index() == 0):
            stale = self._saved()
            arrays = {"state": serialization.to_state_dict(state), "history": self.history}
            target = self._folder / f"epoch-{len(self.history) - 1:09d}"
            write_bundle(
                target,
                KIND,
                1 if self.run.first_release else VERSION,
                {"fingerprint": self.run.fingerprint},
                arrays,
            )
            for path in stale:
                shutil.rmtree(path)

    def result(self) -> Trained:
        params = self.trainer.layout.trimmed(self.state.best["params"], self._initial["params"])
        variables = jax.tree.map(np.array, {**self.state.best, "params": params})
        return Trained(variables, self.history, int(self.state.best_epoch))

    def _saved(self) -> list[Path]:
        return [] if self._folder is None else sorted(self._folder.glob("epoch-" + "[0-9]" * 9))

    def _restore_together(self) -> None:
        """Hosts that started from different epochs would wait for each other for ever."""
        multihost_utils.sync_global_devices("checkpoint")
        self._restore()
        if len(np.unique(multihost_utils.process_allgather(np.int32(self.state.epoch)))) > 1:
            raise InputError(
                f"The hosts see different checkpoints in {self.run.checkpoint}. Use a shared folder."
            )

    def _restore(self) -> None:
        if not (saved := self._saved()):
            return
        details, arrays = read_bundle(saved[-1], KIND, VERSION)
        if details["fingerprint"] != self.run.fingerprint:
            raise InputError(
                f"The checkpoint in {self.run.checkpoint} is of a fit with other data or settings. "
                "Use the same ones to resume it, or give another folder."
            )
        # Parts of the state that hold no arrays are not stored, so the fresh state supplies the structure.
        fresh: Any = traverse_util.flatten_dict(
            serialization.to_state_dict(self.state), keep_empty_nodes=True
        )
        restored = traverse_util.unflatten_dict(fresh | traverse_util.flatten_dict(arrays["state"]))
        self.state, self.history = serialization.from_state_dict(self.state, restored), arrays["history"]
