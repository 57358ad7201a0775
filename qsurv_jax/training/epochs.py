"""Running members' epochs, and the record that the host keeps of them.

A table fits on the device, so `train_on_tables` runs many epochs of several members in one compiled call.
Images and other inputs come from disk, so in `train_on_stream` Python drives each step. (Convolutions also
run several times slower inside a compiled loop on a CPU.)
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from qsurv_jax._jax.programs import AXIS, Devices, ProgramFactory, from_devices, local_positions, to_devices
from qsurv_jax.core.method import AnyState
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.mlp import MLP
from qsurv_jax.training.batches import (
    PADDING,
    VALIDATION_CONTROLS,
    Planner,
    gather_batch,
    outcome_matrix,
    without_padding,
)
from qsurv_jax.training.checkpoints import Checkpoints, History
from qsurv_jax.training.run import Epoch, Rows, Run, Trained
from qsurv_jax.training.step import Scalar, State, TracedSettings, Trainer, select

Carry = TypeVar("Carry")

DIVERGENCE_MARGIN = 1.0
"""An epoch whose validation loss is this far above the untrained network's is never the best."""
COMMON_SHAPE = (2**14, 64)
"""Small tables are all padded to this shape."""
TABLE_VALIDATION_BATCH = 256
MAX_EPOCHS_PER_CALL = 80
MAX_ACCELERATOR_EPOCHS_PER_CALL = 8
"""An accelerator's calls cannot stop early, so they are short."""
ROWS_PER_CALL = 2**17
"""Bounds the work between two updates of the progress bar or the checkpoint, unless an epoch is larger."""
QUEUED_STEPS = 8
"""How often a stream waits for the devices."""


class Progress:
    """The host's record of one member in training: its plans, settings, latest state and history.

    Args:
        index: The member's position in `run.members`.
        drawn: Its randomly initialised variables. The member's `start`, or its checkpoint, replaces them.
        devices: The number that share each batch.
        dropout: Whether the program has dropout, as it must if any run that shares it does.
    """

    def __init__(
        self, run: Run, index: int, trainer: Trainer, drawn: Variables, devices: int, *, dropout: bool
    ) -> None:
        member = run.members[index]
        self.run = run
        self.trainer = trainer
        self._index = index
        self.planner = Planner(run, member, devices)
        self.validation = self.planner.validation(run.batch_size if run.stream else TABLE_VALIDATION_BATCH)
        self.settings = TracedSettings(
            learning_rate=np.float32(run.settings.learning_rate),
            weight_decay=np.float32(run.settings.weight_decay),
            cosine=np.float32(run.settings.schedule == "cosine"),
            dropout=np.float32(run.settings.dropout) if dropout else None,
            averaging=np.float32(run.settings.averaging) if run.settings.averaging else None,
            epochs=np.int32(run.settings.epochs),
            patience=np.int32(run.settings.patience or run.settings.epochs + 1),
            steps=np.int32(self.planner.steps),
            validation_steps=np.int32(len(self.validation)),
            seed=np.uint32(member.seed),
            untrained_margin=np.float32(0 if run.continues else DIVERGENCE_MARGIN),
        )

        flat = traverse_util.flatten_dict(jax.device_get(drawn)) | traverse_util.flatten_dict(member.start)
        self._initial = {"params": {}} | traverse_util.unflatten_dict(flat)
        self.state = trainer.start(self._initial, self.settings)
        self.history: History = np.zeros((0, 2), np.float32)
        self._checkpoints: Checkpoints | None = None
        if run.checkpointing is not None:
            self._checkpoints = Checkpoints(run.checkpointing, index, shared=run.data_parallel == "hosts")
            self.state, self.history = self._checkpoints.restore(self.state, self.history)

    @property
    def running(self) -> bool:
        return bool(self.state.running(self.settings))

    @property
    def epochs_done(self) -> int:
        """The epochs to show as done. Those that early stopping saves count too."""
        return len(self.history) - 1 if self.running else self.run.settings.epochs

    def record(self, state: State, losses: History) -> None:
        """Take the state after some epochs, with their losses; checkpoint it, and tell the callback."""
        new_epochs = int(state.epoch) - len(self.history)
        if new_epochs <= 0:
            return
        self.state = state
        self.history = np.concatenate([self.history, losses[:new_epochs]])
        self.history[0, 0] = np.nan  # Epoch 0 takes no step.
        if self._checkpoints is not None:
            self._checkpoints.write(state, self.history)
        epoch = len(self.history) - 1
        if self.run.callback is not None and epoch > 0:
            training, validation = self.history[-1].tolist()
            params = self._params(state.candidate)
            answer = self.run.callback(Epoch(self._index, epoch, training, validation, params))
            # A count or a handle that a logger happens to return must not end the fit.
            if (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and answer:
                self.settings = self.settings._replace(patience=np.int32(-1))

    def result(self) -> Trained:
        """The best epoch's variables, and the history."""
        variables = jax.tree.map(np.array, {**self.state.best, "params": self._params(self.state.best)})
        return Trained(variables, self.history, int(self.state.best_epoch))

    def _params(self, packed: Variables) -> PyTree:
        return self.trainer.layout.unpadded(packed["params"], self._initial["params"])


# Tables


class Table(NamedTuple):
    """A run's rows. If batches span devices, `x` has only this device's part of each planned step."""

    x: Array | np.ndarray
    outcomes: Array | np.ndarray
    constants: AnyState


class MemberInputs(NamedTuple):
    """What one compiled call needs of a member.

    Attributes:
        table: Which of its device's tables it reads.
        training, validation: The plans of all the call's epochs, end to end, and that of the validation rows.
    """

    state: State
    settings: TracedSettings
    table: Scalar
    training: Array | Rows
    validation: Array | Rows


class LoopLengths(NamedTuple):
    """Fixed lengths for an accelerator's loops. It waits for the host at each turn of any other loop."""

    epochs: int
    steps: int
    validation_steps: int


class CallSize(NamedTuple):
    """The epochs of one compiled call, and the steps that its plans are padded to."""

    epochs: int
    training_steps: int
    validation_steps: int
    lengths: LoopLengths | None = None


def train_on_tables(
    grid: list[list[Progress | None]], devices: Devices, make_program: ProgramFactory
) -> Iterator[None]:
    """Train members to their end, yielding after each compiled call.

    Args:
        grid: A row of members for each of this host's devices. None is an idle slot.
    """
    members = [member for row in grid for member in row if member is not None]
    first = members[0]
    spread = first.trainer.axis_name is not None
    rows, width = padded_shape(first.run)
    size = _call_size(members, rows, is_accelerator(devices[0]))
    # Matrix products are library calls, and the rest runs as fast at this effort, which compiles sooner.
    program = make_program(run_epochs, (first.trainer, size.lengths), effort=1, devices=devices)

    runs = _runs_by_device(grid, first.run)
    tables = _stack([_stack([_table(run, rows, width, spread=spread) for run in row]) for row in runs])
    if not spread and rows * width > math.prod(COMMON_SHAPE):  # Copying it at every call would show.
        tables = to_devices(tables, devices)

    def inputs_of(member: Progress | None, device_runs: list[Run]) -> MemberInputs:
        if member is not None:
            return _member_inputs(member, device_runs.index(member.run), size)
        idle = _member_inputs(first, 0, size)
        return idle._replace(settings=idle.settings._replace(epochs=np.int32(-1)))

    structure = jax.tree.structure(first.state)
    while any(member.running for member in members):
        inputs = [[inputs_of(member, runs[device]) for member in row] for device, row in enumerate(grid)]
        if spread:
            tables = tables._replace(x=_planned_rows(first.run, inputs[0][0], width, devices))
        epochs = np.full(len(grid), size.epochs, np.int32)
        leaves, losses = from_devices(program(tables, epochs, _stack([_stack(row) for row in inputs])))
        for device, row in enumerate(grid):
            for slot, member in enumerate(row):
                if member is not None:
                    state = jax.tree.unflatten(structure, [leaf[device, slot] for leaf in leaves])
                    member.record(state, losses[device, slot])
        yield


def run_epochs(
    trainer: Trainer, lengths: LoopLengths | None, tables: Table, epochs: Array, members: MemberInputs
) -> tuple[list[Array], Array]:
    """The compiled program of one device: up to `epochs` epochs of each of its members.

    Returns:
        The leaves of the members' states (a plain list, so that the trace can be stored), and their training
        and validation losses, as (members, `MAX_EPOCHS_PER_CALL`, 2).
    """
    train = partial(_epochs_of_member, trainer, lengths, tables, epochs)
    # A CPU gains nothing from batching members, and in turn each can stop at its own epoch.
    states, losses = jax.lax.map(train, members) if lengths is None else jax.vmap(train)(members)
    return jax.tree.leaves(states), losses


def _epochs_of_member(
    trainer: Trainer, lengths: LoopLengths | None, tables: Table, epochs: Array, member: MemberInputs
) -> tuple[State, Array]:
    settings = member.settings
    x, outcomes, constants = jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else member.table], tables)

    def load(rows: Array | Rows, position: Array) -> tuple[Array, PyTree]:
        if trainer.axis_name is None:
            return x[without_padding(rows, jnp).reshape(-1)], gather_batch(outcomes, rows)
        return x[position, : rows.size // jax.lax.axis_size(AXIS)], gather_batch(outcomes, rows)

    def epoch(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        index, state, losses = carry

        def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, total = carry
            position = index * settings.steps + number
            state, loss = trainer.step(state, *load(member.training[position], position), constants, settings)
            return state, total + loss

        def validate(number: Array, sums: Array) -> Array:
            position = len(member.training) + number
            return sums + trainer.validate(state, *load(member.validation[number], position), constants)

        steps = jnp.where(state.epoch == 0, 0, settings.steps)
        state, total = _repeat(steps, lengths.steps if lengths else None, step, (state, jnp.zeros(())))
        loss, weight = _repeat(
            settings.validation_steps, lengths.validation_steps if lengths else None, validate, jnp.zeros(2)
        )
        losses = losses.at[index].set(jnp.stack([total / jnp.maximum(steps, 1), loss / weight]))
        return index + 1, trainer.end_epoch(state, loss / weight, settings), losses

    def unfinished(carry: tuple[Array, State, Array]) -> Array:
        index, state, _ = carry
        return (index < epochs) & jnp.asarray(state.running(settings))

    start = jnp.int32(0), member.state, jnp.zeros((MAX_EPOCHS_PER_CALL, 2))
    if lengths is None:
        _, state, losses = jax.lax.while_loop(unfinished, epoch, start)
    else:
        _, state, losses = jax.lax.fori_loop(
            0, lengths.epochs, lambda _, old: select(unfinished(old), epoch(old), old), start
        )
    return state, losses


def _repeat(
    count: ArrayLike, length: int | None, body: Callable[[Array, Carry], Carry], carry: Carry
) -> Carry:
    """The carry after `count` turns. A loop of fixed `length` runs on, and ignores the later turns."""
    if length is None:
        return jax.lax.fori_loop(0, count, body, carry)
    return jax.lax.fori_loop(0, length, lambda turn, old: select(turn < count, body(turn, old), old), carry)


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def padded_shape(run: Run) -> tuple[int, int]:
    """The shape that a table is padded to with zeros, so that tables of similar size share a program."""
    rows, width = run.x.shape
    # Another optimiser may scale a layer's steps by its size.
    paddable = isinstance(run.network.backbone, MLP) and run.optimizer is None
    if paddable and rows <= COMMON_SHAPE[0] and 4 < width <= COMMON_SHAPE[1]:
        return COMMON_SHAPE
    return max(2 ** math.ceil(math.log2(rows)), 2**11), width


def _call_size(members: list[Progress], rows: int, accelerator: bool) -> CallSize:
    """The size of a call. On a CPU it follows from the padded `rows`, so similar fits share a program."""
    first = members[0]
    epoch_steps = max(member.planner.steps for member in members)
    call_steps = math.ceil(max(rows, ROWS_PER_CALL) / first.run.batch_size)
    has_callback = any(member.run.callback for member in members)
    epochs = 1 if has_callback else min(MAX_EPOCHS_PER_CALL, call_steps // epoch_steps)
    if accelerator:
        epochs = min(epochs, MAX_ACCELERATOR_EPOCHS_PER_CALL)
        validation_steps = max(len(member.validation) for member in members)
        lengths = LoopLengths(epochs, epoch_steps, validation_steps)
        return CallSize(epochs, epochs * epoch_steps, validation_steps, lengths)
    if first.trainer.axis_name is not None:  # Each step's rows are sent, so spare steps would cost.
        return CallSize(epochs, epochs * epoch_steps, len(first.validation))
    validation_rows = rows * (VALIDATION_CONTROLS if first.run.method.case_control else 1)
    return CallSize(epochs, call_steps, math.ceil(validation_rows / TABLE_VALIDATION_BATCH))


def _runs_by_device(grid: list[list[Progress | None]], filler: Run) -> list[list[Run]]:
    """The runs whose tables each device needs, filled up to the same number."""
    runs = [list(dict.fromkeys(member.run for member in row if member is not None)) for row in grid]
    count = max(map(len, runs))
    return [row + [filler] * (count - len(row)) for row in runs]


def _table(run: Run, rows: int, width: int, *, spread: bool) -> Table:
    """A run's padded table. If batches span devices, `_planned_rows` supplies `x` at each call."""
    x = np.zeros((0 if spread else rows, width), np.float32)
    x[: len(run.x), : run.x.shape[1]] = run.x[: len(x)]
    return Table(x, _pad_rows(outcome_matrix(run), rows, 0), run.constants)


def _member_inputs(member: Progress, table: int, size: CallSize) -> MemberInputs:
    first = int(member.state.epoch)
    last = min(first + size.epochs - 1, member.run.settings.epochs) if member.running else first
    training = np.concatenate([member.planner.training(epoch) for epoch in range(first, last + 1)])
    return MemberInputs(
        state=member.state,
        settings=member.settings,
        table=np.int32(table),
        training=_pad_rows(training, size.training_steps, PADDING),
        validation=_pad_rows(member.validation, size.validation_steps, PADDING),
    )


def _planned_rows(run: Run, member: MemberInputs, width: int, devices: Devices) -> np.ndarray:
    """Each local device's part of the training steps and then of the validation steps, and no other row."""
    steps = [
        without_padding(step).reshape(len(devices), -1)
        for plan in (member.training, member.validation)
        for step in np.asarray(plan)
    ]
    local = local_positions(devices)
    x = np.zeros((len(local), 1, len(steps), max(step.shape[1] for step in steps), width), np.float32)
    for number, step in enumerate(steps):
        x[:, 0, number, : step.shape[1], : run.x.shape[1]] = run.x[step[local]]
    return x


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _pad_rows(array: np.ndarray, rows: int, value: int) -> np.ndarray:
    padded = np.full((rows, *array.shape[1:]), value, array.dtype)
    padded[: len(array)] = array
    return padded


# Streams


def train_on_stream(member: Progress, devices: Devices, make_program: ProgramFactory) -> Iterator[None]:
    """Train a member to its end, each batch spread over the devices, yielding after each epoch."""
    run = member.run
    step = make_program(Trainer.step, (member.trainer,), devices=devices, donate=True)
    validate = make_program(Trainer.validate, (member.trainer,), devices=devices)
    end_epoch = make_program(Trainer.end_epoch, (member.trainer,), devices=devices, donate=True)
    batches = partial(_streamed_batches, run, outcome_matrix(run), devices)

    state, constants, settings = _replicate((member.state, run.constants, member.settings), devices)
    while member.running:
        epoch = int(member.state.epoch)
        losses = []
        if epoch > 0:
            plan = member.planner.training(epoch)
            for x, batch in batches(plan, member.planner.augmentation_seeds(epoch, plan)):
                state, loss = step(state, x, batch, constants, settings)
                losses.append(loss)
                _bound_queue(losses)
        sums = []
        for x, batch in batches(member.validation, None):
            sums.append(validate(state, x, batch, constants))
            _bound_queue(sums)
        training_loss = np.mean(_on_host(losses)) if losses else np.nan
        validation_loss = np.divide(*np.sum(_on_host(sums), axis=0))
        state = end_epoch(state, _replicate(validation_loss, devices), settings)

        # The weights and the optimiser's moments stay on the devices until something asks for them.
        counters: State = _on_host(state._replace(variables={}, optimizer=(), average=None, best={}))
        wanted = run.checkpointing or run.callback is not None or not counters.running(member.settings)
        epoch_losses = np.array([[training_loss, validation_loss]], np.float32)
        member.record(_on_host(state) if wanted else counters, epoch_losses)
        yield


def _streamed_batches(
    run: Run, outcomes: np.ndarray, devices: Devices, plan: Rows, seeds: Rows | None
) -> Iterator[tuple[PyTree, PyTree]]:
    """For each step of a plan: each local device's part of the inputs, and the whole batch's outcomes."""
    assert run.stream is not None
    local = local_positions(devices)

    def local_part(steps: Rows) -> Rows:
        return steps.reshape(len(steps), len(devices), -1)[:, local].reshape(len(steps), -1)

    def by_device(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(local), len(rows) // len(local), *rows.shape[1:])

    whole_plan = np.stack([without_padding(step) for step in plan])
    local_plan = local_part(whole_plan)
    # Every host must pad a step's bags to the same length.
    lengths = None if run.stream.lengths is None else run.stream.lengths[whole_plan].max(axis=(1, 2))
    with closing(
        run.stream.batches(local_plan, None if seeds is None else local_part(seeds), lengths)
    ) as read:
        for step, rows, inputs in zip(plan, local_plan, read, strict=True):
            x = jax.tree.map(by_device, (inputs, run.x[rows]))
            yield x, _replicate(gather_batch(outcomes, step), devices)


def _bound_queue(results: list[jax.Array]) -> None:
    """Now and then wait for an earlier step, so that batches cannot pile up. The devices never run dry."""
    if len(results) % QUEUED_STEPS == 0 and len(results) > QUEUED_STEPS:
        results[-QUEUED_STEPS].block_until_ready()


def _replicate(tree: PyTree, devices: Devices) -> PyTree:
    """A copy for each of this host's devices, along a new first axis."""
    return _stack([tree] * len(local_positions(devices)))


def _on_host(tree: PyTree) -> PyTree:
    """One copy of what every device holds."""
    return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0)).reshape(leaf.shape[1:]), tree)
