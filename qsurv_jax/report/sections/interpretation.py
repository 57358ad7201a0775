"""What the model learnt: its hazard ratios beside Cox's, what it relies on, and one subject explained."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError, TrainingWarning
from qsurv_jax.analysis import hazards, observed, queries
from qsurv_jax.analysis.explanation import explain, image_of, integrated_gradients
from qsurv_jax.analysis.groups import model_groups, plain_covariates
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.io.encoding.scaling import typical_range
from qsurv_jax.io.tables.cells import find_column
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import fit_reference
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.blocks import Cell, Drawing, Panel, Section, Table
from qsurv_jax.report.formatting import (
    format_decimal,
    format_interval,
    format_number,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.plots import predictions as plots
from qsurv_jax.report.references import cox_keywords
from qsurv_jax.report.sections.cox import equation_panels, proportionality_panels, ratio_panel
from qsurv_jax.report.sections.participants import category_indicators
from qsurv_jax.report.study import MAX_HORIZONS, Cause, Study

RATIO_COLUMNS = ["hazard_ratio", "lower", "upper"]
MAX_CATEGORIES = 5
"""Of a covariate's categories, the most that are set against its first."""
MAX_RATIO_FIGURES = 4

EXPLAINED_PERCENTILE = 90
MAX_CONTRIBUTIONS = 8
MIN_ALIKE = 5
"""The explained subject's value is named only if this many subjects share it."""


class _Limits(NamedTuple):
    """The most covariates that get a hazard ratio, rows it is averaged over, and rows of a Shapley cohort."""

    covariates: int
    ratio_rows: int
    cohort_rows: int


def _limits(model: Predictor) -> _Limits:
    """The limits for a model. Those with images or other inputs are slow to predict, and get lower ones."""
    if not queries.is_slow(model):
        return _Limits(covariates=10, ratio_rows=250, cohort_rows=1000)
    return _Limits(covariates=4, ratio_rows=16, cohort_rows=64)


def section(study: Study) -> Section:
    """The section "What the model learnt"."""
    model = study.model
    frame = study.rows.frame
    cached = queries.with_cached_curves(model, frame) if study.is_refit else study.pooled.models[0]
    covariates = list(model_groups(model))
    plain = plain_covariates(model.schema.encoder)
    title = "What the model learnt from all rows" if study.is_refit else "What the model learnt"
    if isinstance(model, Reference) and model.effects is not None:
        return _cox_section(study, model, cached, title)
    panels = []
    over_time = []
    if plain or len(covariates) > 1:
        try:
            importances = {cause: _importance(study, cause) for cause in study.drawn_causes}
        except InputError as error:
            panels.append(Panel("Hazard ratios", f"Not shown. {error}"))
        else:
            covariates = list(plots.by_mean_importance(importances[study.causes[0]]).columns)
            with collect("cox-separation", "collinear-columns") as doubts:
                ratios = _hazard_ratios(study, importances)
            if plain:
                panels.append(_ratio_table_panel(study, ratios, doubts))
            if ratios:
                over_time.append(_ratio_figure_panel(study, ratios))
            # The table of ratios has no block and no input, so then this figure is not hidden.
            has_blocks = bool(model.schema.blocks)
            (panels if has_blocks else over_time).append(_importance_panel(study, importances))
    over_time.append(_cluster_panel(study, cached))
    panels += _subject_panels(study, cached, covariates)
    return Section("learnt", title, panels, {"Effects over time": over_time})


def _cox_section(study: Study, model: Reference, cached: Predictor, title: str) -> Section:
    """The section for a Cox model, which has its own tables, and no effects that change with time."""
    panels = []
    if model.features:
        with collect("cox-separation", "collinear-columns") as doubts:
            model.warn_of_copies()
            if not (model.effects and model.effects.firth):
                _linear_cox_table(study)  # Only a fit can tell of separation.
        with collect("collinear-columns"):
            panels = [ratio_panel(study, model, doubts), *proportionality_panels(study, model)]
    covariates = list(model_groups(model))
    if len(covariates) > MAX_CONTRIBUTIONS and model.method != "fine-gray":
        covariates = list(plots.by_mean_importance(_importance(study, study.causes[0])).columns)
    panels += _subject_panels(study, cached, covariates)
    equation = equation_panels(study, model)
    return Section("learnt", title, panels, {"The equation": equation} if equation else {})


def _importance(study: Study, cause: Cause) -> pd.DataFrame:
    return hazards.importance(study.model, study.rows.frame, cause=cause.label, seed=study.options.seed)


def _importance_panel(study: Study, importances: dict[Cause, pd.DataFrame]) -> Panel:
    figures = []
    for cause, table in importances.items():
        draw = partial(plots.draw_importance, study.model, table, cause=cause.label, unit=study.unit)
        figures.append(Drawing.of(f"importance{cause.suffix}", draw))
    caption = (
        "How far the log hazard moves when a row takes this covariate's value from another row. "
        "Under proportional hazards with linear effects, every line would be flat."
    )
    if study.model.schema.blocks:
        caption += " A block or an input is taken whole. This is what the model relies on, not what helps."
    return Panel("Importance over time", paragraph(caption, study.undrawn_causes_note), figures)


def _cluster_panel(study: Study, cached: Predictor) -> Panel:
    def draw(ax: Axes) -> Axes:
        plots.hazard_clusters(cached, study.rows.frame, seed=study.options.seed, ax=ax)
        label = study.unit.label
        ax.set_xlabel(f"{label}, log scale" if ax.get_xscale() == "log" else label)
        return ax

    caption = (
        "K-means groups the rows by their predicted hazard curves, and each line is a cluster's mean. A peak "
        f"shows when risk is concentrated. Up to {plots.MAX_MARKS} rows' ends are marked."
    )
    return Panel("Hazard clusters", caption, [Drawing.of("hazard-clusters", draw)])


# Hazard ratios


class _Ratios(NamedTuple):
    """One covariate's hazard ratios for one cause.

    Attributes:
        curves: The table of `qs.hazard_ratio` at its default times.
        at_horizons: The same table at the page's horizons.
        cox: Linear Cox's ratio and its limits for each value, as (values, 3); empty without a Cox model.
    """

    name: Hashable
    curves: pd.DataFrame
    at_horizons: pd.DataFrame
    cox: Floats


def _hazard_ratios(study: Study, importances: dict[Cause, pd.DataFrame]) -> dict[Cause, list[_Ratios]]:
    """The ratios of the most important plain covariates, for each cause whose hazard they move."""
    model = study.model
    cox = _linear_cox_table(study)
    plain = set(plain_covariates(model.schema.encoder))
    ratios: dict[Cause, list[_Ratios]] = {}
    for cause, table in importances.items():
        names = [
            name
            for name, importance in plots.by_mean_importance(table).items()
            if importance.max() > 1e-6 and name in plain
        ]
        for name in names[: _limits(model).covariates]:
            values = _contrasted_values(study, name)
            if values:
                ratios.setdefault(cause, []).append(_covariate_ratios(study, name, values, cause, cox))
    return ratios


def _linear_cox_table(study: Study) -> pd.DataFrame | None:
    """The hazard ratios of a linear Cox model of the plain covariates, or None if there can be none."""
    training = study.rows.training
    plain = plain_covariates(study.model.schema.encoder)
    if not (len(training) and plain):
        return None
    try:
        with collect(TrainingWarning) as doubts:
            keywords = cox_keywords(study.model, training)
            keywords |= {"features": plain, "blocks": False}
            cox = fit_reference(training, method="cox", **keywords)
        table = cox.hazard_ratios().reset_index()
    except InputError:
        return None
    for doubt in doubts:
        if doubt.code == "cox-separation":  # The scores' caption has the others.
            doubt.warn()
    return table


def _contrasted_values(study: Study, name: Hashable) -> Sequence[str | float] | None:
    """A covariate's reference value, and then those set against it; None if it does not vary."""
    covariate = queries.find_covariate(study.model, name)
    frame = study.rows.frame
    if covariate.kind != "categorical":
        values = covariate.numbers(frame[find_column(frame, name)])
        return typical_range(values, queries.case_weights(study.model, frame))
    reference, *others = covariate.levels
    if not others:  # A tick box, in which filled is set against empty.
        return [np.nan, reference]
    counts = dict(zip(covariate.categories, covariate.counts, strict=True))
    shown = np.sort(plots.commonest([counts[level] for level in others], MAX_CATEGORIES))
    return [reference, *(others[index] for index in shown)]


def _ratio_times(study: Study) -> list[float]:
    return sorted(study.horizons[:MAX_HORIZONS])


def _covariate_ratios(
    study: Study, name: Hashable, values: Sequence[str | float], cause: Cause, cox: pd.DataFrame | None
) -> _Ratios:
    model = study.model
    frame = study.rows.frame
    rows = queries.sample_rows(np.ones(len(frame)), _limits(model).ratio_rows, study.options.seed)
    grid = queries.chosen_times(model, None)
    times = np.append(grid, _ratio_times(study))
    table = hazards.hazard_ratio(model, frame.iloc[rows], name, values, times, cause=cause.label)
    on_grid = np.arange(len(table)) % len(times) < len(grid)
    at_horizons = table[~on_grid].reindex(columns=["reference", "value", "time", *RATIO_COLUMNS])
    of_cox = [] if cox is None else [_cox_ratio(cox, name, cause, values[0], value) for value in values[1:]]
    return _Ratios(name, table[on_grid], at_horizons, np.reshape(of_cox, (-1, 3)))


def _cox_ratio(
    cox: pd.DataFrame, name: Hashable, cause: Cause, reference: str | float, value: str | float
) -> Floats:
    """Linear Cox's ratio for `value` against `reference`, and its 95% Wald limits; NaN if it has none.

    They are exp(d b) and exp(d (b -/+ 1.96 se)), where d is the change in a number, or 1 for a category.
    """
    rows = cox[[column == name for column in cox["column"]]]
    if cause.label is not None:
        rows = rows[rows["cause"] == cause.label]
    if isinstance(value, str):
        category = "missing" if pd.isna(reference) else reference
        rows = rows[(rows["reference"] == category) & (rows["value"] == value)]
        change = 1.0
    else:
        rows = rows[rows["value"] == "one more"]
        change = value - float(reference)
    if rows.empty:
        return np.full(3, np.nan)
    margins = ndtri(0.975) * rows["standard_error"].iloc[0] * np.array([0, -1, 1])
    with np.errstate(over="ignore"):
        return np.exp((rows["log_ratio"].iloc[0] + margins) * change)


def _ratio_title(study: Study) -> str:
    return f"{study.kind.hazard_name.capitalize()} ratios"


def _ratio_table_panel(
    study: Study, ratios: dict[Cause, list[_Ratios]], doubts: Sequence[Diagnostic]
) -> Panel:
    model = study.model
    if not ratios:
        return Panel(
            _ratio_title(study), "Not shown, as no tabular covariate moves the hazard in these rows."
        )
    caption = (
        f"The most important covariates, at most {_limits(model).covariates}: a number from its lower to its "
        "upper quartile, or a category against the first, with the others held. They are associations, not "
        "causal effects."
    )
    if any(len(each.cox) for of_cause in ratios.values() for each in of_cause):
        caption += (
            f" Linear Cox assumes one ratio at all times; {study.model_name}'s may change, and are shrunk "
            "toward 1."
        )
        if model.schema.encoder.groups:
            caption += " Here linear Cox is adjusted for no block and no input."
        elif model.schema.input_groups:
            caption += " Here it is adjusted for the tabular covariates alone."
        if model.schema.clusters is not None:
            caption += " Linear Cox's compare rows of one cluster, and so lie further from 1."
    else:
        caption += " Cox's are not shown, as they need the rows of the fit."
    if not (isinstance(model, Model) and model.has_intervals):
        caption += " The model has no intervals; fit it with `intervals=True` / `--intervals` for those."
    tables = [_ratio_table(study, cause, of_cause) for cause, of_cause in ratios.items()]
    first_of_each_kind = {doubt.code: doubt.finding for doubt in reversed(doubts)}
    caption = paragraph(caption, *first_of_each_kind.values(), study.undrawn_causes_note)
    return Panel(_ratio_title(study), caption, tables=tables)


def _ratio_table(study: Study, cause: Cause, ratios: Sequence[_Ratios]) -> Table:
    """A table with a row for each contrast, and columns for linear Cox and for the model at each horizon."""
    times = _ratio_times(study)
    has_cox = len(ratios[0].cox) > 0
    header = [Cell(with_cause("Covariate", cause.label))]
    if has_cox:
        header.append(Cell("Linear Cox", "at all times"))
    header += [Cell(study.model_name, f"at {study.unit.format(time)}") for time in times]
    rows = []
    records = []
    for covariate in ratios:
        for index, start in enumerate(range(0, len(covariate.at_horizons), len(times))):
            contrast = covariate.at_horizons.iloc[start : start + len(times)].assign(method=study.model_name)
            reference, value = contrast[["reference", "value"]].iloc[0]
            if has_cox:
                of_cox = pd.DataFrame([covariate.cox[index]], columns=RATIO_COLUMNS)
                of_cox = of_cox.assign(reference=reference, value=value, method="Linear Cox")
                contrast = pd.concat([of_cox, contrast])
            row = [Cell(short_text(covariate.name), f"{short_text(value)} against {short_text(reference)}")]
            for ratio, lower, upper in contrast[RATIO_COLUMNS].to_numpy():
                row.append(Cell(format_decimal(ratio, 2), format_interval(lower, upper, 2)))
            rows.append(row)
            records.append(contrast.assign(column=str(covariate.name)))
    data = pd.concat(records)[["column", "reference", "value", "method", "time", *RATIO_COLUMNS]]
    return Table(f"hazard-ratios{cause.suffix}", header, rows, data)


def _ratio_figure_panel(study: Study, ratios: dict[Cause, list[_Ratios]]) -> Panel:
    figures_per_cause = max(MAX_RATIO_FIGURES // len(study.drawn_causes), 2)
    figures = []
    for cause, of_cause in ratios.items():
        for rank, covariate in enumerate(of_cause[:figures_per_cause], 1):
            draw = partial(
                plots.draw_hazard_ratio,
                study.model,
                covariate.curves,
                covariate.name,
                cause=cause.label,
                unit=study.unit,
                cox_ratios=list(covariate.cox[:, 0]),
            )
            figures.append(Drawing.of(f"hazard-ratio-{rank}{cause.suffix}", draw))
    caption = "A sloping line is an effect that changes with time. Any interval holds at each time by itself."
    return Panel(f"{_ratio_title(study)} over time", caption, figures)


# One subject explained


def _subject_panels(study: Study, cached: Predictor, covariates: Sequence[Hashable]) -> list[Panel]:
    """A panel that explains one high-risk subject without saying who it is; or none, if it cannot be done.

    Args:
        cached: The model, with its curves for the study's rows.
        covariates: The most important first.
    """
    model = study.model
    frame = study.rows.frame
    seed = study.options.seed
    start = observed.first_supported_time(model.outcome)
    if not covariates or study.horizon <= start or len(frame) < MIN_ALIKE:
        return []
    cause = study.causes[study.kind.hazard_causes()[0] - 1].label
    first_rows = np.flatnonzero(observed.first_rows(study.sample.rows))
    risk = queries.risk(cached, frame, [study.horizon], cause, start)[first_rows, 0]
    by_risk = first_rows[np.argsort(risk, kind="stable")]
    subject = frame.iloc[[by_risk[(len(by_risk) - 1) * EXPLAINED_PERCENTILE // 100]]]
    sampled = queries.sample_rows(np.ones(len(first_rows)), _limits(model).cohort_rows, seed)
    cohort = frame.iloc[first_rows[sampled]]
    explanation = explain(
        _Conditional(model.schema, model.outcome, model.max_time, model, start or None),
        subject,
        [study.horizon],
        cohort=cohort,
        columns=covariates[:MAX_CONTRIBUTIONS],
        cause=cause,
        seed=seed,
    )

    quantity = "mean count" if study.kind.recurs else "risk"
    spec = ".2f" if study.kind.recurs else ".1%"
    figures = [Drawing.of("subject-curve", partial(_draw_subject_curve, study, subject, cause, start))]
    caption = f"This is the subject at the {EXPLAINED_PERCENTILE}th percentile of predicted {quantity}."
    if study.rows.paths is not None or not study.sample.has_one_row_each():
        caption += (
            f" Their {quantity} and the cohort's are predicted with each subject's first values held fixed, "
            "so they are not what was observed as the values changed."
        )
    if len(covariates) > 1:
        contributions = explanation.contributions.iloc[0]
        labels = [_anonymous_label(model, name, subject, cohort) for name in contributions.index]
        axis_label = with_cause(f"Change in {quantity}", cause)
        if not study.kind.recurs:
            contributions = 100 * contributions
            axis_label += ", percentage points"
        draw = partial(plots.draw_contributions, model, contributions, labels, axis_label)
        figures.append(Drawing.of("subject-contributions", draw))
        caption += (
            " Bars are Shapley values, which add up to the difference from the cohort. They describe the "
            "model, not causes. To protect the subject, a number is given only as its third of the cohort."
        )
    if isinstance(model, Model) and model.image is not None and len(images := image_of(model, subject)):
        pixels = np.asarray(integrated_gradients(model, subject, cohort, np.array([study.horizon]), cause))[
            0, 0
        ]
        figures.append(Drawing.of("subject-saliency", partial(plots.draw_saliency, images[0], pixels)))
        caption += (
            " The map is by integrated gradients. Its colours are scaled to its largest value, however "
            f"small: together its pixels change the {quantity} by {pixels.sum():{spec}}. The image is "
            "coarse, so that no text in it can be read."
        )
    predicted = with_cause(f"Predicted {quantity} {study.unit.format_period(start, study.horizon)}", cause)
    finding = (
        f"{predicted}: {explanation.risk[0, 0]:{spec}}, against the cohort's "
        f"{explanation.cohort_risk[0]:{spec}}."
    )
    return [Panel("One subject explained", caption, figures, finding=finding)]


@dataclass(frozen=True, eq=False, repr=False)
class _Conditional(Predictor):
    """A model whose risks are conditional on no event by `start`, as too few had entered before then."""

    source: Predictor
    start: float | None

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        return self.source.piecewise(frame)

    def survival(self, frame: pd.DataFrame, times: ArrayLike, **_: object) -> Floats:
        return self.source.survival(frame, times, given=self.start)

    def incidence(self, frame: pd.DataFrame, times: ArrayLike, **_: object) -> Floats:
        return self.source.incidence(frame, times, given=self.start)

    def mean_count(
        self, frame: pd.DataFrame, times: ArrayLike, *, cause: Hashable = None, **_: object
    ) -> Floats:
        return self.source.mean_count(frame, times, given=self.start, cause=cause)


def _draw_subject_curve(study: Study, subject: pd.DataFrame, cause: Hashable, start: float, ax: Axes) -> Axes:
    times = np.linspace(start, study.horizon, 200)
    curve = study.kind.risk_curve
    plots.curves(
        study.model, subject, times, curve, cause=cause, labels=["This subject"], given=start or None, ax=ax
    )
    ax.set_xlabel(study.unit.label)
    return ax


def _anonymous_label(model: Predictor, name: Hashable, subject: pd.DataFrame, cohort: pd.DataFrame) -> str:
    """The covariate's name, with no more of the subject's value than several others share."""
    label = short_text(name, 20)
    if name not in model.features:
        return label
    covariate = queries.find_covariate(model, name)
    cell = subject[find_column(subject, name)]
    if covariate.kind == "categorical":
        categories = np.flatnonzero(category_indicators(covariate, cell)[0])
        if len(categories) and covariate.counts[categories[0]] >= MIN_ALIKE:
            return f"{label}: {short_text(covariate.categories[categories[0]], 16)}"
        return f"{label}: rare or missing"
    value = covariate.numbers(cell)[0]
    others = pd.Series(covariate.numbers(cohort[find_column(cohort, name)])).dropna()
    if np.isnan(value) or others.empty:
        return f"{label}: missing"
    if others.nunique() <= 2 and np.sum(others == value) >= MIN_ALIKE:
        return f"{label}: {format_number(value)}"
    mid_rank = np.mean(others < value) + np.mean(others == value) / 2
    third = ("low", "middle", "high")[min(int(3 * mid_rank), 2)]
    return f"{label}: {third}"
