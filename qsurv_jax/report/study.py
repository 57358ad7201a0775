"""What a page is about: the user's options, a model, its held-out predictions, and the reference models."""

import os
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, InputError, TrainingWarning
from qsurv_jax._base.storage import check_destination
from qsurv_jax._compat.screening import implied_event_coding
from qsurv_jax.analysis import observed, queries
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.evaluation.comparison import COX_METHODS
from qsurv_jax.evaluation.cross_validation import Candidate, Fold, Split, fit_on_folds, input_features
from qsurv_jax.evaluation.horizons import MIN_CASES, between_steps, default_horizons
from qsurv_jax.evaluation.sample import CensoringName, Pooled
from qsurv_jax.evaluation.scores import Request, Scores, score
from qsurv_jax.io.encoding.cohort import as_follow_up
from qsurv_jax.io.encoding.keywords import Labels, as_list
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import fit_reference, follow_up_allowed_for
from qsurv_jax.models.reference_inputs import InputFeatures
from qsurv_jax.report.formatting import METHOD_LABELS, TimeUnit, in_words, paragraph, short_text
from qsurv_jax.report.rows import ScoredRows

PathLike = str | os.PathLike[str]

MAX_DRAWN_CAUSES = 4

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


class Study:
    """What the page's sections share.

    Attributes:
        model: The model that is described. It is also the one that is scored, unless it `is_refit`.
        pooled: The folds' models, with their curves for their held-out rows.
        horizons: The times to score at, the main one first.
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
        self.references = _fit_references(folds)

    @property
    def horizon(self) -> float:
        """The time of the verdict and of the figures."""
        return self.horizons[0]

    @property
    def model_name(self) -> str:
        if not isinstance(self.model, Model):
            return "The model"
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


@dataclass(frozen=True)
class References:
    """The classical models that are set beside the user's, fitted on the same rows.

    Attributes:
        models: Each reference's fit on each fold, by its label, the strongest first. A Cox model's label
            says so if it lacks the model's images or other inputs.
        note: What the Cox models are, or why they are missing.
        had_fewer_rows: Whether the Cox models had only some of the model's training rows.
        unread: The model's inputs that the Cox models lack.
    """

    models: dict[str, Sequence[Predictor]]
    note: str
    had_fewer_rows: bool
    unread: Sequence[Hashable] = ()

    @property
    def comparator(self) -> str:
        """The label of the one from which differences are taken."""
        return next(iter(self.models))

    @property
    def has_cox(self) -> bool:
        return len(self.models) > 1


def _fit_references(folds: Sequence[Fold]) -> References:
    """Fit the Cox models, where they can be, and the curve with no covariates."""
    model = folds[0].model
    rows_at_hand = len(folds[0].training)
    estimator = model.schema.columns.kind.estimator_name(of_cause=bool(model.causes))
    marginal: dict[str, Sequence[Predictor]] = {
        estimator: [_without_covariates(fold.model) for fold in folds]
    }

    def without_cox(reason: str) -> References:
        unread = list(model.schema.input_groups)
        return References(marginal, f"Cox is not shown, as {reason}", had_fewer_rows=False, unread=unread)

    def with_cox(inputs: Sequence[InputFeatures]) -> References:
        with collect(TrainingWarning) as diagnostics:
            fits = {name: _fit_cox_on_folds(folds, name, inputs) for name in COX_METHODS}
        rival = fits[COX_METHODS[0]][0]
        unread = [name for name in model.schema.input_groups if name not in rival.schema.input_groups]
        if not (model.features or rival.schema.input_groups):
            return without_cox("the model has no tabular covariates.")
        lacks = f" without {_name_of_unread(model, unread)}" if unread else ""
        cox = {METHOD_LABELS[name] + lacks: models for name, models in fits.items()}
        # A continued model knows its earlier rows too.
        rows_fitted = max(len(model.outcome), len(model.schema.fingerprints))
        note = paragraph(
            _describe_cox(model, rows_at_hand, rows_fitted),
            _describe_cox_inputs(model, inputs, unread),
            *map(str, diagnostics[:1]),
        )
        return References(cox | marginal, note, had_fewer_rows=rows_at_hand < rows_fitted, unread=unread)

    inputs = input_features([fold.model for fold in folds])
    if inputs and rows_at_hand:
        with suppress(InputError):  # The fit's files may be gone, or its features too many for `bounds`.
            return with_cox(inputs)
    if not (model.features or declared_inputs(model)) and (rows_at_hand or not inputs):
        return without_cox("the model has no tabular covariates.")
    if not rows_at_hand:
        return without_cox("it needs the rows of the fit. Give that table as the training table.")
    try:
        return with_cox([])
    except InputError as error:
        return without_cox(f"the fit's rows at hand do not support it. {error}")


def _fit_cox_on_folds(
    folds: Sequence[Fold], method: str, inputs: Sequence[InputFeatures]
) -> Sequence[Predictor]:
    # Each fold is a candidate of its own, since the folds' models may have kept different columns.
    candidates = {
        index: Candidate(
            cox_keywords(model, training) | {"method": method, "inputs": declared_inputs(model)},
            [Split(training, test)],
            reference=True,
            inputs=inputs[index : index + 1],
        )
        for index, (model, training, test) in enumerate(folds)
    }
    return [fold.model for [fold] in fit_on_folds(candidates, progress=False).values()]


def declared_inputs(model: Predictor) -> Any:
    """The keyword `inputs` that declares the model's vectors, bags and scans; None if it has none."""
    inputs = model.schema.inputs
    return (inputs.keywords()["inputs"] or None) if isinstance(inputs, InputSet) else None


def _name_of_unread(model: Predictor, unread: Sequence[Hashable]) -> str:
    if list(unread) == [model.image]:
        return "the images"
    if len(unread) == len(model.schema.input_groups):
        return "the inputs"
    return in_words(short_text(name, 20) for name in unread)


def cox_keywords(model: Predictor, training: pd.DataFrame) -> dict[str, Any]:
    """The keywords with which `fit_reference` reads the outcome and covariates as `model` does."""
    columns = model.schema.columns
    covariates = model.schema.encoder.columns
    keywords = {
        "features": model.features,
        "categorical": [covariate.name for covariate in covariates if covariate.kind == "categorical"],
        "blocks": model.schema.encoder.groups,
        "take_bounds": any(covariate.take_bounds for covariate in covariates),
        **vars(columns.applicable_to(training)),
        "where": None,  # The rows have been chosen.
    }
    return keywords | implied_event_coding(columns)


def _describe_cox(model: Predictor, rows_at_hand: int, rows_fitted: int) -> str:
    sentences = [
        "Penalised Cox has transformed covariates, splines and penalties; linear Cox has none of them."
    ]
    if rows_at_hand < rows_fitted:
        sentences.append(
            f"Both were fitted on only {rows_at_hand:,} of the model's {rows_fitted:,} training rows, which "
            "handicaps them. Give the whole training table for a fair comparison."
        )
    else:
        sentences.append("Both were fitted on the same rows as the model.")
    if model.schema.columns.kind.recurs:
        sentences.append("For recurrent events they are Andersen and Gill's model.")
    return paragraph(*sentences)


def _describe_cox_inputs(
    model: Predictor, inputs: Sequence[InputFeatures], unread: Sequence[Hashable]
) -> str:
    if inputs:
        return f"They have a linear term for {inputs[0].description}."
    read = [short_text(name) for name in model.schema.input_groups if name not in unread]
    sentences = []
    if read:
        sentences.append(f"They are linear in the numbers of {in_words(read)}, where a bag is its mean.")
    if unread:
        sentences.append(
            f"They cannot read {_name_of_unread(model, unread)}, so a lead over them shows that what they "
            "lack is informative, and not that a network is the better model."
        )
    return paragraph(*sentences)


def _without_covariates(model: Predictor) -> Predictor:
    """The Kaplan-Meier curve, or its like for the kind of outcome, of the outcomes saved with the model."""
    columns = model.schema.columns
    kind = columns.kind
    outcome = model.outcome
    table = pd.DataFrame(vars(outcome))
    keywords: dict[str, Any] = {
        "entry": "entry",
        "weight": "weight",
        "resolution": columns.resolution,
        "causes": range(1, len(model.causes) + 1) or None,
    }
    if not kind.exact_times:
        table = table.assign(left=outcome.left, time=np.where(outcome.event > 0, outcome.time, np.inf))
        keywords["bounds"] = ("left", "time")
    if kind.recurs:
        keywords |= {"subject": "subject", "recurrent": True, "terminal": kind.terminal_causes or None}
    with collect(DataWarning):  # The model's table has been screened, and these columns are not the user's.
        curve = fit_reference(table, method="kaplan-meier", **keywords)
    return replace(curve, schema=replace(curve.schema, columns=columns), outcome=outcome)
