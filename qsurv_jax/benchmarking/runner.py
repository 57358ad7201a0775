"""The one runner: it divides cells among processes, and computes those that have no file yet."""

import re
import secrets
import sys
import time
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import jax
import numpy as np
from tqdm.auto import tqdm

from qsurv_jax._base import buckets
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.files import atomic_path
from qsurv_jax.benchmarking.cells import Cell, Result, Store

Compute = Callable[[Sequence[Cell], Store], Sequence[Result]]
"""Gives the results of some cells that differ only by seed and fold."""


class Shard(NamedTuple):
    """One of several parts of the cells, which independent jobs can compute. They count from 0."""

    number: int = 0
    total: int = 1

    @classmethod
    def of(cls, given: str | Sequence[int] | None) -> Self:
        """The shard that is written as "I/N" or as (I, N); for None, the whole."""
        if given is None:
            return cls()
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        match = re.fullmatch(r"(\d+)/(\d+)", text)
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(f"A shard is I/N with I from 0 to N - 1, as in 0/4, not {given!r}.")
        return cls(int(match[1]), int(match[2]))

    def cells(self, cells: Sequence[Cell]) -> list[Cell]:
        """Its part of the cells. All are divided, finished or not, so that every job divides them alike."""
        return [cell for group in _groups(cells) for cell in group][self.number :: self.total]


@dataclass(frozen=True)
class Hosts:
    """The processes of one job. They share nothing but the output folder."""

    index: int = 0
    count: int = 1
    markers: Path = Path()

    @classmethod
    def joined(cls, out: Path) -> Self:
        """The processes that JAX has joined, if any. All must call this together."""
        if jax.process_count() == 1:
            return cls()
        from jax.experimental import multihost_utils

        # A name of this run's own, so that an earlier run's markers are not taken for its.
        run = int(multihost_utils.broadcast_one_to_all(np.int32(secrets.randbits(31))))
        return cls(jax.process_index(), jax.process_count(), out / ".hosts" / str(run))

    @contextmanager
    def first_ahead(self) -> Iterator[None]:
        """A block that the other processes enter only once process 0 has left it."""
        if self.index > 0:
            self.wait("prepared")
        yield
        if self.index == 0:
            self.wait("prepared")

    def wait(self, stage: str) -> None:
        """Return once every process has come this far.

        Processes can end hours apart, which is longer than a collective waits, so this goes through files.
        If a process dies, JAX's heartbeat ends the others.
        """
        if self.count == 1:
            return
        with atomic_path(self.markers / f"{stage}-{self.index}") as draft:
            draft.touch()
        while sum(name.startswith(stage) for name in buckets.files_in(self.markers, 1)) < self.count:
            time.sleep(0.2)


def compute_missing(
    cells: Sequence[Cell],
    compute: Compute,
    store: Store,
    hosts: Hosts,
    *,
    side_by_side: Callable[[Cell], bool],
    progress: bool,
) -> None:
    """Compute and store this host's part of the unfinished cells, and wait for the other hosts.

    A cell that fails has its error stored, and the rest go on.

    Args:
        side_by_side: Whether `compute` should get such a cell for each device, or one for all of them.
    """
    assigned = Shard(hosts.index, hosts.count).cells(cells)
    pending = [cell for cell in assigned if store.read(cell) is None]
    done = len(assigned) - len(pending)
    warned: set[tuple[str, str]] = set()
    if progress:
        say(f"{len(pending)} cell(s) to compute, {done} already finished.")
    with tqdm(total=len(assigned), initial=done, unit="cell", disable=not progress or None) as bar:
        for batch in _batches(pending, side_by_side):
            first = batch[0]
            bar.set_postfix_str(str(first))
            if progress and bar.disable:  # A log file gets lines in place of a bar.
                say(f"[{done}/{len(assigned)}] {first}" + f" and {len(batch) - 1} more" * (len(batch) > 1))
            # They are held back until the cells are stored, so that no filter can turn one into a failure.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                _compute_batch(batch, compute, store, progress)
            for warning in caught:
                # The folds of a table give the same warnings, but for their counts.
                kind = (first.dataset, re.sub(r"\b\d[\d.,]*", "", str(warning.message)))
                if kind not in warned:
                    warned.add(kind)
                    finding = f"{first.dataset}, {first.method}: {warning.message}"
                    Diagnostic("in-cell", finding, category=warning.category).warn()
            done += len(batch)
            bar.update(len(batch))
    hosts.wait("computed")


def say(text: str) -> None:
    """Print a line to standard error, above any progress bar."""
    tqdm.write(text, file=sys.stderr)


def _groups(cells: Sequence[Cell]) -> list[list[Cell]]:
    """Cells that differ only by seed and fold, with each method's groups together, as they share programs."""
    methods = list(dict.fromkeys(cell.method for cell in cells))
    groups = defaultdict(list)
    for cell in sorted(cells, key=lambda cell: methods.index(cell.method)):
        groups[cell.group].append(cell)
    return list(groups.values())


def _batches(cells: Sequence[Cell], side_by_side: Callable[[Cell], bool]) -> Iterator[list[Cell]]:
    for group in _groups(cells):
        size = jax.local_device_count() if side_by_side(group[0]) else 1
        yield from (group[start : start + size] for start in range(0, len(group), size))


def _compute_batch(batch: Sequence[Cell], compute: Compute, store: Store, progress: bool) -> None:
    try:
        finished = list(zip(batch, compute(batch, store), strict=True))
    except Exception as error:
        if len(batch) == 1:
            summary = " ".join(f"{type(error).__name__}: {error}".split())
            store.write_error(batch[0], f"{summary}\n\n{traceback.format_exc()}")
            if progress:
                say(f"{batch[0]} failed: {summary}")
            return
    else:
        for cell, result in finished:
            store.write(cell, result)
        return
    for cell in batch:  # Alone, only the cells at fault fail.
        _compute_batch([cell], compute, store, progress)
