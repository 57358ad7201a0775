"""The kinds of input column, and the choice among them by a call's keywords or a saved model's entries."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import pandas as pd

from qsurv_jax._base.errors import InputError
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.keywords import TableCall
from qsurv_jax.io.inputs.column import InputColumn, unused_image_keywords
from qsurv_jax.io.inputs.declared import declared_inputs
from qsurv_jax.io.inputs.image_column import ImageColumn
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.io.inputs.keywords import InputKeywords, Reader

INPUT_KINDS: tuple[type[InputColumn], ...] = (InputSet, ImageColumn, InputColumn)
Call = TypeVar("Call", bound=Mapping[str, Any])


def survey(
    frame: pd.DataFrame, keywords: InputKeywords, *, first_release: bool = False
) -> InputColumn | None:
    """The input column that the keywords name, with its shapes taken from the frame; None if they name none.

    A fit that the `first_release` began goes on reading its files by that release's rules.
    """
    keywords = cast(InputKeywords, with_declarations({**keywords, "frame": frame}))
    kind = _kind_of(keywords)
    return None if kind is None else kind.from_keywords(frame, keywords, first_release=first_release)


def from_saved(details: Mapping[str, Any], reader: Reader | None) -> InputColumn | None:
    """The input column of a saved model, whose `details` hold it under its kind's `saved_as`; or None."""
    for kind in INPUT_KINDS:
        if details.get(kind.saved_as):
            return kind.from_json(details[kind.saved_as], reader)
    return None


def with_declarations(call: Call) -> Call:
    """The call, with `inputs` as a mapping of columns to declarations if it has a set of inputs."""
    keywords: Mapping[str, Any] = call
    if keywords.get("frame") is None:
        return call
    declared = declared_inputs(as_frame(keywords["frame"]), keywords)
    if declared is None:
        return cast(Call, {**call, "inputs": None}) if keywords.get("inputs") in ({}, [], ()) else call
    if keywords.get("frozen") and keywords.get("backbone") is None:
        raise InputError(
            "`frozen` is for one column of images that every row has, or for a `backbone` of your own.",
            "Beside other inputs, turn the images into a column of vectors with `qs.embed`.",
        )
    return cast(Call, {**call, "inputs": declared})


def for_cohort(call: Mapping[str, Any]) -> TableCall:
    """The call as a `Cohort` takes it, with all the inputs' columns kept from the covariates."""
    call = with_declarations(call)
    kind = _kind_of(call)
    if kind is None or call.get("frame") is None:
        return cast(TableCall, call)
    columns = kind.named_columns(as_frame(call["frame"]), cast(InputKeywords, call))
    adapted = {**call, "input_columns": columns}
    if kind is ImageColumn:
        adapted["image"] = columns[0]
    return cast(TableCall, adapted)


def keywords_of(inputs: InputColumn | None) -> InputKeywords:
    """The keywords of `fit` that name a fitted model's input columns, if it has any."""
    return {} if inputs is None else inputs.keywords()


def image_differences(keywords: InputKeywords, inputs: InputColumn | None) -> list[str]:
    """The ways in which the keywords ask for images to be read otherwise than a fitted model reads them."""
    return unused_image_keywords(keywords) if inputs is None else inputs.differences(keywords)


def _kind_of(keywords: Mapping[str, object]) -> type[InputColumn] | None:
    if isinstance(keywords.get("inputs"), Mapping):
        return InputSet
    if keywords.get("image") is not None:
        return ImageColumn
    return None if keywords.get("inputs") is None else InputColumn
