"""The default model with no patient's data: what `Model.save(private=True)` writes.

Its weights stay as they are. But its unit of time is the longest follow-up, its span runs between two events,
its knots may lie on event times, and its splines bend at patients' values. Each of these is replaced by a
round number, with the fewest digits that leave the curves of simulated patients as they were.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.blocks import block_pieces, blocks
from qsurv_jax.core.fitted import Fitted, stacked, unstacked
from qsurv_jax.core.piecewise import TINY, PiecewiseHazard, piece_nodes
from qsurv_jax.core.quadrature import gauss_legendre
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.io.encoding.encoder import Scales
from qsurv_jax.methods.anchor.cosine_basis import cosine_basis, span_position
from qsurv_jax.models import private
from qsurv_jax.models.schema import Schema

if TYPE_CHECKING:
    from qsurv_jax.models.model import Model

DefaultModel = TypeVar("DefaultModel", bound="Model")
State = dict[str, Any]

SIMULATED_PATIENTS = 256
DIGITS = range(2, 7)
TARGET = 2e-5
"""Rounding stops once no simulated patient's risk moves by more."""
PROMISE = 1e-4
KNOWN_STATE = frozenset(
    """bend block_variances centre knots lasso_weight log_baseline log_rate network_weight
    recalibration_log_factor recalibration_slope span stratum_log_baseline stretch tail_entrants
    tail_log_frontier tail_weight training_baseline""".split()  # noqa: SIM905
)
"""The entries of a state that this module has accounted for. Any other might hold a patient's value."""


def why_not_private(model: "Model") -> str | None:
    """What keeps the model from being made private, if anything, as a phrase that follows "this one"."""
    if model.schema.inputs is not None:
        return "reads images or other `inputs`"
    if model.code.predicts:
        return "has a backbone, network or method of your own"
    if not model.is_anchored:
        return f"is {model.settings.method!r} with no anchor"
    if unknown := model.fitted.states.keys() - KNOWN_STATE:
        return f"has a state with {min(unknown)!r}"
    return None


def private_model(model: DefaultModel, extra_times: ArrayLike = ()) -> DefaultModel:
    """The model without its patients' data. It agrees with the original at its `round_times`."""
    if private.is_private(model):
        return model
    if reason := why_not_private(model):
        raise InputError(
            f"Only Cox models and the default model of a table can be made private, and this one {reason}.",
            code="not-private",
        )
    private.check_groups(model.schema, len(model.outcome))
    times = private.round_times(model.max_time, extra_times)
    schema = private.private_schema(model.schema)
    x = _simulated_inputs(schema)
    (fitted, error), *halves = (
        _private_fitted(each, schema, x, times) for each in (model.fitted, *model.half_samples)
    )
    if error > PROMISE:
        finding = f"Without its patients' exact times, this model's risks move by up to {error:.1g}."
        Diagnostic("rounded-model", finding).warn()
    outcome: Any = private.WithheldOutcome.of(model.outcome)
    return replace(
        model,
        schema=schema,
        outcome=outcome,
        max_time=float(times[-1]),
        fitted=fitted,
        half_samples=tuple(half for half, _ in halves),
        frailty=None,
    )


def _private_fitted(
    fitted: Fitted, schema: Schema, x: NDArray[np.float32], times: Floats
) -> tuple[Fitted, float]:
    """The most rounded version of a fit that keeps its risks within `TARGET`, and how far they move."""
    fitted = _with_private_anchor(fitted, schema)
    wanted = _risks(fitted, x, times)
    tried = []
    for candidate in _candidates(fitted, times[-1]):
        error = float(np.abs(_risks(candidate, x, times) - wanted).max())
        tried.append((candidate, error))
        if error <= TARGET:
            break
    return min(tried, key=lambda pair: pair[1])


def _simulated_inputs(schema: Schema) -> NDArray[np.float32]:
    """Encoded rows that cover the fitted ranges, with every category and stratum equally often."""
    random = np.random.default_rng(0)

    def indicators(count: int) -> Floats:
        return np.eye(count)[random.integers(count, size=SIMULATED_PATIENTS)]

    parts: list[np.ndarray] = [np.zeros((SIMULATED_PATIENTS, 0))]
    for column in schema.encoder.columns:
        if column.kind == "categorical":
            parts.append(indicators(column.width))
            continue
        values = random.normal(0, 1.3, (SIMULATED_PATIENTS, 1))
        values = column.centre + column.scale * values if column.raw else values
        if column.range is not None:
            values = values.clip(*Scales.of_columns([column]).inputs(np.array([column.range[:2]]))[0])
        parts += [values, random.random((SIMULATED_PATIENTS, column.width - 1)) < 0.1]
    if schema.stratum_count:
        parts.append(indicators(schema.stratum_count))
    return np.hstack(parts).astype(np.float32)


def _risks(fitted: Fitted, x: NDArray[np.float32], times: Floats) -> Floats:
    """The rows' risks of each cause and of any, at times in the data's own unit."""
    ((mass, tilt),) = block_pieces(fitted, blocks(x))
    incidence = PiecewiseHazard(fitted.states["knots"][0], mass, tilt).incidence(
        times[:, None] / fitted.max_time
    )
    return np.concatenate([incidence, incidence.sum(axis=1, keepdims=True)], axis=1)


def _with_states(fitted: Fitted, change: Callable[[State], State]) -> Fitted:
    """The fit with each member's state changed, in 64 bits."""
    states = []
    for state in unstacked(fitted.states, len(fitted.states["knots"])):
        changed = change({name: np.asarray(value, float) for name, value in state.items()})
        states.append({name: np.asarray(value, np.float32) for name, value in changed.items()})
    return replace(fitted, states=stacked(states))


def _with_private_anchor(fitted: Fitted, schema: Schema) -> Fitted:
    """The fit with round grids for its splines, and without the share of each category that it centres on.

    A new centre adds one series to every row's log relative hazard. The baseline takes that off again.
    """
    anchor = fitted.anchor
    is_raw = np.repeat(
        [each.raw for each in schema.encoder.columns], [each.width for each in schema.encoder.columns]
    )
    is_share = (anchor.centres > 0) & (anchor.centres < 1) & ~is_raw[anchor.changing].astype(bool)
    centres = np.where(is_share, np.round(anchor.centres, 1), anchor.centres)
    added = np.tensordot(anchor.centres - centres, anchor.changes, 1)

    def compensated(state: State) -> State:
        nodes = TimeTransform.of(state)(piece_nodes(state["knots"]), np)
        at_nodes = np.stack(
            [added @ cosine_basis(span_position(each, state["span"], np), np) for each in nodes]
        )
        shifts = {
            "centre": -added,
            "log_baseline": -at_nodes,
            "stratum_log_baseline": -at_nodes,
            "tail_log_frontier": at_nodes.mean(axis=0),
        }
        return {name: value + shifts.get(name, 0) for name, value in state.items()}

    shapes = tuple(map(private.round_term, anchor.shapes))
    return replace(_with_states(fitted, compensated), anchor=replace(anchor, shapes=shapes, centres=centres))


def _candidates(fitted: Fitted, end: float) -> Iterator[Fitted]:
    """The fit on a time scale that stops at `end`, with ever more digits.

    Fresh knots, which say nothing of the old, are tried first. A heap of events, or a hazard that is levelled
    off, may need the old ones, rounded.
    """
    for keeps_knots, digits in product((False, True), DIGITS):
        rescale = _Rescaling(float(fitted.max_time), end, digits, keeps_knots)
        yield replace(_with_states(fitted, rescale), max_time=np.float64(end))


class _Rescaling:
    """The map of a state from time scaled by `max_time` to that scaled by `end`, in so many digits."""

    def __init__(self, max_time: float, end: float, digits: int, keeps_knots: bool) -> None:
        self._max_time = max_time
        self._end = end
        self._digits = digits
        self._keeps_knots = keeps_knots

    def __call__(self, state: State) -> State:
        old = TimeTransform.of(state)
        # The transform is log(1 + t / shift), and the shift is a time like the others.
        new = old if old.curvature is None else TimeTransform(1 / self._rounded(1 / old.curvature))
        knots = self._knots(state["knots"], new)
        span = new(self._rounded(old.inverse(state["span"])), np)
        changed = state | new.as_state() | {"knots": knots, "span": span if span[0] < span[1] else [0, 1]}
        if "training_baseline" in state:
            changed["training_baseline"] = np.zeros_like(state["training_baseline"])

        in_old_time = knots * self._end / self._max_time

        def moved(log_hazard: Floats) -> Floats:
            return _on_other_knots(log_hazard, state["knots"], in_old_time) + np.log(
                self._end / self._max_time
            )

        changed["log_baseline"] = moved(state["log_baseline"])
        if "stratum_log_baseline" in state:
            changed["stratum_log_baseline"] = [moved(each) for each in state["stratum_log_baseline"]]
        if "recalibration_slope" in state:  # It is the recalibrated baseline that must keep its integral.
            slope = state["recalibration_slope"][:, None]
            recalibrated = moved(state["recalibration_log_factor"] + slope * state["log_baseline"])
            changed["recalibration_log_factor"] = recalibrated - slope * changed["log_baseline"]
        if "tail_weight" in state:
            changed |= self._tail(state, in_old_time)
        return changed

    def _rounded(self, scaled: ArrayLike) -> Floats:
        """Times on the old scale, rounded in the data's own unit, on the new scale."""
        cut = np.vectorize(lambda time: float(f"{time:.{self._digits}g}"))
        return np.asarray(cut(np.asarray(scaled) * self._max_time) / self._end)

    def _knots(self, old: Floats, transform: TimeTransform) -> Floats:
        """New knots. The first piece is divided to keep their number, and so the compiled program."""
        knots = self._rounded(old) if self._keeps_knots else transform.knots()
        knots = np.union1d(np.float32(knots[knots < 1 - 1e-6]), [1.0]).astype(float)
        fill = np.linspace(0, knots[1], max(len(old) - len(knots), 0) + 2)
        return np.union1d(np.float32(fill), knots)

    def _tail(self, state: State, knots: Floats) -> State:
        """The `Tail` on other knots. If it has no weight, it is emptied."""
        old = state["knots"]
        by_piece = np.bincount(
            np.searchsorted(knots[1:-1], old[:-1], "right"), state["tail_entrants"], len(knots) - 1
        )
        # Rounded, they cannot be one patient's weight.
        entrants = np.diff(np.round(np.cumsum(by_piece), self._digits - 2), prepend=0)
        nearest = np.searchsorted(old[1:-1], (knots[:-1] + knots[1:]) / 2)
        frontier = np.round(state["tail_log_frontier"][:, nearest], self._digits - 1)
        is_used = state["tail_weight"].any()
        return {"tail_entrants": entrants * is_used, "tail_log_frontier": frontier * is_used}


def _on_other_knots(log_hazard: Floats, knots: Floats, others: Floats) -> Floats:
    """A log hazard at the `piece_nodes`, (2, causes, pieces), at those of other knots.

    Each half of a new piece keeps its integral, so the cumulative hazard at the new knots is exact.
    """
    nodes = 2 * gauss_legendre(2)[0] - 1
    early, late = log_hazard
    mass = np.diff(knots) * (np.exp(early) + np.exp(late)) / 2
    tilt = np.clip(np.tanh((late - early) / 2) / nodes[1], -1, 1)
    hazard = PiecewiseHazard(knots, mass.T[..., None], tilt.T[..., None])
    starts, middles, stops = (
        hazard.cumulative_hazard(times[:, None])[..., 0].T
        for times in (others[:-1], (others[:-1] + others[1:]) / 2, others[1:])
    )
    mass = np.maximum(stops - starts, TINY * np.diff(others))
    tilt = np.clip(2 * (starts + stops - 2 * middles) / mass, -1, 1)
    return np.log(mass / np.diff(others) * (1 + nodes[:, None, None] * tilt))
