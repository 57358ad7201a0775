"""The one training loop: it groups runs by program, deals them to the devices, and watches them."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from qsurv_jax._base.errors import TrainingWarning
from qsurv_jax.training import resident, streamed
from qsurv_jax.training.progress import Progress
from qsurv_jax.training.run import Run, Trained
from qsurv_jax.training.trainer import Trainer

Share = tuple[Run, Sequence[int]]
"""The members of a run that one device trains."""


def train(runs: Sequence[Run], *, progress: bool) -> list[list[Trained]]:
    """Train every member of every run. Runs of one shape go side by side, one to a device."""
    results: dict[tuple[Run, int], Trained] = {}
    dropout = any(run.settings.dropout for run in runs)
    total = sum(run.settings.epochs * len(run.members) for run in runs)
    with tqdm(total=total, unit="epoch", desc="training", disable=not progress, leave=False) as bar:
        for shares, places, devices in _waves(runs):
            first = shares[0][0]
            spread = len(devices) if first.data_parallel else 1
            width = first.x.shape[1] if first.images else resident.padded_shape(first)[1]
            trainer = Trainer.of(first, width, spread=spread > 1)
            lanes = {
                (run, member): Progress(run, member, trainer, spread, dropout=dropout)
                for run, members in shares
                for member in members
            }
            grid: list[list[Progress | None]] = [
                [lanes[run, member] for member in members] for run, members in shares
            ]
            local = sum(device.process_index == jax.process_index() for device in devices)
            grid = grid * local if first.data_parallel else grid + [[]] * (local - len(grid))
            grid = [row + [None] * (places - len(row)) for row in grid]

            before = bar.n
            for _ in (streamed if first.images else resident).advance(grid, devices):
                done = (
                    len(lane.history) - 1 if lane.running else lane.run.settings.epochs
                    for lane in lanes.values()
                )
                best = np.mean([lane.state.best_loss for lane in lanes.values()])
                bar.set_postfix_str(f"best validation loss {best:.4f}", refresh=False)
                bar.update(before + sum(done) - bar.n)
            results |= {key: _checked(lane.result()) for key, lane in lanes.items()}
    return [[results[run, member] for member in range(len(run.members))] for run in runs]


def _waves(runs: Sequence[Run]) -> Iterator[tuple[list[Share], int, tuple[Any, ...]]]:
    """What trains at once: the shares, the number of members in the largest, and the devices."""
    groups: dict[Hashable, list[Run]] = defaultdict(list)
    for run in runs:
        if run.images or run.data_parallel:
            devices = jax.devices() if run.data_parallel == "hosts" else jax.local_devices()
            for member in range(len(run.members)):
                yield [(run, [member])], 1, tuple(devices if run.data_parallel else devices[:1])
        else:
            groups[_shape(run)].append(run)

    # An idle device would still be sent a table.
    most = max((sum(len(run.members) for run in group) for group in groups.values()), default=0)
    local = jax.local_devices()[:most]
    for group in groups.values():
        members = range(len(group[0].members))
        places = math.ceil(len(members) / max(len(local) // len(runs), 1))
        shares: list[Share] = [(run, members[at : at + places]) for run in group for at in members[::places]]
        for at in range(0, len(shares), len(local)):
            yield shares[at : at + len(local)], places, tuple(local)


def _shape(run: Run) -> Hashable:
    """Equal for runs that can share a program."""
    shape = resident.padded_shape(run)
    return run.network, run.method, shape, run.batch_size, len(run.members), bool(run.settings.averaging)


def _checked(trained: Trained) -> Trained:
    if trained.best_epoch == 0:
        problem = "every epoch was far worse than no training, so the initial weights are kept"
    elif not np.isfinite(trained.history[1:]).all():
        problem = f"some losses were not finite, and the weights of epoch {trained.best_epoch} are kept"
    else:
        return trained
    warnings.warn(f"Training diverged: {problem}. Lower `learning_rate`.", TrainingWarning, stacklevel=5)
    return trained
