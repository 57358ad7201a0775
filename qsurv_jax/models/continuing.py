"""`init=model`: the keywords that a fit takes over from a fitted model."""

from dataclasses import replace
from typing import Any, cast

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.core.method import Method
from qsurv_jax.io.encoding.blocks import choose_blocks
from qsurv_jax.io.encoding.codes import codes_of
from qsurv_jax.io.encoding.cohort import Cohort, as_frame
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.inputs.choice import image_differences, keywords_of
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.inputs.keywords import reader_of
from qsurv_jax.io.tables.cells import find_columns, fold
from qsurv_jax.methods import Anchored
from qsurv_jax.models.keywords import FitCall
from qsurv_jax.models.model import Model
from qsurv_jax.models.outcome_keywords import (
    COLUMN_ROLES,
    Keywords,
    as_written,
    outcome_keywords,
    warn_of_rows_left_out,
)
from qsurv_jax.models.private import is_private, withheld
from qsurv_jax.networks import Network
from qsurv_jax.networks.backbones import as_linen, is_nnx
from qsurv_jax.training.architecture import build_network, field_values, name_of, with_fields
from qsurv_jax.training.descriptions import describe
from qsurv_jax.training.own_code import Verdict
from qsurv_jax.training.presets import PRESETS, Size, choose_settings
from qsurv_jax.training.settings import BACKBONE_SETTINGS
from qsurv_jax.training.unused import IMPLIED, given_names, unused_keyword


def continued_call(call: FitCall, model: Model) -> FitCall:
    """The call, with the model's columns, settings and method wherever it gives none.

    It warns if a rule that is only inherited leaves out some of the new rows.
    """
    if not isinstance(model.fitted.architecture.network, Network):
        raise InputError("`init` came from `qs.from_weights`, so only the loop that trained it can go on.")
    if model.schema.stratum_count or model.schema.recalibration:
        raise InputError(
            "A fit cannot go on from a model that has `strata` or was recalibrated.",
            "Use `recalibrate`, continue the model that it came from, or fit afresh.",
        )
    if is_private(model):
        raise withheld("Continuing a fit with `init`")
    _check_same_reading(call, model)
    keywords: Keywords = {
        name: value for name, value in call.items() if name not in ("image", "inputs", "exclude")
    }
    settings = _inherited_settings(keywords.get("method", model.settings.method), model)
    if model.method_given and keywords.get("method", model.settings.method) == model.settings.method:
        changed = {name: keywords[name] for name in field_values(model.method) if name in keywords}
        keywords["method"] = with_fields(model.method, changed)
    for name in BACKBONE_SETTINGS:
        value: Any = keywords.get(name, settings[name])
        if (tuple(value) if name == "hidden" else value) != settings[name]:
            raise InputError(f"`{name}={value!r}` cannot change: the model in `init` has {settings[name]!r}.")
    covariates = {"features": list(model.features)} | keywords_of(model.schema.inputs)
    continued = settings | keywords | outcome_keywords(keywords, model) | covariates
    if any(column.take_bounds for column in model.schema.encoder.offered):
        continued["take_bounds"] = True
    warn_of_rows_left_out(continued, call, "the model in `init`")
    continued[IMPLIED] = frozenset(continued.keys() - given_names(call) - {IMPLIED})
    return cast(FitCall, continued)


def continued_encoder(model: Model, cohort: Cohort) -> Encoder:
    """The model's encoder, which also knows any further codes for a missing value, and bounds if asked."""
    encoder = model.schema.encoder
    offered = tuple(
        replace(
            column,
            codes=tuple(dict.fromkeys([*column.codes, *codes_of(cohort.columns.missing, column.name)])),
            take_bounds=column.take_bounds or bool(cohort.keywords.get("take_bounds")),
        )
        for column in encoder.offered
    )
    return replace(encoder, offered=offered)


def inheritance(call: FitCall, model: Model) -> list[str]:
    """Sentences on what a `continued_call` took over of the way to read a table, and what it could not."""
    keywords: Keywords = dict(call)
    given = given_names(keywords)
    taken = [
        as_written(name, keywords[name])
        for name in vars(model.schema.columns) | {"take_bounds": None}
        if name not in {*given, "time", "event"} and keywords.get(name) not in (None, False, ())
    ]
    lost = [
        as_written(name, column)
        for name in (*COLUMN_ROLES, "bounds")
        if (column := getattr(model.schema.columns, name)) is not None
        and name not in given
        and keywords.get(name) is None
    ]
    sentences = []
    if taken:
        sentences.append(f"The table is read with {', '.join(taken)}, from the model in `init`.")
    if lost:
        sentences.append(f"Unlike the model in `init`, this fit has no {', '.join(lost)}.")
    return sentences


def unused_in_continuing(call: FitCall, model: Model) -> dict[str, Diagnostic]:
    """A finding for each keyword of a `continued_call` that the model's own choices override."""
    given = given_names(call)
    reasons = {}
    named = set(map(fold, as_list(call.get("categorical", ()))))
    columns = model.schema.encoder.columns
    numbers = [repr(each.name) for each in columns if each.kind == "numeric" and fold(each.name) in named]
    if numbers:
        reasons["categorical"] = f"the model in `init` reads {first_few(numbers)} as numbers"
    if call.get("blocks") is not None and not _has_same_blocks(call, model):
        reasons["blocks"] = "the blocks are those of the model in `init`"
    if "frozen" in given and not call["frozen"] and model.fitted.frozen is not None:
        reasons["frozen"] = "the model in `init` was fitted on a frozen backbone's features"
    inherits_settings = _inherited_settings(call["method"], model).keys() > set(BACKBONE_SETTINGS)
    if "preset" in given and inherits_settings and call["preset"] not in _nearest_presets(model):
        reasons["preset"] = "the settings are those of the model in `init`"
    return {name: unused_keyword(name, reason) for name, reason in reasons.items()}


def _has_same_blocks(call: FitCall, model: Model) -> bool:
    """Whether the call's `blocks` groups the model's covariates as the model does."""
    frame = as_frame(call["frame"])
    columns = model.schema.encoder.columns
    names = find_columns(frame, model.features)
    block_of = choose_blocks(frame, names, call["blocks"])
    return [block_of.get(name, "") for name in names] == [column.block for column in columns]


def _nearest_presets(model: Model) -> list[str]:
    """The presets from which the model's settings differ least. A model does not record its own."""
    settings = vars(model.settings)
    stream = model.schema.stream
    columns = len(model.features) + model.schema.feature_count
    kinds = frozenset() if stream is None else stream.kinds
    size = Size(len(model.outcome), columns, bool(kinds), model.fitted.frozen is not None, kinds=kinds)
    given = {"method": "qsurv" if model.settings.anchor else model.settings.method}
    differences = {
        preset: sum(
            value != settings[name] for name, value in vars(choose_settings(preset, given, size)).items()
        )
        for preset in PRESETS
    }
    # The default preset with `anchor=False` has the rules of the first release.
    if not model.settings.anchor:
        differences["default"] = min(differences["default"], differences["default-0.1"])
    return [preset for preset, count in differences.items() if count == min(differences.values())]


def _inherited_settings(method: str | Method, model: Model) -> Keywords:
    """All of the model's under the same method, less those that an object brings; or else the backbone's."""
    settings = vars(model.settings)
    inherited = set(BACKBONE_SETTINGS)
    if method == model.settings.method:
        inherited = set(settings)
    elif (
        isinstance(method, Method)
        and name_of(method) == model.settings.method
        and isinstance(method, Anchored) == model.settings.anchor
    ):
        inherited |= settings.keys() - {"anchor", *field_values(method)}
    return {name: value for name, value in settings.items() if name in inherited}


def _check_same_reading(call: FitCall, model: Model) -> None:
    """Refuse a call that would read or embed rows otherwise than the model does."""
    keywords: Keywords = dict(call)
    inputs = model.schema.inputs
    verdict = _judge_code(call, model)
    problems = list(verdict.refusals)
    has_reader = inputs is not None and inputs.reader is not None
    had = {"backbone": model.code.backbone is not None, "reader": has_reader, "image_reader": has_reader}
    problems += [f"it has no `{name}`" for name in had if keywords.get(name) is not None and not had[name]]
    names_others = keywords.get("inputs") is not None and fold(keywords["inputs"]) != fold(model.inputs)
    if names_others and not isinstance(inputs, InputSet):
        problems.append(f"its `inputs` is {model.inputs!r}")
    problems += image_differences(call, inputs)
    size = getattr(inputs and inputs.image, "size", None)
    if keywords.get("image_size") not in (None, size):
        problems.append(f"its `image_size` is {size}")
    excluded = set() if keywords.get("exclude") is None else set(map(fold, as_list(keywords["exclude"])))
    problems += [
        f"it needs {name!r}, which is in `exclude`" for name in model.features if fold(name) in excluded
    ]
    features = keywords.get("features")
    if features is not None:
        asked = {fold(name) for name in ([features] if isinstance(features, str) else features)}
        asked -= excluded - set(map(fold, model.features))
        offered = {fold(column.name) for column in model.schema.encoder.offered}
        if not {fold(name) for name in model.features} <= asked <= offered:
            problems.append(f"its features are {first_few(model.features) or 'none'}")
    if problems:
        raise InputError(f"A continued fit reads rows as the model in `init` does: {first_few(problems, 3)}.")
    verdict.warn_of_remarks("The model in `init`")


def _judge_code(call: FitCall, model: Model) -> Verdict:
    """The verdict on a backbone or a reader that the call gives again, as `load` would reach it."""
    code, fitted, inputs = model.code, model.fitted, model.schema.stream
    backbone = call.get("backbone")
    reader = reader_of(call)
    if backbone is None and reader is None:
        return Verdict([], [])
    settings = describe(backbone=backbone, reader=reader)
    example = None if inputs is None else inputs.zeros(1)
    evidence = code.evidence(fitted, example)
    if backbone is None or code.backbone is None:
        return evidence.judge(settings, {}, reader, resuming=False)

    module, _ = as_linen(backbone, keep_wrapper=is_nnx(code.backbone))
    if fitted.frozen is None:
        network = build_network(model.settings, model.method, module, streamed=inputs is not None)
        given = replace(fitted, architecture=replace(fitted.architecture, network=network))
    else:
        given = replace(fitted, frozen=replace(fitted.frozen, module=module))
    results = replace(code, backbone=module).probe_model(given, example)
    return evidence.judge(settings, results, reader, resuming=False)
