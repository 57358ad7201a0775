"""Why one row's risk differs from the cohort's: Shapley values, and integrated gradients for its inputs."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, Indices
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import DataWarning, InputError, check_limit, whole_number
from qsurv_jax.analysis import queries
from qsurv_jax.analysis.groups import Groups, chosen_groups, model_columns
from qsurv_jax.core.quadrature import gauss_legendre
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import Predictor

PERMUTATIONS = 256
PERMUTATIONS_WITH_INPUTS = 32
MAX_COVARIATES = 200
MIN_COHORT_ROWS = 20
CELLS_PER_BLOCK = 2**22
PATH_NODES = 16
"""The quadrature nodes on the path of integrated gradients."""
OTHERS = "(all others)"


class Explanation(NamedTuple):
    """Each row's risk, the cohort's, and each covariate's contribution to the difference.

    Risk is the probability of an event by each time; for recurrent events, it is their mean count.

    Attributes:
        contributions: Indexed by the row's label and the time, with a column for each covariate, block and
            input. A line adds up to `risk - cohort_risk`.
        risk: Each row's risk, as (rows, times).
        cohort_risk: The cohort's mean risk, as (times,).
        saliency: With an image column, each pixel's contribution, as (rows, times, height, width). With one
            column of `inputs` for a backbone, the same in its own shapes; whole numbers have no gradient,
            and get None. Declared inputs have none; for bags, see `Model.attention`.
    """

    contributions: pd.DataFrame
    risk: Floats
    cohort_risk: Floats
    saliency: PyTree | None


def explain(
    model: Predictor,
    frame: pd.DataFrame,
    times: ArrayLike,
    *,
    cohort: pd.DataFrame | None = None,
    columns: Iterable[Hashable] | None = None,
    cause: Hashable = None,
    samples: int | None = None,
    seed: int = 0,
) -> Explanation:
    """Each covariate's contribution to each row's risk, as Shapley values.

    Let `v(S)` be the mean risk over the cohort when the covariates `S` take this row's values. The Shapley
    value of covariate `j` is the mean of `v(S + j) - v(S)` over the permutations of the covariates, where `S`
    holds those that come before `j`. It is estimated by sampling permutations and cohort rows. It describes
    the model, and is no causal effect.

    Saliency is by integrated gradients from the cohort's mean input, with the row's own covariates.

    Args:
        model: A fitted model. A block of columns counts as one covariate, and so does each input.
        frame: The rows to explain. Outcomes are not needed.
        times: The times by which risk is counted.
        cohort: The rows to compare with; by default `frame`. A model does not keep its own.
        columns: The covariates, blocks and inputs to tell apart, at most 200; by default all. A block's
            columns may be named singly, and are then taken out of it. The rest count as one.
        cause: With competing risks, the cause whose incidence to explain; by default any event.
        samples: The number of permutations for each row: 256 by default, or 32 with images, scans or bags.
            The error falls as its square root.
        seed: The seed for drawing the permutations and the cohort's rows.

    Returns:
        The `contributions`, `risk`, `cohort_risk` and `saliency`.

    References:
        Strumbelj and Kononenko (2014). Explaining prediction models and individual predictions with feature
        contributions. Knowledge and Information Systems 41.

        Sundararajan, Taly and Yan (2017). Axiomatic attribution for deep networks. ICML.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> found = qs.explain(qs.fit_reference(cohort), cohort[:1], [5], cohort=cohort)
    >>> print(np.allclose(found.contributions.sum(axis=1), found.risk - found.cohort_risk))
    True
    """
    frame = as_frame(frame)
    cohort = frame if cohort is None else as_frame(cohort, "cohort")
    queries.check_rows(model, frame)
    queries.check_rows(model, cohort)
    if cohort is frame:
        _check_default_cohort(len(frame))
    times = queries.chosen_times(model, times)
    random = queries.random_generator(seed)
    if samples is None:
        samples = PERMUTATIONS_WITH_INPUTS if queries.is_slow(model) else PERMUTATIONS
    pairs = (whole_number("samples", samples, 2, 10**6) + 1) // 2
    explained = model_columns(model, frame)
    background = model_columns(model, cohort)
    labels, group_of = _players(explained, chosen_groups(model, columns))

    risk_of = partial(queries.risk, model, times=times, cause=cause)
    risk = risk_of(explained)
    background_risk = risk_of(background)
    weight = queries.case_weights(model, cohort)
    cohort_risk = weight @ background_risk / weight.sum()
    sampled = background.iloc[_systematic_sample(background_risk.mean(axis=1), weight, pairs, random)]
    ranks = _antithetic_permutations(pairs, len(labels), random)
    table = pd.concat([sampled, explained], ignore_index=True)
    with diagnostics.collect(DataWarning):  # They would name rows that the user never had.
        positions = range(len(sampled), len(table))
        values = np.array([_shapley_values(risk_of, table, row, ranks, group_of) for row in positions])

    # The sample's mean risk is not quite the cohort's. The contributions share the remainder by their size.
    remainder = risk - cohort_risk - values.sum(axis=1)
    size = np.abs(values) + 1e-300
    values += remainder[:, None] * size / size.sum(axis=1, keepdims=True)

    saliency = None
    if isinstance(model, Model) and has_saliency(model):
        saliency = integrated_gradients(model, explained, sampled, times, cause)
    return Explanation(_contributions_table(values, frame.index, times, labels), risk, cohort_risk, saliency)


def _check_default_cohort(rows: int) -> None:
    """Refuse, or warn of, rows that are too few to be their own cohort."""
    advice = "Give the rows to compare with, as in `qs.explain(model, row, times, cohort=training_rows)`."
    if rows == 1:
        raise InputError(f"One row is no cohort. {advice}")
    if rows < MIN_COHORT_ROWS:
        Diagnostic("small-cohort", f"These {rows} rows are compared only with each other.", advice).warn()


def _players(table: pd.DataFrame, groups: Groups) -> tuple[list[Hashable], Indices]:
    """The labels of the groups that get a contribution, and the group of each of the table's columns."""
    labels = list(groups)
    if not 0 < len(labels) <= MAX_COVARIATES:
        raise InputError(
            f"1 to {MAX_COVARIATES} covariates can be explained, not {len(labels):,}. Choose with `columns=`."
        )
    # The smaller groups come last, so that a column that was named by itself leaves its block.
    by_size = sorted(enumerate(groups.values()), key=lambda each: -len(each[1]))
    positions = {name: position for position, columns in by_size for name in columns}
    group_of = np.array([positions.get(name, len(labels)) for name in table.columns])
    return [*labels, OTHERS] if len(labels) in group_of else labels, group_of


def _systematic_sample(risk: Floats, weight: Floats, size: int, random: np.random.Generator) -> Indices:
    """Rows at even steps through the cumulative weight, in order of risk, from a random start."""
    order = np.argsort(risk, kind="stable")
    steps = (np.arange(size) + random.uniform(0.01, 0.99)) / size * weight.sum()
    return order[np.searchsorted(np.cumsum(weight[order]), steps)]


def _antithetic_permutations(pairs: int, groups: int, random: np.random.Generator) -> Indices:
    """Each group's rank in random permutations and in their reverses, as (pairs, 2, groups).

    With its reverse, a permutation gives the exact Shapley values of main effects and pairwise interactions.
    """
    ranks = random.permuted(np.tile(np.arange(groups), (pairs, 1)), axis=1)
    return np.stack([ranks, groups - 1 - ranks], axis=1)


def _shapley_values(
    risk_of: Callable[[pd.DataFrame], Floats],
    table: pd.DataFrame,
    row: int,
    ranks: Indices,
    group_of: Indices,
) -> Floats:
    """The Shapley values of the table's `row`, as (groups, times).

    The table's row `i` is turned into `row` one group of columns at a time, in both orders of `ranks[i]`.
    """
    pairs, _, groups = ranks.shape
    step = max(CELLS_PER_BLOCK // (2 * (groups + 1) * table.shape[1]), 1)
    total = np.zeros(1)
    for start in range(0, pairs, step):
        block = ranks[start : start + step]
        background_rows = np.arange(start, start + len(block))[:, None, None]
        is_switched = block[..., None] < np.arange(groups + 1)
        sources = [
            np.where(is_switched[:, :, group], row, background_rows).ravel() for group in range(groups)
        ]
        mixed = {
            name: table[name].array.take(sources[group])
            for name, group in zip(table.columns, group_of, strict=True)
        }
        risk = risk_of(pd.DataFrame(mixed)).reshape(len(block), 2, groups + 1, -1)
        marginal_contributions = np.take_along_axis(np.diff(risk, axis=2), block[..., None], axis=2)
        total = total + marginal_contributions.sum(axis=(0, 1))
    return total / (2 * pairs)


def _contributions_table(
    values: Floats, rows: pd.Index, times: Floats, labels: list[Hashable]
) -> pd.DataFrame:
    """The values (rows, groups, times), with a line for each row and time."""
    index = pd.MultiIndex.from_arrays(
        [rows.to_flat_index().repeat(len(times)), np.tile(times, len(rows))], names=["row", "time"]
    )
    header = pd.Index(labels, name="column", tupleize_cols=False)
    return pd.DataFrame(values.swapaxes(1, 2).reshape(len(index), len(labels)), index, header)


def has_saliency(model: Model) -> bool:
    """Whether the model reads an image, or one column of arrays that all have one shape."""
    inputs = model.schema.inputs
    return inputs is not None and (model.image is not None or not isinstance(inputs, InputSet))


def image_of(model: Model, frame: pd.DataFrame) -> np.ndarray:
    """The images of the rows that have one, as the network reads them."""
    arrays = _input_arrays(model, frame)
    if not isinstance(model.schema.inputs, InputSet):
        return arrays
    image = arrays[str(model.image)]
    return image["values"][image["present"]]


def _input_arrays(model: Model, frame: pd.DataFrame) -> PyTree:
    encoded = model.encode(frame)
    return encoded[0] if model.schema.width else encoded


def integrated_gradients(
    model: Model, frame: pd.DataFrame, cohort: pd.DataFrame, times: Floats, cause: Hashable
) -> PyTree | None:
    """Each input value's contribution to each row's risk, against the cohort's mean input.

    For a risk `F`, an input `x` and the baseline `b`, value `i` contributes

        (x_i - b_i) * integral from 0 to 1 of dF/dx_i(b + a (x - b)) da,

    which is taken by Gauss-Legendre quadrature. The row's covariates stay as they are, and so do any
    inputs beside its image.

    Returns:
        Arrays (rows, times, ...), nested as the inputs are, with None for arrays of whole numbers. An image's
        channels are added up.

    References:
        Sundararajan, Taly and Yan (2017). Axiomatic attribution for deep networks. ICML.
    """
    arrays = _input_arrays(model, cohort)
    cohort_leaves, input_structure = jax.tree.flatten(arrays)
    if isinstance(model.schema.inputs, InputSet):
        image = arrays[str(model.image)]
        [index] = [index for index, leaf in enumerate(cohort_leaves) if leaf is image["values"]]
        baselines = {index: image["values"].sum(axis=0) / np.float32(max(image["present"].sum(), 1))}
    else:
        baselines = {
            index: leaf.mean(axis=0, dtype=np.float32)
            for index, leaf in enumerate(cohort_leaves)
            if jnp.issubdtype(leaf.dtype, jnp.floating)
        }
    if not baselines:
        return None
    size = len(frame) * len(times) * sum(baseline.size for baseline in baselines.values())
    check_limit(
        "predicted values", size, "The saliency", "Explain fewer rows, and give the rest as `cohort=`."
    )
    curve = model.schema.columns.kind.risk_curve
    points, weights = (values.astype(np.float32) for values in gauss_legendre(PATH_NODES))

    @jax.jit
    def attributions(params: PyTree, row: PyTree, time: Array) -> dict[int, Array]:
        # The inputs' leaves come before any covariates, so they have the indices of the baselines.
        copies = jax.tree.map(lambda leaf: jnp.repeat(leaf, PATH_NODES, axis=0), row)
        leaves, structure = jax.tree.flatten(copies)

        def mean_risk(path: dict[int, Array]) -> Array:
            x = jax.tree.unflatten(structure, [path.get(index, leaf) for index, leaf in enumerate(leaves)])
            risk = model.apply(params, x, time, curve, cause=cause)
            return risk.reshape(PATH_NODES, -1).sum(axis=1) @ weights

        gaps = {index: leaves[index] - baseline for index, baseline in baselines.items()}
        path = {index: baseline + (gaps[index].T * points).T for index, baseline in baselines.items()}
        gradients = jax.grad(mean_risk)(path)
        return {index: gradients[index].sum(axis=0) * gaps[index][0] for index in baselines}

    params = model.params
    rows = (model.encode(frame.iloc[[position]]) for position in range(len(frame)))
    found = [[jax.device_get(attributions(params, row, time)) for time in times] for row in rows]
    maps = {index: np.array([[at_time[index] for at_time in row] for row in found]) for index in baselines}
    if model.image is not None:
        return next(iter(maps.values())).sum(axis=-1)
    return jax.tree.unflatten(input_structure, [maps.get(index) for index in range(len(cohort_leaves))])
