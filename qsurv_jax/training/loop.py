"""The one training loop: it runs each round of members to its end, and watches it."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from tqdm import tqdm

from qsurv_jax._base.errors import TrainingWarning
from qsurv_jax.training import resident, streamed
from qsurv_jax.training.progress import Progress
from qsurv_jax.training.run import Run, Trained
from qsurv_jax.training.scheduling import Round, rounds
from qsurv_jax.training.trainer import Trainer


def train(runs: Sequence[Run], *, progress: bool) -> list[list[Trained]]:
    """Train every member of every run. Runs of one shape go side by side, one to a device."""
    results: dict[tuple[Run, int], Trained] = {}
    dropout = any(run.settings.dropout for run in runs)
    total = sum(run.settings.epochs * len(run.members) for run in runs)
    with tqdm(total=total, unit="epoch", desc="training", disable=not progress, leave=False) as bar:
        for current in rounds(runs):
            members = _start(current, dropout=dropout)
            loop = streamed if current.assignments[0].run.stream else resident
            before = bar.n
            for _ in loop.advance(_by_device(current, members), current.devices):
                best = np.mean([member.state.best_loss for member in members.values()])
                bar.set_postfix_str(f"best validation loss {best:.4f}", refresh=False)
                bar.update(before + sum(map(_epochs_done, members.values())) - bar.n)
            results |= {key: _checked(member) for key, member in members.items()}
    return [[results[run, member] for member in range(len(run.members))] for run in runs]


def _start(current: Round, *, dropout: bool) -> dict[tuple[Run, int], Progress]:
    first = current.assignments[0].run
    spread = len(current.devices) if first.data_parallel else 1
    width = first.x.shape[1] if first.stream else resident.padded_shape(first)[1]
    trainer = Trainer.of(first, width, spread=spread > 1)
    return {
        (run, index): Progress(run, index, trainer, spread, dropout=dropout)
        for run, indices in current.assignments
        for index in indices
    }


def _by_device(current: Round, members: dict[tuple[Run, int], Progress]) -> list[list[Progress | None]]:
    """The slots of each local device. None is an idle one."""
    rows = [[members[run, index] for index in indices] for run, indices in current.assignments]
    local = sum(device.process_index == jax.process_index() for device in current.devices)
    rows = rows * local if current.assignments[0].run.data_parallel else rows + [[]] * (local - len(rows))
    return [[*row, *[None] * (current.slots - len(row))] for row in rows]


def _epochs_done(member: Progress) -> int:
    return len(member.history) - 1 if member.running else member.run.settings.epochs


def _checked(member: Progress) -> Trained:
    trained = member.result()
    if trained.best_epoch == 0 and not member.run.continues:
        problem = "every epoch was far worse than no training, so the initial weights are kept"
    elif not np.isfinite(trained.history[1:]).all():
        problem = f"some losses were not finite, and the weights of epoch {trained.best_epoch} are kept"
    else:
        return trained
    warnings.warn(f"Training diverged: {problem}. Lower `learning_rate`.", TrainingWarning, stacklevel=5)
    return trained
