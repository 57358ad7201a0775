"""The anchor of one fit: made before training, and then joined with the trained networks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.outcome import Outcome, reweighted
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.fitting.anchoring.changes import fit_changes
from qsurv_jax.fitting.anchoring.exposure import Exposure
from qsurv_jax.fitting.anchoring.proportional import ProportionalFit
from qsurv_jax.fitting.anchoring.shares import kept_shares
from qsurv_jax.methods.anchored import as_series
from qsurv_jax.methods.base import Constants
from qsurv_jax.methods.clock import log_pace, time_at
from qsurv_jax.metrics.ties import EventGrid
from qsurv_jax.models.anchor import Anchor
from qsurv_jax.training.run import Member

MOST_ROWS = 10_000
"""Of a larger table, the anchor takes this many rows of each kind of ending."""
GRID_POINTS = 513


class Earlier(NamedTuple):
    """The parts of a fitted model that a continued fit starts from, and leaves only on evidence."""

    anchor: Anchor
    kept: Floats
    baseline: Floats


class AnchorFit:
    """What `join` needs of the fit.

    Args:
        encoder: None if the anchor is to read no covariates.
        outcome: In order of time, which is scaled, with weights on the scale of a likelihood.

    Attributes:
        rows: Those that the anchor is fitted on.
        constants: The method's, ready for training.
    """

    def __init__(
        self,
        encoder: Encoder | None,
        x: NDArray[np.float32],
        outcome: Outcome,
        constants: Constants,
        members: Sequence[Member],
        causes: int,
        earlier: Earlier | None = None,
    ) -> None:
        self.rows, outcome = _sample(outcome)
        x, self._method_constants = x[self.rows], constants
        untied = _untied(outcome)
        self._exposures = [
            Exposure(untied, at + 1, constants, earlier and earlier.baseline[:, at]) for at in range(causes)
        ]
        self._earlier = earlier
        # Each row is held_out by a member that held it out, if there is one.
        self._held_out_by = np.full(len(x), -1)
        for index, member in reversed(list(enumerate(members))):
            self._held_out_by[
                np.isin(self.rows, member.validation) & ~np.isin(self.rows, member.training)
            ] = index

        self.anchor = Anchor.proportional(np.zeros((x.shape[1], causes)), np.zeros(causes))
        left_out = held_out = np.zeros((len(x), causes))
        if encoder is not None and x.shape[1]:
            fit = ProportionalFit(encoder, x, outcome, causes, earlier and earlier.anchor)
            self.anchor, left_out, held_out = fit.anchor, fit.left_out, fit.left_out.copy()
            # The network's rival must have learnt from no more rows than it did.
            for index in np.unique(self._held_out_by[self._held_out_by >= 0]):
                risk = fit.learnt_from(np.isin(self.rows, members[index].training))
                held_out[self._held_out_by == index] = risk[self._held_out_by == index]
        baselines = [each.baseline(left_out[:, [at]]) for at, each in enumerate(self._exposures)]
        self._cells = [
            each.cells(baseline) for each, baseline in zip(self._exposures, baselines, strict=True)
        ]
        if left_out.any() and earlier is None:
            self._add_changes(x, left_out, outcome.weight)
        self._left_out: Floats = self.anchor.series(x, left_out)
        self._held_out: Floats = self.anchor.series(x, held_out)

        times, nodes = time_at(np.linspace(0, 1, GRID_POINTS), constants), self._exposures[0].nodes.T.ravel()
        table = [np.interp(times, nodes, baseline.T.ravel()) for baseline in baselines]
        self.constants = constants | {"baseline_grid": table - log_pace(times, constants, np)}

    def join(self, networks: Sequence[Floats]) -> list[Constants]:
        """Each member's constants for prediction, given its network's series for `rows`."""
        typical = np.column_stack([cells.observed / cells.observed.sum() for cells in self._cells])
        centres = [np.einsum("nc,nck->ck", typical, each - self._left_out) for each in networks]
        network = networks[0] - centres[0]
        for index, (own, centre) in enumerate(zip(networks, centres, strict=True)):
            network[self._held_out_by == index] = own[self._held_out_by == index] - centre

        kept, baselines, held_out = [], [], self._held_out_by >= 0
        for at, (exposure, cells) in enumerate(zip(self._exposures, self._cells, strict=True)):
            anchor = self._held_out[held_out, at]
            earlier = None if self._earlier is None else self._earlier.kept[at]
            kept.append(kept_shares(anchor, network[held_out, at] - anchor, cells.of(held_out), earlier))
            baselines.append(
                exposure.baseline((1 - kept[-1]) * self._left_out[:, at] + kept[-1] * network[:, at])
            )
        shared = self._method_constants | {"kept": np.array(kept), "baseline": np.stack(baselines, axis=1)}
        return [shared | {"centre": centre} for centre in centres]

    def _add_changes(self, x: NDArray[np.float32], risk: Floats, weight: Floats) -> None:
        centres = weight @ x / weight.sum()
        found = [
            fit_changes(np.column_stack([risk[:, at], x - centres]), cells)
            for at, cells in enumerate(self._cells)
        ]
        series = as_series(np.stack(found, axis=1))
        changing = np.flatnonzero(series[1:].any(axis=(1, 2)))
        self.anchor = replace(
            self.anchor,
            strength=self.anchor.strength + series[0],
            changing=changing,
            centres=centres[changing],
            changes=series[1:][changing],
        )


def _untied(outcome: Outcome) -> Outcome:
    """Tied events, spread evenly over the time since the event before: they happened at some point in it.

    Taken as exact, they would leave the baseline no hazard before the first time on a coarse grid.
    """
    behind = EventGrid.of(outcome, np.ones(len(outcome))).steps(outcome.time)[0]
    room = np.minimum(behind, outcome.time - outcome.entry) * (outcome.event > 0)
    # Steps of the golden ratio are even over any run of rows, so the spread is unrelated to the covariates.
    share = 0.999 * (np.arange(len(outcome)) * (5**0.5 - 1) / 2 % 1)
    return replace(outcome, time=outcome.time - share * room)


def _sample(outcome: Outcome) -> tuple[NDArray[np.intp], Outcome]:
    """Evenly spaced rows of each kind of ending, weighted to stand for the rest."""
    chosen, factor = [], np.ones(len(outcome))
    for ending in np.unique(outcome.event):
        rows = np.flatnonzero(outcome.event == ending)
        chosen.append(rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).astype(int)])
        factor[rows] = len(rows) / len(chosen[-1])
    rows = np.sort(np.concatenate(chosen))
    # The events hold the evidence, and there is no more of it than those taken.
    weight = (outcome.weight * factor / factor[outcome.event > 0].min())[rows]
    return rows, reweighted(outcome[rows], weight)
