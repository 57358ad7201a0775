"""A search space of the user's own: drawing trials from it, and making each a call of `fit`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeAlias

import flax.linen as nn
import numpy as np

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.io.encoding.keywords import TableKeywords
from qsurv_jax.methods import Method
from qsurv_jax.models.keywords import KEYWORDS
from qsurv_jax.training.architecture import field_values, with_fields

Keywords = dict[str, Any]
Space: TypeAlias = Mapping[str, Any] | Callable[[np.random.Generator], Mapping[str, Any]]
"""For each name, a list of values or a SciPy distribution; or a function that draws one trial's values."""

SHARED_KEYWORDS = {
    *TableKeywords.__annotations__,
    *("frame", "time", "event", "validation", "seed", "intervals", "checkpoint"),
} - {"features", "blocks"}
"""Trials can be compared only on the same rows, outcome and folds."""


def draw_trials(space: Space, count: int, seed: int) -> list[Keywords]:
    """The values of `count` trials. A space of lists alone repeats no combination, so it may give fewer."""
    random = np.random.default_rng([4, seed])
    if callable(space):
        draws = [space(random) for _ in range(count)]
        if not all(isinstance(drawn, Mapping) for drawn in draws):
            raise InputError("A function given as `space` must return a dict of one trial's keywords.")
    else:
        draws = _draw_from_mapping(space, count, random)
    return [{name: _plain(value) for name, value in drawn.items()} for drawn in draws]


def _draw_from_mapping(space: object, count: int, random: np.random.Generator) -> list[Mapping[str, Any]]:
    if not isinstance(space, Mapping) or not space:
        raise InputError(
            f"`space` must be a dict with at least one keyword, or a function; got {space!r}.",
            'An example is `{"dropout": [0, 0.2], "learning_rate": scipy.stats.loguniform(1e-4, 1e-2)}`.',
        )
    lists = {name: values for name, values in space.items() if not hasattr(values, "rvs")}
    for name, values in lists.items():
        is_list = isinstance(values, Sequence | np.ndarray) and not isinstance(values, str)
        if not is_list or len(values) == 0:
            raise InputError(
                f"`space[{name!r}]` must be a list of values, or a distribution with `rvs`; got {values!r}.",
                "To fix a value, give it to `tune` as a keyword.",
            )
    is_grid = len(lists) == len(space)
    if is_grid:
        count = min(count, math.prod(map(len, lists.values())))
    draws: list[Mapping[str, Any]] = []
    seen = set()
    while len(draws) < count:
        position = {name: int(random.integers(len(values))) for name, values in lists.items()}
        if is_grid and tuple(position.values()) in seen:
            continue
        seen.add(tuple(position.values()))
        draws.append(
            {
                name: values[position[name]] if name in lists else values.rvs(random_state=random)
                for name, values in space.items()
            }
        )
    return draws


def _plain(value: object) -> object:
    """NumPy's scalars as Python's, since a field's value keys a compiled program and is saved."""
    return value.item() if isinstance(value, np.generic) else value


def with_values(call: Keywords, drawn: Keywords) -> Keywords:
    """The keywords that a trial changes in the call. `method__name` and `backbone__name` set a field."""
    changed = {name: value for name, value in drawn.items() if "__" not in str(name)}
    for name in changed:
        check_choice("keyword in `space`", name, KEYWORDS)
        if name in SHARED_KEYWORDS:
            raise InputError(
                f"`{name}` cannot be searched, as all trials must be scored on the same rows and outcome.",
                "Give it to `tune` as a keyword.",
            )
    for name in [name for name in drawn if name not in changed]:
        owner, _, field = name.partition("__")
        check_choice("owner of a field in `space`", owner, ["method", "backbone"])
        part: Any = (call | changed).get(owner)
        known = _fields(part)
        if not known:
            raise InputError(
                f"`{name}` in `space` needs `{owner}=` to be a `Method` or a Linen module that has fields.",
                f'Otherwise search a setting by its name, or list whole objects: `{{"{owner}": [...]}}`.',
            )
        check_choice(f"field of the {owner} in `space`", field, known)
        values = {field: drawn[name]}
        changed[owner] = with_fields(part, values) if isinstance(part, Method) else part.clone(**values)

    method = (call | changed).get("method")
    for name in drawn:
        if isinstance(method, Method) and name in _fields(method):
            raise InputError(
                f"`{name}` in `space` is a field of the method object.", f"Search `method__{name}`."
            )
    return changed


def value_of(name: str, call: Keywords) -> object:
    """The value that a name of the space has in a call; None if it has none."""
    owner, _, field = name.partition("__")
    return _fields(call.get(owner)).get(field) if field else call.get(name)


def _fields(part: object) -> Keywords:
    """The fields of a method or a backbone that a search may vary."""
    if isinstance(part, Method):
        return {name: value for name, value in field_values(part).items() if name != "causes"}
    if isinstance(part, nn.Module):
        names = [each.name for each in fields(part) if each.name not in ("parent", "name")]
        return {name: getattr(part, name) for name in names}
    return {}
