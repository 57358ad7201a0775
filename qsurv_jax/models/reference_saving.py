"""The saved reference's format. A change must leave every earlier one readable, and predicting as it did.

It holds the coefficients, the baselines and their `Inference`, and no row's covariates.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsurv_jax._base.buckets import Location
from qsurv_jax._base.storage import Tree, read_bundle, write_bundle
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.inputs.choice import from_saved
from qsurv_jax.io.tables.cells import from_plain, to_plain
from qsurv_jax.models.cox_effects import CoxEffects, Inference
from qsurv_jax.models.private import stored_outcome
from qsurv_jax.models.reference_curves import BaselineHazard
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.firth import Profile
from qsurv_jax.stats.terms import SmoothTerm, Terms

KIND = "reference"
VERSION = 1
BASELINE_ARRAYS = ("times", "increments", "starts", "ends")
EFFECT_ARRAYS = ("centre", "coefficients", "frailty_variances", "log_frailties")
EFFECT_DETAILS = ("ends", "ties", "firth", "has_repeated_events")
INFERENCE_ARRAYS = ("errors", "covariance", "step_variances", "step_means", "tests")


class Contents(NamedTuple):
    """The fields of a `Reference`, whose effects have an `Inference` and no rows."""

    schema: Schema
    outcome: Outcome
    max_time: float
    method: str
    baseline: BaselineHazard
    effects: CoxEffects | None


def write_reference(
    path: Location, model: Contents, together_with: Mapping[Path, bytes] | None = None
) -> None:
    """Write the reference's directory, and any other files with these contents, all or none."""
    schema = model.schema
    baseline = model.baseline._asdict()
    arrays = {
        "baseline": {name: baseline.pop(name) for name in BASELINE_ARRAYS},
        "outcome": vars(model.outcome),
        "fingerprints": schema.fingerprints,
    }
    details = {
        "method": model.method,
        "outcome_columns": schema.columns.to_json(),
        "encoder": schema.encoder.to_json(),
        "max_time": model.max_time,
        "reading": schema.reading,
        "baseline": baseline,
        **schema.groups_to_json(),
    }
    if schema.inputs is not None:
        details[schema.inputs.saved_as] = schema.inputs.to_json()
    if model.effects is not None:
        details["effects"], arrays["effects"] = _stored_effects(model.effects)
    write_bundle(path, KIND, VERSION, details, arrays, packed=True, together_with=together_with)


def read_reference(path: Location) -> Contents:
    """The reference in a directory."""
    details, arrays = read_bundle(path, KIND, VERSION)
    schema = Schema(
        OutcomeColumns.from_json(details["outcome_columns"]),
        Encoder.from_json(details["encoder"]),
        from_saved(details, None),
        details["reading"],
        arrays["fingerprints"],
    )
    return Contents(
        schema.with_stored_groups(details),
        stored_outcome(arrays["outcome"]),
        details["max_time"],
        details["method"],
        BaselineHazard(**arrays["baseline"], **details["baseline"]),
        _effects(details["effects"], arrays["effects"]) if "effects" in details else None,
    )


def _stored_effects(effects: CoxEffects) -> tuple[Tree, Tree]:
    terms = effects.terms
    inference = effects.inference
    details = {name: getattr(effects, name) for name in EFFECT_DETAILS}
    details["copies"] = [to_plain(tuple(group)) for group in inference.copies]
    details["smooth_inputs"] = [int(smooth.input) for smooth in terms.smooths]
    arrays = {name: getattr(effects, name) for name in EFFECT_ARRAYS}
    arrays |= {name: getattr(inference, name) for name in INFERENCE_ARRAYS}
    arrays |= {"term": terms.term, "is_spline": terms.is_spline, "block": terms.block}
    arrays["smooths"] = {
        str(each.input): {"grid": each.grid, "values": each.values} for each in terms.smooths
    }
    if inference.profiles is not None:
        arrays["profiles"] = dict(
            zip(Profile._fields, map(np.array, zip(*inference.profiles, strict=True)), strict=True)
        )
    return details, arrays


def _effects(details: Tree, arrays: Tree) -> CoxEffects:
    smooths = tuple(SmoothTerm(each, **arrays["smooths"][str(each)]) for each in details["smooth_inputs"])
    profiles = None
    if "profiles" in arrays:
        profiles = list(map(Profile, *(arrays["profiles"][name] for name in Profile._fields)))
    inference: Tree = {name: arrays.get(name) for name in INFERENCE_ARRAYS}
    own: Tree = {name: arrays.get(name) for name in EFFECT_ARRAYS}
    return CoxEffects(
        terms=Terms(smooths, arrays["term"], arrays["is_spline"], arrays["block"]),
        inference=Inference(profiles=profiles, copies=from_plain(details["copies"]), **inference),
        **own,
        **{name: details[name] for name in EFFECT_DETAILS},
    )
