"""A reference without its patients' data. `private` has the rules that all private models share.

A step of the baseline tells when a patient had an event, so the steps move to round times. The change in a
risk set's mean tells who left it, so those means are pooled. The centre holds the levels' frequencies, so it
is rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qsurv_jax._base.arrays import Floats, Indices, fraction_elapsed
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.core.step_hazard import TOLERANCE, steps_taken
from qsurv_jax.models import private
from qsurv_jax.models.cox_effects import CoxEffects, Inference
from qsurv_jax.models.reference_curves import BaselineHazard
from qsurv_jax.models.reference_saving import Contents

PARTS = 5
"""With one, the incidence of a patient at high risk may be off by 1e-3. The error falls with its square."""


def private_contents(model: Contents, extra: Floats) -> Contents:
    """The private form of a reference, which agrees with it at the `round_times` and at any `extra` ones."""
    if model.schema.inputs is not None:
        raise InputError("Only a model of a table's own columns can be made private, and this has `inputs`.")
    if extra.max(initial=0) > model.max_time:
        raise InputError(f"`times` must be within follow-up, which ends at {model.max_time:g}.")
    if private.is_private(model):
        return model
    private.check_groups(model.schema, len(model.outcome))
    _warn_of_small_strata(model)
    times = private.round_times(model.max_time, extra)
    grid = times / model.max_time
    baseline = model.baseline
    effects = model.effects
    if effects is not None:
        baseline, effects = _recentred(baseline, effects)

    strata = [slice(*ends) for ends in pairwise(baseline.starts)]
    if baseline.steps:
        increments = [_ordered_jumps(baseline.times[own], baseline.increments[own], grid) for own in strata]
    else:
        elapsed = fraction_elapsed(grid, np.append(0, baseline.times))
        increments = [np.diff(elapsed @ baseline.increments, axis=0)]
    if effects is not None:
        effects = _private_effects(effects, baseline, grid, increments)

    scaled = times / times[-1]
    count = len(increments[0])
    rounded = baseline._replace(
        times=np.tile(np.repeat(scaled[1:], count // (len(grid) - 1)), len(strata)),
        increments=np.concatenate(increments),
        starts=count * np.arange(len(strata) + 1),
        ends=scaled[np.searchsorted(grid[:-1], baseline.ends * (1 - TOLERANCE))],
        first_entry=float(scaled[np.searchsorted(grid, baseline.first_entry, "right") - 1]),
    )
    outcome = private.stored_outcome(vars(private.WithheldOutcome.of(model.outcome)))
    return Contents(
        private.private_schema(model.schema), outcome, float(times[-1]), model.method, rounded, effects
    )


def _warn_of_small_strata(model: Contents) -> None:
    """Warn of the strata whose baselines rest on so few events that they tell of single patients."""
    strata = model.schema.strata
    # Where all the strata have few steps, times are coarse and a step has many events.
    if strata is None or len(np.unique(model.baseline.times)) < private.RARE:
        return
    steps = np.diff(model.baseline.starts)
    small = [repr(label) for label, count in zip(strata.labels, steps, strict=True) if count < private.RARE]
    if small:
        Diagnostic(
            "small-strata",
            f"The stratum {first_few(small)} has events at fewer than {private.RARE} times. Even in a "
            "private model, its baseline shows how many patients had one, and between which round times.",
            "Before sharing it, merge the small strata, or make the column a `frailty`.",
        ).warn()


def _recentred(baseline: BaselineHazard, effects: CoxEffects) -> tuple[BaselineHazard, CoxEffects]:
    """The same model about a round centre."""
    centre = effects.centre.round(1)
    shift = centre - effects.centre
    relative = np.exp(effects.coefficients @ shift)
    inference = effects.inference
    assert isinstance(inference, Inference)
    if inference.step_means is not None and inference.step_variances is not None:
        means = (inference.step_means - baseline.increments[..., None] * shift) * relative[:, None]
        inference = replace(
            inference, step_variances=inference.step_variances * relative**2, step_means=means
        )
    baseline = baseline._replace(increments=baseline.increments * relative)
    return baseline, replace(effects, centre=centre, inference=inference)


def _ordered_jumps(times: Floats, increments: Floats, grid: Floats) -> Floats:
    """The `_jumps`. With several causes, each cell's steps go in `PARTS` runs, which keep their order."""
    if increments.shape[1] == 1:
        return _jumps(times, increments, grid)
    cells = np.arange(len(grid))
    ranks = np.interp(np.arange(cells[-1] * PARTS + 1) / PARTS, cells, steps_taken(times, grid))
    return _jumps(np.arange(1.0, len(times) + 1), increments, ranks.round())


def _by_cell(times: Floats, values: Floats, grid: Floats) -> Floats:
    """The sum of the steps' `values` between each time of the grid and the next."""
    return np.diff(np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)[steps_taken(times, grid)], axis=0)


def _jumps(times: Floats, increments: Floats, grid: Floats) -> Floats:
    """One stratum's jumps at each time of the grid but the first; with several causes, two at each.

    An incidence depends on which cause's hazard came first. So each cause puts a fraction of its jump in the
    earlier of the two, such that it leads the other causes by as much as it did. With two causes that keeps
    the incidence right to the second order in the jumps, and with more it nearly does.
    """
    jumps = _by_cell(times, increments, grid)
    if increments.shape[1] == 1:
        return jumps
    others = increments.sum(axis=1, keepdims=True) - increments
    running = np.cumsum(np.insert(others, 0, 0, axis=0), axis=0)
    edges = steps_taken(times, grid)
    cell_end = np.append(edges, len(times))[np.searchsorted(edges, np.arange(len(times)), "right")]
    cell_start = edges[np.searchsorted(edges, np.arange(len(times)), "right") - 1]
    later_less_earlier = (running[cell_end] - running[1:]) - (running[:-1] - running[cell_start])
    pairs = jumps * jumps.sum(axis=1, keepdims=True)
    lead = _by_cell(times, increments * later_less_earlier, grid) / np.where(pairs > 0, pairs, np.inf)
    middle = (lead.max(axis=1, keepdims=True) + lead.min(axis=1, keepdims=True)) / 2
    first = (0.5 + lead - middle).clip(0, 1)
    return np.stack([first * jumps, (1 - first) * jumps], axis=1).reshape(-1, jumps.shape[1])


def _private_effects(
    effects: CoxEffects, baseline: BaselineHazard, grid: Floats, increments: Sequence[Floats]
) -> CoxEffects:
    """The effects for a baseline that now has these `increments` in each stratum."""
    inference = effects.inference
    assert isinstance(inference, Inference)
    if inference.step_means is not None and inference.step_variances is not None:
        variances = []
        means = []
        for stratum, jumps in enumerate(increments):
            own = baseline.of_stratum(stratum)
            times = baseline.times[own]
            whole = _by_cell(times, baseline.increments[own], grid)
            events = _by_cell(times, (baseline.increments[own] > 0).astype(float), grid)
            pooled = _pooled_means(_by_cell(times, inference.step_means[own], grid), whole, events)
            variance = _by_cell(times, inference.step_variances[own], grid) / np.where(whole > 0, whole, 1)
            cell = np.repeat(np.arange(len(whole)), len(jumps) // len(whole))
            variances.append(jumps * variance[cell])
            means.append(jumps[..., None] * pooled[cell])
        inference = replace(
            inference, step_variances=np.concatenate(variances), step_means=np.concatenate(means)
        )
    return replace(
        effects,
        terms=replace(effects.terms, smooths=tuple(map(private.round_term, effects.terms.smooths))),
        ends=[each and _round_ends(each) for each in effects.ends],
        inference=inference,
        log_frailties=None if effects.log_frailties is None else np.zeros((len(effects.coefficients), 0)),
    )


def _pooled_means(step_means: Floats, jumps: Floats, events: Floats) -> Floats:
    """The risk sets' means in each cell, averaged over runs of cells with at least `RARE` event times."""
    pooled = np.zeros(step_means.shape)
    for cause in range(jumps.shape[1]):
        starts = _runs(events[:, cause])
        totals = np.add.reduceat(jumps[:, cause], starts)
        means = np.add.reduceat(step_means[:, cause], starts) / np.where(totals > 0, totals, 1)[:, None]
        pooled[:, cause] = np.repeat(means, np.diff(starts, append=len(jumps)), axis=0)
    return pooled


def _runs(events: Floats) -> Indices:
    """Where each of those runs starts."""
    starts = [0]
    for cell in range(1, len(events)):
        if min(events[starts[-1] : cell].sum(), events[cell:].sum()) >= private.RARE:
            starts.append(cell)
    return np.array(starts)


def _round_ends(ends: Sequence[float]) -> list[float]:
    """Two quartiles, to within a two-hundredth of their distance."""
    digits = 2 - math.floor(math.log10(ends[1] - ends[0]))
    return [round(each, digits) for each in ends]
