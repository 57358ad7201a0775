"""A member's state in training, and the pure functions that move it on."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from qsurv_jax._base.precision import full_precision
from qsurv_jax.methods.base import Batch, Constants, Method
from qsurv_jax.networks.initialisation import initial_variables
from qsurv_jax.networks.network import Network
from qsurv_jax.training.layout import Layout
from qsurv_jax.training.run import Run
from qsurv_jax.training.step import Variables, adamw, train_step, weighted_sum

AXIS = "devices"
DIVERGED = 1.0
"""An epoch whose validation loss is this far above the untrained network's is never kept."""


class Controls(NamedTuple):
    """The settings that are traced, so that trials of one shape share a program. None switches one off."""

    learning_rate: Any
    weight_decay: Any
    cosine: Any
    dropout: Any
    averaging: Any
    epochs: Any
    patience: Any
    steps: Any
    validation_steps: Any
    seed: Any


class State(NamedTuple):
    """`epoch` is the next to run. Epoch 0 takes no step: it scores the untrained network."""

    variables: Variables
    optimizer: optax.OptState
    average: Any
    step: Any
    epoch: Any
    best: Variables
    best_loss: Any
    best_epoch: Any

    def running(self, controls: Controls) -> Any:
        return (self.epoch <= controls.epochs) & (self.epoch - 1 - self.best_epoch < controls.patience)


@lru_cache(maxsize=256)
def _layout(network: Network, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Layout:
    example = structure.unflatten(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return Layout.of(initial_variables.eval_shape(network, np.uint32(0), example)["params"])


@dataclass(frozen=True)
class Trainer:
    """Everything that is static in a training program. `axis_name` is set if batches span devices."""

    network: Network
    method: Method
    layout: Layout
    axis_name: str | None

    @classmethod
    def of(cls, run: Run, width: int, *, spread: bool) -> Self:
        leaves, structure = jax.tree.flatten(run.example(width))
        layout = _layout(run.network, structure, tuple(leaf.shape for leaf in leaves))
        return cls(run.network, run.method, layout, AXIS if spread else None)

    def start(self, variables: Variables, controls: Controls) -> State:
        """The state before epoch 0, built on the host."""
        vector = self.layout.pack(variables["params"])
        packed = {**variables, "params": vector}
        # Adam's moments and counts all start at zero.
        moments = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), _optimizer_shapes(len(vector)))
        average = None if controls.averaging is None else vector
        zero = np.int32(0)
        return State(packed, moments, average, zero, zero, packed, np.float32(np.inf), zero)

    def step(
        self, state: State, x: PyTree, batch: Batch, constants: Constants, controls: Controls
    ) -> tuple[State, Array]:
        """One optimiser step, and the batch's loss."""
        decay = optax.cosine_decay_schedule(1.0, 1)(
            controls.cosine * state.step / controls.steps / controls.epochs
        )
        variables, optimizer, loss = train_step(
            self._apply,
            self.method,
            adamw(controls.learning_rate * decay, controls.weight_decay),
            state.variables,
            state.optimizer,
            x,
            batch,
            constants,
            jax.random.wrap_key_data(
                jnp.stack([controls.seed, state.step.astype(jnp.uint32)]), impl="threefry2x32"
            ),
            dropout=controls.dropout,
            axis_name=self.axis_name,
        )
        average = state.average
        if average is not None:
            # The window grows to `averaging` epochs, so that the initial weights are soon forgotten.
            window = jnp.maximum(jnp.minimum(controls.averaging * controls.steps, state.step / 4), 1)
            average = average + (variables["params"] - average) / window
        return state._replace(
            variables=variables, optimizer=optimizer, average=average, step=state.step + 1
        ), loss

    @full_precision
    def score(self, state: State, x: PyTree, batch: Batch, constants: Constants) -> Array:
        """The validation batch's total loss and total weight."""
        output = self._apply(_candidate(state), x, axis_name=self.axis_name)
        return jnp.stack(
            [weighted_sum(self.method.loss(output, batch, constants), batch), jnp.sum(batch.weight)]
        )

    def end_epoch(self, state: State, validation_loss: Array) -> State:
        """Keep the variables if they are the best so far. A loss that is not finite never is."""
        untrained = state.epoch == 0
        better = untrained | (jnp.isfinite(validation_loss) & (validation_loss < state.best_loss))
        new = (
            _candidate(state),
            jnp.nan_to_num(validation_loss + DIVERGED * untrained, nan=jnp.inf),
            state.epoch,
        )
        old = state.best, state.best_loss, state.best_epoch
        best, best_loss, best_epoch = jax.tree.map(partial(jnp.where, better), new, old)
        return state._replace(epoch=state.epoch + 1, best=best, best_loss=best_loss, best_epoch=best_epoch)

    def _apply(self, variables: Variables, x: PyTree, **keywords: Any) -> Any:
        return self.network.apply(
            {**variables, "params": self.layout.unpack(variables["params"])}, x, **keywords
        )


@lru_cache(maxsize=256)
def _optimizer_shapes(size: int) -> optax.OptState:
    return jax.eval_shape(adamw(1.0).init, jax.ShapeDtypeStruct((size,), np.float32))


def _candidate(state: State) -> Variables:
    return state.variables if state.average is None else {**state.variables, "params": state.average}


def outcome_matrix(run: Run) -> np.ndarray:
    """The outcomes as the columns of one array, so that a batch is a single gather."""
    return np.stack([getattr(run.outcome, name) for name in Batch._fields], axis=1).astype(np.float32)


def gather_batch(table: Any, rows: Any) -> Batch:
    """The outcomes of one step of a plan. Padding has weight zero."""
    time, event, entry, weight = table[rows[:, 0].clip(0)].T
    return Batch(time, event, entry, weight * (rows[:, 0] >= 0))
