"""A sweep's files, on a disk or on a bucket."""

import re
import uuid
from contextlib import suppress
from pathlib import Path

import fsspec

import qsurv_jax as qs


def spelt(path: Path) -> str:
    """`Path` keeps one slash of a URL's two."""
    return re.sub(r"^([a-z][a-z0-9+]+):/", r"\1://", str(path))


def _open(path: Path) -> tuple[fsspec.AbstractFileSystem, str]:
    system, key = fsspec.url_to_fs(spelt(path))
    system.invalidate_cache()  # Other processes write here too.
    return system, key


def check_writable(folder: Path) -> None:
    """Write once, before the work that a folder which cannot be written would waste."""
    trial = folder / f".writable-{uuid.uuid4().hex}"
    try:
        with qs.atomic_path(trial) as draft:
            draft.touch()
        remove(trial)
    except Exception as error:  # Each store has errors of its own.
        raise qs.InputError(
            f"{spelt(folder)} cannot be written ({type(error).__name__}: {error})."
        ) from error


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
