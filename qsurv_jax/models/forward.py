"""A trained network's hazard, in blocks of one shape, so that any number of rows shares one program."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from qsurv_jax._base.precision import full_precision
from qsurv_jax.inputs.column import ROWS_A_BLOCK, Cells, InputColumn
from qsurv_jax.methods.anchored import network_series
from qsurv_jax.methods.base import Constants, Method, Pieces
from qsurv_jax.models.parts import Applies
from qsurv_jax.networks.initialisation import Variables

TABLE_ROWS_A_BLOCK = 256
LARGEST_MASS = 1e25
"""Keeps sums of hazards finite for covariates far outside the training range."""


def input_blocks(
    x: NDArray[np.float32], inputs: InputColumn | None = None, keys: Cells | None = None
) -> Iterator[tuple[PyTree, int]]:
    """The network's inputs, padded, each with its number of real rows."""
    size = TABLE_ROWS_A_BLOCK if inputs is None else ROWS_A_BLOCK
    read = None if inputs is None or keys is None else inputs.blocks(keys)
    for start in range(0, len(x), size):
        rows = x[start : start + size]
        block = np.pad(rows, ((0, size - len(rows)), (0, 0))) if len(rows) < size else rows
        yield block if read is None else (next(read), block), len(rows)


def as_encoded(x: PyTree) -> PyTree:
    """A network's input as users see it: a pair `(inputs, covariates)` only if there are both."""
    return x[0] if isinstance(x, tuple) and x[1].shape[-1] == 0 else x


@partial(jax.jit, static_argnums=(0, 1))
@full_precision
def member_pieces(
    network: Applies, method: Method, variables: Variables, constants: Constants, x: PyTree
) -> Pieces:
    """One member's pieces, transposed to (pieces, causes, rows) as `Curves` takes them."""
    mass, tilt = method.pieces(network.apply(variables, x), constants)
    return Pieces(jnp.minimum(mass, LARGEST_MASS).T, jnp.nan_to_num(tilt).T)


@partial(jax.jit, static_argnums=0)
@full_precision
def member_series(network: Applies, variables: Variables, x: PyTree) -> Array:
    """An anchored member's own log relative hazards."""
    return network_series(network.apply(variables, x))


def mean_pieces(members: list[Pieces], rows: int) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The mass and tilt of the members' mean hazard."""
    masses, tilts = ([np.asarray(part)[..., :rows] for part in parts] for parts in zip(*members, strict=True))
    if len(members) == 1:
        return masses[0], tilts[0]
    total = sum(masses[1:], masses[0])
    tilted = sum(mass * tilt for mass, tilt in zip(masses, tilts, strict=True))
    return total / len(members), np.clip(tilted / np.maximum(total, np.float32(1e-37)), -1, 1)


def masses(
    network: Applies,
    method: Method,
    variables: Variables,
    constants: Constants,
    blocks: Iterator[tuple[PyTree, int]],
) -> Iterator[NDArray[np.floating]]:
    """Each block's `mass`, as `Method.calibrate` takes it."""
    variables, constants = jax.device_put((variables, constants))
    for block, rows in blocks:
        yield np.asarray(member_pieces(network, method, variables, constants, block).mass).T[:rows]
