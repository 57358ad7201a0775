"""Which rows go in which batch.

A plan is an integer array (steps, rows, 1) of positions in the run's table, or (steps, rows, 2) with each
case's control. Plans are drawn on the host from the seed and the epoch alone. So a fit is the same on any
number of devices and after any interruption, and no device sorts random keys.
"""

import math
from types import ModuleType

import numpy as np
from jaxtyping import Array

from qsurv_jax.core.method import AnyBatch, Batch, IntervalBatch
from qsurv_jax.training.run import Member, Rows, Run

PADDING = -1
"""Stands for no row in a plan."""
VALIDATION_CONTROLS = 4
"""Controls for each validation case. They are fixed, so that epochs are compared on the same pairs."""
TRAINING_DRAWS, VALIDATION_DRAWS, AUGMENTATION_DRAWS = range(3)
"""Independent streams of random numbers."""


class Planner:
    """The plans of one member.

    Args:
        devices: The number that share each batch. A batch is padded to a multiple of it.

    Attributes:
        steps: The number of batches in a training epoch.
    """

    def __init__(self, run: Run, member: Member, devices: int) -> None:
        self._run = run
        self._member = member
        self._devices = devices
        self._rows, self._first_at_risk = self._rows_with_loss(member.training)
        self.steps = math.ceil(len(self._rows) / run.batch_size)

    def training(self, epoch: int) -> Rows:
        """An epoch's plan, which has every training row once (every case, for a case-control method)."""
        random = self._random(epoch, TRAINING_DRAWS)
        order = random.permutation(len(self._rows))
        rows = self._with_controls(
            self._rows[order], self._first_at_risk[order], self._member.training, random
        )
        return self._in_batches(rows, self._run.batch_size, random)

    def validation(self, batch_size: int) -> Rows:
        """The plan of the validation rows, which is the same at every epoch."""
        rows, first_at_risk = self._rows_with_loss(self._member.validation)
        repeats = VALIDATION_CONTROLS if self._run.method.case_control and self._run.stream is None else 1
        random = self._random(0, VALIDATION_DRAWS)
        order = np.tile(random.permutation(len(rows)), repeats)
        rows = self._with_controls(rows[order], first_at_risk[order], self._member.validation, random)
        return self._in_batches(rows, batch_size, random)

    def augmentation_seeds(self, epoch: int, plan: Rows) -> Rows:
        """A seed for each entry of an epoch's plan."""
        # Drawn row by row, so that further padding leaves the seeds of the real rows as they were.
        random = self._random(epoch, AUGMENTATION_DRAWS)
        return random.integers(2**32, size=plan.swapaxes(0, 1).shape).swapaxes(0, 1)

    def _random(self, epoch: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._member.seed, epoch, stream])

    def _rows_with_loss(self, rows: Rows) -> tuple[Rows, Rows]:
        """The rows that have a loss, and where each one's risk set, ties included, begins among `rows`."""
        if not self._run.method.case_control:
            return rows, np.zeros_like(rows)
        time = self._run.outcome.time
        cases = rows[self._run.outcome.event[rows] > 0]
        return cases, np.searchsorted(time[rows], time[cases])

    def _with_controls(
        self, rows: Rows, first_at_risk: Rows, pool: Rows, random: np.random.Generator
    ) -> Rows:
        """The rows as a column; for a case-control method, beside a control drawn from each risk set."""
        if not self._run.method.case_control:
            return rows[:, None]
        return np.stack([rows, pool[random.integers(first_at_risk, len(pool))]], axis=1)

    def _in_batches(self, rows: Rows, batch_size: int, random: np.random.Generator) -> Rows:
        """A plan that gives the rows to its batches in turn, so that none is left with only a few.

        Bags of one padded length go together instead, and those batches come in random order.
        """
        steps = math.ceil(len(rows) / batch_size)
        padded_size = math.ceil(batch_size / self._devices) * self._devices
        lengths = None if self._run.stream is None else self._run.stream.lengths
        if lengths is not None:
            by_length = rows[np.argsort(lengths[rows].max(axis=1), kind="stable")]
            plan = np.full((steps, padded_size, rows.shape[1]), PADDING, np.int32)
            for step, batch in zip(random.permutation(steps), np.array_split(by_length, steps), strict=True):
                plan[step, : len(batch)] = batch
            return plan
        plan = np.full((padded_size * steps, rows.shape[1]), PADDING, np.int32)
        plan[: len(rows)] = rows
        return plan.reshape(padded_size, steps, -1).swapaxes(0, 1)


def without_padding(step: Array | Rows, xp: ModuleType = np) -> Array | Rows:
    """One step of a plan, its padding replaced by repeats of its rows.

    A backbone that is not told which rows are padding then still takes fair batch statistics.
    """
    real = xp.maximum(xp.sum(step[:, 0] != PADDING), 1)
    return step[xp.arange(len(step)) % real].clip(0)


def outcome_matrix(run: Run) -> np.ndarray:
    """The outcomes as the columns of one array, so that a batch is a single gather."""
    fields = Batch._fields if run.outcome.is_exact else IntervalBatch._fields
    return np.stack([getattr(run.outcome, name) for name in fields], axis=1).astype(np.float32)


def gather_batch(outcomes: Array | np.ndarray, step: Array | Rows) -> AnyBatch:
    """The outcomes of one step of a plan, from an `outcome_matrix`. Padding has weight zero."""
    rows = step[:, 0]
    time, event, entry, weight, *left = outcomes[rows.clip(0)].T
    batch = Batch(time, event, entry, weight * (rows >= 0))
    return IntervalBatch(*batch, *left) if left else batch
