"""Which members train at once, and on how many devices."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax

from qsurv_jax.training import resident
from qsurv_jax.training.run import Run

Seat = tuple[Run, int]
"""A run, and one of its members."""
MOST_BATCHED = 32
"""An accelerator trains up to this many members of small tables as one batch."""


class Round(NamedTuple):
    """What one program trains at once: the members of each of up to `width` devices, with room for `slots`.

    A run whose batches span devices has them all, and is named once.
    """

    seats: list[list[Seat]]
    slots: int
    width: int

    @property
    def first(self) -> Run:
        return self.seats[0][0][0]


def rounds(runs: Sequence[Run], devices: Sequence[jax.Device]) -> Iterator[Round]:
    groups: dict[Hashable, list[Run]] = defaultdict(list)
    for run in runs:
        if run.stream or run.data_parallel:
            width = len(devices) if run.data_parallel else 1
            yield from (Round([[(run, member)]], 1, width) for member in range(len(run.members)))
        else:
            groups[_program_key(run)].append(run)
    for group in groups.values():
        seats = _dealt(group, devices, len(runs))
        # The last round keeps the others' width, and so their program.
        slots, width = len(seats[0]), min(len(seats), len(devices))
        yield from (Round(seats[at : at + width], slots, width) for at in range(0, len(seats), width))


def _dealt(group: list[Run], devices: Sequence[jax.Device], runs: int) -> list[list[Seat]]:
    """The members that one device takes at a time."""
    by_run = [[(run, member) for member in range(len(run.members))] for run in group]
    small = math.prod(resident.padded_shape(group[0])) <= math.prod(resident.COMMON_SHAPE)
    if small and resident.is_accelerator(devices[0]):
        by_run = [[seat for seats in by_run for seat in seats]]
        slots = min(math.ceil(len(by_run[0]) / len(devices)), MOST_BATCHED)
    else:
        slots = math.ceil(len(by_run[0]) / max(len(devices) // runs, 1))
    return [seats[at : at + slots] for seats in by_run for at in range(0, len(seats), slots)]


def _program_key(run: Run) -> Hashable:
    """Equal for runs that can share a program."""
    constants = tuple(sorted((name, value.shape) for name, value in run.constants.items()))
    sizes = resident.padded_shape(run), run.batch_size, len(run.members), run.outcome.is_exact, constants
    return run.network, run.method, run.optimizer, run.head_only, bool(run.settings.averaging), sizes
