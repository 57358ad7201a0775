"""Refitting a Cox model's baseline hazard, and perhaps its slope, to the rows of a new site."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.io.tables.cells import fold
from qsurv_jax.models.cox_effects import CoxEffects, Inference
from qsurv_jax.models.hazard_ratios import Contrast
from qsurv_jax.models.recalibration import Shift, read_site, with_shifts
from qsurv_jax.models.reference_curves import BaselineHazard, cox_baseline, on_scaled_time
from qsurv_jax.models.reference_saving import Contents
from qsurv_jax.stats.cox import CoxFit, fit_cox

if TYPE_CHECKING:
    from qsurv_jax.models.reference_model import Reference


def recalibrated(
    model: "Reference",
    frame: pd.DataFrame,
    keywords: Mapping[str, Any],
    contrasts: tuple[Contrast, ...],
    *,
    fits_slope: bool,
) -> Contents:
    """The fields of what `Reference.recalibrate` returns. `contrasts` are those of its hazard ratios."""
    site = read_site(model, frame, keywords)
    effects = model.contents().effects
    if effects is None or model.baseline.subdistribution or not site.outcome.is_exact:
        raise InputError("Only the methods 'cox' and 'penalised-cox' are recalibrated, and to exact times.")
    schema = replace(site.schema, clusters=None, columns=replace(site.schema.columns, frailty=None))
    earlier_strata = strata = np.zeros(len(site.frame), np.intp)
    if schema.strata is not None and set(map(fold, schema.strata.columns)) <= set(map(fold, site.frame)):
        earlier_strata = schema.strata.codes(site.frame)
        own = Groups.fit(site.frame, schema.strata.columns, "strata")
        schema, strata = replace(schema, strata=own), own.codes(site.frame)
    elif schema.strata is not None:
        earlier_strata = np.full(len(strata), UNSEEN)
        schema = replace(schema, strata=None, columns=replace(schema.columns, strata=None))

    x = schema.matrix(site.frame)
    risks = effects.log_relative_risks(x).T
    expected = _expected(model.baseline, on_scaled_time(site.outcome, model.max_time), risks, earlier_strata)
    max_time = float(site.outcome.time.max())
    outcome = on_scaled_time(site.outcome, max_time)
    options: dict[str, Any] = {"ties": effects.ties, "strata": strata}
    shifts = []
    for cause, risk in enumerate(risks.T, 1):
        own_cause = replace(outcome, event=outcome.event == cause)
        fit = fit_cox(risk[:, None], own_cause, **options)
        varies = np.ptp(risk) > 0
        slope = float(fit.coefficients[0, 0]) if varies else 1.0
        error = float(fit.covariance(1, None)[0, 0] ** 0.5) if varies else 0.0
        shifts.append(
            Shift(float(outcome.weight @ own_cause.event), float(expected[cause - 1]), slope, error)
        )

    slopes = np.array([shift.slope if fits_slope else 1.0 for shift in shifts])
    fit = fit_cox(np.zeros((len(x), 0)), outcome, causes=len(slopes), offset=risks * slopes, **options)
    baseline = cox_baseline(fit, left_out=False)
    design = effects.terms(x) - effects.centre
    fit = replace(fit, z=design, centre=effects.centre, scale=np.ones(design.shape[1]))
    effects = _rescaled(effects, fit, baseline, shifts if fits_slope else None, contrasts)
    schema = with_shifts(site._replace(schema=schema), shifts, fits_slope=fits_slope)
    return Contents(schema, site.follow_up, max_time, model.method, baseline, effects)


def _expected(baseline: BaselineHazard, outcome: Outcome, risks: Floats, strata: Indices) -> Floats:
    """Each cause's expected events under the earlier baseline. A new stratum has the mean of the strata's."""
    count = len(baseline.ends)
    gained = np.zeros_like(risks)
    for stratum in range(count):
        share = (strata == stratum) + (strata == UNSEEN) / count
        times = baseline.times[baseline.of_stratum(stratum)]
        cumulative = np.cumsum(
            np.pad(baseline.increments[baseline.of_stratum(stratum)], ((1, 0), (0, 0))), axis=0
        )
        at_entry, at_exit = (
            cumulative[np.searchsorted(times, at, "right")] for at in (outcome.entry, outcome.time)
        )
        gained += share[:, None] * (at_exit - at_entry * (outcome.entry > 0)[:, None])
    return outcome.weight @ (gained * np.exp(risks))


def _rescaled(
    effects: CoxEffects,
    fit: CoxFit,
    baseline: BaselineHazard,
    shifts: list[Shift] | None,
    contrasts: tuple[Contrast, ...],
) -> CoxEffects:
    """The effects with any new slopes, and with what their limits need under the site's baseline.

    A slope b multiplies the coefficients c, and absorbs the part of their error that lies along them. With I
    the site's information and V their covariance, the new one is `b^2 P V P' + var(b) c c'`, `P = 1 - c c'I /
    c'Ic`.
    """
    coefficients = effects.coefficients.copy()
    earlier = effects.inference
    if earlier.covariance is None:
        raise InputError(
            "This Cox model has too many columns to be recalibrated.", "The default model can be."
        )
    covariance = earlier.covariance.copy()
    for index, shift in enumerate(shifts or ()):
        own = effects.coefficients[index]
        if not shift.slope_error:
            continue
        along = fit.by_cause[index].evaluation.information_times((fit.z @ own)[:, None])[:, 0] @ fit.z
        projection = np.eye(len(own)) - np.outer(own, along) / (own @ along)
        covariance[index] = shift.slope**2 * projection @ covariance[index] @ projection.T
        covariance[index] += shift.slope_error**2 * np.outer(own, own)
        coefficients[index] *= shift.slope

    variances, means = fit.baseline_errors()
    increments = baseline.increments
    step_errors = variances * increments**2, means * increments[..., None]
    inference = Inference(earlier.errors, None, covariance, *step_errors, None, earlier.copies)
    effects = replace(effects, coefficients=coefficients, inference=inference, firth=False)
    if contrasts:
        errors = np.array([effects.errors(cause, contrasts) for cause in range(1, len(coefficients) + 1)])
        inference = replace(inference, errors=errors)
    return replace(effects, inference=inference, frailty_variances=None, log_frailties=None)
