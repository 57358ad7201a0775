"""Fits on PNG files: a tiny convolutional backbone under every method, and ResNet-18 once."""

import flax.linen as nn
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import save_file

import qsurv_jax as qs
from qsurv_jax.io.inputs.image_column import ImageColumn
from qsurv_jax.io.inputs.image_decoding import ImageSource
from qsurv_jax.networks.pretrained import load_frozen_resnet18
from qsurv_jax.training.backbone import FrozenBackbone
from qsurv_jax.training.epochs import Progress
from tests.backbones import TinyConv, picture_cohort
from tests.cohorts import fit
from tests.networks.reference import resnet_inputs

TIMES = [5, 15, 30]


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return picture_cohort(tmp_path_factory.mktemp("pictures"))


def fit_pictures(frame, **keywords):
    usual = {"backbone": TinyConv(), "features": [], "batch_size": 16, "epochs": 5, "jitter": 0.05}
    return fit(frame, image="scan", **usual | keywords)


def ranking(model, frame):
    return qs.metrics.concordance(qs.Outcome(frame.time, frame.event), -model.rmst(frame, 30))


@pytest.mark.parametrize("method", qs.methods.METHODS)
def test_every_method_learns_from_the_pixels(frame, method, tmp_path):
    model = fit_pictures(frame, method=method)
    assert ranking(model, frame) > 0.75
    model.save(tmp_path)
    loaded = qs.load(tmp_path, backbone=TinyConv())
    assert_allclose(loaded.survival(frame[["scan"]][37:38], TIMES), model.survival(frame, TIMES)[37:38], 1e-5)


def test_an_image_model_is_a_function_whose_saliency_adds_up(frame):
    model = fit_pictures(frame)
    assert_allclose(
        model.apply(model.params, model.encode(frame), TIMES), model.survival(frame, TIMES), atol=1e-4
    )
    # Against one dark image, the pixels' parts make up the whole difference in risk.
    ranked = frame.iloc[np.argsort(model.survival(frame, [15])[:, 0])]
    found = qs.explain(model, ranked[:1], [15], cohort=ranked[-1:], samples=2)
    assert found.saliency.shape == (1, 1, 16, 16) and found.contributions["scan"].item() > 0.3
    assert_allclose(found.saliency.sum(), found.contributions["scan"].item(), rtol=0.02)


def test_covariates_join_the_images(frame):
    # Every row has the same picture, so only the covariate can tell them apart.
    brightness = [qs.images.read_image(path).mean() for path in frame.scan]
    table = frame.assign(age=brightness, scan=frame.scan[0])
    model = fit_pictures(table, features=None, method="nnet")
    assert model.features == ("age",) and "16 x 16 pixels, 1 channel" in model.summary()
    assert ranking(model, table) > 0.75
    with pytest.warns(qs.DataWarning, match="differ in intensity"):
        others = model.survival(table.assign(scan=frame.scan), TIMES)
    assert np.abs(others - model.survival(table, TIMES)).max() > 1e-3


def test_row_order_does_not_matter_and_jitter_does(frame):
    expected = fit_pictures(frame, epochs=2).survival(frame, TIMES)
    assert np.abs(fit_pictures(frame, epochs=2, jitter=0.5).survival(frame, TIMES) - expected).max() > 1e-4
    assert_array_equal(fit_pictures(frame[::-1], epochs=2).survival(frame, TIMES), expected)


def test_a_frozen_backbone_reads_each_image_once_whatever_the_epochs(frame, tmp_path):
    reads = []

    def reader(path):
        reads.append(path)
        return qs.images.read_image(path)

    with pytest.warns(qs.TrainingWarning, match="at random weights"):
        model = fit_pictures(frame, frozen=True, image_reader=reader, epochs=30, method="nnet", jitter=0)
    assert len(frame) <= len(reads) <= len(frame) + 32  # A sample is read beforehand, for its size.
    assert ranking(model, frame) > 0.75
    model.save(tmp_path)
    loaded = qs.load(tmp_path, backbone=TinyConv(), image_reader=reader)
    assert_array_equal(loaded.survival(frame, TIMES), model.survival(frame, TIMES))
    with pytest.raises(qs.InputError, match="image_reader"):
        qs.load(tmp_path, backbone=TinyConv())


def test_an_interrupted_fit_resumes_to_the_same_result(frame, tmp_path, monkeypatch):
    record, epochs = Progress.record, []

    def interrupted(lane, *arguments):
        epochs.append(len(lane.history))
        if len(epochs) == 4:
            raise KeyboardInterrupt
        record(lane, *arguments)

    whole = fit_pictures(frame)
    monkeypatch.setattr(Progress, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit_pictures(frame, checkpoint=tmp_path)
    resumed = fit_pictures(frame, checkpoint=tmp_path)
    assert epochs == [0, 1, 2, 3, 3, 4, 5]
    assert resumed.history.equals(whole.history)
    assert_array_equal(resumed.survival(frame, TIMES), whole.survival(frame, TIMES))
    with pytest.raises(qs.InputError, match="other data or settings"):
        fit_pictures(frame, checkpoint=tmp_path, backbone=TinyConv(gain=1.0))


@pytest.mark.parametrize("nodes", [1, 15])
def test_the_backbone_runs_once_an_image_whatever_the_nodes(frame, nodes):
    embedded = []

    class Counted(nn.Module):
        def __call__(self, images, train=False):
            if train:
                jax.debug.callback(lambda batch: embedded.append(len(batch)), images)
            return images.mean(axis=(1, 2))

    fit_pictures(frame[:64], validation=frame[64:], backbone=Counted(), nodes=nodes, epochs=2)
    jax.effects_barrier()
    assert sum(embedded) == 2 * 64


@pytest.mark.parametrize(
    ("cell", "message"), [("absent.png", "Row 41: There is no file"), (None, "'scan' is missing.*41")]
)
def test_a_row_without_its_image_is_named_before_training(frame, cell, message):
    with pytest.raises(qs.InputError, match=message):
        fit_pictures(frame.assign(scan=frame.scan.mask(frame.index == 41, cell)))


def test_resnet18_starts_from_pretrained_weights_trains_saves_and_loads(frame, tmp_path):
    weights = resnet_inputs.weights()
    save_file(weights, tmp_path / "resnet18.safetensors")
    keywords = {"pretrained": tmp_path / "resnet18.safetensors", "learning_rate": 1e-5, "epochs": 1}
    model = fit_pictures(frame[:40], backbone=None, **keywords)
    kernel = model.params["networks"][0]["backbone"]["images"]["layer1_0"]["conv1"]["kernel"]
    assert 0 < np.abs(kernel - weights["layer1.0.conv1.weight"].transpose(2, 3, 1, 0)).max() < 1e-4
    survival = model.survival(frame[:5], TIMES)
    assert np.ptp(survival, axis=0).min() > 0
    model.save(tmp_path / "model")
    (tmp_path / "resnet18.safetensors").unlink()
    assert_array_equal(qs.load(tmp_path / "model").survival(frame[:5], TIMES), survival)


def test_a_frozen_resnet18_takes_the_weights_that_standardise_pixels(frame, tmp_path):
    path = tmp_path / "resnet18.safetensors"
    save_file(resnet_inputs.weights(), path)
    frozen = FrozenBackbone.pretrained(path, ImageColumn.of(ImageSource(("scan",)), 16, 1), early=False)
    for name, part in load_frozen_resnet18(path, 1).items():
        jax.tree.map(assert_array_equal, frozen.variables[name]["backbone"], part)


def test_cells_may_hold_the_pixels_themselves(frame):
    held = frame.assign(scan=[qs.images.read_image(path) for path in frame.scan])
    model = fit_pictures(held, image_reader=np.asarray)
    assert ranking(model, held) > 0.75 and model.was_fitted_on(held).all()


def test_small_images_get_a_frozen_resnet18_s_second_stage_also_after_loading(frame, tmp_path):
    path = tmp_path / "resnet18.safetensors"
    save_file(resnet_inputs.weights(), path)
    keywords = {
        "image": "scan",
        "features": [],
        "pretrained": path,
        "frozen": True,
        "epochs": 2,
        "ensemble": 1,
    }
    model = qs.fit(frame[:40], **keywords, image_size=32, progress=False)
    keys = model.schema.inputs.keys(frame[:16])
    frozen = model.fitted.frozen
    variables = {name: part["backbone"] for name, part in frozen.variables.items()}
    seen = qs.networks.ResNet18().apply(
        variables, next(model.schema.inputs.blocks(keys))[0], capture_intermediates=True
    )
    first_quarter = seen[1]["intermediates"]["layer2_1"]["__call__"][0][:, :2, :2].mean(axis=(1, 2))
    features = frozen(next(model.schema.inputs.blocks(keys))[0]) * frozen.scale + frozen.centre
    np.testing.assert_allclose(features[:, :128], first_quarter, rtol=1e-3, atol=1e-3)
    model.save(tmp_path / "model")
    assert_array_equal(
        qs.load(tmp_path / "model").survival(frame[:5], TIMES), model.survival(frame[:5], TIMES)
    )
