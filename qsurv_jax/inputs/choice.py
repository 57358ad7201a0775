"""From the keywords of a call to its input column, if it has one."""

import pandas as pd

from qsurv_jax._base.errors import InputError
from qsurv_jax.inputs.column import InputColumn
from qsurv_jax.inputs.image_column import ImageColumn
from qsurv_jax.inputs.keywords import InputKeywords, Reader

FOR_IMAGES = ("image_size", "image_reader", "pretrained")


def check_input_keywords(keywords: InputKeywords, *, continued: bool) -> None:
    """A `continued` fit takes its column from the earlier model."""
    image, inputs = keywords.get("image"), keywords.get("inputs")
    if image is not None and inputs is not None:
        raise InputError(
            "Give `image=` or `inputs=`, not both. One cell of `inputs` can hold several arrays."
        )
    for name in FOR_IMAGES:
        if keywords.get(name) and image is None and not continued:
            raise InputError(f"`{name}` is for images. Name their column with `image=` / `--image`.")
    if keywords.get("reader") is not None and keywords.get("image_reader") is not None:
        raise InputError("Give `reader=` or `image_reader=`, not both.")
    if (reader := reader_of(keywords)) is not None:
        if image is None and inputs is None and not continued:
            raise InputError("`reader` reads the cells of a column. Name it with `inputs=`.")
        if not callable(reader):
            raise InputError(
                f"`reader` must be a function of one cell, not a {type(reader).__name__}. For an array or a "
                "data source, give `reader=source.__getitem__`."
            )


def reader_of(keywords: InputKeywords) -> Reader | None:
    reader = keywords.get("reader")
    return keywords.get("image_reader") if reader is None else reader


def survey(frame: pd.DataFrame, keywords: InputKeywords) -> InputColumn | None:
    if keywords.get("image") is not None:
        return ImageColumn.survey(frame, keywords["image"], reader_of(keywords), keywords.get("image_size"))
    if keywords.get("inputs") is not None:
        return InputColumn.survey(frame, keywords["inputs"], reader_of(keywords))
    return None
