"""Training on tables. The data stays on the device, and many epochs run in one compiled call."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from qsurv_jax.methods.base import AnyBatch, Constants
from qsurv_jax.networks.mlp import MLP
from qsurv_jax.training.plan import PADDING, VALIDATION_CONTROLS, without_padding
from qsurv_jax.training.progress import TABLE_VALIDATION_ROWS, Progress
from qsurv_jax.training.run import Run
from qsurv_jax.training.trainer import AXIS, Controls, State, Trainer, gather_batch, outcome_matrix

EPOCHS_A_CALL = 80
ROWS_A_CALL = 2**17
"""Bounds the work between two updates of the progress bar or the checkpoint, unless an epoch is larger."""
COMMON_SHAPE = (2**14, 64)


def padded_shape(run: Run) -> tuple[int, int]:
    """The shape that a table is padded to with zeros, so that tables of similar size share a program."""
    rows, width = run.x.shape
    # Another optimiser may scale a layer's steps by its size.
    paddable = isinstance(run.network.backbone, MLP) and run.optimizer is None
    if paddable and rows <= COMMON_SHAPE[0] and 4 < width <= COMMON_SHAPE[1]:
        return COMMON_SHAPE
    return max(2 ** math.ceil(math.log2(rows)), 2**11), width


def _epochs(
    trainer: Trainer,
    x: Array,
    outcomes: Array,
    constants: Constants,
    count: Array,
    member: tuple[State, Controls, Array, Array],
) -> tuple[State, Array]:
    """Run up to `count` epochs of one member, and return its state and their losses."""
    state, controls, training, validation = member

    def load(rows: Array) -> tuple[Array, AnyBatch]:
        inputs = without_padding(rows, jnp).reshape(-1)
        if trainer.axis_name is not None:
            inputs = inputs.reshape(jax.lax.axis_size(AXIS), -1)[jax.lax.axis_index(AXIS)]
        return x[inputs], gather_batch(outcomes, rows)

    def epoch(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        index, state, losses = carry

        def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, loss = trainer.step(carry[0], *load(training[number]), constants, controls)
            return state, carry[1] + loss

        def score(number: Array, sums: Array) -> Array:
            return sums + trainer.score(state, *load(validation[number]), constants)

        first, steps = index * controls.steps, jnp.where(state.epoch == 0, 0, controls.steps)
        state, total = jax.lax.fori_loop(first, first + steps, step, (state, jnp.zeros(())))
        loss, weight = jax.lax.fori_loop(0, controls.validation_steps, score, jnp.zeros(2))
        losses = losses.at[index].set(jnp.stack([total / jnp.maximum(steps, 1), loss / weight]))
        return index + 1, trainer.end_epoch(state, loss / weight, controls), losses

    def unfinished(carry: tuple[Array, State, Array]) -> Array:
        return (carry[0] < count) & jnp.asarray(carry[1].running(controls))

    return jax.lax.while_loop(unfinished, epoch, (jnp.int32(0), state, jnp.zeros((EPOCHS_A_CALL, 2))))[1:]


@lru_cache(maxsize=128)
def _program(
    trainer: Trainer,
    devices: tuple[jax.Device, ...],
    structure: PyTreeDef,
    leaves: tuple[jax.ShapeDtypeStruct, ...],
) -> Callable[..., PyTree]:
    """The compiled call for arguments of this structure, and leaves of these shapes and types."""
    on_cpu = devices[0].platform == "cpu"

    def train_all(x: Array, outcomes: Array, constants: Constants, count: Array, members: PyTree) -> PyTree:
        train_one = partial(_epochs, trainer, x, outcomes, constants, count)
        # A CPU gains nothing from batching members, and in turn each can stop at its own epoch.
        return jax.lax.map(train_one, members) if on_cpu else jax.vmap(train_one)(members)

    mapped = jax.pmap(train_all, AXIS, devices=devices)
    if not on_cpu or jax.process_count() > 1:  # Across hosts, pmap cannot be compiled ahead of its call.
        return mapped
    # Matrix products are library calls, and the rest runs as fast at this level, which compiles sooner.
    return mapped.lower(*structure.unflatten(leaves)).compile({"xla_backend_optimization_level": 1})


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _padded(array: np.ndarray, shape: tuple[int, ...], value: int = 0) -> np.ndarray:
    padded = np.full(shape, value, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def advance(grid: list[list[Progress | None]], devices: tuple[jax.Device, ...]) -> Iterator[None]:
    """Train members to their end, yielding after each call.

    `grid` has a row for each local device, of members of one run; None is an idle slot.
    """
    members = [member for row in grid for member in row if member is not None]
    leaders = [row[0] or members[0] for row in grid]
    rows, width = padded_shape(members[0].run)
    data = _stacked(
        [
            (
                _padded(run.x, (rows, width)),
                np.pad(outcome_matrix(run), ((0, rows - len(run.x)), (0, 0))),
                run.constants,
            )
            for run in (leader.run for leader in leaders)
        ]
    )
    if rows * width > math.prod(COMMON_SHAPE):  # Large enough that copying it at every call would show.
        data = jax.pmap(lambda arrays: arrays, devices=devices)(data)

    _, validation_width, draws = members[0].validation.shape
    training_shape = (
        math.ceil(max(rows, ROWS_A_CALL) / members[0].run.batch_size),
        members[0].planner.width,
        draws,
    )
    validation_rows = rows * (VALIDATION_CONTROLS if draws > 1 else 1)
    validation_shape = (math.ceil(validation_rows / TABLE_VALIDATION_ROWS), validation_width, draws)
    count = min(EPOCHS_A_CALL, training_shape[0] // max(member.planner.steps for member in members))
    if any(member.run.callback for member in members):
        count = 1

    def arguments(member: Progress | None) -> tuple[State, Controls, np.ndarray, np.ndarray]:
        if member is None:
            state, controls, *plans = arguments(members[0])
            return state, controls._replace(epochs=np.int32(-1)), plans[0], plans[1]
        first = int(member.state.epoch)
        last = min(first + count - 1, member.run.settings.epochs) if member.running else first
        training = np.concatenate([member.planner.training(epoch) for epoch in range(first, last + 1)])
        validation = _padded(member.validation, validation_shape, PADDING)
        return member.state, member.controls, _padded(training, training_shape, PADDING), validation

    while any(member.running for member in members):
        inputs = _stacked([_stacked([arguments(member) for member in row]) for row in grid])
        leaves, structure = jax.tree.flatten(call := (*data, np.full(len(grid), count, np.int32), inputs))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        outputs = jax.device_get(_program(members[0].trainer, devices, structure, shapes)(*call))
        for device, row in enumerate(grid):
            for slot, member in enumerate(row):
                if member is not None:
                    member.record(*jax.tree.map(lambda leaf: leaf[device, slot], outputs))  # noqa: B023
        yield
