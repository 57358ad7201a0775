"""Published encoders against transformers' and PyTorch's vectors, and how their files are found."""

import json
import os
import shutil
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from safetensors.numpy import load_file, save_file

import qsurv_jax as qs
from tests.embedding.reference.pictures import write_pictures

REFERENCE = Path(__file__).with_name("reference")
SMALL = ["timm/resnet18.a1_in1k", "facebook/dinov2-small"]
LARGE = [
    "timm/resnet50.a1_in1k",
    "microsoft/resnet-50",
    "google/vit-base-patch16-224",
    "facebook/dinov2-base",
]
DINOV2_COMMIT = "ed25f3a31f01632728cabb09d1542f84ab7b0056"


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    return write_pictures(tmp_path_factory.mktemp("pictures"))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(REFERENCE / "dinov2", tmp_path / "model")


def embedded(paths, encoder, **keywords):
    return np.stack(qs.embed(paths, encoder, **{"cache": False, "progress": False} | keywords))


def expected(name):
    with np.load(REFERENCE / "vectors.npz") as stored:
        return stored[name.split("/")[-1]]


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize("name", ["dinov2", "dinov2-gated", "vit", "resnet-basic", "resnet-bottleneck"])
def test_tiny_models_give_transformers_vectors(pictures, name):
    assert expected(name).std(axis=0).max() > 0.01  # The pictures matter.
    assert_allclose(embedded(pictures, REFERENCE / name), expected(name), atol=2e-5, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:::huggingface_hub")
@pytest.mark.parametrize("name", SMALL + LARGE)
def test_real_models_give_their_reference_vectors(pictures, name):
    if name in LARGE and not os.environ.get("QSURV_TEST_LARGE_MODELS"):
        pytest.skip("a large download: set QSURV_TEST_LARGE_MODELS=1")
    try:
        vectors = embedded(pictures, name, batch_size=1)
    except qs.InputError as error:
        if error.code != "download":
            raise
        pytest.skip(f"needs Hugging Face: {error.finding}")
    assert_allclose(vectors, expected(name), atol=2e-4)


def test_a_vector_does_not_depend_on_its_batch(pictures):
    together = embedded(pictures, REFERENCE / "dinov2")
    assert_allclose(embedded(pictures[::-1], REFERENCE / "dinov2")[::-1], together, atol=1e-6)
    assert_allclose(embedded(pictures[2:3], REFERENCE / "dinov2"), together[2:3], atol=1e-6)


def test_changed_files_of_a_model_are_not_served_from_the_store(pictures, folder, tmp_path):
    def change_weights():
        weights = load_file(folder / "model.safetensors")
        save_file(weights | {"layernorm.bias": weights["layernorm.bias"] + 1}, folder / "model.safetensors")

    last = embedded(pictures, folder, cache=tmp_path)
    for change in (
        change_weights,
        lambda: edit(folder / "preprocessor_config.json", resample=0),
        lambda: edit(folder / "config.json", layer_norm_eps=0.5),
    ):
        change()
        found = embedded(pictures, folder, cache=tmp_path)
        assert np.abs(found - last).max() > 1e-3
        assert_array_equal(found, embedded(pictures, folder))
        last = found


def test_a_reader_gives_a_published_model_pixels_from_0_to_1(pictures):
    found = embedded(
        pictures, REFERENCE / "dinov2", image_reader=lambda path: np.array(Image.open(path)) / 255
    )
    assert_allclose(found, expected("dinov2"), atol=2e-5)
    with pytest.raises(qs.InputError, match=r"Row 0: .*takes 0 to 1"):
        embedded(pictures, REFERENCE / "dinov2", image_reader=lambda path: np.array(Image.open(path)))


@pytest.mark.parametrize(
    ("file", "changes", "message"),
    [
        ("config.json", {"model_type": "swin"}, "architecture is swin.*as a function"),
        ("config.json", {"model_type": None, "architecture": "resnet18d"}, "architecture is resnet18d"),
        ("config.json", {"hidden_act": "relu"}, "hidden_act is 'relu'"),
        ("config.json", {"auto_map": {}}, "code of its own"),
        ("config.json", {"num_hidden_layers": 3}, "lacks encoder.layer.2"),
        ("config.json", {"num_hidden_layers": 1}, "also holds encoder.layer.1"),
        ("config.json", {"num_attention_heads": 3}, "does not match"),
        ("preprocessor_config.json", {"image_processor_type": "DPTImageProcessor"}, "DPT.* is not supported"),
        ("preprocessor_config.json", {"do_center_crop": False}, "one size"),
        ("preprocessor_config.json", {"crop_size": 99}, "needs padding"),
        ("preprocessor_config.json", {"size": {"longest_edge": 9}}, "Cannot understand"),
    ],
)
def test_other_models_are_refused(pictures, folder, file, changes, message):
    edit(folder / file, **changes)
    with pytest.raises(qs.InputError, match=message):
        embedded(pictures, folder)


def test_damaged_and_missing_files_are_named(pictures, folder):
    for file, message in [("model.safetensors", "damaged"), ("config.json", "Cannot understand")]:
        (folder / file).write_text("<html>")
        with pytest.raises(qs.InputError, match=message):
            embedded(pictures, folder)
        (folder / file).unlink()
        with pytest.raises(qs.InputError, match=f"has no {file}"):
            embedded(pictures, folder)


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A hub that serves the tiny DINOv2 under any name, and lists the revisions that it is asked for."""
    asked = []

    def download(name, file, revision):
        asked.append(revision)
        snapshot = tmp_path / (revision if len(revision) == 40 else "a" * 40)
        return shutil.copytree(REFERENCE / "dinov2", snapshot, dirs_exist_ok=True) / file

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
    return asked


@pytest.mark.parametrize(
    ("name", "revision", "first", "commit"),
    [
        ("facebook/dinov2-small", None, DINOV2_COMMIT, DINOV2_COMMIT),
        ("facebook/dinov2-small@" + "b" * 40, None, "b" * 40, "b" * 40),
        ("lab/model", "v2", "v2", "a" * 40),
    ],
)
def test_all_files_come_from_one_commit(pictures, hub, name, revision, first, commit):
    assert_allclose(embedded(pictures, name, revision=revision), expected("dinov2"), atol=2e-5)
    assert hub[0] == first
    assert set(hub[1:]) == {commit}


def test_an_unpinned_name_is_told_its_commit(pictures, hub):
    with pytest.warns(qs.DataWarning, match="lab/model@" + "a" * 40):
        embedded(pictures, "lab/model")


def test_offline_it_says_what_to_fetch(pictures, hub, monkeypatch):
    def download(*_, **__):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    with pytest.raises(qs.InputError, match="put them in one folder") as caught:
        embedded(pictures, "facebook/dinov2-small")
    for file in ("config.json", "preprocessor_config.json", "model.safetensors"):
        assert f"facebook/dinov2-small/resolve/{DINOV2_COMMIT}/{file}" in str(caught.value)


@pytest.mark.parametrize(
    ("encoder", "keywords", "message"),
    [
        ("dinov2-small", {}, "Did you mean 'facebook/dinov2-small'"),
        ("lab/model@one", {"revision": "two"}, "Give only one"),
        (REFERENCE / "vit", {"revision": "main"}, "no revisions"),
        (REFERENCE / "vit", {"image_size": 64}, "its own preprocessing"),
        (REFERENCE / "vit" / "model.safetensors", {}, "Give the folder"),
    ],
)
def test_bad_names_are_refused(pictures, hub, encoder, keywords, message):
    with pytest.raises(qs.InputError, match=message):
        embedded(pictures, encoder, **keywords)
