"""What a page is about: the user's options, a model, its held-out predictions, and the reference models."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.storage import check_destination
from qsurv_jax.analysis import observed, queries
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.evaluation.by_centre import NEW, POOLED, validate_by_centre
from qsurv_jax.evaluation.centres import Centres
from qsurv_jax.evaluation.cross_validation import Fold
from qsurv_jax.evaluation.horizons import MIN_CASES, between_steps, default_horizons
from qsurv_jax.evaluation.sample import CensoringName, Pooled
from qsurv_jax.evaluation.scores import Request, Scores, score
from qsurv_jax.io.encoding.cohort import as_follow_up
from qsurv_jax.io.encoding.keywords import Labels, as_list
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import follow_up_allowed_for
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.formatting import METHOD_LABELS, TimeUnit, format_interval, short_text
from qsurv_jax.report.references import fit_references
from qsurv_jax.report.rows import ScoredRows
from qsurv_jax.report.subgroups import Subgroup, score_subgroups

PathLike = str | os.PathLike[str]

MAX_DRAWN_CAUSES = 4
MIN_CENTRES_FOR_RANGE = 4
"""With three, a prediction interval has one degree of freedom, and is too wide to quote."""

MAX_HORIZONS = 3
MIN_EVENT_SHARE = 0.1
"""Of the events within the supported follow-up, at least this share comes before a default horizon."""
MAX_HORIZON_RATIO = 0.62
"""An earlier default horizon is at most this fraction of the next, which admits 3 years after 5."""
CUSTOMARY_YEARS = np.array([1, 2, 3, 5, 10, 15, 20, 25, 30])
CUSTOMARY_HORIZONS = {
    "hours": np.array([1, 6, 12, 24, 48, 72, 168]),
    "days": np.append([1, 3, 7, 14, 30, 60, 90, 180], 365 * CUSTOMARY_YEARS),
    "weeks": np.append([1, 2, 4, 8, 12, 26], 52 * CUSTOMARY_YEARS),
    "months": np.append([1, 3, 6], 12 * CUSTOMARY_YEARS),
    "years": np.append([0.25, 0.5], CUSTOMARY_YEARS),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `write_report` and `fit_report`, and the `command` that makes the page again.

    They are checked when made, before any fit that a mistake would waste.
    """

    path: PathLike
    command: str
    title: str | None = None
    horizons: ArrayLike | None = None
    bootstrap: int = 200
    seed: int = 0
    time_unit: str | None = None
    subgroup: Labels | None = None
    source: PathLike | None = None
    files: PathLike | None = None
    model_out: PathLike | None = None
    censoring: CensoringName = "kaplan-meier"
    along_path: bool = False

    def __post_init__(self) -> None:
        # Each of these refuses bad arguments.
        self.request(self.horizons)
        queries.random_generator(self.seed)
        self._check_paths()

    @property
    def page(self) -> Path:
        return Path(self.path).expanduser()

    @property
    def calculator(self) -> Path | None:
        """Where the calculator of the saved model goes; None if no model is saved."""
        return None if self.model_out is None else self.page.with_name(self.file_name("calculator.html"))

    @property
    def subgroups(self) -> list[Hashable]:
        """The distinct columns that `subgroup` names."""
        return [] if self.subgroup is None else list(dict.fromkeys(as_list(self.subgroup)))

    def request(self, horizons: ArrayLike | None) -> Request:
        """The page's way of scoring, at these times."""
        return Request(horizons, "default", self.bootstrap, self.seed, self.censoring, self.along_path)

    def file_name(self, name: str) -> str:
        """The name of a figure's or a table's file. The page's name leads, so pages can share a folder."""
        return f"{self.page.stem}-{name}"

    def _check_paths(self) -> None:
        if self.page.is_dir():
            raise InputError(
                f"{self.page} is a folder. Name the page's file, as in {self.page / 'report.html'}."
            )
        outputs = [self.page.resolve()]
        if self.files is not None:
            folder = Path(self.files).expanduser().resolve()
            if folder.is_relative_to(outputs[0]) or any(path.is_file() for path in (folder, *folder.parents)):
                raise InputError(f"`files=` / `--files` must name a folder, and {self.files} cannot be one.")
            outputs.append(folder)
        if self.model_out is not None:
            check_destination(self.model_out, "model")
            for output in outputs:
                if output.is_relative_to(Path(self.model_out).expanduser().resolve()):
                    raise InputError(
                        f"{self.model_out} must hold the model alone. Put {output} somewhere else."
                    )


class Cause(NamedTuple):
    """A cause's `position` in arrays, and its `label`, which is None if there is one kind of event."""

    position: int
    label: Hashable

    @property
    def suffix(self) -> str:
        """The end of the names of its files."""
        return "" if self.label is None else f"-cause-{self.position + 1}"


class ByCentre(NamedTuple):
    """The `table` of `validate_by_centre`, for the page's model and then any comparator."""

    centres: Centres
    table: pd.DataFrame

    @property
    def metrics(self) -> list[str]:
        return list(self.table["metric"].unique())

    def of_cause(self, cause: Cause) -> pd.DataFrame:
        return self.table if cause.label is None else self.table[self.table["cause"] == cause.label]

    def rows(self, metric: str, cause: Cause, method: str | None = None) -> pd.DataFrame:
        """One score of one method, by default the page's model: pooled, in a new centre, and in each."""
        rows = self.of_cause(cause)
        return rows[(rows["metric"] == metric) & (rows["method"] == (method or rows["method"].iloc[0]))]

    def likely_range(self, metric: str, cause: Cause) -> str:
        """The model's prediction interval for a new centre, in words; "" if too few centres give it."""
        rows = self.rows(metric, cause).set_index("centre")
        if rows["standard_error"].drop(POOLED).count() < MIN_CENTRES_FOR_RANGE:
            return ""
        lower, upper = rows.loc[[NEW], ["lower", "upper"]].to_numpy()[0]
        return format_interval(lower, upper, 2)


class Study:
    """What the page's sections share.

    Attributes:
        model: The model that is described. It is also the one that is scored, unless it `is_refit`.
        pooled: The folds' models, with their curves for their held-out rows.
        horizons: The times to score at, the main one first.
        own_method: That of the model, if it is a Cox model which was fitted for this page.
    """

    def __init__(self, model: Predictor, rows: ScoredRows, folds: Sequence[Fold], options: Options) -> None:
        self.model = model
        self.rows = rows
        self.folds = folds
        self.options = options
        self.columns = model.schema.columns
        self.kind = self.columns.kind
        self.unit = TimeUnit.of(self.columns, rows.frame, options.time_unit)
        self.pooled = Pooled(
            [queries.with_cached_curves(fold.model, fold.test) for fold in folds],
            [fold.test for fold in folds],
            options.censoring,
        )
        self.sample = self.pooled.sample
        if options.horizons is None:
            self.horizons = round_horizons(self.pooled, self.unit.name)
        else:
            self.horizons = list(dict.fromkeys(as_times("horizons", options.horizons).tolist()))
        self.own_method = model.method if rows.is_new_fit and isinstance(model, Reference) else None
        self.references = fit_references(folds, self.own_method)

    @property
    def horizon(self) -> float:
        """The time of the verdict and of the figures."""
        return self.horizons[0]

    @property
    def model_name(self) -> str:
        if not isinstance(self.model, Model):
            return METHOD_LABELS.get(self.own_method or "", "The model")
        if self.model.history.empty:
            return "The network"
        return METHOD_LABELS.get(self.model.settings.method) or short_text(type(self.model.method).__name__)

    @property
    def method_names(self) -> list[str]:
        """The methods in `scores`: the model, its comparator, and any other references."""
        return [self.model_name, *self.references.models]

    @property
    def is_refit(self) -> bool:
        """Whether `model` is a further fit, on all rows."""
        return self.folds[0].model is not self.model

    @property
    def has_delayed_entry(self) -> bool:
        return bool(self.sample.subjects.entry.any())

    @property
    def causes(self) -> list[Cause]:
        return [Cause(position, label) for position, label in enumerate(self.model.causes or [None])]

    @property
    def drawn_causes(self) -> list[Cause]:
        return self.causes[:MAX_DRAWN_CAUSES]

    @property
    def undrawn_causes_note(self) -> str:
        """A sentence for the captions, if some causes have no figures."""
        labels = ", ".join(short_text(cause.label) for cause in self.causes[MAX_DRAWN_CAUSES:])
        return f"Only the first {MAX_DRAWN_CAUSES} causes are drawn, and not {labels}." if labels else ""

    @cached_property
    def scores(self) -> Scores:
        """The scores of the model and the references, with paired differences from the comparator."""
        models = {"model": self.pooled.models} | self.references.models
        request = self.options.request(self.horizons)
        with follow_up_allowed_for():
            return score(models, self.pooled.frames, request, baseline=self.references.comparator)

    @cached_property
    def subgroups(self) -> list[Subgroup]:
        """The model's scores in each group of the columns that the user named."""
        request = self.options.request([self.horizon])
        with follow_up_allowed_for():
            return score_subgroups(self.pooled, self.rows.frame, self.options.subgroups, request)

    @cached_property
    def by_centre(self) -> ByCentre | None:
        """The scores of each centre that was left out, from all of its rows; None if none was."""
        if self.rows.left_out is None:
            return None
        centres, folds = self.rows.left_out
        models = [fold.model for fold in folds]
        references = (
            self.references
            if models == [fold.model for fold in self.folds]
            else fit_references(folds, self.own_method)
        )
        methods: dict[str, Sequence[Predictor]] = {self.model_name: models}
        if references.has_cox:
            methods[references.comparator] = references.models[references.comparator]
        request = self.options.request(self.options.horizons)
        return ByCentre(centres, validate_by_centre(methods, centres, self.horizons, request))

    @property
    def events_by_horizon(self) -> Floats:
        """The number of scored events of each cause, up to the main horizon."""
        return self.sample.events_by(np.array([self.horizon]))[:, 0]

    def outcome_of(self, frame: pd.DataFrame) -> Outcome:
        """The frame's outcomes, in which a subject has several rows only if they are start/stop rows."""
        return as_follow_up(self.columns.read(frame), self.columns)


def round_horizons(pooled: Pooled, unit: str) -> list[float]:
    """Up to three round times within the follow-up that the rows and the fits support, the latest first.

    The candidates are the unit's customary times, or else 1, 2, 3 and 5 times a power of ten, or else even
    steps: the first of these to reach the second half of follow-up. Each horizon has some events before it.
    """
    sample = pooled.sample
    start = max(observed.first_supported_time(each) for each in (sample.rows, pooled.models[0].outcome))
    end = default_horizons(pooled.models, sample)["full"]
    event_times = sample.rows.time[sample.rows.event > 0]
    min_events = max(MIN_CASES, MIN_EVENT_SHARE * np.sum(event_times <= end))

    def has_events(time: float) -> bool:
        return bool(np.sum(event_times <= time) >= min_events)

    def is_supported(time: float) -> bool:
        if not start < time <= end * (1 + 1e-9):
            return False
        return not (sample.kind.has_censoring_weights and between_steps(sample, time))

    for candidates in (CUSTOMARY_HORIZONS.get(unit, []), _decimal_steps(end), _even_steps(start, end)):
        times = [float(time) for time in candidates if is_supported(float(time))]
        if times and times[-1] - start >= (end - start) / 2 and has_events(times[-1]):
            horizons = [times[-1]]
            for time in reversed(times):
                if time - start <= MAX_HORIZON_RATIO * (horizons[-1] - start) and has_events(time):
                    horizons.append(time)
            return horizons[:MAX_HORIZONS]
    return [end]


def _decimal_steps(end: float) -> list[float]:
    top = int(np.floor(np.log10(end or 1)))
    return [float(f"{digit}e{power}") for power in range(top - 2, top + 1) for digit in (1, 2, 3, 5)]


def _even_steps(start: float, end: float) -> list[float]:
    ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(start, end)
    return [float(f"{tick:.12g}") for tick in ticks]
