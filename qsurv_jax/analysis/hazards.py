"""Summaries of a model's hazard over time: hazard ratios, permutation importance, and clusters of curves."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.errors import DataWarning, InputError, check_choice, whole_number
from qsurv_jax.analysis import queries
from qsurv_jax.analysis.groups import chosen_groups, model_columns
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.encoding.scaling import typical_range
from qsurv_jax.io.tables import cells
from qsurv_jax.models.intervals import half_sample_answers
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import Reference
from qsurv_jax.models.reference_checks import warn_of_copies
from qsurv_jax.stats.half_samples import LOG, Spread, check_level

# Ratios and importances are means over a sample of the rows.
MIN_SAMPLED_ROWS = 16
MAX_SAMPLED_ROWS = 1000
MAX_SAMPLED_IMAGES = 64
# One call predicts no more altered copies of those rows than this.
MAX_PREDICTED_ROWS = 40_000
MAX_PREDICTED_IMAGES = 1024
MAX_CLUSTERED_ROWS = 5000
# Copies among the columns are looked for in about this many rows.
MIN_ROWS_FOR_COPIES = 50
MAX_ROWS_FOR_COPIES = 2000
CELLS_PER_BLOCK = 2**23
ROWS_PER_BLOCK = 20_000


def hazard_ratio(
    model: Predictor,
    frame: pd.DataFrame,
    column: Hashable,
    values: Iterable[object] | None = None,
    times: ArrayLike | None = None,
    *,
    cause: Hashable = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The hazard ratio over time for a change in one covariate, the others held as they are.

    It is the geometric mean over rows of `h(t | column = value) / h(t | column = reference)`: the contrast of
    two points on the partial dependence of the log hazard. Under a linear Cox model it is the usual constant.
    It describes the model and is no causal effect. A fixed sample of at most 1,000 rows is used, or 64 with
    images, scans or bags.

    Args:
        model: A fitted model.
        frame: The rows that supply the other covariates. Outcomes are not needed.
        column: The covariate.
        values: The reference, then the values to set against it. By default the lower and upper quartile
            in `frame`, or the first category, as in `Reference.hazard_ratios`, and each of the others.
        times: By default 100, from the 1st to the 98th percentile of the fit's event times.
        cause: With competing risks, the cause whose hazard to use; by default that of any event.
        level: The confidence level.

    Returns:
        A row for each value and time, with the columns `time`, `reference`, `value` and `hazard_ratio`,
        which is NaN where the hazard is zero. A model with intervals adds pointwise limits, `lower` and
        `upper`; so does a Cox model, for one cause. An ensemble adds `member_min` and `member_max`: how far
        its members disagree, which is not a confidence interval.

    References:
        Friedman (2001). Greedy function approximation: a gradient boosting machine. Annals of Statistics 29.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("crossing", 300)
    >>> ratios = qs.hazard_ratio(qs.fit_reference(cohort), cohort, "x", times=[0.2, 1])
    >>> ratios[["time", "reference", "value"]].to_numpy().tolist()
    [[0.2, 0.0, 1.0], [1.0, 0.0, 1.0]]
    """
    frame = queries.check_rows(model, frame)
    check_level(level)
    times = queries.chosen_times(model, times)
    covariate = queries.find_covariate(model, column)
    name = cells.find_column(frame, covariate.name)
    weight = queries.case_weights(model, frame)
    if values is None:
        values = _default_values(covariate, frame[name], weight)
    else:
        values = _checked_values(covariate, values)
    warn_of_shared_effects(model, frame, [covariate.name])
    budget = MAX_SAMPLED_IMAGES if queries.is_slow(model) else MAX_PREDICTED_ROWS // len(values)
    rows = queries.sample_rows(weight, int(np.clip(budget, MIN_SAMPLED_ROWS, MAX_SAMPLED_ROWS)), seed=0)
    sample = frame.iloc[rows].copy()

    members = queries.members(model)
    half_samples = model.halves if isinstance(model, Model) else ()
    hazard_of = partial(queries.smoothed_hazard, frame=sample, times=times, cause=cause)
    mean_log = partial(_mean_log_hazard, weight=weight[rows])
    mean_logs = []
    for value in values:
        sample[name] = value
        hazards = [hazard_of(member) for member in members]
        of_ensemble = mean_log(np.mean(hazards, axis=0))
        of_half_samples = map(mean_log, half_sample_answers(half_samples, hazard_of))
        mean_logs.append([of_ensemble, *map(mean_log, hazards), *of_half_samples])
    # From (values, fits, times) to a row for each fit, laid out as the table's rows are.
    ratios = np.hstack(list(np.exp(np.subtract(mean_logs[1:], mean_logs[0]))))
    [estimate], member_ratios, half_sample_ratios = np.split(ratios, [1, 1 + len(members)])

    table = pd.DataFrame({"time": np.tile(times, len(values) - 1), "reference": values[0]})
    table["value"] = [value for value in values[1:] for _ in times]
    table["hazard_ratio"] = estimate
    if half_samples:
        spread = Spread(estimate, half_sample_ratios, LOG)
        table["lower"], table["upper"] = spread.limits(spread.multiple(level))
    elif isinstance(model, Reference):
        # Its log hazard is additive in the covariates, so any one row gives the ratio of all.
        altered = sample.iloc[[0] * len(values)].copy()
        altered[name] = values
        limits = model.ratio_limits(altered, cause, level)
        if limits is not None:
            table[["lower", "upper"]] = np.repeat(limits, len(times), axis=0)
    if len(members) > 1:
        table["member_min"] = member_ratios.min(axis=0)
        table["member_max"] = member_ratios.max(axis=0)
    return table


def warn_of_shared_effects(model: Predictor, frame: pd.DataFrame, asked: list[Hashable]) -> None:
    """Warn if these covariates are copies of others: in a reference's own rows, or else in the frame's."""
    if isinstance(model, Reference):
        model.warn_of_copies(asked)
    elif len(frame) >= MIN_ROWS_FOR_COPIES:
        encoder = model.schema.encoder
        with diagnostics.collect(DataWarning):  # The predictions give those that are of the rows.
            x = encoder.transform(frame.iloc[:: max(len(frame) // MAX_ROWS_FOR_COPIES, 1)])
        warn_of_copies(encoder.columns, x, asked)


def _default_values(covariate: Column, series: pd.Series, weight: Floats) -> list[object]:
    """The reference, and then the values to set against it."""
    if covariate.kind == "categorical":
        # A column with one category is a tick box, so filled is set against empty.
        return [*covariate.levels] if len(covariate.levels) > 1 else [np.nan, *covariate.levels]
    ends = typical_range(covariate.numbers(series), weight)
    if not ends:
        raise InputError(
            f"Column {covariate.name!r} does not vary in these rows. Give two values with `values=`."
        )
    return list(ends)


def _checked_values(covariate: Column, values: Iterable[object]) -> list[object]:
    """The user's values as a list, if there are at least two and the covariate can take them."""
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    listed: list[object] = list(values) if is_several else [values]
    if len(listed) < 2:
        raise InputError(f"`values` must list the reference and at least one other value; got {values!r}.")
    if covariate.kind == "categorical":
        for value in listed:
            if not (covariate.missing and pd.isna(value)):
                check_choice(f"category of {covariate.name!r}:", cells.label(value), covariate.categories)
    elif not np.isfinite(cells.numbers(pd.Series(listed))[0]).all():
        raise InputError(f"`values` must be finite numbers, as column {covariate.name!r} is; got {listed!r}.")
    return listed


def _mean_log_hazard(hazard: Floats, weight: Floats) -> Floats:
    return np.average(_log_hazard(hazard), axis=0, weights=weight)


def _log_hazard(hazard: Floats) -> Floats:
    """The log of (rows, times); NaN at a time when no row has any hazard. Other zeros are underflows."""
    largest = hazard.max(axis=0)
    floor = np.where(largest > 0, largest * 1e-30, np.nan)
    return np.log(np.maximum(hazard, floor))


def importance(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike | None = None,
    *,
    columns: Iterable[Hashable] | None = None,
    cause: Hashable = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The permutation importance of each covariate, block and input for the log hazard, at each time.

    A row takes the covariate's value from another row at random. With `d` the change in its log hazard,
    importance is `sqrt(mean(d ** 2) / 2)`: under a linear Cox model, the coefficient's size times the
    covariate's standard deviation. It measures what the model relies on, not whether that helps. With
    independent covariates, its square is Jansen's estimate of the total-effect variance. A block's columns
    all come from the one other row, and so do an input's.

    Up to 1,000 pairs of rows are drawn, by their case weights; fewer on wide tables and images, so that
    no more than 40,000 altered rows, or 1,024 with images, scans or bags, are predicted.

    Args:
        model: A fitted model.
        frame: The rows. Outcomes are not needed.
        times: By default 100, from the 1st to the 98th percentile of the fit's event times.
        columns: The covariates, blocks and inputs to measure; by default all. A block's columns may be named
            singly. At most 2,500, or 64 with images, scans or bags.
        cause: With competing risks, the cause whose hazard to use; by default that of any event.
        seed: The seed for drawing the pairs.

    Returns:
        A table with a row for each time and a column for each of those.

    References:
        Breiman (2001). Random forests. Machine Learning 45.

        Jansen (1999). Analysis of variance designs for model output. Computer Physics Communications 117.
    """
    frame = queries.check_rows(model, frame)
    times = queries.chosen_times(model, times)
    table = model_columns(model, frame)
    measured = chosen_groups(model, columns)
    budget = MAX_PREDICTED_IMAGES if queries.is_slow(model) else MAX_PREDICTED_ROWS
    if len(measured) > budget // MIN_SAMPLED_ROWS:
        raise InputError(
            f"Importance is measured for at most {budget // MIN_SAMPLED_ROWS:,} covariates at a time, not "
            f"{len(measured):,}. Choose some with `columns=`."
        )

    pairs = min(budget // max(len(measured), 4), MAX_SAMPLED_ROWS)
    weight = queries.case_weights(model, frame)
    rows, donors = queries.random_generator(seed).choice(len(frame), (2, pairs), p=weight / weight.sum())
    before = _log_hazard(queries.smoothed_hazard(model, table.iloc[rows], times, cause))
    groups = list(map(set, measured.values()))
    values = np.empty((len(measured), len(times)))
    # Many altered copies share a table, since reading a wide one costs more than its rows do.
    step = max(CELLS_PER_BLOCK // (pairs * (table.shape[1] + model.schema.feature_count + len(times))), 1)
    for start in range(0, len(groups), step):
        block = slice(start, start + step)
        altered = _permuted_copies(table, groups[block], rows, donors)
        with diagnostics.collect(DataWarning):  # They would name rows that the user never had.
            after = _log_hazard(queries.smoothed_hazard(model, altered, times, cause))
        change = after.reshape(-1, pairs, len(times)) - before
        values[block] = np.sqrt(np.mean(change**2, axis=1) / 2)
    names = pd.Index(list(measured), name="column", tupleize_cols=False)
    return pd.DataFrame(values.T, index=pd.Index(times, name="time"), columns=names)


def _permuted_copies(
    table: pd.DataFrame, groups: Sequence[set[Hashable]], rows: Indices, donors: Indices
) -> pd.DataFrame:
    """A copy of `rows` for each group of columns, in which those columns come from the `donors`."""
    columns = {}
    for name in table.columns:
        sources = np.concatenate([donors if name in group else rows for group in groups])
        columns[name] = table[name].array.take(sources)
    return pd.DataFrame(columns)


class HazardClusters(NamedTuple):
    """Groups of rows whose predicted hazard curves are alike.

    Attributes:
        labels: Each row's cluster, from 0 for the lowest mean hazard.
        centres: Each cluster's mean hazard, as (clusters, times).
        times: The times of the curves.
    """

    labels: NDArray[np.int64]
    centres: Floats
    times: Floats


def hazard_clusters(
    model: Predictor, frame: pd.DataFrame, times: ArrayLike | None = None, *, clusters: int = 3, seed: int = 0
) -> HazardClusters:
    """K-means clusters of the rows' predicted hazard curves, in order of their mean hazard.

    The centres minimise the weighted sum of squared distances from at most 5,000 rows' curves; every row gets
    a label. With competing risks the hazard is that of any event.

    Args:
        model: A fitted model.
        frame: The rows. Outcomes are not needed.
        times: By default 100, from the 1st to the 98th percentile of the fit's event times.
        clusters: How many to find. There are fewer if the rows have fewer distinct curves.
        seed: The seed for the sample of rows and for the starts of k-means.

    Returns:
        Each row's cluster in `labels`, the `centres` as (clusters, times), and the `times`.

    References:
        Lloyd (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory 28.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> labels, centres, times = qs.hazard_clusters(qs.fit_reference(cohort), cohort)
    >>> labels.shape, centres.shape
    ((300,), (3, 100))
    """
    from sklearn.cluster import KMeans  # It is slow to import, and nothing else here needs it.

    frame = queries.check_rows(model, frame)
    times = queries.chosen_times(model, times)
    clusters = whole_number("clusters", clusters, 1, 1000)
    weight = queries.case_weights(model, frame)
    rows = queries.sample_rows(weight, MAX_CLUSTERED_ROWS, seed)
    is_sample = len(rows) < len(frame)
    hazard = queries.smoothed_hazard(model, frame.iloc[rows] if is_sample else frame, times)

    scale = hazard.mean() or 1.0  # So that the unit of time does not matter.
    distinct = len(np.unique(np.round(hazard / scale, 4), axis=0))
    k_means = KMeans(min(clusters, distinct), n_init=10, tol=0, random_state=seed)
    labels = k_means.fit_predict(hazard / scale, sample_weight=weight[rows])
    if is_sample:
        starts = range(0, len(frame), ROWS_PER_BLOCK)
        blocks = (frame.iloc[start : start + ROWS_PER_BLOCK] for start in starts)
        hazards = (queries.smoothed_hazard(model, block, times) for block in blocks)
        labels = np.concatenate([k_means.predict(each / scale) for each in hazards])

    order = np.argsort(k_means.cluster_centers_.mean(axis=1))
    centres = np.maximum(k_means.cluster_centers_[order], 0) * scale
    return HazardClusters(np.argsort(order)[labels], centres, times)
