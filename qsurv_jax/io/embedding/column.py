"""`embed`: a column of images to a column of vectors.

cells -> items -> read ahead, or found in the store -> batches -> encoder -> store -> column
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.buckets import is_url
from qsurv_jax._base.errors import InputError, whole_number
from qsurv_jax._jax.cache import cache_folder
from qsurv_jax.images.resize import check_size
from qsurv_jax.io.embedding.encoder import BATCH_SIZE, own_encoder
from qsurv_jax.io.embedding.items import Items, Source
from qsurv_jax.io.embedding.loop import embed_items
from qsurv_jax.io.embedding.preprocessing import AsRead, Preprocessing, Square
from qsurv_jax.io.embedding.published import published_encoder

DEFAULT_SIZE = 224
DEFAULT_CHANNELS = 3


def embed(
    paths: Iterable[Any],
    encoder: str | os.PathLike[str] | Callable[[NDArray[np.float32]], ArrayLike],
    *,
    revision: str | None = None,
    window: object = None,
    mask: Iterable[Any] | None = None,
    mask_labels: int | str | Iterable[int | str] | None = None,
    crop: bool | float = False,
    image_reader: Callable[[Any], ArrayLike] | None = None,
    image_size: int | None = None,
    channels: int | None = None,
    batch_size: int | None = None,
    cache: bool | str | os.PathLike[str] = True,
    progress: bool = True,
) -> pd.Series | NDArray[np.object_]:
    """A column with each image's vector from a frozen encoder, which `fit` takes as an input.

    Vectors are stored as they are computed, so the same call goes on where an interrupted one stopped. A
    stored vector is used only for the same contents of a file, read and encoded in the same way.

    Args:
        paths: A column or a list. A cell is a path that `images.read_image` takes, a list of them such as a
            slide's tiles, or missing.
        encoder: A name on Hugging Face, such as "facebook/dinov2-small" or "timm/resnet18.a1_in1k"; a folder
            with such a model's files; or a function. A model brings its own preprocessing. A function takes
            a float32 NumPy array (images, size, size, channels) in [0, 1], and returns (images, width).
        revision: The commit, tag or branch on Hugging Face, which may also be given as `name@revision`.
            The names in the manual have a pinned commit by default.
        window: As for `images.read_image`. Several windows become the channels of each image.
        mask: A column with the path of each row's mask.
        mask_labels, crop: As for `images.read_image`.
        image_reader: Your own function from a cell, or an item of a list, to an image in [0, 1]. Several
            threads call it at once. A function as encoder gets its arrays as they are, of any shape and
            range, unless `image_size` or `channels` is given.
        image_size: For a function, the side of the square that each image is fitted into; by default 224.
        channels: For a function, the channels of each image; by default 3, with grey repeated.
        batch_size: The most images to encode at once: by default 32, or 4 for a published model on a CPU.
        cache: The folder for the stored vectors. True is `embeddings` in the library's cache, and False
            stores nothing.
        progress: Whether to show a progress bar, on standard error.

    Returns:
        A float32 array for each cell: (width,), or (images, width) if any cell is a list. A missing cell
        gives None. They are in a Series with the index of `paths` if that is a Series, and otherwise in a
        NumPy array of objects.

    Raises:
        InputError: Some images cannot be read; it names their rows, and the others' vectors are stored.

    Example:
        >>> import qsurv_jax as qs
        >>> def mean_and_spread(images):
        ...     return np.column_stack([images.mean(axis=(1, 2)), images.std(axis=(1, 2))])
        >>> column = qs.embed(
        ...     [0.25, None, 0.5],
        ...     mean_and_spread,
        ...     image_reader=lambda grey: grey * np.eye(2),
        ...     cache=False,
        ...     progress=False,
        ... )
        >>> column.tolist()
        [array([0.125, 0.125], dtype=float32), None, array([0.25, 0.25], dtype=float32)]
    """
    parent = _cache_parent(cache)
    source = Source.chosen(image_reader, window, mask_labels, crop, masked=mask is not None)
    items = Items.of(paths, mask, has_reader=image_reader is not None)
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size, 1)
    has_shape = image_size is not None or channels is not None

    if isinstance(encoder, str | os.PathLike):
        if has_shape:
            raise InputError(
                "A published encoder has its own preprocessing. Leave out `image_size` and `channels`."
            )
        chosen = published_encoder(encoder, revision, batch_size)
    elif not callable(encoder):
        raise InputError(f"`encoder` must be a name, a folder or a function; got a {type(encoder).__name__}.")
    elif revision is not None:
        raise InputError("`revision` is for a name on Hugging Face, and the encoder is a function.")
    else:
        size = DEFAULT_SIZE if image_size is None else image_size
        check_size("image_size", size)
        count = DEFAULT_CHANNELS if channels is None else whole_number("channels", channels, 1)
        preprocess: Preprocessing = Square(int(size), count)
        example = None if image_reader is None else source.first_image(items)
        if example is not None and not has_shape:
            preprocess = AsRead(example.shape)
        wide = example is not None and bool(example.min() < 0 or example.max() > 1)
        chosen = own_encoder(encoder, preprocess, batch_size or BATCH_SIZE, wide=wide)
    column = items.column(embed_items(items, source, chosen, parent, progress=progress))
    # pandas would align a new index with that of a shuffled table, and give rows each other's vectors.
    return column if isinstance(paths, pd.Series) else column.to_numpy()


def _cache_parent(cache: object) -> Path | None:
    if cache is None or isinstance(cache, bool):
        return cache_folder() / "embeddings" if cache else None
    if not isinstance(cache, str | os.PathLike) or is_url(cache) or Path(cache).expanduser().is_file():
        raise InputError(f"`cache` must be True, False or a local folder; got {cache!r}.")
    return Path(cache).expanduser().absolute()
