"""From the keywords of a fit to its settings, its method and its network."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax._compat.methods import steps_of
from qsurv_jax.core.method import AnyState, Batch, Method
from qsurv_jax.methods import METHODS, Anchored, QSurv
from qsurv_jax.networks import MLP, LinearHead, Network, ResNet18, TimeNetwork
from qsurv_jax.networks.heads import TIME_HEADS, TimeInputHead
from qsurv_jax.networks.layers import accepted_keywords
from qsurv_jax.networks.network import InputBackbone
from qsurv_jax.training.presets import Size, choose_settings
from qsurv_jax.training.settings import SETTING_NAMES, Settings

INPUT_HEAD_WIDTH = 128
Built = TypeVar("Built")


def settings_for(keywords: Mapping[str, Any], preset: str, size: Size) -> Settings:
    """The preset's settings, with those among the keywords, and those of a method object, in their place."""
    given = {name: keywords[name] for name in SETTING_NAMES if name in keywords}
    method = given.get("method", "qsurv")
    if isinstance(method, str):
        return choose_settings(preset, given, size)
    given = settings_of(method, given)
    # The preset's rules for an anchored QSurv hold for a subclass too.
    name = "qsurv" if isinstance(method, Anchored) else given["method"]
    return replace(choose_settings(preset, given | {"method": name}, size), method=given["method"])


def method_for(given: object, settings: Settings, causes: int, needs: Sequence[str] = ()) -> Method:
    """The given method object, or else the one that the settings name, for this number of causes.

    Args:
        needs: What its loss must respect. One that would ignore a part of the outcome is refused.
    """
    method = for_causes(given, causes) if isinstance(given, Method) else build_method(settings, causes)
    for keyword in needs:
        enough = {keyword, "bounds"} if keyword == "resolution" else {keyword}
        if keyword == "strata" and keyword not in method.supports:
            raise InputError(
                "Only the default model, which has an anchor, and the Cox models support `strata`.",
                "For any other, make that column a covariate.",
            )
        if not enough & method.supports:
            able = ", ".join(repr(name) for name, other in METHODS.items() if enough & other.supports)
            raise InputError(f"Method {settings.method!r} does not support `{keyword}`. These do: {able}.")
    return method


def build_method(settings: Settings, causes: int) -> Method:
    """The built-in method that the settings name."""
    check_choice("method", settings.method, METHODS)
    if settings.method == "qsurv" and settings.anchor:
        return Anchored(QSurv(nodes=settings.nodes, causes=causes), settings.warp, settings.shrinkage)
    return _from_settings(METHODS[settings.method], settings, causes=causes)


def build_network(
    settings: Settings, method: Method, backbone: nn.Module | None, *, streamed: bool
) -> Network:
    """The backbone and the head that the method needs.

    Args:
        backbone: The user's own, in place of the MLP, or for `streamed` inputs of ResNet-18.
        streamed: Whether the network reads images or other arrays, beside the covariates.
    """
    if (
        settings.bfloat16
        and backbone
        and "bfloat16" not in accepted_keywords(backbone.__call__, {"bfloat16": True})
    ):
        raise InputError(
            "`bfloat16` cannot reach this backbone. Leave it out and give the backbone's layers a `dtype`, "
            "or add an argument `bfloat16` to a Linen backbone's `__call__`."
        )
    head: nn.Module = LinearHead(method.outputs)
    if method.reads_time:
        if settings.conditioning == "input":
            _check_time_input(settings, only_mlp=backbone is None and not streamed)
        width = INPUT_HEAD_WIDTH if streamed or not settings.hidden else settings.hidden[-1]
        time = TimeNetwork(settings.time_width, settings.time_activation, settings.time_embedding)
        head = _from_settings(
            TIME_HEADS[settings.conditioning], settings, outputs=method.outputs, width=width, time=time
        )

    mlp = _from_settings(MLP, settings)
    network = Network(mlp, head, trend=getattr(method, "baseline", False), bfloat16=settings.bfloat16)
    if streamed:
        return network.clone(backbone=InputBackbone(backbone or ResNet18(), mlp))
    if backbone is not None:
        return network.clone(backbone=backbone)
    # With no layers the covariates already reach the head.
    return network.clone(skip=settings.skip and bool(settings.hidden), bumps=settings.bumps)


def _check_time_input(settings: Settings, *, only_mlp: bool) -> None:
    """Refuse a network whose backbone cannot take time as one more covariate."""
    if not only_mlp:
        raise InputError(
            "`conditioning='input'` joins time to a table's columns, so it needs the built-in MLP as the "
            "whole backbone.",
            "With images, scans, bags or your own `backbone`, use `conditioning='concat'`.",
        )
    if settings.time_points is None:
        raise InputError("`conditioning='input'` runs the backbone at the `time_points`, so give a number.")


def check_same_time_input(network: Network, earlier: object) -> None:
    """Refuse to go on from a backbone that has one input more, or one fewer."""
    if isinstance(network.head, TimeInputHead) != isinstance(getattr(earlier, "head", None), TimeInputHead):
        raise InputError(
            "With `conditioning='input'` the backbone itself reads time, so this fit and the model in `init` "
            "must both have it, or neither."
        )


def _from_settings(dataclass: type[Built], settings: Settings, **others: object) -> Built:
    """An instance whose fields take the values of the settings of the same names."""
    values = vars(settings) | others
    names = [each.name for each in fields(dataclass)] if is_dataclass(dataclass) else []
    return dataclass(**{name: values[name] for name in names if name in values})


# A method object that the user gives.


def unwrapped(method: Method) -> Method:
    """The method inside `Anchored`, or else the method itself."""
    return method.method if isinstance(method, Anchored) else method


def is_built_in(method: Method) -> bool:
    """Whether all of its code is the library's."""
    return all(type(each).__module__.startswith("qsurv_jax.") for each in (method, unwrapped(method)))


def name_of(method: Method) -> str:
    """Its name in `METHODS`, or else its class's name."""
    own_class = type(unwrapped(method))
    return next((name for name, each in METHODS.items() if each is own_class), own_class.__name__)


def field_values(method: Method) -> dict[str, Any]:
    """Its settings by name, with those of any method that it wraps."""
    values: dict[str, Any] = (
        {each.name: getattr(method, each.name) for each in fields(method)} if is_dataclass(method) else {}
    )
    return field_values(values.pop("method")) | values if isinstance(method, Anchored) else values


def with_fields(method: Method, values: Mapping[str, Any]) -> Method:
    """The method with these of its `field_values` changed."""
    if isinstance(method, Anchored):
        own = {each.name: values[each.name] for each in fields(method) if each.name in values}
        wrapped = replace(method.method, **{name: values[name] for name in values.keys() - own.keys()})
        return replace(method, method=wrapped, **own)
    return replace(method, **values) if is_dataclass(method) else method


def settings_of(method: object, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a fit with this object: those `given`, and its own, which they must not contradict."""
    if not isinstance(method, Method):
        what = f"the class {method.__name__}" if isinstance(method, type) else repr(method)
        raise InputError(f"`method` must be a name, or an instance of `qs.methods.Method`; got {what}.")
    own = {name: value for name, value in field_values(method).items() if name in SETTING_NAMES}
    own["anchor"] = isinstance(method, Anchored)
    for name, value in own.items():
        if given.get(name, value) != value:
            raise InputError(
                f"`{name}={given[name]!r}` contradicts {type(method).__name__}, which has {name}={value!r}. "
                "A method object brings its own settings, and has an anchor only inside `Anchored(...)`."
            )
    return {**given, **own, "method": name_of(method)}


def for_causes(method: Method, causes: int) -> Method:
    """A copy that no later change to the user's object can reach, with the cohort's number of causes."""
    try:
        hash(method)
    except TypeError:
        raise InputError(
            f"{type(unwrapped(method)).__name__} cannot key a compiled program. Declare it with "
            "`@dataclass(frozen=True)`, and use tuples for lists."
        ) from None
    if "causes" in field_values(method):
        method = with_fields(method, {"causes": causes})
    return deepcopy(method) if vars(method) else method


def check_shapes(method: Method, network: Network, state: AnyState, example: PyTree, causes: int) -> None:
    """Refuse a method whose results would broadcast into wrong numbers. `example` has two rows."""
    name = type(unwrapped(method)).__name__
    knots = np.asarray(state.get("knots", ()))
    if knots.ndim != 1 or len(knots) < 2 or knots[0] != 0 or knots[-1] != 1 or np.any(np.diff(knots) < 0):
        raise InputError(
            f"{name}.prepare or {name}.constants must hold `knots`: times that rise from 0 to 1."
        )
    rows = 1 if method.case_control else 2

    def results() -> PyTree:
        output = network.init_with_output(jax.random.key(0), example)[0]
        arrays = jax.tree.map(jnp.asarray, state)
        return method.loss(output, Batch(*jnp.ones((4, rows))), arrays), steps_of(method).hazard(
            output, arrays, None
        )

    loss, pieces = jax.eval_shape(results)
    if loss.shape != (rows,):
        raise InputError(
            f"{name}.loss must return one value a row, but for {rows} it returned shape {loss.shape}."
        )
    wanted = (2, causes, len(knots) - 1)
    if {part.shape for part in pieces} != {wanted}:
        raise InputError(
            f"{name}.hazard or {name}.pieces must return a mass and a tilt of shape (rows, causes, pieces), "
            f"here {wanted}; got {[part.shape for part in pieces]}."
        )
