"""Confidence limits for a Cox model's curves: normal ones on the scale of the log cumulative hazard."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Indices, as_times, positions_by_group
from qsurv_jax._base.errors import DataWarning, InputError
from qsurv_jax.core.step_hazard import TOLERANCE, steps_taken
from qsurv_jax.models.cox_effects import FittedRows, Inference
from qsurv_jax.models.intervals import Limits, Question, quantile_limits
from qsurv_jax.models.predictor import Predictor, cause_number
from qsurv_jax.models.reference_curves import BaselineHazard
from qsurv_jax.stats.curve_variance import Errors, Steps, curve_errors

MAX_STEPS = 1000
"""For the variance of an incidence or a restricted mean, more steps than this are summed in runs."""
JUST_BEFORE = 100 * TOLERANCE
MAX_CURVES = 256
MAX_VALUES = 2**21
"""The most curves, and the most derivatives, that are held at once."""


class CoxRows(NamedTuple):
    """Some rows' centred `design` matrix, `relative` risks as (rows, causes), and `strata`."""

    design: Floats
    relative: Floats
    strata: Indices


class _Paths(NamedTuple):
    """Curves that each follow a run of rows. A row holds from its `entry` until the next of its `curve`."""

    rows: CoxRows
    entry: Floats
    curve: Indices

    def take(self, positions: Indices) -> "_Paths":
        rows = CoxRows._make(each[positions] for each in self.rows)
        return _Paths(rows, self.entry[positions], np.unique(self.curve[positions], return_inverse=True)[1])


def curve_limits(
    model: Predictor,
    baseline: BaselineHazard,
    inference: FittedRows | Inference,
    read: Callable[[pd.DataFrame], CoxRows],
    question: Question,
    frame: pd.DataFrame,
    times: ArrayLike,
    level: float,
    simultaneous: bool,
) -> Limits:
    """The lower and upper limits of a Cox model's answer; see `Reference.interval`."""

    def limits(question: Question, frame: pd.DataFrame, at: Floats, jointly: Indices) -> Limits:
        estimate = question.ask(model, frame, at)
        if not estimate.size:
            return estimate, estimate.copy()
        with diagnostics.collect(DataWarning):  # The estimate gave them.
            paths = _paths(model, read(frame), question, frame)
        distinct, position = np.unique(at / model.max_time, return_inverse=True)
        # These follow from a cumulative hazard, which keeps its digits where they are near 0 or 1.
        is_of_hazard = question.curve == "survival" or (question.curve == "incidence" and not model.causes)
        curve = "cumulative_hazard" if is_of_hazard else question.curve
        chosen = model.schema.kind.hazard_causes(cause_number(model, question.cause))
        by_cause = [[cause] for cause in chosen] if curve == "incidence" else [list(chosen)]
        margins, hazards = np.empty((2, len(estimate), len(by_cause), len(at)))
        with np.errstate(all="ignore"):  # Under separation the variances overflow.
            for curves, steps in _steps(baseline, inference, paths, distinct, curve != "cumulative_hazard"):
                for index, causes in enumerate(by_cause):
                    asked = np.searchsorted(steps.times, distinct)
                    errors = curve_errors(steps, np.asarray(inference.covariance), curve, causes, asked)
                    multiple = _multiple(errors, level, jointly.shape[-1] if simultaneous else 1)
                    margins[curves, index] = (multiple * np.sqrt(errors.variances))[position].T
                    total = np.cumsum(steps.jumps[..., np.array(causes) - 1].sum(axis=2), axis=0)
                    hazards[curves, index] = total[asked[position]].T
            margin = np.nan_to_num(margins.reshape(estimate.shape), nan=np.inf, posinf=np.inf)
            hazard = hazards.reshape(estimate.shape)
            if curve == "incidence":
                hazard = -np.log1p(-np.minimum(estimate, 1))
                margin = margin / (1 - estimate)
            elif curve == "rmst":  # As a fraction of its horizon, it is a mean of survival.
                hazard = -np.log(np.minimum(estimate / at, 1))
                margin = margin * model.max_time / estimate
            return _about(estimate, hazard, margin, question.curve, at)

    at = as_times("times", times)
    if question.curve == "quantile":
        steps = np.unique(baseline.times)
        steps = steps[np.linspace(0, len(steps) - 1, min(len(steps), MAX_STEPS)).astype(int)]
        # With a time just before each step, a limit falls on a step and not between two.
        grid = np.unique(np.concatenate([[0, 1], steps * (1 - JUST_BEFORE), steps]))
        lower, upper = quantile_limits(model, question, frame, at, limits, grid)
        return _on_steps(lower, steps * model.max_time), _on_steps(upper, steps * model.max_time)
    return limits(question, frame, at, np.unique(at, return_index=True)[1])


def _on_steps(times: Floats, steps: Floats) -> Floats:
    """The times, with each that lies just before a step moved onto it."""
    following = np.append(steps, np.inf)[np.searchsorted(steps, times)]
    return np.where(times >= following * (1 - JUST_BEFORE), following, times)


def _multiple(errors: Errors, level: float, times: int) -> Floats:
    return errors.joint_multiple(level, times) if times > 1 else scipy.special.ndtri((1 + level) / 2)


def _about(estimate: Floats, hazard: Floats, margin: Floats, curve: str, at: Floats) -> Limits:
    """The limits about an estimate, given it and its margin of error on the scale of a cumulative hazard."""
    factor = np.exp(margin / hazard)
    lower = hazard / factor
    upper = hazard * factor
    if curve == "incidence":
        lower, upper = -np.expm1(-lower), -np.expm1(-upper)
    elif curve != "cumulative_hazard":
        whole = at if curve == "rmst" else 1
        lower, upper = whole * np.exp(-upper), whole * np.exp(-lower)
    # At either end of its scale an estimate has NaN for limits, and stands for them itself.
    return np.fmin(lower, estimate), np.fmax(upper, estimate)


def _paths(model: Predictor, rows: CoxRows, question: Question, frame: pd.DataFrame) -> _Paths:
    """The question's curves. A row by itself is a path that starts at `given`."""
    if not question.path:
        given = as_times("given", 0 if question.given is None else question.given)
        return _Paths(rows, np.broadcast_to(given / model.max_time, len(frame)), np.arange(len(frame)))
    entry, subject = model.schema.columns.read_intervals(frame)
    paths = _Paths(rows, entry / model.max_time, subject).take(np.lexsort((entry, subject)))
    if np.any((np.diff(paths.curve) == 0) & (np.diff(paths.rows.strata) != 0)):
        raise InputError("Limits along a path need each subject to stay in one stratum.")
    return paths


def _steps(
    baseline: BaselineHazard, inference: FittedRows | Inference, paths: _Paths, at: Floats, in_order: bool
) -> Iterator[tuple[Indices, Steps]]:
    """Successive curves' numbers, and their jumps on a grid that has the times `at` and their entries.

    A cumulative hazard needs no more. If the order of the steps matters, the grid has those too.
    """
    by_step = (baseline.increments, np.asarray(inference.step_variances), np.asarray(inference.step_means))
    for stratum, rows in positions_by_group(paths.rows.strata):
        own = baseline.of_stratum(stratum)
        times = baseline.times[own]
        sums = [np.cumsum(np.insert(each[own], 0, 0, axis=0), axis=0) for each in by_step]
        count = min(len(times), MAX_STEPS) * in_order
        # A step at time zero counts only just after it.
        shared = np.union1d(at, np.maximum(times[np.linspace(len(times) - 1, 0, count).astype(int)], 1e-300))
        size = int(np.clip(MAX_VALUES // max((len(shared) + MAX_CURVES) * sums[2][0].size, 1), 1, MAX_CURVES))
        curves, first_rows = np.unique(paths.curve[rows], return_index=True)
        for index, block in enumerate(np.split(rows, first_rows[size::size])):
            some = paths.take(block)
            grid = np.union1d(shared, some.entry)
            gains = [np.diff(each[steps_taken(times, grid)], axis=0, prepend=0) for each in sums]
            yield curves[index * size : (index + 1) * size], _of_paths(some, grid, *gains)


def _of_paths(paths: _Paths, grid: Floats, jumps: Floats, variances: Floats, means: Floats) -> Steps:
    """The curves' own steps, given the baseline's up to each time of the grid."""
    in_force = np.full((len(grid) + 1, paths.curve[-1] + 1), -1)
    in_force[np.searchsorted(grid, paths.entry) + 1, paths.curve] = np.arange(len(paths.curve))
    in_force = np.maximum.accumulate(in_force[:-1])
    relative = paths.rows.relative[in_force] * (in_force >= 0)[..., None]
    slopes = jumps[:, None, :, None] * paths.rows.design[in_force][:, :, None] - means[:, None]
    return Steps(
        grid, relative * jumps[:, None], relative**2 * variances[:, None], relative[..., None] * slopes
    )
