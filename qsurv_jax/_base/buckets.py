"""Paths such as `gs://bucket/model`, which fsspec reaches. A bucket replaces one object atomically."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qsurv_jax._base.errors import InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]
# `Path` makes one slash of the two, and still joins names correctly, so both spellings are URLs.
URL = re.compile(r"([a-z][a-z0-9+]+):/+(.+)")


class Remote(NamedTuple):
    system: "AbstractFileSystem"
    key: str

    def files(self) -> list[str]:
        """Those below it, by their relative names."""
        self.system.invalidate_cache()
        try:
            names = [name.lstrip("/") for name in self.system.find(self.key)]
        except FileNotFoundError:  # There is no such bucket.
            return []
        except Exception as error:  # Not an `InputError`, which would pass for a damaged checkpoint.
            url = self.system.unstrip_protocol(self.key)
            raise OSError(f"{url} cannot be read ({type(error).__name__}: {error}).") from error
        prefix = f"{self.key.strip('/')}/"
        return [name.removeprefix(prefix) for name in names if name.startswith(prefix) and name[-1] != "/"]

    def upload(self, source: Path) -> None:
        """A folder's top files go last, since they name the rest. What is then stale is removed."""
        if source.is_file():
            self.system.put_file(str(source), self.key)
            return
        names = [file.relative_to(source).as_posix() for file in source.rglob("*") if file.is_file()]
        stale = set(self.files()) - set(names)
        for name in sorted(names, key=lambda name: "/" not in name):
            self.system.put_file(str(source / name), f"{self.key}/{name}")
        for name in stale:
            self.system.rm_file(f"{self.key}/{name}")


def is_url(path: Location) -> bool:
    return URL.fullmatch(str(path)) is not None


def spelt(path: Location) -> str:
    """As the user wrote it, with the slash that `Path` drops from a URL."""
    if (match := URL.fullmatch(str(path))) is None:
        return str(path)
    return f"{match[1]}://{'/' * (match[1] == 'file')}{match[2].rstrip('/')}"


def remote(path: Location) -> Remote | None:
    """None for a local path."""
    if not is_url(path):
        return None
    import fsspec

    try:
        return Remote(*fsspec.url_to_fs(spelt(path)))
    except (ImportError, ValueError) as error:
        raise InputError(f"{spelt(path)} cannot be reached: {error}") from None


def check_writable(path: Location) -> None:
    """Write beside a remote path, before the work that a missing permission would waste."""
    if (place := remote(path)) is None:
        return
    # Beside a bucket's root would be another bucket.
    beside = "/" in place.key.strip("/")
    trial = f"{place.key}{'' if beside else '/'}.trial-{uuid.uuid4().hex}"
    try:
        place.system.pipe_file(trial, b"")
        place.system.rm_file(trial)
    except Exception as error:  # Each store has errors of its own.
        raise InputError(f"{spelt(path)} cannot be written ({type(error).__name__}: {error}).") from error


def files_in(folder: Location, depth: int) -> list[str]:
    """The relative names of a folder's files that lie that many levels down, from 1."""
    if (place := remote(folder)) is not None:
        return [name for name in place.files() if name.count("/") == depth - 1]
    root = Path(folder).expanduser()
    return [file.relative_to(root).as_posix() for file in root.glob("/".join("*" * depth)) if file.is_file()]


def read_bytes(path: Location) -> bytes:
    place = remote(path)
    return Path(path).expanduser().read_bytes() if place is None else place.system.cat_file(place.key)


def remove(folder: Location) -> None:
    if (place := remote(folder)) is None:
        shutil.rmtree(folder)
    else:
        place.system.rm(place.key, recursive=True)


@contextmanager
def local_copy(folder: Location) -> Iterator[Path]:
    """The folder itself, or a download of it. One that does not exist has no copy either."""
    if (place := remote(folder)) is None:
        yield Path(folder).expanduser().resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "copy"
        for name in place.files():
            if ".." not in name.split("/"):
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                place.system.get_file(f"{place.key}/{name}", str(copy / name))
        yield copy
