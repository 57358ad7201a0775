"""Refitting a Cox model's baseline hazard, and perhaps its slope, to the rows of a new site."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.models.cox_effects import CoxEffects, Inference, marginal_variances
from qsurv_jax.models.hazard_ratios import Contrast
from qsurv_jax.models.private import is_private
from qsurv_jax.models.recalibration import Shift, Site, read_site, with_shifts
from qsurv_jax.models.reference_curves import JUST_AFTER_ZERO, BaselineHazard, cox_baseline, on_scaled_time
from qsurv_jax.models.reference_saving import Contents
from qsurv_jax.models.schema import Schema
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
    schema = _schema_at_site(site.schema, site.frame, fits_slope=fits_slope)
    if schema.clusters is not None and site.has_sampling_weights:
        raise InputError("A Cox model's `frailty` cannot be refitted with sampling weights.")
    strata = np.zeros(len(site.frame), np.intp) if schema.strata is None else schema.strata.codes(site.frame)
    clusters = None if schema.clusters is None else schema.clusters.codes(site.frame)

    x = schema.matrix(site.frame)
    risks = effects.log_relative_risks(x).T
    expected = _expected(model, site, np.exp(risks))
    max_time = float(site.outcome.time.max())
    outcome = on_scaled_time(site.outcome, max_time)
    options: dict[str, Any] = {"ties": effects.ties, "strata": strata, "clusters": clusters}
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


def _schema_at_site(schema: Schema, frame: pd.DataFrame, *, fits_slope: bool) -> Schema:
    """The schema with the site's own strata, and with its own clusters if it has several.

    The coefficients of a model with a frailty hold within a cluster, and are too extreme across several.
    """

    def at_site(groups: Groups | None, keyword: str) -> Groups | None:
        if groups is None or not groups.are_named_in(frame):
            return None
        return Groups.fit(frame, groups.columns, keyword)

    strata = at_site(schema.strata, "strata")
    clusters = at_site(schema.clusters, "frailty")
    if schema.clusters is not None and clusters is None and not fits_slope:
        Diagnostic(
            "one-cluster",
            f"The site has no column {schema.clusters.columns[0]!r}, so it is taken as one cluster. If it "
            "has several, the new model's effects are too extreme.",
            "Give that column, or refit the slope too.",
        ).warn()
    if clusters is not None and len(clusters) == 1:
        clusters = None
    columns = replace(
        schema.columns,
        strata=None if strata is None else strata.columns,
        frailty=None if clusters is None else clusters.columns[0],
    )
    return replace(schema, columns=columns, strata=strata, clusters=clusters)


def _expected(model: "Reference", site: Site, relative: Floats) -> Floats:
    """Each cause's expected events under the earlier model, given the site's relative risks.

    Every row is of a new cluster, and a new stratum has the mean of the strata's hazards.
    """
    baseline = model.baseline
    outcome = on_scaled_time(site.outcome, model.max_time)
    known = model.schema.strata
    strata = known.codes(site.frame) if known and known.are_named_in(site.frame) else np.array([UNSEEN])
    # A private model's step at a round time holds all the hazard since the one before.
    is_gradual = is_private(model) or not baseline.steps
    variances = marginal_variances(model.effects, model.schema.kind)

    def cumulative_hazard(stratum: int, at: Floats) -> Floats:
        hazard = relative * baseline.cumulative(stratum, at, is_gradual=is_gradual)
        if variances is None:
            return hazard
        return np.divide(np.log1p(variances * hazard), variances, out=hazard, where=variances > 0)

    count = len(baseline.ends)
    gained = np.zeros_like(relative)
    for stratum in range(count):
        share = (strata == stratum) + (strata == UNSEEN) / count
        at_exit = cumulative_hazard(stratum, np.maximum(outcome.time, JUST_AFTER_ZERO))
        gained += share[:, None] * (at_exit - cumulative_hazard(stratum, outcome.entry))
    return outcome.weight @ gained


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
    return replace(effects, inference=inference).with_frailties_of(fit)
