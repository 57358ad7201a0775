"""`Reference`: a fitted Cox model or nonparametric curve. `reference` fits it."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Indices, as_times
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, check_choice, first_few
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.groups import UNSEEN
from qsurv_jax.models import reference_saving
from qsurv_jax.models.cox_effects import (
    MAX_COVARIANCE_COLUMNS,
    MAX_STEP_MEANS,
    CoxEffects,
    Inference,
    marginal_variances,
)
from qsurv_jax.models.cox_equation import Equation, equation
from qsurv_jax.models.cox_limits import CoxRows, curve_limits
from qsurv_jax.models.hazard_ratios import Contrast, default_contrasts, ratio_table
from qsurv_jax.models.intervals import Question
from qsurv_jax.models.predictor import Predictor, cause_number
from qsurv_jax.models.private import is_private
from qsurv_jax.models.reference_checks import warn_of_groups
from qsurv_jax.models.reference_curves import BaselineHazard
from qsurv_jax.models.reference_inputs import ScaledFeatures, encoded
from qsurv_jax.models.reference_private import private_contents
from qsurv_jax.models.reference_recalibration import recalibrated
from qsurv_jax.stats.half_samples import check_level
from qsurv_jax.stats.proportionality import TRANSFORMS

FOLLOW_UP_TOLERANCE = 1e-6
"""A time past follow-up by less than this fraction is its end, rounded."""
MAX_LOG_RISK = 100


@dataclass(frozen=True, eq=False, repr=False)
class Reference(Predictor):
    """What `fit_reference` returns: a baseline hazard for each cause and stratum, times a relative risk.

    Its curves step at the event times, so `hazard` is their slope over a short window. They know nothing past
    `max_time`, and a question about a later time gets a warning.

    Attributes:
        method: That of the fit.
    """

    uses_jax: ClassVar[bool] = False

    method: str
    baseline: BaselineHazard
    effects: CoxEffects | None = None
    _input_features: ScaledFeatures | None = None

    def __repr__(self) -> str:
        return f"<Reference {self.method}: {len(self.features)} covariate(s), {len(self.outcome):,} rows>"

    # Facts of the fit.

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """A Cox model's hazard ratios, with confidence intervals and p-values.

        Each category is set against its level in `reference_levels`; or else its first, in a `Categorical`'s
        own order or the sorted one. Plain Cox gives a number's ratio for one unit more. Limits and tests are
        Wald's, and robust with `subject` or `weight`. With `firth` they are of the profile likelihood.
        Penalised Cox, whose effects are nonlinear, goes from the lower to the upper quartile. Its ratios
        are shrunk toward 1 and its intervals are those of the posterior, so it has no p-values.

        Returns:
            A row for each contrast, indexed by `column`, and by `cause` first if there are several. The
            columns are `reference` and `value`, the `hazard_ratio` with `lower` and `upper`, the
            `log_ratio` with its `standard_error`, and `p`.

        >>> import qsurv_jax as qs
        >>> qs.fit_reference(qs.simulate("crossing", 300)).hazard_ratios()["value"].tolist()
        ['one more']
        """
        if self.effects is None or not self._contrasts:
            raise InputError("Hazard ratios need a Cox model with at least one covariate.")
        if not 0 < level < 1:
            raise InputError(f"`level` must be between 0 and 1, as in 0.95, not {level!r}.")
        self.warn_of_copies()
        errors = self.effects.inference.errors
        profiles = self.effects.inference.profiles
        tables = [
            ratio_table(
                self._contrasts, estimate, errors[index], level, profiles[index] if profiles else None
            )
            for index, estimate in enumerate(self.effects.log_ratios(self._contrasts))
        ]
        table = self._by_cause(tables)
        return table.drop(columns="p") if self.method == "penalised-cox" else table

    def proportionality(self, transform: str = "km") -> pd.DataFrame:
        """The score test of proportional hazards for each covariate and for all together, as R's `cox.zph`.

        A small `p` says that the log hazard ratio changes with time.

        Args:
            transform: The function of time in which that change is sought: `km`, one minus Kaplan-Meier's
                curve; `rank`; `identity`; or `log`.

        Returns:
            The columns `chi_squared`, `degrees_of_freedom` and `p`, with a row for each covariate and a last
            one called `global`. They are indexed by `cause` first if there are several.

        References:
            Grambsch and Therneau (1994), Biometrika 81:515.
        """
        check_choice("transform", transform, TRANSFORMS)
        tests = self.effects.inference.tests if self.effects and self._has_tests else None
        if tests is None:
            raise InputError(
                "`proportionality` tests the method 'cox' on exact times, with from 1 to "
                f"{MAX_COVARIANCE_COLUMNS:,} columns, as it was fitted and not recalibrated."
            )
        index = pd.Index([*self.features, "global"], name="column", tupleize_cols=False)
        tables = []
        for statistic, degrees in tests[:, TRANSFORMS.index(transform)].swapaxes(1, 2):
            if np.isnan(degrees).any():
                raise InputError("An event at time zero has no logarithm.", "Use another `transform`.")
            p = np.where(degrees > 0, scipy.special.chdtrc(np.maximum(degrees, 1), statistic), np.nan)
            columns = {"chi_squared": statistic, "degrees_of_freedom": degrees.astype(int), "p": p}
            tables.append(pd.DataFrame(columns, index))
        return self._by_cause(tables)

    def equation(self, times: ArrayLike | None = None) -> Equation:
        """The model in the data's own units, from which a risk can be worked out by hand. It prints as text.

        Args:
            times: Those at which to give the baseline. By default, each at which it changes.

        Returns:
            An object with the tables `coefficients` and `baseline`, and the `formula` that joins them.
        """
        if self.effects is None or self.method == "penalised-cox" or self.schema.inputs is not None:
            raise InputError(
                "Only the methods 'cox' and 'fine-gray', on a table's own columns, have an equation."
            )
        at = None if times is None else as_times("times", times)
        if at is not None:
            self._warn_if_past_follow_up(at.max(initial=0))
        return equation(self.schema, self.effects, self.baseline, self.max_time, at)

    def ratio_limits(self, rows: pd.DataFrame, cause: Hashable, level: float) -> Floats | None:
        """Wald's confidence limits of each later row's hazard ratio against the first row.

        Returns:
            The lower and upper limits, as (rows - 1, 2). None if this is not a Cox model, if the hazard
            is a sum over several causes, or under Firth's correction or a frailty.
        """
        causes = self.schema.columns.kind.hazard_causes(cause_number(self, cause))
        effects = self.effects
        if effects is None or len(causes) > 1 or effects.firth or self.schema.clusters is not None:
            return None
        x = self._encoded(rows)
        contrasts = [Contrast(0, x[[0, row]].astype(float)) for row in range(1, len(x))]
        errors = effects.errors(causes[0], contrasts)
        if errors is None:
            return None
        table = ratio_table(contrasts, effects.log_ratios(contrasts)[causes[0] - 1], errors, level, None)
        return table[["lower", "upper"]].to_numpy()

    def warn_of_copies(self, asked: list[Hashable] | None = None) -> None:
        """Warn if these covariates, by default any, were copies of others in the fitted rows."""
        if self.effects is not None:
            warn_of_groups(self.effects.inference.copies, asked)

    # Predictions.

    def linear_predictor(self, frame: pd.DataFrame, cause: Hashable = None) -> Floats:
        """The log hazard ratio against the mean fitted row. It needs no stratum or cluster, and ignores them.

        Args:
            cause: Whose, if there are several.

        Returns:
            An array (rows,), which is zero for Kaplan-Meier's curve.
        """
        causes = self.schema.kind.hazard_causes(cause_number(self, cause))
        if len(causes) > 1:
            raise InputError(
                f"Each cause has its own linear predictor. Give one of {self.causes} as `cause`."
            )
        return self._log_relative_risks(as_frame(frame))[causes[0] - 1]

    def check_rows(self, frame: pd.DataFrame, latest: float) -> None:
        """Refuse rows of an unseen stratum, and warn if their follow-up ended before the time `latest`."""
        self._strata(frame)
        self._warn_if_past_follow_up(latest, frame)

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        risks = self._log_relative_risks(frame)
        is_marginal = np.zeros(len(frame), bool)
        if self.effects is not None and self.effects.log_frailties is not None:
            clusters = self.schema.cluster_codes(frame)
            is_marginal = clusters == UNSEEN
            risks[:, ~is_marginal] += self.effects.log_frailties[:, clusters[~is_marginal]]
        variances = marginal_variances(self.effects, self.schema.kind)
        relative = np.exp(np.minimum(risks, MAX_LOG_RISK))
        return self.baseline.blocks(relative, self._strata(frame), is_marginal, variances)

    @property
    def has_intervals(self) -> bool:
        """Whether `interval` can give limits for this model's curves."""
        return self._why_no_intervals() is None

    def interval(
        self,
        frame: pd.DataFrame,
        times: ArrayLike,
        curve: str = "survival",
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        given: ArrayLike | None = None,
        cause: Hashable = None,
        path: bool = False,
    ) -> tuple[Floats, Floats]:
        """Confidence limits for each row's curve under a Cox model, by the delta method.

        For survival they are those of R's `survfit` with `conf.type="log-log"`. The arguments are those of
        `Model.interval`, but the `hazard` of a step function has no limits.

        Returns:
            `(lower, upper)`, each shaped like the curve, and with the estimate between them.
        """
        if (reason := self._why_no_intervals()) is not None:
            raise InputError(f"This model has no limits for its curves: {reason}.")
        question = Question(curve, given, cause, path)
        self.schema.kind.check_curve(curve)
        if curve == "hazard":
            raise InputError("A step function's hazard has no limits.", "Ask for `cumulative_hazard`.")
        check_level(level)
        effects = self.effects
        assert effects is not None
        if effects.has_repeated_events:
            Diagnostic(
                "narrow-intervals",
                "Some subjects had several events. These limits allow for that in the coefficients but not "
                "in the baseline, and so may be too narrow.",
            ).warn()

        def read(rows: pd.DataFrame) -> CoxRows:
            x = self._encoded(rows)
            relative = np.exp(np.minimum(effects.log_relative_risks(x), MAX_LOG_RISK))
            return CoxRows(effects.terms(x) - effects.centre, relative.T, self._strata(rows))

        return curve_limits(
            self,
            self.baseline,
            effects.inference,
            read,
            question,
            as_frame(frame),
            times,
            level,
            simultaneous,
        )

    def incidence(self, frame: pd.DataFrame, times: ArrayLike, *, given: ArrayLike | None = None) -> Floats:
        """The chance of each cause by each time. With survival they sum to one, except under `fine-gray`.

        Returns:
            An array (rows, causes, times).
        """
        if given is not None and np.any(as_times("given", given)):
            self._refuse_if_fine_gray("incidence with `given`")
        incidence = super().incidence(frame, times, given=given)
        if self.baseline.subdistribution and (over := (incidence.sum(axis=1) > 1).any(axis=1)).any():
            Diagnostic(
                "incidences-over-one",
                f"The causes' incidences add up to more than one in {over.sum():,} row(s), since Fine and "
                "Gray's model fits each by itself.",
                "For curves that agree with each other, use the method 'cox'.",
            ).warn()
        return incidence

    @wraps(Predictor.quantile)
    def quantile(self, frame: pd.DataFrame, probability: float, *, given: ArrayLike | None = None) -> Floats:
        self._refuse_if_fine_gray("quantile")
        return super().quantile(frame, probability, given=given)

    @wraps(Predictor.rmst)
    def rmst(self, frame: pd.DataFrame, horizon: float) -> Floats:
        self._refuse_if_fine_gray("restricted mean")
        area = super().rmst(frame, horizon)
        self._warn_if_past_follow_up(float(horizon), frame)
        self._warn_if_between_steps(None)
        return area

    @wraps(Predictor.along_path)
    def along_path(self, frame: pd.DataFrame, times: ArrayLike, curve: str = "survival") -> Floats:
        if curve != "incidence":
            self._refuse_if_fine_gray(curve)
        values = super().along_path(frame, times, curve)
        frame = as_frame(frame)
        if self.schema.clusters is not None and self.schema.kind.terminal_causes:
            subject = self.schema.columns.read_intervals(frame)[1][self.schema.cluster_codes(frame) == UNSEEN]
            if len(np.unique(subject)) < len(subject):
                Diagnostic(
                    "marginal-path",
                    "In a new cluster, each row of a path takes the mean frailty of survivors whose "
                    "covariates had always been that row's. If they changed, the curve is approximate.",
                ).warn()
        return values

    @wraps(Predictor.evaluate)
    def evaluate(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        with follow_up_allowed_for():
            scores = super().evaluate(*arguments, **keywords)
        self._warn_if_between_steps(scores["time"])
        return scores

    def recalibrate(self, frame: pd.DataFrame, *, slope: bool = False, **keywords: Any) -> Self:
        """This Cox model with its baseline, or that and its slope, refitted to the rows of a new site.

        The baseline is Breslow's, given the linear predictor. The slope is that predictor's coefficient in a
        Cox model of the site, and multiplies every coefficient. The arguments are those of
        `Model.recalibrate`.

        Returns:
            A new model, with the site's own strata. If the site has several clusters, a frailty is refitted
            to them. Its `recalibration` says how far the model moved.
        """
        return type(self)(*recalibrated(self, as_frame(frame), keywords, self._contrasts, fits_slope=slope))

    # Saving.

    def save(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        """Write the model as one directory, atomically, for `load`. It replaces only a model.

        Args:
            private: Whether to leave out every patient's data; see `private`.
        """
        reference_saving.write_reference(path, (self.private() if private else self).contents())

    def private(self, times: ArrayLike = ()) -> Self:
        """This model without any patient's data, as `save(path, private=True)` writes it.

        Its curves step only at round times, where they agree with this model's, and it knows no cluster.

        Args:
            times: More times at which they are to agree.

        Returns:
            A new model.
        """
        return type(self)(*private_contents(self.contents(), as_times("times", times)))

    def contents(self) -> reference_saving.Contents:
        """The fields as they are stored, with all that needs the fitted rows computed."""
        if self._input_features is not None:
            raise InputError(
                "A Cox model of a network's features cannot be saved.", "Fit it to `qs.embed`'s."
            )
        effects = self.effects
        if effects is not None:
            inference = Inference.of(effects.inference, curves=self.has_intervals, tests=self._has_tests)
            effects = replace(effects, inference=inference)
        return reference_saving.Contents(
            self.schema, self.outcome, self.max_time, self.method, self.baseline, effects
        )

    @cached_property
    def _contrasts(self) -> tuple[Contrast, ...]:
        if self.effects is None:
            return ()
        encoder = self.schema.encoder
        return default_contrasts(encoder, self.effects.ends, self.effects.terms.input_count - encoder.width)

    @property
    def _frailty_estimates(self) -> tuple[Floats, Floats] | None:
        effects = self.effects
        if effects is None or effects.frailty_variances is None or effects.log_frailties is None:
            return None
        return effects.frailty_variances, np.exp(effects.log_frailties.T)

    @property
    def _has_tests(self) -> bool:
        columns = 0 if self.effects is None else len(self.effects.centre)
        return self.method == "cox" and self.baseline.steps and 0 < columns <= MAX_COVARIANCE_COLUMNS

    def _why_no_intervals(self) -> str | None:
        if self.effects is None:
            return "a Cox model has them, even with `features=[]`"
        otherwise = "the default model has them, with `intervals=True` / `--intervals`"
        columns = len(self.effects.centre)
        if self.baseline.subdistribution:
            return "the method 'cox' has them for the incidence, and 'fine-gray' does not"
        if not self.baseline.steps or self.schema.kind.recurs or self.schema.clusters is not None:
            return f"with `bounds`, `recurrent` or `frailty` only {otherwise}"
        is_stored = isinstance(self.effects.inference, Inference)
        if is_stored and self.effects.inference.step_means is not None:
            return None
        if (
            is_stored
            or columns > MAX_COVARIANCE_COLUMNS
            or columns * self.baseline.increments.size > MAX_STEP_MEANS
        ):
            return f"it has too many columns, but {otherwise}"
        return None

    def _by_cause(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.causes, names=["cause"]) if self.causes else tables[0]

    def _encoded(self, frame: pd.DataFrame) -> NDArray[np.float32]:
        return encoded(frame, self.schema, self._input_features)

    def _log_relative_risks(self, frame: pd.DataFrame) -> Floats:
        if self.effects is None:
            return np.zeros((self.schema.kind.causes, len(frame)))
        return self.effects.log_relative_risks(self._encoded(frame))

    def _strata(self, frame: pd.DataFrame) -> Indices:
        strata = self.schema.strata
        return np.zeros(len(frame), np.intp) if strata is None else strata.stratum_codes(frame)

    def _refuse_if_fine_gray(self, what: str) -> None:
        if self.baseline.subdistribution:
            raise InputError(
                f"Fine and Gray's model gives each cause's `incidence` from time zero, and no {what}.",
                "For that, fit the method 'cox' to the same `causes`.",
            )

    def _curve(self, name: str, *arguments: Any, **keywords: Any) -> Floats:
        if name in ("survival", "hazard"):
            self._refuse_if_fine_gray(name)
        return super()._curve(name, *arguments, **keywords)

    def _times(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        scaled = super()._times(frame, times)
        self._warn_if_past_follow_up(scaled.max(initial=0) * self.max_time, frame)
        self._warn_if_between_steps(scaled * self.max_time)
        return scaled

    def _warn_if_between_steps(self, times: ArrayLike | None) -> None:
        """Warn if a private model is read between its round times. None stands for every time."""
        if not is_private(self):
            return
        steps = np.union1d(0, self.baseline.times) * self.max_time
        at = np.unique(steps[1] / 2 if times is None else times)
        following = steps[np.searchsorted(steps[:-1], at * (1 - FOLLOW_UP_TOLERANCE))]
        if self.baseline.steps and (following > at * (1 + FOLLOW_UP_TOLERANCE)).any():
            listed = first_few([f"{each:g}" for each in steps[1:]])
            Diagnostic(
                "between-steps",
                f"This private model steps only at round times ({listed}). Between them it keeps the earlier "
                "value, and so understates the risk.",
                "Ask about round times, or make the model with `private(times)` for yours.",
            ).warn()

    def _warn_if_past_follow_up(self, latest: float, frame: pd.DataFrame | None = None) -> None:
        """Warn if follow-up ended before this time: that of the fit, or of some stratum in the frame."""
        end = self.max_time
        where = ""
        ends = self.baseline.ends * self.max_time
        if self.schema.strata is not None and frame is not None and len(frame) and ends.min() < latest <= end:
            strata = self._strata(as_frame(frame))
            first = strata[ends[strata].argmin()]
            end = ends[first]
            where = f" in the stratum {self.schema.strata.labels[first]!r}"
        if latest > end * (1 + FOLLOW_UP_TOLERANCE):
            rule = "no event happens after it" if self.baseline.steps else "the last hazard goes on"
            Diagnostic(
                "past-follow-up",
                f"Follow-up{where} ends at time {end:g}, so this reference cannot know about time "
                f"{latest:g}. It answers as if {rule}.",
                "Ask about earlier times." if where else "Ask about times up to `max_time`.",
            ).warn()


@contextmanager
def follow_up_allowed_for() -> Iterator[None]:
    """A context for the library's own questions, whose answers it uses only within follow-up."""
    with diagnostics.collect("past-follow-up", "incidences-over-one", "between-steps"):
        yield
