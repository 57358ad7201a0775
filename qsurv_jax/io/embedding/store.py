"""The vectors that one encoder has computed, on disk, so that a call goes on where another stopped.

A folder holds `.npy` files of records. Each file is written once, atomically, under a name of its own, so
processes share a folder without locks. A record that is damaged or gone is computed again.
"""

import hashlib
import time
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.files import atomic_path
from qsurv_jax.io.embedding.encoder import Vectors

FORMAT = 1
"""Raise it if the records change, or if the same key and encoder would give another vector."""
MAX_UNSAVED_SECONDS = 60
MAX_UNSAVED_FRACTION = 0.05
"""Of the time that the call has run. Saving ever less often keeps the files few."""


class Findings(NamedTuple):
    """What reading an image showed. It is stored, so that a resumed call gives the same warnings.

    Attributes:
        ct_window: The window that it got by default as CT, in words; otherwise empty.
        is_blank: Whether it is of one colour.
        empty_mask: Whether its mask outlined nothing.
        several_labels: Whether several labels of its mask were taken as tumour.
    """

    ct_window: str = ""
    is_blank: bool = False
    empty_mask: bool = False
    several_labels: bool = False


class Embedded(NamedTuple):
    """An image's vector, and what reading the image showed."""

    vector: Vectors
    findings: Findings


class _Place(NamedTuple):
    file: Path
    record: np.dtype
    offset: int


class Store:
    """The vectors under one identity, by their images' keys. Threads may call `get` at any time.

    Args:
        parent: The folder of all stores; None to store nothing.
        identity: Text for all that decides a vector, except the image.
    """

    def __init__(self, parent: Path | None, identity: str) -> None:
        name = f"v{FORMAT}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
        self.folder = None if parent is None else parent / name
        self._places: dict[bytes, _Place] = {}
        self._unsaved: dict[bytes, Embedded] = {}
        self._opened_at = self._saved_at = time.monotonic()
        for file in self.folder.glob("*.npy") if self.folder else ():
            with suppress(Exception):  # A damaged header raises errors of many kinds.
                records = np.load(file, mmap_mode="r")
                for index, key in enumerate(records["key"].tolist()):
                    place = _Place(file, records.dtype, records.offset + index * records.itemsize)
                    # Two files hold one key if a record was found damaged, or two processes overlapped.
                    if self.get(key) is None:
                        self._places[key] = place

    def get(self, key: bytes) -> Embedded | None:
        """What was stored under this key before the store was opened, if it is intact."""
        if (place := self._places.get(key)) is None:
            return None
        with suppress(OSError, ValueError, IndexError, TypeError):
            record = np.fromfile(place.file, place.record, count=1, offset=place.offset)
            if record["checksum"][0] == _checksum(record):
                return Embedded(record["vector"][0], Findings(*record["findings"][0].tolist()))
        return None

    def add(self, results: dict[bytes, Embedded]) -> None:
        """Take new results, and save them if enough work is at stake."""
        self._unsaved |= results
        now = time.monotonic()
        if now - self._saved_at >= min(MAX_UNSAVED_SECONDS, MAX_UNSAVED_FRACTION * (now - self._opened_at)):
            self.save()

    def save(self) -> None:
        """Write the unsaved results. If that fails, warn and store no more."""
        if self._unsaved and self.folder is not None:
            try:
                with atomic_path(self.folder / f"{uuid.uuid4().hex}.npy") as draft:
                    np.save(draft, _records(self._unsaved))
            except OSError as error:
                finding = f"Cannot store vectors in {self.folder} ({error}), so this call cannot be resumed."
                self.folder = None
                Diagnostic("embedding-not-stored", finding, "Give another folder as `cache=`.").warn()
        self._unsaved = {}
        self._saved_at = time.monotonic()


def _records(results: dict[bytes, Embedded]) -> np.ndarray:
    width = len(next(iter(results.values())).vector)
    longest = max(len(each.findings.ct_window) for each in results.values())
    findings = list(zip(Findings._fields, [f"<U{longest + 1}", "?", "?", "?"], strict=True))
    record = [("checksum", "<u4"), ("key", "V32"), ("vector", "<f4", (width,)), ("findings", findings)]
    records = np.array([(0, key, *each) for key, each in results.items()], record)
    records["checksum"] = [_checksum(each) for each in records]
    return records


def _checksum(record: np.ndarray | np.void) -> int:
    """The CRC of a record's layout, and of all that follows its own checksum."""
    return zlib.crc32(repr(record.dtype.descr).encode() + record.tobytes()[4:])
