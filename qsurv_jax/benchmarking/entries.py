"""The ways of fitting that a benchmark compares, and the fits of one of them on several splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from inspect import signature
from typing import NamedTuple, Self, cast

import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, check_choice, first_few
from qsurv_jax.benchmarking.estimators import cloned, fit_estimator, is_estimator
from qsurv_jax.benchmarking.identity import identity
from qsurv_jax.benchmarking.sources import MODEL_CHOICES, SOME_BACKBONE, Keywords, Rows, comparable, listed
from qsurv_jax.evaluation.cross_validation import Candidate, Split, fit_on_folds
from qsurv_jax.evaluation.tuning import tune, tune_many
from qsurv_jax.io.encoding.keywords import TableKeywords
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.inputs.choice import survey
from qsurv_jax.io.inputs.keywords import InputKeywords
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.models.keywords import KEYWORDS
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import KAPLAN_MEIER_ALIASES, REFERENCES
from qsurv_jax.models.reference_inputs import InputFeatures
from qsurv_jax.training.presets import PRESETS

TUNING_KEYWORDS = tuple(
    name for name in signature(tune).parameters if name not in (*KEYWORDS, "progress", "keywords")
)
"""An entry that has any of these is tuned."""
TABLE_KEYWORDS = ("time", "event", *TableKeywords.__annotations__)
DATA_KEYWORDS = (*TABLE_KEYWORDS, *InputKeywords.__annotations__)
"""Those that a reference model or an estimator can follow."""
OUTCOME_KEYWORDS = {each.name for each in fields(OutcomeColumns)} - set(MODEL_CHOICES)
"""They decide which rows and outcomes are scored, so they must be the same for all entries."""


class Trained(NamedTuple):
    """A fitted model, and the table of trials if it was tuned."""

    model: Predictor
    trials: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Entry:
    """One way of fitting.

    Attributes:
        keywords: Those of `fit`, and of `tune` if it is tuned.
        estimator: Another library's, which is fitted in place of a model of this one.
    """

    keywords: Keywords
    estimator: object = None

    @classmethod
    def of(cls, given: object, shared: Keywords) -> Self:
        """The entry that a user gave, checked. `shared` has the keywords of every network."""
        if is_estimator(given):
            return cls({}, cloned(given))
        if isinstance(given, str | Method):
            given = {"method": given}
        if not isinstance(given, Mapping):
            raise InputError(
                "Give keywords of `fit`, or an estimator object with `fit` and `predict_survival_function`; "
                f"not {given!r}."
            )
        keywords = listed(given, (*KEYWORDS, *TUNING_KEYWORDS))
        for name in sorted(OUTCOME_KEYWORDS & keywords.keys()):
            raise InputError(f"`{name}` says what is scored, so all entries share it. Give it with the data.")
        method = keywords.get("method", shared.get("method", "qsurv"))
        if is_estimator(method):
            entry = cls({name: keywords[name] for name in keywords if name != "method"}, cloned(method))
        elif isinstance(method, Method):
            entry = cls(keywords)
        else:
            check_choice("method", method, [*METHODS, *REFERENCES, *KAPLAN_MEIER_ALIASES])
            entry = cls(keywords | {"method": "kaplan-meier" if method in KAPLAN_MEIER_ALIASES else method})
        if entry.is_network:
            entry = cls({**shared, **entry.keywords})
            check_choice("preset", entry.preset, PRESETS)
            return entry
        for name in sorted(keywords.keys() - {"method", *DATA_KEYWORDS}):
            raise InputError(f"`{name}` is for networks, and this entry has none.")
        return entry

    @property
    def is_network(self) -> bool:
        return self.estimator is None and self.keywords.get("method") not in REFERENCES

    @property
    def preset(self) -> str | None:
        """The preset whose settings it relies on, if it has a network."""
        return self.keywords.get("preset", "default") if self.is_network else None

    def identity(self) -> str:
        """A digest of its keywords and code."""
        return identity([comparable(self.keywords), self.estimator])

    def fit(self, calls: Sequence[Keywords], rows: Sequence[Rows], *, progress: bool) -> list[Trained]:
        """Fit it on each of the `rows`, with that call's keywords. Networks train side by side."""
        if not self.is_network:
            return [Trained(self._fit_classical(*each)) for each in zip(calls, rows, strict=True)]
        calls = [{**call, "validation": each.validation} for call, each in zip(calls, rows, strict=True)]
        if self.keywords.keys() & TUNING_KEYWORDS:
            searches = [{**call, "frame": each.training} for call, each in zip(calls, rows, strict=True)]
            return [Trained(best.model, best.trials) for best in tune_many(searches, progress=progress)]
        candidates = {
            number: Candidate(call, [Split(each.training, each.test)], folder="")
            for number, (call, each) in enumerate(zip(calls, rows, strict=True))
        }
        return [Trained(fold.model) for [fold] in fit_on_folds(candidates, progress=progress).values()]

    def _fit_classical(self, call: Keywords, rows: Rows) -> Predictor:
        table = {name: value for name, value in call.items() if name in TABLE_KEYWORDS}
        seen = rows.seen
        inputs = None
        if call.get("method") != "kaplan-meier":
            table["inputs"], inputs = _classical_inputs(seen, call)
        if self.estimator is not None:
            return fit_estimator(self.estimator, table | {"frame": seen}, inputs, call["seed"])
        candidate = Candidate(
            table | {"method": call["method"]},
            [Split(seen, rows.test)],
            reference=True,
            inputs=[] if inputs is None else [inputs],
        )
        return fit_on_folds({"": candidate}, progress=False)[""][0].model


def read_entries(entries: object, shared: Keywords) -> dict[str, Entry]:
    """The entries of `benchmark`, by label. A list of methods' names labels itself."""
    if isinstance(entries, list | tuple) and all(isinstance(name, str) for name in entries):
        entries = {name: name for name in entries}
    if not isinstance(entries, Mapping) or not entries:
        raise InputError('`entries` must map labels to ways of fitting, as in {"Cox": {"method": "cox"}}.')
    read = {}
    for label, given in entries.items():
        try:
            read[str(label)] = Entry.of(given, shared)
        except InputError as error:
            raise InputError(f"Entry {label!r}: {error.finding}", error.advice, code=error.code) from error
    if len(read) < len(entries):
        raise InputError("Two entries have labels that read the same. Rename one.")
    return read


def _classical_inputs(frame: pd.DataFrame, call: Keywords) -> tuple[Keywords | None, InputFeatures | None]:
    """What a model with no network can read: declared inputs, or a backbone's small arrays.

    It warns of the rest.
    """
    given = call.get("inputs")
    unread = [] if call.get("image") is None else [call["image"]]
    declared = None
    features = None
    if isinstance(given, Mapping):
        declared = dict(given)
    elif given is not None:
        column = survey(frame, cast(InputKeywords, {**call, **SOME_BACKBONE}))
        features = InputFeatures.of(column, None, len(frame))
        unread += [given] if features is None else []
    if unread:
        Diagnostic(
            "references-lack-inputs",
            f"Models with no network cannot read {first_few([repr(name) for name in unread])}. A lead over "
            "them shows that the column is informative, and not that a network is the better model.",
        ).warn()
    return declared or None, features
