"""What a user's object holds: its settings, and the data that it reads.

Neither says what the object computes, which is the job of `probes`. Settings explain why a probe differs,
and the data tell an edited reader from a reader of other files.
"""

import enum
import glob
import inspect
import os
import sys
import sysconfig
import zlib
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import islice
from numbers import Number
from pathlib import Path
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, MethodWrapperType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

Description = dict[str, str]
"""From a setting's path, such as `backbone.dropout.rate`, to its value as text."""

MAX_DEPTH = 12
MAX_ITEMS = 64
"""A larger collection is data, and not a setting."""
MAX_CHECKED_VALUES = 2**20
SAMPLED_VALUES = 4096
MAX_NAME_LENGTH = 60
FILES_PER_KEY = 4
CHECKED_BYTES = 2**16
TRAINING_FLAGS = {"deterministic", "use_running_average", "training", "is_training"}
NOT_SETTINGS = {"parent", "name", "rngs", *TRAINING_FLAGS}
LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
Scalar = Number | str | enum.Enum | np.dtype | np.generic | None


def describe(*, with_names: bool = False, **objects: object) -> Description:
    """The settings of the objects, however deeply nested, in text that is the same in any process.

    Paths and collections of data are left out, since they may rightly differ between two runs.

    Args:
        with_names: Whether to list the names of classes and functions too, and the lengths of collections.
        objects: Each keyword begins its object's paths. None is passed over.
    """
    return {
        entry.path: entry.text
        for name, value in objects.items()
        if value is not None
        for entry in _entries(value, name, ())
        if with_names or not entry.is_name
    }


def unchanged(before: Description, after: Description) -> Description:
    """The settings that stayed the same while an object was used. The rest are counters or caches."""
    return {path: value for path, value in before.items() if after.get(path) == value}


def changed_settings(stored: Description, found: Description) -> list[str]:
    """A phrase for each setting that differs. One that only one side has is no evidence of a change."""
    return [
        f"{path} differs" if was.startswith("#") else f"{path} is {found[path]}, but was {was}"
        for path, was in stored.items()
        if found.get(path, was) != was
    ]


def checksum(value: object) -> str:
    """Text that stands for a value too long to show."""
    return f"#{zlib.crc32(repr(value).encode()):08x}"


class _Entry(NamedTuple):
    path: str
    text: str
    is_name: bool = False


def _entries(value: object, path: str, holders: tuple[int, ...]) -> Iterator[_Entry]:
    if id(value) in holders or len(holders) > MAX_DEPTH or _is_path(value):
        return
    if isinstance(value, np.ndarray) and value.size <= MAX_ITEMS and not isinstance(value, np.memmap):
        yield _Entry(path, checksum(value.tolist()))
    elif isinstance(value, Scalar):
        text = repr(value.item() if isinstance(value, np.generic) else value)
        yield _Entry(path, text if len(text) <= 80 else checksum(text))
    elif found := _name_and_parts(value):
        text, parts = found
        yield _Entry(path, text, is_name=True)
        for name, part in parts.items():
            yield from _entries(part, f"{path}.{name}", (*holders, id(value)))


def _name_and_parts(value: Any) -> tuple[str, Mapping[Any, object]] | None:
    """What the value is called, and the values inside it; None for data."""
    if isinstance(value, partial):
        return "partial", {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return value.__name__, {"method": value.__func__, "self": value.__self__}
    if isinstance(value, FunctionType):
        return value.__qualname__ if _is_of_library(value) else value.__name__, _captured(value)
    if inspect.isclass(value) or inspect.ismodule(value):
        return value.__name__, {}
    if is_dataclass(value):
        attributes = {each.name: getattr(value, each.name, None) for each in fields(value)}
        return type(value).__name__, _settings_among(attributes)
    if isinstance(value, Mapping | Sequence | Set):
        return _items(value)
    if hasattr(value, "to_dict") and "config" in type(value).__name__.lower():
        return type(value).__name__, value.to_dict()
    is_array = hasattr(value, "dtype") or hasattr(value, "shape")
    if is_array or (hasattr(value, "__len__") and not callable(value)):
        return None
    has_public_state = isinstance(value, SimpleNamespace) or type(value).__module__.startswith("flax.")
    if has_public_state or not _is_of_library(type(value)):
        return type(value).__name__, _settings_among(getattr(value, "__dict__", {}))
    return getattr(value, "__name__", type(value).__name__), {}


def _items(values: Mapping[Any, Any] | Sequence[Any] | Set[Any]) -> tuple[str, Mapping[Any, object]] | None:
    if len(values) > MAX_ITEMS:
        return None
    ordered = sorted(values, key=repr) if isinstance(values, Set) else values
    items = dict(values if isinstance(values, Mapping) else enumerate(ordered))
    if any(isinstance(item, np.ndarray) or _is_path(key) for key, item in items.items()):
        return None
    return checksum(sorted(map(str, items))) if isinstance(values, Mapping) else f"{len(items)} long", items


def _settings_among(attributes: Mapping[str, object]) -> dict[str, object]:
    hidden = ("__", "_pytree", "_object")  # Flax's own records.
    return {
        name: value
        for name, value in attributes.items()
        if name not in NOT_SETTINGS and not name.startswith(hidden)
    }


def _captured(function: FunctionType) -> dict[str, object]:
    """The values that a function reads but is not passed: its closure, and a user's globals and defaults."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It is not assigned yet.
            values[name] = cell.cell_contents
    if _is_of_library(function):
        return values
    scope = function.__globals__
    values |= {name: scope[name] for name in function.__code__.co_names if name in scope}
    return values | {"defaults": function.__defaults__} | (function.__kwdefaults__ or {})


def _is_path(value: object) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and ("/" in value or os.sep in value))


def _is_of_library(value: type | FunctionType) -> bool:
    return is_library_module(value.__module__ or "")


def is_library_module(name: str) -> bool:
    """Whether the module is of this library, of Python or of an installed package, and so not the user's."""
    if name.partition(".")[0] in ("qsurv_jax", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name != "__main__" and file.startswith(LIBRARY_FOLDERS)


# The data that a reader reads


def data_checksums(reader: object, keys: Sequence[Any]) -> set[str] | None:
    """Checksums of the arrays and files that the reader can reach, as far as they bear on these keys.

    They do not depend on what anything is called, nor on where a file lies.

    Returns:
        The checksums; None if the reader holds something that cannot be inspected, such as a database.
    """
    found = {_file_checksum(Path(key)) for key in keys if isinstance(key, str) and Path(key).is_file()}
    seen: dict[int, object] = {}  # Holding the values keeps their ids from being used again.
    waiting = [reader]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if _is_path(value) or _names_a_file(value):
            found |= _path_checksums(Path(str(value)), keys)
        elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            found.add(_array_checksum(np.asarray(value), keys))
        elif isinstance(value, Mapping | Sequence | np.ndarray) and not isinstance(value, str | bytes):
            items = _items_for(value, keys)
            waiting += items
            if len(value) > MAX_ITEMS:
                found.add(checksum([item for item in items if isinstance(item, Scalar)]))
        elif (parts := _reachable_from(value)) is not None:
            waiting += parts
        else:
            return None
    # A reader that holds no data may open files in the working directory.
    return found or {_file_checksum(file) for file in _files_for(Path(), keys, "{}.*")}


def _names_a_file(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_NAME_LENGTH and Path(value).exists()


def _reachable_from(value: Any) -> list[object] | None:
    """The values through which this one may lead to data; None if they cannot be known."""
    if isinstance(value, str):
        return [os.environ.get(value)] if value.isidentifier() else []
    if isinstance(value, Scalar | bytes | Set | slice):
        return []
    if isinstance(value, staticmethod | classmethod | property):
        return [getattr(value, "__func__", None), getattr(value, "fget", None)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType | BuiltinMethodType | MethodWrapperType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, FunctionType):
        written = [] if _is_of_library(value) else _written_in(value.__code__, value.__globals__)
        return [*_captured(value).values(), *written]
    if inspect.ismodule(value):
        return []
    if inspect.isclass(value):
        classes = (each for each in value.__mro__ if not _is_of_library(each))
        members = (member for each in classes for member in vars(each).items())
        return [part for name, part in members if name == "__call__" or not name.startswith(("__", "_abc"))]
    if isinstance(value, SimpleNamespace) or not _is_of_library(type(value)):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    if _is_path(getattr(value, "filename", None)):
        return [value.filename]
    return [getattr(value, "__wrapped__", None)] if callable(value) else None


def _written_in(code: CodeType, scope: Mapping[str, object]) -> list[object]:
    """The text in a function, and the globals that it names, with those of the user's other modules."""
    values = [scope[name] for name in code.co_names if name in scope]
    modules = [each for each in values if inspect.ismodule(each) and not is_library_module(each.__name__)]
    values += [vars(module)[name] for module in modules for name in code.co_names if name in vars(module)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            values += _written_in(constant, scope)
        elif isinstance(constant, str) and not any(map(str.isspace, constant)):  # Not a docstring.
            values.append(constant)
    return values


def _items_for(values: Any, keys: Sequence[Any]) -> list[object]:
    """The items that the keys pick out of a collection, or else its first items."""
    if isinstance(values, Mapping):
        picked = [values[key] for key in keys if isinstance(key, int | str | tuple) and key in values]
        return picked or list(islice(values.values(), MAX_ITEMS))
    if len(values) <= MAX_ITEMS:
        return list(values)
    return [values[row] for row in _rows_among(keys, len(values)) or range(MAX_ITEMS)]


def _rows_among(keys: Sequence[Any], length: int) -> list[int]:
    return [key for key in keys if isinstance(key, int) and 0 <= key < length]


def _array_checksum(array: np.ndarray, keys: Sequence[Any]) -> str:
    parts = [array]
    if array.size > MAX_CHECKED_VALUES:
        parts = [array[row] for row in _rows_among(keys, len(array))]
        parts.append(array.flat[np.linspace(0, array.size - 1, SAMPLED_VALUES).astype(int)])
    return checksum([array.shape, *(zlib.crc32(part.tobytes()) for part in parts)])


def _path_checksums(path: Path, keys: Sequence[Any]) -> set[str]:
    """Those of the file, or of the folder's files that are named after a key, or else of the path's text."""
    if path.is_file():
        return {_file_checksum(path)}
    if path.is_dir():
        return set(map(_file_checksum, _files_for(path, keys, "*{}*"))) or {checksum(str(path.resolve()))}
    # It may be a pattern, or the beginning of the files' names.
    return {checksum(str(path)), *map(_file_checksum, _files_for(path.parent, keys, "*{}*"))}


def _files_for(folder: Path, keys: Sequence[Any], pattern: str) -> Iterator[Path]:
    for key in keys:
        if isinstance(key, int | str) and not _is_path(key):
            files = filter(Path.is_file, folder.glob(pattern.format(glob.escape(str(key)))))
            # The shortest names are the likeliest to be this key's, and not a longer key's.
            yield from sorted(files, key=lambda file: (len(file.name), file.name))[:FILES_PER_KEY]
        elif isinstance(key, str) and (folder / key).is_file():
            yield folder / key


def _file_checksum(path: Path) -> str:
    """A checksum of a file's size, and of the bytes at its start and in its middle."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(CHECKED_BYTES)
        stream.seek(size // 2)
        return checksum([size, zlib.crc32(start + stream.read(CHECKED_BYTES))])
