"""Which members train at once, and on which devices."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax

from qsurv_jax.training.resident import padded_shape
from qsurv_jax.training.run import Run


class Assignment(NamedTuple):
    """The members of a run that one device trains."""

    run: Run
    members: Sequence[int]


class Round(NamedTuple):
    """What one program trains at once. Every device has room for `slots` members."""

    assignments: list[Assignment]
    slots: int
    devices: tuple[jax.Device, ...]


def rounds(runs: Sequence[Run]) -> Iterator[Round]:
    groups: dict[Hashable, list[Run]] = defaultdict(list)
    for run in runs:
        if run.stream or run.data_parallel:
            devices = jax.devices() if run.data_parallel == "hosts" else jax.local_devices()
            for member in range(len(run.members)):
                yield Round(
                    [Assignment(run, [member])], 1, tuple(devices if run.data_parallel else devices[:1])
                )
        else:
            groups[_program_key(run)].append(run)

    # An idle device would still be sent a table.
    most = max((sum(len(run.members) for run in group) for group in groups.values()), default=0)
    local = jax.local_devices()[:most]
    for group in groups.values():
        members = range(len(group[0].members))
        slots = math.ceil(len(members) / max(len(local) // len(runs), 1))
        assignments = [Assignment(run, members[at : at + slots]) for run in group for at in members[::slots]]
        for at in range(0, len(assignments), len(local)):
            yield Round(assignments[at : at + len(local)], slots, tuple(local))


def _program_key(run: Run) -> Hashable:
    """Equal for runs that can share a program."""
    sizes = (
        padded_shape(run),
        run.batch_size,
        len(run.members),
        run.outcome.is_exact,
        len(run.constants["knots"]),
    )
    return run.network, run.method, run.optimizer, run.head_only, bool(run.settings.averaging), sizes
