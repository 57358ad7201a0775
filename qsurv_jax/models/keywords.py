"""Every keyword of `fit`: its type, its help, and its checks against the others."""

import inspect
import os
import textwrap
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Literal, ParamSpec, TypedDict, TypeVar, cast

import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import PyTree

from qsurv_jax._base.errors import InputError, check_choice, whole_number
from qsurv_jax.core.method import Method
from qsurv_jax.io.encoding.keywords import TableKeywords
from qsurv_jax.io.inputs.keywords import InputKeywords, check_input_keywords
from qsurv_jax.models.model import Model
from qsurv_jax.models.reference import COX_KEYWORDS
from qsurv_jax.networks.backbones import Backbone
from qsurv_jax.training.arguments import check_training_keywords
from qsurv_jax.training.plan import MAX_HALF_SAMPLES, MIN_HALF_SAMPLES
from qsurv_jax.training.run import Callback
from qsurv_jax.training.settings import SETTING_NAMES, SettingKeywords
from qsurv_jax.training.unused import IMPLIED

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class TrainingKeywords(TypedDict, total=False):
    """Training.

    Attributes:
        preset: `default`; the paper's `paper` and `paper-simulation`; or the first release's `default-0.1`.
        validation: Rows that choose the best epoch; by default a stratified 20%, another for each member.
        seed: The same seed gives the same model.
        intervals: Whether to also fit random halves of the subjects, for `Model.interval`; or how many.
        backbone: A Linen or NNX module in place of the MLP or ResNet-18; see `networks.Network`.
        init: A fitted model to continue, whose columns, filter, settings, encoder and time scale are
            kept; or the backbone's weights.
        frozen: Whether to hold the backbone fixed. Images and inputs are then embedded just once.
        optimizer: Any of Optax's, in place of AdamW with the settings' rates.
        callback: Called with a `training.Epoch` after each epoch of each member. True stops that member.
        checkpoint: A folder for training's state. The same call resumes from it, to the same result.
        data_parallel: True spreads each batch over the local devices, as is the default for streams;
            `"hosts"` spreads it over those of every host.
        devices: Those to train on; by default JAX's default device if one is set, else all of this host's.
    """

    preset: str
    validation: pd.DataFrame | None
    seed: int
    intervals: bool | int
    backbone: "Backbone | None"
    init: "Model | PyTree | None"
    frozen: bool
    optimizer: optax.GradientTransformation | None
    callback: Callback | None
    checkpoint: str | os.PathLike[str] | None
    data_parallel: bool | Literal["hosts"] | None
    devices: Sequence[jax.Device] | None


class FitKeywords(TableKeywords, InputKeywords, TrainingKeywords, SettingKeywords, total=False):
    """The keywords of `fit`, apart from its table and its outcome's columns."""

    method: str | Method


class FitCall(FitKeywords, total=False):
    """One call of `fit`, as `fit_many` takes it."""

    frame: pd.DataFrame
    time: Hashable
    event: Hashable


GROUPS = (TableKeywords, InputKeywords, TrainingKeywords, SettingKeywords)
KEYWORDS = tuple(FitCall.__annotations__)
DEFAULTS = {
    "method": "qsurv",
    "preset": "default",
    "seed": 0,
    "intervals": False,
    "frozen": False,
    "categorical": (),
}
"""What `fit`'s signature shows. A setting shows `"preset"`, and any other keyword None."""


def checked(keywords: Mapping[str, object]) -> FitCall:
    """The call of `fit` with these keywords, once their names and combinations have been checked.

    Settings left at `"preset"` are dropped, and iterators become lists, which can be read more than once.
    """
    call: dict[str, object] = {"frame": None}
    for name, value in keywords.items():
        if name in COX_KEYWORDS:
            raise InputError(
                f"`{name}` is for a Cox model.", "Fit one with `--method cox` or `method='cox'`."
            )
        if name != IMPLIED:
            check_choice("keyword", name, KEYWORDS)
        follows_preset = name in SETTING_NAMES and isinstance(value, str) and value == "preset"
        if not follows_preset:
            call[name] = list(value) if isinstance(value, Iterator) else value

    whole_number("seed", call.get("seed", 0), 0, 2**32 - 1)
    intervals = call.get("intervals")
    if not isinstance(intervals, bool | np.bool_ | None):
        whole_number("intervals, if not True or False,", intervals, MIN_HALF_SAMPLES, MAX_HALF_SAMPLES)
    check_input_keywords(cast(FitCall, call), continued=isinstance(call.get("init"), Model))
    # A continued fit inherits AdamW's settings, which an `optimizer` may then replace.
    implied = cast(Collection[str], call.get(IMPLIED, ()))
    check_training_keywords({name: value for name, value in call.items() if name not in implied})
    return cast(FitCall, call)


def with_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with `**keywords` spelt out in its signature and docstring for `help` and completion."""
    signature = inspect.signature(function)
    named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    unpacked = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=DEFAULTS.get(name, "preset" if name in SETTING_NAMES else None),
            annotation=annotation,
        )
        for name, annotation in FitKeywords.__annotations__.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=named + unpacked)  # type: ignore[attr-defined]
    sections = "".join(_section(group.__doc__) for group in GROUPS if group.__doc__)
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Returns:", sections + "Returns:")
    return function


def _section(docstring: str) -> str:
    """A group's docstring as a section of `fit`'s: its first line as the title, then its attributes."""
    title = docstring.partition("\n")[0].removesuffix(".")
    attributes = textwrap.dedent(docstring.partition("Attributes:\n")[2]).strip()
    return f"{title}:\n{textwrap.indent(attributes, '    ')}\n\n"
