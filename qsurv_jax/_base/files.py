"""Atomic writes: a reader sees the old file or the new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path; the file or directory written there replaces `path` if the block succeeds.

    A file never replaces a directory, nor a directory a file. Parent directories are created.
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    # A directory cannot be renamed over another, so the old one steps aside, outside the scratch space.
    previous = target.with_name(f"{target.name}.previous{scratch.name.removeprefix('.partial')}")
    try:
        draft = scratch / target.name
        yield draft
        if draft.is_dir() and target.is_dir():
            target.rename(previous)
        draft.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(previous, ignore_errors=True)
        shutil.rmtree(scratch, ignore_errors=True)
