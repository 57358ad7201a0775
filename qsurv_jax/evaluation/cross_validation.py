"""Fitting on folds: the ways to split a table, and the one driver that fits models on the splits.

A splitter is any function from a `Cohort` to a list of `Split`s. `fit_on_folds` takes its result, whatever
made it, so a new way to split is one function here.
"""

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Indices, Mask
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import CohortWarning, DataWarning, InputError, MetricWarning, TrainingWarning
from qsurv_jax.core.weights import expand_counts
from qsurv_jax.evaluation.centres import KEYWORD, NEVER, Centres, without_covariate
from qsurv_jax.evaluation.sample import check_one_event_each
from qsurv_jax.io.encoding.cohort import Cohort, as_frame
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.encoding.selection import chosen_rows
from qsurv_jax.io.inputs.choice import for_cohort
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.io.tables.cells import fold as folded
from qsurv_jax.models.continuing import continued_call
from qsurv_jax.models.fit import fit, fit_many
from qsurv_jax.models.keywords import checked
from qsurv_jax.models.model import Model, Saved
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import COX_KEYWORDS, METHODS, fit_with_inputs
from qsurv_jax.models.reference_inputs import InputFeatures
from qsurv_jax.stats.folds import assign_folds

Label = TypeVar("Label", bound=Hashable)

DEFAULT_FOLDS = 5
MIN_TEST_EVENTS = 200
"""A test set needs this many events of each cause for precise scores (Collins, Ogundimu and Altman 2016)."""
MAX_EXPANDED_ROWS = 2_000_000
"""Frequency weights are expanded to at most this many rows before the subjects are assigned to folds."""


class Split(NamedTuple):
    """The rows that one fit learns from, and those that are held out from it."""

    training: pd.DataFrame
    test: pd.DataFrame


class Fold(NamedTuple):
    """A fitted model, those of its training rows that are at hand, and its held-out rows."""

    model: Predictor
    training: pd.DataFrame
    test: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way of fitting, to be repeated on each split.

    Attributes:
        keywords: Those of `fit`. Each split's training rows replace `frame`. Include
            `Cohort.table_keywords()`, so that the outcome's coding comes from the whole table: a fold may
            lack one of its labels.
        splits: From any splitter.
        folder: Each fit's folder within `checkpoint`, if there is one. `{fold}` is the split's number.
        reference: Whether it is a classical model, and the keywords are those of `fit_reference`.
        inputs: For a Cox model, what it reads of the input column on each split; empty if nothing.
    """

    keywords: Mapping[str, Any]
    splits: Sequence[Split]
    folder: str = "fold-{fold}"
    reference: bool = False
    inputs: Sequence[InputFeatures] = ()

    def calls(self) -> list[dict[str, Any]]:
        """The keywords of the fit on each split."""
        return [
            in_subfolder(self.keywords, self.folder.format(fold=fold)) | {"frame": split.training}
            for fold, split in enumerate(self.splits)
        ]


def fit_on_folds(candidates: Mapping[Label, Candidate], *, progress: bool) -> dict[Label, list[Fold]]:
    """Fit each candidate on the training rows of each of its splits.

    All networks go through one call of `fit_many`, so those of one shape are trained side by side. The
    reference models come first, as they are quick to fit or to fail.

    Returns:
        Each candidate's folds, under its label and in the order given.
    """
    models: dict[Label, Sequence[Predictor]] = {
        label: _fit_references(each) for label, each in candidates.items() if each.reference
    }
    networks = {label: each for label, each in candidates.items() if label not in models}
    calls = [call for each in networks.values() for call in each.calls()]
    fitted = iter(fit_many(calls, progress=progress) if calls else [])
    for label, candidate in networks.items():
        models[label] = [next(fitted) for _ in candidate.splits]
    return {
        label: [Fold(model, *split) for model, split in zip(models[label], candidate.splits, strict=True)]
        for label, candidate in candidates.items()
    }


def _fit_references(candidate: Candidate) -> list[Predictor]:
    models: list[Predictor] = []
    for fold, call in enumerate(candidate.calls()):
        # The other folds would only repeat the first one's warning of too few events. Separation spoils
        # hazard ratios, which nobody reads from a fold.
        with collect(TrainingWarning if fold else "cox-separation"):
            models.append(fit_with_inputs(call, candidate.inputs[fold] if candidate.inputs else None))
    return models


def input_features(models: Sequence[Predictor]) -> list[InputFeatures]:
    """What a Cox model can read of each network's input column; empty if it can read nothing of them."""
    found = [
        InputFeatures.of(model.schema.inputs, model.fitted.frozen, len(model.outcome))
        for model in models
        if isinstance(model, Model)
    ]
    readable = [each for each in found if each is not None]
    return readable if len(readable) == len(models) else []


def in_subfolder(keywords: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The keywords of `fit`, with any `checkpoint` moved to the folder `name` within it."""
    root = keywords.get("checkpoint")
    if not isinstance(root, str | os.PathLike):
        return dict(keywords)
    return {**keywords, "checkpoint": os.path.join(root, name)}  # noqa: PTH118  Path would spoil a URL.


def stratified_folds(cohort: Cohort, count: int, seed: int) -> list[Split]:
    """K-fold splits, stratified by kind of event, that keep each subject's rows together.

    Where a row's frequency weight counts several subjects, each is assigned a fold of its own, and the row
    appears on both sides of a split with its weight divided between them.
    """
    frame = cohort.frames[0]
    outcome = cohort.outcome[: len(frame)]
    if cohort.inputs is not None or not cohort.is_frequency_table(cohort.covariates()):
        fold = assign_folds(outcome, count, seed=seed)
        _check_folds(cohort.columns, outcome.event, fold, count)
        return given_folds(frame, _with_lone_strata_kept(cohort, np.arange(len(frame)), fold))

    source, subjects = expand_counts(outcome, MAX_EXPANDED_ROWS)
    fold = assign_folds(subjects, count, seed=seed)
    _check_folds(cohort.columns, subjects.event, fold, count)
    fold = _with_lone_strata_kept(cohort, source, fold)
    [weight_column] = find_columns(frame, [cohort.columns.weight])

    def rows_of(chosen: Mask) -> pd.DataFrame:
        weight = np.bincount(source, subjects.weight * chosen, len(frame))
        rows = frame[weight > 0].copy()
        rows[weight_column] = weight[weight > 0]
        return rows

    return [Split(rows_of(fold != number), rows_of(fold == number)) for number in range(count)]


def given_folds(frame: pd.DataFrame, fold: NDArray[np.generic]) -> list[Split]:
    """A split for each value of `fold` but `NEVER`, in sorted order, that holds out its rows."""
    return [Split(frame[fold != value], frame[fold == value]) for value in np.unique(fold) if value != NEVER]


def centre_folds(cohort: Cohort, centres: Centres) -> list[Split]:
    """Splits that leave each centre or period out in turn. Those too small to score are never left out."""
    return given_folds(cohort.frames[0], centres.fold)


def holdout(cohort: Cohort, share: float, seed: int) -> list[Split]:
    """One split, which holds out a stratified sample of this share of the subjects."""
    frame = cohort.frames[0]
    outcome = cohort.outcome[: len(frame)]  # It groups rows that repeat a subject, declared or noticed.
    # Subjects are assigned to the folds in turn, so evenly spaced folds are a stratified sample.
    fold = assign_folds(outcome, 1000, seed=seed)
    held_out = np.ceil((fold + 1) * share - 1e-9) > np.ceil(fold * share - 1e-9)
    held_out = _with_lone_strata_kept(cohort, np.arange(len(frame)), np.where(held_out, 0, NEVER)) == 0
    if not (outcome.event[held_out].any() and outcome.event[~held_out].any()):
        raise InputError("There are too few events to both fit and test. Use `qsurv fit`, or more rows.")
    return [Split(frame[~held_out], frame[held_out])]


def validation_rows(cohort: Cohort) -> list[Split]:
    """One split, which holds out the rows that the user gave as `validation`; none if there are none."""
    return [Split(cohort.frames[0], test) for test in cohort.frames[1:]]


def _with_lone_strata_kept(cohort: Cohort, source: Indices, fold: Indices) -> Indices:
    """The folds of the table's rows `source`, with `NEVER` for a stratum that lies wholly in one fold.

    The fit without that fold would have no baseline hazard for it.
    """
    strata = cohort.strata()
    if strata is None:
        return fold
    stratum = strata.codes(cohort.frames[0])[source]
    is_lone = (pd.Series(fold).groupby(stratum).transform("nunique").to_numpy() == 1) & (fold != NEVER)
    subject = cohort.outcome.subject[source]
    kept = np.isin(subject, subject[is_lone])
    if set(fold[~kept]) | {NEVER} != set(fold) | {NEVER}:
        raise InputError("The strata are too small to validate: a fit needs other rows of each held-out one.")
    if kept.any():
        finding = (
            f"{len(np.unique(stratum[is_lone])):,} of the strata are too small to be split, so their "
            f"{len(np.unique(source[kept])):,} row(s) are in every fit's training rows and are not scored."
        )
        Diagnostic("rows-not-left-out", finding, category=MetricWarning).warn()
    return np.where(kept, NEVER, fold)


def _check_folds(
    columns: OutcomeColumns, event: NDArray[np.int64], fold: NDArray[np.int64], count: int
) -> None:
    folds_with_events = len(np.unique(fold[event > 0]))
    if folds_with_events < count:
        raise InputError(
            f"Column {columns.event!r} has events for only {folds_with_events} of {count} folds. "
            "Use fewer, with `folds=` / `--folds`."
        )
    for number, cause in enumerate(columns.causes or (), 1):
        if len(np.unique(fold[event == number])) < 2:
            raise InputError(
                f"Cause {cause!r} is too rare for the folds: with {np.sum(event == number)} event(s), "
                "one fold would have none to learn from. Merge it with another cause, or with censoring."
            )


@dataclass(frozen=True, eq=False)
class ValidationPlan:
    """The fits that give, from one table, both a final model and held-out predictions to judge it by.

    It is checked when made, before any fit.

    Attributes:
        keywords: Those of `fit`.
        splits: One for each fit that is judged.
        refit: Whether the final model is a further fit, on all rows.
        centres: The centres or periods that are left out in turn, if any are.
        centre_splits: The splits that do so, if `splits` cannot: a centre that is a stratum has no curves
            when it is left out.
    """

    keywords: Mapping[str, Any]
    cohort: Cohort
    splits: list[Split]
    refit: bool
    centres: Centres | None = None
    centre_splits: Sequence[Split] = ()

    @classmethod
    def of(
        cls,
        keywords: Mapping[str, Any],
        folds: int | None,
        test_share: float | None,
        folds_by: Hashable = None,
    ) -> Self:
        """The plan for a call of `fit`. By default it cross-validates, unless one fold is test enough."""
        if folds is not None and test_share is not None:
            raise InputError("Give `folds=` / `--folds` or `test_share=` / `--test-share`, not both.")
        if folds_by is not None:
            if folds is not None or test_share is not None:
                raise InputError(f"{KEYWORD} makes its own folds. Leave out `folds` and `test_share`.")
            keywords = without_covariate(keywords, folds_by)
        if test_share is not None and not 0 < test_share < 1:
            raise InputError(f"`test_share=` / `--test-share` must be between 0 and 1; got {test_share:g}.")
        call: Any = _checked_for_cox(keywords) if _is_cox(keywords) else checked(keywords)
        earlier = call.get("init")
        if isinstance(earlier, Model):
            call = continued_call(call, earlier)
        cohort = Cohort.from_keywords(for_cohort(call))
        check_one_event_each(cohort.outcome, cohort.columns)
        seed = call.get("seed", 0)
        if folds_by is not None:
            if folded(folds_by) in map(folded, cohort.covariates()):
                raise InputError(
                    f"The earlier model has {folds_by!r} as a covariate, so it cannot be {KEYWORD}."
                )
            centres = Centres.of(cohort, folds_by)
            splits = centre_folds(cohort, centres)
            if centres.lack_baselines:
                return cls(call, cohort, stratified_folds(cohort, DEFAULT_FOLDS, seed), True, centres, splits)
            return cls(call, cohort, splits, refit=True, centres=centres)
        if test_share is not None:
            return cls(call, cohort, holdout(cohort, test_share, seed), refit=False)
        if folds is not None:
            return cls(call, cohort, stratified_folds(cohort, folds, seed), refit=True)
        with suppress(InputError):  # With too few events for the folds, one split may still do.
            splits = stratified_folds(cohort, DEFAULT_FOLDS, seed)
            return cls(call, cohort, splits[:1] if _one_fold_suffices(cohort) else splits, refit=True)
        return cls(call, cohort, holdout(cohort, 1 / DEFAULT_FOLDS, seed), refit=True)

    def summary(self) -> str:
        """What will be fitted, in a sentence or two."""
        if self.centres is not None and not self.centre_splits:
            return f"Fitting a model on all rows. {self.centres.describe()}"
        if len(self.splits) > 1:
            summary = f"Fitting a model on all rows, and cross-validating with {len(self.splits)} folds."
            return summary if self.centres is None else f"{summary} {self.centres.describe()}"
        test = self.splits[0].test
        events = np.count_nonzero(self.cohort.columns.read(test).event)
        summary = f"Holding out {len(test):,} rows with {events:,} events as a test."
        return f"{summary} The model to keep is another, fitted on all rows." if self.refit else summary

    def fit(self, *, progress: bool) -> tuple[Saved, list[Fold]]:
        """The final model, with intervals unless they were declined, and the folds to judge it by."""
        final: dict[str, Any] = {"intervals": True, **self.keywords}
        if not self.refit:
            # A rare way of being censored may occur in the test rows alone.
            final |= {"frame": self.splits[0].training, "censored_value": self.cohort.columns.censored_value}
        with collect(CohortWarning):  # Reading the whole table has given these.
            [model] = [fit(**final)] if _is_cox(final) else fit_many([final], progress=progress)
        if not self.refit:
            model = self._with_notes(model)
            return model, [Fold(model, *self.splits[0])]
        return model, self._fit_on(self.splits, "fold-{fold}", progress=progress)

    def fit_by_centre(self, folds: list[Fold], *, progress: bool) -> list[Fold]:
        """The folds that leave out each centre: those of `fit`, unless there are `centre_splits`."""
        if not self.centre_splits:
            return folds
        return self._fit_on(self.centre_splits, "centre-{fold}", progress=progress)

    def _fit_on(self, splits: Sequence[Split], folder: str, *, progress: bool) -> list[Fold]:
        keywords = {**self.keywords, **self.cohort.table_keywords(), "intervals": False}
        # A fold may lack a reference level, on which no prediction depends.
        levels = keywords.pop("reference_levels", None) or {}
        keywords["categorical"] = list(dict.fromkeys([*keywords["categorical"], *levels]))
        candidate = Candidate(keywords, splits, folder, reference=_is_cox(keywords))
        with collect(DataWarning):  # The final fit has given those that are true of the table.
            return fit_on_folds({"model": candidate}, progress=progress)["model"]

    def _with_notes(self, model: Model) -> Model:
        """The model, with a summary that says how the table's rows were chosen before the split."""
        frame = as_frame(self.keywords["frame"])
        take_bounds = bool(self.keywords.get("take_bounds"))
        notes = chosen_rows(frame, self.cohort.columns, take_bounds=take_bounds).notes
        if not notes:
            return model
        reading = f"Before test rows were held out: {' '.join(notes)} {model.schema.reading}"
        return replace(model, schema=replace(model.schema, reading=reading))


def _is_cox(keywords: Mapping[str, Any]) -> bool:
    """Whether the call of `fit` is for one of the models of `fit_reference`."""
    return isinstance(keywords.get("method"), str) and keywords["method"] in METHODS


def _checked_for_cox(keywords: Mapping[str, Any]) -> Mapping[str, Any]:
    """The call of `fit` for a Cox model, which takes times as they were recorded unless told otherwise."""
    if keywords["method"] == "kaplan-meier":
        raise InputError("Kaplan-Meier's curve is a reference on every page, and no model to validate.")
    own = {name: value for name, value in keywords.items() if name in COX_KEYWORDS}
    call = checked({name: value for name, value in keywords.items() if name not in own})
    return {**call, **own, "completed": call.get("completed") or 0}


def _one_fold_suffices(cohort: Cohort) -> bool:
    """Whether a single fold would hold `MIN_TEST_EVENTS` of each cause."""
    outcome = cohort.outcome[: len(cohort.frames[0])]
    events = np.bincount(outcome.event, outcome.weight if cohort.weighting == "counts" else None)[1:]
    return bool(events.min() >= DEFAULT_FOLDS * MIN_TEST_EVENTS)
