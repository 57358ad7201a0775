"""The keywords that say what a backbone reads, and their checks. `fit` takes its help from here."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypedDict

from jaxtyping import PyTree

from qsurv_jax._base.errors import InputError

Reader = Callable[..., PyTree]
"""From a cell of the user's column to one row's arrays."""

FILE_KEYWORDS = ("window", "mask", "mask_labels", "crop")
"""The keywords of the built-in reader of image files."""
IMAGE_KEYWORDS = ("image_size", "image_reader", "pretrained", *FILE_KEYWORDS)


class InputKeywords(TypedDict, total=False):
    """Images and other arrays.

    Attributes:
        inputs: The columns whose cells are arrays or their files, each with its kind, as in
            `{"slide": qs.Bag(), "rna": qs.Vector(), "ct": qs.Scan()}`; or only their names. A row may lack
            any. With a `backbone`, one name alone gives it that column as it is: arrays of one shape, or
            dicts and tuples of them.
        reader: Turns a cell of that one column into such arrays, when a batch needs it. Threads call it at
            once. If it has an argument `train` it is told whether it is training, and any `rng` is seeded.
        image: The column of image paths; or a list of columns, whose images are stacked as channels.
        window: The values shown as black and as white, or a CT window's name, such as `lung`; or a list
            with one for each column. See `qs.images.read_image`.
        mask: The column of tumour masks. The slice with most tumour is read, not the middle one.
        mask_labels: The numbers or names of the masks' labels that are tumour.
        crop: True crops to the tumour; a number crops to a square of that many millimetres about it.
        image_size: The side in pixels; by default the images' own, up to 224.
        image_reader: Reads an image from a cell of that column, in place of `qs.images.read_image`.
        pretrained: `imagenet`, which is downloaded once; or a safetensors file of ResNet-18's weights.
    """

    inputs: Hashable | Sequence[Hashable] | Mapping[Any, Any] | None
    reader: Reader | None
    image: Hashable | Sequence[Hashable] | None
    window: str | Sequence[float] | Sequence[str | Sequence[float] | None] | None
    mask: Hashable | None
    mask_labels: int | str | Sequence[int | str] | None
    crop: bool | float
    image_size: int | None
    image_reader: Reader | None
    pretrained: str | os.PathLike[str] | None


def check_input_keywords(keywords: InputKeywords, *, continued: bool) -> None:
    """Refuse keywords that do not go together. A `continued` fit takes its column from the earlier model."""
    image = keywords.get("image")
    inputs = keywords.get("inputs")
    reader = reader_of(keywords)
    for name in given_keywords(keywords, IMAGE_KEYWORDS):
        if image is None and not continued:
            raise InputError(f"`{name}` is for images. Name their column with `image=` / `--image`.")
        if name in FILE_KEYWORDS and reader is not None:
            raise InputError(
                f"`{name}` is for the built-in reader. In your own, give it to `qs.images.read_image`."
            )
    if keywords.get("reader") is not None and keywords.get("image_reader") is not None:
        raise InputError("Give `reader=` or `image_reader=`, not both.")
    if reader is None:
        return
    if image is None and inputs is None and not continued:
        raise InputError("`reader` reads the cells of a column. Name it with `inputs=`.")
    if not callable(reader):
        raise InputError(
            f"`reader` must be a function of one cell, not a {type(reader).__name__}. For an array or a "
            "data source, give `reader=source.__getitem__`."
        )


def reader_of(keywords: Mapping[str, Any]) -> Reader | None:
    """The user's reader, under either of its names; None if there is none."""
    reader = keywords.get("reader")
    return keywords.get("image_reader") if reader is None else reader


def given_keywords(keywords: InputKeywords, names: Iterable[str]) -> list[str]:
    """Those of the `names` whose value is neither None nor False."""
    return [name for name in names if keywords.get(name) is not None and keywords.get(name) is not False]
