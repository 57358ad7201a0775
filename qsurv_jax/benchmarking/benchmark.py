"""`benchmark`: plan the cells, compute those that are not stored, and gather the results."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, first_few, whole_number
from qsurv_jax.benchmarking.cells import DEFAULT_MODEL, Cell, Store, check_writable, defaults_digest
from qsurv_jax.benchmarking.entries import DATA_KEYWORDS, TUNING_KEYWORDS, Entry, read_entries
from qsurv_jax.benchmarking.identity import identity
from qsurv_jax.benchmarking.results import CELL, NOT_SCORES, PLACE, BenchmarkResult, Design
from qsurv_jax.benchmarking.runner import Hosts, Shard, compute_missing
from qsurv_jax.benchmarking.sources import Folds, Simulated, Table, listed, read_sources
from qsurv_jax.benchmarking.tasks import Benchmark, OwnScore, Scoring, Task
from qsurv_jax.benchmarking.truth import ERRORS
from qsurv_jax.evaluation.horizons import labelled_horizons
from qsurv_jax.evaluation.metric_table import METRICS, ProtocolName
from qsurv_jax.evaluation.sample import CensoringName
from qsurv_jax.evaluation.scores import Request
from qsurv_jax.models.keywords import KEYWORDS
from qsurv_jax.training.unused import warn_of_no_network

Sources = Mapping[str, Table | Simulated]


def benchmark(
    entries: Mapping[str, Any] | Sequence[str],
    data: Any,
    *,
    seeds: int | Iterable[int] = 1,
    folds: Folds = 5,
    out: str | os.PathLike[str] | None = None,
    scores: Mapping[str, OwnScore] | None = None,
    horizons: ArrayLike | None = None,
    protocol: ProtocolName = "default",
    censoring: CensoringName = "kaplan-meier",
    along_path: bool = False,
    shard: str | tuple[int, int] | None = None,
    progress: bool = True,
    **keywords: Any,
) -> BenchmarkResult:
    """Cross-validate several ways of fitting on several data sets, all on the same splits.

    A *cell* is one entry on one split. Networks train side by side on the local devices, and the processes of
    `training.join_hosts` divide the cells. A cell that fails is recorded, and the rest go on.

    Args:
        entries: From a label to keywords of `fit`, or to an estimator with `fit` and
            `predict_survival_function`, as scikit-survival's have. The methods `cox`, `penalised-cox` and
            `kaplan-meier` are those of `fit_reference`. An entry with a keyword of `tune`, such as `trials`,
            is tuned on each split's training rows.
        data: A list of names of `datasets` or simulators, tables and files; or a mapping from labels to
            them. To give one its own `folds` or keywords of `fit`, write `{"frame": it, "time": "days"}`.
            That form also takes a name's `folder`, and a simulator's `rows`.
        seeds: How many, counting from 0; or which. Each draws new folds, and seeds the fits.
        folds: How many stratified folds, where 1 holds out a fifth. Or, for your own tables, the column that
            says in which fold each row is tested, if any; or a list of such columns, one for each repeat.
            A data set that has its own folds keeps them. A simulator draws new rows for each fold.
        out: A folder or a bucket's URL for the cells. A later call computes only those that are missing or
            failed, or whose table, entry, code or defaults have changed.
        scores: Your own, by name. Each is a function of the fitted model, the training rows and the test
            rows. It gives a number for `scores`, or one for each test row for `predictions`.
        horizons, protocol: As for `evaluate`, but by default only the `full` horizon is scored.
        censoring, along_path: As for `evaluate`. All entries have the same censoring weights.
        shard: `(i, n)` computes only part i of n, from 0. Give all n jobs the same `out`.
        progress: Whether to show progress, on standard error.
        keywords: Those of `fit`. Any that say how a table is read are for all your own tables, and the
            others for all networks.

    Returns:
        The `scores` and `failures`, with `ranks()`, `paired(label)`, `to_latex()` and `plot()`.

    >>> import qsurv_jax as qs
    >>> entries = {"Cox": {"method": "cox"}, "No covariates": {"method": "kaplan-meier"}}
    >>> result = qs.benchmark(entries, ["gamma", "lognormal"], folds=2, progress=False)
    >>> result.ranks()["mean_rank"].to_dict()
    {'Cox': 1.0, 'No covariates': 2.0}
    """
    keywords = listed(keywords, (*KEYWORDS, *TUNING_KEYWORDS))
    of_tables = {name: keywords.pop(name) for name in DATA_KEYWORDS if name in keywords}
    labelled = read_entries(entries, keywords)
    seeds = _checked_seeds(seeds)
    if not any(entry.is_network for entry in labelled.values()):
        warn_of_no_network(keywords, "no entry has a network")
    request = Request(horizons, protocol, censoring=censoring, along_path=along_path, only_full=True)
    scoring = Scoring(request, _checked_scores(scores))
    part = Shard.of(shard)
    if out is None and (part.total > 1 or jax.process_count() > 1):
        raise InputError("Shards and hosts meet in a folder. Give them all the same `out=` / `--out`.")

    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(TemporaryDirectory()) if out is None else out).expanduser()
        store = Store(folder / "cells")
        check_writable(store.folder)
        hosts = Hosts.joined(folder)
        with hosts.first_ahead():  # It may download data for all.
            sources = read_sources(data, folds, of_tables)
        tasks = _plan(labelled, sources, seeds, scoring)
        work = Benchmark(tasks, scoring, progress=progress)
        compute_missing(
            part.cells(work.cells),
            work.compute,
            store,
            hosts,
            side_by_side=work.side_by_side,
            progress=progress,
        )
        result = _gather(tasks, sources, store)
    _warn_of_failures(result)
    return result


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, Integral | str) or not isinstance(seeds, Iterable):
        return list(range(whole_number("seeds", seeds, 1, 10**6)))
    chosen = [whole_number("seeds", seed, 0, 2**32 - 1) for seed in seeds]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"`seeds` must be a count, or a list of different seeds; got {chosen}.")
    return chosen


def _checked_scores(scores: Mapping[str, OwnScore] | None) -> dict[str, OwnScore]:
    if scores is None:
        return {}
    if not isinstance(scores, Mapping) or not all(map(callable, scores.values())):
        raise InputError("`scores` must map names to functions of a model, its training rows and test rows.")
    for name in scores:
        if not isinstance(name, str) or name in (*METRICS, *ERRORS, *NOT_SCORES, "row"):
            raise InputError(f"A score of your own needs a name of its own, as text; {name!r} will not do.")
    return dict(scores)


def _plan(entries: Mapping[str, Entry], sources: Sources, seeds: list[int], scoring: Scoring) -> list[Task]:
    """A task for each entry on each split, with a cell that holds all that its result depends on."""
    request = scoring.request
    horizons: Any = None if request.horizons is None else list(labelled_horizons(request.horizons))
    scored = identity([replace(request, horizons=horizons), sorted(scoring.own.items())])
    presets = {entry.preset for entry in entries.values()}
    defaults = {preset: defaults_digest(preset) if preset else DEFAULT_MODEL for preset in presets}
    identities = {
        label: {"entry": entry.identity(), "defaults": defaults[entry.preset], "scoring": scored}
        for label, entry in entries.items()
    }
    tasks = []
    for (name, source), (label, entry) in product(sources.items(), entries.items()):
        try:
            source.keywords(entry.keywords)
            data = source.identity(entry.keywords)
        except InputError as error:
            raise InputError(f"Entry {label!r} on {name!r}: {error.finding}", error.advice) from error
        for seed, fold in product(seeds, source.folds):
            settings = identities[label] | {"fold": str(fold)}
            tasks.append(Task(Cell(name, label, seed, settings, data), entry, source, fold))
    return tasks


def _gather(tasks: Sequence[Task], sources: Sources, store: Store) -> BenchmarkResult:
    """The result of all the tasks that are stored, whichever process computed them."""
    cells = []
    scores = []
    trials = []
    predictions = []
    for task in tasks:
        cell = task.cell
        about = dict(zip(CELL, (cell.dataset, cell.method, cell.seed, *task.fold), strict=True))
        result = store.read(cell)
        if result is None:
            error, _, trace = (store.read_error(cell) or "").partition("\n\n")
            status = (
                {"status": "failed", "error": error, "traceback": trace} if error else {"status": "missing"}
            )
            cells.append(about | status)
            continue
        cells.append(
            about | {"status": "finished"} | {name: result[name] for name in ("seconds", "side_by_side")}
        )
        causes = sources[cell.dataset].causes
        scores += [
            about | row | ({"cause": causes[row["cause"]]} if causes else {}) for row in result["scores"]
        ]
        trials += [about | trial for trial in result.get("trials", [])]
        if result["predictions"]:
            rows = task.source.rows(cell.seed, task.fold).test.index.to_flat_index()
            predictions.append(pd.DataFrame(about | {"row": rows} | result["predictions"]))
    return BenchmarkResult(
        _scores_table(scores),
        pd.concat(predictions, ignore_index=True) if predictions else pd.DataFrame(columns=[*CELL, "row"]),
        pd.DataFrame(trials, columns=None if trials else CELL),
        pd.DataFrame(cells, columns=[*CELL, "status", "seconds", "side_by_side", "error", "traceback"]),
        {name: Design(source.has_own_folds, source.test_to_training) for name, source in sources.items()},
    )


def _scores_table(rows: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    """The rows as a table, with the columns that name a row first. A lone `full` horizon needs no column."""
    table = pd.DataFrame(rows, columns=None if rows else CELL)
    if rows and (table["horizon"] == "full").all():
        table = table.drop(columns="horizon")
    if "cause" in table:  # Beside a data set that has none, whole numbers would become floats.
        table["cause"] = pd.Series([row.get("cause") for row in rows], dtype=object)
    first = [name for name in (*CELL, *PLACE) if name in table]
    return table[[*first, *table.columns.drop(first)]]


def _warn_of_failures(result: BenchmarkResult) -> None:
    failures = result.failures
    if len(failures):
        pairs = dict.fromkeys(failures["entry"] + " on " + failures["data"])
        Diagnostic(
            "failed-cells",
            f"{len(failures)} of {len(result.cells)} cells failed: {first_few(pairs)}. The first had "
            f"{failures['error'][0]}",
            "See `failures`. The same call tries them again.",
            TrainingWarning,
        ).warn()
