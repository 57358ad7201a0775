"""The host's record of one member in training."""

import jax
import numpy as np
from flax import traverse_util

from qsurv_jax.networks.initialisation import initial_variables
from qsurv_jax.training.checkpoints import Checkpoints, History
from qsurv_jax.training.plan import Planner
from qsurv_jax.training.run import Epoch, Run, Trained
from qsurv_jax.training.trainer import Controls, State, Trainer

TABLE_VALIDATION_ROWS = 256
DIVERGED = 1.0
"""An epoch whose validation loss is this far above the untrained network's is never kept."""


class Progress:
    """A member's plans, controls, latest state and history. It starts from its checkpoint, if any."""

    def __init__(self, run: Run, index: int, trainer: Trainer, devices: int, *, dropout: bool) -> None:
        settings, member = run.settings, run.members[index]
        self.run, self.trainer, self._index = run, trainer, index
        self.planner = Planner(run, member, devices)
        self.validation = self.planner.validation(run.batch_size if run.stream else TABLE_VALIDATION_ROWS)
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
            handicap=np.float32(0 if run.continues else DIVERGED),
        )
        drawn = jax.device_get(initial_variables(run.network, self.controls.seed, run.example()))
        flat = traverse_util.flatten_dict(drawn) | traverse_util.flatten_dict(member.start)
        self._initial = {"params": {}} | traverse_util.unflatten_dict(flat)
        self.state: State = trainer.start(self._initial, self.controls)
        self.history: History = np.zeros((0, 2), np.float32)
        self._checkpoints = run.checkpointing and Checkpoints(
            run.checkpointing, index, shared=run.data_parallel == "hosts"
        )
        if self._checkpoints:
            self.state, self.history = self._checkpoints.restore(self.state, self.history)

    @property
    def running(self) -> bool:
        return bool(self.state.running(self.controls))

    def record(self, state: State, losses: History) -> None:
        """Take the state after some epochs, with their losses; checkpoint it, and tell the callback."""
        ran = int(state.epoch) - len(self.history)
        if ran <= 0:
            return
        self.state, self.history = state, np.concatenate([self.history, losses[:ran]])
        self.history[0, 0] = np.nan  # Epoch 0 takes no step.
        if self._checkpoints:
            self._checkpoints.write(state, self.history)
        if self.run.callback is not None and (epoch := len(self.history) - 1):
            params = self.trainer.layout.trimmed(state.candidate["params"], self._initial["params"])
            training, validation = self.history[-1].tolist()
            answer = self.run.callback(Epoch(self._index, epoch, training, validation, params))
            # A count or a handle that a logger happens to return must not end the fit.
            if (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and answer:
                self.controls = self.controls._replace(patience=np.int32(-1))

    def result(self) -> Trained:
        params = self.trainer.layout.trimmed(self.state.best["params"], self._initial["params"])
        variables = jax.tree.map(np.array, {**self.state.best, "params": params})
        return Trained(variables, self.history, int(self.state.best_epoch))
