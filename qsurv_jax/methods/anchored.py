"""The default model: a penalised Cox model, plus as much of a QSurv network as held-out rows support."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NotRequired, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from qsurv_jax._base.errors import InputError
from qsurv_jax._compat.methods import steps_of
from qsurv_jax.core.method import AnyBatch, Finalized, Method, TrainedNetwork, carried_over
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import Pieces, piece_nodes
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.core.training_data import TrainingData
from qsurv_jax.methods.anchor.cosine_basis import TERMS, cosine_basis, midpoints, span_position, to_series
from qsurv_jax.methods.anchor.fit import AnchorFit, EarlierAnchor
from qsurv_jax.methods.anchor.model import InStrata
from qsurv_jax.methods.anchor.tail import Tail, level_off
from qsurv_jax.methods.qsurv import HazardState, QSurv
from qsurv_jax.networks.heads import TimeFunction

MAX_LOG_RATIO = 6.0
"""The network's log relative hazard is softly kept within this."""
EDGE_FRACTION = 0.005
EDGE_EVENTS = 3
"""The span leaves out this fraction of the events at either end, or this number if it is more."""
PENALISED_TERMS = 12
MAX_STRETCH = 1.4
STRETCH_PEAK_EVENTS = 600
"""Both were chosen by the coverage study, on seeds that it does not report."""


class AnchoredState(HazardState):
    """The wrapped method's state, and these. A series in time has the coefficients of `cosine_basis`.

    Attributes:
        span: The first and last transformed time between which relative hazards may change.
        lasso_weight: Of the penalty in training.
        training_baseline: The log baseline hazard in training, at evenly spaced transformed times.
        log_baseline: That of the fitted model, at the `piece_nodes`, as (2, causes, pieces).
        centre: The series of the member's mean departure from the anchor, which the baseline takes over.
            With strata, there is one for each.
        stratum_log_baseline: With strata, each one's `log_baseline`. Such a model has no `Tail`.
        network_weight: How much of each term of the departure is kept, as (causes, terms).
        stretch: A further factor on the departure's constant term; one, except in a half-sample.
        block_variances: If there are blocks, the anchor's `CoxFit.block_variances`. A continued fit keeps
            those of the first.
        tail_weight, tail_entrants, tail_log_frontier: The fields of a `Tail`, from `finalize` on.
        anchor_fit: The anchor's fit, between `prepare` and `finalize`.
    """

    span: PyTree
    lasso_weight: PyTree
    training_baseline: PyTree
    log_baseline: PyTree
    centre: PyTree
    network_weight: PyTree
    stretch: PyTree
    stratum_log_baseline: NotRequired[PyTree]
    block_variances: NotRequired[PyTree]
    tail_weight: NotRequired[PyTree]
    tail_entrants: NotRequired[PyTree]
    tail_log_frontier: NotRequired[PyTree]
    anchor_fit: NotRequired[AnchorFit]


@dataclass(frozen=True)
class Anchored(Method[TimeFunction, AnchoredState]):
    """QSurv, shrunk toward a penalised Cox model. `Anchored(QSurv())` is what `fit` gives by default.

    For each cause, a member of the ensemble gives a subject with covariates x the log-hazard

        baseline(t) + anchor(x, t) + weight * (network(x, t) - centre(t) - anchor(x, t)).

    The anchor and the network are both log relative hazards, written as series of cosines in time. The weight
    is one number for each of four bands of those cosines, and the centre is the member's mean departure.
    If hazard ratios fade with time, a hazard stops rising once nobody like the subject is at risk.

    - `prepare` fits the anchor, which is the Cox model, and a smooth baseline hazard.
    - The network is trained on the wrapped method's loss for `baseline + network`. It does not see the
      anchor, so it learns the whole effect of the covariates, and not a residual.
    - `finalize` stacks the two: it estimates the weights on the rows that each network held out, and fits the
      baseline again. A training loop of one's own has no such step, and so no anchor.

    Attributes:
        method: A `QSurv`, or a subclass of it. Its link becomes `exp`, and its `warp` is the one here.
        warp: Whether the network reads a transform of time that spreads the events evenly.
        shrinkage: The weight of a group lasso on effects that change with time. By default it is the wrapped
            method's `shrinkage` if that is set, and otherwise 1.

    >>> Anchored(QSurv(nodes=20)).method.link
    'exp'
    """

    method: QSurv = field(default_factory=QSurv)
    warp: bool = True
    # It reaches training through the state, so that the trials of a search share a compiled program.
    shrinkage: float | None = field(default=None, compare=False)

    reads_time = True

    def __post_init__(self) -> None:
        if isinstance(self.method, Anchored) or not isinstance(self.method, QSurv):
            raise InputError(
                f"`Anchored` wraps an instance of `QSurv` or of a subclass; got {self.method!r}."
            )
        if self.method.baseline:
            raise InputError("`Anchored` fits a baseline of its own. Wrap a method with `baseline=False`.")
        if self.shrinkage is None:
            object.__setattr__(self, "shrinkage", self.method.shrinkage or 1.0)
        object.__setattr__(self, "method", replace(self.method, link="exp", warp=self.warp, shrinkage=0.0))

    def __getattr__(self, name: str) -> Any:
        """The wrapped method's settings, such as `nodes`."""
        if name == "method" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.method, name)

    @property
    def outputs(self) -> int:
        return self.method.outputs

    @property
    def supports(self) -> frozenset[str]:  # type: ignore[override]
        return self.method.supports | {"heaps", "strata"}

    @property
    def refitted(self) -> frozenset[str]:  # type: ignore[override]
        fitted = {"lasso_weight", "training_baseline", "log_baseline", "centre", "network_weight", "stretch"}
        return self.method.refitted | fitted

    def prepare(self, data: TrainingData) -> AnchoredState:
        causes = self.method.causes
        grid = {**steps_of(self.method).prepare(data), **self._time_grid(data), "log_rate": np.zeros(causes)}
        state = carried_over(self, grid, data)
        fit = AnchorFit(data, causes, TimeTransform.of(state), state["knots"], state["span"], _earlier(data))

        # Noise in a term grows as the root of the number of events, so the penalty must too.
        events = np.count_nonzero(data.outcome.event)
        state["lasso_weight"] = (self.shrinkage or 0) * np.sqrt(events) / len(data.outcome)
        state["training_baseline"] = fit.training_baseline
        if fit.block_variances is not None:
            state["block_variances"] = fit.block_variances
        # Until `finalize`, the model is the network alone. In a loop of one's own, with no splits, it stays
        # so.
        state["centre"] = np.zeros((causes, TERMS))
        state["network_weight"] = np.ones((causes, TERMS))
        state["stretch"] = 1.0
        if data.splits:
            state["log_baseline"] = np.zeros((2, causes, len(state["knots"]) - 1))
            state["anchor_fit"] = fit
        else:
            state["log_baseline"] = fit.log_baseline
        return cast(AnchoredState, state)

    def loss(self, output: TimeFunction, batch: AnyBatch, constants: AnchoredState) -> Array:
        return self.method.loss(partial(_training_log_hazard, output, constants), batch, constants)

    def penalty(self, output: TimeFunction, batch: AnyBatch, constants: AnchoredState) -> Array | float:
        """The wrapped method's penalty, plus a group lasso that silences noise and spares a signal.

        The lasso is the sum, over the terms that change with time, of the term's standard deviation over the
        batch's rows (Yuan and Lin 2006, Journal of the Royal Statistical Society B 68:49). By default the
        wrapped method has no penalty.

        Returns:
            What training adds to each row's loss.
        """
        terms = output(jnp.asarray(midpoints())) @ to_series(np.eye(TERMS))[:, 1 : PENALISED_TERMS + 1]
        weight = batch.weight / jnp.sum(batch.weight)
        variance = jnp.tensordot(weight, (terms - jnp.tensordot(weight, terms, 1)) ** 2, 1)
        lasso = constants["lasso_weight"] * jnp.sum(jnp.sqrt(variance + 1e-4))
        return lasso + self.method.penalty(output, batch, constants)

    def finalize(
        self, state: AnchoredState, data: TrainingData, networks: Sequence[TrainedNetwork]
    ) -> Finalized:
        states = [state] * len(networks)
        anchor = None
        if "anchor_fit" in state:
            fit = state["anchor_fit"]
            anchor = fit.anchor
            blend = fit.blend([network.evaluate(network_series, fit.rows) for network in networks])
            shared = state.copy()
            shared["network_weight"] = blend.network_weight
            shared["log_baseline"] = blend.baseline.log_hazard
            shared["stretch"] = _stretch(data)
            if data.strata:
                shared["stratum_log_baseline"] = blend.baseline.by_stratum
            elif data.levels_tail:
                shared = cast(AnchoredState, shared | blend.tail.as_state())
            states = [shared | {"centre": centre if data.strata else centre[0]} for centre in blend.centres]
        # QSurv's own last step does nothing here, but a subclass's may.
        finalize = steps_of(self.method).finalize
        pairs = zip(states, networks, strict=True)
        return Finalized(
            [finalize(own, data, [each.with_anchor(anchor)]).states[0] for own, each in pairs], anchor
        )

    def hazard(self, output: TimeFunction, state: AnchoredState, anchor: Array | InStrata | None) -> Pieces:
        centre, log_baseline = state["centre"], state["log_baseline"][:, None]
        if isinstance(anchor, InStrata):
            centre = jnp.tensordot(anchor.indicators, centre, 1)
            log_baseline = jnp.tensordot(anchor.indicators, state["stratum_log_baseline"], 1).swapaxes(0, 1)
            anchor = anchor.series
        anchor = jnp.zeros(()) if anchor is None else anchor
        weight = state["network_weight"] * jnp.where(jnp.arange(TERMS) == 0, state["stretch"], 1)
        series = anchor + weight * (network_series(output) - centre - anchor)

        def log_relative_hazard(at: Float[Array, "*n t"]) -> Float[Array, "n causes t"]:
            positions = span_position(at, state["span"])
            if positions.ndim == 1:
                return series @ cosine_basis(positions)
            return jnp.einsum("nck,nkt->nct", series, cosine_basis(positions[:, None]))

        # The wrapped method adds the transform's log slope and `log_rate`. The baseline already holds both,
        # so the first is taken off here, and `prepare` set the second to zero.
        log_slope = TimeTransform.of(state).log_slope(piece_nodes(state["knots"]))
        wrapped_state = state | {"baseline": log_baseline - log_slope[:, None, None]}
        pieces = steps_of(self.method).hazard(log_relative_hazard, wrapped_state, None)
        tail = Tail.of(state)
        return pieces if tail is None else level_off(pieces, tail, state["knots"], state["log_baseline"])

    def _time_grid(self, data: TrainingData) -> dict[str, PyTree]:
        """The time transform, the knots, and the span."""
        transform = TimeTransform.for_uniform_events(data.outcome) if self.warp else TimeTransform()
        return transform.as_state() | {
            "knots": transform.knots(data.heaps),
            "span": _span(data.outcome, transform),
        }


def network_series(output: TimeFunction) -> Float[Array, "n causes terms"]:
    """The network's log relative hazard, as a cosine series over the span."""
    return to_series(_bounded(output(jnp.asarray(midpoints()))))


def _training_log_hazard(
    output: TimeFunction, state: AnchoredState, at: Float[Array, "*n t"]
) -> Float[Array, "n causes t"]:
    """`baseline(u) + network(x, u)` at the transformed times `at`."""
    grid = state["training_baseline"]
    baseline = jnp.asarray(grid)[:, jnp.round(at * (grid.shape[-1] - 1)).astype(int)]
    return jnp.moveaxis(baseline, 0, -2) + _bounded(output(span_position(at, state["span"])))


def _bounded(values: Array) -> Array:
    return MAX_LOG_RATIO * jnp.tanh(values / MAX_LOG_RATIO)


def _span(outcome: Outcome, transform: TimeTransform) -> tuple[float, float]:
    """The transformed times between which nearly all the events lie."""
    events = outcome.time[outcome.event > 0]
    edge = min(max(EDGE_FRACTION, EDGE_EVENTS / len(events)), 0.1)
    first, last = transform(np.quantile(events, [edge, 1 - edge]), np)
    return (first, last) if first < last else (0, 1)


def _earlier(data: TrainingData) -> EarlierAnchor | None:
    if data.earlier is None or data.earlier.anchor is None:
        return None
    state, anchor = data.earlier
    network_weight = np.asarray(state["network_weight"], float)
    log_baseline = np.asarray(state["log_baseline"], float)
    return EarlierAnchor(anchor, network_weight, log_baseline, Tail.of(state))


def _stretch(data: TrainingData) -> float:
    """The factor by which a half-sample's departure from its anchor is enlarged, for confidence intervals.

    Early stopping and the network weight both shrink toward the anchor, the more so in half the data. Left
    so, the half-samples would agree on missing whatever the anchor misses. The factor is largest at a
    middling number of events: with few the departure is mostly noise, and with many a half finds it all.
    """
    # Where the anchor cannot read an input, the departure is that input's whole effect, and no correction.
    if data.whole is None or data.has_inputs or data.covariates is None:
        return 1.0
    ratio = float(data.whole.likelihood_weight @ (data.whole.outcome.event > 0)) / STRETCH_PEAK_EVENTS
    return 1 + (MAX_STRETCH - 1) * min(ratio, 1 / ratio)


QSurv.register(Anchored)  # A default model's `method` is a QSurv, as `isinstance` has always said.
