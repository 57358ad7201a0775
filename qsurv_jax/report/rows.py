"""Which rows a report scores, and whether they may truthfully be called held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis import queries
from qsurv_jax.core.outcome import Outcome, joined
from qsurv_jax.evaluation.centres import Centres
from qsurv_jax.evaluation.cross_validation import Fold, ValidationPlan
from qsurv_jax.evaluation.first_values import with_first_values
from qsurv_jax.io.encoding.checks import diagnose_rows, find_repeats, shared_copies, shared_subjects
from qsurv_jax.io.inputs.array_files import is_path, missing_cells
from qsurv_jax.io.tables import cells
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference_model import Reference

Status = Literal["cross-validated", "held-out", "training", "unverified"]

MAX_ROWS = 5000
"""A larger table is sampled."""
TARGET_EVENTS = 1000
MAX_ROWS_FOR_RARE_EVENTS = 20_000
"""Where events are rare, the sample grows up to this size so as to hold `TARGET_EVENTS`."""
MIN_HELD_OUT_SUBJECTS = 20
MIN_HELD_OUT_EVENTS = 5
NEGLIGIBLE_SHARE = 0.02
"""Setting aside this share of rows costs little, even if they only match training rows by chance."""


class LeftOut(NamedTuple):
    """The centres or periods that were left out in turn, and the fits that did so."""

    centres: Centres
    folds: Sequence[Fold]


@dataclass(frozen=True)
class ScoredRows:
    """The rows that a report scores.

    Attributes:
        status: Whether the fit never saw them, saw some or all, or it cannot be told.
        notes: How they were chosen, in sentences.
        training: The rows at hand that the fit used, for the Cox models; there may be none.
        diagnostic: Any sign that the table's rows are not one a subject.
        paths: The start/stop rows as they were given, if `frame` holds each subject's first values instead.
        is_new_fit: Whether the model was fitted for this page.
        left_out: Any validation by centre, with all its rows.
    """

    frame: pd.DataFrame
    status: Status
    notes: list[str]
    training: pd.DataFrame
    diagnostic: Diagnostic | None
    paths: pd.DataFrame | None = None
    is_new_fit: bool = False
    left_out: LeftOut | None = None

    @property
    def as_given(self) -> pd.DataFrame:
        """The rows with their own values."""
        return self.frame if self.paths is None else self.paths

    def describe(self, limit: float = np.inf) -> str:
        """A phrase such as `the 137 held-out rows`, for a figure that uses at most `limit` of them."""
        whole = f"the {len(self.as_given):,} {self.status} rows"
        return whole if len(self.as_given) <= limit else f"a random {limit:,} of {whole}"


def as_forecasts(rows: ScoredRows, folds: Sequence[Fold]) -> tuple[ScoredRows, Sequence[Fold]]:
    """The same rows and folds, with each subject's first values held if they have start/stop rows."""
    tests = [with_first_values(fold.test, fold.model.schema.columns) for fold in folds]
    if all(test is fold.test for test, fold in zip(tests, folds, strict=True)):
        return rows, folds
    frame = tests[0] if len(tests) == 1 else pd.concat(tests)
    folds = [fold._replace(test=test) for fold, test in zip(folds, tests, strict=True)]
    return replace(rows, frame=frame, paths=rows.frame), folds


def choose_rows(
    model: Predictor, frame: pd.DataFrame, training: pd.DataFrame | None, seed: int
) -> ScoredRows:
    """The rows of `frame` on which to score a model that was fitted earlier.

    Subjects that the fit saw are set aside, unless too few others remain. A large table is sampled.
    """
    columns = model.schema.columns
    chosen = model.schema.chosen(frame)
    frame = chosen.frame
    notes = list(chosen.notes)
    repeats = find_repeats(frame, columns, columns.read(frame))
    diagnostic = diagnose_rows(frame, columns, repeats)
    outcome = repeats.outcome
    if not outcome.weight.all():
        notes.append(f"{np.count_nonzero(outcome.weight == 0):,} rows of weight zero are left out.")
        frame = frame[outcome.weight > 0]
        outcome = outcome[outcome.weight > 0]
    if training is not None and isinstance(model, Model):
        training = _rows_in_fit(model, training, notes)

    overlap = _find_overlap(model, frame, outcome, training, has_repeats=repeats.diagnostic is not None)
    status: Status = "held-out"
    if overlap.why_unverified:
        status = "unverified"
        notes.append(overlap.why_unverified)
    elif columns.subject is not None and training is None:
        notes.append(
            "Without the training table, a subject is known to the fit only if one of their rows here "
            "matches."
        )

    scored = ~overlap.seen
    if overlap.seen.any():
        notes.append(overlap.describe())
        events = np.count_nonzero(outcome.event[scored])
        subjects = len(np.unique(outcome.subject[scored]))
        if subjects >= MIN_HELD_OUT_SUBJECTS and events >= MIN_HELD_OUT_EVENTS:
            notes.append(
                f"Those {overlap.seen.sum():,} rows are set aside, and the other {scored.sum():,} are scored."
            )
        else:
            if scored.any():
                notes.append(
                    f"The other {scored.sum():,} rows, with {events:,} events, are too few to judge on."
                )
            status = "training"
            scored = np.ones(len(frame), bool)
    scored[scored] = _sample_subjects(outcome[scored], seed, notes)
    if training is None:
        training = frame[overlap.equal]
    return ScoredRows(frame[scored], status, notes, training, diagnostic)


def rows_of_folds(plan: ValidationPlan, folds: Sequence[Fold], seed: int) -> tuple[ScoredRows, list[Fold]]:
    """The held-out rows of a plan's folds, sampled if they are many, and the folds with only those rows."""
    training = plan.cohort.frames[0] if plan.refit else folds[0].training
    columns = folds[0].model.schema.columns
    outcomes = [find_repeats(fold.test, columns, columns.read(fold.test)).outcome for fold in folds]
    notes: list[str] = []
    sampled = _sample_subjects(joined(outcomes), seed, notes)
    by_fold = np.split(sampled, np.cumsum([len(outcome) for outcome in outcomes])[:-1])
    folds = [
        fold._replace(test=fold.test[rows]) for fold, rows in zip(folds, by_fold, strict=True) if rows.any()
    ]

    status: Status = "cross-validated" if len(folds) > 1 else "held-out"
    if isinstance(plan.keywords.get("init"), Model):  # Its rows are not held out, whatever the split.
        seen = np.concatenate(
            [fold.model.was_fitted_on(fold.test) for fold in folds if isinstance(fold.model, Model)]
        )
        if seen.mean() > NEGLIGIBLE_SHARE:
            status = "training"
            notes.insert(0, f"{seen.sum():,} of them match rows of the model that the fit started from.")
    frame = pd.concat([fold.test for fold in folds])
    return ScoredRows(frame, status, notes, training, plan.cohort.row_diagnostic, is_new_fit=True), folds


class _Overlap(NamedTuple):
    """The rows that the fit is known to have seen. Each mask includes the one before it.

    Attributes:
        equal: Those equal to a row of the fit in covariates and outcome.
        recognised: Also those whose subject, file or key is in the training table.
        seen: Also the other rows of their subjects.
        why_unverified: Why the fit may have seen more of them; "" if it cannot have.
    """

    equal: Mask
    recognised: Mask
    seen: Mask
    why_unverified: str

    def describe(self) -> str:
        """A sentence that counts the rows of each kind."""
        reasons = {
            "equal a row of the fit in covariates and outcome": self.equal,
            "have a subject, an image or a key that is in the training table": self.recognised & ~self.equal,
            "belong to the same subjects as those": self.seen & ~self.recognised,
        }
        counts = [f"{rows.sum():,} {reason}" for reason, rows in reasons.items() if rows.any()]
        return f"Of the {len(self.seen):,} rows given, {'; '.join(counts)}."


def _find_overlap(
    model: Predictor,
    frame: pd.DataFrame,
    outcome: Outcome,
    training: pd.DataFrame | None,
    *,
    has_repeats: bool,
) -> _Overlap:
    """The overlap of `frame` with the fit. With `has_repeats`, its subjects seem to have several rows."""
    columns = model.schema.columns
    equal, why_unverified = _equal_rows(model, frame, outcome, training)
    named = _rows_named_in(training, model, frame)
    recognised = equal if named is None else equal | named

    if columns.subject is None and training is not None:
        recognised = recognised | shared_subjects(frame, training)
        if not (recognised.all() or why_unverified):
            recognised[~recognised] = shared_copies(frame[~recognised], training, columns)
    elif columns.subject is None and not why_unverified:
        subjects_repeat = has_repeats or model.schema.encoder.row_diagnostic is not None
        # If the whole fit is in `frame`, the repeats that were found there already link its subjects.
        contains_fit = has_repeats and equal.sum() >= len(model.outcome)
        if subjects_repeat and not contains_fit:
            why_unverified = (
                "Subjects seem to repeat over rows, so the fit may have seen other rows of these. Give the "
                "training table to have them checked."
            )
    if named is not None:  # Subjects' or images' names settle what equal values cannot.
        why_unverified = ""
    seen = np.isin(outcome.subject, outcome.subject[recognised])
    return _Overlap(equal, recognised, seen, why_unverified)


def _equal_rows(
    model: Predictor, frame: pd.DataFrame, outcome: Outcome, training: pd.DataFrame | None
) -> tuple[Mask, str]:
    """The rows that equal a row of the fit; or none, and the reason, if equality proves nothing.

    Of the fit's n rows, d are distinct. A new row matches about as often as a fitted row has a duplicate,
    which is a share of at most p = 2 (n - d) / n. Matches are put down to chance if their share is below p
    plus three binomial standard errors.
    """
    schema = model.schema
    no_rows = np.zeros(len(frame), bool)
    hashes = schema.fingerprints_of(frame, outcome)
    if isinstance(model, Model) or (isinstance(model, Reference) and len(schema.fingerprints)):
        equal = model.was_fitted_on(frame)
        distinct = len(schema.fingerprints)
    elif training is not None:
        known = np.unique(schema.fingerprints_of(training, schema.columns.read(training)))
        equal = np.isin(hashes, known)
        distinct = len(known)
    else:
        return (
            no_rows,
            "This model keeps no record of its rows. Give the training table to have them checked.",
        )

    fitted = max(len(model.outcome), distinct)  # A continued model knows its earlier rows too.
    chance = min(2 * (fitted - distinct) / fitted, 1)
    chance_limit = chance + 3 * np.sqrt(chance * (1 - chance) / len(frame))
    contains_fit = equal.sum() >= fitted and len(np.unique(hashes[equal])) >= distinct
    if NEGLIGIBLE_SHARE < equal.mean() <= chance_limit and not contains_fit:
        return no_rows, (
            f"{equal.sum():,} of the {len(frame):,} rows equal a row of the fit in covariates and outcome. "
            "The data repeat so much that new rows could do so by chance, and dropping them would bias the "
            "scores, so they are kept."
        )
    return equal, ""


def _rows_named_in(training: pd.DataFrame | None, model: Predictor, frame: pd.DataFrame) -> Mask | None:
    """The rows whose subject, image or key is in the training table; None if nothing names the rows."""
    subject = model.schema.columns.subject
    inputs = model.schema.inputs
    identifiers = [] if subject is None else [subject]
    for name in model.schema.input_groups:
        # A path or a key names a row. Cells that are the inputs themselves may be equal by chance.
        column = frame[cells.find_column(frame, name)]
        first_cell = next(iter(column[~missing_cells(column)]), None)
        has_keys = inputs is not None and name == inputs.column and (inputs.reader or name == model.image)
        if is_path(first_cell) or (has_keys and pd.api.types.is_scalar(first_cell)):
            identifiers.append(name)
    if training is None or not identifiers:
        return None
    named = np.zeros(len(frame), bool)
    for identifier in identifiers:
        known = set(map(cells.label, training[cells.find_column(training, identifier)]))
        values = frame[cells.find_column(frame, identifier)].astype(object)
        named |= values.map(cells.label).isin(known).to_numpy() & ~missing_cells(values)
    return named


def _rows_in_fit(model: Model, training: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The rows of `training` that the model was fitted on. If there are others, a note is appended.

    Cox must not learn from more than the model did, least of all from the rows to be scored.
    """
    in_fit = model.was_fitted_on(training)
    if not in_fit.any():
        raise InputError(
            "The model was fitted on no row of `training`. Give the fit's table, or leave it out."
        )
    if not in_fit.all():
        notes.append(
            f"{(~in_fit).sum():,} rows of the training table were not in the fit, so Cox omits them too."
        )
    return training[in_fit]


def _sample_subjects(outcome: Outcome, seed: int, notes: list[str]) -> Mask:
    """All the rows; or if they are many, those of random subjects, and a note is appended."""
    events = max(int(np.count_nonzero(outcome.event)), 1)
    max_rows = np.clip(TARGET_EVENTS * len(outcome) / events, MAX_ROWS, MAX_ROWS_FOR_RARE_EVENTS)
    rows_per_subject = np.bincount(outcome.subject)
    subjects = queries.random_generator(seed).permutation(np.flatnonzero(rows_per_subject))
    count = int(np.searchsorted(np.cumsum(rows_per_subject[subjects]), max_rows, "right"))
    sampled = np.isin(outcome.subject, subjects[: max(count, 1)])
    if not sampled.all():
        notes.append(
            f"To keep the page quick, it uses a random {sampled.sum():,} of the {len(sampled):,} rows."
        )
    return sampled
