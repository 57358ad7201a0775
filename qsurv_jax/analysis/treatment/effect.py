"""Survival under each arm of a treatment, by augmented inverse probability weighting (AIPW).

Each row gets a pseudo-outcome for each arm, time and quantity: its uncentred influence function. The mean of
the pseudo-outcomes is the estimate, and their spread gives its standard error.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats
from scipy.special import expit, logit

from qsurv_jax._base.arrays import Floats, Indices, Mask, as_times
from qsurv_jax._base.errors import InputError, check_choice, check_limit, whole_number
from qsurv_jax.analysis.treatment.nuisance import RelativeHazards, fit_hazards, fit_propensity
from qsurv_jax.analysis.treatment.subjects import Subjects, warn_of_poor_overlap, warn_of_sparse_arms
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.keywords import TableCall, as_list
from qsurv_jax.io.inputs.choice import with_declarations
from qsurv_jax.methods import METHODS
from qsurv_jax.models.keywords import FitKeywords, checked
from qsurv_jax.stats.half_samples import check_level

MIN_WEIGHT_CAP = 25
"""Stabilised weights are truncated at this, or at the square root of the sample size if that is more."""
MAX_STEPS = 500
"""With more distinct event times in an arm, neighbours are merged."""
MAX_LOGIT_MARGIN = 2.5
"""One event gives a margin of about 2 in log-odds. A wider one means an estimate at the end of its range."""

TABLES_ONLY = "The chance of treatment is modelled on a table's columns alone."
REFUSED = {
    "entry": "With delayed entry or start/stop rows, the rows are not a sample of those who began treatment. "
    "Give a row for each subject, followed from the choice of treatment, with the covariates of that time.",
    "bounds": "The estimator follows each subject to a known time of event or censoring.",
    "intervals": "Its own intervals come from its influence function, and are always given.",
    "validation": "Each fit takes its validation rows from its own training folds.",
    "init": "Each network starts afresh, so that it has not seen the rows that it predicts.",
    "strata": "Leave that column among the covariates, so that the effect is adjusted for it.",
    "frailty": "Leave that column among the covariates, or for intervals by cluster name it as `subject`.",
    "image": TABLES_ONLY,
    "inputs": TABLES_ONLY,
}
ASSUMPTIONS = (
    "This is the treatment's effect only if the covariates were measured before it, and hold every common "
    "cause of treatment and outcome, and of censoring and outcome; if every kind of subject could have been "
    "in each arm; and if the arm was settled at time zero."
)


def adjusted_effect(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    treatment: Hashable,
    times: ArrayLike,
    reference: Hashable | None = None,
    level: float = 0.95,
    folds: int = 5,
    progress: bool = True,
    **keywords: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Survival had everyone been in each arm, and each arm's difference from the reference, with intervals.

    The estimator is cross-fitted AIPW: networks for the outcome and for censoring, and stacked classifiers
    for the treatment, each predict rows that they did not see. It is doubly robust: consistent if the outcome
    model is right, or else the other two. With no covariates it is Kaplan-Meier's, or Aalen-Johansen's.
    Standard errors come from its influence function.

    It is the treatment's effect only under assumptions that the data cannot confirm:

    - The covariates hold every common cause of treatment and outcome, and none follows from the treatment.
    - Given the covariates and the arm, censoring tells nothing of the outcome.
    - Every kind of subject could have been in each arm, and followed to each time (positivity). It warns
      if not.
    - The arm was settled at time zero, and one subject's treatment does not affect another.

    Args:
        frame, time, event: As for `fit`. Delayed entry and start/stop rows are refused.
        treatment: The column of arms: 0/1, true/false, or up to ten labels.
        times: When to compare the arms. Each is also a horizon of the restricted mean survival time.
        reference: The arm that is subtracted. By default 0, false, no, control, placebo or the like; failing
            that the first in order, with a warning.
        level: The intervals' nominal coverage.
        folds: How many folds to cross-fit on.
        progress: Whether to show a progress bar, on standard error.
        keywords: The keywords of `fit`. `features` are the covariates to adjust for, by default all other
            columns. The rows of one `subject` are a cluster.

    Returns:
        A row for each `quantity`, `arm`, `cause` if there are several, and `time`, in rising order. The
        quantities are `survival`, `rmst` and with causes `incidence`; and `survival_difference`,
        `rmst_difference` and `incidence_difference`, which are **`arm` minus `reference`**. Each has its
        `estimate`, `lower`, `upper` and `standard_error`; they are NaN past the end of an arm's follow-up.
        `attrs` has the `covariates` that were adjusted for, the `assumptions`, and the outcome's `reading`.

    References:
        Westling, Luedtke, Gilbert and Carone (2024). Inference for treatment-specific survival curves using
        machine learning. Journal of the American Statistical Association 119, 1541-1553.

    >>> import qsurv_jax as qs
    >>> trial = qs.simulate("crossing", 300)
    >>> table = qs.adjusted_effect(trial, treatment="x", times=0.5)
    >>> table["quantity"].unique().tolist()
    ['survival', 'survival_difference', 'rmst', 'rmst_difference']
    """
    call = checked({**keywords, "frame": frame, "time": time, "event": event})
    for keyword, reason in REFUSED.items():
        if call.get(keyword) is not None:
            raise InputError(f"An adjusted effect takes no `{keyword}`. {reason}")
    if arrays := with_declarations(call).get("inputs"):
        raise InputError(
            f"Column {as_list(arrays)[0]!r} holds arrays. {TABLES_ONLY}",
            "Spread it over columns of numbers, or leave it out with `exclude=` / `--exclude`.",
        )
    if isinstance(call.get("method"), str):  # The driver of folds would take a reference model's name too.
        check_choice("method", call["method"], METHODS)
    check_level(level)
    folds = whole_number("folds", folds, 2, 100)
    seed = call.get("seed", 0)
    cohort = Cohort.from_keywords(cast(TableCall, call))
    subjects = Subjects.of(cohort, treatment, reference, folds, seed)
    times = _checked_times(times, subjects)
    warn_of_sparse_arms(subjects, times)

    # The table has been read by now, so the networks get only the keywords that are about training.
    settings = {name: value for name, value in call.items() if name not in TableCall.__annotations__}
    hazards = fit_hazards(subjects, times[-1], settings, progress=progress)
    propensity = fit_propensity(subjects, np.array([cause.prognostic_score for cause in hazards[1:]]), seed)

    # The cap grows with the cohort, so that the bias of truncation vanishes.
    max_weight = max(MIN_WEIGHT_CAP, np.sqrt(subjects.row_frequencies.sum()))
    arms = [
        pseudo_outcomes(subjects.outcome, arm, in_arm, propensity[arm], hazards, times, max_weight)
        for arm, in_arm in enumerate(subjects.in_arm)
    ]
    warn_of_poor_overlap(subjects, propensity, np.array([arm.uncensored for arm in arms]), times)
    table = _table_of_estimates(subjects, arms, times, level)
    covariates = list(subjects.encoder.features)
    table.attrs = {"covariates": covariates, "assumptions": ASSUMPTIONS, "reading": cohort.reading}
    return table


def _checked_times(times: ArrayLike, subjects: Subjects) -> Floats:
    """The distinct times in rising order, if any of them is within follow-up."""
    values = np.unique(as_times("times", times))
    if not len(values):
        raise InputError("Give at least one time in `times=` / `--times`.")
    size = len(values) * len(subjects.outcome) * len(subjects.arms) * (len(subjects.causes) + 4)
    check_limit("predicted values", size, "The request", "Ask for fewer `times=` / `--times`.")
    if not subjects.is_identified(values).any():
        raise InputError(
            f"Follow-up ends at {subjects.outcome.time.max():g}, before all of `times=` / `--times`. Give "
            "them in the unit of the time column."
        )
    return values


class PseudoOutcomes(NamedTuple):
    """Each row's AIPW pseudo-outcomes for one arm.

    Attributes:
        survival, rmst: As (times, rows).
        incidence: As (times, causes, rows).
        uncensored: The probability of being uncensored, over the arm's marginal one, as (times, rows).
    """

    survival: Floats
    rmst: Floats
    incidence: Floats
    uncensored: Floats


def pseudo_outcomes(
    outcome: Outcome,
    arm: int,
    in_arm: Mask,
    propensity: Floats,
    hazards: Sequence[RelativeHazards],
    times: Floats,
    max_weight: float = np.inf,
) -> PseudoOutcomes:
    """Each row's pseudo-outcomes, whose means estimate the curves had everyone been in `arm`.

    Let `p` be the row's propensity, `G` its probability of being uncensored so far, `h_c` its discrete hazard
    of cause `c`, `Y` whether it is at risk in this arm, and `dN_c` whether it has that cause now. At each
    event time, this much of its pseudo-outcome `S` for survival moves to that for the incidence of `c`:

        S h_c + Y / (p G) (dN_c - h_c).

    Summed over time, that is the AIPW estimator with its censoring martingale term. In this recursive form
    nothing is divided by a survival curve.

    Args:
        outcome: The outcomes of all the rows.
        arm: The arm's index in `hazards`.
        in_arm: Whether each row was in the arm.
        propensity: Each row's probability of that.
        hazards: The relative hazards of censoring, and then of each cause. Baselines are fitted here.
        times: Increasing times at which to read the curves.
        max_weight: The cap on stabilised weights: on `1 / (p G)`, over its value with no covariates.

    References:
        Robins and Rotnitzky (1992). Recovery of information and adjustment for dependent censoring using
        surrogate markers. In AIDS Epidemiology: Methodological Issues.
    """
    censoring, *cause_hazards = hazards
    causes = np.arange(1, len(hazards))
    rows = np.flatnonzero(in_arm)
    steps, last_step = _time_steps(outcome[rows], times)
    # In order of exit, with events before censoring, each risk set is a tail of the arm's rows.
    exit_rank = 2 * last_step + (outcome.event[rows] == 0)
    rows = rows[np.argsort(exit_rank)]
    starts = np.searchsorted(np.sort(exit_rank), np.arange(2 * len(steps) + 1))
    weight = outcome.weight[rows]
    arm_proportion = weight.sum() / outcome.weight.sum()
    # Hajek's normalisation: the arm's inverse weights add up to the whole cohort.
    propensity = propensity * (weight @ (1 / propensity[rows])) / outcome.weight.sum()

    survival = np.ones(len(outcome))
    rmst = np.zeros(len(outcome))
    incidence = np.zeros((len(causes), len(outcome)))
    uncensored = np.ones(len(outcome))
    marginal_uncensored = 1.0
    readings = []
    for step, (now, width) in enumerate(zip(steps, np.diff(steps, prepend=0), strict=True)):
        first_failing, first_censored, first_staying = starts[2 * step : 2 * step + 3]
        rmst = rmst + survival * width
        if first_failing < first_censored:
            at_risk = rows[first_failing:]
            fails_now = np.arange(first_failing, len(rows)) < first_censored
            failed = (outcome.event[at_risk] == causes[:, None]) & fails_now
            hazard = _discrete_hazards(cause_hazards, arm, at_risk, weight[first_failing:], failed)
            floor = arm_proportion * marginal_uncensored / max_weight
            observation_probability = np.maximum(propensity[at_risk] * uncensored[at_risk], floor)
            increment = survival * hazard
            increment[:, at_risk] += (failed - hazard[:, at_risk]) / observation_probability
            survival = survival - increment.sum(axis=0)
            incidence = incidence + increment
        if now in times:
            readings.append((survival, rmst, incidence, uncensored / marginal_uncensored))
        if first_censored < first_staying < len(rows):
            at_risk = rows[first_censored:]
            censored = np.arange(first_censored, len(rows)) < first_staying
            [hazard] = _discrete_hazards([censoring], arm, at_risk, weight[first_censored:], censored[None])
            uncensored = uncensored * (1 - hazard)
            marginal_uncensored *= 1 - np.average(censored, weights=weight[first_censored:])
    return PseudoOutcomes(*map(np.array, zip(*readings, strict=True)))


def _time_steps(outcome: Outcome, times: Floats) -> tuple[Floats, Indices]:
    """The times at which the curves move or are read, and the last of them at which each row is at risk."""
    time = outcome.time.copy()
    failed = (outcome.event > 0) & (outcome.time <= times[-1])
    if len(np.unique(time[failed])) > MAX_STEPS:
        # Events move to their bin's median, which leaves many ties where they are. None crosses a reading.
        edges = np.quantile(time[failed], np.linspace(0, 1, MAX_STEPS), method="inverted_cdf")
        bin_of = np.unique(np.searchsorted(np.union1d(edges, times), time[failed]), return_inverse=True)[1]
        sizes = np.bincount(bin_of)
        medians = np.sort(time[failed])[np.cumsum(sizes) - sizes // 2 - 1]
        time[failed] = medians[bin_of]
    steps = np.unique(np.concatenate([[0], time[failed], times]))
    return steps, np.where(time > times[-1], len(steps), np.searchsorted(steps, time, "right") - 1)


def _discrete_hazards(
    hazards: Sequence[RelativeHazards], arm: int, at_risk: Indices, weight: Floats, exited: Mask
) -> Floats:
    """Every row's probability of each type of exit at one step, as (types, rows).

    A row whose relative hazards sum to `r` exits with probability `1 - exp(-b r)`. The baseline `b` makes the
    expected number of exits from the risk set equal the observed one. This has the form of Kalbfleisch and
    Prentice's baseline, which allows ties; with no covariates it is Kaplan-Meier's.

    Args:
        hazards: The relative hazards of each type.
        arm: The arm's index in them.
        at_risk: The rows in the risk set.
        weight: Their case weights.
        exited: Which of them exit at this step, as (types, rows at risk).

    References:
        Kalbfleisch and Prentice (1973). Marginal likelihoods based on Cox's regression and life model.
        Biometrika 60.
    """
    # A type with no exits gets no hazard, whatever period is read for it.
    periods = [each.period[at_risk[rows]].max(initial=0) for each, rows in zip(hazards, exited, strict=True)]
    rates = np.array([each.values[arm, period] for each, period in zip(hazards, periods, strict=True)], float)
    observed = exited @ weight
    rates *= (observed / (rates[:, at_risk] @ weight))[:, None]  # Breslow's baseline for each type.
    total = rates.sum(axis=0)
    if exited.any(axis=0).all():
        return rates / total

    exposure = total[at_risk]
    # The expected number is concave in `b`, so Newton's steps rise to the root from Breslow's value of one.
    baseline = optimize.newton(
        lambda b: weight @ -np.expm1(-b * exposure) - observed.sum(),
        x0=1.0,
        fprime=lambda b: weight @ (exposure * np.exp(-b * exposure)),
        rtol=1e-8,
        maxiter=100,
        disp=False,
    )
    return -np.expm1(-baseline * total) * rates / total


class Quantity(NamedTuple):
    """Something to be estimated in each arm.

    Attributes:
        name: Its name in the table.
        cause: The cause of an incidence; otherwise None.
        values: Its pseudo-outcomes, as (arms, times, rows).
        maximum: The top of its range at each time. The bottom is zero.
    """

    name: str
    cause: Hashable
    values: Floats
    maximum: Floats


def _table_of_estimates(
    subjects: Subjects, arms: Sequence[PseudoOutcomes], times: Floats, level: float
) -> pd.DataFrame:
    """Each arm's quantities and their differences from the reference's, with Wald limits."""
    degrees_of_freedom = max(subjects.cluster_frequencies.sum() - len(arms), 1)
    critical = stats.t.ppf((1 + level) / 2, degrees_of_freedom)
    identified = subjects.is_identified(times)

    def part(
        name: str, arm: Hashable, reference: Hashable, cause: Hashable, **numbers: Floats
    ) -> pd.DataFrame:
        labels = {"quantity": name, "arm": arm, "reference": reference, "cause": cause}
        return pd.DataFrame([labels] * len(times), dtype=object).assign(time=times, **numbers)

    parts = []
    for name, cause, values, maximum in _quantities(subjects, arms, times):
        means = np.average(values, axis=2, weights=subjects.outcome.weight)
        means = np.where(identified, np.clip(means, 0, maximum), np.nan)
        for arm, label in enumerate(subjects.arms):
            error = _standard_error(subjects, values[arm])
            lower, upper = _logit_limits(means[arm], critical * error, maximum)
            numbers = {"estimate": means[arm], "lower": lower, "upper": upper, "standard_error": error}
            parts.append(part(name, label, None, cause, **numbers))
        for arm, label in enumerate(subjects.arms[1:], 1):
            difference = means[arm] - means[0]
            error = _standard_error(subjects, values[arm] - values[0])
            margin = critical * error
            lower, upper = np.clip([difference - margin, difference + margin], -maximum, maximum)
            numbers = {"estimate": difference, "lower": lower, "upper": upper, "standard_error": error}
            parts.append(part(f"{name}_difference", label, subjects.arms[0], cause, **numbers))

    table = pd.concat(parts, ignore_index=True).astype({"quantity": str})
    table["standard_error"] = table["standard_error"].where(table["estimate"].notna())
    return table if subjects.causes else table.drop(columns="cause")


def _quantities(subjects: Subjects, arms: Sequence[PseudoOutcomes], times: Floats) -> Iterator[Quantity]:
    ones = np.ones(len(times))
    yield Quantity("survival", None, np.array([arm.survival for arm in arms]), ones)
    yield Quantity("rmst", None, np.array([arm.rmst for arm in arms]), times)
    for index, cause in enumerate(subjects.causes):
        yield Quantity("incidence", cause, np.array([arm.incidence[:, index] for arm in arms]), ones)


def _standard_error(subjects: Subjects, values: Floats) -> Floats:
    """The cluster-robust standard error of the weighted mean of pseudo-outcomes, which are (times, rows).

    With `U_k` the sum over cluster `k` of `w_i (value_i - mean) / sum(w)`, the variance from `n` clusters is
    `n / (n - 1) * sum_k U_k^2`. A frequency weight counts as that many clusters.

    References:
        Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73.
    """
    outcome = subjects.outcome
    mean = np.average(values, axis=1, weights=outcome.weight)
    influence = (values - mean[:, None]) * (outcome.weight / outcome.weight.sum())
    totals = np.array([np.bincount(outcome.subject, at_time) for at_time in influence])
    frequencies = subjects.cluster_frequencies
    clusters = frequencies.sum()
    return np.sqrt(totals**2 @ (1 / frequencies) * clusters / (clusters - 1))


def _logit_limits(estimate: Floats, margin: Floats, maximum: Floats) -> Floats:
    """Lower and upper limits that are symmetric in `logit(estimate / maximum)`, by the delta method.

    An estimate at either end of its range gets `estimate +- margin` instead, cut to that range.
    """
    signs = np.array([[-1], [1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        proportion = estimate / maximum
        logit_margin = margin / maximum / (proportion * (1 - proportion))
        limits = maximum * expit(logit(proportion) + signs * logit_margin)
    return np.where(logit_margin < MAX_LOGIT_MARGIN, limits, np.clip(estimate + signs * margin, 0, maximum))
