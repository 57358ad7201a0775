"""Probes: what a user's code computes on fixed inputs. Code that computes the same passes for the same."""

import math
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from qsurv_jax._base.streams import Keys, call_reader, key_at
from qsurv_jax._compat.methods import steps_of
from qsurv_jax._jax.precision import full_precision, users_precision
from qsurv_jax._jax.programs import Program, default_devices
from qsurv_jax.core.blocks import INPUT_ROWS_PER_BLOCK, Inputs, block_pieces, blocks
from qsurv_jax.core.fitted import Fitted, embeddings
from qsurv_jax.core.method import AnyBatch, AnyState, Method
from qsurv_jax.networks.backbones import backbone_only
from qsurv_jax.networks.initialisation import Variables, initial_shapes
from qsurv_jax.training.batches import gather_batch, outcome_matrix
from qsurv_jax.training.dataset import ArrayInputs
from qsurv_jax.training.descriptions import data_checksums
from qsurv_jax.training.run import Run

Result = list[list[float]]
"""Some vectors, each of which is compared on its own scale."""
Probes = dict[str, Result | str]
"""From a phrase for what was computed to its result, or to the error that it raised."""

BACKBONE = "what the backbone computes"
BACKBONE_IN_TRAINING = "what the backbone computes in training"

TOLERANCE = 1e-3
LOOSE_TOLERANCE = 0.02
"""For results from another `environment`, which rounds otherwise."""
TABLE_ROWS = 64
TRAINING_INPUT_ROWS = 4
INPUT_VALUES = 61
"""A prime, so that an input which repeats these values has no two rows alike."""
TIMES = 4
MAX_OPTIMIZER_STEPS = 20_000
OPTIMIZER_STAGES = 32
GRADIENT_SCALES = (0.1, 0.001, 3.0, 0.03, 1.0, 0.01, 0.3)
"""The optimiser is given gradients of each size in turn, so that clipping shows."""
READ_KEYS = 4
REPEATED_READS = 4


def environment() -> str:
    """What decides how results are rounded."""
    return f"{default_devices()[0].device_kind}, {platform.machine()}, {jax.__version__}, {users_precision()}"


def agree(stored: Result, found: Result, tolerance: float = TOLERANCE) -> bool:
    """Whether each value is within the tolerance, relative to its own size plus its vector's mean size."""
    return list(map(len, stored)) == list(map(len, found)) and all(
        np.allclose(now, was, rtol=tolerance, atol=tolerance * np.abs(was).mean())
        for was, now in zip(stored, found, strict=True)
        if was
    )


class ProbeRows(NamedTuple):
    """Rows with realistic values, which are no subject's.

    Attributes:
        x: Each column holds the quantiles of a column of covariates, in an order of its own.
        input_values: For each array of the inputs, quantiles of its values, which are repeated to fill it.
    """

    x: NDArray[np.float32]
    input_values: Result

    @classmethod
    def of(cls, x: NDArray[np.float32], inputs: Inputs | None) -> Self:
        """The probe rows of these training rows."""
        if inputs is None:
            return cls(_shuffled_quantiles(x, TABLE_ROWS), [])
        with closing(inputs.batches(0, _evenly_spaced(len(x), READ_KEYS)[None], None)) as batches:
            leaves = [np.asarray(leaf, float).reshape(-1, 1) for leaf in jax.tree.leaves(next(batches))]
        values = [_shuffled_quantiles(leaf, INPUT_VALUES).ravel().tolist() for leaf in leaves]
        return cls(_shuffled_quantiles(x, INPUT_ROWS_PER_BLOCK), values)

    @classmethod
    def made_up(cls, width: int, inputs: PyTree) -> Self:
        """Probe rows for a model whose training rows are not at hand, given any batch of its inputs."""
        random = np.random.default_rng(0)
        x = random.normal(size=(TABLE_ROWS if inputs is None else INPUT_ROWS_PER_BLOCK, width))
        values = [random.uniform(0.5, 1.5, INPUT_VALUES).tolist() for _ in jax.tree.leaves(inputs)]
        return cls(x.astype(np.float32), values)

    def inputs(self, example: PyTree, rows: int) -> PyTree:
        """So many rows of inputs, of the shapes and types in the batch `example`."""
        leaves, structure = jax.tree.flatten(example)
        arrays = [
            np.resize(np.array(values).astype(leaf.dtype), (rows, *leaf.shape[1:]))
            for values, leaf in zip(self.input_values, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)

    def backbone_input(self, example: PyTree) -> PyTree:
        """What a user's backbone reads: a few rows of inputs if there are any, and otherwise `x`."""
        return self.x if example is None else self.inputs(example, TRAINING_INPUT_ROWS)


def model_probes(fitted: Fitted, backbone: nn.Module | None, rows: ProbeRows, example: PyTree) -> Probes:
    """What a model predicts for the probe rows, and what the user's backbone, if any, makes of them.

    Args:
        example: A batch of the model's inputs, or None if it reads only covariates.
    """
    count = len(rows.x)
    inputs = None if example is None else ArrayInputs(rows.inputs(example, count), np.arange(count))

    def embedding() -> list[ArrayLike]:
        if fitted.frozen is not None:
            return [_projected(fitted.frozen.features(inputs, count))]
        block, _ = next(blocks(rows.x, inputs))
        return [_projected(fitted.architecture.program(embeddings)(fitted.variables, block)[:count])]

    def hazard() -> list[ArrayLike]:
        if fitted.frozen is None:
            block = blocks(rows.x, inputs)
        else:
            block = blocks(np.hstack([fitted.frozen.features(inputs, count), rows.x]))
        return _cumulative(*next(block_pieces(fitted, block)))

    probes: dict[str, Callable[[], list[ArrayLike]]] = {"the predicted hazard": hazard}
    if backbone is not None:
        # An anchored model may give its network no weight, so the hazard alone need not show the backbone.
        probes = {BACKBONE: embedding} | probes
    if backbone is not None and fitted.frozen is None:
        probes[BACKBONE_IN_TRAINING] = partial(_backbone, backbone, rows.backbone_input(example), train=True)
    return {name: _attempt(probe) for name, probe in probes.items()}


def training_probes(run: Run, backbone: nn.Module | None, rows: ProbeRows, *, own_method: bool) -> Probes:
    """What the user's parts of a fit compute, at made-up weights. `backbone` is theirs, if it is trained."""
    probes: dict[str, Callable[[], list[ArrayLike]]] = {}
    if backbone is not None:
        x = rows.backbone_input(run.stream and run.stream.example)
        probes[BACKBONE] = partial(_backbone, backbone, x, train=False)
        probes[BACKBONE_IN_TRAINING] = partial(_backbone, backbone, x, train=True)
    if own_method:
        probes["what the method computes"] = partial(_method, run, rows)
    if run.optimizer is not None:
        probes["what the optimizer computes"] = partial(_optimizer, run)
    return {name: _attempt(probe) for name, probe in probes.items()}


def made_up_variables(shapes: Variables, random: np.random.Generator) -> Variables:
    """Variables of these shapes. Initial ones would not do, since their zeros hide much of a network."""

    def weight(shape: jax.ShapeDtypeStruct) -> np.ndarray:
        fan_in = math.prod(shape.shape[:-1]) if len(shape.shape) > 1 else 4
        return np.asarray(random.normal(size=shape.shape) / fan_in**0.5, shape.dtype)

    def statistic(shape: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.asarray(random.uniform(0.5, 1.5, shape.shape), shape.dtype)

    return {
        name: jax.tree.map(weight if name == "params" else statistic, shapes[name]) for name in sorted(shapes)
    }


def _attempt(probe: Callable[[], list[ArrayLike]]) -> Result | str:
    try:
        with jax.enable_x64(False), jax.debug_nans(False), jax.threefry_partitionable(True):
            return _as_result(probe())
    except Exception as error:  # A user's code may raise anything.
        first_line, _, _ = str(error).partition("\n")
        return f"{type(error).__name__}: {first_line[:150]}"


def _backbone(backbone: nn.Module, x: PyTree, *, train: bool) -> list[ArrayLike]:
    """The backbone's output at made-up weights, and the mean of each statistic that it then holds."""
    network = backbone_only(backbone)
    variables = made_up_variables(initial_shapes(network, x), np.random.default_rng(0))
    output, statistics = Program(_apply, (network, train), effort=0)(variables, x)
    return [
        _projected(output),
        np.array([np.mean(leaf, dtype=float) for leaf in jax.tree.leaves(statistics)]),
    ]


@full_precision
def _apply(network: nn.Module, train: bool, variables: Variables, x: PyTree) -> PyTree:
    key = jax.random.key(0, impl="threefry2x32")
    statistics = [name for name in variables if name != "params"]
    mask = jnp.ones(len(jax.tree.leaves(x)[0]), bool)
    streams = {"dropout": key, "params": key}
    return network.apply(variables, x, train=train, dropout=0.25, mask=mask, rngs=streams, mutable=statistics)


def _method(run: Run, rows: ProbeRows) -> list[ArrayLike]:
    """The method's loss, penalty, gradient and hazard, for outcomes from the whole range of times."""
    x: PyTree = rows.x
    count = len(rows.x)
    if run.stream is not None:
        count = TRAINING_INPUT_ROWS
        x = rows.inputs(run.stream.example, count), rows.x[:count]
    outcomes = _evenly_spaced(len(run.x), count // 2 if run.method.case_control else count)
    batch = gather_batch(outcome_matrix(run), outcomes[:, None])
    variables = made_up_variables(initial_shapes(run.network, run.example()), np.random.default_rng(0))
    program = Program(_method_results, (run.network, run.method), effort=0)
    terms, gradient_norms, (mass, tilt) = jax.device_get(program(variables, x, batch, run.constants))
    return [
        *np.arcsinh(terms),
        gradient_norms,
        *_cumulative(mass.T, tilt.T),
        _projected([run.constants["knots"]]),
    ]


@full_precision
def _method_results(
    network: nn.Module, method: Method, variables: Variables, x: PyTree, batch: AnyBatch, state: AnyState
) -> PyTree:
    def objective(params: PyTree) -> tuple[Array, Array]:
        output = network.apply(variables | {"params": params}, x)
        terms = jnp.broadcast_arrays(method.loss(output, batch, state), method.penalty(output, batch, state))
        return jnp.sum(jnp.stack(terms)), jnp.stack(terms)

    # The head's gradient shows all that the method does, and costs no pass back through the backbone.
    gradient, terms = jax.grad(objective, has_aux=True)(variables["params"])
    norms = jnp.stack([jnp.linalg.norm(leaf.ravel()) for leaf in jax.tree.leaves(gradient["head"])])
    return terms, norms, tuple(steps_of(method).hazard(network.apply(variables, x), state, None))


def _optimizer(run: Run) -> list[ArrayLike]:
    """The optimiser's updates over the steps that the fit may take, for tiny parameters of the same names."""
    random = np.random.default_rng(0)
    shapes = initial_shapes(run.network, run.example())["params"]

    def tiny(shape: jax.ShapeDtypeStruct) -> np.ndarray:
        # The values are large, so that a slight weight decay shows.
        return np.asarray(random.normal(0, 100, [min(length, 2) for length in shape.shape]), np.float32)

    def gradients_for(param: np.ndarray) -> np.ndarray:
        return np.array([random.normal(0, scale, param.shape) for scale in GRADIENT_SCALES], np.float32)

    params = jax.tree.map(tiny, shapes)
    gradients = jax.tree.map(gradients_for, params)
    steps = min(run.settings.epochs * math.ceil(len(run.x) / run.batch_size), MAX_OPTIMIZER_STEPS)
    program = Program(_updates, (run.optimizer,), effort=0)
    sums, sizes = (
        np.asarray(each, float) for each in program(params, gradients, np.arange(steps, dtype=np.int32))
    )
    by_stage = [stage.sum() for stage in np.array_split(sizes, OPTIMIZER_STAGES)]
    return [np.array(by_stage), sizes.sum(axis=0), sums.sum(axis=0)]


def _updates(
    optimizer: optax.GradientTransformation, params: PyTree, gradients: PyTree, steps: Array
) -> PyTree:
    """The sum of each step's update to each parameter, and the sum of its absolute values."""

    def step(state: optax.OptState, index: Array) -> tuple[optax.OptState, PyTree]:
        gradient = jax.tree.map(lambda leaf: leaf[index % len(leaf)], gradients)
        # The loss falls and then stays level, for an optimiser that watches it.
        loss = jnp.maximum(1 - index / len(steps), 0.5)
        updates, state = optax.with_extra_args_support(optimizer).update(gradient, state, params, value=loss)
        leaves = jax.tree.leaves(updates)
        return state, (
            jnp.stack([leaf.sum() for leaf in leaves]),
            jnp.stack([abs(leaf).sum() for leaf in leaves]),
        )

    return jax.lax.scan(step, optimizer.init(params), steps)[1]


# Readers

Reader = Callable[[Any], PyTree]


@dataclass(frozen=True)
class ReaderProbe:
    """What a reader returned for a few of the training keys. Every field is JSON data.

    Attributes:
        results: For each key, a few sums over each array.
        data: The `data_checksums` of the reader.
    """

    keys: list[Any]
    results: list[Result]
    data: list[str] | None

    @classmethod
    def of(cls, reader: Reader, keys: list[Any]) -> Self | None:
        """The probe for these `probe_keys`; None if the reader draws at random or fails."""
        with suppress(Exception):  # A user's code may raise anything.
            results = [_read(reader, key) for key in keys]
            if all(map(partial(_is_repeatable, reader), keys, results)):
                data = data_checksums(reader, keys)
                return cls(keys, results, None if data is None else sorted(data))
        return None

    def matches(self, reader: Reader, *, same_data: bool) -> bool | None:
        """Whether the reader returns what it did; None if there is no telling.

        Args:
            same_data: Whether it must read the fit's data. Otherwise a reader of other data is not called.
        """
        with suppress(Exception):  # The data may be absent.
            if not same_data:
                data = data_checksums(reader, self.keys)
                if self.data is None or data is None or not data.issuperset(self.data):
                    return None
            for key, stored in zip(self.keys, self.results, strict=True):
                found = _read(reader, key)
                if not agree(stored, found):
                    return False if _is_repeatable(reader, key, found) else None
            return True
        return None


def probe_keys(cells: Keys) -> list[Any]:
    """A few of a column's keys, as JSON data; none if they are of a type that cannot be stored."""
    with suppress(TypeError, ValueError):
        return [_stored_key(key_at(cells, row)) for row in _evenly_spaced(len(cells), READ_KEYS)]
    return []


def _stored_key(key: object) -> object:
    """A key as JSON data. Of a key that is an array, and so a subject's data, only the shape is stored."""
    if isinstance(key, np.ndarray | list):
        return {"shape": list(np.shape(key)), "dtype": np.asarray(key).dtype.name}
    if isinstance(key, tuple):
        return list(map(_stored_key, key))
    if isinstance(key, np.generic):
        return _stored_key(key.item())
    if isinstance(key, int | float | str):
        return key
    return os.fspath(key)  # type: ignore[call-overload]


def _key_from(stored: object) -> object:
    if isinstance(stored, dict):
        return np.resize(np.arange(1, 8), stored["shape"]).astype(stored["dtype"])
    return tuple(map(_key_from, stored)) if isinstance(stored, list) else stored


def _read(reader: Reader, key: object) -> Result:
    """A few sums over each array that the reader returns."""
    row = call_reader(reader, _key_from(key))
    arrays = jax.tree.leaves(row, is_leaf=lambda part: isinstance(part, list) and np.isscalar(part[0]))
    flat = [np.asarray(array, float).reshape(1, -1) for array in arrays]
    return _as_result(np.append(_projected(each), np.linalg.norm(each)) for each in flat)


def _is_repeatable(reader: Reader, key: object, result: Result) -> bool:
    return all(_read(reader, key) == result for _ in range(REPEATED_READS - 1))


# Summaries


def _as_result(vectors: Iterable[ArrayLike]) -> Result:
    finite = (np.nan_to_num(np.asarray(vector, float), posinf=0, neginf=0) for vector in vectors)
    return [[float(f"{value:.6g}") for value in vector.ravel()] for vector in finite]


def _projected(matrix: ArrayLike | Sequence[ArrayLike]) -> NDArray[np.float64]:
    """Two weighted sums of each row, which nearly any change to the row moves."""
    rows = np.nan_to_num(np.asarray(matrix, float), posinf=0, neginf=0)
    return rows @ np.cos(np.outer(np.arange(1, rows.shape[1] + 1), [1.0, 2.4]))


def _cumulative(mass: np.ndarray, tilt: np.ndarray) -> list[ArrayLike]:
    """The cumulative hazard at a few knots, and a sum that shows the tilt, from (pieces, causes, rows)."""
    knots = np.ceil(np.linspace(0, len(mass), TIMES + 1)[1:]).astype(int) - 1
    # On this scale an extreme row does not drown the others.
    return [np.arcsinh(np.cumsum(mass, axis=0)[knots]), np.arcsinh(np.sum(mass * (1 + tilt), axis=0))]


def _shuffled_quantiles(matrix: np.ndarray, count: int) -> np.ndarray:
    """Each column's quantiles, from its least value to its greatest, shuffled apart from the others'."""
    if not len(matrix):  # An input may be an array with no values.
        return np.zeros((count, matrix.shape[1]), matrix.dtype)
    quantiles = np.sort(matrix, axis=0)[_evenly_spaced(len(matrix), count)]
    return np.random.default_rng(0).permuted(quantiles, axis=0)


def _evenly_spaced(length: int, count: int) -> NDArray[np.intp]:
    return np.linspace(0, length - 1, count).round().astype(np.intp)
