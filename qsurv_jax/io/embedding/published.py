"""A published encoder, from its name on Hugging Face or from a folder with the same files."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few, suggestion
from qsurv_jax._jax.precision import full_precision
from qsurv_jax._jax.programs import Program, default_devices
from qsurv_jax.images.scans import Pixels
from qsurv_jax.io.embedding.encoder import BATCH_SIZE, Encoder, Vectors
from qsurv_jax.io.embedding.preprocessing import PublishedPreprocessing
from qsurv_jax.networks.encoders import ResNetEncoder, TransformerEncoder, Weights
from qsurv_jax.networks.pretrained import (
    HUB_FILE,
    PINNED_REVISIONS,
    float_tensor,
    hub_address,
    hub_file,
    open_safetensors,
)

Architecture = ResNetEncoder | TransformerEncoder
Config = Mapping[str, Any]

CONFIG = "config.json"
PREPROCESSOR = "preprocessor_config.json"
CPU_BATCH_SIZE = 4
"""Larger batches gain little on a CPU, and the last is padded."""
HUB_NAME = re.compile(r"(\w[\w.-]*/[\w.-]+)(?:@(.+))?")
TIMM_RESNETS = {
    "resnet18": ResNetEncoder((2, 2, 2, 2), bottleneck=False),
    "resnet34": ResNetEncoder((3, 4, 6, 3), bottleneck=False),
    "resnet50": ResNetEncoder((3, 4, 6, 3), bottleneck=True),
    "resnet101": ResNetEncoder((3, 4, 23, 3), bottleneck=True),
    "resnet152": ResNetEncoder((3, 8, 36, 3), bottleneck=True),
}
REQUIRED_SETTINGS: dict[str, dict[str, object]] = {
    "dinov2": {"hidden_act": "gelu"},
    "vit": {"hidden_act": "gelu"},
    "resnet": {"hidden_act": "relu", "downsample_in_first_stage": False, "downsample_in_bottleneck": False},
}
"""For each of transformers' architectures, the defaults that the weights would not show to be changed."""
RENAMINGS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"^(dinov2|vit|resnet)\.", ""),  # A classifier's name for its backbone.
    # From transformers' names in a ResNet to torchvision's.
    (r"^embedder\.embedder\.convolution", "conv1"),
    (r"^embedder\.embedder\.normalization", "bn1"),
    (r"^encoder\.stages\.(\d+)\.layers", lambda match: f"layer{int(match[1]) + 1}"),
    (r"shortcut\.convolution", "downsample.0"),
    (r"shortcut\.normalization", "downsample.1"),
    (r"layer\.(\d)\.convolution", lambda match: f"conv{int(match[1]) + 1}"),
    (r"layer\.(\d)\.normalization", lambda match: f"bn{int(match[1]) + 1}"),
)
NOT_NEEDED = re.compile(r"(classifier|fc|pooler)\..*|.*\.(mask_token|num_batches_tracked)")
SUPPORTED = (
    "`embed` runs transformers' DINOv2, ViT and ResNet, and timm's plain ResNets. "
    "Give any other model as a function from a batch of images to a matrix."
)


def published_encoder(given: str | os.PathLike[str], revision: str | None, batch_size: int | None) -> Encoder:
    """The encoder of this name or folder, with the architecture and preprocessing that its files state."""
    fetch = _source(given, revision)
    with _understanding(given):
        config = json.loads(fetch(CONFIG).read_bytes())
        architecture = _architecture(config)
        if "model_type" in config:
            steps = json.loads(fetch(PREPROCESSOR).read_bytes())
            preprocess = PublishedPreprocessing.of_transformers(steps, config["model_type"])
        else:
            preprocess = PublishedPreprocessing.of_timm(config["pretrained_cfg"])
    file = fetch(HUB_FILE)
    weights = _read_weights(file)
    _check_weights(file, weights, architecture, preprocess.shape)
    with file.open("rb") as stream:
        identity = f"{architecture} {hashlib.file_digest(stream, 'sha256').hexdigest()}"
    batch_size = batch_size or (CPU_BATCH_SIZE if default_devices()[0].platform == "cpu" else BATCH_SIZE)
    function = partial(_padded_call, Program(_encode, (architecture,)), weights, batch_size)
    return Encoder(preprocess, function, identity, batch_size)


@full_precision
def _encode(architecture: Architecture, weights: Weights, images: Array) -> Array:
    return architecture(weights, images)


def _padded_call(program: Program, weights: Weights, size: int, batch: Pixels) -> Vectors:
    """The vectors of a batch, which is filled up so that one compiled program serves all."""
    padding = np.zeros((size - len(batch), *batch.shape[1:]), np.float32)
    return np.asarray(program(weights, np.concatenate([batch, padding])))[: len(batch)]


# Where the files are


def _source(given: str | os.PathLike[str], revision: str | None) -> Callable[[str], Path]:
    """A function from the name of one of the model's files to its path."""
    folder = Path(given).expanduser()
    if str(given) and folder.is_dir():
        if revision is not None:
            raise InputError(f"{folder} is a folder, which has no revisions. Leave out `revision`.")
        return partial(_local_file, folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the folder that holds {CONFIG} and {HUB_FILE}.")
    match = HUB_NAME.fullmatch(given) if isinstance(given, str) else None
    if match is None:
        raise InputError(
            f"The encoder {str(given)!r} is neither a folder nor a name on Hugging Face.",
            suggestion(given, PINNED_REVISIONS),
        )
    name, attached = match.groups()
    if revision is not None and not (isinstance(revision, str) and revision):
        raise InputError(f"`revision` must be a commit's hash, a tag or a branch; got {revision!r}.")
    if attached and revision and attached != revision:
        raise InputError(f"{given} names one revision, and `revision` another, {revision}. Give only one.")
    chosen = attached or revision or PINNED_REVISIONS.get(name)
    # Every file comes from the commit that gave the first, even if a branch moves meanwhile.
    commit = _downloaded(name, chosen or "main", CONFIG).parent.name
    if chosen is None:
        Diagnostic(
            "unpinned-encoder",
            f"{name} has no pinned revision, so its owner may change the vectors that it gives.",
            f"Name it as '{name}@{commit}'.",
        ).warn()
    return partial(_downloaded, name, commit)


def _downloaded(name: str, revision: str, file: str) -> Path:
    files = [CONFIG, HUB_FILE] if name.startswith("timm/") else [CONFIG, PREPROCESSOR, HUB_FILE]
    advice = (
        "Check the name and the revision; a gated model also needs `hf auth login`. Without internet, fetch "
        "these files on another machine, put them in one folder, and give that folder as the encoder:"
    )
    addresses = "".join(f"\n  {hub_address(name, each, revision)}" for each in files)
    return hub_file(name, file, revision, advice + addresses)


def _local_file(folder: Path, file: str) -> Path:
    if not (folder / file).is_file():
        finding = f"{folder} has no {file}."
        raise InputError(finding, "Copy it there from the model's repository.", code="download")
    return folder / file


# What the files say


@contextmanager
def _understanding(given: object) -> Iterator[None]:
    """Report a configuration that is unsupported or damaged, with the model's name."""
    try:
        yield
    except InputError as error:
        if error.code == "download":
            raise
        raise InputError(f"Cannot use {given}. {error}", SUPPORTED) from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"Cannot understand the configuration of {given} ({error!r}).", SUPPORTED) from error


def _architecture(config: Config) -> Architecture:
    """The network that a `config.json` describes. Where it is silent, the defaults are transformers'."""
    kind = config.get("model_type")
    if kind is None and config.get("architecture") in TIMM_RESNETS:
        if config.get("model_args") or config.get("global_pool", "avg") != "avg":
            raise InputError("It changes timm's architecture, by `model_args` or `global_pool`.")
        return TIMM_RESNETS[config["architecture"]]
    if kind not in REQUIRED_SETTINGS:
        raise InputError(f"Its architecture is {kind or config.get('architecture') or 'not stated'}.")
    if "auto_map" in config:
        raise InputError("It comes with code of its own, which is never run here.")
    for name, required in REQUIRED_SETTINGS[kind].items():
        if config.get(name, required) != required:
            raise InputError(f"Its {name} is {config[name]!r}, and only {required!r} is supported.")
    if kind == "resnet":
        bottleneck = config.get("layer_type", "bottleneck") == "bottleneck"
        return ResNetEncoder(tuple(config.get("depths", (3, 4, 6, 3))), bottleneck)
    return TransformerEncoder(
        layers=config.get("num_hidden_layers", 12),
        heads=config.get("num_attention_heads", 12),
        epsilon=config.get("layer_norm_eps", 1e-6 if kind == "dinov2" else 1e-12),
        attention_bias=config.get("qkv_bias", True),
        dinov2=kind == "dinov2",
        swiglu=config.get("use_swiglu_ffn", False),
    )


def _read_weights(file: Path) -> dict[str, Array]:
    """The backbone's tensors, on the device, under the names that `networks.encoders` knows."""
    weights = {}
    with open_safetensors(file) as stored:
        for stored_name in stored.keys():  # noqa: SIM118
            name = stored_name
            for pattern, replacement in RENAMINGS:
                name = re.sub(pattern, replacement, name)
            if not NOT_NEEDED.fullmatch(name):
                weights[name] = jax.device_put(float_tensor(file, stored, stored_name))
    return weights


class _WatchedWeights(dict[str, Array]):
    """Weights that remember which of them have not been read."""

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        self.unread = set(weights)

    def __getitem__(self, name: str) -> Array:
        self.unread.discard(name)
        return super().__getitem__(name)


def _check_weights(file: Path, weights: Weights, architecture: Architecture, shape: tuple[int, ...]) -> None:
    """Refuse weights that the network cannot run on, or does not use in full: they are another network's."""
    mismatch = f"{file} does not match its {CONFIG}:"
    advice = "Take all the files from one revision of one model."

    def run(traced: Weights, images: Array) -> None:
        watched = _WatchedWeights(traced)
        try:
            architecture(watched, images)
        except KeyError as error:
            raise InputError(f"{mismatch} it lacks {error.args[0]}.", advice) from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{mismatch} it does not fit images of shape {shape}.", advice) from error
        if watched.unread:
            raise InputError(f"{mismatch} it also holds {first_few(sorted(watched.unread))}.", advice)

    jax.eval_shape(run, weights, jax.ShapeDtypeStruct((1, *shape), np.float32))
