"""A training table, read and checked: what every kind of fit starts from."""

import os
import warnings
import zlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Mask
from qsurv_jax._base.errors import DataWarning, InputError, first_few
from qsurv_jax._base.outcome import Outcome, joined
from qsurv_jax._base.weighting import Weighting, expand_counts, meaning
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.data.encoding.keywords import TableCall
from qsurv_jax.data.encoding.outcomes import OutcomeColumns
from qsurv_jax.data.encoding.splits import assign_folds
from qsurv_jax.data.reading.cells import find_columns

OUTCOME_KEYWORDS = tuple(field.name for field in fields(OutcomeColumns))
MOST_DEALT = 2_000_000


def check_frame(frame: Any, name: str = "frame") -> None:
    if not isinstance(frame, pd.DataFrame):
        hint = (
            "For one row, use `frame.iloc[[i]]`." if isinstance(frame, pd.Series) else "See `qs.read_table`."
        )
        raise InputError(f"`{name}` must be a pandas DataFrame, not {type(frame).__name__}. {hint}")


def outcome_columns(keywords: Mapping[str, Any]) -> OutcomeColumns:
    """The outcome's description among the keywords of `fit`."""
    given = {name: keywords[name] for name in OUTCOME_KEYWORDS if name in keywords}
    defaults: dict[str, Any] = {"time": "time", "event": "event"}
    return OutcomeColumns(**defaults | given)


def fingerprints(
    x: NDArray[np.float32], outcome: Outcome, images: list[str] | None = None
) -> NDArray[np.uint64]:
    """A hash of each row's inputs and outcome, by which a model knows its training rows.

    An image counts by its file's name alone, since its folder may move.
    """
    hashes = outcome.time.astype(np.float32).view(np.uint32) * np.uint64(1024) + outcome.event.astype(
        np.uint64
    )
    if images is not None:
        hashes ^= np.array([zlib.crc32(os.fsencode(Path(key).name)) for key in images], np.uint64)
    for column in x.T:
        hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + column.view(np.uint32)
    return hashes


@dataclass(frozen=True)
class Cohort:
    """The rows to learn from, followed by any that the user set aside for validation.

    Attributes:
        frames: The training frame, then the validation frame if there is one. Rows of weight zero are gone.
        outcome: Of the frames' rows together.
        reading: How the training frame's outcome was read, in words.
        keywords: Those of the call.
    """

    frames: tuple[pd.DataFrame, ...]
    columns: OutcomeColumns
    outcome: Outcome
    reading: str
    keywords: TableCall = field(default_factory=TableCall)

    @classmethod
    def from_keywords(cls, keywords: TableCall) -> Self:
        cohort = cls.read(keywords["frame"], outcome_columns(keywords), keywords.get("validation"))
        return replace(cohort, keywords=keywords)

    def covariates(self) -> list[Hashable]:
        """The columns that the call offers as covariates."""
        keywords: Mapping[str, Any] = self.keywords
        return self.features(keywords.get("features"), keywords.get("inputs", keywords.get("image")))

    def fit_encoder(self, scaling: str) -> Encoder:
        """The encoder of `covariates`."""
        keywords: Mapping[str, Any] = self.keywords
        return self.encoder(self.covariates(), keywords.get("categorical", ()), scaling)

    @classmethod
    def read(
        cls, frame: pd.DataFrame, columns: OutcomeColumns, validation: pd.DataFrame | None = None
    ) -> Self:
        check_frame(frame)
        outcome = columns.read(frame)
        _check_events(outcome, columns)
        if doubt := doubt_of_counts(frame, columns, outcome):
            warnings.warn(doubt, DataWarning, stacklevel=3)
        columns = columns.pinned(frame)
        parts = [(frame, outcome)]
        if validation is not None:
            check_frame(validation, "validation")
            _check_apart(frame, validation, columns)
            parts.append((validation, columns.read(validation)))
        parts = [(f, o) if o.weight.all() else (f[o.weight > 0], o[o.weight > 0]) for f, o in parts]
        frames, outcomes = zip(*parts, strict=True)
        return cls(frames, columns, joined(outcomes), columns.describe(frame))

    @property
    def weighting(self) -> Weighting:
        return meaning(self.outcome, self.columns.weighting)

    @property
    def causes(self) -> int:
        return len(self.columns.causes or [1])

    @property
    def follow_up(self) -> Outcome:
        """The outcome as the metrics take it."""
        return as_follow_up(self.outcome, self.columns)

    @property
    def outcome_keywords(self) -> dict[str, Any]:
        """Those of `fit`, with all that the whole table settled, for fits on a part of it."""
        sampled = self.columns.weight is not None and self.weighting == "sampling"
        return vars(self.columns) | ({"weighting": "sampling"} if sampled else {})

    def is_tally(self, features: list[Hashable]) -> bool:
        """Whether a row stands for several subjects, who may go to different sides of a split.

        Unless the user says so, that takes covariates which repeat from row to row. If they tell the rows
        apart, a copy on each side of a split would let a model pass by remembering it.
        """
        columns, frame = self.columns, self.frames[0]
        if self.weighting != "counts" or self.outcome.weight.max() == 1 or columns.subject is not None:
            return False
        return columns.weighting == "counts" or not features or frame.duplicated(features).mean() >= 0.5

    def folds(self, count: int, seed: int, *, tally: bool) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
        """The training and the held-out rows of each fold. The subjects of a `tally` are dealt singly."""
        frame, outcome = self.frames[0], self.outcome[: len(self.frames[0])]
        source, dealt = np.arange(len(frame)), outcome
        if tally:
            source, dealt = expand_counts(outcome, MOST_DEALT)
        fold = assign_folds(dealt, count, seed=seed)
        self._check_folds(dealt.event, fold, count)

        def part(chosen: Mask) -> pd.DataFrame:
            weight = np.bincount(source, dealt.weight * chosen, len(frame))
            rows = frame[weight > 0]
            if dealt is not outcome:
                rows = rows.copy()
                rows[find_columns(frame, [self.columns.weight])[0]] = weight[weight > 0]
            return rows

        return [(part(fold != at), part(fold == at)) for at in range(count)]

    def _check_folds(self, event: NDArray[np.int64], fold: NDArray[np.int64], count: int) -> None:
        if (with_events := len(np.unique(fold[event > 0]))) < count:
            raise InputError(
                f"Column {self.columns.event!r} has events for only {with_events} of {count} folds. "
                "Use fewer, with `folds=` / `--folds`."
            )
        for number, cause in enumerate(self.columns.causes or (), 1):
            if len(np.unique(fold[event == number])) < 2:
                raise InputError(
                    f"Cause {cause!r} is too rare for the folds: with {np.sum(event == number)} event(s), "
                    "one fold would have none to learn from. Merge it with another cause, or with censoring."
                )

    def features(self, features: Iterable[Hashable] | None, image: Hashable | None = None) -> list[Hashable]:
        """The covariates' columns: those named, or else all that have no other role."""
        frame = self.frames[0]
        taken = find_columns(frame, [*dict.fromkeys(self.columns.names), *([] if image is None else [image])])
        if features is None:
            features = [name for name in frame.columns if name not in taken]
        features = find_columns(frame, [features] if isinstance(features, str) else features)
        known_later = find_columns(frame, dict.fromkeys([self.columns.time, self.columns.event]))
        if leaks := [repr(name) for name in features if name in known_later]:
            raise InputError(
                f"{first_few(leaks)} is the outcome, so it cannot be a covariate too. Remove it."
            )
        return list(features)

    def encoder(self, features: list[Hashable], categorical: Iterable[Hashable], scaling: str) -> Encoder:
        """Fit the encoder, on the training frame alone."""
        frame = self.frames[0]
        outcome = self.outcome[: len(frame)]
        return Encoder.fit(frame, features, categorical=categorical, outcome=outcome, scaling=scaling)


def doubt_of_counts(frame: pd.DataFrame, columns: OutcomeColumns, outcome: Outcome) -> str:
    """A warning if large weights are read as counts, though the rows look like those of individuals."""
    if columns.weighting is not None or outcome.weight.mean() <= 10 or meaning(outcome, None) != "counts":
        return ""
    others = frame.drop(columns=find_columns(frame, dict.fromkeys(columns.names))).select_dtypes("number")
    times = outcome.time[outcome.event > 0]
    distinct_covariates = others.shape[1] and others.duplicated().mean() < 0.1
    if not (distinct_covariates or len(np.unique(times)) > max(0.9 * len(times), 100)):
        return ""
    return (
        f"Column {columns.weight!r} is read as counts of identical subjects, which narrows every interval, "
        "yet hardly any two rows are alike. Say which it holds with `weighting=` / `--weighting`: 'counts' "
        "or 'sampling'."
    )


def as_follow_up(outcome: Outcome, columns: OutcomeColumns) -> Outcome:
    """Without `entry`, a subject's rows are not one path: each is followed from zero, on its own."""
    return outcome if columns.entry is not None else replace(outcome, subject=None)  # type: ignore[arg-type]


def scaled_outcome(outcome: Outcome, max_time: float) -> Outcome:
    """Times on [0, 1] as a device will hold them, and weights that average one."""
    time, entry = ((times / max_time).astype(np.float32) for times in (outcome.time, outcome.entry))
    entry = np.minimum(entry, np.nextafter(time, np.float32(0)))
    return Outcome(time, outcome.event, entry, outcome.weight / outcome.weight.mean(), outcome.subject)


def _check_events(outcome: Outcome, columns: OutcomeColumns) -> None:
    seen = set(outcome.event[outcome.weight > 0].tolist())
    if seen == {0}:
        raise InputError(
            f"Column {columns.event!r} has no events: all {len(outcome):,} rows are censored, so there is no "
            "hazard to learn. Check which value means the event (`event_value=` / `--event-value`)."
        )
    if absent := [repr(cause) for number, cause in enumerate(columns.causes or (), 1) if number not in seen]:
        raise InputError(
            f"Column {columns.event!r} has no events of cause {first_few(absent)}. Leave it out."
        )
    if not outcome.time[outcome.weight > 0].any():
        raise InputError(
            f"Column {columns.time!r} is zero in every row, so there is no follow-up to learn from."
        )


def _check_apart(frame: pd.DataFrame, validation: pd.DataFrame, columns: OutcomeColumns) -> None:
    if columns.subject is not None:
        ours, theirs = (table[find_columns(table, [columns.subject])[0]] for table in (frame, validation))
        if len(both := theirs[theirs.isin(ours)].unique()):
            raise InputError(
                f"Column {columns.subject!r}: subjects {first_few(both)} are in both the training and the "
                "validation rows. Keep each subject's rows together, as `qs.assign_folds` does."
            )
