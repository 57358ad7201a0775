"""Refitting a model's baseline hazard, and perhaps its slope, to the rows of a new site."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats, overlap
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, check_choice
from qsurv_jax.core.fitted import Fitted, unstacked
from qsurv_jax.core.outcome import Outcome, reweighted, scaled_outcome
from qsurv_jax.core.piecewise import TINY, piece_nodes
from qsurv_jax.core.recalibration import Recalibration
from qsurv_jax.core.weights import likelihood_weights
from qsurv_jax.io.encoding.codes import value_key
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.groups import UNSEEN, Groups
from qsurv_jax.io.encoding.keywords import TableKeywords, as_list
from qsurv_jax.io.tables.cells import parse_number
from qsurv_jax.methods.anchor.baseline import smooth_log_hazard
from qsurv_jax.methods.anchor.fit import with_ties_spread
from qsurv_jax.models.outcome_keywords import outcome_keywords, warn_of_rows_left_out
from qsurv_jax.models.predictor import Predictor, gather
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.half_samples import half_samples
from qsurv_jax.stats.imputation import draw_times
from qsurv_jax.stats.newton import Expansion, NormalPrior, maximise
from qsurv_jax.stats.smooth_baseline import observed_events
from qsurv_jax.training.rows import censored_at, check_time_scale

if TYPE_CHECKING:
    from qsurv_jax.models.model import Model

Network = TypeVar("Network", bound="Model")
Z = 1.959964
MIN_EVENTS = 10
MIN_EVENTS_FOR_SLOPE = 50
"""With fewer events of a cause, refitting that part gets a warning."""
SLOPE_PRIOR = NormalPrior(np.array([[1e-2]]), mean=1.0)
"""So wide that it only holds the slope at one where the predictions do not vary."""
MAX_PLAUSIBLE_RATIO = 5
"""Observed and expected events that surely differ by more than this factor suggest another unit of time."""
MIN_FOLLOW_UP = 1 / 3
"""A site that is followed for less than this fraction of a network's `max_time` gets a warning."""
COVARIATE_KEYWORDS = ("features", "exclude", "categorical", "take_bounds", "blocks", "strata", "frailty")


class Site(NamedTuple):
    """A new site's rows, censored at the model's `max_time`, and the schema that reads them.

    Attributes:
        outcome: In the data's unit, with weights on the scale of a likelihood.
        follow_up: As a model keeps its outcome.
        has_sampling_weights: Whether the rows have weights, and they are not counts.
    """

    schema: Schema
    frame: pd.DataFrame
    outcome: Outcome
    follow_up: Outcome
    has_sampling_weights: bool


class Shift(NamedTuple):
    """One cause's events at the new site, those that the model expected, and its calibration slope there."""

    observed: float
    expected: float
    slope: float
    slope_error: float

    def as_row(self) -> dict[str, float]:
        """Its row of `Predictor.recalibration`. The ratio's limits take the events to be Poisson."""
        ratio = self.observed / self.expected
        spread = float(np.exp(Z / np.sqrt(self.observed)))
        return {
            "observed": self.observed,
            "expected": self.expected,
            "observed_expected": ratio,
            "observed_expected_lower": ratio / spread,
            "observed_expected_upper": ratio * spread,
            "slope": self.slope,
            "slope_lower": self.slope - Z * self.slope_error,
            "slope_upper": self.slope + Z * self.slope_error,
        }


def read_site(model: Predictor, frame: pd.DataFrame, keywords: Mapping[str, Any]) -> Site:
    """The frame's rows, read as the model's own were but for these keywords."""
    allowed = [
        name for name in ("time", "event", *TableKeywords.__annotations__) if name not in COVARIATE_KEYWORDS
    ]
    for name in keywords:
        check_choice("keyword", name, allowed)
    call = {**keywords, "frame": frame}
    call |= outcome_keywords(call, model) | {"features": [], "strata": None}
    call["causes"] = _in_order_of(model.causes, call["causes"])
    warn_of_rows_left_out(call, keywords, "the model")
    cohort = Cohort.from_keywords(call)  # type: ignore[arg-type]
    if cohort.causes != model.schema.kind.causes:
        raise InputError(
            f"The model has {model.schema.kind.causes} cause(s), and these rows {cohort.causes}."
        )
    if cohort.columns.kind.recurs != model.schema.kind.recurs:
        raise InputError("Events must recur at the new site if, and only if, they do in the model.")
    check_time_scale(cohort.outcome, model.max_time, "The model")
    begun, outcome = censored_at(cohort.outcome, model.max_time, "The model")
    frame = cohort.frames[0][begun]
    schema = model.schema
    columns = replace(cohort.columns, strata=schema.columns.strata, frailty=None)
    weighted = reweighted(outcome, likelihood_weights(outcome, cohort.weighting))
    follow_up = censored_at(cohort.follow_up, model.max_time)[1]
    is_sampled = columns.weight is not None and cohort.weighting == "sampling"
    return Site(replace(schema, columns=columns), frame, weighted, follow_up, is_sampled)


def _in_order_of(causes: Sequence[Hashable], at_site: Any) -> Any:
    """The site's causes in the model's order. They are matched by name, or else by position."""
    if at_site is None or len(causes) != len(own := as_list(at_site)):
        return at_site
    keys = list(map(value_key, causes))
    named = {value_key(each): each for each in own if value_key(each) in keys}
    others = (each for each in own if value_key(each) not in keys)
    if all(value_key(each) == key for each, key in zip(own, keys, strict=True) if value_key(each) in keys):
        return at_site
    if any(np.isfinite(parse_number(key)) for key in named):
        raise InputError(
            f"The model's causes are {list(causes)} and the site's {own}, so it is not clear which is which.",
            "Code the site's events as the model's were, and leave out `causes=` / `--causes`.",
        )
    return [named[key] if key in named else next(others) for key in keys]


def with_shifts(site: Site, shifts: Sequence[Shift], *, fits_slope: bool) -> Schema:
    """The site's schema, with the record of a recalibration. It warns if that rests on too little."""
    needed = MIN_EVENTS_FOR_SLOPE if fits_slope else MIN_EVENTS
    fewest = min(shift.observed for shift in shifts)
    part = "the baseline and slope" if fits_slope else "the baseline"
    if fewest < needed:
        finding = f"With {fewest:.0f} events, refitting {part} may make the model worse."
        advice = f"Gather at least {needed}" + ", or refit the baseline alone" * fits_slope + "."
        Diagnostic("few-events", finding, advice, TrainingWarning).warn()
    if fits_slope and min(shift.slope for shift in shifts) <= 0:
        finding = "The calibration slope is not positive, so the new model ranks subjects in reverse."
        Diagnostic("negative-slope", finding, "Check how the site codes its columns.", TrainingWarning).warn()

    rows = tuple(shift.as_row() for shift in shifts)
    is_above = all(row["observed_expected_lower"] > MAX_PLAUSIBLE_RATIO for row in rows)
    is_below = all(row["observed_expected_upper"] < 1 / MAX_PLAUSIBLE_RATIO for row in rows)
    if is_above or is_below:
        finding = f"The site has {rows[0]['observed_expected']:.3g} times the events that the model expected."
        advice = "Check that both cohorts count time in one unit, and measure the covariates alike."
        Diagnostic("time-unit", finding, advice).warn()

    sentences = [f"Recalibration refitted {part} to {len(site.frame):,} rows of a new site."]
    for cause, shift, row in zip(site.schema.columns.causes or [None], shifts, rows, strict=True):
        sentences.append(
            f"They had {shift.observed:,.0f} events{'' if cause is None else f' of cause {cause!r}'} where "
            f"{shift.expected:,.1f} were expected, a ratio of {row['observed_expected']:.2f} (95% CI "
            f"{row['observed_expected_lower']:.2f} to {row['observed_expected_upper']:.2f}), and a "
            "calibration "
            f"slope of {shift.slope:.2f} ({row['slope_lower']:.2f} to {row['slope_upper']:.2f})."
        )
    schema = site.schema
    seen = np.union1d(
        schema.fingerprints, schema.fingerprints_of(site.frame, schema.columns.read(site.frame))
    )
    return replace(
        schema, reading=" ".join([schema.reading, *sentences]), fingerprints=seen, recalibration=rows
    )


def recalibrated(
    model: Network, frame: pd.DataFrame, keywords: Mapping[str, Any], *, fits_slope: bool
) -> Network:
    """What `Model.recalibrate` returns."""
    site = read_site(model, frame, keywords)
    site = site._replace(schema=_schema_at_site(site.schema, site.frame))
    if (end := site.outcome.time.max()) < MIN_FOLLOW_UP * model.max_time:
        Diagnostic(
            "short-follow-up",
            f"The site's follow-up ends at time {end:g}, and the model's at {model.max_time:g}. Between "
            "them, the correction of the hazard is extrapolated.",
            f"Rely on the recalibrated model up to time {end:g}.",
        ).warn()
    model = replace(model, schema=site.schema, frailty=None)
    scaled = reweighted(scaled_outcome(site.outcome, model.max_time), site.outcome.weight)
    fitted, shifts = _refitted(model, site.frame, scaled, fits_slope)

    # Each half-sample meets half of the new rows, so that the limits allow for both sets.
    halves = []
    fractions = half_samples(site.outcome, None, len(model.half_samples))
    for half, fraction in zip(model.halves, fractions, strict=True):
        rows = np.flatnonzero(fraction)
        outcome = reweighted(scaled[rows], (scaled.weight * fraction)[rows])
        halves.append(_refitted(half, site.frame.iloc[rows], outcome, fits_slope)[0])
    schema = with_shifts(site, shifts, fits_slope=fits_slope)
    return replace(model, schema=schema, outcome=site.follow_up, fitted=fitted, half_samples=tuple(halves))


def _schema_at_site(schema: Schema, frame: pd.DataFrame) -> Schema:
    """The schema without clusters, and without strata if the rows are of a new one."""
    strata = schema.strata or schema.site
    if strata is None or not strata.are_named_in(frame):
        return schema.without_groups()
    if (strata.codes(frame) != UNSEEN).all():
        return replace(schema, clusters=None)
    own = Groups.fit(frame, strata.columns, "strata")
    if len(own) > 1:
        raise InputError(
            "Some of these rows are of a stratum that the model does not have, and some are of others.",
            "Recalibrate to one new stratum at a time, as with `where=` / `--where`.",
        )
    return replace(schema.without_groups(), site=own)


def _refitted(
    model: "Model", frame: pd.DataFrame, outcome: Outcome, fits_slope: bool
) -> tuple[Fitted, list[Shift]]:
    """The model's networks with a recalibration to these rows, whose time is scaled."""
    state = unstacked(model.fitted.states, 1)[0]
    knots = np.asarray(state["knots"], float)
    causes = model.schema.kind.causes
    shape = causes, len(knots)
    masses = np.diff(gather(model, frame, lambda hazard, _: hazard.cumulative_hazard(knots[:, None]), *shape))
    outcome = with_ties_spread(draw_times(outcome, knots, masses.__getitem__))

    by_cause = [
        _refit_cause(masses[:, index], knots, outcome, index + 1, fits_slope) for index in range(causes)
    ]
    log_factors, shifts = zip(*by_cause, strict=True)
    slopes = np.array([shift.slope if fits_slope else 1.0 for shift in shifts])
    change = Recalibration(slopes, np.stack(log_factors, axis=1)).after(Recalibration.of(state))
    members = len(model.fitted.members)
    entries = {
        name: np.stack([value] * members).astype(np.float32) for name, value in change.as_state().items()
    }
    return replace(model.fitted, states={**model.fitted.states, **entries}), list(shifts)


def _refit_cause(
    masses: Floats, knots: Floats, outcome: Outcome, cause: int, fits_slope: bool
) -> tuple[Floats, Shift]:
    """One cause's `Recalibration.log_factor`, given each row's hazard integrated over each piece.

    The slope maximises Cox's partial likelihood for the centred log hazard, with a risk set for each piece.
    """
    has_width = np.diff(knots) > 0
    edges = np.unique(knots)
    width = np.diff(edges)
    log_hazard = np.log(np.maximum(masses[:, has_width] / width, TINY))
    exposure = outcome.weight[:, None] * overlap(outcome.entry, outcome.time, edges) * width
    mean = np.average(log_hazard, axis=0, weights=outcome.weight)
    centred = log_hazard - mean

    events = outcome.weight * (outcome.event == cause)
    if not events.any():
        raise InputError("The new rows have no event of some cause, so its baseline cannot be refitted.")
    exit_piece = np.searchsorted(edges[1:-1], outcome.time)
    observed = observed_events(edges, outcome, cause)
    at_events = events @ centred[np.arange(len(events)), exit_piece]
    # A row is in the risk set of its own event, even one at the very start of its piece.
    np.maximum.at(exposure, (np.arange(len(events)), exit_piece), 1e-9 * events * width[exit_piece])

    def log_likelihood(slope: Floats) -> Expansion:
        risk = exposure * np.exp(np.minimum(slope * centred, 50))
        total = np.maximum(risk.sum(axis=0), 1e-300)
        first, second = ((risk * centred**power).sum(axis=0) / total for power in (1, 2))
        value = slope[0] * at_events - observed @ np.log(total)
        return Expansion(
            value, np.array([at_events - observed @ first]), np.array([[observed @ (second - first**2)]])
        )

    mode = maximise(log_likelihood, np.ones(1), SLOPE_PRIOR, max_step=1.0)
    expected = float(np.sum(exposure * np.exp(log_hazard)))
    shift = Shift(
        float(events.sum()), expected, float(mode.estimate[0]), float(mode.information[0, 0] ** -0.5)
    )

    slope = shift.slope if fits_slope else 1.0
    by_piece = (exposure * np.exp(mean + slope * centred)).sum(axis=0)
    log_factor = np.zeros((2, len(knots) - 1))
    log_factor[:, has_width] = smooth_log_hazard(piece_nodes(edges), observed, by_piece) + (1 - slope) * mean
    return log_factor, shift
