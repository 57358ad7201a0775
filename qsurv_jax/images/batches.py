"""Batches of images, read ahead by threads. Only a few batches are ever in memory."""

from collections.abc import Callable, Generator
from functools import partial
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax._base.streams import Keys, key_at, stream_batches
from qsurv_jax.images.resize import LUMA, check_axes, check_size, fit_square, with_channel_axis

Read = Callable[[Any], ArrayLike]

SAMPLE = 32
ROUNDING = 1e-3


def image_batches(
    read: Read,
    keys: Keys,
    plan: ArrayLike,
    *,
    size: int,
    channels: int,
    jitter: float = 0.0,
    seed: ArrayLike | None = None,
) -> Generator[NDArray[np.float32], None, None]:
    """Yield a batch (B, size, size, channels) for each row of `plan`, in order.

    Args:
        read: Turns a key into an image in [0, 1], as `read_image` does. Several threads call it at once.
            Its errors are raised unchanged, at the batch that they belong to.
        keys: The paths, or whatever else `read` takes.
        plan: Positions in `keys`, of shape (steps, B).
        size: The side of the square; see `fit_square`.
        channels: The channels of every image in a batch.
        jitter: Brightness and contrast are each scaled by a factor drawn from [1 - jitter, 1 + jitter].
        seed: A seed for each drawn image, shaped like `plan`; needed with `jitter`. An image's jitter
            depends on its seed alone, so not on threads or on how the plan is split among hosts.

    >>> batches = image_batches(np.eye, [2, 4, 8], [[0, 1], [2, 0]], size=4, channels=1)
    >>> [batch.shape for batch in batches]
    [(2, 4, 4, 1), (2, 4, 4, 1)]
    """
    check_size("size", size)
    positions, seeds = np.asarray(plan), np.asarray(seed)
    if positions.ndim != 2 or positions.dtype.kind not in "iu":
        raise InputError(
            f"plan must be integers of shape (steps, B), not {positions.dtype} {positions.shape}."
        )
    if positions.size and not 0 <= positions.min() <= positions.max() < len(keys):
        raise InputError(f"plan must hold positions from 0 to {len(keys) - 1}.")
    if not 0 <= jitter <= 1:
        raise InputError(f"jitter must be between 0 and 1, not {jitter!r}.")
    if jitter and (seeds.shape != positions.shape or seeds.dtype.kind not in "iu"):
        raise InputError(f"With jitter, seed must be integers shaped like plan, {positions.shape}.")

    def alter(image: NDArray[np.float32], step: int, place: int) -> NDArray[np.float32]:
        return jittered(image, jitter, seeds[step, place])

    square = partial(_read_square, read, size, channels)
    return stream_batches(square, keys, positions, alter if jitter else None)


def _read_square(read: Read, size: int, channels: int, key: Any) -> NDArray[np.float32]:
    pixels = with_channel_axis(read(key))
    if pixels.shape[2] != channels:
        check_axes(pixels)
    image = fit_square(pixels, size, channels)
    if not np.isfinite(image).all():
        raise InputError(f"Image {key} has pixels that are NaN or infinite. Replace them.")
    return image


def image_shape(read: Read, keys: Keys, most: int = 224) -> tuple[int, int]:
    """Choose `(size, channels)` from at most 32 images, spread evenly over `keys`.

    The size is their median long side, up to `most`, so a set of small images is not enlarged.
    The channels are the most that any of them has.

    >>> image_shape(np.eye, [28, 28, 500])
    (28, 1)
    """
    check_size("most", most)
    if len(keys) == 0:
        raise InputError("There are no images. Give at least one.")
    sample = np.linspace(0, len(keys) - 1, min(len(keys), SAMPLE)).round().astype(int).tolist()
    shapes = []
    for position in sample:
        pixels = with_channel_axis(read(key_at(keys, position)))
        check_axes(pixels)
        shapes.append(pixels.shape)
    return min(most, median_low(max(shape[:2]) for shape in shapes)), max(shape[2] for shape in shapes)


def in_unit_range(image: NDArray[np.float32]) -> bool:
    return bool(image.min() >= -ROUNDING and image.max() <= 1 + ROUNDING)


def jittered(image: NDArray[np.float32], jitter: float, seed: int) -> NDArray[np.float32]:
    """Scale brightness about black and contrast about the mean grey, in random order.

    An image in [0, 1] is clipped after each. Any other is not, since prediction would not clip it.
    """
    random = np.random.default_rng(seed)
    bounds = (0, 1) if in_unit_range(image) else (-np.inf, np.inf)
    for is_contrast in random.permutation(2):
        pivot = (image @ LUMA if image.shape[2] == 3 else image).mean() if is_contrast else 0
        image = np.clip(pivot + (image - pivot) * random.uniform(1 - jitter, 1 + jitter), *bounds)
    return image.astype(np.float32, copy=False)
