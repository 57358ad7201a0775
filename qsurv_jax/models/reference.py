"""The classical models that a network has to beat: Cox's, and the nonparametric curves.

Each is a baseline hazard on scaled time, which steps at the event times, and for Cox a relative risk.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Indices, positions_by_group
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, check_choice, first_few
from qsurv_jax.core.outcome import Outcome, reweighted
from qsurv_jax.core.training_data import after_features
from qsurv_jax.core.weights import MAX_COUNT, Weighting, likelihood_weights
from qsurv_jax.io.encoding.cohort import Cohort, fingerprints
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.keywords import TableKeywords, as_list
from qsurv_jax.io.inputs.choice import for_cohort, with_declarations
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.tables import cells
from qsurv_jax.models.cox_effects import CoxEffects, FittedRows
from qsurv_jax.models.hazard_ratios import default_contrasts, quartiles
from qsurv_jax.models.reference_checks import warn_of_separation
from qsurv_jax.models.reference_curves import cox_baseline, nonparametric_baseline, on_scaled_time
from qsurv_jax.models.reference_inputs import InputFeatures, ScaledFeatures, encoded
from qsurv_jax.models.reference_model import Reference as Reference
from qsurv_jax.models.reference_model import follow_up_allowed_for as follow_up_allowed_for
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.cox import SLIGHT_RIDGE, EmpiricalBayes, Firth, Penalty, fit_cox
from qsurv_jax.stats.kaplan_meier import LifeTable, warn_if_emptied
from qsurv_jax.stats.partial_likelihood import Ties
from qsurv_jax.stats.terms import Terms
from qsurv_jax.training.unused import unused_keyword

REFERENCES = ("penalised-cox", "cox", "kaplan-meier")
METHODS = (*REFERENCES, "fine-gray")
COX_KEYWORDS = ("ties", "reference_levels", "firth")
"""Those of `fit_reference` that `fit` does not have."""
KAPLAN_MEIER_ALIASES = ("turnbull", "mean-count")
"""What Kaplan-Meier's curve becomes for `bounds`, and for `recurrent` events."""
MIN_EVENTS_PER_COEFFICIENT = 5
"""With fewer, an unpenalised Cox model overfits (Vittinghoff and McCulloch 2007)."""
MAX_INTERVAL_COEFFICIENTS = 1000


def fit_reference(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: str = "cox",
    features: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] = (),
    inputs: Hashable | Sequence[Hashable] | Mapping[Any, Any] | None = None,
    ties: Literal["breslow", "efron"] | None = None,
    reference_levels: Mapping[Any, Any] | None = None,
    firth: bool = False,
    **keywords: object,
) -> Reference:
    """Fit a Cox model or Kaplan-Meier's curve. It predicts, evaluates and saves as a `Model` does.

    With `causes` Cox is cause-specific, and Kaplan-Meier becomes Aalen-Johansen. With `bounds` it becomes
    Turnbull's curve, and Cox is fitted by the full likelihood. For `recurrent` events it becomes the mean
    cumulative count, and Cox is Andersen and Gill's model. The curves step at every event time, and are flat
    in between. With `bounds`, what the data place within an interval is spread over that interval.

    Args:
        method: `cox` is the textbook model: linear in the covariates.
            `penalised-cox` is the fair rival of a network: it has the network's transforms, a spline for
            each number, and penalties chosen by the marginal likelihood. `kaplan-meier` has no covariates.
            `fine-gray` is Fine and Gray's model of the cumulative incidence of each of the `causes`.
        inputs: As in `fit`. A Cox model is linear in each vector's components, each bag's mean, and the
            logs of each scan's millilitres at each intensity.
        ties: The rule for tied event times in `cox`: `breslow`, the default, or `efron`, as in R.
        reference_levels: For any column, the level that its others are set against. It is then a category.
        firth: Whether `cox` has Firth's correction, whose estimates are finite even under separation.
        keywords: Those of `fit` that say how the table is read, such as `entry`, `causes` and `where`. With
            `strata` each has its own baseline, and with `frailty` each cluster has a gamma frailty.

    Returns:
        The fitted reference. A Cox model has `hazard_ratios`, `interval`, `proportionality` and `equation`.

    References:
        Cox (1972), Journal of the Royal Statistical Society B 34.
        Kaplan and Meier (1958), Journal of the American Statistical Association 53.
        Andersen and Gill (1982), Annals of Statistics 10.
        Fine and Gray (1999), Journal of the American Statistical Association 94.
    """
    check_choice("reference method", method, (*METHODS, *KAPLAN_MEIER_ALIASES))
    method = "kaplan-meier" if method in KAPLAN_MEIER_ALIASES else method
    for name in keywords:
        check_choice("keyword", name, [*TableKeywords.__annotations__, *COX_KEYWORDS])
    if method == "kaplan-meier" and reference_levels:
        unused_keyword("reference_levels", "Kaplan-Meier's curve has no covariates").warn()
    if method == "kaplan-meier" and keywords.get("frailty") is not None:
        unused_keyword("frailty", "Kaplan-Meier's curve is that of all clusters together").warn()
    for name, value in (("ties", ties), ("firth", firth)):
        if value and method in ("kaplan-meier", "penalised-cox"):
            unused_keyword(name, f"the method {method!r} has no such choice").warn()
    if method == "kaplan-meier" and features is not None and (features := as_list(features)):
        advice = "For a curve of each group, name their column in `strata=`."
        unused_keyword("features", "Kaplan-Meier's curve has no covariates", advice).warn()
    if method != "penalised-cox" and keywords.get("blocks"):
        unused_keyword("blocks", "only the method 'penalised-cox' has penalties").warn()
    named = {"frame": frame, "time": time, "event": event, "features": features, "categorical": categorical}
    of_cox = {"method": method, "ties": ties, "reference_levels": reference_levels, "firth": firth}
    call = with_declarations(named | keywords | of_cox | {"inputs": inputs})
    if not (call["inputs"] is None or isinstance(call["inputs"], Mapping) or method == "kaplan-meier"):
        raise InputError(
            f"A Cox model cannot read {inputs!r}, which holds neither vectors nor bags.",
            "Declare volumes with `qs.Scan()`, or turn it into vectors with `qs.embed`.",
        )
    return fit_with_inputs(call, None)


def fit_with_inputs(call: Mapping[str, Any], inputs: InputFeatures | None) -> Reference:
    """The reference of a checked call of `fit_reference`. A Cox model is linear in any `inputs`."""
    levels = call.get("reference_levels") or {}
    if not isinstance(levels, Mapping):
        raise InputError(f"`reference_levels` must map columns to levels, as {{'arm': 'a'}}; got {levels!r}.")
    categorical = list(dict.fromkeys([*as_list(call.get("categorical", ())), *levels]))
    # Unless told otherwise, a reference is the textbook curve of the times as they were recorded.
    completed = call.get("completed") or 0
    cohort = Cohort.from_keywords(for_cohort({**call, "categorical": categorical, "completed": completed}))
    max_time = float(cohort.outcome.time.max())
    outcome = _scaled(cohort, max_time)
    if call["method"] != "kaplan-meier":
        return _fit_cox(call, cohort, outcome, max_time, inputs)
    encoder = cohort.fit_encoder("standard", covariates=False)
    schema = Schema(cohort.columns, encoder, None, cohort.reading, strata=cohort.strata())
    frame = cohort.frames[0]
    strata = np.zeros(len(frame), np.intp) if schema.strata is None else schema.strata.codes(frame)
    schema = replace(schema, fingerprints=np.unique(schema.fingerprints_of(frame, cohort.outcome)))
    _warn_if_emptied(cohort, strata)
    baseline = nonparametric_baseline(outcome, cohort.columns.kind, strata)
    return Reference(schema, cohort.follow_up, max_time, "kaplan-meier", baseline)


def _fit_cox(
    call: Mapping[str, Any], cohort: Cohort, outcome: Outcome, max_time: float, inputs: InputFeatures | None
) -> Reference:
    """One of the Cox models of a cohort, whose `outcome` is on scaled time."""
    method = call["method"]
    penalised = method == "penalised-cox"
    ties: Ties = "mean-efron" if penalised else call.get("ties") or "breslow"
    firth = not penalised and bool(call.get("firth"))
    _check_options(method, ties, firth, cohort)

    frame = cohort.frames[0]
    encoder = cohort.fit_encoder("power" if penalised else "standard")
    encoder = _with_reference_levels(encoder, call.get("reference_levels") or {})
    features = None if inputs is None else ScaledFeatures.fit(inputs, frame)
    column = readable_inputs(cohort, transforms=penalised) if inputs is None else inputs.column
    schema = Schema(
        cohort.columns, encoder, column, cohort.reading, strata=cohort.strata(), clusters=cohort.clusters()
    )
    x = encoded(frame, schema, features)
    if features is None:
        keys = None if column is None else column.names(column.cells(frame))
        schema = replace(schema, fingerprints=np.unique(fingerprints(x, cohort.outcome, keys)))
    feature_count = x.shape[1] - encoder.width
    blocks = schema.blocks if features is None else after_features(feature_count, schema.blocks)
    terms = Terms.fit(encoder.columns, x, outcome.weight, splines=penalised, blocks=blocks)
    causes = cohort.columns.kind.causes
    if not outcome.is_exact and causes * len(terms.term) > MAX_INTERVAL_COEFFICIENTS:
        raise InputError(
            f"A Cox model of `bounds` takes at most {MAX_INTERVAL_COEFFICIENTS:,} coefficients, not "
            f"{causes * len(terms.term):,}. Choose fewer columns with `features=` / `--features`."
        )
    if not (penalised or firth):
        _warn_if_few_events(encoder, feature_count, outcome, cohort)

    penalty: Penalty = EmpiricalBayes(terms) if penalised else Firth() if firth else SLIGHT_RIDGE
    fit = fit_cox(
        terms(x),
        outcome,
        causes=causes,
        penalty=penalty,
        ties=ties,
        strata=None if schema.strata is None else schema.strata.codes(frame),
        clusters=None if schema.clusters is None else schema.clusters.codes(frame),
        subdistribution=method == "fine-gray",
        baseline="smooth" if penalised else "unrestricted",
    )
    names = [] if inputs is None else [inputs.column.column] * feature_count
    names += [] if column is None else column.feature_names
    for each in encoder.columns:  # A number's own ratio can be sound where that of its being missing is not.
        names += (
            [each.name] * each.width if each.kind == "categorical" else [each.name, *each.input_names[1:]]
        )
    # With more columns than events, separation is certain and is no one column's doing.
    if penalty is SLIGHT_RIDGE and 0 < feature_count + len(encoder.columns) < np.count_nonzero(outcome.event):
        warn_of_separation(fit, names, cohort.columns.causes or ())
    if not penalised and schema.strata is not None:
        _warn_if_constant_within_strata(encoder, x[:, feature_count:], fit.strata)

    baseline = cox_baseline(fit, left_out=penalised and schema.clusters is None)
    baseline = baseline._replace(subdistribution=method == "fine-gray")
    ends = quartiles(encoder, frame, cohort.outcome.weight) if penalised else [None] * len(encoder.columns)
    rows = FittedRows(
        replace(fit, z=np.zeros((0, 0))),
        terms,
        x,
        encoder,
        default_contrasts(encoder, ends, feature_count),
        baseline.increments,
        _robust(method, firth, cohort),
        firth,
    )
    effects = CoxEffects.of(rows, ends, has_repeated_events=_has_repeated_events(cohort.outcome))
    return Reference(schema, cohort.follow_up, max_time, method, baseline, effects, features)


def _check_options(method: str, ties: str, firth: bool, cohort: Cohort) -> None:
    """Refuse the combinations for which there is no estimate, or none with valid limits."""
    columns = cohort.columns
    if method != "penalised-cox":
        check_choice("rule for ties", ties, ("breslow", "efron"))
    if method == "fine-gray" and not columns.causes:
        raise InputError(
            "The method 'fine-gray' is for competing risks.", "Name them with `causes=` / `--causes`."
        )
    has = {
        "`bounds`": not cohort.outcome.is_exact,
        "`entry`": bool(cohort.outcome.entry.any()),
        "`recurrent`": columns.kind.recurs,
        "`frailty`": columns.frailty is not None,
        "`firth`": firth,
        "Efron's rule for ties": ties == "efron",
        "sampling weights": columns.weight is not None and cohort.weighting == "sampling",
        "several events of one subject": _has_repeated_events(cohort.outcome),
        "The method 'fine-gray'": method == "fine-gray",
    }
    excludes = {
        "The method 'fine-gray'": (
            "`bounds`",
            "`recurrent`",
            "`entry`",
            "`frailty`",
            "`firth`",
            "Efron's rule for ties",
        ),
        "`firth`": ("`bounds`", "`frailty`", "sampling weights", "several events of one subject"),
        "`frailty`": ("sampling weights",),
        "Efron's rule for ties": ("`bounds`",),
    }
    for option, others in excludes.items():
        for other in others:
            if has[option] and has[other]:
                raise InputError(
                    f"{option} cannot be used with {other} in a Cox model.", "Leave one of them out."
                )


def _has_repeated_events(outcome: Outcome) -> bool:
    return bool(np.bincount(outcome.subject[outcome.event > 0]).max() > 1)


def _robust(method: str, firth: bool, cohort: Cohort) -> Weighting | None:
    """What the weights mean, if the variances are to be robust ones."""
    if firth or cohort.columns.frailty is not None:
        return None
    is_robust = method == "fine-gray" or cohort.is_grouped or cohort.columns.weight is not None
    return cohort.weighting if is_robust else None


def _with_reference_levels(encoder: Encoder, levels: Mapping[Hashable, object]) -> Encoder:
    """The encoder, with each of these columns' levels put first. Its inputs stay as they are."""
    offered = list(encoder.offered)
    positions = {cells.fold(column.name): position for position, column in enumerate(offered)}
    for name, level in levels.items():
        if cells.fold(name) not in positions:
            raise InputError(f"`reference_levels` names {name!r}, which is not a covariate.")
        column = offered[positions[cells.fold(name)]]
        if column.dropped:
            continue
        position = column.levels_of([cells.label(level)])[0]
        if position < 0:
            known = first_few(list(map(repr, column.levels)), most=10)
            raise InputError(f"Column {name!r} has no level {level!r} to be its reference. It has {known}.")
        first = column.categories[position]
        order = (first, *(each for each in column.levels if each != first))
        offered[positions[cells.fold(name)]] = replace(column, order=order)
    return replace(encoder, offered=tuple(offered)) if levels else encoder


def _warn_if_constant_within_strata(encoder: Encoder, x: np.ndarray, strata: Indices) -> None:
    """Warn of the covariates whose effects the strata's baselines absorb."""
    first_rows = np.unique(strata, return_index=True)[1]
    varies = (x != x[first_rows][strata]).any(axis=0)
    names = np.repeat(np.arange(len(encoder.columns)), [column.width for column in encoder.columns])
    constant = [repr(encoder.features[each]) for each in np.setdiff1d(names, names[varies])]
    if constant:
        Diagnostic(
            "constant-within-strata",
            f"{first_few(constant)} does not vary within any stratum, so the baselines hold its effect, and "
            "its hazard ratio means nothing.",
            "Fit without it, by `exclude=` / `--exclude`, or use `frailty` in place of `strata`.",
            TrainingWarning,
        ).warn()


def readable_inputs(cohort: Cohort, *, transforms: bool = False) -> InputSet | None:
    """The cohort's declared inputs, with their features scaled on its rows; None if it has none."""
    declared = cohort.keywords.get("inputs")
    if not (isinstance(declared, Mapping) and declared):
        return None
    keywords: Any = {"inputs": declared, "missing": cohort.columns.missing}
    surveyed = InputSet.from_keywords(cohort.frames[0], keywords, first_release=False)
    return replace(surveyed, transforms=transforms).for_training(cohort.frames[:1], progress=False)[0]


def _warn_if_few_events(encoder: Encoder, feature_count: int, outcome: Outcome, cohort: Cohort) -> None:
    reference_levels = sum(column.kind == "categorical" for column in encoder.columns)
    coefficients = feature_count + encoder.width - reference_levels
    events = np.bincount(outcome.event, outcome.weight)[1:]
    if events.min() < MIN_EVENTS_PER_COEFFICIENT * coefficients:
        causes = cohort.columns.causes
        of_cause = f" of cause {causes[events.argmin()]!r}" if causes else ""
        Diagnostic(
            "few-events-per-coefficient",
            f"Plain Cox has too few events for its columns: {events.min():,.0f}{of_cause} for "
            f"{coefficients:,} coefficient(s), where each needs at least {MIN_EVENTS_PER_COEFFICIENT}. "
            "It will overfit, and its hazard ratios are unreliable.",
            "Rely on the method 'penalised-cox'.",
            TrainingWarning,
        ).warn()


def _warn_if_emptied(cohort: Cohort, strata: Indices) -> None:
    """Warn if everyone at risk in a stratum has a terminal event before later rows enter it."""
    outcome = cohort.outcome
    if outcome.is_exact and outcome.entry.any():
        terminal = outcome.event * np.isin(outcome.event, cohort.columns.kind.terminal_causes)
        ending = Outcome(outcome.time, terminal, outcome.entry, outcome.weight)
        for _, rows in positions_by_group(strata):
            warn_if_emptied(LifeTable(ending[rows]))


def _scaled(cohort: Cohort, max_time: float) -> Outcome:
    """The outcome with a likelihood's weights, on scaled time."""
    outcome = cohort.outcome
    weight = likelihood_weights(outcome, cohort.weighting)
    weight = weight / max(
        weight[outcome.event > 0].sum() / MAX_COUNT, 1
    )  # Or rounding would swamp a penalty.
    return on_scaled_time(reweighted(outcome, weight), max_time)
