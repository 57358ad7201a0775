"""The anchor's proportional part: a penalised Cox model for each cause, with any clear interactions.

The additive model has a linear term for every input and a spline for every numeric covariate, under priors
whose variances the marginal likelihood chooses. Products of two inputs are then added by forward selection on
Bayes factors, and the model is fitted again. A network needs several times as many events to find an
interaction as a test of that one product does.

References:
    Cox (1972), Regression models and life-tables, Journal of the Royal Statistical Society B 34.
    Kass and Raftery (1995), Bayes factors, Journal of the American Statistical Association 90.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Indices, Mask
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.training_data import ColumnBlock, Covariate
from qsurv_jax.methods.anchor.model import MAX_LOG_RISK, Anchor
from qsurv_jax.stats.cox import CoxFit, EmpiricalBayes, fit_cox
from qsurv_jax.stats.exact_cox import CauseFit
from qsurv_jax.stats.laplace import log_bayes_factors
from qsurv_jax.stats.terms import InteractionFactors, Interactions, Terms, within_limit

COHORT_VARIANCE_RATIO = 0.1
"""The prior variance of the difference between two cohorts' effects, as a fraction of the effects' own."""

MAX_SEARCHED_INPUTS = 200
"""More inputs have too many pairs for their rows, so the widest blocks are not searched for interactions."""
PRODUCT_VARIANCE = 0.4**2
"""The prior variance of the coefficient of a product that has an effect."""
LOG_ODDS_PER_ABSOLUTE_FACTOR = 0.5
"""Added to the log prior odds against a product, for each factor that is an absolute deviation."""
SHORTLIST = 12
"""The number of products that get an adjusted score test, and so the most that one cause can add."""
MIN_PRODUCT_SD = 0.5
"""A product is divided by its standard deviation, but by no less than this, lest a rare one be inflated."""


@dataclass(frozen=True, eq=False)
class ProportionalFit:
    """The fitted proportional part, and what it would have predicted for rows that it had not seen.

    Attributes:
        anchor: The anchor with this proportional part.
        leave_one_out: Each row's proportional part had that row been left out, (rows, causes).
        cox: The Cox model, unless the part is zero.
        block_variances: Its `CoxFit.block_variances`, if it has blocks.
    """

    anchor: Anchor
    leave_one_out: Floats
    cox: CoxFit | None = None
    block_variances: Floats | None = None

    @classmethod
    def zero(cls, x: NDArray[np.float32], causes: int) -> Self:
        """The fit of an anchor that reads none of the inputs."""
        anchor = Anchor.proportional(np.zeros((x.shape[1], causes)), np.zeros(causes))
        return cls(anchor, np.zeros((len(x), causes)))

    def refitted_risk(self, rows: Mask) -> Floats:
        """Every row's proportional part had the model been fitted to `rows` alone, as (rows, causes)."""
        if self.cox is None:
            return self.leave_one_out
        return self.cox.refitted_risks(rows).clip(-MAX_LOG_RISK, MAX_LOG_RISK)


def fit_proportional(
    covariates: Sequence[Covariate],
    x: NDArray[np.float32],
    outcome: Outcome,
    causes: int,
    earlier: Anchor | None = None,
    blocks: Sequence[ColumnBlock] = (),
    strata: Indices | None = None,
) -> ProportionalFit:
    """Fit the proportional part of each cause's hazard.

    Args:
        covariates: What the last columns of `x` encode.
        x: The inputs.
        outcome: Exact times, with positive weights on the scale of a likelihood.
        causes: The number of competing causes.
        earlier: An anchor from other rows. It is the offset, and only its slopes and level are corrected.
        blocks: The groups among the columns of `x`, each of which has prior variances of its own.
        strata: Each row's stratum, if there are any.

    Returns:
        The fit, with its leave-one-out predictions.
    """
    offset = None if earlier is None else earlier.risk(x)
    variance_scale = 1.0 if earlier is None else COHORT_VARIANCE_RATIO

    def fit(terms: Terms) -> CoxFit:
        penalty = EmpiricalBayes(terms, variance_scale)
        return fit_cox(
            terms(x), outcome, causes=causes, penalty=penalty, ties="mean-efron", offset=offset, strata=strata
        )

    terms = Terms.fit(covariates, x, outcome.weight, splines=earlier is None, blocks=blocks)
    cox = fit(terms)
    if earlier is None:
        interactions = _find_interactions(x, sum(each.width for each in covariates), terms, cox)
        if interactions is not None:
            terms = terms.with_interactions(interactions)
            cox = fit(terms)

    anchor = _as_anchor(cox, terms, x.shape[1])
    if earlier is not None:
        anchor = replace(earlier, slopes=earlier.slopes + anchor.slopes, level=earlier.level + anchor.level)
    leave_one_out = cox.left_out_risks().clip(-MAX_LOG_RISK, MAX_LOG_RISK)
    return ProportionalFit(anchor, leave_one_out, cox, cox.block_variances(terms) if blocks else None)


def _as_anchor(cox: CoxFit, terms: Terms, inputs: int) -> Anchor:
    """The Cox model as an anchor, in which each term's columns are summed with their coefficients."""
    coefficients = np.ascontiguousarray(cox.coefficients.T)
    widths = [inputs, *(smooth.values.shape[1] for smooth in terms.smooths)]
    slopes, *of_smooths, of_interactions = np.split(coefficients, np.cumsum(widths))
    smooths = tuple(
        smooth._replace(values=smooth.values @ of_smooth)
        for smooth, of_smooth in zip(terms.smooths, of_smooths, strict=True)
    )
    interactions = terms.interactions
    if interactions is not None:
        interactions = interactions._replace(values=interactions.values @ of_interactions)
    return Anchor.proportional(slopes, -cox.centre @ coefficients, smooths, interactions)


def _find_interactions(x: NDArray[np.float32], width: int, terms: Terms, cox: CoxFit) -> Interactions | None:
    """The products that some cause's additive model lacks, or None.

    A factor is one of the last `width` inputs less its mean, or a numeric covariate's absolute deviation from
    its mean. The two factors of a product come from different terms.
    """
    searched = np.arange(x.shape[1] - width, x.shape[1])
    searched = searched[within_limit(terms.block[terms.term[searched]], MAX_SEARCHED_INPUTS)]
    if len(searched) < 2:
        return None
    weight = cox.outcome.weight
    inputs = np.array([*searched, *(smooth.input for smooth in terms.smooths if smooth.input in searched)])
    centres = weight @ x[:, inputs] / weight.sum()
    absolute = np.arange(len(inputs)) >= len(searched)
    factors = InteractionFactors(inputs, centres, absolute)(x)
    pairs = np.argwhere(np.triu(terms.term[inputs, None] != terms.term[inputs]))

    # A pair's kind is how many of its factors are absolute, and how many are in blocks. To allow for
    # multiplicity, the odds against a pair grow with the number of its kind.
    absolute_factors = absolute[pairs].sum(axis=1)
    block_factors = np.count_nonzero(terms.block[terms.term[inputs]][pairs], axis=1)
    kind = 3 * block_factors + absolute_factors
    log_odds_against = np.log(np.bincount(kind)[kind] + 1) + LOG_ODDS_PER_ABSOLUTE_FACTOR * absolute_factors
    selected: set[int] = set()
    for fit in cox.by_cause:
        selected.update(_select_forward(factors, pairs, log_odds_against, cox.z, fit))
    if not selected:
        return None

    pairs = pairs[sorted(selected)]
    columns = factors[:, pairs].prod(axis=-1)
    columns -= weight @ columns / weight.sum()
    sds = np.maximum(np.sqrt(weight @ columns**2 / weight.sum()), MIN_PRODUCT_SD)
    return Interactions(InteractionFactors(inputs[pairs], centres[pairs], absolute[pairs]), np.diag(1 / sds))


def _select_forward(
    factors: Floats, pairs: Indices, log_odds_against: Floats, z: Floats, fit: CauseFit
) -> list[int]:
    """The indices of the pairs whose products are added to one cause's `fit` on the columns `z`.

    Each step adds the product with the highest posterior odds, if they are better than even. Its Bayes factor
    comes from its score and information, adjusted for the additive terms and the products already added.
    """
    if not len(pairs):
        return []
    # Two matrix products screen every pair, with no adjustment.
    squares = factors**2
    rough_score = (factors.T * fit.evaluation.residuals()) @ factors
    rough_information = (squares.T * np.maximum(fit.evaluation.expected(), 0)) @ squares
    screened = log_bayes_factors(rough_score, rough_information, PRODUCT_VARIANCE)[*pairs.T]
    shortlist = np.argsort(log_odds_against - screened, kind="stable")[:SHORTLIST]

    score, information = fit.score_test(z, factors[:, pairs[shortlist]].prod(axis=-1))
    selected: list[int] = []
    for _ in shortlist:
        log_odds = log_bayes_factors(score, np.maximum(np.diag(information), 0), PRODUCT_VARIANCE)
        log_odds -= log_odds_against[shortlist]
        log_odds[selected] = -np.inf
        best = int(log_odds.argmax())
        if not log_odds[best] > 0:
            break
        selected.append(best)
        # Integrate out the new coefficient, which leaves the Schur complement.
        regression = information[best] / (information[best, best] + 1 / PRODUCT_VARIANCE)
        score = score - regression * score[best]
        information = information - np.outer(regression, information[best])
    return shortlist[selected].tolist()
