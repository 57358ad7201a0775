"""A cell is one method on one split of a data set with one seed. Each finished cell has a file of its own."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib import metadata
from itertools import product
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

from qsurv_jax._base import buckets
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.files import atomic_path
from qsurv_jax.training.presets import Size, choose_settings
from qsurv_jax.training.settings import Settings

FORMAT = 1
"""Raise it when a protocol or the form of a result changes, so that old cells are not reused."""
DEFAULT_MODEL = 2
"""Raise it when a default fit changes in a way that its settings do not show."""
REUSED_VERSIONS = {"0.2.0": ("0.1.0",), "0.3.0": ("0.2.0", "0.1.0")}
"""For a release, the earlier ones that give its results to rounding. One with no entry reuses none."""
CORRECTED_METHODS = {
    "0.1.0": ("cox", "penalised-cox", "ridge", "kaplan-meier"),
    "0.2.0": ("penalised-cox",),
}
"""For a reused release, the methods whose results have changed since, and so are computed again."""
MAX_NAME_LENGTH = 100
"""Of the readable part of a file's name, in bytes."""

try:
    VERSION = metadata.version("qsurv-jax")
except metadata.PackageNotFoundError:
    VERSION = "not installed"

Result = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """Everything that determines a result, beside the library's version.

    Attributes:
        settings: JSON values that the result depends on. If it depends on the library's defaults,
            `"defaults"` holds their `defaults_digest`. If a seed has several splits, `"fold"` says which.
        data: A fingerprint of the inputs.
    """

    dataset: str
    method: str
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    data: str = ""

    def __str__(self) -> str:
        fold = f", fold {self.settings['fold']}" if "fold" in self.settings else ""
        return f"{self.dataset}, {self.method}, seed {self.seed}{fold}"

    @cached_property
    def key(self) -> str:
        """The name under which this release stores the cell."""
        return self._key_in(VERSION)

    @cached_property
    def reusable_keys(self) -> tuple[str, ...]:
        """The names under which a result may be found: this release's, then those of `REUSED_VERSIONS`."""
        versions = REUSED_VERSIONS.get(VERSION, ())
        valid = (each for each in versions if self.method not in CORRECTED_METHODS.get(each, ()))
        return (self.key, *map(self._key_in, valid))

    @cached_property
    def group(self) -> str:
        """What the cells that differ only by seed and fold have in common."""
        settings = {name: value for name, value in self.settings.items() if name != "fold"}
        return digest([self.dataset, self.method, settings, self.data])

    def _key_in(self, version: str) -> str:
        name = re.sub(r"[^\w.+-]", "_", f"{self.dataset}-{self.method}", flags=re.ASCII)
        return f"{name[:MAX_NAME_LENGTH]}-{self.seed}-{digest([FORMAT, version, asdict(self)])}"


class StoredCell(NamedTuple):
    """The contents of a finished cell's file."""

    format: int
    key: str
    cell: Cell
    result: Result


@dataclass(frozen=True)
class Store:
    """A folder of cells, on a disk or on a bucket. Any number of benchmarks may share it."""

    folder: Path

    def read(self, cell: Cell) -> Result | None:
        """The cell's result, or None if it has no undamaged file that this release can reuse."""
        for key in cell.reusable_keys:
            stored = _read_file(self.folder / f"{key}.json")
            if stored is not None and stored.format == FORMAT and stored.key == key:
                return stored.result
        return None

    def read_all(self) -> list[StoredCell]:
        """Every undamaged cell in the folder, whichever release stored it and whether or not it is reused."""
        names = sorted(name for name in buckets.files_in(self.folder, 1) if name.endswith(".json"))
        files = (_read_file(self.folder / name) for name in names)
        return [stored for stored in files if stored is not None]

    def write(self, cell: Cell, result: Result) -> None:
        """Store the result, and remove the cell's error and checkpoints."""
        record = {"format": FORMAT, "key": cell.key, "cell": asdict(cell), "result": result}
        with atomic_path(self.path(cell)) as draft:
            draft.write_text(json.dumps(record), encoding="utf-8")
        for key, suffix in product(cell.reusable_keys, (".error", ".scratch")):
            _remove(self.folder / f"{key}{suffix}")

    def read_error(self, cell: Cell) -> str | None:
        """Why the cell last failed: a line, and then the traceback. None if it has not failed."""
        path = self.path(cell, ".error")
        return buckets.read_bytes(path).decode(errors="replace") if _exists(path) else None

    def write_error(self, cell: Cell, text: str) -> None:
        """Store why the cell failed."""
        with atomic_path(self.path(cell, ".error")) as draft:
            draft.write_text(text, encoding="utf-8", errors="backslashreplace")

    def path(self, cell: Cell, suffix: str = ".json") -> Path:
        """Where this release writes the cell's file of that suffix."""
        return self.folder / f"{cell.key}{suffix}"

    def find(self, cell: Cell, suffix: str) -> Path:
        """The cell's file of that suffix under any of its reusable keys, or its `path` if there is none."""
        paths = (self.folder / f"{key}{suffix}" for key in cell.reusable_keys)
        return next(filter(_exists, paths), self.path(cell, suffix))

    def scratch(self, cell: Cell) -> Path:
        """The folder for the cell's checkpoints. It outlives a kill, and goes once the result is stored."""
        return self.find(cell, ".scratch")


def check_writable(folder: Path) -> None:
    """Refuse a folder or a URL that cannot be written, before any work is wasted."""
    buckets.check_writable(folder)
    if buckets.is_url(folder):
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({type(error).__name__}: {error}).") from error


def _exists(path: Path) -> bool:
    if (bucket := buckets.remote(path)) is None:
        return path.exists()
    bucket.system.invalidate_cache()  # Other processes write here too.
    return bool(bucket.system.exists(bucket.key))


def _remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if not _exists(path):
        return
    with suppress(FileNotFoundError):  # Another process may have computed the same cell.
        if path.suffix == ".scratch":
            buckets.remove(path)
        elif (bucket := buckets.remote(path)) is not None:
            bucket.system.rm_file(bucket.key)
        else:
            path.unlink()


def _read_file(path: Path) -> StoredCell | None:
    """None if the file is absent or damaged."""
    try:
        record = json.loads(buckets.read_bytes(path))
        return StoredCell(record["format"], record["key"], Cell(**record["cell"]), dict(record["result"]))
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        return None


def digest(value: object) -> str:
    """Sixteen hexadecimal digits that identify a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def defaults_digest(preset: str = "default") -> str:
    """A digest of a preset's settings over a spread of sizes, so that new defaults retire their cells."""
    rows = (50, 300, 1000, 2000, 5000, 10_000, 10_001, 25_000, 50_000, 50_001, 1_000_000)
    covariates = (0, 1, 4, 5, 10, 30, 64, 65, 500, 5000)
    sizes = [Size(*shape) for shape in product(rows, covariates)]
    sizes += [Size(count, 0, images=True, frozen=frozen) for count, frozen in product(rows, (False, True))]
    # The baselines share one set of rules, for which CoxTime stands.
    givens = ({"method": "qsurv"}, {"method": "coxtime"})
    values = [_values(choose_settings(preset, *each)) for each in product(givens, sizes)]
    return digest([DEFAULT_MODEL, values])


def _values(settings: Settings) -> dict[str, object]:
    """The settings without the last bits, and without those that are off, so that a new one retires none."""
    return {
        name: f"{value:.8g}" if isinstance(value, float) else value
        for name, value in vars(settings).items()
        if value
    }
