"""The work of cells: fit an entry on a split, and measure the fit."""

import json
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import CohortWarning, InputError, RangeWarning
from qsurv_jax.benchmarking.cells import Cell, Result, Store
from qsurv_jax.benchmarking.entries import TABLE_KEYWORDS, Entry
from qsurv_jax.benchmarking.sources import FoldName, Rows, Simulated, Source
from qsurv_jax.benchmarking.truth import error_grid, errors, has_steps
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.datasets.simulators import SIMULATORS
from qsurv_jax.evaluation.scores import Request, evaluate
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import follow_up_allowed_for
from qsurv_jax.models.schema import Schema

MAX_REMEMBERED_ROWS = 4096

OwnScore = Callable[[Predictor, pd.DataFrame, pd.DataFrame], Any]
"""From a fitted model, its training rows and the test rows, to a number or a number for each test row."""


@dataclass(frozen=True, eq=False)
class Task:
    """What a cell fits, and on which rows."""

    cell: Cell
    entry: Entry
    source: Source
    fold: FoldName = FoldName(0, 0)  # noqa: RUF009  It is a tuple.

    @cached_property
    def keywords(self) -> dict[str, Any]:
        """Those of its fit, apart from the rows."""
        return self.source.keywords(self.entry.keywords) | {"seed": self.cell.seed}

    @property
    def learns_from_images(self) -> bool:
        """Whether it is a long fit, which spreads each batch over the devices and keeps checkpoints."""
        return self.entry.is_network and self.keywords.get("image") is not None


class Fit(NamedTuple):
    """A task's fitted model.

    Attributes:
        trials: Those of the search, if it was tuned.
        seconds: The wall time of the one call that fitted it, and others `side_by_side`.
        side_by_side: How many that call fitted.
    """

    task: Task
    rows: Rows
    model: Predictor
    trials: pd.DataFrame | None
    seconds: float
    side_by_side: int


class Benchmark:
    """Tasks, and what is measured of each one's fit. `cells`, `compute` and `side_by_side` are the runner's.

    Args:
        measure: Gives a cell's result. It may put files of its own in the store.
        warm_up: Whether to compile by a fit of one epoch first, so that `Fit.seconds` is of training alone.
        progress: Whether a long fit shows a progress bar of its own on a terminal.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        measure: Callable[[Fit, Store], Result],
        *,
        warm_up: bool = False,
        progress: bool = True,
    ) -> None:
        self.cells = [task.cell for task in tasks]
        self._tasks = {task.cell.key: task for task in tasks}
        self._measure = measure
        self._warm_up = warm_up
        self._progress = progress

    def side_by_side(self, cell: Cell) -> bool:
        """Whether such cells are best fitted one on each device."""
        task = self._tasks[cell.key]
        return task.entry.is_network and not task.learns_from_images

    def compute(self, cells: Sequence[Cell], store: Store) -> list[Result]:
        """The results of some cells of one entry."""
        tasks = [self._tasks[cell.key] for cell in cells]
        entry = tasks[0].entry
        is_long = tasks[0].learns_from_images
        # The whole table has had its warnings, and some fold has to hold each extreme value.
        with collect(CohortWarning, RangeWarning), follow_up_allowed_for():
            rows = [task.source.rows(task.cell.seed, task.fold) for task in tasks]
            calls = [task.keywords for task in tasks]
            if is_long:
                calls = [{"checkpoint": store.scratch(task.cell)} | task.keywords for task in tasks]
            if self._warm_up:  # The number of epochs is traced, so this compiles the very same program.
                entry.fit([call | {"epochs": 1} for call in calls], rows, progress=False)
            started = time.perf_counter()
            trained = entry.fit(calls, rows, progress=self._progress and is_long and sys.stderr.isatty())
            seconds = time.perf_counter() - started
            fits = zip(tasks, rows, trained, strict=True)
            return [
                self._measure(Fit(task, own, *best, seconds, len(tasks)), store) for task, own, best in fits
            ]


@dataclass(frozen=True, eq=False, repr=False)
class Remembering(Predictor):
    """A model that keeps the hazards of the last table, since the scores ask about it many times."""

    uses_jax: ClassVar[bool] = False

    model: Predictor
    _last: list[tuple[pd.DataFrame, list[PiecewiseHazard]]] = field(default_factory=list)

    @classmethod
    def of(cls, model: Predictor) -> Self:
        return cls(model.schema, model.outcome, model.max_time, model)

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        if len(frame) > MAX_REMEMBERED_ROWS:
            return self.model.piecewise(frame)
        if not self._last or self._last[0][0] is not frame:
            self._last[:] = [(frame, list(self.model.piecewise(frame)))]
        return iter(self._last[0][1])


@dataclass(frozen=True)
class Scoring:
    """What `benchmark` measures: the scores of `evaluate`, a simulator's true errors, and the user's own."""

    request: Request
    own: Mapping[str, OwnScore]

    def __call__(self, fit: Fit, store: Store) -> Result:
        """The result: `scores` for each cause and horizon, `predictions` for each test row, and the time."""
        model = fit.model
        training, test, _ = fit.rows
        remembering = Remembering.of(model)
        if self.request.censoring == "cox":
            remembering = replace(remembering, schema=_schema_of_table(fit))
        table = evaluate(remembering, test, self.request)
        whole_fit: dict[str, float] = {}
        if isinstance(fit.task.source, Simulated):
            truth = SIMULATORS[fit.task.source.name]
            found = errors(remembering, truth, test, error_grid(training), steps=has_steps(model))
            whole_fit = {f"{name}_error": value for name, value in found.items()}
        predictions = {}
        for name, function in self.own.items():
            values = np.asarray(function(model, training.copy(), test.copy()))
            if values.dtype.kind not in "biuf" or values.shape not in ((), (len(test),)):
                raise InputError(
                    f"The score {name!r} must give a number, or one for each of the {len(test)} test rows; "
                    f"it gave {values.dtype} of shape {values.shape}."
                )
            if values.ndim:
                predictions[name] = values.astype(float).tolist()
            else:
                whole_fit[name] = float(values)
        scores = [_place(model, label) | row | whole_fit for label, row in table.to_dict("index").items()]
        result = {"scores": scores, "predictions": predictions}
        if fit.trials is not None:
            result["trials"] = json.loads(
                fit.trials.reset_index().to_json(orient="records", default_handler=repr)
            )
        return result | {"seconds": fit.seconds, "side_by_side": fit.side_by_side}


def _schema_of_table(fit: Fit) -> Schema:
    """The model's outcome with the table's own covariates, so that all entries model censoring alike."""
    keywords = fit.task.source.keywords({})
    table: Any = {name: keywords[name] for name in TABLE_KEYWORDS if name in keywords}
    with collect():  # The fit has given these.
        encoder = Cohort.from_keywords(table | {"frame": fit.rows.training}).fit_encoder("power")
    return Schema(fit.model.schema.columns, encoder)


def _place(model: Predictor, label: Any) -> dict[str, Hashable]:
    """The horizon of a row of `evaluate`, and its cause as a position, since JSON cannot hold any label."""
    if not model.causes:
        return {"horizon": label}
    return {"cause": model.causes.index(label[0]), "horizon": label[1]}
