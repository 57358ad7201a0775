"""A private model's numbers, as the JavaScript reads them. What does not depend on the patient is done here.

A matrix that multiplies a vector has a row for each result.
"""

import base64
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._jax.precision import full_precision
from qsurv_jax.core.fitted import Fitted, unstacked
from qsurv_jax.core.piecewise import TINY, piece_nodes
from qsurv_jax.core.recalibration import Recalibration
from qsurv_jax.core.step_hazard import steps_taken
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.methods.anchor import tail
from qsurv_jax.methods.anchor.cosine_basis import TERMS, midpoints, span_position
from qsurv_jax.methods.anchor.model import Anchor
from qsurv_jax.models.model import Model
from qsurv_jax.stats.terms import Interactions, SmoothTerm

Data = dict[str, Any]
LEVEL = 0.95


def packed(values: ArrayLike, bits: int = 32) -> Data:
    """An array as little-endian floats in base 64, which takes half the room of its decimals."""
    array = np.asarray(values, f"<f{bits // 8}")
    return {"shape": array.shape, "bits": bits, "packed": base64.b64encode(array.tobytes()).decode()}


def column_data(column: Column) -> Data:
    """What encodes a covariate. A category's `unknown` is its inputs when it has no value."""
    if column.kind == "categorical":
        unknown = np.eye(column.width)[-1] if column.missing else np.divide(column.counts, sum(column.counts))
        return {"unknown": unknown.tolist()}
    scaling = {name: getattr(column, name) for name in ("raw", "power", "centre", "scale")}
    return scaling | {"missing": column.missing > 0}


def anchored_data(model: Model, times: Floats) -> Data:
    """The default model, for curves at these times."""
    schema = model.schema
    count = schema.stratum_count
    # For each stratum that can be chosen, its weight on each of the network's.
    indicators = np.eye(count) if schema.strata else np.full((1, count), 1 / max(count, 1))
    network: Any = model.fitted.architecture.network
    return {
        "scaledTimes": (times / model.max_time).tolist(),
        "indicators": indicators.tolist(),
        "activation": network.backbone.activation,
        "skip": network.skip,
        "fit": _fit_data(model.fitted, indicators),
        "halves": [_fit_data(half, indicators) for half in model.half_samples],
        "multiple": float(scipy.special.stdtrit(max(len(model.half_samples), 1), (1 + LEVEL) / 2)),
    }


def cox_data(model: Any, times: Floats) -> Data:
    """A Cox model, for curves at these times. In 64 bits, since its variances are differences."""
    effects = model.effects
    baseline = model.baseline
    inference = effects.inference

    def of_stratum(stratum: int) -> Data:
        own = np.arange(len(baseline.times))[baseline.of_stratum(stratum)]
        own = own[baseline.increments[own].any(axis=1)]
        cumulative = np.cumsum(np.insert(baseline.increments[own], 0, 0, axis=0), axis=0)
        data = {
            "taken": steps_taken(baseline.times[own], times / model.max_time).tolist(),
            "cumulative": packed(cumulative, 64),
        }
        if model.has_intervals:
            data |= {
                "variances": packed(inference.step_variances[own], 64),
                "means": packed(inference.step_means[own]),
            }
        return data

    variances = effects.frailty_variances
    return {
        "smooths": list(map(_smooth_data, effects.terms.smooths)),
        "products": _interaction_data(effects.terms.interactions),
        "centre": packed(effects.centre, 64),
        "coefficients": packed(effects.coefficients, 64),
        "frailty": [] if variances is None else variances.tolist(),
        "subdistribution": baseline.subdistribution,
        "baselines": list(map(of_stratum, range(len(baseline.ends)))),
        "covariance": packed(inference.covariance, 64) if model.has_intervals else None,
        "multiple": float(scipy.special.ndtri((1 + LEVEL) / 2)),
    }


def _fit_data(fitted: Fitted, indicators: Floats) -> Data:
    count = len(fitted.states["knots"])
    states = unstacked(fitted.states, count)
    state = {name: np.asarray(value, float) for name, value in states[0].items()}  # Only the centres differ.

    def by_stratum(values: Floats) -> Floats:
        return np.tensordot(indicators, values, 1) if indicators.size else values[None]

    nodes = TimeTransform.of(state)(piece_nodes(state["knots"]), np)
    recalibration = Recalibration.of(state)
    return {
        "knots": packed(state["knots"]),
        "positions": packed(span_position(nodes, state["span"], np)),
        "logBaseline": packed(by_stratum(state.get("stratum_log_baseline", state["log_baseline"]))),
        "weight": packed(state["network_weight"] * np.where(np.arange(TERMS) == 0, state["stretch"], 1)),
        "anchor": _anchor_data(fitted.anchor),
        "tail": _tail_data(state),
        "recalibration": recalibration
        and {"slope": packed(recalibration.slope), "logFactor": packed(recalibration.log_factor)},
        "members": [
            _network_data(fitted.architecture.network, variables["params"])
            | {"centre": packed(by_stratum(own["centre"]))}
            for variables, own in zip(unstacked(fitted.variables, count), states, strict=True)
        ],
    }


def _anchor_data(anchor: Anchor) -> Data:
    return {
        "slopes": packed(anchor.slopes.T),
        "level": packed(anchor.level),
        "shapes": list(map(_smooth_data, anchor.shapes)),
        "products": _interaction_data(anchor.products),
        "strength": packed(anchor.strength),
        "changing": anchor.changing.tolist(),
        "centres": packed(anchor.centres),
        "changes": packed(np.moveaxis(anchor.changes, 0, -1)),
    }


def _smooth_data(term: SmoothTerm) -> Data:
    return {"input": int(term.input), "grid": packed(term.grid, 64), "values": packed(term.values)}


def _interaction_data(term: Interactions | None) -> Data | None:
    if term is None:
        return None
    factors = {name: np.asarray(values).tolist() for name, values in term.factors._asdict().items()}
    return factors | {"values": packed(term.values.T)}


def _tail_data(state: Data) -> Data | None:
    """What `level_off` computes before it meets a patient; None if it would do nothing."""
    known = tail.Tail.of(state)
    if known is None or not known.weight.any():
        return None
    frontier = np.exp(known.log_frontier + state["log_baseline"].mean(axis=0))
    return {
        "weight": packed(known.weight),
        "entrants": packed(known.entrants),
        "toEnter": packed(known.entrants.sum() - np.cumsum(known.entrants)),
        "required": min(tail.MIN_EXPECTED, tail.MAX_FRACTION * float(known.entrants.sum())),
        "frontier": packed(frontier.clip(TINY, 1 / TINY)),
    }


@full_precision
def _network_data(network: Any, params: Data) -> Data:
    """One member's weights. Its head is linear, so its values for unit vectors make it a dense layer."""

    def layer(kernel: ArrayLike, bias: ArrayLike) -> Data:
        return {"kernel": packed(np.transpose(kernel)), "bias": packed(bias)}

    width = len(params["head"]["base_kernel"])
    head = network.head.apply({"params": params["head"]}, jnp.eye(width + 1, width))
    *at_units, at_zero = np.asarray(head(jnp.asarray(midpoints())))
    kernels = np.reshape(at_units, (width, *at_zero.shape)) - at_zero
    return {
        "bumps": packed(params["bumps"].T) if network.bumps else None,
        "layers": [
            layer(params["backbone"][f"layer{index}_kernel"], params["backbone"][f"layer{index}_bias"])
            for index in range(len(network.backbone.hidden))
        ],
        "heads": [layer(kernels[:, cause], bias) for cause, bias in enumerate(at_zero)],
    }
