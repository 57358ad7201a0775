"""Batches of rows that stay on disk, read ahead by grain's threads. Only a few are ever in memory."""

import inspect
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

Keys = Sequence[Any] | NDArray[Any]
BATCHES_AHEAD = 4
TRAINING_FLAGS = ("train", "training", "is_training", "is_train")


def stream_batches(
    read: Callable[[Any], PyTree],
    keys: Keys,
    plan: NDArray[np.integer],
    alter: Callable[[PyTree, int, int], PyTree] | None = None,
) -> Generator[PyTree, None, None]:
    """Yield the stacked rows of each step of `plan`, in order.

    Args:
        read: From a key to a row's arrays. Its errors are raised unchanged, at the batch that they belong to.
        plan: Positions in `keys`, as (steps, rows).
        alter: Changes a row, given its step and its position in the batch.
    """

    def load(step: int) -> PyTree:
        positions = plan[step].tolist()
        distinct = {position: read(key_at(keys, position)) for position in sorted(set(positions))}
        rows = [distinct[position] for position in positions]
        if alter is not None:
            rows = [alter(row, step, index) for index, row in enumerate(rows)]
        return stack_rows(rows)

    return read_ahead(load, len(plan))


def read_ahead(load: Callable[[int], PyTree], steps: int) -> Generator[PyTree, None, None]:
    """Yield `load(step)` for each step in order. Its errors are raised unchanged, at their own step."""
    if not steps:
        return
    import grain  # Slow to import, and tables do not need it.

    def attempt(step: int) -> PyTree:
        try:
            return load(step)
        except Exception as error:  # Handed over as a value, since grain rewrites the errors it sees.
            return error

    options = grain.ReadOptions(num_threads=BATCHES_AHEAD, prefetch_buffer_size=BATCHES_AHEAD)
    with closing(iter(grain.MapDataset.range(steps).map(attempt).to_iter_dataset(options))) as results:
        for result in results:
            if isinstance(result, Exception):
                raise result
            yield result


def stack_rows(rows: Sequence[PyTree]) -> PyTree:
    """The rows as a batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def call_reader(reader: Callable[..., PyTree], key: Any, seed: int | None = None) -> PyTree:
    """What a user's reader returns for a key: in a step of training if there is a seed, and otherwise not."""
    names = training_arguments(reader)
    return reader(
        key,
        **{name: np.random.default_rng(seed or 0) if name == "rng" else seed is not None for name in names},
    )


def training_arguments(reader: Callable[..., PyTree] | None) -> list[str]:
    """The names by which a reader asks whether it is training, and for a random generator if it asks that.

    A flag that defaults to true, or that `functools.partial` has set, is the user's own affair.
    """
    try:
        parameters = dict(list(inspect.signature(reader).parameters.items())[1:])  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []
    free = parameters.keys() - (reader.keywords.keys() if isinstance(reader, partial) else set())
    flags = [name for name in TRAINING_FLAGS if name in free and parameters[name].default is not True]
    return [*flags, "rng"] if flags and "rng" in free else flags


def key_at(keys: Keys, position: int) -> Any:
    """The key at this position, with a NumPy integer made a Python one."""
    key = getattr(keys, "iloc", keys)[position]  # A pandas column would look up a label.
    return int(key) if isinstance(key, np.integer) else key
