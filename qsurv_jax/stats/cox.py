"""The Cox model: cause k has the hazard `h_k(t) exp((x - centre) . coefficients[k] + offset)`.

`fit_cox` is the one entry. It fits exact times by the partial likelihood (`exact_cox`), and interval-censored
ones by the full likelihood (`interval_cox`).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, Indices, Mask, numbers
from qsurv_jax._base.errors import InputError, first_few, whole_number
from qsurv_jax.core.outcome import Outcome, check_exact, check_outcome
from qsurv_jax.core.weights import Weighting, subject_weights
from qsurv_jax.stats.exact_cox import CauseFit, fit_empirical_bayes, fit_ridge
from qsurv_jax.stats.fine_gray import censoring_residuals, competing_rows
from qsurv_jax.stats.firth import fit_firth
from qsurv_jax.stats.frailty_cox import with_frailty
from qsurv_jax.stats.imputation import impute_times
from qsurv_jax.stats.interval_cox import IntervalFit, fit_smooth, fit_unrestricted
from qsurv_jax.stats.partial_likelihood import PartialLikelihood, Ties
from qsurv_jax.stats.terms import Terms


@dataclass(frozen=True)
class Ridge:
    """The penalty `strength / 2 * sum((coefficients * sd) ** 2)`, where `sd` is each column's deviation.

    The default barely moves a coefficient that the data determine. It settles those of collinear columns,
    and of columns that order the events perfectly. With a strength of zero, a fit has no variances.
    """

    strength: float = 1e-4

    def __post_init__(self) -> None:
        if not 0 <= self.strength < np.inf:
            raise InputError(f"A ridge must be finite and not negative, not {self.strength!r}.")


@dataclass(frozen=True)
class EmpiricalBayes:
    """A normal prior for each term, whose variance the marginal likelihood chooses.

    Attributes:
        terms: What made the columns.
        variance_scale: The variance of the effects that is expected beforehand, as a multiple of the usual.
    """

    terms: Terms
    variance_scale: float = 1.0


@dataclass(frozen=True)
class Firth:
    """Firth's penalty, for exact times; see `stats.firth`."""


Penalty = Ridge | EmpiricalBayes | Firth
Product = Callable[[Floats, Floats], Floats]
SLIGHT_RIDGE = Ridge()
MAX_EVENTS_AT_STRENGTH = 1e6
"""With more events a ridge grows in proportion, or rounding error in their information would swamp it."""


def fit_cox(
    x: ArrayLike,
    outcome: Outcome,
    *,
    causes: int | None = None,
    penalty: Penalty = SLIGHT_RIDGE,
    ties: Ties = "breslow",
    offset: Floats | None = None,
    strata: Indices | None = None,
    clusters: Indices | None = None,
    subdistribution: bool = False,
    baseline: Literal["unrestricted", "smooth"] = "unrestricted",
) -> "CoxFit":
    """Fit a proportional-hazards model to each cause.

    Entry times, weights and start/stop rows are respected. Rows of no weight are dropped.

    Args:
        x: The design matrix, (rows, columns). With no columns the baseline is Nelson and Aalen's estimate,
            or for interval-censored times Turnbull's.
        outcome: Exact or interval-censored times.
        causes: How many there are; by default the largest code in `outcome`.
        penalty: The prior of the coefficients. For interval-censored times, `EmpiricalBayes` chooses its
            variances on imputed times, and the coefficients are then fitted to the intervals.
        ties: For exact times, the rule for tied events; see `PartialLikelihood`.
        offset: For exact times, a known part of the log relative risks, as (rows, causes).
        strata: For exact times, each row's stratum, counted from 0. Each has its own baseline.
        clusters: For exact times, each row's cluster, counted from 0. Its rows share a gamma frailty for each
            cause, and the causes' fits are `FrailtyFit`s. `EmpiricalBayes` chooses its variances without it.
        subdistribution: For exact times from zero, whether to fit Fine and Gray's model to each cause.
        baseline: For interval-censored times, the form of the baseline hazard; see `interval_cox`.

    Returns:
        The fitted model.

    References:
        Cox (1972), Journal of the Royal Statistical Society B 34.
        Finkelstein (1986), Biometrics 42.

    >>> fit_cox([[0], [1], [0], [1]], Outcome([4, 1, 2, 3], [0, 1, 1, 1])).coefficients.round(2)
    array([[0.94]])
    """
    x = _checked_design(x, outcome)
    causes = _checked_causes(causes, outcome, penalty)
    if offset is None:
        offset = np.zeros((len(x), causes))
    else:
        check_exact(outcome, "An offset", "imputed times")
    if not outcome.is_exact and not (strata is None and clusters is None):
        raise InputError(
            "A Cox model of interval-censored times can have neither `strata` nor `frailty`.",
            "Make that column a covariate, or fit each group by itself with `where=` / `--where`.",
        )
    strata = np.zeros(len(x), np.intp) if strata is None else strata
    stratum_count = int(strata.max()) + 1
    if not outcome.weight.all():
        weighted = outcome.weight > 0
        x = x[weighted]
        offset = offset[weighted]
        strata = strata[weighted]
        clusters = None if clusters is None else clusters[weighted]
        outcome = outcome[weighted]

    centre = np.average(x, axis=0, weights=outcome.weight)
    z = x - centre
    scale = np.ones(len(centre)) if isinstance(penalty, EmpiricalBayes) else _standardise(z, outcome.weight)
    if isinstance(penalty, Ridge):
        events = outcome.weight[outcome.event > 0].sum()
        penalty = Ridge(penalty.strength * max(events / MAX_EVENTS_AT_STRENGTH, 1))
    if outcome.is_exact:
        by_cause = _fit_each_cause(z, outcome, penalty, ties, offset, strata, subdistribution)
        if clusters is not None:
            by_cause = tuple(with_frailty(z, fit, clusters) for fit in by_cause)
        return CoxFit(z, outcome, centre, scale, ties, offset, strata, stratum_count, by_cause=by_cause)
    fit_jointly = fit_smooth if baseline == "smooth" else fit_unrestricted
    joint = fit_jointly(z, outcome, _interval_precision(z, outcome, penalty, ties, offset))
    return CoxFit(z, outcome, centre, scale, ties, offset, strata, stratum_count, joint=joint)


class Baseline(NamedTuple):
    """The baseline cumulative hazards, those of a row at the centre, as increments.

    Attributes:
        times: Ascending. With exact times these are the event times, at which the curves jump. Otherwise
            each increment is spread over the interval since the time before, or since zero.
        log_increments: Their logarithms, as (times, causes). An increment itself may overflow, where a
            column orders the events perfectly.
    """

    times: Floats
    log_increments: Floats


@dataclass(frozen=True, eq=False)
class CoxFit:
    """A fitted Cox model. Its methods count causes from 1.

    Attributes:
        z: The design matrix as it was fitted, `(x - centre) / scale`.
        outcome: Of the same rows.
        centre: The weighted mean of each column.
        scale: Each column's standard deviation; or under `EmpiricalBayes`, one.
        ties, offset, strata: As given to `fit_cox`. With no strata, every row is in stratum 0.
        stratum_count: How many there are.
        by_cause: For exact times, the fit of each cause to `z`.
        joint: For interval-censored times, the fit of all causes to `z`.
    """

    z: Floats
    outcome: Outcome
    centre: Floats
    scale: Floats
    ties: Ties
    offset: Floats
    strata: Indices
    stratum_count: int
    by_cause: tuple[CauseFit, ...] = ()
    joint: IntervalFit | None = None

    @property
    def coefficients(self) -> Floats:
        """The log hazard ratios for one unit of each column of `x`, as (causes, columns)."""
        if self.joint is not None:
            return self.joint.coefficients / self.scale
        return np.array([fit.coefficients for fit in self.by_cause]) / self.scale

    def baseline(self, *, left_out: bool = False) -> Baseline:
        """The one of the `baselines` that a fit without strata has."""
        (only,) = self.baselines(left_out=left_out)
        return only

    def baselines(self, *, left_out: bool = False) -> list[Baseline]:
        """Each stratum's baseline cumulative hazards. For exact times they are Breslow's estimates.

        Args:
            left_out: For exact times, estimate them given `left_out_risks` in place of the fitted risks.
                Those are as noisy as a new subject's, so this baseline suits new subjects.

        Returns:
            For each stratum, every cause's increments at one set of times: none if it has no event.
        """
        if self.joint is not None:
            with np.errstate(divide="ignore"):
                return [Baseline(self.joint.knots[1:], np.log(self.joint.baseline))]
        steps, positions = self._steps()
        log_increments = np.full((len(steps), len(self.by_cause)), -np.inf)
        for index, fit in enumerate(self.by_cause):
            likelihood = fit.evaluation.likelihood
            evaluation = likelihood.at(fit.left_out_risks(self.z)) if left_out else fit.evaluation
            log_increments[positions[index], index] = evaluation.log_jumps
        times = steps.imag.copy()
        edges = np.searchsorted(steps.real, np.arange(self.stratum_count + 1))
        return [Baseline(times[start:stop], log_increments[start:stop]) for start, stop in pairwise(edges)]

    def baseline_errors(self) -> tuple[Floats, Floats]:
        """For exact times, the `Evaluation.jump_errors` of all the `baselines`' increments, end to end.

        Returns:
            The relative variances, (steps, causes), and the means of `x - centre`, (steps, causes, columns).
        """
        steps, positions = self._steps()
        variances = np.zeros((len(steps), len(self.by_cause)))
        means = np.zeros((*variances.shape, len(self.centre)))
        for index, (fit, at) in enumerate(zip(self.by_cause, positions, strict=True)):
            variances[at, index], means[at, index] = fit.evaluation.jump_errors(self.z)
        return variances, means * self.scale

    def covariance(self, cause: int, robust: Weighting | None = None) -> Floats:
        """The covariance matrix of one cause's coefficients; see `variances`."""
        (matrix,) = self._forms(cause, [np.eye(len(self.centre))], robust, lambda left, right: left.T @ right)
        return (matrix + matrix.T) / 2

    def variances(self, cause: int, contrasts: Iterable[Floats], robust: Weighting | None = None) -> Floats:
        """The variances of linear combinations of one cause's coefficients.

        For a combination c it is `c'Vc`, where V is the inverse of the information plus the prior's
        precision. The robust (sandwich) variance replaces the information within `V (I + P) V` by the
        sum of squares of the subjects' score residuals. With interval-censored times it leaves out P.
        In Fine and Gray's model the residuals allow for the estimated curve of censoring.

        Args:
            cause: Whose coefficients.
            contrasts: The combinations, in blocks of shape (columns, combinations) to bound the memory.
            robust: For the robust variance, what the weights mean. By default the variance is the model's.

        Returns:
            One variance for each combination.

        References:
            Lin and Wei (1989), Journal of the American Statistical Association 84.
        """
        return np.concatenate(list(self._forms(cause, contrasts, robust, partial(np.einsum, "ij,ij->j"))))

    def block_variances(self, terms: Terms) -> Floats:
        """The variance that the fitted priors give to each block's part of the log relative risk.

        It is the sum, over the block's columns, of the coefficient's prior variance times the column's
        variance. So blocks of any width can be compared by it.

        Args:
            terms: Those of the `EmpiricalBayes` penalty.

        Returns:
            An array of (causes, 1 + blocks), whose first column is for the terms in no block.
        """
        if self.joint is not None:
            prior_variance = 1 / self.joint.precision
        else:
            prior_variance = np.array([fit.prior_variance for fit in self.by_cause])
        column_variance = (
            np.einsum("i,ij,ij->j", self.outcome.weight, self.z, self.z) / self.outcome.weight.sum()
        )
        return np.array(
            [np.bincount(terms.block[terms.term], each * column_variance) for each in prior_variance]
        )

    def steps_without_penalty(self) -> Floats:
        """The Newton step that the likelihood alone would take from the fit, `V P b`, with P the precision.

        Returns:
            The change in the coefficients of `z`, as (causes, columns).
        """
        if self.joint is not None:
            gradient = (self.joint.precision * self.joint.coefficients).ravel()
            return (self.joint.covariance @ gradient).reshape(self.joint.coefficients.shape)
        steps = [
            fit.posterior(self.z).covariance_times((fit.coefficients / fit.prior_variance)[:, None])[:, 0]
            for fit in self.by_cause
        ]
        return np.array(steps)

    def left_out_risks(self) -> Floats:
        """Each row's log relative risks had that row been left out; see `CauseFit.left_out_risks`.

        Returns:
            An array of (rows, causes), which includes the offset.
        """
        check_exact(self.outcome, "A leave-one-out risk", "imputed times")
        return np.column_stack([fit.left_out_risks(self.z) for fit in self.by_cause]) + self.offset

    def refitted_risks(self, rows: Mask) -> Floats:
        """Every row's log relative risks had the model been fitted to `rows` alone, by one Newton step.

        The priors stay as they are, and so do the coefficients of a cause that has no event in `rows`.

        Returns:
            An array of (rows, causes), which includes the offset.
        """
        outcome = self.outcome[rows]
        check_exact(self.outcome, "A refit", "imputed times")
        subset = self.z[rows]
        risks = self.offset.copy()
        for index, fit in enumerate(self.by_cause):
            coefficients = fit.coefficients
            failed = outcome.event == index + 1
            if failed.any():
                offset = self.offset[rows, index]
                likelihood = PartialLikelihood(
                    outcome, failed, ties=self.ties, offset=offset, strata=self.strata[rows]
                )
                coefficients = fit.refitted(self.z, subset, likelihood.at(fit.evaluation.risk[rows]))
            risks[:, index] += self.z @ coefficients
        return risks

    def _steps(self) -> tuple[np.ndarray, list[Indices]]:
        """The distinct strata and times of all causes' risk sets, and where each cause's are among them."""
        risk_sets = [fit.evaluation.likelihood.risk_sets for fit in self.by_cause]
        # Complex numbers sort by their real part and then by their imaginary one.
        by_cause = [each.strata + 1j * each.times for each in risk_sets]
        steps = by_cause[0] if len(by_cause) == 1 else np.unique(np.concatenate(by_cause))
        return steps, [np.searchsorted(steps, each) for each in by_cause]

    def _forms(
        self, cause: int, contrasts: Iterable[Floats], robust: Weighting | None, product: Product
    ) -> Iterable[Floats]:
        """For each block of contrasts C, `C'VC` or its diagonal, as `product` gives `A'B` or its diagonal."""
        scaled = (block / self.scale[:, None] for block in contrasts)
        if self.joint is not None:
            return self._joint_forms(self.joint, cause, scaled, robust, product)
        return self._partial_forms(self.by_cause[cause - 1], scaled, robust, product)

    def _partial_forms(
        self, fit: CauseFit, contrasts: Iterable[Floats], robust: Weighting | None, product: Product
    ) -> Iterable[Floats]:
        posterior = fit.posterior(self.z)
        evaluation = fit.evaluation
        for block in contrasts:
            direction = posterior.covariance_times(block)
            form = product(block, direction)
            if robust is not None:
                projected = self.z @ direction
                residuals = evaluation.score_residuals(projected)
                if evaluation.likelihood.competing is not None:
                    residuals += censoring_residuals(evaluation, projected, self.outcome, self.strata)
                influence = influence_by_subject(residuals, self.outcome, robust)
                form += product(influence, influence)
                form -= product(projected, evaluation.information_times(projected))
            yield form

    def _joint_forms(
        self,
        fit: IntervalFit,
        cause: int,
        contrasts: Iterable[Floats],
        robust: Weighting | None,
        product: Product,
    ) -> Iterable[Floats]:
        columns = len(self.centre)
        of_cause = slice((cause - 1) * columns, cause * columns)
        for block in contrasts:
            if robust is None:
                yield product(block, fit.covariance[of_cause, of_cause] @ block)
            else:
                by_row = self.outcome.weight[:, None] * fit.influence[:, of_cause] @ block
                influence = influence_by_subject(by_row, self.outcome, robust)
                yield product(influence, influence)


def influence_by_subject(influence: Floats, outcome: Outcome, weighting: Weighting) -> Floats:
    """The subjects' parts of the rows' weighted `influence`, whose squares add up to its sum's variance."""
    rows = len(outcome)
    sums = scipy.sparse.csr_array((np.ones(rows), (outcome.subject, np.arange(rows)))) @ influence
    if weighting == "counts":  # A frequency weight of w stands for w subjects, each with 1 / w of the sum.
        sums /= np.sqrt(subject_weights(outcome))[:, None]
    return sums


def _fit_each_cause(
    z: Floats,
    outcome: Outcome,
    penalty: Penalty,
    ties: Ties,
    offset: Floats,
    strata: Indices,
    subdistribution: bool = False,
) -> tuple[CauseFit, ...]:
    """Fit the partial likelihood of each cause. Other causes are censoring, unless `subdistribution`."""
    fits = []
    for cause, of_cause in enumerate(offset.T, 1):
        competing = competing_rows(outcome, cause, strata) if subdistribution else None
        likelihood = PartialLikelihood(
            outcome, outcome.event == cause, ties=ties, offset=of_cause, strata=strata, competing=competing
        )
        if isinstance(penalty, Ridge):
            fits.append(fit_ridge(z, likelihood, penalty.strength))
        elif isinstance(penalty, Firth):
            fits.append(fit_firth(z, likelihood, SLIGHT_RIDGE.strength))
        else:
            fits.append(fit_empirical_bayes(z, likelihood, penalty.terms, penalty.variance_scale))
    return tuple(fits)


def _interval_precision(z: Floats, outcome: Outcome, penalty: Penalty, ties: Ties, offset: Floats) -> Floats:
    """The prior precision of each coefficient for interval-censored times, as (causes, columns)."""
    causes = offset.shape[1]
    if isinstance(penalty, Ridge):
        return np.full((causes, z.shape[1]), penalty.strength)
    if isinstance(penalty, Firth):
        check_exact(outcome, "Firth's correction", "the method 'penalised-cox'")
    strata = np.zeros(len(z), np.intp)

    def left_out_risks(exact: Outcome) -> Floats:
        fits = _fit_each_cause(z, exact, penalty, ties, offset, strata)
        return np.column_stack([fit.left_out_risks(z) for fit in fits])

    fits = _fit_each_cause(z, impute_times(outcome, causes, left_out_risks), penalty, ties, offset, strata)
    return 1 / np.array([fit.prior_variance for fit in fits])


def _standardise(z: Floats, weight: Floats) -> Floats:
    """Scale centred columns in place to a variance of one, or zero a constant one. Returns the divisors."""
    span = np.ptp(z, axis=0)
    constant = span == 0
    z[:, constant] = 0
    span[constant] = 1
    z /= span  # Dividing first keeps the squares from overflowing.
    deviation = np.sqrt(np.average(z**2, axis=0, weights=weight))
    deviation[constant] = 1
    z /= deviation
    return span * deviation


def _checked_design(x: ArrayLike, outcome: Outcome) -> Floats:
    check_outcome(outcome)
    design = np.asarray(numbers("x", x), np.float64)
    if design.ndim != 2:
        raise InputError(f"x must be (rows, columns), not {design.shape}.")
    if len(design) != len(outcome):
        raise InputError(f"x has {len(design)} rows and the outcome has {len(outcome)}; give the same rows.")
    finite = np.isfinite(design)
    if not finite.all():
        positions = first_few(np.argwhere(~finite).tolist())
        raise InputError(f"x must be finite; fill or drop the values at {positions}.")
    return design


def _checked_causes(causes: int | None, outcome: Outcome, penalty: Penalty) -> int:
    weighted = outcome.weight > 0
    seen = np.unique(outcome.event[weighted & (outcome.event > 0)])
    if not len(seen):
        raise InputError("No row of positive weight has an event, and a Cox model needs one.")
    largest = int(outcome.event.max())
    causes = whole_number("causes", largest if causes is None else causes, largest)
    unseen = np.setdiff1d(np.arange(1, causes + 1), seen)
    if len(unseen) and outcome.is_exact and not isinstance(penalty, EmpiricalBayes):
        raise InputError(f"No event has cause {unseen[0]}, so its coefficients cannot be estimated.")
    return causes
