"""Fitting the anchor before the networks are trained, and blending it with them afterwards.

Before training, for each cause:

1. Fit the proportional part, a penalised Cox model (`proportional`).
2. Fit the baseline hazard, given that part (`baseline`).
3. Let coefficients vary with time, as far as the evidence goes (`time_varying`).

Step 4 is the training of the networks, over that baseline and without the anchor. Afterwards:

5. Weigh their departure from the anchor on held-out rows (`network_weight`).
6. Fit the baseline again, given the blend.
7. Record who was at risk, and whether hazard ratios fade, for the hazard beyond the data (`tail`).

Steps 2, 3 and 6 use each row's leave-one-out proportional part, which is as noisy as a new subject's. So what
they fit suits new subjects. With strata, the Cox model is stratified and each has its own baseline, but the
networks are trained over a pooled one, and read the stratum. Events that are known only to lie in intervals
are given imputed times.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Indices, quasi_uniform
from qsurv_jax.core.outcome import Outcome, reweighted
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.core.training_data import ColumnBlock, Covariate, Split, TrainingData
from qsurv_jax.methods.anchor.baseline import (
    MAX_LOG_HAZARD,
    LogBaseline,
    TimeGrid,
    fit_baseline,
    fit_stratum_baselines,
)
from qsurv_jax.methods.anchor.cosine_basis import to_series
from qsurv_jax.methods.anchor.model import Anchor
from qsurv_jax.methods.anchor.network_weight import fit_network_weight
from qsurv_jax.methods.anchor.proportional import ProportionalFit, fit_proportional
from qsurv_jax.methods.anchor.tail import Tail, count_entrants, log_frontier
from qsurv_jax.methods.anchor.time_varying import BinnedLikelihood, fading_evidence, fit_time_varying
from qsurv_jax.stats.imputation import draw_times, impute_times
from qsurv_jax.stats.kaplan_meier import EventGrid

MAX_ROWS_PER_CODE = 10_000
"""Of a large table, the anchor takes this many censored rows, and as many events of each cause."""
TRAINING_BASELINE_POINTS = 513
REIMPUTATIONS = 3
"""How often the times of interval-censored events are imputed again, from the blend."""


class EarlierAnchor(NamedTuple):
    """The parts of a fitted model that a continued fit starts from, and departs from only on evidence."""

    anchor: Anchor
    network_weight: Floats
    log_baseline: Floats
    tail: Tail | None


class Blend(NamedTuple):
    """What joins the trained networks to the anchor. An ensemble member's log-hazard is

        log_baseline + anchor + network_weight * (network - centre - anchor)

    Attributes:
        network_weight: The weight of each cosine of the departure, (causes, `TERMS`).
        baseline: Pooled, and for each stratum.
        centres: Each member's mean departure over each stratum's rows with events, (strata, causes, `TERMS`).
            A function of time that those rows share is left to the baseline.
        tail: What levels that hazard off where nobody like the subject is at risk.
    """

    network_weight: Floats
    baseline: LogBaseline
    centres: list[Floats]
    tail: Tail


class AnchorFit:
    """The anchor, fitted on construction (steps 1 to 3), with what `blend` needs for steps 5 to 7.

    Args:
        data: The training rows, in any order. If it has no `covariates`, the anchor is zero.
        causes: The number of competing causes.
        transform: The time transform.
        knots: The ends of the baseline's pieces. A heap gets its own level if both its ends are among them.
        span: The first and last transformed time between which relative hazards may change.
        earlier: The fit that this one continues. Its slopes, baseline and network weights are then updated,
            and its splines, interactions and time-varying coefficients stay as they are.

    Attributes:
        rows: The indices of the rows that the anchor is fitted on, in order of time.
        anchor: The fitted anchor.
        block_variances: As in `ProportionalFit`.
        training_baseline: The smooth log baseline per unit of transformed time, at evenly spaced transformed
            times from 0 to 1, as (causes, `TRAINING_BASELINE_POINTS`).
    """

    def __init__(
        self,
        data: TrainingData,
        causes: int,
        transform: TimeTransform,
        knots: Floats,
        span: tuple[float, float],
        earlier: EarlierAnchor | None = None,
    ) -> None:
        self._grid = TimeGrid(transform, knots, span, data.heaps)
        self._earlier = earlier
        outcome = reweighted(data.outcome, data.likelihood_weight)
        self._entrants = count_entrants(knots, outcome, data.x)
        self.rows, self._outcome = _subsample(outcome)
        self._held_out_by = _held_out_by(self.rows, data.splits)
        x, indicators = np.split(data.x[self.rows], [data.x.shape[1] - data.strata], axis=1)
        self._stratum = indicators.argmax(axis=1) if data.strata else np.zeros(len(x), np.intp)
        self._strata = [np.flatnonzero(self._stratum == each) for each in range(max(data.strata, 1))]

        covariates = data.covariates if x.shape[1] else None
        offset = None if earlier is None else earlier.anchor
        proportional, exact = self._fit_imputing(covariates, x, causes, offset, data.blocks)
        self._exact = with_ties_spread(exact)

        baseline = self._fit_baseline(self._exact, proportional.leave_one_out[..., None])
        self.training_baseline = _on_transformed_time(self._grid, baseline.smooth)
        self._likelihoods = self._binned_likelihoods(self._exact, baseline)

        self.block_variances = proportional.block_variances
        self.anchor = proportional.anchor
        if earlier is None and proportional.leave_one_out.any():
            weight = self._outcome.weight
            self.anchor = _with_time_varying(proportional, x, weight, self._likelihoods, data.blocks)

        # The anchor's series for `rows`, had its proportional part not seen each row, or that row's fold.
        self._leave_one_out: Floats = self.anchor.series_given(proportional.leave_one_out, x)
        self._held_out: Floats = self.anchor.series_given(self._held_out_risk(proportional, data.splits), x)

    @cached_property
    def log_baseline(self) -> Floats:
        """The log baseline that suits the anchor with no network, as (2, causes, pieces)."""
        return self._fit_baseline(self._exact, self._leave_one_out).log_hazard

    def blend(self, network_series: Sequence[Floats]) -> Blend:
        """Weigh the trained networks against the anchor, and fit the baseline of the result.

        Args:
            network_series: Each ensemble member's series for `rows`, as (rows, causes, `TERMS`).

        Returns:
            The weights, the baseline and the tail, which the members share, and each member's centre.
        """
        centres = [self._centres(series - self._leave_one_out) for series in network_series]
        # Each row takes the series of a member that held it out, if any did.
        network = network_series[0] - centres[0][self._stratum]
        for member in range(1, len(network_series)):
            rows = self._held_out_by == member
            network[rows] = network_series[member][rows] - centres[member][self._stratum[rows]]

        weight, series = self._weigh(network, self._likelihoods)
        exact = self._exact
        baseline = self._fit_baseline(exact, series)
        # Times that were imputed from the anchor favour it, so impute them again from the blend.
        for _ in range(0 if self._outcome.is_exact else REIMPUTATIONS):
            exact = _imputed_from(self._grid, self._outcome, series, baseline, self._stratum)
            weight, series = self._weigh(network, self._binned_likelihoods(exact, baseline))
            baseline = self._fit_baseline(exact, series)
        return Blend(weight, baseline, centres, self._tail(exact, series, baseline))

    def _centres(self, departure: Floats) -> Floats:
        """Each stratum's mean over its events of each cause, or over all its rows if it has none."""
        events = np.column_stack([each.observed for each in self._likelihoods])
        centres = np.zeros((len(self._strata), *departure.shape[1:]))
        for centre, rows in zip(centres, self._strata, strict=True):
            weight = np.where(events[rows].any(axis=0), events[rows], 1)
            centre += np.einsum("nc,nck->ck", weight / weight.sum(axis=0), departure[rows])
        return centres

    def _tail(self, exact: Outcome, series: Floats, baseline: LogBaseline) -> Tail:
        by_cause = zip(series[..., 0].T, self._binned_likelihoods(exact, baseline), strict=True)
        weight = np.array([fading_evidence(risk, likelihood) for risk, likelihood in by_cause])
        tail = Tail(weight, self._entrants, log_frontier(self._grid, exact, series))
        return tail.joined(None if self._earlier is None else self._earlier.tail)

    def _weigh(self, network: Floats, likelihoods: Sequence[BinnedLikelihood]) -> tuple[Floats, Floats]:
        """The network weights that the held-out rows give, and every row's blended series under them."""
        rows = self._held_out_by >= 0
        by_cause = []
        for index, likelihood in enumerate(likelihoods):
            anchor = self._held_out[rows, index]
            departure = network[rows, index] - anchor
            earlier = None if self._earlier is None else self._earlier.network_weight[index]
            by_cause.append(fit_network_weight(anchor, departure, likelihood.subset(rows), earlier))
        weight = np.array(by_cause)
        return weight, (1 - weight) * self._leave_one_out + weight * network

    def _held_out_risk(self, proportional: ProportionalFit, splits: Sequence[Split]) -> Floats:
        """Each row's proportional part, fitted on the training rows of the member that held it out.

        That makes the comparison with the network nearly fair. The prior variances, the choice of
        interactions and the time-varying coefficients are still those of all the rows.
        """
        risk = proportional.leave_one_out.copy()
        for member, split in enumerate(splits):
            rows = self._held_out_by == member
            if rows.any():
                risk[rows] = proportional.refitted_risk(np.isin(self.rows, split.training))[rows]
        return risk

    def _fit_baseline(self, exact: Outcome, series: Floats) -> LogBaseline:
        earlier = None if self._earlier is None else self._earlier.log_baseline
        pooled = fit_baseline(self._grid, exact, series, earlier)
        if len(self._strata) == 1:
            return pooled
        by_stratum = fit_stratum_baselines(self._grid, exact, series, self._strata, pooled.log_hazard)
        return pooled._replace(by_stratum=by_stratum)

    def _binned_likelihoods(self, exact: Outcome, baseline: LogBaseline) -> list[BinnedLikelihood]:
        by_cause = enumerate(np.moveaxis(baseline.by_stratum, 2, 0), 1)
        return [BinnedLikelihood.of(self._grid, exact, *each, self._strata) for each in by_cause]

    def _fit_imputing(
        self,
        covariates: Sequence[Covariate] | None,
        x: NDArray[np.float32],
        causes: int,
        earlier: Anchor | None,
        blocks: Sequence[ColumnBlock],
    ) -> tuple[ProportionalFit, Outcome]:
        """The proportional part, and the exact times that it was fitted to, imputed for intervals."""
        if covariates is None:
            return ProportionalFit.zero(x, causes), impute_times(self._outcome, causes, None)

        def fitted_to(exact: Outcome) -> ProportionalFit:
            return fit_proportional(covariates, x, exact, causes, earlier, blocks, self._stratum)

        exact = impute_times(self._outcome, causes, lambda imputed: fitted_to(imputed).leave_one_out)
        return fitted_to(exact), exact


def _subsample(outcome: Outcome) -> tuple[Indices, Outcome]:
    """Rows of each event code, evenly spaced in order of time, and their outcome weighted for the rest."""
    order = np.argsort(outcome.time, kind="stable")
    taken = np.zeros(len(outcome), bool)
    inflation = np.ones(len(outcome))
    for code in np.unique(outcome.event):
        rows = order[outcome.event[order] == code]
        count = min(len(rows), MAX_ROWS_PER_CODE)
        taken[rows[np.linspace(0, len(rows) - 1, count).astype(int)]] = True
        inflation[rows] = len(rows) / count
    # The events carry the information, and the sample must not claim more of it than it has.
    weight = outcome.weight * inflation / inflation[outcome.event > 0].min()
    rows = order[taken[order]]
    return rows, reweighted(outcome[rows], weight[rows])


def _held_out_by(rows: Indices, splits: Sequence[Split]) -> Indices:
    """For each row, the first ensemble member that validated on it without training on it, or -1."""
    members = np.full(len(rows), -1, np.intp)
    for member, split in enumerate(splits):
        held_out = np.isin(rows, split.validation) & ~np.isin(rows, split.training)
        members[held_out & (members < 0)] = member
    return members


def _imputed_from(
    grid: TimeGrid, outcome: Outcome, series: Floats, baseline: LogBaseline, stratum: Indices
) -> Outcome:
    """The outcome with each interval's event at a time imputed from its row's own hazard."""
    baseline_masses = grid.masses(baseline.by_stratum.swapaxes(0, 1))

    def masses(rows: Indices) -> Floats:
        log_relative = series[rows] @ grid.piece_basis
        return baseline_masses[stratum[rows]] * np.exp(log_relative.clip(-MAX_LOG_HAZARD, MAX_LOG_HAZARD))

    return draw_times(outcome, grid.knots, masses)


def with_ties_spread(outcome: Outcome) -> Outcome:
    """The outcome with tied events spread evenly over the time since the previous event time.

    Taken as exact, times on a coarse grid would leave the baseline no hazard before the first of them.
    """
    since_previous, _ = EventGrid.of(outcome, np.ones(len(outcome))).steps(outcome.time)
    room = np.minimum(since_previous, outcome.time - outcome.entry) * (outcome.event > 0)
    return replace(outcome, time=outcome.time - 0.999 * quasi_uniform(len(outcome)) * room)


def _on_transformed_time(grid: TimeGrid, log_baseline: Floats) -> Floats:
    """A log baseline at `grid.nodes`, changed into the form of `AnchorFit.training_baseline`."""
    times = grid.transform.inverse(np.linspace(0, 1, TRAINING_BASELINE_POINTS))
    nodes = grid.nodes.T.ravel()
    by_cause = [np.interp(times, nodes, values.T.ravel()) for values in log_baseline.swapaxes(0, 1)]
    return np.array(by_cause) - grid.transform.log_slope(times, np)


def _with_time_varying(
    proportional: ProportionalFit,
    x: NDArray[np.float32],
    weight: Floats,
    likelihoods: Sequence[BinnedLikelihood],
    blocks: Sequence[ColumnBlock],
) -> Anchor:
    """The proportional anchor, with whatever changes over time each cause's likelihood supports."""
    centres = weight @ x / weight.sum()
    by_cause = [
        fit_time_varying(np.column_stack([risk, x - centres]), likelihood, blocks)
        for risk, likelihood in zip(proportional.leave_one_out.T, likelihoods, strict=True)
    ]
    series = to_series(np.stack(by_cause, axis=1))
    of_inputs = series[1:]
    changing = np.flatnonzero(of_inputs.any(axis=(1, 2)))
    return replace(
        proportional.anchor,
        strength=proportional.anchor.strength + series[0],
        changing=changing,
        centres=centres[changing],
        changes=of_inputs[changing],
    )
