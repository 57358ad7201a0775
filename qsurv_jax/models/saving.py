"""The saved model's format. A change must leave every earlier model readable, and predicting as it did.

Earlier versions are brought to this one by `_compat.models`, so this file knows only today's.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import numpy as np
from jaxtyping import PyTree

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, first_few
from qsurv_jax._base.storage import Tree, read_bundle, write_bundle
from qsurv_jax._compat.models import earlier_code, upgraded_model
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax._jax.trees import put_together, take_apart
from qsurv_jax.core.fitted import Architecture, Fitted, History, Network, stacked, unstacked
from qsurv_jax.core.method import Method
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.quadrature import LogHazard
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.inputs.choice import from_saved
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.methods import METHODS, Anchored
from qsurv_jax.methods.anchor.model import Anchor
from qsurv_jax.models.frailty import Frailty
from qsurv_jax.models.private import stored_outcome
from qsurv_jax.models.schema import Schema, set_branch
from qsurv_jax.networks.backbones import Backbone, as_linen, is_nnx, outline
from qsurv_jax.networks.own_network import own_network
from qsurv_jax.training.architecture import build_network, field_values, is_built_in, method_for, with_fields
from qsurv_jax.training.backbone import FrozenBackbone
from qsurv_jax.training.descriptions import describe
from qsurv_jax.training.own_code import Evidence, OwnCode, Verdict
from qsurv_jax.training.probes import ProbeRows
from qsurv_jax.training.settings import Settings

KIND = "model"
VERSION = 5
Location = str | os.PathLike[str]


class Contents(NamedTuple):
    """The fields of a `Model`."""

    schema: Schema
    outcome: Outcome
    max_time: float
    settings: Settings
    fitted: Fitted
    half_samples: tuple[Fitted, ...]
    code: OwnCode
    frailty: Frailty | None

    @classmethod
    def of(cls, model: object) -> "Contents":
        """The attributes of these names that a `Model` has."""
        return cls(*(getattr(model, name) for name in cls._fields))


@dataclass(frozen=True)
class Supplied:
    """The user's own objects, given again at loading."""

    backbone: "Backbone | None" = None
    reader: Reader | None = None
    method: Method | None = None
    network: nn.Module | LogHazard | None = None


def write_model(path: Location, model: Contents, together_with: Mapping[Path, bytes] | None = None) -> None:
    """Write the model's directory, and any other files with these contents, all or none."""
    schema, fitted, code = model.schema, model.fitted, model.code
    method = fitted.architecture.method
    details = {
        "version": VERSION,
        "settings": vars(model.settings),
        "outcome_columns": schema.columns.to_json(),
        "encoder": schema.encoder.to_json(),
        "max_time": model.max_time,
        "reading": schema.reading,
        "backbone": code.outline,
        "nnx_wrapper": is_nnx(code.backbone),
        "own_image_reader": schema.inputs is not None and schema.inputs.reader is not None,
        "code": code.evidence(fitted, _example_inputs(schema)).to_json(),
    }
    details |= schema.groups_to_json()
    if schema.inputs is not None:
        details[schema.inputs.saved_as] = schema.inputs.to_json()
    if code.method_given:
        details["method"] = field_values(method) if is_built_in(method) else "own"
    ensemble = _to_arrays(fitted)
    if code.own_network:  # Its variables may be nested in any way.
        member = ensemble["members"]["0"]
        leaves: list[PyTree] = []
        details["network"] = take_apart(member["variables"], leaves, "The model's parameters")
        member["variables"] = _numbered(leaves)
    arrays = {
        "fitted": ensemble,
        "half_samples": _numbered([_to_arrays(each) for each in model.half_samples]),
        "frozen": fitted.frozen.to_arrays() if fitted.frozen else {},
        "frailty": {} if model.frailty is None else model.frailty._asdict(),
        "outcome": vars(model.outcome),
        "fingerprints": schema.fingerprints,
    }
    if code.rows is not None:
        arrays["probe_rows"] = code.rows.x
        details["probe_input_values"] = code.rows.input_values
    write_bundle(path, KIND, VERSION, details, arrays, packed=True, together_with=together_with)


def read_model(path: Location, supplied: Supplied, *, strict: bool) -> Contents:
    """The model in a directory of any version, with the user's own objects put back and checked."""
    refuse_forked_worker()
    details, arrays = upgraded_model(*read_bundle(path, KIND, VERSION))
    _check_supplied(path, details, supplied)
    columns = OutcomeColumns.from_json(details["outcome_columns"])
    inputs = from_saved(details, supplied.reader)
    schema = Schema(
        columns, Encoder.from_json(details["encoder"]), inputs, details["reading"], arrays["fingerprints"]
    )
    schema = schema.with_stored_groups(details)
    settings = Settings(**details["settings"])
    max_time = details["max_time"]

    code = _own_code(details, supplied)
    method = _method(details, supplied.method, settings, columns.kind.causes)
    frozen = FrozenBackbone.from_arrays(arrays["frozen"], code.backbone) if "frozen" in arrays else None
    network: Network
    if "network" in details:
        network = own_network(supplied.network, max_time)
        member = arrays["fitted"]["members"]["0"]
        member["variables"] = put_together(details["network"], iter(_in_order(member.get("variables", {}))))
    else:
        backbone = None if frozen else code.backbone or set_branch(inputs)
        network = build_network(settings, method, backbone, streamed=schema.stream is not None and not frozen)
    architecture = Architecture(network, method, columns.kind, schema.row_shape)

    ensembles = [arrays["fitted"], *_in_order(arrays.get("half_samples", {}))]
    fitted, *half_samples = (_from_arrays(each, max_time, architecture, frozen) for each in ensembles)
    if "code" in details:
        code, verdict = _probed_code(details, arrays, code, fitted, schema)
    else:
        code, verdict = earlier_code(details, vars(supplied), code, schema)
    _act_on(verdict, path, details["backbone"], strict=strict)
    frailty = Frailty(**arrays["frailty"]) if "frailty" in arrays else None
    outcome = stored_outcome(arrays["outcome"])
    return Contents(schema, outcome, max_time, settings, fitted, tuple(half_samples), code, frailty)


def _to_arrays(fitted: Fitted) -> Tree:
    if not isinstance(fitted.anchor, Anchor | None):
        raise InputError("The method has an anchor of its own. Only that of `Anchored` can be saved.")
    count = len(fitted.history)
    members = [
        {"variables": variables, "state": state, "history": history.losses, "best_epoch": history.best_epoch}
        for variables, state, history in zip(
            unstacked(fitted.variables, count), unstacked(fitted.states, count), fitted.history, strict=True
        )
    ]
    return {
        "members": _numbered(members),
        "anchor": {} if fitted.anchor is None else fitted.anchor.to_arrays(),
    }


def _from_arrays(
    arrays: Tree, max_time: float, architecture: Architecture, frozen: FrozenBackbone | None
) -> Fitted:
    members = _in_order(arrays["members"])
    return Fitted(
        stacked([member.get("variables", {}) for member in members]),
        stacked([member["state"] for member in members]),
        np.float64(max_time),
        architecture,
        Anchor.from_arrays(arrays["anchor"]) if "anchor" in arrays else None,
        frozen,
        history=tuple(History(member["history"], int(member["best_epoch"])) for member in members),
    )


def _check_supplied(path: Location, details: Tree, supplied: Supplied) -> None:
    """Refuse a call that lacks an object which the model needs, or has one that it cannot use."""

    def check(what: str, argument: str, *, needed: bool, allowed: bool = False) -> None:
        if needed and getattr(supplied, what) is None:
            raise InputError(
                f"The model in {path} was fitted with a {what} of its own. Load it with `qs.load(path, "
                f"{argument})`."
            )
        if not (needed or allowed) and getattr(supplied, what) is not None:
            raise InputError(f"The model in {path} has a built-in {what}. Load it without `{what}=`.")

    name = details["settings"]["method"]
    method = f"Anchored({name}(...))" if details["settings"].get("anchor") else f"{name}(...)"
    has_own_method = details.get("method") == "own" or name not in METHODS
    reader = "image_reader=..." if details.get("images") else "reader=..."
    check("backbone", f"backbone={details['backbone']}", needed=details["backbone"] is not None)
    check("reader", reader, needed=details["own_image_reader"], allowed=True)
    check("method", f"method={method}", needed=has_own_method, allowed="method" in details)
    check("network", "network=...", needed="network" in details)


def _own_code(details: Tree, supplied: Supplied) -> OwnCode:
    """The record of the supplied objects, before they are judged."""
    module, _ = as_linen(supplied.backbone, keep_wrapper=details["nnx_wrapper"])
    return OwnCode(
        module,
        outline(supplied.backbone),
        describe(**vars(supplied)),
        method_given="method" in details or supplied.method is not None,
        own_method=supplied.method is not None and not isinstance(details.get("method"), dict),
        own_network=supplied.network is not None,
        reader=supplied.reader,
    )


def _probed_code(
    details: Tree, arrays: Tree, code: OwnCode, fitted: Fitted, schema: Schema
) -> tuple[OwnCode, Verdict]:
    """The record with the stored probes, and the verdict on what the supplied objects compute for them."""
    stored = Evidence.from_json(details["code"])
    if "probe_rows" in arrays:
        code = replace(code, rows=ProbeRows(arrays["probe_rows"], details["probe_input_values"]))
    results = code.probe_model(fitted, _example_inputs(schema))
    verdict = stored.judge(code.settings, results, code.reader, resuming=False)
    # The fit left out the settings that change with use.
    settings = {path: text for path, text in code.settings.items() if path in stored.settings}
    code = replace(code, settings=settings, reader_keys=[] if stored.reader is None else stored.reader.keys)
    # Other code that is let through is the model's from now on, and is probed afresh when it is saved.
    return replace(code, reader_probe=None if verdict.refusals else stored.reader), verdict


def _act_on(verdict: Verdict, path: Location, backbone: str | None, *, strict: bool) -> None:
    """Refuse other code, or unless `strict`, warn of it."""
    if not verdict.refusals:
        verdict.warn_of_remarks(f"The model in {path}")
        return
    finding = f"The model in {path} was fitted with other code: {first_few(verdict.refusals, 3)}."
    if backbone is not None:
        finding += f" It had `backbone={backbone}`."
    if strict:
        advice = "Give `qs.load` the fit's own, or add `strict=False` if the change is harmless."
        raise InputError(finding, advice)
    Diagnostic("other-code", finding, category=TrainingWarning).warn()


def _example_inputs(schema: Schema) -> PyTree:
    return None if schema.stream is None else schema.stream.zeros(1)


def _method(details: Tree, supplied: Method | None, settings: Settings, causes: int) -> Method:
    if isinstance(details.get("method"), dict):
        return with_fields(Anchored() if settings.anchor else METHODS[settings.method](), details["method"])
    if supplied is not None and isinstance(supplied, Anchored) != settings.anchor:
        wanted = "inside `qs.methods.Anchored(...)`" if settings.anchor else "with no `Anchored` around it"
        raise InputError(f"This model's method was {wanted}. Give it to `qs.load` in the same way.")
    return method_for(supplied, settings, causes)


def _numbered(items: Sequence[PyTree]) -> Tree:
    return {str(index): item for index, item in enumerate(items)}


def _in_order(numbered: Mapping[str, PyTree]) -> list[PyTree]:
    return [numbered[str(index)] for index in range(len(numbered))]
