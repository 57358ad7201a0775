"""A sweep's files, on a disk or on a bucket."""

import re
from contextlib import suppress
from pathlib import Path

import fsspec


def _open(path: Path) -> tuple[fsspec.AbstractFileSystem, str]:
    """`Path` keeps one slash of a URL's two."""
    system, key = fsspec.url_to_fs(re.sub(r"^([a-z][a-z0-9+]+):/", r"\1://", str(path)))
    system.invalidate_cache()  # Other processes write here too.
    return system, key


def read(path: Path) -> bytes:
    system, key = _open(path)
    return system.cat_file(key)


def count(folder: Path, pattern: str) -> int:
    system, key = _open(folder)
    return len(system.glob(f"{key}/{pattern}"))


def remove(path: Path) -> None:
    """A file or a folder, if it is there."""
    system, key = _open(path)
    with suppress(FileNotFoundError):
        system.rm(key, recursive=True)
