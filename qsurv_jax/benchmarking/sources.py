"""The data of a benchmark: tables with their folds, and simulators."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import signature
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from qsurv_jax import datasets
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import CohortWarning, InputError, check_choice, suggestion, whole_number
from qsurv_jax.benchmarking.identity import contents, identity
from qsurv_jax.datasets.simulators import SIMULATORS, simulate
from qsurv_jax.evaluation.cross_validation import DEFAULT_FOLDS, Split, holdout, stratified_folds
from qsurv_jax.evaluation.sample import check_one_event_each
from qsurv_jax.io.encoding.cohort import Cohort, as_frame
from qsurv_jax.io.encoding.keywords import TableCall, as_list
from qsurv_jax.io.inputs.array_files import sources_of
from qsurv_jax.io.inputs.choice import for_cohort
from qsurv_jax.io.inputs.keywords import Reader, reader_of
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.io.tables.reading import read_table
from qsurv_jax.models.keywords import KEYWORDS

Keywords = Mapping[str, Any]
Folds = int | Hashable | Sequence[Hashable]
"""A number of folds, or the columns that hold them."""

SIMULATED_ROWS = 2000
MODEL_CHOICES = ("resolution", "strata", "frailty")
"""These are among the outcome's keywords, but change only the fit, so each entry may have its own."""
SOME_BACKBONE = {"backbone": object()}
"""With it, one column of `inputs` is taken as it is, as it will be by an entry's own backbone."""
RESERVED_KEYWORDS = {
    "frame": "The benchmark gives each fit its training rows.",
    "validation": "Each fit takes its validation rows from its own training rows.",
    "seed": "Give the benchmark `seeds=` / `--seeds`.",
    "checkpoint": "A benchmark resumes from its `out=` / `--out`.",
}


class FoldName(NamedTuple):
    """Which of a seed's splits is meant: the number of its column of folds, and its value there."""

    repeat: int
    fold: Hashable

    def __str__(self) -> str:
        return f"{self.fold} of repeat {self.repeat}" if self.repeat else str(self.fold)


class Rows(NamedTuple):
    """The rows of one cell. A network stops early by any `validation` rows, and other models fit them too."""

    training: pd.DataFrame
    test: pd.DataFrame
    validation: pd.DataFrame | None = None

    @property
    def seen(self) -> pd.DataFrame:
        """All the rows but the test rows."""
        return self.training if self.validation is None else pd.concat([self.training, self.validation])


class Source(Protocol):
    """What a task needs of a data set."""

    def rows(self, seed: int, fold: FoldName) -> Rows:
        """The rows of one split."""

    def keywords(self, of_entry: Keywords) -> dict[str, Any]:
        """An entry's keywords of `fit`, with those that say how these rows are read."""


@dataclass(frozen=True)
class Simulated:
    """A simulator. Each fold of each seed is a new draw of training rows, and of as many test rows."""

    name: str
    size: int = SIMULATED_ROWS
    count: int = 1

    causes = ()
    has_own_folds = False
    test_to_training = 0.0  # No two draws share a row.

    @property
    def folds(self) -> list[FoldName]:
        return [FoldName(0, fold) for fold in range(self.count)]

    def rows(self, seed: int, fold: FoldName) -> Rows:
        draw = seed + 2**32 * self.folds.index(fold)  # Seeds are smaller than that.
        return Rows(*(simulate(self.name, self.size, seed=2 * draw + part) for part in range(2)))

    def keywords(self, of_entry: Keywords) -> dict[str, Any]:
        return dict(of_entry)

    def identity(self, of_entry: Keywords) -> str:
        return identity([self.name, self.size])


class Table:
    """A table with its keywords of `fit`, read and checked once, and its folds.

    Attributes:
        has_own_folds: Whether the folds are the table's, and so the same for every seed.
    """

    def __init__(self, frame: pd.DataFrame, keywords: Keywords, folds: Folds) -> None:
        self._keywords = dict(keywords)
        self.has_own_folds = not isinstance(folds, Integral)
        self._count = 0 if self.has_own_folds else whole_number("folds", folds, 1, 10**7)
        self._fold_columns = as_list(folds) if self.has_own_folds else []
        in_columns = find_columns(frame, [name for name in self._fold_columns if not _is_level(frame, name)])
        excluded = [] if keywords.get("exclude") is None else as_list(keywords["exclude"])
        call = {**keywords, "frame": frame, "exclude": [*excluded, *in_columns]}
        self._call = call
        self._cohort = Cohort.from_keywords(_for_cohort(call))
        check_one_event_each(self._cohort.outcome, self._cohort.columns)
        self.causes = self._cohort.columns.causes or ()
        self._own_folds = self._read_folds()
        self._drawn: tuple[int, list[Split]] | None = None
        self._input_identities: dict[tuple[Hashable, int], str] = {}
        if not self.has_own_folds:
            self._splits(0)  # Too few events for the folds are refused now.

    @property
    def folds(self) -> list[FoldName]:
        return list(self._own_folds) or [FoldName(0, fold) for fold in range(self._count)]

    @property
    def test_to_training(self) -> float:
        """The mean ratio of test subjects to training subjects."""
        if not self.has_own_folds:
            return 1 / ((self._count if self._count > 1 else DEFAULT_FOLDS) - 1)
        subject = self._cohort.outcome.subject
        ratios = [
            len(np.unique(subject[is_test])) / len(np.unique(subject[~is_test]))
            for is_test in self._own_folds.values()
        ]
        return float(np.mean(ratios))

    def rows(self, seed: int, fold: FoldName) -> Rows:
        if not self.has_own_folds:
            return Rows(*self._splits(seed)[self.folds.index(fold)])
        frame = self._cohort.frames[0]
        return Rows(frame[~self._own_folds[fold]], frame[self._own_folds[fold]])

    def keywords(self, of_entry: Keywords) -> dict[str, Any]:
        chosen = {name: of_entry[name] for name in MODEL_CHOICES if name in of_entry}
        # The whole table settles how the outcome is coded, since a fold may lack one of its labels.
        columns = replace(self._cohort.columns, **chosen)
        reading = replace(self._cohort, columns=columns, keywords=self._call_of(of_entry)).table_keywords()
        return {**self._keywords, **of_entry, **reading}

    def identity(self, of_entry: Keywords) -> str:
        """A digest of the table, its keywords and folds, and of the files or arrays that this entry reads."""
        call: Any = self._call_of(of_entry)
        reader = reader_of(call)
        found = [self._identity]
        for column in call.get("input_columns", ()):
            if (column, id(reader)) not in self._input_identities:
                cells = self._cohort.frames[0][column]
                self._input_identities[column, id(reader)] = identity([_read(cell, reader) for cell in cells])
            found.append(self._input_identities[column, id(reader)])
        return identity(found)

    def _call_of(self, of_entry: Keywords) -> TableCall:
        """The call that reads the table for an entry, whose `features` and `inputs` replace the data's."""
        excluded = [] if of_entry.get("exclude") is None else as_list(of_entry["exclude"])
        if of_entry.get("features") is None:
            excluded = [*self._call["exclude"], *excluded]
            if "inputs" in of_entry:  # Or a column of arrays that it leaves out would be found again.
                excluded += _for_cohort({**self._call, "features": []}).get("input_columns", ())
        return _for_cohort({**self._call, **of_entry, "exclude": list(dict.fromkeys(excluded))})

    @cached_property
    def _identity(self) -> str:
        folds = self._count or list(self._own_folds.items())
        return identity([self._cohort.frames[0], comparable(self._keywords), folds])

    def _splits(self, seed: int) -> list[Split]:
        """A seed's random splits. Only the last seed's are kept, since each is a copy of the table."""
        if self._drawn is None or self._drawn[0] != seed:
            if self._count == 1:
                self._drawn = (seed, holdout(self._cohort, 1 / DEFAULT_FOLDS, seed))
            else:
                self._drawn = (seed, stratified_folds(self._cohort, self._count, seed))
        return self._drawn[1]

    def _read_folds(self) -> dict[FoldName, np.ndarray]:
        """Which rows are the test rows of each of the table's own folds."""
        frame = self._cohort.frames[0]
        outcome = self._cohort.outcome
        folds = {}
        if self.has_own_folds and not self._fold_columns:
            raise InputError("`folds` names no column. Give a number of folds, or their columns.")
        for repeat, name in enumerate(self._fold_columns):
            if _is_level(frame, name):
                codes, values = pd.factorize(frame.index.get_level_values(name), sort=True)
            else:
                codes, values = pd.factorize(frame[find_columns(frame, [name])[0]], sort=True)
            if not len(values):
                raise InputError(f"The folds in {name!r} are all missing, so no row would be tested.")
            if (divided := (pd.Series(codes).groupby(outcome.subject).nunique() > 1).sum()) > 0:
                finding = (
                    f"The folds in {name!r} divide the rows of {divided:,} subject(s), who would be both "
                    "fitted and tested."
                )
                if self._cohort.columns.subject is not None:
                    raise InputError(finding, "Give all of a subject's rows one fold.")
                # Rows that only look like one subject's may be different people's.
                advice = "If those rows are indeed one subject's, the scores are too good."
                Diagnostic("divided-subjects", finding, advice, CohortWarning).warn()
            for code, value in enumerate(values.tolist()):
                if not outcome.event[codes != code].any():
                    raise InputError(f"Without fold {value!r} of {name!r}, there are no events to fit.")
                is_whole = isinstance(value, float) and value.is_integer()  # As beside a missing value.
                folds[FoldName(repeat, int(value) if is_whole else value)] = codes == code
        return folds


def comparable(keywords: Keywords) -> list[tuple[str, object]]:
    """The keywords as they bear on a result: in no order, and with the contents of a file of weights."""
    names = sorted(keywords.keys() - {"devices"})
    return [(name, contents(keywords[name]) if name == "pretrained" else keywords[name]) for name in names]


def listed(keywords: Keywords, allowed: Iterable[str] = KEYWORDS) -> dict[str, Any]:
    """The keywords, checked by name. Iterators become lists, which can be read more than once."""
    for name, value in keywords.items():
        check_choice("keyword", name, list(allowed))
        if name in RESERVED_KEYWORDS and value is not None:
            raise InputError(f"A benchmark takes no `{name}` for its fits. {RESERVED_KEYWORDS[name]}")
    return {name: list(value) if hasattr(value, "__next__") else value for name, value in keywords.items()}


def read_sources(data: object, folds: Folds, shared: Keywords) -> dict[str, Table | Simulated]:
    """The data sets of `benchmark`, by label. `shared` has the keywords of the user's own tables."""
    if isinstance(data, Mapping) and ("frame" not in data or isinstance(data["frame"], Mapping)):
        labelled = [(str(label), item) for label, item in data.items()]
    else:
        items = list(data) if isinstance(data, list | tuple) else [data]
        labelled = [(_label(item, number), item) for number, item in enumerate(items, 1)]
    if not labelled:
        raise InputError("`data` is empty. List names, simulators, tables or files.")
    if all(is_named(_frame_of(item)) for _, item in labelled):
        for name in [*shared, *([] if isinstance(folds, Integral) else ["folds"])]:
            raise InputError(
                f"Given like this, `{name}` is for tables of your own, and there are none.",
                'For a named data set, write {"frame": name, keyword: value}.',
            )
    sources: dict[str, Table | Simulated] = {}
    for label, item in labelled:
        if label in sources:
            raise InputError(f"Two data sets are called {label!r}. Give `data` as a mapping from labels.")
        try:
            sources[label] = _source(item, folds, shared)
        except InputError as error:
            raise InputError(f"Data {label!r}: {error.finding}", error.advice, code=error.code) from error
    return sources


def is_named(item: object) -> bool:
    """Whether it is the name of a simulator or of one of `datasets`."""
    return isinstance(item, str) and (item in SIMULATORS or item in datasets.names())


def _source(item: object, folds: Folds, shared: Keywords) -> Table | Simulated:
    own: dict[str, Any] = dict(item) if isinstance(item, Mapping) else {"frame": item}
    if "frame" not in own:
        raise InputError("Its keywords lack `frame`: the table, its file or its name.")
    frame = _frame_of(own.pop("frame"))
    own_folds = own.pop("folds", None)
    count = folds if isinstance(folds, Integral) else DEFAULT_FOLDS
    if isinstance(frame, str) and frame in SIMULATORS:
        size = whole_number("rows", own.pop("rows", SIMULATED_ROWS), 2)
        if own:
            raise InputError(f"A simulator takes `rows` and `folds`, but not `{next(iter(own))}`.")
        return Simulated(frame, size, whole_number("folds", count if own_folds is None else own_folds, 1))
    if is_named(frame):
        about = datasets.describe(frame)
        frame = datasets.load(frame, folder=own.pop("folder", None))
        shared = about.keywords
        folds = about.folds or count
    elif isinstance(frame, str | os.PathLike):
        if isinstance(frame, str) and not Path(frame).suffix and not os.path.exists(frame):  # noqa: PTH110
            advice = suggestion(frame, [*SIMULATORS, *datasets.names()])
            raise InputError("It is no data set, simulator or file.", advice)
        frame = read_table(frame)
    return Table(as_frame(frame), listed({**shared, **own}), folds if own_folds is None else own_folds)


def _frame_of(item: Any) -> Any:
    """The table, file or name that an item of `data` gives. One of `SIMULATORS` becomes its name."""
    frame = item.get("frame") if isinstance(item, Mapping) else item
    return next((name for name, simulator in SIMULATORS.items() if simulator is frame), frame)


def _label(item: object, number: int) -> str:
    frame = _frame_of(item)
    if is_named(frame):
        return str(frame)
    return Path(frame).stem if isinstance(frame, str | os.PathLike) else f"table {number}"


def _is_level(frame: pd.DataFrame, name: Hashable) -> bool:
    return name in frame.index.names and name not in frame.columns


def _for_cohort(call: Keywords) -> TableCall:
    try:
        return for_cohort(call)
    except InputError:  # Its inputs may be ones that only an entry's own backbone reads.
        return for_cohort({**call, **SOME_BACKBONE})


def _read(cell: object, reader: Reader | None) -> object:
    """A digest of what an input's cell stands for: what the reader makes of it, or else its files."""
    if reader is not None:
        with suppress(Exception):  # The fit reports it, with its row.
            extras = {"train": False, "rng": np.random.default_rng(0)}
            taken = [name for name in extras if name in _arguments_of(reader)]
            return identity(reader(cell, **{name: extras[name] for name in taken}))
    return [contents(each) for each in sources_of(cell) if isinstance(each, str | os.PathLike)]


def _arguments_of(function: Reader) -> list[str]:
    try:
        return list(signature(function).parameters)
    except ValueError:  # It is built in.
        return []
