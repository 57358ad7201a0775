"""A member's state on disk, from which the same fit resumes."""

import os
import shutil
from pathlib import Path

import jax
import numpy as np
from flax import serialization, traverse_util
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax._base.identity import differences
from qsurv_jax._base.storage import read_bundle, stored_version, write_bundle
from qsurv_jax.training.run import Checkpointing
from qsurv_jax.training.trainer import State

KIND, VERSION = "checkpoint", 2
"""The number also says which release's default rules the fit follows."""
History = NDArray[np.float32]


def is_of_first_release(folder: str | os.PathLike[str] | None) -> bool:
    """Whether a folder has checkpoints of version 1, a fit's own or those of a search's trials."""
    if folder is None:
        return False
    patterns = (f"{trial}member-*/epoch-*/{KIND}.json" for trial in ("", "trial-*/"))
    headers = (header for pattern in patterns for header in Path(folder).expanduser().glob(pattern))
    return any(stored_version(header.parent, KIND) == 1 for header in headers)


class Checkpoints:
    """Those of one member. With `shared`, several hosts train it, and the first writes for all."""

    def __init__(self, fit: Checkpointing, member: int, *, shared: bool) -> None:
        self._fit, self._folder, self._shared = fit, fit.folder / f"member-{member}", shared

    def write(self, state: State, history: History) -> None:
        if self._shared and jax.process_index() > 0:
            return
        stale = self._saved()
        write_bundle(
            self._folder / f"epoch-{len(history) - 1:09d}",
            KIND,
            1 if self._fit.first_release else VERSION,
            {"fingerprint": self._fit.fingerprint, "code": self._fit.code},
            {"state": serialization.to_state_dict(state), "history": history},
        )
        for path in stale:
            shutil.rmtree(path)

    def restore(self, state: State, history: History) -> tuple[State, History]:
        """The latest, or else the arguments."""
        if self._shared:
            multihost_utils.sync_global_devices("checkpoint")
        if saved := self._saved():
            state, history = self._read(saved[-1], state)
        # Hosts that started from different epochs would wait for each other for ever.
        if self._shared and len(np.unique(multihost_utils.process_allgather(np.int32(state.epoch)))) > 1:
            raise InputError(
                f"The hosts see different checkpoints in {self._fit.folder}. Use a shared folder."
            )
        return state, history

    def _saved(self) -> list[Path]:
        return sorted(self._folder.glob("epoch-" + "[0-9]" * 9))

    def _read(self, path: Path, fresh: State) -> tuple[State, History]:
        details, arrays = read_bundle(path, KIND, VERSION)
        changed = differences(details.get("code", {}), self._fit.code)
        if changed or details["fingerprint"] != self._fit.fingerprint:
            reason = f": {first_few(changed, 3)}" if changed else ""
            raise InputError(
                f"The checkpoint in {self._fit.folder} is of a fit with other data or settings{reason}. "
                "Use the same ones to resume it, or give another folder. To train further, use `init=`."
            )
        # Parts of the state that hold no arrays are not stored, so the fresh state supplies the structure.
        parts = traverse_util.flatten_dict(serialization.to_state_dict(fresh), keep_empty_nodes=True)
        restored = traverse_util.unflatten_dict(parts | traverse_util.flatten_dict(arrays["state"]))
        return serialization.from_state_dict(fresh, restored), arrays["history"]
