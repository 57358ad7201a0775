"""Checks of a fitted model: its predicted against the observed risk, and the error of its quadrature.

For recurrent events, read "mean count" for "risk".
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax import metrics
from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.errors import InputError, MetricWarning, whole_number
from qsurv_jax.analysis import observed, queries
from qsurv_jax.core.outcome import Outcome, has_cause, reweighted
from qsurv_jax.core.piecewise import PiecewiseHazard, all_causes, piece_nodes
from qsurv_jax.core.quadrature import gauss_legendre
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.evaluation.sample import Pooled
from qsurv_jax.metrics.cox_censoring import Episodes
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor, cause_number, entry_allowed_for, gather

MAX_RANKED_ROWS = 20_000
RESAMPLES = 100
CALIBRATION_POINTS = 17
MIN_DISTINCT_RISKS = 8
"""With fewer distinct predictions there is no smooth calibration curve."""

MAX_QUADRATURE_ROWS = 2000
MAX_QUADRATURE_IMAGES = 128
QUADRATURE_TOLERANCE = 0.01
"""There are enough nodes if 99% of rows have a smaller error, which is about 1% of a row's likelihood."""


class RiskGroup(NamedTuple):
    """The curves of a group of rows with similar predictions.

    Attributes:
        rows: The number of rows.
        predicted: The group's predicted risk by each time.
        observed, lower, upper: The nonparametric estimate and its 95% limits; NaN past the end of follow-up.
        outcome: The group's outcomes, weighted by how many subjects each row stands for.
        censored: The times at which its subjects were censored.
    """

    rows: int
    predicted: Floats
    observed: Floats
    lower: Floats
    upper: Floats
    outcome: Outcome
    censored: Floats


class CalibrationCurve(NamedTuple):
    """Points in order of `predicted` risk, with the `observed` risk and its 95% limits at each."""

    predicted: Floats
    observed: Floats
    lower: Floats
    upper: Floats


class Ranking:
    """Rows in order of their predicted risk, for comparing predictions with what was observed.

    Args:
        pooled: The rows, with the models that predict them.
        times: Increasing times. Every curve is conditional on no event by the first of them.
        horizon: The time whose risk ranks the rows.
        cause: With competing risks, the cause whose incidence is the risk; None for any event.
        seed: The seed of the bootstrap.

    Attributes:
        risk: Each row's predicted risk at the horizon.
        weight: Each row's case weight.
        events: The number of events by the horizon.
    """

    @entry_allowed_for()
    def __init__(self, pooled: Pooled, times: Floats, horizon: float, cause: Hashable, seed: int) -> None:
        sample = pooled.sample
        start = float(times[0])
        self.times = times
        self._kind = pooled.columns.kind
        self._cause = cause_number(pooled.models[0], cause)
        self._weighting = sample.weighting
        self._seed = seed

        # Turnbull's estimate needs the earlier rows too, to share out the intervals that span the start.
        truncate = start > 0 and self._kind.exact_times
        used = sample.outcome.weight > 0
        if truncate:
            used &= sample.outcome.time > start
        if not used.any():
            raise InputError(f"No row is followed past time {start:g}.")
        outcome = sample.outcome[used]
        sizes = outcome.weight if sample.weighting == "counts" else np.ones(len(outcome))
        self._outcome = replace(outcome, entry=np.maximum(outcome.entry, start)) if truncate else outcome
        self._subjects = reweighted(outcome, sizes)
        self._censored = observed.censorings(sample.rows, self._kind)[used]
        self.weight = outcome.weight
        self.events = int(sizes @ (has_cause(outcome, self._cause) & (outcome.time <= horizon)))

        with_horizon = np.append(times, horizon)
        curves = pooled.ask(lambda model, frame: queries.risk(model, frame, with_horizon, cause, start))[used]
        self._curves = curves[:, :-1]
        self.risk = curves[:, -1]
        self._increments = pooled.ask(self._hazard_increments)[used] if sample.rows.entry.any() else None
        cox = sample.cox_censoring
        self._cox = None if cox is None else cox.of_rows(np.flatnonzero(used))
        self._rank, self._distinct_risks = _midranks(self.risk, self.weight, sample.fold[used])

    def groups(self, count: int) -> list[RiskGroup]:
        """Up to `count` groups of equal weight, lowest risk first. Equal risks stay together."""
        labels = (whole_number("groups", count, 1, 100) * self._rank).astype(int)
        return [self._group(labels == label) for label in np.unique(labels)]

    def _group(self, members: Mask) -> RiskGroup:
        kernel = members.astype(float)
        curves = self._bootstrap(self._observer(members, self.times), self._outcome[members])
        estimate, lower, upper = np.where(self._is_identified(kernel), curves, np.nan)
        return RiskGroup(
            rows=int(members.sum()),
            predicted=self._predicted(kernel),
            observed=estimate,
            lower=lower,
            upper=upper,
            outcome=self._subjects[members],
            censored=self._outcome.time[members & self._censored],
        )

    def calibration_curve(self) -> CalibrationCurve:
        """A nearest-neighbour calibration curve at the last time; empty if the rows cannot support one.

        The point at rank `c` weights a row of rank `r` by the tricube kernel `(1 - |(r - c) / b|^3)^3`, with
        bandwidth `b = events^(-1/5)`. Its prediction has the same weights as its observed risk, so a true
        model lies on the diagonal even at the ends.

        References:
            Gerds, Andersen and Kattan (2014). Calibration plots for risk prediction models in the presence of
            competing risks. Statistics in Medicine 33.
        """
        bandwidth = min(max(self.events, 1) ** -0.2, 0.6)
        centres = np.linspace(-bandwidth / 4, 1 + bandwidth / 4, CALIBRATION_POINTS)
        tricubes = np.maximum(1 - np.abs((self._rank - centres[:, None]) / bandwidth) ** 3, 0) ** 3
        kernels = [kernel for kernel in tricubes if kernel.any() and self._is_identified(kernel)[-1]]
        if self._distinct_risks < MIN_DISTINCT_RISKS or not kernels:
            return CalibrationCurve(*np.zeros((4, 0)))

        observe = self._observer(np.ones(len(self.risk), bool), self.times[-1:])

        def observed_risks(rows: Outcome) -> Floats:
            neighbourhoods = (reweighted(rows, rows.weight * kernel) for kernel in kernels)
            return np.array([observe(each)[0] for each in neighbourhoods])

        with diagnostics.collect(MetricWarning):  # The risk groups give them.
            estimate, lower, upper = self._bootstrap(observed_risks, self._outcome)
        predicted = np.array([self._predicted(kernel)[-1] for kernel in kernels])
        order = np.argsort(predicted)
        return CalibrationCurve(predicted[order], estimate[order], lower[order], upper[order])

    def _observer(self, members: Mask, times: Floats) -> Callable[[Outcome], Floats]:
        """A function from these rows, under any case weights, to their observed curve at the times."""
        episodes = None
        if self._cox is not None:
            episodes = Episodes.of(self._outcome[members], self._cox.of_rows(np.flatnonzero(members)))

        def observe(rows: Outcome) -> Floats:
            weighted = rows if episodes is None else episodes.weighted(rows.weight)
            return observed.observed_curve(weighted, self._kind, times, self._cause, self.times[0])

        return observe

    def _bootstrap(self, statistic: Callable[[Outcome], Floats], rows: Outcome) -> Sequence[Floats]:
        """The statistic and its 95% limits. They are NaN for Turnbull's estimate, whose bootstrap fails."""
        if not self._kind.exact_times:
            estimate = statistic(rows)
            return estimate, estimate * np.nan, estimate * np.nan
        return metrics.bootstrap(
            statistic, rows, resamples=RESAMPLES, seed=self._seed, weighting=self._weighting
        )

    def _is_identified(self, kernel: Floats) -> Mask:
        """Whether the rows that have weight reach each time, or the last of them all had a final event."""
        weighted = kernel > 0
        last = self._outcome.time[weighted].max()
        last_rows = weighted & (self._outcome.time == last)
        return (self.times <= last) | self._kind.ends_follow_up(self._outcome)[last_rows].all()

    def _hazard_increments(self, model: Predictor, frame: pd.DataFrame) -> Floats:
        """The cumulative hazard between successive times, as (rows, causes, steps)."""
        totals = [model.cumulative_hazard(frame, self.times, cause=cause) for cause in model.causes or [None]]
        return np.diff(np.stack(totals, axis=1))

    def _predicted(self, kernel: Floats) -> Floats:
        """The predicted risk by each time, among rows whose case weights are multiplied by `kernel`.

        It is the mean of their curves. With delayed entry or changing covariates a product-limit estimate has
        another target, which is used instead: the curve of the mean hazard among those at risk at each time.
        """
        rows = self._outcome
        weight = rows.weight * kernel
        if self._increments is None:
            return np.average(self._curves, axis=0, weights=weight)
        exits = (rows.left + rows.time)[:, None] / 2
        time_at_risk = np.minimum(exits, self.times[1:]) - np.maximum(rows.entry[:, None], self.times[:-1])
        exposure = weight[:, None] * np.maximum(time_at_risk, 0)
        if self._cox is not None:
            exposure *= self._cox.adjustment((self.times[1:] + self.times[:-1])[:, None] / 2).T
        total_exposure = np.maximum(exposure.sum(axis=0), 1e-300)
        mass = (np.einsum("rs,rcs->cs", exposure, self._increments) / total_exposure).T[..., None]

        # Only the order of the knots matters. An event that ends follow-up has its incidence for mean count.
        knots = np.linspace(0, 1, len(self.times))
        hazard = PiecewiseHazard(knots, mass, np.zeros_like(mass))
        counted = hazard.of_causes(self._kind.hazard_causes(self._cause))
        return counted.mean_count(hazard.of_causes(self._kind.terminal_causes), knots[:, None])[:, 0]


def _midranks(risk: Floats, weight: Floats, fold: NDArray[np.integer]) -> tuple[Floats, int]:
    """Each row's weighted mid-rank in its fold, on (0, 1), and the most distinct risks that a fold has.

    Folds are ranked apart, since their fits differ even for the same row.
    """
    ranks = np.empty(len(risk))
    distinct = 0
    for number in np.unique(fold):
        rows = fold == number
        level = np.unique(risk[rows].round(6), return_inverse=True)[1]
        mass = np.bincount(level, weight[rows])
        ranks[rows] = ((np.cumsum(mass) - mass / 2) / mass.sum())[level]
        distinct = max(distinct, len(mass))
    return ranks, distinct


def nodes_used(model: Predictor) -> int | None:
    """The number of quadrature nodes in the model's training, or None if it used no quadrature."""
    if not isinstance(model, Model) or model.history.empty:
        return None
    return getattr(model.method, "nodes", None)


def max_quadrature_rows(model: Predictor) -> int:
    """The size of the sample that `quadrature_errors` takes."""
    return MAX_QUADRATURE_IMAGES if queries.is_slow(model) else MAX_QUADRATURE_ROWS


def _as_trained(model: Predictor) -> Predictor:
    """The model whose hazard is the one that training integrated.

    The anchor and a refitted baseline, with its spikes at heaped times, are fitted with no quadrature.
    """
    if not isinstance(model, Model):
        return model
    states = {name: value for name, value in model.fitted.states.items() if not name.startswith("tail_")}
    if "baseline" in states:
        states["baseline"] = np.zeros_like(states["baseline"])
    if "training_baseline" in states:
        nodes = piece_nodes(np.asarray(states["knots"][0], float))
        transform = model.time_transform
        table = np.asarray(states["training_baseline"])
        grid = np.linspace(0, 1, table.shape[-1])
        values = np.apply_along_axis(lambda row: np.interp(transform(nodes, np), grid, row), -1, table)
        states["log_baseline"] = (values + transform.log_slope(nodes, np)).swapaxes(1, 2).astype(np.float32)
        states["centre"] = np.zeros_like(states["centre"])
        states["network_weight"] = np.ones_like(states["network_weight"])
    return replace(model, fitted=replace(model.fitted, states=states))


def quadrature_errors(model: Predictor, frame: pd.DataFrame, nodes: int, seed: int = 0) -> pd.DataFrame:
    """The absolute error of Gauss-Legendre quadrature in the rows' cumulative hazards, by number of nodes.

    The hazard is the network's as it was trained, without the anchor or a refitted baseline.
    Each row is integrated over its own interval, within the fit's follow-up. As in training, the rule is
    applied after the model's time transform `u(t)`, to `h(t) / u'(t)`. In an ensemble a row has the error of
    its worst member, since each was trained alone and their errors could cancel.

    Returns:
        The `median` and `99th percentile` over rows, for rules from one node to at least twice `nodes`.
    """
    outcome = model.schema.columns.read(frame)
    rows = queries.sample_rows(outcome.weight, max_quadrature_rows(model), seed)
    start = np.minimum(outcome.entry[None, rows] / model.max_time, 1)
    stop = np.minimum(outcome.time[None, rows] / model.max_time, 1)
    counts = sorted({1, 2, 3, 5, 8, 15, 30, nodes, 2 * nodes})
    transform = model.time_transform if isinstance(model, Model) else TimeTransform()

    def errors(curves: PiecewiseHazard, block: slice) -> Floats:
        exact = all_causes(curves.cumulative_hazard(stop[:, block], start[:, block]))
        lower = transform(start[:, block], np)
        width = transform(stop[:, block], np) - lower
        means = []
        for points, weights in map(gauss_legendre, counts):
            times = transform.inverse(lower + points[:, None] * width)
            integrand = all_causes(curves.hazard(times)) / np.exp(transform.log_slope(times, np))
            means.append(weights @ integrand)
        return np.abs(width * means - exact)

    sample = frame.iloc[rows]
    worst = np.max(
        [gather(member, sample, errors, len(counts)) for member in queries.members(_as_trained(model))],
        axis=0,
    )
    summary = np.quantile(worst, [0.5, 0.99], axis=0).T
    return pd.DataFrame(summary, pd.Index(counts, name="nodes"), ["median", "99th percentile"])
