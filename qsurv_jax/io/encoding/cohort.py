"""A training table, read and checked: what every kind of fit starts from.

cohort = Cohort.from_keywords(keywords)  # choose the rows, then read and check their outcome
encoder = cohort.fit_encoder("power")    # learn how each covariate is encoded
x = encoder.transform(cohort.frames[0])  # the matrix that goes with `cohort.outcome`
"""

import os
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax._compat.checkpoints import Rules, rules_for
from qsurv_jax.core import weights
from qsurv_jax.core.outcome import Outcome, joined
from qsurv_jax.core.weights import Weighting, meaning
from qsurv_jax.io.encoding import checks
from qsurv_jax.io.encoding.codes import with_value_codes
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.groups import Groups
from qsurv_jax.io.encoding.keywords import Blocks, TableCall, as_list
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.encoding.selection import chosen_rows
from qsurv_jax.io.encoding.tails import diagnose_times
from qsurv_jax.io.tables import cells
from qsurv_jax.io.tables.cells import find_column, find_columns
from qsurv_jax.stats.coarse_times import completed_unit


@dataclass(frozen=True)
class Cohort:
    """The rows to learn from, followed by any that the user set aside for validation.

    Attributes:
        frames: The training table, then the validation table if there is one. Rows that fail `where`, were
            dropped for lack of an outcome, or have weight zero are gone.
        columns: Where the outcome is and how it is coded, with all that the training table settled.
        outcome: The outcome of the frames' rows together.
        reading: How the training table's outcome was read, in words.
        keywords: The keywords of the call.
        identifier: The column that showed subjects to repeat, if the user named no `subject`.
        row_diagnostic: The finding, if several rows seem to be one subject's although the user did not say
            so. Where the subjects can be told, `outcome.subject` groups their rows.
    """

    frames: tuple[pd.DataFrame, ...]
    columns: OutcomeColumns
    outcome: Outcome
    reading: str
    keywords: TableCall
    identifier: Hashable | None = None
    row_diagnostic: Diagnostic | None = None

    @classmethod
    def from_keywords(cls, keywords: TableCall) -> Self:
        """The cohort that a call of `fit` describes. Refuses bad input, and warns of suspect input."""
        table, keywords = _without_excluded_duplicates(keywords)
        columns = outcome_columns(keywords)
        take_bounds = bool(keywords.get("take_bounds"))

        training = chosen_rows(with_value_codes(table, columns), columns, take_bounds=take_bounds)
        frame = training.frame
        rules = _rules(keywords.get("checkpoint"))
        checks.check_columns(frame, columns)
        checks.check_surv_entry(frame, columns)
        columns = _with_default_event(frame, columns, keywords)
        outcome = columns.read(frame, timefix=rules.mends_times)
        checks.check_events(outcome, columns)
        of_times = diagnose_times(frame, columns, outcome)
        is_confirmed = checks.confirms_binary_coding(frame, columns)
        of_events = None if is_confirmed else checks.diagnose_event_coding(columns, outcome)
        unit = _completed_unit(outcome, columns, keywords) if rules.mends_times else None
        if unit is not None:
            columns = replace(columns, completed=unit)
            with collect():  # The first reading gave its warnings.
                outcome = columns.read(frame)
        repeats = checks.find_repeats(frame, columns, outcome, checks_copies=rules.checks_copies)
        row_diagnostic = checks.diagnose_rows(frame, columns, repeats)
        if repeats.identifier is not None and cells.fold(repeats.identifier) in map(
            cells.fold, columns.grouping
        ):
            row_diagnostic = None  # The user knows that these rows go together.
        found = [
            *checks.diagnose_outcome(frame, columns, repeats.outcome),
            of_times,
            of_events,
            row_diagnostic,
        ]
        for diagnostic in filter(None, found):
            diagnostic.warn()

        columns = columns.resolved(frame)
        parts = [_with_positive_weight(frame, repeats.outcome)]
        notes = list(training.notes)
        if keywords.get("validation") is not None:
            table = with_value_codes(as_frame(keywords["validation"], "validation"), columns)
            validation = chosen_rows(table, columns.applicable_to(table), take_bounds=take_bounds)
            checks.check_disjoint(frame, validation.frame, columns)
            held_out = columns.read(validation.frame, timefix=rules.mends_times)
            if (of_times := diagnose_times(validation.frame, columns, held_out)) is not None:
                replace(of_times, finding=f"For validation: {of_times.finding}").warn()
            parts.append(_with_positive_weight(validation.frame, held_out))
            notes += [f"For validation, {note}" for note in validation.notes]

        frames, outcomes = zip(*parts, strict=True)
        reading = " ".join([*notes, columns.reader.describe(frame, outcome)])
        outcome = joined(outcomes, timefix=rules.mends_times and len(outcomes) > 1)
        return cls(frames, columns, outcome, reading, keywords, repeats.identifier, row_diagnostic)

    def covariates(self) -> list[Hashable]:
        """The covariates' columns: those in `features`, or else all with no other role, less `exclude`."""
        frame = self.frames[0]
        excluded = find_columns(frame, dict.fromkeys(_excluded(self.keywords)))
        with_roles = self._columns_with_roles()
        features = self.keywords.get("features")
        if features is None:
            features = [name for name in frame.columns if name not in with_roles]
        names = find_columns(frame, as_list(features))
        of_outcome = find_columns(frame, dict.fromkeys([*self.columns.time_columns, self.columns.event]))
        leaks = [repr(name) for name in names if name in of_outcome]
        if leaks:
            raise InputError(
                f"{first_few(leaks)} is the outcome, so it cannot be a covariate too.", "Remove it."
            )
        of_other_use = dict.fromkeys([*self.keywords.get("input_columns", ()), *self.columns.grouping])
        left_out = {*excluded, *find_columns(frame, of_other_use)}
        return [name for name in names if name not in left_out]

    def fit_encoder(self, scaling: str, *, covariates: bool = True) -> Encoder:
        """The encoder of the covariates, fitted on the training table alone.

        Args:
            scaling: How numbers are scaled, as in `Encoder.fit`.
            covariates: False gives an encoder of no columns, for a model that reads none.
        """
        frame = self.frames[0]
        names = self.covariates() if covariates else []
        if self.identifier in names and frame[self.identifier].dtype.kind == "O":
            # Its labels would be stored with the model, and shown in reports.
            names.remove(self.identifier)
            finding = f"Column {self.identifier!r} was dropped: it looks like an identifier."
            Diagnostic("dropped-column", finding).warn()
        encoder = Encoder.fit(
            frame,
            names,
            categorical=as_list(self.keywords.get("categorical", ())) if covariates else (),
            outcome=self.outcome[: len(frame)],
            scaling=scaling,
            missing=self.columns.missing,
            take_bounds=bool(self.keywords.get("take_bounds")),
            blocks=self._blocks() if covariates else False,
        )
        return replace(encoder, repeats=str(self.row_diagnostic or ""))

    def strata(self) -> Groups | None:
        """The strata of the training table, if it has any."""
        columns = self.columns.strata
        return None if columns is None else Groups.fit(self.frames[0], columns, "strata")

    def clusters(self) -> Groups | None:
        """The clusters of the training table that share a frailty, if it has any."""
        if self.columns.frailty is None:
            return None
        clusters = Groups.fit(self.frames[0], [self.columns.frailty], "frailty")
        if len(clusters) < 2:
            raise InputError(f"`frailty` needs several clusters, and column {clusters.columns[0]!r} has one.")
        return clusters

    @property
    def inputs(self) -> Hashable | None:
        """The column of images or other arrays, if there is one; of several, the first."""
        inputs = self.keywords.get("inputs")
        if isinstance(inputs, Mapping):
            return self.keywords["input_columns"][0]
        return self.keywords.get("image") if inputs is None else inputs

    @property
    def causes(self) -> int:
        """The number of causes."""
        return self.columns.kind.causes

    @property
    def weighting(self) -> Weighting:
        """Whether the case weights are frequency weights (`counts`) or `sampling` weights."""
        return meaning(self.outcome, self.columns.weighting)

    @property
    def follow_up(self) -> Outcome:
        """The outcome as the metrics take it; see `as_follow_up`."""
        return as_follow_up(self.outcome, self.columns)

    @property
    def is_grouped(self) -> bool:
        """Whether rows belong to subjects, because the user said so or because they were seen to repeat."""
        return self.columns.subject is not None or self.outcome.subject.max() + 1 < len(self.outcome)

    def is_frequency_table(self, covariates: list[Hashable]) -> bool:
        """Whether a row stands for several subjects, who may go to different sides of a split."""

        def repeated() -> float:
            names = [*covariates, *find_columns(self.frames[0], self.columns.strata or ())]
            return self.frames[0].duplicated(names).mean() if names else 1

        return self.columns.subject is None and weights.is_frequency_table(
            self.outcome, self.columns.weighting, repeated
        )

    def table_keywords(self) -> dict[str, Any]:
        """The keywords of `fit` that read any part of the table just as the whole was read."""
        keywords = vars(self.columns) | {
            "features": self.covariates(),
            "exclude": None,
            "completed": self.columns.completed or 0,
            "categorical": as_list(self.keywords.get("categorical", ())),
            "take_bounds": bool(self.keywords.get("take_bounds")),
        }
        if self.keywords.get("blocks") is not None:
            keywords["blocks"] = self.keywords["blocks"]
        if isinstance(self.keywords.get("inputs"), Mapping):
            keywords["inputs"] = self.keywords["inputs"]
        if self.columns.weight is not None and self.weighting == "sampling":
            keywords["weighting"] = "sampling"  # A part's weights could all be whole, and pass for counts.
        return keywords

    def _blocks(self) -> Blocks:
        """The keyword `blocks`, unless the fit resumes the checkpoints of a release that had none."""
        blocks = self.keywords.get("blocks")
        if _rules(self.keywords.get("checkpoint")).has_blocks:
            return blocks
        if blocks:
            finding = "`blocks` is not used, because the checkpoints were begun by a release that had none."
            Diagnostic("unused-block", finding, "To use it, start again in an empty folder.").warn()
        return False

    def _columns_with_roles(self) -> list[Hashable]:
        """The columns of the outcome, the inputs and the identifier, and any that `where` made constant."""
        frame = self.frames[0]
        named = list(dict.fromkeys(self.columns.names))
        if self.inputs is not None:
            named.append(self.inputs)
        filtered = [find_column(frame, condition.column) for condition in self.columns.where]
        constant = [name for name in filtered if len(cells.labels(frame[name])[1]) < 2]
        identifier = [] if self.identifier is None else [self.identifier]
        return [*find_columns(frame, named), *constant, *identifier]


def as_frame(frame: object, name: str = "frame") -> pd.DataFrame:
    """The argument called `name` as a pandas DataFrame. A Polars or Arrow table is converted."""
    if isinstance(frame, pd.DataFrame):
        return frame
    table: Any = frame  # Neither library is imported, so their types are known only by their methods.
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    if hasattr(table, "to_pandas"):
        try:
            table = table.to_pandas()
        except ImportError:  # Polars converts through pyarrow.
            table = pd.DataFrame(table.to_dict(as_series=False))
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"`{name}` must be a pandas DataFrame, or a Polars or Arrow table, not {type(frame).__name__}.",
            "For one row, use `frame.iloc[[i]]`." if isinstance(frame, pd.Series) else "See `qs.read_table`.",
        )
    return table


def as_follow_up(outcome: Outcome, columns: OutcomeColumns) -> Outcome:
    """The outcome with one subject for each path of follow-up.

    Start/stop rows, declared by `entry` and `subject` together, form one path a subject. Other rows of one
    subject, such as two eyes, are each followed from their own start.
    """
    if columns.entry is not None and columns.subject is not None:
        return outcome
    return replace(outcome, subject=None)  # type: ignore[arg-type]


def fingerprints(
    x: NDArray[np.float32], outcome: Outcome, images: list[str] | None = None
) -> NDArray[np.uint64]:
    """A hash of each row's inputs and outcome, by which a model recognises its training rows.

    An image counts by its file's name alone, since its folder may move. Saved models hold these hashes, so
    the formula must not change.
    """
    time_bits = outcome.time.astype(np.float32).view(np.uint32)
    hashes = time_bits * np.uint64(1024) + outcome.event.astype(np.uint64)
    if images is not None:
        hashes ^= np.array([zlib.crc32(os.fsencode(Path(key).name)) for key in images], np.uint64)
    for column in x.T:
        hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + column.view(np.uint32)
    return hashes


def outcome_columns(keywords: Mapping[str, Any]) -> OutcomeColumns:
    """The description of the outcome, from among the keywords of `fit`."""
    given = {field.name: keywords[field.name] for field in fields(OutcomeColumns) if field.name in keywords}
    given.setdefault("time", "time")
    given.setdefault("event", "event")
    return OutcomeColumns(**given)


def _with_default_event(frame: pd.DataFrame, columns: OutcomeColumns, keywords: TableCall) -> OutcomeColumns:
    """The columns, with one called "event" read beside `bounds`, unless the call gives it another role."""
    features = keywords.get("features")
    named = [*_excluded(keywords), *([] if features is None else as_list(features))]
    if keywords.get("event", "event") != "event" or "event" in map(cells.fold, named):
        return columns
    return columns.with_default_event(frame, is_covariate=features is None)


def _rules(checkpoint: str | os.PathLike[str] | None) -> Rules:
    """Today's rules, or those of the release that began the checkpoints."""
    if checkpoint is None:
        return Rules()
    from qsurv_jax.training.checkpoints import stored_checkpoint_version  # It loads JAX, which is slow.

    return rules_for(stored_checkpoint_version(checkpoint))


def _completed_unit(outcome: Outcome, columns: OutcomeColumns, keywords: TableCall) -> float | None:
    """The unit that times seem to count from zero. Only the default preset looks, and only if not told."""
    is_told = columns.completed is not None or columns.resolution is not None or not columns.kind.exact_times
    if is_told or keywords.get("preset", "default") != "default":
        return None
    has_counts = meaning(outcome, columns.weighting) == "counts"
    return completed_unit(outcome, outcome.weight if has_counts else np.sign(outcome.weight))


def _with_positive_weight(frame: pd.DataFrame, outcome: Outcome) -> tuple[pd.DataFrame, Outcome]:
    positive = outcome.weight > 0
    return (frame, outcome) if positive.all() else (frame[positive], outcome[positive])


def _excluded(keywords: TableCall) -> list[Hashable]:
    excluded = keywords.get("exclude")
    return [] if excluded is None else as_list(excluded)


def _without_excluded_duplicates(keywords: TableCall) -> tuple[pd.DataFrame, TableCall]:
    """The table and the call, less any excluded columns that share a name and so cannot be looked up."""
    frame = as_frame(keywords["frame"])
    excluded = _excluded(keywords)
    duplicates = set(map(cells.fold, frame.columns[frame.columns.duplicated()]))
    duplicates &= set(map(cells.fold, excluded))
    if not duplicates:
        return frame, keywords
    frame = frame.loc[:, [cells.fold(name) not in duplicates for name in frame.columns]]
    return frame, keywords | {"exclude": [name for name in excluded if cells.fold(name) not in duplicates]}
