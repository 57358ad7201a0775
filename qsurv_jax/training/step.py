"""One optimiser step, for any method and network."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from qsurv_jax._base.precision import full_precision
from qsurv_jax.methods.base import Batch, Constants, Method

Variables = dict[str, Any]


def adamw(learning_rate: optax.ScalarOrSchedule, weight_decay: Any = 0.0) -> optax.GradientTransformation:
    """AdamW on gradients clipped to norm one, as in the paper. Both rates may be traced."""
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(learning_rate, weight_decay=weight_decay))


def weighted_sum(losses: Float[Array, "n"], batch: Batch) -> Float[Array, ""]:
    return jnp.where(batch.weight > 0, losses, 0) @ batch.weight


@full_precision
def train_step(
    apply: Callable[..., Any],
    method: Method,
    optimizer: optax.GradientTransformation,
    variables: Variables,
    optimizer_state: optax.OptState,
    x: PyTree,
    batch: Batch,
    constants: Constants,
    key: Array,
    *,
    dropout: ArrayLike | None = None,
    axis_name: str | None = None,
) -> tuple[Variables, optax.OptState, Float[Array, ""]]:
    """Take one step on a batch, and return the new variables, the optimiser's state and the batch's loss.

    A gradient that is not finite counts as zero, so one overflow does not end a fit.

    Args:
        apply: The `apply` of a `Network`. It, `method` and `optimizer` are static under `jit`.
        variables: From the network's `init`; `optimizer_state` is for their `"params"`.
        x: The batch's inputs. For a case-control method, each case is followed by its control.
        batch: The outcomes. Weights should average one over the data set; zero marks padding.
        constants: From `method.constants`.
        key: For dropout; a new one each step.
        axis_name: Under `pmap`, the axis over which `x` is split. `batch` is whole on every device.
    """
    mask = jnp.repeat(batch.weight > 0, 1 + method.case_control)
    if axis_name is not None:
        mask = mask.reshape(jax.lax.axis_size(axis_name), -1)[jax.lax.axis_index(axis_name)]
    statistics = {name: value for name, value in variables.items() if name != "params"}
    rows = jnp.maximum(jnp.sum(batch.weight > 0), 1)

    def objective(params: PyTree) -> tuple[Array, tuple[Array, Variables]]:
        output, updated = apply(
            statistics | {"params": params},
            x,
            train=True,
            dropout=dropout,
            mask=mask,
            axis_name=axis_name,
            rngs={"dropout": key},
            mutable=list(statistics),
        )
        losses = method.loss(output, batch, constants)
        penalised = losses + method.penalty(output, batch, constants)
        return weighted_sum(penalised, batch) / rows, (weighted_sum(losses, batch) / rows, updated)

    gradient, (loss, statistics) = jax.grad(objective, has_aux=True)(variables["params"])
    if axis_name is not None:
        gradient = jax.lax.pmean(gradient, axis_name)
    gradient = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), gradient)
    updates, optimizer_state = optimizer.update(gradient, optimizer_state, variables["params"])
    return {**statistics, "params": optax.apply_updates(variables["params"], updates)}, optimizer_state, loss
