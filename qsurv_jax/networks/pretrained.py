"""Pretrained weights: files from Hugging Face, and `ResNet18`'s variables from torchvision's or timm's."""

import os
import re
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.networks.resnet import ResNet18

if TYPE_CHECKING:
    from safetensors import safe_open

IMAGENET = "imagenet"
HUB_MODEL = "timm/resnet18.a1_in1k"
HUB_FILE = "model.safetensors"
PINNED_REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "facebook/dinov2-base": "f9e44c814b77203eaa57a6bdbbd535f21ede1415",
    "google/vit-base-patch16-224": "3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3",
    "microsoft/resnet-50": "34c2154c194f829b11125337b98c8f5f9965ff19",
    "timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "timm/resnet50.a1_in1k": "767268603ca0cb0bfe326fa87277f19c419566ef",
}
"""The commit that each name stands for. Changing one would change users' results."""
COMMIT = re.compile(r"[0-9a-f]{40}")
TORCH_NAMES = {
    "kernel": "weight",
    "scale": "weight",
    "bias": "bias",
    "mean": "running_mean",
    "var": "running_var",
}
FLOAT_TYPES = ("F16", "BF16", "F32", "F64")
PREFIX_MARKER = "layer1.0.conv1.weight"  # Whatever precedes this name is a wrapper's prefix.
REMEDY = "Use the weights of torchvision's or timm's plain resnet18."
IMAGENET_MEAN = np.array([[0.485], [0.456], [0.406]], np.float32)
IMAGENET_STD = np.array([[0.229], [0.224], [0.225]], np.float32)
PYTORCH_SIGNATURES = (b"PK\x03\x04", b"\x80\x02\x8a\x0a")  # `torch.save`'s zip format, and its older one.
FIRST_FILTERS: tuple[str, ...] = ("params", "conv1", "kernel")

FlatVariables = dict[tuple[str, ...], np.ndarray]


def load_resnet18(path: str | os.PathLike[str], channels: int) -> Variables:
    """Read the variables of `ResNet18` from a safetensors file with torchvision's or timm's names.

    A prefix such as `module.` is allowed, the classifier is ignored, and any floating-point precision
    becomes float32. The first filters are kept if the file has `channels` of them. Otherwise they are
    averaged, and each channel gets an equal part, `mean / channels`: an image repeated in several
    channels then has the same features as in one.

    Args:
        path: The safetensors file, or "imagenet" for timm's `resnet18.a1_in1k` (Wightman et al. 2021).
        channels: The number of channels in the images.

    Returns:
        `{"params": ..., "batch_stats": ...}`, as `ResNet18().apply` takes them.
    """
    if isinstance(channels, bool) or not isinstance(channels, int | np.integer) or channels < 1:
        raise InputError(f"channels must be a whole number from 1, not {channels!r}. Grey images have 1.")
    return _for_channels(_read_all(path), channels)


def load_frozen_resnet18(path: str | os.PathLike[str], channels: int) -> Variables:
    """The variables of `load_resnet18`, with ImageNet's standardisation of pixels folded into RGB weights.

    Frozen batch statistics cannot adapt to pixels in [0, 1], which would leave most features dead.
    """
    arrays = _read_all(path)
    if arrays[FIRST_FILTERS].shape[2] == 3:
        filters = arrays[FIRST_FILTERS] / IMAGENET_STD
        arrays["batch_stats", "bn1", "mean"] += (filters * IMAGENET_MEAN).sum(axis=(0, 1, 2))
        # A grey image stands for all three colours, so their filters add up.
        arrays[FIRST_FILTERS] = filters if channels == 3 else filters.sum(axis=2, keepdims=True)
    return _for_channels(arrays, channels)


def _for_channels(arrays: FlatVariables, channels: int) -> Variables:
    """The variables as a tree, with first filters for this many channels."""
    filters = arrays[FIRST_FILTERS]
    if filters.shape[2] != channels:
        per_channel = filters.mean(axis=2, keepdims=True) / np.float32(channels)
        filters = per_channel.repeat(channels, axis=2)
    return jax.device_put(unflatten_dict(arrays | {FIRST_FILTERS: filters}))


def weights_file(pretrained: str | os.PathLike[str]) -> Path:
    """The path of the weights: the given file, or for "imagenet" timm's, which is downloaded once."""
    if not isinstance(pretrained, str | os.PathLike):
        raise InputError(f'`pretrained` must be "imagenet" or a safetensors file; got {pretrained!r}.')
    if str(pretrained).lower() != IMAGENET:
        return Path(pretrained).expanduser()
    revision = PINNED_REVISIONS[HUB_MODEL]
    advice = (
        f"On a machine with internet, fetch {hub_address(HUB_MODEL, HUB_FILE, revision)}, and give its path "
        "as `pretrained=` / `--pretrained`."
    )
    return hub_file(HUB_MODEL, HUB_FILE, revision, advice)


def hub_file(name: str, file: str, revision: str, advice: str) -> Path:
    """A file of a model on Hugging Face, in a folder that is named after its commit. It is downloaded once.

    Args:
        advice: What to tell the user if it cannot be had.
    """
    try:
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
    except ImportError as error:
        raise InputError(
            "Fetching pretrained weights needs huggingface_hub. Run: pip install 'qsurv-jax[imaging]'"
        ) from error
    try:
        # A commit never changes, so its files need no request. A branch may have moved.
        cached = try_to_load_from_cache(name, file, revision=revision) if COMMIT.fullmatch(revision) else None
        return Path(cached if isinstance(cached, str) else hf_hub_download(name, file, revision=revision))
    except Exception as error:  # The hub's errors depend on which HTTP library it uses.
        finding = f"Cannot download {file} of {name} from Hugging Face ({type(error).__name__})."
        raise InputError(finding, advice, code="download") from error


def hub_address(name: str, file: str, revision: str) -> str:
    return f"https://huggingface.co/{name}/resolve/{revision}/{file}"


def _read_all(path: str | os.PathLike[str]) -> FlatVariables:
    """Every variable of the file, checked against the network's names and shapes."""
    file = weights_file(path)
    with open_safetensors(file) as stored:
        names = stored.keys()
        prefix = _prefix(file, names)
        layout = _layout(_stored_channels(stored, prefix))
        wanted = {key: prefix + _torch_name(key) for key in layout}
        _check_names(file, names, list(wanted.values()), prefix)
        return {key: _read_tensor(file, stored, name, layout[key].shape) for key, name in wanted.items()}


def open_safetensors(file: Path) -> "safe_open":
    """The open file, or an error that says what is wrong with it."""
    try:
        from safetensors import SafetensorError, safe_open
    except ImportError as error:
        raise InputError(
            "Reading pretrained weights needs safetensors. Run: pip install 'qsurv-jax[imaging]'"
        ) from error
    if not file.is_file():
        raise InputError(
            f"There is no weights file at {file}. Give the path of a .safetensors file, or 'imagenet'."
        )
    try:
        with file.open("rb") as stream:
            start = stream.read(4)
        return safe_open(file, framework="numpy")
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error}. Check the file and its permissions.") from error
    except SafetensorError as error:
        if start in PYTORCH_SIGNATURES:
            raise InputError(
                f"{file} looks like a PyTorch checkpoint (.pth), a pickle that can run code when read. "
                "Convert it where PyTorch is installed: "
                "safetensors.torch.save_file(torch.load(path, weights_only=True), 'resnet18.safetensors')"
            ) from error
        raise InputError(
            f"{file} is damaged or is not a safetensors file ({error}). Download or export it again."
        ) from error


def _stored_channels(stored: "safe_open", prefix: str) -> int:
    """The number of channels of the file's first filters. Missing or misshapen ones are reported later."""
    name = f"{prefix}conv1.weight"
    names = stored.keys()
    shape = stored.get_slice(name).get_shape() if name in names else []
    return max(shape[1], 1) if len(shape) == 4 else 3


@cache
def _layout(channels: int) -> dict[tuple[str, ...], jax.ShapeDtypeStruct]:
    """The path and shape of every variable, from the network itself."""
    images = jax.ShapeDtypeStruct((1, 32, 32, channels), jnp.float32)
    return flatten_dict(jax.eval_shape(ResNet18().init, jax.random.key(0), images))


def _torch_name(key: tuple[str, ...]) -> str:
    _, *modules, leaf = key
    return ".".join([*(module.replace("_", ".") for module in modules), TORCH_NAMES[leaf]])


def _prefix(file: Path, names: Collection[str]) -> str:
    """What a wrapper, such as `DataParallel`, has put before every name."""
    prefixes = sorted(name.removesuffix(PREFIX_MARKER) for name in names if name.endswith(PREFIX_MARKER))
    if not prefixes:
        raise InputError(f"{file} is not a ResNet-18: it holds {first_few(names) or 'no tensors'}. {REMEDY}")
    if len(prefixes) > 1:
        raise InputError(
            f"{file} holds several networks, with the prefixes {first_few([repr(p) for p in prefixes])}. "
            "Save the one you want to a file of its own."
        )
    return prefixes[0]


def _check_names(file: Path, names: Collection[str], wanted: Collection[str], prefix: str) -> None:
    missing = [name for name in wanted if name not in names]
    if missing:
        raise InputError(f"{file} is not a ResNet-18: it lacks {first_few(missing)}. {REMEDY}")
    # ResNet-34 has every tensor of ResNet-18, in the same shapes: only the extra ones give it away.
    body = re.compile(re.escape(prefix) + r"layer\d+\.(?!.*num_batches_tracked)")
    extra = [name for name in names if body.match(name) and name not in wanted]
    if extra:
        raise InputError(
            f"{file} is a larger network than ResNet-18, such as ResNet-34: it also has {first_few(extra)}. "
            f"{REMEDY}"
        )


def _read_tensor(file: Path, stored: "safe_open", name: str, shape: tuple[int, ...]) -> np.ndarray:
    """One tensor as float32, with a kernel's axes moved from PyTorch's order to Flax's."""
    found = tuple(stored.get_slice(name).get_shape())
    expected = shape if len(shape) == 1 else (shape[3], shape[2], shape[0], shape[1])
    if found != expected:
        raise InputError(f"{file} is not a ResNet-18: {name} has shape {found}, not {expected}. {REMEDY}")
    tensor = float_tensor(file, stored, name)
    return tensor if tensor.ndim == 1 else tensor.transpose(2, 3, 1, 0)


def float_tensor(file: Path, stored: "safe_open", name: str) -> np.ndarray:
    """One tensor as float32. It is refused if it is quantised or has impossible values."""
    kind = stored.get_slice(name).get_dtype()
    if kind not in FLOAT_TYPES:
        raise InputError(f"{file} stores {name} as {kind}. Use weights that are not quantised.")
    with np.errstate(over="ignore"):  # An overflow is reported below.
        tensor = stored.get_tensor(name).astype(np.float32)
    if not np.isfinite(tensor).all() or (name.endswith("running_var") and (tensor < 0).any()):
        raise InputError(
            f"{file} is damaged: {name} has NaN, infinite or impossible values. Download or export it again."
        )
    return tensor
