"""Digests of tables, files and the user's code, by which a stored cell is known to be out of date.

Unlike the descriptions in `training`, which must let a model load after a harmless edit, these err towards a
difference: that costs only a new fit.
"""

import copyreg
import dis
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np
import pandas as pd

from qsurv_jax.training.descriptions import is_library_module

GROWING_METHODS = {"append", "extend", "setdefault"}
UNREAD_MEMBERS = ("__", "_abc", "_sklearn")
"""What Python and scikit-learn add to a class begins so. The methods among it still count."""


def identity(value: object) -> str:
    """Sixteen hexadecimal digits that are the same in any process, and change with the value.

    The user's classes and functions count by their code, and by all that it names: constants, closures and
    other functions. What the code itself changes, such as a counter or a log, is left out. Those of an
    installed package count by their names, its version and their module's file.
    """
    hashed = hashlib.sha256()
    # Holding the values keeps their ids from being used again.
    seen: dict[int, tuple[int, object]] = {}
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, bytes | str | int | float | complex | None):
            data = item if isinstance(item, bytes) else repr(item).encode()
            hashed.update(b"%d:" % len(data))
            hashed.update(data)
        elif isinstance(item, tuple | list) and id(item) not in seen:
            if isinstance(item, list):  # It may hold itself. Python shares equal tuples as it pleases.
                seen[id(item)] = (len(seen), item)
            waiting += [*item, type(item).__name__, len(item)]
        elif id(item) in seen:
            waiting.append(f"item {seen[id(item)][0]} again")
        else:
            seen[id(item)] = (len(seen), item)
            waiting.append(tuple(_parts(item)))
    return hashed.hexdigest()[:16]


def contents(cell: object) -> object:
    """The digests of the file, or of the folder's files, that a value names; the value if it names none."""
    if not isinstance(cell, str | os.PathLike) or not str(cell):
        return cell
    path = Path(os.path.expanduser(cell))  # noqa: PTH111  Unlike `Path`'s methods, these never raise.
    if os.path.isdir(path):  # noqa: PTH112
        return [file_digest(file) for file in sorted(path.rglob("*")) if file.is_file()]
    return file_digest(path) if os.path.isfile(path) else cell  # noqa: PTH113


def file_digest(path: Path) -> str:
    """The file's SHA-256."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _parts(value: Any) -> list[object]:
    """The simpler values that make this one what it is."""
    if isinstance(value, pd.DataFrame):
        return [value.columns.tolist(), *(column for _, column in value.items())]
    if isinstance(value, pd.Series | pd.Index):
        levels = value.dtype.categories.tolist() if isinstance(value.dtype, pd.CategoricalDtype) else None
        return [str(value.dtype), levels, value.to_numpy()]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return [str(array.dtype), array.shape, data]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, Set):
        return [*sorted(map(identity, value))]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    return _parts_of_code(value)


def _parts_of_code(value: Any) -> list[object]:
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if inspect.ismodule(value):
        return [value.__name__]
    if inspect.isclass(value):
        return _parts_of_class(value)
    if callable(value) and hasattr(value, "__wrapped__"):  # As from `jax.jit`, `cache` or `staticmethod`.
        return [type(value), value.__wrapped__]
    if isinstance(value, classmethod):
        return [value.__func__]
    if is_dataclass(value):  # A Linen module also holds a serial number.
        return [type(value), *(getattr(value, each.name, None) for each in fields(value))]
    with suppress(Exception):  # What a pickle would hold, which leaves out compiled programs and the like.
        reduced = copyreg.dispatch_table.get(type(value), lambda each: each.__reduce_ex__(4))(value)
        if isinstance(reduced, str):
            return [reduced]
        return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in reduced[1:])]
    return [type(value), getattr(value, "__dict__", None)]


def _parts_of_class(kind: type) -> list[object]:
    if is_library_module(kind.__module__):
        return [kind.__qualname__, _release(kind.__module__)]
    methods = {name: inspect.unwrap(each) for name, each in vars(kind).items() if inspect.isfunction(each)}
    changed = {name for method in methods.values() for name in _changed_names(method.__code__)}
    members = {
        name: member
        for name, member in vars(kind).items()
        if name not in changed and not name.startswith(UNREAD_MEMBERS)
    }
    return [kind.__name__, kind.__bases__, members | methods]


def _parts_of_function(function: FunctionType) -> list[object]:
    code = function.__code__
    named = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It is not assigned yet.
            named[name] = cell.cell_contents
    module = function.__globals__.get("__name__", "")
    if is_library_module(module):  # Its closure holds its settings, as with an Optax optimizer.
        # Optax's schedules turn their whole numbers into floats when they are first called.
        settings = {name: float(each) if type(each) is int else each for name, each in named.items()}
        return [function.__qualname__, _release(module), settings]

    names = sorted({name for each in _nested(code) for name in each.co_names})
    named |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    for each in list(named.values()):
        if inspect.ismodule(each) and not is_library_module(each.__name__):
            named |= {f"{each.__name__}.{name}": vars(each)[name] for name in names if name in vars(each)}
    changed = _changed_names(code)
    read = {name: each for name, each in named.items() if name not in changed or inspect.ismodule(each)}
    return [code, function.__defaults__, function.__kwdefaults__, read]


def _nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _changed_names(code: CodeType) -> set[str]:
    """The counters and logs that the code keeps, as by `name += 1` or `name.append(...)`."""
    changed = set()
    for each in _nested(code):
        steps = list(dis.get_instructions(each))
        for before, step in pairwise(steps):
            if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in GROWING_METHODS:
                changed.add(before.argval)
        for position, step in enumerate(steps):
            if step.argrepr == "+=":
                store = next(later for later in steps[position:] if later.opname.startswith("STORE"))
                if "FAST" not in store.opname:  # A local variable is none of these.
                    changed.add(store.argval)
    return {name for name in changed if isinstance(name, str)}


@cache
def _release(module: str) -> tuple[str, str, str]:
    """What identifies an installed module. This library's own version is in every cell's key."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__file__", None)
    if package in ("qsurv_jax", *sys.stdlib_module_names) or not file:
        return package, "", ""
    return module, str(getattr(sys.modules.get(package), "__version__", "")), str(contents(file))
