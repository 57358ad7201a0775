"""The rows that are scored, and the estimates of censoring that all methods share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning, TrainingWarning, check_choice
from qsurv_jax.core.outcome import Outcome, by_subject, joined, reweighted
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.weights import meaning
from qsurv_jax.io.encoding.checks import diagnose_event_coding, diagnose_rows, diagnose_weights, find_repeats
from qsurv_jax.io.encoding.cohort import as_follow_up, as_frame
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.metrics.censoring import CoxCensoring, Trend, entry_effect
from qsurv_jax.metrics.cox_censoring import Episodes, cox_censoring
from qsurv_jax.models.predictor import Predictor, entry_allowed_for
from qsurv_jax.stats.cox import EmpiricalBayes
from qsurv_jax.stats.kaplan_meier import EventGrid, LifeTable
from qsurv_jax.stats.mean_count import previous_exit
from qsurv_jax.stats.terms import Terms
from qsurv_jax.stats.turnbull import Support, turnbull_support

MAX_ENTRY_EFFECT = Trend(log_ratio=0.5, z=4)
"""Censoring that depends on entry more than this, in both size and significance, is warned of."""

CensoringName = Literal["kaplan-meier", "cox"]


class Design(NamedTuple):
    """The columns of a model of censoring, with a row for each subject, and their `penalty`."""

    x: Floats
    penalty: EmpiricalBayes


class Sample:
    """The outcomes of a test frame, or of the folds of a cross-validation together.

    Args:
        censored_by: For censoring weights from a Cox model, the fit of each frame whose inputs it reads.

    Attributes:
        kind: The kind of outcome.
        outcome: As read, with rows that repeat grouped. Its subjects are what a bootstrap draws.
        rows: The same as follow-up: a subject has several rows only if they are start/stop rows.
        subjects: One row a subject, from the first entry to the last exit.
        first_rows, last_rows: The position of each subject's first row, and of their last.
        sizes: How many people each of `subjects` is: its frequency weight, or 1 under sampling weights.
        grid: The distinct event times, and the number of events at each.
        fold, subject_fold: The frame that each row, and each subject, is in.
        recurs: Whether a subject goes on after an event. Unless the outcome is recurrent, that is refused
            without `allow_recurrence`.
    """

    def __init__(
        self,
        columns: OutcomeColumns,
        frames: Sequence[pd.DataFrame],
        *,
        allow_recurrence: bool = False,
        censored_by: Sequence[Predictor] = (),
    ) -> None:
        self.columns = columns
        self.kind = columns.kind
        self.frames = [as_frame(frame) for frame in frames]
        self._repeats = [find_repeats(frame, columns, columns.read(frame)) for frame in self.frames]
        self.outcome = joined([each.outcome for each in self._repeats])
        if not allow_recurrence:
            check_one_event_each(self.outcome, columns)
        self.recurs = self.kind.recurs or _followed_after_event(self.outcome, columns) > 0
        self.weighting = meaning(self.outcome, columns.weighting)
        self.rows = as_follow_up(self.outcome, columns)
        self.last_rows, self.subjects = by_subject(self.rows)
        order = np.lexsort((self.rows.entry, self.rows.subject))
        self.first_rows = order[np.diff(self.rows.subject[order], prepend=-1) > 0]
        self.sizes = self._people(self.subjects)
        self.grid = EventGrid.of(self.subjects, self.sizes)
        self.fold = np.repeat(np.arange(len(self.frames)), [len(frame) for frame in self.frames])
        self.subject_fold = self.fold[self.last_rows]
        self._design = _censoring_design(censored_by, self) if censored_by else None

    @cached_property
    def censoring(self) -> metrics.CensoringModel:
        """The distribution of censoring in these rows."""
        return self.fit_censoring(self.subjects)

    def fit_censoring(self, subjects: Outcome, since_entry: bool | None = None) -> metrics.CensoringModel:
        """The distribution of censoring in the sample's subjects, under any weights."""
        if self.kind.recurs:
            subjects = replace(subjects, event=subjects.event * self.kind.ends_follow_up(subjects))
        marginal = metrics.censoring_model(subjects, since_entry=since_entry)
        if self._design is None:
            return marginal
        with collect(TrainingWarning):
            return cox_censoring(subjects, marginal, *self._design, self.weighting)

    @property
    def cox_censoring(self) -> CoxCensoring | None:
        """`censoring` for each of `rows`, if it depends on covariates."""
        if self._design is None or not isinstance(self.censoring, CoxCensoring):
            return None
        return self.censoring.of_rows(self.rows.subject)

    @cached_property
    def folds(self) -> list[Outcome]:
        """The rows of each frame."""
        return [self.rows[self.fold == fold] for fold in range(len(self.frames))]

    def has_one_row_each(self) -> bool:
        """Whether no subject has start/stop rows."""
        return len(self.subjects) == len(self.rows)

    def has_unlinked_rows(self) -> bool:
        """Whether the rows look like start/stop rows, though no column says whose they are."""
        return self.columns.subject is None and _look_like_start_stop_rows(self.outcome)

    def has_unbroken_follow_up(self) -> bool:
        """Whether every subject is followed from time zero, with no gaps and with one weight."""
        no_gaps = np.array_equal(self.rows.entry, previous_exit(self.rows))
        return no_gaps and np.array_equal(self.rows.weight, self.subjects.weight[self.rows.subject])

    def events_by(self, times: Floats) -> Floats:
        """The number of events of each cause up to each time, as (causes, times)."""
        rows = self.rows
        people = self._people(rows)
        counts = [
            np.bincount(rows.event, people * (rows.time <= time), self.kind.causes + 1) for time in times
        ]
        return np.array(counts, float).T[1:]

    def diagnostics(self, *, check_censoring: bool = True) -> list[Diagnostic]:
        """The signs that the rows are not what the scores take them for.

        Args:
            check_censoring: Whether any censoring weights are to come from these rows.
        """
        weights = diagnose_weights(self.frames[0], self.columns, self.outcome)
        found = [
            diagnose_event_coding(self.columns),
            diagnose_rows(self.frames[0], self.columns, self._repeats[0]),
            self._diagnose_entry(check_censoring and self.kind.has_censoring_weights),
            None if weights is None else replace(weights, category=MetricWarning),
        ]
        return [each for each in found if each is not None]

    def _diagnose_entry(self, check_censoring: bool) -> Diagnostic | None:
        entry = self.columns.entry
        if self.has_unlinked_rows():
            return Diagnostic(
                "unlinked-start-stop-rows",
                f"Many rows start in {entry!r} just when another ends, as start/stop rows do. Each is scored "
                "as a subject of its own, censored where it ends, which distorts IBS, AUC and the intervals.",
                "Name the column that says whose row it is, with `subject=` / `--subject`.",
                MetricWarning,
            )
        if check_censoring:
            effect = entry_effect(self.subjects, since_entry=self.censoring.since_entry)
            if np.greater(effect, MAX_ENTRY_EFFECT).all():
                return Diagnostic(
                    "censoring-depends-on-entry",
                    f"Censoring depends on {entry!r} in a way that the censoring weights miss, so IBS, IBLL, "
                    "AUC and the Brier score may be biased.",
                    "Score groups of similar entry apart.",
                    MetricWarning,
                )
        return None

    def _people(self, outcome: Outcome) -> Floats:
        return outcome.weight if self.weighting == "counts" else np.sign(outcome.weight)


def check_censoring(name: CensoringName, kind: OutcomeKind) -> None:
    """Refuse an unknown source of censoring weights, or one that this kind of outcome has no use for."""
    check_choice("censoring", name, ("kaplan-meier", "cox"))
    if name == "cox" and not kind.exact_times:
        raise InputError(
            "The scores of `bounds` have no censoring weights. Leave out `censoring=` / `--censoring`."
        )


def scored_sample(
    models: Sequence[Predictor], frames: Sequence[pd.DataFrame], censoring: CensoringName
) -> Sample:
    """The sample of these frames, with the censoring weights that were asked for."""
    columns = models[0].schema.columns
    check_censoring(censoring, columns.kind)
    return Sample(columns, frames, censored_by=models if censoring == "cox" else ())


def _censoring_design(models: Sequence[Predictor], sample: Sample) -> Design | None:
    """Penalised Cox's terms for each subject's first row. Images and arrays enter by the predicted hazard."""
    encoder = models[0].schema.encoder
    with collect(DataWarning):  # One fold's encoding serves all, and predicting gives what is true of each.
        x = np.concatenate([encoder.transform(frame) for frame in sample.frames])
    if models[0].inputs is not None:
        end = min(model.max_time for model in models)
        with entry_allowed_for():
            by_fold = [
                np.hstack(
                    [model.cumulative_hazard(frame, [end], cause=cause) for cause in model.causes or [None]]
                )
                for model, frame in zip(models, sample.frames, strict=True)
            ]
        hazards = np.log(np.concatenate(by_fold) + 1e-12)
        standardised = (hazards - hazards.mean(axis=0)) / np.maximum(hazards.std(axis=0), 1e-6)
        x = np.hstack([standardised, x], dtype=np.float32)
    if not x.shape[1]:
        finding = "This model has no covariates, so `censoring='cox'` gives Kaplan-Meier's censoring weights."
        advice = "To score it under the same weights as a model that has some, use `compare`."
        Diagnostic("censoring-without-covariates", finding, advice, MetricWarning).warn()
        return None
    x = x[sample.first_rows]
    blocks = [each._replace(columns=each.columns + x.shape[1] - encoder.width) for each in encoder.blocks]
    terms = Terms.fit(encoder.columns, x, sample.subjects.weight, blocks=blocks)
    return Design(terms(x), EmpiricalBayes(terms))


def check_one_event_each(outcome: Outcome, columns: OutcomeColumns) -> None:
    """Refuse start/stop rows that go on after an event, unless events were said to recur."""
    count = 0 if columns.kind.recurs else _followed_after_event(outcome, columns)
    if count:
        raise InputError(
            f"Column {columns.subject!r} has {count:,} subject(s) followed on after an event. Concordance, "
            "IBS, AUC and calibration describe one event a subject, so they cannot score recurrent events. "
            "Fit with `recurrent=True` / `--recurrent`, or keep each subject's rows up to the first event."
        )


def _followed_after_event(outcome: Outcome, columns: OutcomeColumns) -> int:
    """The number of subjects with an event in a row that is not their last."""
    if columns.entry is None or columns.subject is None:
        return 0
    goes_on = outcome.event > 0
    goes_on[by_subject(outcome)[0]] = False
    return len(np.unique(outcome.subject[goes_on]))


def _look_like_start_stop_rows(outcome: Outcome) -> bool:
    """Whether entries meet the exits of event-free rows more often than coarse times would explain."""
    late = outcome.entry > outcome.entry.min()
    if late.sum() < max(5, len(outcome) / 20):
        return False
    exits = pd.Series(outcome.time[outcome.event == 0]).value_counts()
    entries = pd.Series(outcome.entry[late]).value_counts()
    matched = np.minimum(entries, exits.reindex(entries.index, fill_value=0)).sum() / late.sum()
    tied = 1 - len(np.unique(outcome.time)) / len(outcome)

    def share_starting_at_exit(rows_back: int) -> float:
        return float(np.mean((outcome.entry == np.roll(outcome.time, rows_back))[late]))

    # A distant row shows how often that happens by chance.
    consecutive = share_starting_at_exit(1) > 0.25 + 2 * share_starting_at_exit(17)
    return bool(matched > 0.99 or matched > 0.2 + 3 * tied or consecutive)


class WeightedSample:
    """A sample under its own weights or a resample's, with the estimates that all methods share.

    Attributes:
        rows, subjects: As in `Sample`, with these weights.
    """

    def __init__(self, sample: Sample, weight: Floats) -> None:
        self._sample = sample
        self.rows = reweighted(sample.rows, weight)
        self.subjects = reweighted(sample.subjects, weight[sample.last_rows])

    @cached_property
    def folds(self) -> list[Outcome]:
        """The rows of each fold."""
        sample = self._sample
        return [
            reweighted(rows, self.rows.weight[sample.fold == fold]) for fold, rows in enumerate(sample.folds)
        ]

    @cached_property
    def censoring(self) -> metrics.CensoringModel:
        sample = self._sample
        if np.array_equal(self.subjects.weight, sample.subjects.weight):
            return sample.censoring
        return sample.fit_censoring(self.subjects, sample.censoring.since_entry)

    def censoring_of_fold(self, fold: int) -> metrics.CensoringModel:
        """`censoring`, for the rows of one of the `folds`."""
        if not isinstance(self.censoring, CoxCensoring):
            return self.censoring
        return self.censoring.of_rows(self.rows.subject[self._sample.fold == fold])

    @cached_property
    def life_table(self) -> LifeTable:
        """That of the subjects, weighted for any model of censoring."""
        if not isinstance(self.censoring, CoxCensoring):
            return LifeTable(self.subjects)
        return LifeTable(Episodes.of(self.subjects, self.censoring).weighted(self.subjects.weight))

    @cached_property
    def turnbull(self) -> Support:
        return turnbull_support(self.subjects)


@dataclass(frozen=True, eq=False)
class Pooled:
    """Rows with the models that predict them: one test table, or the folds of a cross-validation.

    There is a model for each frame. Arrays run over the frames' rows in turn.
    """

    models: Sequence[Predictor]
    frames: Sequence[pd.DataFrame]
    censoring: CensoringName = "kaplan-meier"

    @property
    def columns(self) -> OutcomeColumns:
        return self.models[0].schema.columns

    @cached_property
    def sample(self) -> Sample:
        return scored_sample(self.models, self.frames, self.censoring)

    def ask(self, question: Callable[[Predictor, pd.DataFrame], Floats]) -> Floats:
        """Each model's answer for its frame, joined."""
        return np.concatenate([question(*pair) for pair in zip(self.models, self.frames, strict=True)])

    def part(self, chosen: Mask) -> Self:
        """Some of the rows, without the folds that have none of them."""
        fold = self.sample.fold
        folds = np.unique(fold[chosen])
        return type(self)(
            [self.models[at] for at in folds],
            [self.frames[at][chosen[fold == at]] for at in folds],
            self.censoring,
        )
