"""What a user's backbone or reader does beside computing: drawing at random, sowing and keeping state."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs
from qsurv_jax.networks.backbones import as_linen
from tests.cohorts import cohort, fit, planned_run

FRAME = cohort(80)


class Dropping(nn.Module):
    stream: str = "dropout"

    @nn.compact
    def __call__(self, x, train):
        return nn.Dropout(0.5, deterministic=not train, rng_collection=self.stream)(x)


class NNXDropping(nnx.Module):
    def __init__(self):
        self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return self.dropout(x)


class Identity(nn.Module):
    def __call__(self, embedding):
        return embedding


def embeddings_in_training(backbone, devices):
    """What a step makes of eight equal rows. A mapped axis stands in for the devices."""
    network = qs.networks.Network(as_linen(backbone)[0], Identity())
    x = jnp.ones((8, 64))
    variables = {"params": {}} | network.init(jax.random.key(0), x)
    seen = []

    class Watching(qs.methods.MDN):
        def loss(self, output, batch, constants):
            jax.debug.callback(seen.append, jax.lax.stop_gradient(output))
            return output.sum(axis=1)

    def step(part):
        batch = qs.methods.Batch(*jnp.ones((4, 8)))
        arguments = variables, (), part, batch, {}, jax.random.key(1)
        axis = "devices" if devices > 1 else None
        return qs.training.train_step(
            network.apply, Watching(), optax.identity(), *arguments, dropout=0.5, axis_name=axis
        )[2]

    jax.jit(jax.vmap(step, axis_name="devices"))(x.reshape(devices, -1, 64)).block_until_ready()
    jax.effects_barrier()
    return np.asarray(seen[0])


@pytest.mark.parametrize("backbone", [Dropping(), Dropping("noise"), NNXDropping()])
def test_no_two_rows_share_a_mask_across_devices(backbone):
    assert len(np.unique(embeddings_in_training(backbone, 4), axis=0)) == 8


def test_the_built_in_masks_do_not_depend_on_the_devices():
    one, four = (embeddings_in_training(qs.networks.MLP((64,)), devices) for devices in (1, 4))
    assert_allclose(one, four, atol=1e-6)


class Recording(nn.Module):
    records: bool = True

    @nn.compact
    def __call__(self, x):
        features = jnp.tanh(nn.Dense(4)(x))
        if self.records:
            self.sow("attention", "all", features)
            self.sow("attention", "last", features, reduce_fn=lambda _, new: new)
            calls = self.variable("counts", "calls", jnp.zeros, (), jnp.int32)
            calls.value += 1
            self.put_variable("cache", "features", features)
        return features


def test_records_and_other_collections_leave_a_fit_as_it_is(tmp_path):
    keywords = {"method": "mdn", "epochs": 2}
    plain = Recording(records=False)
    weights = Recording().init(jax.random.key(0), np.ones((5, 3)))
    model = fit(FRAME, backbone=Recording(), init=weights, **keywords)
    expected = fit(FRAME, backbone=plain, init=weights["params"], **keywords)
    assert_allclose(model.survival(FRAME, [50]), expected.survival(FRAME, [50]), atol=1e-6)
    assert set(model.fitted.variables) == {"params", "counts"}
    model.save(tmp_path)
    assert_array_equal(
        qs.load(tmp_path, backbone=Recording()).survival(FRAME, [50]), model.survival(FRAME, [50])
    )


class Penalised(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        if train:
            self.sow("intermediates", "penalty", jnp.mean(x**2))
        return x


class NNXPenalised(nnx.Module):
    def __call__(self, x):
        self.sow(nnx.Intermediate, "aux_loss", jnp.mean(x**2))
        return x


@pytest.mark.parametrize(
    ("backbone", "name"), [(Penalised(), "intermediates/penalty"), (NNXPenalised(), "aux_loss")]
)
def test_a_sown_loss_is_warned_of_by_name(backbone, name):
    with pytest.warns(qs.TrainingWarning, match=f"{name}.* is not added to the loss"):
        planned_run(frame=FRAME, backbone=backbone, preset="paper")


def test_a_reader_that_samples_is_noticed_at_every_prediction():
    random = np.random.default_rng(0)
    frame = FRAME.assign(key=range(80))

    def model(reader):
        def log_hazard(params, x, t):
            return params + x.mean() + 0 * t

        return qs.from_weights(log_hazard, -5.0, frame, features=[], inputs="key", reader=reader)

    sampling = model(lambda key: random.normal(size=3))
    for predict in (lambda: sampling.survival(frame[:1], [50]), lambda: sampling.encode(frame)):
        with pytest.warns(qs.DataWarning, match="`reader` returns other values"):
            predict()
    model(lambda key: np.ones(3) + 1e-7 * random.normal()).survival(frame, [50])
