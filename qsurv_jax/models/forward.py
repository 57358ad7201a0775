"""A trained network's hazard, in blocks of one shape, so that any number of rows shares one program."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.precision import full_precision
from qsurv_jax.inputs.image_input import IMAGES_A_BLOCK, ImageInput
from qsurv_jax.methods.anchored import network_series
from qsurv_jax.methods.base import Method, Pieces
from qsurv_jax.networks.network import Network

ROWS_A_BLOCK = 256
LARGEST_MASS = 1e25
"""Keeps sums of hazards finite for covariates far outside the training range."""


def input_blocks(
    x: NDArray[np.float32], images: ImageInput | None = None, keys: Any = None
) -> Iterator[tuple[PyTree, int]]:
    """The network's inputs, padded, each with its number of real rows."""
    size = ROWS_A_BLOCK if images is None else IMAGES_A_BLOCK
    pixels = None if images is None else images.blocks(keys)
    for start in range(0, len(x), size):
        rows = x[start : start + size]
        block = np.pad(rows, ((0, size - len(rows)), (0, 0))) if len(rows) < size else rows
        yield block if pixels is None else (next(pixels), block), len(rows)


@partial(jax.jit, static_argnums=(0, 1))
@full_precision
def member_pieces(network: Network, method: Method, member: dict[str, Any], x: PyTree) -> Pieces:
    """One member's pieces, transposed to (pieces, causes, rows) as `Curves` takes them."""
    mass, tilt = method.pieces(network.apply(member["variables"], x), member["constants"])
    return Pieces(jnp.minimum(mass, LARGEST_MASS).T, jnp.nan_to_num(tilt).T)


@partial(jax.jit, static_argnums=0)
@full_precision
def member_series(network: Network, variables: dict[str, Any], x: PyTree) -> jax.Array:
    """An anchored member's own log relative hazards."""
    return network_series(network.apply(variables, x))


def mean_pieces(members: list[Pieces], rows: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The mass and tilt of the members' mean hazard."""
    masses, tilts = ([np.asarray(part)[..., :rows] for part in parts] for parts in zip(*members, strict=True))
    if len(members) == 1:
        return masses[0], tilts[0]
    total = sum(masses[1:], masses[0])
    tilted = sum(mass * tilt for mass, tilt in zip(masses, tilts, strict=True))
    return total / len(members), np.clip(tilted / np.maximum(total, np.float32(1e-37)), -1, 1)
