"""Decoded images, kept so that no epoch decodes them again: in memory up to a limit, and then on disk."""

import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from typing import IO, ClassVar

import numpy as np

from qsurv_jax._base.errors import DataWarning
from qsurv_jax.images.windows import Pixels

MEMORY_BYTES = 2**30  # for all the stores of a process together
SPARED_DISK_BYTES = 2**30

Fetch = Callable[[], Pixels]


class Store:
    """It lasts as long as any function that `keep` returned. Its file has no name, so none is left behind."""

    _live: ClassVar[weakref.WeakSet["Store"]] = weakref.WeakSet()
    _lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self) -> None:
        self._in_memory: list[Pixels] = []
        self._memory_bytes = 0
        self._file: IO[bytes] | None = None
        self._is_full = False
        with self._lock:
            self._live.add(self)

    def keep(self, pixels: Pixels) -> Fetch | None:
        """A function that gives the pixels back; or None if there is no room. Threads may call both."""
        with self._lock:
            if sum(store._memory_bytes for store in self._live) + pixels.nbytes <= MEMORY_BYTES:
                self._memory_bytes += pixels.nbytes
                self._in_memory.append(pixels)
                return partial(self._recall, len(self._in_memory) - 1)
            if self._is_full:
                return None
            try:
                return partial(self._read, self._write(pixels), pixels.shape)
            except OSError:
                self._is_full = True
        warnings.warn(
            f"{tempfile.gettempdir()} has no room for the decoded images, so the rest are decoded whenever "
            "they are needed, which is slower. Set TMPDIR to a folder with more room.",
            DataWarning,
            stacklevel=2,
        )
        return None

    def _recall(self, index: int) -> Pixels:
        return self._in_memory[index]

    def _write(self, pixels: Pixels) -> int:
        if shutil.disk_usage(tempfile.gettempdir()).free < SPARED_DISK_BYTES:
            raise OSError("the disk is nearly full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="qsurv-images-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        start = self._file.seek(0, 2)
        if self._file.write(pixels.tobytes()) != pixels.nbytes:
            raise OSError("the disk is full")
        return start

    def _read(self, start: int, shape: tuple[int, ...]) -> Pixels:
        assert self._file is not None
        with self._lock:
            self._file.seek(start)
            data = self._file.read(4 * int(np.prod(shape)))
        return np.frombuffer(data, np.float32).reshape(shape)
