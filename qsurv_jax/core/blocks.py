"""Running a trained network from Python, on blocks of rows, so that memory and compiling are bounded."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax.core.fitted import Fitted, covariates_of, mean_hazard

Positions = NDArray[np.integer]
Block = tuple[PyTree, int]
"""A network's input, padded to one of a few shapes, and its number of real rows."""
Result = TypeVar("Result")

INPUT_ROWS_PER_BLOCK = 16
TABLE_ROWS_PER_BLOCK = {8: 8, 2**14: 256, math.inf: 1024}
"""For tables of up to so many rows."""


class Inputs(Protocol):
    """The images or other arrays of some rows, which are read only when a batch needs them."""

    @property
    def kinds(self) -> frozenset[str]:
        """What they are, among `image`, `scan`, `bag`, `vector` and plain `arrays`."""

    @property
    def branch(self) -> Any:
        """The built-in network of a set of declared inputs; otherwise None."""

    @property
    def lengths(self) -> Positions | None:
        """The number of instances to which each row's bags are padded in training; None if there are none."""

    @property
    def names(self) -> Sequence[str]:
        """Text that tells the rows apart."""

    def choices(self) -> list[str]:
        """In words, the user's choices that change what is read."""

    def take(self, rows: Positions) -> Self:
        """These rows."""

    def zeros(self, rows: int) -> PyTree:
        """A batch of zeros."""

    def batches(
        self, jitter: float, plan: Positions, seeds: Positions | None, lengths: Positions | None = None
    ) -> Generator[PyTree, None, None]:
        """The rows of each step of `plan`, (steps, rows); sampled and augmented if each has a seed.

        `lengths` has the number of instances to which each step's bags are padded.
        """

    def blocks(self) -> Iterator[Block]:
        """All the rows, whole and in order, for prediction."""


def in_even_blocks(batches: Callable[[Positions], Iterator[PyTree]], count: int) -> Iterator[Block]:
    """So many rows in blocks of one shape, given what reads a plan. The last is padded with repeats."""
    starts = np.arange(0, count, INPUT_ROWS_PER_BLOCK)
    plan = np.minimum(starts[:, None] + np.arange(INPUT_ROWS_PER_BLOCK), count - 1)
    return zip(batches(plan), np.minimum(count - starts, INPUT_ROWS_PER_BLOCK).tolist(), strict=True)


def blocks(x: NDArray[np.float32], inputs: Inputs | None = None) -> Iterator[Block]:
    """A network's input in padded blocks, so that all numbers of rows share a few compiled programs."""

    def padded(rows: NDArray[np.float32], size: int) -> NDArray[np.float32]:
        return np.pad(rows, ((0, size - len(rows)), (0, 0))) if len(rows) < size else rows

    if inputs is None:
        size = next(size for rows, size in TABLE_ROWS_PER_BLOCK.items() if len(x) <= rows)
        for start in range(0, len(x), size):
            yield padded(x[start : start + size], size), min(size, len(x) - start)
        return
    start = 0
    for batch, count in inputs.blocks():
        yield (batch, padded(x[start : start + count], len(jax.tree.leaves(batch)[0]))), count
        start += count


def block_pieces(fitted: Fitted, blocks: Iterator[Block]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block's mass and tilt, as `PiecewiseHazard` takes them.

    The anchor is computed in NumPy: its shape differs from fit to fit, and would otherwise compile each time.
    """
    program = fitted.architecture.program(mean_hazard)

    def start(block: PyTree) -> PyTree:
        anchor = None if fitted.anchor is None else fitted.anchor(covariates_of(block), np)
        anchor = jax.tree.map(np.float32, anchor)
        return program(fitted.variables, fitted.states, anchor, block)

    for (mass, tilt), rows in _one_ahead((start(block), rows) for block, rows in blocks):
        yield np.asarray(mass)[..., :rows], np.asarray(tilt)[..., :rows]


def _one_ahead(results: Iterator[Result]) -> Iterator[Result]:
    """Ask for each result a turn early, so that the device works on it while NumPy finishes the last."""
    waiting = list(islice(results, 1))
    for result in results:
        yield waiting.pop()
        waiting.append(result)
    yield from waiting
