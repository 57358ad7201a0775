"""The keywords that say what a backbone reads. `fit` takes its help and its signature from here."""

import os
from collections.abc import Callable, Hashable
from typing import Any, TypedDict

from jaxtyping import PyTree

Reader = Callable[[Any], PyTree]
"""From a cell of the user's column to one row's arrays."""


class InputKeywords(TypedDict, total=False):
    """Images and other arrays.

    Attributes:
        inputs: A column for the `backbone` to read. Its cells are arrays, or dicts and tuples of arrays.
        reader: Turns a cell of that column into such arrays, when a batch needs it. Threads call it at once.
        image: The column of image paths.
        image_size: The side in pixels; by default the images' own, up to 224.
        image_reader: Reads an image from a cell of that column, in place of `qs.images.read_image`.
        pretrained: A torchvision or timm safetensors file of ResNet-18's weights.
    """

    inputs: Hashable | None
    reader: Reader | None
    image: Hashable | None
    image_size: int | None
    image_reader: Reader | None
    pretrained: str | os.PathLike[str] | None
