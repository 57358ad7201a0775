"""Tables in, fitted models out: a table is encoded as arrays, those are fitted, and the result is wrapped."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Unpack, cast

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import DataWarning, InputError, check_limit, first_few
from qsurv_jax._compat.checkpoints import Rules, rules_for
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.cohort import Cohort, fingerprints
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.inputs import choice
from qsurv_jax.io.inputs.column import InputColumn
from qsurv_jax.io.inputs.keywords import reader_of
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models import reference
from qsurv_jax.models.continuing import continued_call, continued_encoder, inheritance, unused_in_continuing
from qsurv_jax.models.frailty import cohort_clusters, fit_frailty
from qsurv_jax.models.keywords import FitCall, FitKeywords, checked, with_keywords
from qsurv_jax.models.model import Model
from qsurv_jax.models.schema import ColumnInputs, Schema
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.training.architecture import settings_for
from qsurv_jax.training.checkpoints import stored_checkpoint_version
from qsurv_jax.training.dataset import Dataset
from qsurv_jax.training.descriptions import describe
from qsurv_jax.training.fit import Result, fit_all
from qsurv_jax.training.own_code import OwnCode
from qsurv_jax.training.plan import Earlier, Request, preset_of, size_of
from qsurv_jax.training.presets import Size
from qsurv_jax.training.rows import censored_at
from qsurv_jax.training.unused import unused_keyword

MIN_CLUSTERS_TO_SPLIT = 20
"""With so many clusters, each stays whole when rows are held out in training."""


@with_keywords
def fit(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    progress: bool = True,
    **keywords: Unpack[FitKeywords],
) -> Model:
    """Fit a survival model to a table.

    The default is a penalised Cox model, plus as much of a QSurv network as held-out rows support.
    `preset="paper"` gives the paper's plain QSurv.

    Args:
        frame: A row for each subject, or for each start/stop interval.
        time: The column of follow-up times, in any unit; the model answers in the same one.
        event: The column that is 1, true or yes for an event, and 0, false or no if censored.
        progress: Whether to show a progress bar, on standard error.
        method: A name, as under Settings, or a `methods.Method` object, which brings its own settings.
            `cox` and the other methods of `fit_reference` give that function's model, and take its keywords.

    Returns:
        The fitted model. Its `fitted` is the pytree that `fit_arrays` gives for the encoded rows.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> model = qs.fit(cohort, time="time", event="event", epochs=5, progress=False)
    >>> model.survival(cohort[:2], [1, 5, 10]).shape
    (2, 3)
    """
    if isinstance(method := keywords.get("method"), str) and method in reference.METHODS:
        # A Cox model draws nothing at random, and always has the limits that it can have.
        own: dict[str, Any] = {
            name: each for name, each in keywords.items() if name not in ("seed", "intervals")
        }
        return cast(Model, reference.fit_reference(frame, time, event, **own))
    return fit_many([{"frame": frame, "time": time, "event": event, **keywords}], progress=progress)[0]


def fit_many(calls: Iterable[Mapping[str, object]], *, progress: bool = True) -> list[Model]:
    """Make several calls of `fit`, trained side by side on the local devices.

    Fits of one shape share a compiled program, whatever their data, seed, rates and epochs. A keyword is
    warned of as unused only if none of the calls that have it uses it.

    Args:
        calls: The keywords of each call, `frame` among them.
        progress: Whether to show one progress bar for all.

    Returns:
        The model of each call, in order.
    """
    tables: list[Table] = []

    def requests() -> Iterator[Request]:
        # One at a time, since the encoded tables of all the calls may not fit in memory together.
        for call in calls:
            request, table = _encode(checked(call), progress)
            tables.append(table)
            yield request

    results = fit_all(requests(), progress=progress)
    return [table.wrap(result) for table, result in zip(tables, results, strict=True)]


def size_of_call(call: Mapping[str, object]) -> Size:
    """What the default settings of this call of `fit` go by. Its inputs are read, and nothing is trained."""
    with collect(DataWarning):  # They are the fit's to give.
        request, _ = _encode(checked(call), progress=False)
    return size_of(request, len(request.dataset.outcome))


class Table(NamedTuple):
    """What a model keeps of the table that it was fitted on, and its cohort if a frailty is to be fitted."""

    schema: Schema
    outcome: Outcome
    code: OwnCode
    clustered: Cohort | None

    def wrap(self, result: Result) -> Model:
        """The model that answers for such tables with this fit."""
        fitted = result.fitted
        schema = replace(self.schema, reading=" ".join([self.schema.reading, *result.notes]))
        max_time = float(fitted.max_time)
        model = Model(schema, self.outcome, max_time, result.settings, fitted, result.half_samples, self.code)
        return model if self.clustered is None else replace(model, frailty=fit_frailty(model, self.clustered))


def _encode(call: FitCall, progress: bool) -> tuple[Request, Table]:
    """The fit of arrays that a call asks for, and how its table was read."""
    init = call.get("init")
    model = init if isinstance(init, Model) else None
    call = choice.with_declarations(call) if model is None else continued_call(call, model)
    rules = rules_for(stored_checkpoint_version(call.get("checkpoint")))
    cohort = Cohort.from_keywords(choice.for_cohort(call))

    if model is None:
        column, code, weights = _input_column_and_code(call, cohort, rules)
        scaling = settings_for(call, preset_of(call, rules), Size(len(cohort.outcome), 0)).scaling
        encoder = cohort.fit_encoder(scaling)
        column = column and replace(column, transforms=scaling == "power")
        reading = cohort.reading
        unused = _unused_in_reading(call, cohort)
    else:
        column, code, weights = model.schema.inputs, model.code.with_method(call.get("method")), {}
        encoder = continued_encoder(model, cohort)
        reading = " ".join([*inheritance(call, model), cohort.reading])
        unused = unused_in_continuing(call, model)
    inputs = None
    if column is not None:
        column, keys = column.for_training(cohort.frames, progress=progress)
        inputs = ColumnInputs.of(column, keys)
    schema = Schema(
        cohort.columns, encoder, column, reading, strata=cohort.strata(), clusters=cohort.clusters()
    )
    _check_groups(schema, is_continued=model is not None)
    dataset = _dataset(cohort, schema, inputs, rules)
    code = code.with_rows(dataset.x, dataset.inputs)

    matrix = dataset.x[:, : schema.width - schema.stratum_count]
    hashes = np.unique(fingerprints(matrix, cohort.outcome, None if inputs is None else inputs.names))
    follow_up = cohort.follow_up
    earlier = None
    if model is not None:
        hashes = np.union1d(hashes, model.schema.fingerprints)
        follow_up = censored_at(follow_up, model.max_time)[1]
        same_causes = (cohort.columns.causes or ()) == model.causes
        earlier = Earlier(model.fitted, model.settings, model.half_samples, same_causes)
    keywords = {name: value for name, value in call.items() if name not in ("frame", "validation")}
    request = Request(call.get("seed", 0), dataset, keywords, code, weights, rules, earlier, unused)
    return request, Table(
        replace(schema, fingerprints=hashes), follow_up, code, cohort if schema.clusters else None
    )


def _check_groups(schema: Schema, *, is_continued: bool) -> None:
    """Refuse strata and frailties where a network cannot have them."""
    if schema.strata is not None:
        check_limit(
            "categories", len(schema.strata), "`strata`", "For so many, use a Cox model or `frailty`."
        )
    if schema.strata is not None and is_continued:
        raise InputError(
            "A fit with `strata` cannot go on from a model.", "See `recalibrate`, or fit afresh."
        )
    if schema.clusters is not None and not schema.kind.exact_times:
        raise InputError("`frailty` needs exact times, not `bounds`.", "Name the clusters with `subject`.")


def _unused_in_reading(call: FitCall, cohort: Cohort) -> dict[str, Diagnostic]:
    """The finding, if `categorical` names columns and none of them is a covariate."""
    named = as_list(call.get("categorical", ()))
    if not named or set(map(fold, named)) & set(map(fold, cohort.covariates())):
        return {}
    reason = f"the covariates do not include {first_few([repr(name) for name in named])}"
    return {"categorical": unused_keyword("categorical", reason)}


def _input_column_and_code(
    call: FitCall, cohort: Cohort, rules: Rules
) -> tuple[InputColumn | None, OwnCode, Variables]:
    """The column of images or other arrays, if any; the user's own code; and the backbone's first weights."""
    code, weights = OwnCode.of(
        call.get("backbone"), call.get("init"), call.get("method"), unwrap_nnx=rules.unwraps_nnx
    )
    reader = reader_of(call)
    before_use = describe(reader=reader)
    column = choice.survey(cohort.frames[0], call, first_release=rules.first_image_rules)
    if column is not None and column.kinds == {"arrays"} and code.backbone is None:
        raise InputError(
            f"Column {column.column!r} holds neither vectors nor bags, or has a `reader`, so it needs a "
            "`backbone=`: a Flax module from a batch of its rows to (rows, width).",
            "Declare volumes with `qs.Scan()`, and name pictures with `image=`.",
        )
    if column is not None and reader is not None:
        code = code.with_reader(reader, cohort.frames[0][column.column].dropna(), before_use)
    return column, code, weights


def _dataset(cohort: Cohort, schema: Schema, inputs: ColumnInputs | None, rules: Rules) -> Dataset:
    """The cohort's rows as arrays."""
    columns, encoder, outcome = schema.columns, schema.encoder, cohort.outcome
    covariates = cohort.covariates()
    if not rules.groups_repeated_rows and columns.subject is None:
        outcome = replace(outcome, subject=np.arange(len(outcome)))
    if (
        len(schema.clusters or ()) >= MIN_CLUSTERS_TO_SPLIT
        and columns.subject is None
        and columns.entry is None
    ):
        # Held-out rows must not share a frailty with training rows, or a network would gain by learning it.
        outcome = replace(outcome, subject=cohort_clusters(cohort))
    x = np.concatenate([schema.with_indicators(encoder.transform(frame), frame) for frame in cohort.frames])
    if inputs is not None and schema.feature_count:
        x = np.hstack([inputs.column.features(inputs.keys), x])
    return Dataset(
        x,
        outcome,
        columns.kind,
        encoder.columns,
        len(covariates) + schema.feature_count,
        None if schema.stream is None else inputs,
        held_out=np.arange(len(outcome)) >= len(cohort.frames[0]) if len(cohort.frames) > 1 else None,
        weighting=cohort.weighting,
        splittable=inputs is None and schema.clusters is None and cohort.is_frequency_table(covariates),
        resolution=columns.resolution,
        needs=schema.method_needs,
        blocks=schema.blocks,
        strata=schema.stratum_count,
    )
