"""An encoder with its preprocessing and its identity, and how a user's function becomes one."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.scans import Pixels
from qsurv_jax.io.embedding.preprocessing import Preprocessing
from qsurv_jax.training.descriptions import describe, unchanged
from qsurv_jax.training.probes import agree

Vectors = NDArray[np.float32]
Function = Callable[[Pixels], ArrayLike]

BATCH_SIZE = 32
WIDE_RANGE = (-1000, 3000)
"""It spans Hounsfield units, and the levels of most other scans."""
FRACTION = re.compile(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)")


@dataclass(frozen=True)
class Encoder:
    """All that turns an image into its vector.

    Attributes:
        preprocess: From an image as it was read to a row of a batch.
        function: From a batch to a matrix.
        identity: Text that differs between functions that compute different vectors.
        batch_size: The most images in a batch.
    """

    preprocess: Preprocessing
    function: Function
    identity: str
    batch_size: int

    def __call__(self, batch: Pixels) -> Vectors:
        return _vectors(self.function, batch)


def own_encoder(function: Function, preprocess: Preprocessing, batch_size: int, *, wide: bool) -> Encoder:
    """A user's function as an encoder. It is refused if an image's vector depends on its batch or on chance.

    It is identified by its exact results on made-up images, which show any change of weights. Its code and
    its fractional settings count too, since a branch or a threshold may matter to only a few images.

    Args:
        wide: Whether the images have values outside [0, 1].
    """
    probes = _probe_images(preprocess.shape, wide=wide)
    size = min(batch_size, len(probes))
    before = describe(encoder=function)
    batches = [probes[start : start + size].copy() for start in range(0, len(probes), size)]
    results = np.vstack([_vectors(function, batch) for batch in batches])
    among_copies = _vectors(function, probes[[0] * size])
    if not agree(np.nan_to_num(results[:1]).tolist(), np.nan_to_num(among_copies[-1:]).tolist()):
        raise InputError(
            "The encoder gives one image different vectors in different batches.",
            "Put it in evaluation mode, with no dropout, no augmentation and no statistics of the batch.",
        )
    settings = unchanged(before, describe(encoder=function))
    fractions = sorted(item for item in settings.items() if FRACTION.fullmatch(item[1]))
    identity = repr([results.tobytes(), _code_of(function), fractions])
    return Encoder(preprocess, function, hashlib.sha256(identity.encode()).hexdigest(), batch_size)


def _vectors(function: Function, batch: Pixels) -> Vectors:
    """The function's result for a batch, checked to be a matrix with a row for each image."""
    result = function(batch)
    wanted = (
        f"For a batch of shape {batch.shape}, the encoder must return numbers of shape ({len(batch)}, width)"
    )
    try:
        with np.errstate(over="ignore"):  # The caller reports infinite values, with their rows.
            vectors = np.asarray(result).astype(np.float32)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{wanted}; it gave a {type(result).__name__}.",
            "Return one array. From PyTorch, that is `tensor.detach().float().cpu().numpy()`.",
        ) from error
    if vectors.ndim != 2 or len(vectors) != len(batch) or not vectors.size:
        found = "None" if result is None else f"shape {vectors.shape}"
        raise InputError(f"{wanted}; it gave {found}.", "Pool or flatten each image's features.")
    return vectors


def _probe_images(shape: tuple[int, ...], *, wide: bool) -> Pixels:
    """Four images: a dark one, noise, one with black and white regions, and a bright or wide one."""
    noise = np.random.default_rng(0).random(shape)
    ramp = np.linspace(0, 1, noise.size).reshape(shape)
    last = np.interp(noise * ramp, (0, 1), WIDE_RANGE if wide else (1, 0.5))
    return np.array([0.3 * noise * ramp, noise, np.clip(3 * ramp - 1.25 + noise / 2, 0, 1), last], np.float32)


def _code_of(function: object) -> list[str]:
    """The instructions of a callable, and of the functions and classes of its own module that it names."""
    while isinstance(function := inspect.unwrap(function), partial):  # type: ignore[arg-type]
        function = function.func
    function = getattr(function, "__func__", function)
    module = getattr(function, "__module__", None)
    waiting = [function]
    seen = set()
    code = []
    while waiting:
        value = waiting.pop()
        if id(value) in seen or not callable(value) or getattr(value, "__module__", None) != module:
            continue
        seen.add(id(value))
        value = inspect.unwrap(value)
        if isinstance(value, FunctionType):
            for part in _nested(value.__code__):
                code.append(_instructions(part))
                waiting += map(value.__globals__.get, part.co_names)
            for cell in value.__closure__ or ():
                with suppress(ValueError):  # It is not assigned yet.
                    waiting.append(cell.cell_contents)
        else:
            waiting += vars(value).values() if inspect.isclass(value) else [type(value)]
    return sorted(code)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType) -> str:
    """Text for what the code does, which is the same in any process and at any line of a file."""
    constants = [
        sorted(map(repr, each)) if isinstance(each, frozenset) else each
        for each in code.co_consts
        if not isinstance(each, CodeType)
    ]
    return repr([code.co_code, code.co_names, constants])
