"""The publishers' formats and the wheels' formats, read into one form. No file's code is ever run."""

import io
import lzma
import pickletools
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

ROW_NUMBERS = ["rownames", "sno", "Unnamed: 0"]


def read_published(path: Path) -> pd.DataFrame:
    """The table in a CSV file, a zip archive of one, or DeepSurv's HDF5 file."""
    if path.suffix == ".h5":
        return _read_deepsurv(path)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            tables = [
                name
                for name in archive.namelist()
                if ".csv" in name and not PurePosixPath(name).name.startswith(".")
            ]
            if len(tables) != 1:
                raise ValueError(f"it holds {len(tables)} CSV files, not one")
            return _read_csv(archive.read(tables[0]))
    return _read_csv(path.read_bytes())


def read_member(member: str, content: bytes) -> pd.DataFrame:
    """The table in a file of a wheel."""
    if member.endswith(".feather"):
        return pd.read_feather(io.BytesIO(content))
    if member.endswith(".pickle"):
        return _pickled_table(content)
    if member.endswith(".pkl.compress"):
        # Passing through CSV gives the dtypes that this version of pandas gives the publisher's file.
        content = _pickled_table(lzma.decompress(content)).to_csv(index=False).encode()
    return _read_csv(content)


def _read_csv(content: bytes) -> pd.DataFrame:
    table = pd.read_csv(io.BytesIO(content), skipinitialspace=True, low_memory=False)
    # SUPPORT2's rows start with a number that its header does not name; pandas makes that the index.
    return table.reset_index(drop=True).drop(columns=ROW_NUMBERS, errors="ignore")


def _read_deepsurv(path: Path) -> pd.DataFrame:
    """Stack `train` above `test` and name the columns, both as pycox does."""
    try:
        import h5py
    except ImportError:
        raise ImportError(f"Reading {path} needs h5py: run `pip install h5py`.") from None
    with h5py.File(path, "r") as file:
        x, time, event = (np.concatenate([file["train"][key], file["test"][key]]) for key in "xte")
    return pd.DataFrame(x).add_prefix("x").assign(duration=time, event=event)


# Two wheels hold their tables as pickles. Unpickling calls whatever a file names, so these are only parsed.


@dataclass
class _Call:
    """A call that a pickle asks for, recorded and never made, with the state that it would be given."""

    name: str
    arguments: tuple[Any, ...]
    state: Any = None


def _pickled_table(content: bytes) -> pd.DataFrame:
    """The columns of a DataFrame that pandas 2 pickled."""
    blocks, (labels, _) = _parse_pickle(content).state["_mgr"].arguments
    names = _values(labels)
    columns: dict[str, Any] = {}
    for block in blocks:
        values = _values(block.arguments[0])
        positions = _values(block.arguments[1])
        columns.update(zip(names[positions], values if values.ndim == 2 else [values], strict=True))
    return pd.DataFrame({name: columns[name] for name in names})


def _values(call: _Call) -> Any:
    """The array, or the slice, that a recorded call describes."""
    match call:
        case _Call("slice", bounds):
            return slice(*bounds)
        case _Call("_frombuffer", (data, dtype, shape, order)):
            return np.frombuffer(data, dtype.state[1] + dtype.arguments[0]).reshape(shape, order=order)
        case _Call("_reconstruct", _, (_, shape, _, _, list(items))):
            cells = [_values(item) if isinstance(item, _Call) else item for item in items]
            return np.array(cells, object).reshape(shape)
        case _Call("_new_Index", (_, fields)):
            return _values(fields["data"])
        case _Call("IntegerArray", _, fields):
            return pd.arrays.IntegerArray(_values(fields["_data"]), _values(fields["_mask"]))
        case _Call(_, ("StringArray", *_), (_, strings, _)):
            return pd.array(_values(strings), "string")
        case _Call(_, ("Categorical", *_), (dtype, codes, _)):
            levels = _values(dtype.state["categories"])
            return pd.Categorical.from_codes(_values(codes), levels, dtype.state["ordered"])
    raise ValueError(f"it holds a {call.name}, which is no part of a plain table")


def _parse_pickle(content: bytes) -> Any:
    """The lists, numbers, text and `_Call`s that a pickle of protocol 5 describes."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: list[Any] = []

    def pop(count: int | None = None) -> list[Any]:
        """The last `count` items, or all since the last mark."""
        start = marks.pop() if count is None else len(stack) - count
        items = stack[start:]
        del stack[start:]
        return items

    constants = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
    for opcode, argument in ((opcode.name, argument) for opcode, argument, _ in pickletools.genops(content)):
        match opcode:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                marks.append(len(stack))
            case "MEMOIZE":
                memo.append(stack[-1])
            case "BINGET" | "LONG_BINGET" if isinstance(argument, int):
                stack.append(memo[argument])
            case "BININT" | "BININT1" | "BININT2" | "BINFLOAT" | "SHORT_BINUNICODE":
                stack.append(argument)
            case "SHORT_BINBYTES" | "BYTEARRAY8":
                stack.append(argument)
            case "NONE" | "NEWTRUE" | "NEWFALSE" | "EMPTY_TUPLE":
                stack.append(constants[opcode])
            case "EMPTY_LIST" | "EMPTY_DICT":
                stack.append([] if opcode == "EMPTY_LIST" else {})
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(pop(None if opcode == "TUPLE" else int(opcode[-1]))))
            case "APPENDS":
                items = pop()
                stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                items = pop(2 if opcode == "SETITEM" else None)
                stack[-1].update(zip(items[::2], items[1::2], strict=True))
            case "STACK_GLOBAL":
                _, name = pop(2)
                stack.append(name)
            case "REDUCE" | "NEWOBJ":
                stack.append(_Call(*pop(2)))
            case "BUILD":
                [state] = pop(1)
                stack[-1].state = state
            case _:
                raise ValueError(f"it uses pickle's {opcode}, which a plain table does not")
    return stack.pop()
