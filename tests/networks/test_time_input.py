"""Time as one more input of the backbone: `conditioning="input"`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax import networks
from qsurv_jax.networks.heads import TimeInputHead

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(5, 3)).astype(np.float32)
TIMES = RANDOM.random((5, 9)).astype(np.float32)
OPTIONS = {"preset": "paper-simulation", "progress": False}


def test_it_is_an_mlp_on_the_covariates_and_time():
    network = networks.Network(networks.MLP((6, 4)), TimeInputHead(outputs=2))
    shapes = jax.eval_shape(network.init, jax.random.key(0), X)
    variables = jax.tree.map(lambda leaf: RANDOM.normal(size=leaf.shape).astype(np.float32), shapes)
    backbone, head = (variables["params"][part] for part in ("backbone", "head"))

    values = np.dstack([np.broadcast_to(X[:, None], (5, 9, 3)), TIMES])
    for layer in ("layer0", "layer1"):
        values = np.tanh(values @ backbone[f"{layer}_kernel"] + backbone[f"{layer}_bias"])
    expected = np.swapaxes(values @ head["output_kernel"] + head["output_bias"], 1, 2)
    assert_allclose(jax.jit(lambda own: network.apply(own, X)(TIMES))(variables), expected, atol=1e-4)


def test_padding_stays_out_of_the_batch_statistics():
    network = networks.Network(networks.MLP((4,), batch_norm=True), TimeInputHead())
    variables = jax.jit(network.init)(jax.random.key(0), X)

    @jax.jit
    def in_training(x):
        mask = np.arange(len(x)) < 3
        return network.apply(variables, x, train=True, mask=mask, mutable=["batch_stats"])[0](TIMES[0])[:3]

    assert_allclose(in_training(X), in_training(X[:3]), atol=1e-5)


@pytest.fixture(scope="module")
def crossing():
    return qs.simulate("crossing", 1000)


@pytest.fixture(scope="module")
def model(crossing):
    return qs.fit(crossing, conditioning="input", time_points=8, epochs=40, **OPTIONS)


def test_it_learns_crossing_hazards_and_is_saved(model, crossing, tmp_path):
    groups = crossing.drop_duplicates("x").sort_values("x")
    times = crossing["time"].quantile([0.1, 0.5, 0.8]).to_numpy()
    expected = np.exp(-qs.SIMULATORS["crossing"].cumulative_hazard(groups, times))
    assert_allclose(model.survival(groups, times), expected, atol=0.06)
    ratio = np.divide(*model.hazard(groups, times[[0, 2]]))
    assert ratio.min() < 1 < ratio.max()

    model.save(tmp_path / "model")
    assert_allclose(qs.load(tmp_path / "model").survival(groups, times), model.survival(groups, times))
    assert model.embed(groups).shape == (2, 32)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"time_points": None}, "give a number"), ({"backbone": networks.MLP((3,))}, "built-in MLP")],
)
def test_a_network_that_cannot_take_it_is_refused(crossing, keywords, message):
    with pytest.raises(qs.InputError, match=message):
        qs.fit(crossing, conditioning="input", **keywords, **OPTIONS)


def test_its_backbone_does_not_go_under_another_head(model, crossing):
    with pytest.raises(qs.InputError, match="both have it"):
        qs.fit(crossing, init=model, conditioning="lora", progress=False)
