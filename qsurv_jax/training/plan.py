"""Which rows go in which batch.

Plans are drawn on the host from the seed and the epoch alone. So a fit is the same on any number of devices
and after any interruption, and no device sorts random keys.
"""

import math
from types import ModuleType

import numpy as np
from jaxtyping import Array

from qsurv_jax.training.run import Member, Rows, Run

PADDING = -1
VALIDATION_CONTROLS = 4
"""Controls for each validation case. They are fixed, so that epochs are compared on the same pairs."""


class Planner:
    """A member's batches, as arrays (steps, rows, 1), or (steps, rows, 2) with each case's control."""

    def __init__(self, run: Run, member: Member, devices: int) -> None:
        self._run, self._member, self._devices = run, member, devices
        self._rows, self._first_at_risk = self._scored(member.training)
        self.steps = math.ceil(len(self._rows) / run.batch_size)
        self.width = self._rounded(run.batch_size)

    def random(self, epoch: int, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._member.seed, epoch, stream])

    def training(self, epoch: int) -> Rows:
        random = self.random(epoch)
        order = random.permutation(len(self._rows))
        rows = self._with_controls(
            self._rows[order], self._first_at_risk[order], self._member.training, random
        )
        return _dealt(rows, self.steps, self.width)

    def validation(self, width: int) -> Rows:
        rows, first_at_risk = self._scored(self._member.validation)
        repeats = VALIDATION_CONTROLS if self._run.method.case_control and self._run.stream is None else 1
        random = self.random(0, stream=1)
        order = np.tile(random.permutation(len(rows)), repeats)
        rows = self._with_controls(rows[order], first_at_risk[order], self._member.validation, random)
        return _dealt(rows, math.ceil(len(rows) / width), self._rounded(width))

    def _rounded(self, width: int) -> int:
        return math.ceil(width / self._devices) * self._devices

    def _scored(self, rows: Rows) -> tuple[Rows, Rows]:
        """The rows that have a loss, and where each one's risk set, ties included, begins among `rows`."""
        if not self._run.method.case_control:
            return rows, np.zeros_like(rows)
        time, cases = self._run.outcome.time, rows[self._run.outcome.event[rows] > 0]
        return cases, np.searchsorted(time[rows], time[cases])

    def _with_controls(
        self, rows: Rows, first_at_risk: Rows, pool: Rows, random: np.random.Generator
    ) -> Rows:
        if not self._run.method.case_control:
            return rows[:, None]
        return np.stack([rows, pool[random.integers(first_at_risk, len(pool))]], axis=1)


def without_padding(step: Array | Rows, xp: ModuleType = np) -> Array | Rows:
    """One step's rows, its padding replaced by repeats of them.

    A backbone that is not told which rows are padding then still takes fair batch statistics.
    """
    real = xp.maximum(xp.sum(step[:, 0] != PADDING), 1)
    return step[xp.arange(len(step)) % real].clip(0)


def _dealt(rows: Rows, steps: int, width: int) -> Rows:
    """Deal rows out like cards, so that no row is lost and no batch is left with only a few."""
    plan = np.full((width * steps, rows.shape[1]), PADDING, np.int32)
    plan[: len(rows)] = rows
    return plan.reshape(width, steps, -1).swapaxes(0, 1)
