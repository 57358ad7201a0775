"""One step of training: on its own, for any method and network, and as `fit` takes it.

`train_step` and `adamw` are public. `Trainer` wraps the step with what a fit adds: the learning rate's
schedule, the running average of the weights, and the choice of the best epoch. All of it is pure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import EllipsisType, ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree
from numpy.typing import NDArray

from qsurv_jax._jax.precision import full_precision
from qsurv_jax._jax.programs import AXIS, Program, Signature, result_shapes
from qsurv_jax.core.method import AnyBatch, AnyState, Method
from qsurv_jax.networks.initialisation import Variables, initial_shapes, updated_state
from qsurv_jax.networks.layers import LOSSES, random_streams
from qsurv_jax.networks.network import Network
from qsurv_jax.training.run import Run

Scalar = Array | np.number
"""On a device, or on the host between calls."""

HEAD_PARAMS = ("head", "trend")
"""The parameters that come after the backbone."""
LARGE_STATE = 1_000_000
"""The numbers in the variables and the optimiser's state, from which a CPU gains by branching."""


@full_precision
def train_step(
    apply: Callable[..., PyTree],
    method: Method,
    optimizer: optax.GradientTransformation,
    variables: Variables,
    optimizer_state: optax.OptState,
    x: PyTree,
    batch: AnyBatch,
    constants: AnyState,
    key: Array,
    *,
    dropout: ArrayLike | None = None,
    axis_name: str | None = None,
) -> tuple[Variables, optax.OptState, Float[Array, ""]]:
    """Take one optimiser step on a batch.

    A batch that overflows changes nothing: not the parameters, the batch statistics or the optimiser's state.
    Its loss is then not finite. Whatever the network sows in the collection `losses` is added to the
    objective: a number as it is, and an array as its mean over the real rows.

    Args:
        apply: The `apply` of a `Network`. It, `method` and `optimizer` are static under `jit`.
        variables: From the network's `init`; `optimizer_state` is for their `"params"`.
        x: The batch's inputs. For a case-control method, each case is followed by its control.
        batch: The outcomes. Weights should average one over the data set; zero marks padding.
        constants: From `method.constants`.
        key: For dropout; a new one each step, and the same on every device.
        axis_name: Under `pmap` or `shard_map`, the axis over which `x` is split. `batch` is whole on every
            device.

    Returns:
        The new variables, the optimiser's new state, and the batch's mean loss without the method's penalty.
    """
    mask = jnp.repeat(batch.weight > 0, 1 + method.case_control)
    if axis_name is not None:
        mask = mask.reshape(jax.lax.axis_size(axis_name), -1)[jax.lax.axis_index(axis_name)]
    statistics = {name: value for name, value in variables.items() if name != "params"}
    rows = jnp.maximum(jnp.sum(batch.weight > 0), 1)

    def objective(params: PyTree) -> tuple[Array, tuple[Array, Variables]]:
        output, written = apply(
            {name: part for name, part in statistics.items() if name != LOSSES} | {"params": params},
            x,
            train=True,
            dropout=dropout,
            mask=mask,
            axis_name=axis_name,
            rngs=random_streams(key, axis_name),
            mutable=[*statistics, LOSSES],
        )
        updated = updated_state(statistics, written)
        auxiliary = sum(_mean_loss(each, mask) for each in jax.tree.leaves(written.get(LOSSES, {})))
        losses = method.loss(output, batch, constants)
        penalised = losses + method.penalty(output, batch, constants)
        total = _weighted_sum(penalised, batch) / rows + auxiliary
        return total, (_weighted_sum(losses, batch) / rows, updated)

    gradient, (loss, updated) = jax.grad(objective, has_aux=True)(variables["params"])
    if axis_name is not None:
        # A backbone that does not share its statistics must still leave the same ones on every device.
        gradient, updated = jax.tree.map(partial(_mean_over, axis_name), (gradient, dict(updated)))
    # The optimiser squares the gradient, so its square must be finite too.
    squares = sum(jnp.sum(jnp.square(part)) for part in jax.tree.leaves(gradient))
    finite = jnp.isfinite(loss + squares + sum(jnp.sum(part) for part in jax.tree.leaves(updated)))

    def stepped() -> tuple[Variables, optax.OptState]:
        updates, new_state = optax.with_extra_args_support(optimizer).update(
            gradient, optimizer_state, variables["params"], value=loss
        )
        return {**updated, "params": optax.apply_updates(variables["params"], updates)}, new_state

    new_variables, new_state = _only_if(finite, stepped, (dict(variables), optimizer_state))
    return new_variables, new_state, jnp.where(finite, loss, loss + jnp.inf)


def adamw(
    learning_rate: optax.ScalarOrSchedule, weight_decay: ArrayLike = 0.0
) -> optax.GradientTransformation:
    """AdamW on gradients clipped to norm one, as in the paper. Both rates may be traced.

    Returns:
        An Optax optimiser.

    References:
        Loshchilov and Hutter (2019), Decoupled weight decay regularization, ICLR.
    """
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(learning_rate, weight_decay=weight_decay))


def select(condition: ArrayLike, new: PyTree, old: PyTree) -> PyTree:
    """`new` if the condition holds and `old` if not, without a branch."""
    return jax.tree.map(partial(jnp.where, condition), new, old)


def _weighted_sum(losses: Float[Array, "n"], batch: AnyBatch) -> Float[Array, ""]:
    return jnp.where(batch.weight > 0, losses, 0) @ batch.weight


def _mean_loss(values: Array, mask: Array) -> Float[Array, ""]:
    """The mean of an auxiliary loss. If it has a first axis of rows, those of padding are left out."""
    if jnp.shape(values)[:1] != mask.shape:
        return jnp.mean(values)
    by_row = values.reshape(len(mask), -1).mean(axis=1)
    return jnp.where(mask, by_row, 0).sum() / jnp.maximum(mask.sum(), 1)


def _only_if(condition: Array, change: Callable[[], PyTree], old: PyTree) -> PyTree:
    """`change()` if the condition holds, and `old` if not.

    At a branch an accelerator waits for the host. Without one, a CPU computes the condition and the learning
    rate again for every parameter of a large network, which takes ten times as long as the update.
    """
    if sum(np.size(leaf) for leaf in jax.tree.leaves(old)) < LARGE_STATE:
        return select(condition, change(), old)
    change = jax.jit(change)  # So that it is traced once.

    def branch() -> PyTree:
        # Both sides go through `select`, which gives them one type if the change promotes it.
        unused = jax.tree.map(jnp.zeros_like, change.eval_shape())
        return jax.lax.cond(
            condition, lambda: select(True, change(), old), lambda: select(False, unused, old)
        )

    return jax.lax.platform_dependent(cpu=branch, default=lambda: select(condition, change(), old))


def _mean_over(axis_name: str, values: Array) -> Array:
    return jax.lax.pmean(values, axis_name) if jnp.issubdtype(values.dtype, jnp.floating) else values


# The step as `fit` takes it


class TracedSettings(NamedTuple):
    """A member's settings as arguments of the program, so that trials which differ in them share it.

    Attributes:
        cosine: 1 for cosine decay of the learning rate, and 0 for a constant rate.
        dropout, averaging: None leaves them out of the program.
        steps, validation_steps: The batches in an epoch.
        untrained_margin: Added to the validation loss of epoch 0, which is what a later epoch must beat.
    """

    learning_rate: Scalar
    weight_decay: Scalar
    cosine: Scalar
    dropout: Scalar | None
    averaging: Scalar | None
    epochs: Scalar
    patience: Scalar
    steps: Scalar
    validation_steps: Scalar
    seed: Scalar
    untrained_margin: Scalar


class State(NamedTuple):
    """A member's state in training. Checkpoints store it under these names.

    Attributes:
        variables, best: The latest and those of the best epoch, with `"params"` packed by a `Layout`.
        average: The running average of the packed parameters, if they are averaged.
        epoch: The next to run. Epoch 0 takes no step: it scores the untrained network.
    """

    variables: Variables
    optimizer: optax.OptState
    average: Array | NDArray[np.float32] | None
    step: Scalar
    epoch: Scalar
    best: Variables
    best_loss: Scalar
    best_epoch: Scalar

    @property
    def candidate(self) -> Variables:
        """The variables that are validated, and that become `best` if they are."""
        return self.variables if self.average is None else {**self.variables, "params": self.average}

    def running(self, settings: TracedSettings) -> ArrayLike:
        """Whether neither the epochs nor the patience have run out."""
        return (self.epoch <= settings.epochs) & (self.epoch - 1 - self.best_epoch < settings.patience)


@dataclass(frozen=True)
class Trainer:
    """All that is static in a training program, and the pure functions that advance a `State`.

    Attributes:
        axis_name: Set if each batch is spread over several devices.
        optimizer, head_only: As in `Run`.
    """

    network: Network
    method: Method
    layout: "Layout"
    axis_name: str | None
    optimizer: optax.GradientTransformation | None
    head_only: bool

    @classmethod
    def of(cls, run: Run, width: int, *, spread: bool) -> Self:
        """The trainer of a run whose covariates are padded to `width` columns."""
        layout = Layout.of(initial_shapes(run.network, run.example(width))["params"])
        return cls(run.network, run.method, layout, AXIS if spread else None, run.optimizer, run.head_only)

    def start(self, variables: Variables, settings: TracedSettings) -> State:
        """The state before epoch 0, built on the host."""
        vector = self.layout.pack(variables["params"])
        packed = {**variables, "params": vector}
        if self.optimizer is None:  # Adam's moments and counts all start at zero, which needs no compiling.
            shapes = result_shapes(Trainer._optimizer_state, (self,), Signature.of((vector,)))
            optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        else:
            optimizer = jax.device_get(Program(Trainer._optimizer_state, (self,), effort=0)(vector))
        return State(
            variables=packed,
            optimizer=optimizer,
            average=None if settings.averaging is None else vector,
            step=np.int32(0),
            epoch=np.int32(0),
            best=packed,
            best_loss=np.float32(np.inf),
            best_epoch=np.int32(0),
        )

    def step(
        self, state: State, x: PyTree, batch: AnyBatch, constants: AnyState, settings: TracedSettings
    ) -> tuple[State, Array]:
        """The state after one optimiser step, and the batch's loss."""
        fraction_done = settings.cosine * state.step / settings.steps / settings.epochs
        learning_rate = settings.learning_rate * optax.cosine_decay_schedule(1.0, 1)(fraction_done)
        key_data = jnp.stack([settings.seed, state.step.astype(jnp.uint32)])
        variables, optimizer, loss = train_step(
            self._apply,
            self.method,
            self._optimizer(learning_rate, settings.weight_decay),
            state.variables,
            state.optimizer,
            x,
            batch,
            constants,
            jax.random.wrap_key_data(key_data, impl="threefry2x32"),
            dropout=settings.dropout,
            axis_name=self.axis_name,
        )
        average = state.average
        if average is not None and settings.averaging is not None:
            # The window grows to `averaging` epochs, so that the initial weights are soon forgotten.
            window = jnp.maximum(jnp.minimum(settings.averaging * settings.steps, state.step / 4), 1)
            average = average + (variables["params"] - average) / window
        state = state._replace(variables=variables, optimizer=optimizer, average=average, step=state.step + 1)
        return state, loss

    @full_precision
    def validate(self, state: State, x: PyTree, batch: AnyBatch, constants: AnyState) -> Float[Array, "2"]:
        """A validation batch's total loss and total weight."""
        output = self._apply(state.candidate, x, axis_name=self.axis_name)
        losses = self.method.loss(output, batch, constants)
        return jnp.stack([_weighted_sum(losses, batch), jnp.sum(batch.weight)])

    def end_epoch(self, state: State, validation_loss: Array, settings: TracedSettings) -> State:
        """The state for the next epoch, with a new `best` if the loss is finite and the lowest so far."""
        untrained = state.epoch == 0
        better = untrained | (jnp.isfinite(validation_loss) & (validation_loss < state.best_loss))
        loss = jnp.nan_to_num(validation_loss + settings.untrained_margin * untrained, nan=jnp.inf)
        return state._replace(
            epoch=state.epoch + 1,
            best=select(better, state.candidate, state.best),
            best_loss=select(better, loss, state.best_loss),
            best_epoch=select(better, state.epoch, state.best_epoch),
        )

    def _apply(self, variables: Variables, x: PyTree, **keywords: object) -> PyTree:
        """The network's `apply`, for packed parameters."""
        params = self.layout.unpack(variables["params"])
        if self.head_only:
            params = _map_backbone(jax.lax.stop_gradient, params)
            keywords["train"] = False  # The backbone's dropout is off, and its statistics stay.
        return self.network.apply({**variables, "params": params}, x, **keywords)  # type: ignore[arg-type]

    def _optimizer(self, learning_rate: ArrayLike, weight_decay: ArrayLike) -> optax.GradientTransformation:
        """The optimiser of the packed parameters. One that the user gave ignores these rates."""
        if self.optimizer is None:
            optimizer = adamw(learning_rate, weight_decay)
        else:
            optimizer = _unpacking(self.optimizer, self.layout)
        return _head_only(optimizer, self.layout) if self.head_only else optimizer

    def _optimizer_state(self, vector: Array) -> optax.OptState:
        return self._optimizer(1.0, 0.0).init(vector)


# Parameters as one vector


@dataclass(frozen=True)
class Layout:
    """Where each parameter lies in one vector, on which an optimiser is a few operations and compiles sooner.

    The shapes may be those of a network with extra inputs that are always zero. Their weights start at zero
    and get no gradient, so tables of different widths can share one compiled program.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(params)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    def pack(self, params: PyTree) -> NDArray[np.float32]:
        """The vector, on the host. Parameters that are smaller than the layout's are padded with zeros."""
        vector = np.zeros(sum(map(math.prod, self.shapes)), np.float32)
        for view, leaf in zip(jax.tree.leaves(self.unpack(vector)), jax.tree.leaves(params), strict=True):
            view[_corner(leaf.shape)] = leaf
        return vector

    def unpack(self, vector: Array | NDArray[np.float32]) -> PyTree:
        """The parameters by name, in the layout's shapes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        xp: ModuleType = np if isinstance(vector, np.ndarray) else jnp
        parts = xp.split(vector, ends)
        return self.structure.unflatten(
            part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)
        )

    def repack(self, params: PyTree) -> Array:
        """The vector that `unpack` took apart, on a device."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])

    def unpadded(self, vector: NDArray[np.float32], like: PyTree) -> PyTree:
        """The parameters by name, cut down to the shapes of `like`. It undoes `pack`."""
        return jax.tree.map(lambda view, leaf: np.array(view[_corner(leaf.shape)]), self.unpack(vector), like)


def _corner(shape: tuple[int, ...]) -> tuple[slice | EllipsisType, ...]:
    """The index of the leading block of this shape. It gives a view even of a scalar."""
    return (*map(slice, shape), ...)


def _unpacking(
    optimizer: optax.GradientTransformation, layout: Layout
) -> optax.GradientTransformationExtraArgs:
    """An optimiser of the vector that shows `optimizer` the parameters by name, as its masks need."""
    inner = optax.with_extra_args_support(optimizer)

    def update(
        gradient: Array, state: optax.OptState, params: Array, **extra: Array
    ) -> tuple[Array, optax.OptState]:
        updates, state = inner.update(layout.unpack(gradient), state, layout.unpack(params), **extra)
        return layout.repack(updates), state

    return optax.GradientTransformationExtraArgs(lambda vector: inner.init(layout.unpack(vector)), update)


def _head_only(optimizer: optax.GradientTransformation, layout: Layout) -> optax.GradientTransformation:
    """The optimiser without its updates to the backbone, whose weights would decay even with no gradient."""

    def drop(updates: Array, _: PyTree) -> Array:
        return layout.repack(_map_backbone(jnp.zeros_like, layout.unpack(updates)))

    return optax.chain(optimizer, optax.stateless(drop))


def _map_backbone(function: Callable[[Array], Array], params: PyTree) -> PyTree:
    """The parameters, with a function applied to all those that come before the head."""
    return {
        name: part if name in HEAD_PARAMS else jax.tree.map(function, part) for name, part in params.items()
    }
