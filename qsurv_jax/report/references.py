"""The classical models that a page sets beside the user's, fitted on the same rows."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, InputError, TrainingWarning
from qsurv_jax._compat.screening import implied_event_coding
from qsurv_jax.evaluation.comparison import COX_METHODS
from qsurv_jax.evaluation.cross_validation import Candidate, Fold, Split, fit_on_folds, input_features
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import fit_reference
from qsurv_jax.models.reference_inputs import InputFeatures
from qsurv_jax.report.formatting import METHOD_LABELS, in_words, paragraph, short_text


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


def fit_references(folds: Sequence[Fold], own_method: str | None = None) -> References:
    """Fit the curve with no covariates, and where they can be, the Cox models other than `own_method`."""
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
            fits = {
                name: _fit_cox_on_folds(folds, name, inputs) for name in COX_METHODS if name != own_method
            }
        rival = next(iter(fits.values()))[0]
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
        kinds = getattr(model.schema.inputs, "kinds", ())
        meanings = {"bag": "a bag is its mean", "scan": "a scan is its millilitres at each intensity"}
        where = " and ".join(meaning for kind, meaning in meanings.items() if kind in kinds)
        sentences.append(f"They are linear in the numbers of {in_words(read)}{where and ', where '}{where}.")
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
