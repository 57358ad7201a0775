"""ResNet-18 and its parts against PyTorch's stored results, XLA's own operations and NumPy."""

import hashlib
import sys
import zipfile
from functools import partial
from pathlib import Path

import huggingface_hub
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import save_file

from qsurv_jax import InputError
from qsurv_jax.networks import ResNet18, load_resnet18, resnet
from qsurv_jax.networks.layers import BatchNorm
from qsurv_jax.networks.pretrained import load_frozen_resnet18, weights_file
from qsurv_jax.networks.resnet import Convolution
from tests.networks.reference import resnet_inputs

with np.load(Path(__file__).parent / "reference" / "resnet.npz") as stored:
    TORCH = dict(stored)

# Whole networks run once here, so optimising their machine code would only cost time.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def assert_close(actual, expected, tolerance=1e-4):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, dtype=np.float32)


@pytest.fixture(scope="module")
def weights():
    return resnet_inputs.weights()


@pytest.fixture
def write(tmp_path):
    path = tmp_path / "resnet18.safetensors"

    def save(tensors):
        save_file(tensors, path)
        return path

    yield save
    path.unlink(missing_ok=True)


def test_evaluation_matches_pytorch(weights, write):
    images = resnet_inputs.colour_images().transpose(0, 2, 3, 1)
    assert_close(quick_jit(ResNet18().apply)(load_resnet18(write(weights), 3), images), TORCH["eval"])


def test_training_with_padding_matches_pytorch_without(weights, write):
    variables = load_resnet18(write(weights), 1)
    mask = np.array([True, False, True, True, True, False])
    images = np.full((6, 40, 40, 1), np.nan, np.float32)
    images[mask] = resnet_inputs.grey_images().transpose(0, 2, 3, 1)

    @quick_jit
    @partial(jax.grad, has_aux=True)
    def step(stem, variables, images, mask):
        variables = variables | {"params": variables["params"] | {"conv1": stem}}
        features, state = ResNet18().apply(variables, images, train=True, mask=mask, mutable="batch_stats")
        return (features**2 * mask[:, None]).sum(), (features, state["batch_stats"])

    gradient, (features, statistics) = step(variables["params"]["conv1"], variables, images, mask)
    assert_close(np.asarray(features)[mask], TORCH["train"])
    for name in ("mean", "var"):
        assert_close(statistics["layer4_1"]["bn2"][name], TORCH[name])
    assert_close(np.transpose(gradient["kernel"], (3, 2, 0, 1)), TORCH["gradient"], 1e-3)

    for real_rows in (0, 1):
        results = step(variables["params"]["conv1"], variables, images, np.arange(6) < real_rows)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_frozen_weights_see_pixels_standardised_as_for_imagenet(weights, write, channels):
    images = np.random.default_rng(0).random((2, 12, 12, channels), np.float32)
    variables = load_frozen_resnet18(write(weights), channels)
    maps = resnet.convolve_native(images, variables["params"]["conv1"]["kernel"], stride=2)

    colour = images if channels == 3 else images.mean(axis=-1, keepdims=True)
    on_black = np.pad(colour, [(0, 0), (3, 3), (3, 3), (0, 0)])
    standard = (on_black - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    windows = np.lib.stride_tricks.sliding_window_view(standard, (7, 7), axis=(1, 2))[:, ::2, ::2]
    expected = np.einsum("nyxcij,ocij->nyxo", windows, weights["conv1.weight"]) - weights["bn1.running_mean"]
    assert_close(maps - variables["batch_stats"]["bn1"]["mean"], expected)


def test_frozen_weights_made_for_grey_images_are_kept(weights, write):
    path = write(weights | {"conv1.weight": weights["conv1.weight"][:, :1].copy()})
    jax.tree.map(assert_array_equal, load_frozen_resnet18(path, 1), load_resnet18(path, 1))


def test_shapes_at_the_smallest_size():
    images = jax.ShapeDtypeStruct((1, 16, 16, 5), jnp.float32)
    features, variables = jax.eval_shape(ResNet18().init_with_output, jax.random.key(0), images)
    assert features.shape == (1, 512)
    # torchvision counts 11,689,512 parameters, with three channels and a classifier.
    expected = 11_689_512 - 513 * 1000 + 2 * 7 * 7 * 64
    assert sum(leaf.size for leaf in jax.tree.leaves(variables["params"])) == expected
    assert hash(ResNet18()) == hash(ResNet18())


def test_export_takes_any_number_of_rows_and_suits_its_platform(weights, write):
    variables = load_resnet18(write(weights), 3)
    images = resnet_inputs.colour_images().transpose(0, 2, 3, 1)
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("rows"), *images.shape[1:]), np.float32)
    cpu, gpu = (
        jax.export.export(jax.jit(ResNet18().apply), platforms=[platform])(variables, shape)
        for platform in ("cpu", "cuda")
    )
    assert_close(quick_jit(cpu.call)(variables, images), TORCH["eval"])
    assert "gather" in cpu.mlir_module()
    assert "gather" not in gpu.mlir_module()


def test_images_need_a_channel_axis():
    with pytest.raises(InputError, match="add the last axis"):
        ResNet18().init(jax.random.key(0), np.zeros((2, 32, 32)))


def test_kernels_start_as_he_normal_by_fan_out():
    variables = quick_jit(Convolution(128, 3).init)(jax.random.key(0), normal(1, 2, 2, 32))
    standard = np.asarray(variables["params"]["kernel"]) / np.sqrt(2 / (9 * 128))
    assert_allclose([standard.mean(), standard.std(), (standard**4).mean() / 3], [0, 1, 1], atol=0.03)


def assert_same_function(fast, native, *arguments):
    cotangent = normal(*jax.eval_shape(native, *arguments).shape)

    def results(function, *arguments):
        value, pullback = jax.vjp(function, *arguments)
        return value, *pullback(cotangent)

    actual, expected = (quick_jit(partial(results, function))(*arguments) for function in (fast, native))
    for ours, theirs in zip(actual, expected, strict=True):
        assert_close(ours, theirs, 1e-5)


@pytest.mark.parametrize(
    ("height", "width", "size", "stride"),
    [
        (1, 1, 3, 1),
        (2, 2, 3, 2),
        (1, 5, 3, 2),
        (4, 3, 3, 1),
        (16, 15, 7, 2),
        (19, 20, 1, 2),
        (9, 11, 3, 1),
        (8, 7, 3, 1),
    ],
)
def test_cpu_convolutions_match_xla(height, width, size, stride):
    forms = (partial(form, stride=stride) for form in (resnet.convolve, resnet.convolve_native))
    assert_same_function(*forms, normal(2, height, width, 3), normal(size, size, 3, 4))


def test_cpu_pooling_matches_xla_even_with_ties():
    maps = normal(2, 7, 8, 3).round() - 1
    assert_same_function(resnet.max_pool_pairs, resnet.max_pool_native, maps)


def test_batch_norm_spans_uneven_and_empty_shards():
    x, direction = normal(3, 4, 2, 5) + 100, normal(3, 4, 2, 5)[::-1]
    mask = np.arange(4) < np.array([[4], [1], [0]])
    variables = quick_jit(partial(BatchNorm().init, train=False))(jax.random.key(0), x[0])

    def run(x, mask, axis_name):
        return BatchNorm().apply(variables, x, train=True, mask=mask, axis_name=axis_name, mutable=True)

    @partial(jax.grad, has_aux=True)
    def sharded(x):
        y, state = jax.vmap(partial(run, axis_name="devices"), axis_name="devices")(x, mask)
        return (y * direction).sum(), (y, state["batch_stats"])

    gradient, (y, statistics) = jax.device_get(quick_jit(sharded)(np.where(mask[..., None, None], x, np.nan)))
    real = x[mask].astype(float)
    assert_close(y[mask], (real - real.mean((0, 1))) / np.sqrt(real.var((0, 1)) + 1e-5))
    assert_close(statistics["mean"], np.tile(0.1 * real.mean((0, 1)), (3, 1)))
    assert_close(statistics["var"], np.tile(0.9 + 0.1 * real.var((0, 1), ddof=1), (3, 1)))
    whole = quick_jit(jax.grad(lambda x: (run(x, None, None)[0] * direction[mask]).sum()))(x[mask])
    assert_close(gradient[mask], whole)
    assert not gradient[~mask].any()


def test_one_value_leaves_the_running_statistics_alone():
    x = normal(3, 2)
    variables = BatchNorm().init(jax.random.key(0), x, train=True)
    apply = quick_jit(partial(BatchNorm().apply, train=True, mutable=True))
    y, state = apply(variables, x, mask=np.array([True, False, False]))
    assert_array_equal(y, 0)
    assert_array_equal(state["batch_stats"]["mean"], 0)
    assert_array_equal(state["batch_stats"]["var"], 1)


@pytest.mark.parametrize(("dtype", "prefix"), [(np.float16, "module."), (jnp.bfloat16, "model.encoder.")])
def test_prefixes_low_precision_and_other_channel_counts(weights, write, dtype, prefix):
    rounded = {name: values.astype(dtype) for name, values in weights.items()}
    unused = {"fc.weight": normal(7, 512), "layer1.0.bn1.num_batches_tracked": np.array(5)}
    path = write({prefix + name: values for name, values in (rounded | unused).items()})
    variables = load_resnet18(path, 4)
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(variables))
    assert_array_equal(variables["batch_stats"]["bn1"]["var"], rounded["bn1.running_var"].astype(np.float32))
    grey = rounded["conv1.weight"].astype(float).mean(axis=1).transpose(1, 2, 0)
    assert_close(variables["params"]["conv1"]["kernel"], np.stack([grey / 4] * 4, axis=2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layer1.2.conv1.weight": normal(64, 64, 3, 3)}, "ResNet-34.*layer1.2.conv1.weight"),
        (
            {"layer1.0.conv1.weight": normal(64, 64, 1, 1)},
            r"layer1.0.conv1.weight has shape \(64, 64, 1, 1\)",
        ),
        ({"layer1.0.conv1.weight": None}, "not a ResNet-18: it holds"),
        ({"conv1.weight": None}, "lacks conv1.weight"),
        ({"ema.layer1.0.conv1.weight": normal(1)}, "several networks"),
        ({"bn1.bias": np.full(64, np.nan)}, "damaged: bn1.bias"),
        ({"bn1.running_var": -np.ones(64)}, "damaged: bn1.running_var"),
        ({"bn1.bias": np.ones(64, np.int8)}, "quantised"),
    ],
)
def test_wrong_weights_are_refused(weights, write, changes, message):
    path = write({name: values for name, values in (weights | changes).items() if values is not None})
    with pytest.raises(InputError, match=message):
        load_resnet18(path, 1)


def test_imagenet_is_fetched_once_and_a_failure_says_what_to_do(weights, write, monkeypatch):
    cache, asked = [], []

    def download(*name, revision):
        asked.append((*name, revision))
        if len(asked) == 1:
            raise ConnectionError
        cache.append(str(write(weights)))
        return cache[0]

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: next(iter(cache), None))
    with pytest.raises(InputError, match=r"Cannot download.*model\.safetensors.*--pretrained"):
        load_resnet18("imagenet", 1)
    for _ in range(2):
        assert_array_equal(load_resnet18("imagenet", 1)["params"]["bn1"]["bias"], weights["bn1.bias"])
    commit = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
    assert asked == [("timm/resnet18.a1_in1k", "model.safetensors", commit)] * 2


@pytest.mark.filterwarnings("ignore:::huggingface_hub")
def test_the_real_imagenet_weights():
    try:
        path = weights_file("imagenet")
    except InputError as error:
        pytest.skip(f"needs Hugging Face: {error}")
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith("80c49dee3da4822c")
    assert load_resnet18("imagenet", 3)["params"]["conv1"]["kernel"].shape == (7, 7, 3, 64)


def test_unreadable_files_are_refused(tmp_path, write, monkeypatch):
    with pytest.raises(InputError, match="no weights file"):
        load_resnet18(tmp_path / "absent.safetensors", 1)
    path = write({"conv1.weight": normal(64)})
    with pytest.raises(InputError, match="channels must be"):
        load_resnet18(path, 0)
    for content in (path.read_bytes()[:-9], b"", b"<html>Not found</html>"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_resnet18(path, 1)
    with zipfile.ZipFile(tmp_path / "resnet18.pth", "w") as archive:
        archive.writestr("resnet18/data.pkl", "")
    with pytest.raises(InputError, match=r"PyTorch checkpoint.*save_file"):
        load_resnet18(tmp_path / "resnet18.pth", 1)
    monkeypatch.setitem(sys.modules, "safetensors", None)
    with pytest.raises(InputError, match=r"qsurv-jax\[imaging\]"):
        load_resnet18(path, 1)
