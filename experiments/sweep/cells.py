"""A cell is one method on one data set with one seed. Each finished cell has a file of its own."""

import hashlib
import json
import re
import tomllib
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

import qsurv_jax as qs
from experiments.sweep import places

FORMAT = 1  # Raise it when a study's protocol or results change, so that old cells are not reused.
VERSION = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"][
    "version"
]
Result = dict[str, Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: Path | None) -> str:
    if path is None:
        return ""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def defaults_digest() -> str:
    """Of the source that holds the default settings, so that changing them retires their cells."""
    presets, settings = (
        (files(qs) / "config" / name).read_text("utf-8") for name in ("presets.py", "settings.py")
    )
    # While it is off, this setting changes no result, so its lines retire none.
    return digest([presets, settings if qs.Settings.bfloat16 else re.sub(r".*bfloat16.*\n", "", settings)])


def fingerprint(frame: pd.DataFrame) -> str:
    """A digest of a table, blind to the last bits, in which platforms differ."""
    return digest(frame.to_csv(index=False, float_format="%.8g", lineterminator="\n"))


@dataclass(frozen=True)
class Cell:
    """Everything that determines a result, beside the library's version.

    Attributes:
        settings: JSON values that the study computes with.
        data: A fingerprint of the inputs.
    """

    dataset: str
    method: str
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    data: str = ""

    def __str__(self) -> str:
        return f"{self.dataset}, {self.method}, seed {self.seed}"

    @cached_property
    def key(self) -> str:
        return f"{self.dataset}-{self.method}-{self.seed}-{digest([FORMAT, VERSION, asdict(self)])}"


@dataclass(frozen=True)
class Store:
    """The folder of a study's cells, shared by all its budgets."""

    folder: Path

    def path(self, cell: Cell, suffix: str = ".json") -> Path:
        return self.folder / f"{cell.key}{suffix}"

    def scratch(self, cell: Cell) -> Path:
        """A place for checkpoints. It outlives a kill, and goes once the cell's result is safe."""
        return self.path(cell, ".scratch")

    def read(self, cell: Cell) -> Result | None:
        """The cell's result, or None if its file is absent, damaged or of another format."""
        try:
            record = json.loads(places.read(self.path(cell)))
            return dict(record["result"]) if (record["format"], record["key"]) == (FORMAT, cell.key) else None
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            return None

    def write(self, cell: Cell, result: Result) -> None:
        record = {"format": FORMAT, "key": cell.key, "cell": asdict(cell), "result": result}
        with qs.atomic_path(self.path(cell)) as draft:
            draft.write_text(json.dumps(record), encoding="utf-8")
        places.remove(self.path(cell, ".error"))
        places.remove(self.scratch(cell))

    def write_error(self, cell: Cell, trace: str) -> None:
        with qs.atomic_path(self.path(cell, ".error")) as draft:
            draft.write_text(trace, encoding="utf-8")
