"""The classical models that a network has to beat: Cox's, and the nonparametric curves.

Each is a baseline hazard on scaled time, which steps at the event times, and for Cox a relative risk.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, check_choice
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.core.training_data import after_features
from qsurv_jax.core.weights import MAX_COUNT, likelihood_weights
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.encoding.keywords import TableKeywords, as_list
from qsurv_jax.io.inputs.bag_column import Bag
from qsurv_jax.io.inputs.choice import for_cohort, with_declarations
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.inputs.vector_column import Vector
from qsurv_jax.models.hazard_ratios import Contrast, CoxEffects, default_contrasts
from qsurv_jax.models.predictor import Predictor, cause_number
from qsurv_jax.models.reference_checks import warn_of_copies, warn_of_separation
from qsurv_jax.models.reference_curves import BaselineHazard, cox_baseline, nonparametric_baseline
from qsurv_jax.models.reference_inputs import InputFeatures, ScaledFeatures
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.cox import EmpiricalBayes, fit_cox
from qsurv_jax.stats.kaplan_meier import LifeTable, warn_if_emptied
from qsurv_jax.stats.terms import Terms
from qsurv_jax.training.unused import unused_keyword

REFERENCES = ("penalised-cox", "cox", "kaplan-meier")
KAPLAN_MEIER_ALIASES = ("turnbull", "mean-count")
"""What Kaplan-Meier's curve becomes for `bounds`, and for `recurrent` events."""
MIN_EVENTS_PER_COEFFICIENT = 5
"""With fewer, an unpenalised Cox model overfits (Vittinghoff and McCulloch 2007)."""
MAX_INTERVAL_COEFFICIENTS = 1000
FOLLOW_UP_TOLERANCE = 1e-6
"""A time past follow-up by less than this fraction is its end, rounded."""


@dataclass(frozen=True, eq=False, repr=False)
class Reference(Predictor):
    """What `fit_reference` returns: a baseline hazard for each cause, times a relative risk.

    Its curves step at the event times, so `hazard` is their slope over a short window. They know nothing past
    `max_time`, and a question about a later time gets a warning.

    Attributes:
        method: That of the fit.
        _block_variances: For penalised Cox with blocks, its `CoxFit.block_variances`.
    """

    uses_jax: ClassVar[bool] = False

    method: str
    _baseline: BaselineHazard
    _effects: CoxEffects | None
    _contrasts: tuple[Contrast, ...]
    _input_features: ScaledFeatures | None = None
    _block_variances: Floats | None = None

    def __repr__(self) -> str:
        return f"<Reference {self.method}: {len(self.features)} covariate(s), {len(self.outcome):,} rows>"

    def summary(self) -> str:
        """What the fit read.

        Returns:
            Lines of text on the rows, the events, the outcome's coding, and what was done with each
            covariate. One sentence stands for each block of covariates.
        """
        events = np.count_nonzero(self.outcome.event)
        lines = [f"Fitted on {len(self.outcome):,} rows with {events:,} events.", self.schema.reading]
        return "\n".join(lines + self.schema.encoder.summary())

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """A Cox model's hazard ratios with confidence intervals, robust ones with `subject` or `weight`.

        Each category is set against its first level, in a `Categorical`'s own order or else the sorted one.
        Plain Cox gives a number's ratio for one unit more.
        Penalised Cox, whose effects are nonlinear, gives it from the lower to the upper quartile; its ratios
        are shrunk toward 1, and its intervals are those of the posterior.

        Returns:
            A row for each contrast, indexed by `column`, and by `cause` first if there are several. The
            columns are `reference` and `value`, the `hazard_ratio` with `lower` and `upper`, and the
            `log_ratio` with its `standard_error`.

        >>> import qsurv_jax as qs
        >>> qs.fit_reference(qs.simulate("crossing", 300)).hazard_ratios()["value"].tolist()
        ['one more']
        """
        if self._effects is None or not self._contrasts:
            raise InputError("Hazard ratios need a Cox model with at least one covariate.")
        if not 0 < level < 1:
            raise InputError(f"`level` must be between 0 and 1, as in 0.95, not {level!r}.")
        self.warn_of_copies()
        causes = range(1, self.schema.columns.kind.causes + 1)
        tables = [self._effects.table(cause, self._contrasts, level) for cause in causes]
        return pd.concat(tables, keys=self.causes, names=["cause"]) if self.causes else tables[0]

    def ratio_limits(self, rows: pd.DataFrame, cause: Hashable, level: float) -> Floats | None:
        """The confidence limits of each later row's hazard ratio against the first row.

        Returns:
            The lower and upper limits, as (rows - 1, 2). None if this is not a Cox model, or if the hazard
            is a sum over several causes.
        """
        causes = self.schema.columns.kind.hazard_causes(cause_number(self, cause))
        if self._effects is None or len(causes) > 1:
            return None
        x = _encoded(rows, self.schema, self._input_features)
        contrasts = [Contrast(0, x[[0, row]].astype(float)) for row in range(1, len(x))]
        return self._effects.table(causes[0], contrasts, level)[["lower", "upper"]].to_numpy()

    def warn_of_copies(self, asked: list[Hashable] | None = None) -> None:
        """Warn if these covariates, by default any, were copies of others in the fitted rows."""
        encoder = self.schema.encoder
        if self._effects is not None and encoder.width:
            warn_of_copies(encoder.columns, self._effects.x[:, -encoder.width :], asked)

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        x = _encoded(frame, self.schema, self._input_features)
        if self._effects is None:
            return self._baseline.blocks(np.ones((self.schema.kind.causes, len(x))))
        return self._baseline.blocks(np.exp(np.minimum(self._effects.log_relative_risks(x), 100)))

    def rmst(self, frame: pd.DataFrame, horizon: float) -> Floats:
        area = super().rmst(frame, horizon)
        self._warn_if_past_follow_up(float(horizon))
        return area

    @wraps(Predictor.evaluate)
    def evaluate(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        with follow_up_allowed_for():
            return super().evaluate(*arguments, **keywords)

    def _times(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        scaled = super()._times(frame, times)
        self._warn_if_past_follow_up(scaled.max(initial=0) * self.max_time)
        return scaled

    def _warn_if_past_follow_up(self, latest: float) -> None:
        if latest > self.max_time * (1 + FOLLOW_UP_TOLERANCE):
            rule = "no event happens after it" if self._baseline.steps else "the last hazard goes on"
            Diagnostic(
                "past-follow-up",
                f"Follow-up ends at time {self.max_time:g}, so this reference cannot know about time "
                f"{latest:g}. It answers as if {rule}.",
                "Ask about times up to `max_time`.",
            ).warn()


@contextmanager
def follow_up_allowed_for() -> Iterator[None]:
    """A context for the library's own questions, whose answers it uses only within follow-up."""
    with diagnostics.collect("past-follow-up"):
        yield


def fit_reference(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: str = "cox",
    features: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] = (),
    inputs: Hashable | Sequence[Hashable] | Mapping[Any, Any] | None = None,
    **keywords: object,
) -> Reference:
    """Fit a Cox model or Kaplan-Meier's curve. It predicts and evaluates as a `Model` does.

    With `causes` Cox is cause-specific, and Kaplan-Meier becomes Aalen-Johansen. With `bounds` it becomes
    Turnbull's curve, and Cox is fitted by the full likelihood. For `recurrent` events it becomes the mean
    cumulative count, and Cox is Andersen and Gill's model. The curves step at every event time, and are flat
    in between. With `bounds`, what the data place within an interval is spread over that interval.

    Args:
        method: `cox` is the textbook model: linear in the covariates, with Breslow's rule for ties.
            `penalised-cox` is the fair rival of a network: it has the network's transforms, a spline for
            each number, and penalties chosen by the marginal likelihood. `kaplan-meier` has no covariates.
        inputs: As in `fit`. A Cox model is linear in each vector's components, and in each bag's mean.
        keywords: Those of `fit` that say how the table is read, such as `entry`, `causes` and `where`.

    Returns:
        The fitted reference. A Cox model has `hazard_ratios()`.

    References:
        Cox (1972), Journal of the Royal Statistical Society B 34.
        Kaplan and Meier (1958), Journal of the American Statistical Association 53.
        Andersen and Gill (1982), Annals of Statistics 10.
    """
    check_choice("reference method", method, (*REFERENCES, *KAPLAN_MEIER_ALIASES))
    method = "kaplan-meier" if method in KAPLAN_MEIER_ALIASES else method
    for name in keywords:
        check_choice("keyword", name, TableKeywords.__annotations__)
    if method == "kaplan-meier" and features is not None and (features := as_list(features)):
        advice = "For a curve of each group, fit each group's rows, as with `where=`."
        unused_keyword("features", "Kaplan-Meier's curve has no covariates", advice).warn()
    if method != "penalised-cox" and keywords.get("blocks"):
        unused_keyword("blocks", "only the method 'penalised-cox' has penalties").warn()
    named = {"frame": frame, "time": time, "event": event, "features": features, "categorical": categorical}
    call = with_declarations(named | keywords | {"method": method, "inputs": inputs})
    declared = call["inputs"] if isinstance(call["inputs"], dict) else {inputs: None} if inputs else {}
    unread = [name for name, each in declared.items() if not isinstance(each, Vector | Bag)]
    if unread and method != "kaplan-meier":
        raise InputError(f"A Cox model cannot read {unread[0]!r}.", "Turn it into vectors with `qs.embed`.")
    return fit_with_inputs(call, None)


def fit_with_inputs(call: Mapping[str, Any], inputs: InputFeatures | None) -> Reference:
    """The reference of a checked call of `fit_reference`. A Cox model is linear in any `inputs`."""
    method = call["method"]
    # Unless told otherwise, a reference is the textbook curve of the times as they were recorded.
    cohort = Cohort.from_keywords(for_cohort({**call, "completed": call.get("completed") or 0}))
    max_time = float(cohort.outcome.time.max())
    outcome = _scaled(cohort, max_time)
    if method == "kaplan-meier":
        _warn_if_emptied(cohort)
        schema = Schema(
            cohort.columns, cohort.fit_encoder("standard", covariates=False), None, cohort.reading
        )
        baseline = nonparametric_baseline(outcome, cohort.columns.kind)
        return Reference(schema, cohort.follow_up, max_time, method, baseline, None, ())

    frame = cohort.frames[0]
    penalised = method == "penalised-cox"
    encoder = cohort.fit_encoder("power" if penalised else "standard")
    features = None if inputs is None else ScaledFeatures.fit(inputs, frame)
    column = readable_inputs(cohort, transforms=penalised) if inputs is None else inputs.column
    schema = Schema(cohort.columns, encoder, column, cohort.reading)
    x = _encoded(frame, schema, features)
    feature_count = x.shape[1] - encoder.width
    blocks = schema.blocks if features is None else after_features(feature_count, schema.blocks)
    terms = Terms.fit(encoder.columns, x, outcome.weight, splines=penalised, blocks=blocks)
    causes = cohort.columns.kind.causes
    if not outcome.is_exact and causes * len(terms.term) > MAX_INTERVAL_COEFFICIENTS:
        raise InputError(
            f"A Cox model of `bounds` takes at most {MAX_INTERVAL_COEFFICIENTS:,} coefficients, not "
            f"{causes * len(terms.term):,}. Choose fewer columns with `features=` / `--features`."
        )
    if penalised:
        penalty = EmpiricalBayes(terms)
        fit = fit_cox(terms(x), outcome, causes=causes, penalty=penalty, ties="mean-efron", baseline="smooth")
    else:
        _warn_if_few_events(encoder, feature_count, outcome, cohort)
        fit = fit_cox(terms(x), outcome, causes=causes)
        # With more columns than events, separation is certain and is no one column's doing.
        if 0 < feature_count + len(encoder.columns) < np.count_nonzero(outcome.event):
            names = [] if inputs is None else [inputs.column.column] * feature_count
            names += [] if column is None else column.feature_names
            names += [each.name for each in encoder.columns for _ in range(each.width)]
            warn_of_separation(fit, names, cohort.columns.causes or ())

    robust = cohort.weighting if cohort.is_grouped or cohort.columns.weight is not None else None
    return Reference(
        schema,
        cohort.follow_up,
        max_time,
        method,
        cox_baseline(fit, left_out=penalised),
        CoxEffects(fit, terms, x, robust),
        default_contrasts(encoder, frame, cohort.outcome.weight, quartiles=penalised, start=feature_count),
        features,
        fit.block_variances(terms) if penalised and blocks else None,
    )


def readable_inputs(cohort: Cohort, *, transforms: bool = False) -> InputSet | None:
    """Those of the cohort's declared inputs that have features, scaled on its rows."""
    declared = cohort.keywords.get("inputs")
    if not isinstance(declared, Mapping):
        return None
    readable = {name: each for name, each in declared.items() if isinstance(each, Vector | Bag)}
    if not readable:
        return None
    surveyed = InputSet.from_keywords(cohort.frames[0], {"inputs": readable}, first_release=False)
    return replace(surveyed, transforms=transforms).for_training(cohort.frames[:1], progress=False)[0]


def _encoded(frame: pd.DataFrame, schema: Schema, features: ScaledFeatures | None) -> NDArray[np.float32]:
    """The features of any input column, and then the covariates' inputs."""
    x = schema.matrix(frame)
    return x if features is None else np.hstack([features(frame), x])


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


def _warn_if_emptied(cohort: Cohort) -> None:
    """Warn if everyone at risk has a terminal event before later rows enter."""
    outcome = cohort.outcome
    if outcome.is_exact:
        terminal = outcome.event * np.isin(outcome.event, cohort.columns.kind.terminal_causes)
        warn_if_emptied(LifeTable(Outcome(outcome.time, terminal, outcome.entry, outcome.weight)))


def _scaled(cohort: Cohort, max_time: float) -> Outcome:
    """The outcome with a likelihood's weights, and times on [0, 1] in 64 bits, so that no step moves."""
    outcome = cohort.outcome
    weight = likelihood_weights(outcome, cohort.weighting)
    weight = weight / max(
        weight[outcome.event > 0].sum() / MAX_COUNT, 1
    )  # Or rounding would swamp a penalty.
    time = outcome.time / max_time
    entry = np.minimum(outcome.entry / max_time, np.nextafter(time, 0))
    left = None if outcome.is_exact else np.clip(outcome.left / max_time, entry, time)
    return Outcome(time, outcome.event, entry, weight, outcome.subject, left)
