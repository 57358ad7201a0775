"""The public training step, as a user's own loop would call it."""

from functools import partial

import chex
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax import networks
from qsurv_jax.methods import METHODS, Batch

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(16, 3)).astype(np.float32)
TIME, EVENT = RANDOM.uniform(0.1, 1, 8).astype(np.float32), np.array([1, 0, 1, 1, 0, 1, 1, 0], np.float32)
BATCH = Batch(TIME, EVENT, 0 * TIME, 1 + 0 * TIME)


# SODEN's solver is slow to compile, and it shares the rest of its step with QSurv.
@pytest.fixture(scope="module", params=[name for name in METHODS if name != "soden"])
def stepper(request):
    """A method, its initial variables, and one step of plain gradient descent from them."""
    method, optimizer = METHODS[request.param](), optax.sgd(1.0)
    head = (
        networks.ConcatHead(width=4, time_points=None)
        if method.reads_time
        else networks.LinearHead(method.outputs)
    )
    network = networks.Network(networks.MLP((4,), batch_norm=True), head)
    random, shapes = np.random.default_rng(1), jax.eval_shape(network.init, jax.random.key(0), X)
    variables = jax.tree.map(lambda leaf: random.uniform(0.1, 0.6, leaf.shape).astype(np.float32), shapes)
    constants = jax.tree.map(np.float32, method.constants(qs.Outcome(TIME, EVENT)))
    train_step = partial(qs.training.train_step, network.apply, method, optimizer)
    compiled = jax.jit(train_step, compiler_options={"xla_backend_optimization_level": 0})

    def step(batch=BATCH, x=X):
        inputs = x[: 8 * (1 + method.case_control)]
        new, _, loss = compiled(
            variables, optimizer.init(variables), inputs, batch, constants, jax.random.key(0)
        )
        return jax.device_get(new), float(loss)

    return method, variables, step


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_padding_changes_no_loss_gradient_or_statistic(stepper):
    method, variables, step = stepper
    real, inputs = np.arange(8) < 5, 5 * (1 + method.case_control)
    padded = BATCH._replace(weight=np.float32(real))
    other = padded._replace(time=np.where(real, TIME, 0), event=np.where(real, EVENT, 1 - EVENT))
    (first, loss), (second, same) = step(padded), step(other, np.vstack([X[:inputs], 1e4 * X[inputs:]]))
    assert_allclose(same, loss, rtol=1e-6)
    chex.assert_trees_all_close(second, first, atol=1e-6)

    params, before = variables["params"]["backbone"], variables["batch_stats"]["backbone"]["norm0"]["mean"]
    mean = X[:inputs].mean(axis=0) @ params["layer0_kernel"]
    assert_allclose(first["batch_stats"]["backbone"]["norm0"]["mean"], 0.9 * before + 0.1 * mean, atol=1e-6)


@pytest.mark.parametrize("change", [{"event": 0 * EVENT}, {"weight": np.float32(np.arange(8) == 0)}])
def test_a_batch_with_no_event_or_one_row_still_takes_a_finite_step(stepper, change):
    _, variables, step = stepper
    new, loss = step(BATCH._replace(**change))
    assert np.isfinite(loss)
    chex.assert_tree_all_finite(new)
    assert np.abs(flat(new["params"]) - flat(variables["params"])).max() > 1e-4


@pytest.mark.parametrize("value", [np.nan, 1e30])
def test_an_overflow_changes_nothing(stepper, value):
    _, variables, step = stepper
    new, loss = step(x=np.vstack([np.full((1, 3), value, np.float32), X[1:]]))
    assert not np.isfinite(loss)
    chex.assert_trees_all_equal(new, variables)


def adam_step(width):
    """A step of AdamW, the state that it starts from, and its arguments after the inputs."""
    network, method = networks.Network(networks.MLP((width,)), networks.LinearHead(50)), METHODS["nnet"]()
    optimizer, variables = qs.training.adamw(0.1, 0.5), network.init(jax.random.key(0), X)
    step = jax.jit(partial(qs.training.train_step, network.apply, method, optimizer))
    rest = BATCH, method.constants(qs.Outcome(TIME, EVENT)), jax.random.key(0)
    return step, (variables, optimizer.init(variables["params"])), rest


@pytest.mark.parametrize("width", [4, 8000])
def test_an_overflow_leaves_the_optimiser_s_momentum_unspent(width):
    step, start, rest = adam_step(width)
    *moving, _ = step(*start, X[:8], *rest)
    assert np.abs(flat(moving[0]) - flat(start[0])).max() > 0.05
    chex.assert_trees_all_equal(list(step(*moving, X[:8] * np.inf, *rest)[:2]), moving)


def test_a_large_network_s_step_branches_on_a_cpu_alone():
    step, start, rest = adam_step(8000)
    traced = step.trace(*start, X[:8], *rest)
    cpu, cuda, tpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda", "tpu"))
    # Choosing the platform leaves cases of its own, which are resolved in compiling.
    assert cpu.count("stablehlo.case") - 1 == cuda.count("stablehlo.case") == tpu.count("stablehlo.case")


def test_adamw_clips_the_gradient_and_decays_the_weights():
    optimizer, params = qs.training.adamw(0.1, 0.5), np.array([2.0, -4.0], np.float32)
    updates, state = jax.jit(optimizer.update)(np.array([30.0, 40.0]), optimizer.init(params), params)
    assert_allclose(updates, -0.1 * (1 + 0.5 * params), rtol=1e-4)
    assert_allclose(optax.tree_utils.tree_get(state, "mu"), [0.06, 0.08], rtol=1e-5)
