"""A study as a command: it plans cells, has the library's runner compute them, and writes its pages."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

import qsurv_jax as qs
from experiments.sweep.report import Report
from qsurv_jax._base.buckets import as_text
from qsurv_jax.benchmarking.cells import Cell, Store, check_writable, digest
from qsurv_jax.benchmarking.runner import Compute, Hosts, compute_missing, say


@dataclass(frozen=True, kw_only=True)
class Study:
    """A study at one budget.

    Attributes:
        name: Its folder under `--out`.
        label: The budget in a few words, for the name of the tables' folder.
        notes: What every page of results says of the data and the budget.
        compute: Gives the results of some cells that differ only by seed.
        write: Makes the tables and figures from the cells that are finished.
        side_by_side: Whether `compute` gets a cell for each device, or one cell for all of them.
    """

    name: str
    label: str
    notes: Sequence[str]
    cells: Sequence[Cell]
    compute: Compute
    write: Callable[[Report], None]
    side_by_side: bool = True


def fingerprint(frame: pd.DataFrame) -> str:
    """A digest of a study's table that ignores the last bits, in which platforms differ."""
    return digest(frame.to_csv(index=False, float_format="%.8g", lineterminator="\n"))


def start(options: Namespace, *, device_per_core: bool = True) -> None:
    """Set up JAX's devices and cache, and join the other processes if there are any."""
    if device_per_core:
        qs.training.use_all_cores()
    qs.training.use_compilation_cache()
    if options.distributed:
        qs.training.join_hosts(options.coordinator, options.hosts, options.index)


def run(plan: Callable[[Namespace], Study], options: Namespace, *, device_per_core: bool = True) -> int:
    """Run this process's part of the study that `plan` describes, and return the exit status."""
    return exit_status(lambda: _run(plan, options, device_per_core))


def exit_status(work: Callable[[], int]) -> int:
    """The status that the work returns; or, with a message, that of bad input or of an interruption."""
    try:
        return work()
    except (qs.InputError, OSError) as error:
        say(f"Error: {error}")
        return 2
    except KeyboardInterrupt:
        say("Interrupted. Finished cells are kept, and the same command resumes.")
        return 130


def _run(plan: Callable[[Namespace], Study], options: Namespace, device_per_core: bool) -> int:
    check_writable(options.out)
    start(options, device_per_core=device_per_core)
    hosts = Hosts.joined(options.out)
    with hosts.first_ahead():  # Planning may download or prepare data, which process 0 does for all.
        study = plan(options)
    store = Store(options.out / study.name / "cells")
    if hosts.index == 0:
        say("\n".join(study.notes))
    if not options.tables_only:
        _compute(study, store, options, hosts)
    in_shard = [] if options.tables_only else options.shard.cells(study.cells)
    failed = [cell for cell in in_shard if store.read(cell) is None]
    if hosts.index == 0:
        _report(study, store, options, failed)
    hosts.wait("written")
    return int(bool(failed))


def _compute(study: Study, store: Store, options: Namespace, hosts: Hosts) -> None:
    check_writable(store.folder)
    cells = options.shard.cells(study.cells)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        compute_missing(
            cells, study.compute, store, hosts, side_by_side=lambda _: study.side_by_side, progress=True
        )


def _report(study: Study, store: Store, options: Namespace, failed: Sequence[Cell]) -> None:
    found = {cell.key: store.read(cell) for cell in study.cells}
    results = {key: result for key, result in found.items() if result is not None}
    if options.shard.total > 1 and len(results) < len(study.cells) and not options.tables_only:
        say(f"{len(results)} of {len(study.cells)} cells are finished. The last shard writes the tables.")
    else:
        name = f"{study.label}-{digest([cell.key for cell in study.cells])[:6]}"
        report = Report(store.folder.with_name(name), study.notes, study.cells, results, store)
        if results:
            study.write(report)
        say(report.missing or f"All {len(results)} cells are finished.")
        print(f"Results are in {as_text(report.folder)}" if results else "There are no results to write yet.")
    for cell in failed:
        say(f"Failed: {cell}. See {as_text(store.path(cell, '.error'))}")
    if failed:
        say(f"{len(failed)} cell(s) failed. The same command tries them again.")
