"""A Cox reference's covariate effects, and all that its limits and tests need.

Those are computed from the `FittedRows` when they are first asked for. A saved model holds them as an
`Inference`, which has the same attributes and no rows.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.weights import Weighting
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.models.hazard_ratios import Contrast, Ends, differences
from qsurv_jax.models.reference_checks import find_copies
from qsurv_jax.stats.cox import CoxFit
from qsurv_jax.stats.firth import Profile, profile
from qsurv_jax.stats.frailty_cox import FrailtyFit
from qsurv_jax.stats.proportionality import score_tests
from qsurv_jax.stats.terms import Terms

ROWS_PER_BLOCK = 1024
MAX_COVARIANCE_COLUMNS = 2000
MAX_STEP_MEANS = 2**26
"""A wider model keeps no covariance matrix, and one with more steps times columns no limits for curves."""


@dataclass(frozen=True, eq=False)
class Inference:
    """What a Cox model's limits and tests rest on. What the model cannot give is None.

    Attributes:
        errors: The standard error of each contrast in its table of hazard ratios, as (causes, contrasts).
        profiles: Under Firth's correction, each cause's profile of those.
        covariance: Of the coefficients, as (causes, columns, columns).
        step_variances: The variance of each step of the baseline given the coefficients, as (steps, causes).
        step_means: Each step times the mean of `design - centre` in its risk set, (steps, causes, columns).
        tests: Each cause's `score_tests` of proportional hazards, by covariate.
        copies: The groups of covariates that were copies of each other.
    """

    errors: Floats
    profiles: Sequence[Profile] | None
    covariance: Floats | None
    step_variances: Floats | None
    step_means: Floats | None
    tests: Floats | None
    copies: Sequence[Sequence[Hashable]]

    @classmethod
    def of(cls, source: "FittedRows | Inference", *, curves: bool, tests: bool) -> Self:
        """All that the source can give, with or without what limits for curves and the tests need."""
        unwanted = ([] if curves else ["step_variances", "step_means"]) + ([] if tests else ["tests"])
        names = (field.name for field in fields(cls))
        return cls(*(None if name in unwanted else getattr(source, name) for name in names))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A fit with its rows, from which each attribute of an `Inference` is computed on demand.

    Attributes:
        fit: Without its design matrix, which can be twelve times the size of `x` and is rebuilt when needed.
        terms: From inputs to the design matrix.
        x: The rows' inputs, which end with those of the `encoder`.
        contrasts: Those of the table of hazard ratios.
        increments: The baseline's, as (steps, causes).
        robust: For robust variances, what the weights mean; None for the model's own.
        firth: Whether the fit has Firth's correction.
    """

    fit: CoxFit
    terms: Terms
    x: NDArray[np.float32]
    encoder: Encoder
    contrasts: Sequence[Contrast]
    increments: Floats
    robust: Weighting | None
    firth: bool

    @cached_property
    def errors(self) -> Floats:
        if not self.contrasts:
            return np.zeros((len(self._causes), 0))
        return np.array([self.errors_of(cause, self.contrasts) for cause in self._causes])

    def errors_of(self, cause: int, contrasts: Sequence[Contrast]) -> Floats:
        """The standard errors of any contrasts, for a cause counted from 1."""
        variances = self._whole().variances(cause, differences(self.terms, contrasts), self.robust)
        return np.sqrt(np.maximum(variances, 0))

    @cached_property
    def profiles(self) -> list[Profile] | None:
        if not (self.firth and self.contrasts):
            return None
        fit = self._whole()
        contrasts = np.hstack(list(differences(self.terms, self.contrasts))) / fit.scale[:, None]
        return [profile(fit.z, each, contrasts) for each in fit.by_cause]

    @cached_property
    def covariance(self) -> Floats | None:
        if len(self.fit.centre) > MAX_COVARIANCE_COLUMNS:
            return None
        fit = self._whole()
        return np.array([fit.covariance(cause, self.robust) for cause in self._causes])

    @property
    def step_variances(self) -> Floats:
        return self._step_errors[0]

    @property
    def step_means(self) -> Floats:
        return self._step_errors[1]

    @cached_property
    def tests(self) -> Floats:
        fit = self._whole()
        widths = [column.width for column in self.encoder.columns]
        inputs = np.arange(self.x.shape[1] - self.encoder.width, self.x.shape[1])
        covariates = np.split(inputs, np.cumsum(widths, dtype=int))[:-1]
        return np.array(
            [score_tests(each.evaluation, fit.z, fit.outcome, covariates) for each in fit.by_cause]
        )

    @cached_property
    def copies(self) -> list[list[Hashable]]:
        return find_copies(self.encoder.columns, self.x[:, self.x.shape[1] - self.encoder.width :])

    @property
    def _causes(self) -> range:
        return range(1, self.increments.shape[1] + 1)

    @cached_property
    def _step_errors(self) -> tuple[Floats, Floats]:
        variances, means = self._whole().baseline_errors()
        with np.errstate(over="ignore"):
            return variances * self.increments * self.increments, means * self.increments[..., None]

    def _whole(self) -> CoxFit:
        return replace(self.fit, z=(self.terms(self.x) - self.fit.centre) / self.fit.scale)


@dataclass(frozen=True, eq=False)
class CoxEffects:
    """A fitted Cox model as a function of encoded inputs: `coefficients @ (terms(x) - centre)`.

    Attributes:
        coefficients: As (causes, columns).
        ends: What each number's hazard ratio compares.
        ties: The rule for tied events.
        firth: Whether the fit has Firth's correction.
        has_repeated_events: Whether some subject had several events.
        frailty_variances: Of each cause's gamma frailty, if there is one.
        log_frailties: The logarithm of each known cluster's, as (causes, clusters).
    """

    terms: Terms
    centre: Floats
    coefficients: Floats
    ends: Ends
    inference: FittedRows | Inference
    ties: str
    firth: bool
    has_repeated_events: bool
    frailty_variances: Floats | None = None
    log_frailties: Floats | None = None

    @classmethod
    def of(cls, rows: FittedRows, ends: Ends, *, has_repeated_events: bool) -> Self:
        """The effects of a fit."""
        fit = rows.fit
        effects = cls(
            rows.terms, fit.centre, fit.coefficients, ends, rows, fit.ties, rows.firth, has_repeated_events
        )
        return effects.with_frailties_of(fit)

    def with_frailties_of(self, fit: CoxFit) -> Self:
        """These effects with that fit's frailties, or with none if it has none."""
        frailties = [each for each in fit.by_cause if isinstance(each, FrailtyFit)]
        if not frailties:
            return replace(self, frailty_variances=None, log_frailties=None)
        return replace(
            self,
            frailty_variances=np.array([each.variance for each in frailties]),
            log_frailties=np.array([each.log_frailties for each in frailties]),
        )

    def log_relative_risks(self, x: NDArray[np.floating]) -> Floats:
        """Each cause's log hazard ratio against a row at the centre, as (causes, rows)."""
        risks = np.empty((len(self.coefficients), len(x)))
        for start in range(0, len(x), ROWS_PER_BLOCK):
            rows = slice(start, start + ROWS_PER_BLOCK)
            centred = self.terms(x[rows]) - self.centre
            # Unlike BLAS, einsum rounds a row the same anywhere, so equal rows tie.
            risks[:, rows] = np.einsum("cj,ij->ci", self.coefficients, centred)
        return risks

    def log_ratios(self, contrasts: Sequence[Contrast]) -> Floats:
        """The log hazard ratios of these contrasts, as (causes, contrasts)."""
        return np.hstack([self.coefficients @ block for block in differences(self.terms, contrasts)])

    def errors(self, cause: int, contrasts: Sequence[Contrast]) -> Floats | None:
        """Their standard errors, for a cause counted from 1; None if a saved model kept no covariance."""
        if isinstance(self.inference, FittedRows):
            return self.inference.errors_of(cause, contrasts)
        if self.inference.covariance is None:
            return None
        covariance = self.inference.covariance[cause - 1]
        variances = [
            np.sum(each * (covariance @ each), axis=0) for each in differences(self.terms, contrasts)
        ]
        return np.sqrt(np.maximum(np.concatenate(variances), 0))


def marginal_variances(effects: CoxEffects | None, kind: OutcomeKind) -> Floats | None:
    """Each cause's variance of the frailty over which a new cluster is averaged; None with no frailty."""
    if effects is None or effects.frailty_variances is None:
        return None
    # Nobody leaves by a cause that recurs, so its mean frailty stays at one.
    return effects.frailty_variances * kind.is_terminal_cause
