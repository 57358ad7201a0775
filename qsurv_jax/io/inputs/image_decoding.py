"""Decoding every image of a table once, in parallel, and caching the results for the epochs of a fit.

A model loads without the `imaging` extra, so `qsurv_jax.images` is imported only when an image is read.
"""

import contextvars
import os
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.streams import call_reader, key_at
from qsurv_jax.io.inputs.column import complete_column
from qsurv_jax.io.inputs.keywords import Reader

if TYPE_CHECKING:
    from qsurv_jax.images.readers import Rendered, Rendering

Image = NDArray[np.float32]
RowCells = tuple[Any, ...]
"""A row's image cells, and then its mask's if there is one."""
Result = TypeVar("Result")

MAX_THREADS = 8
"""Each thread may hold a whole scan."""
MAX_CACHE_BYTES = 2**30
"""The memory of all the caches of a process together. Further images go to disk."""
MIN_FREE_DISK_BYTES = 2**30
MAX_BLANK_RANGE = 1e-3
STATISTICS = ("mean", "contrast", "highlight", "background", "centre, less their mean,")
"""What messages call each of the `intensity_statistics`."""
STATISTICS_GRID_SIDE = 128


@dataclass(frozen=True, eq=False)
class ImageSource:
    """Where a row's image comes from: its cells, and the files or the reader that they stand for.

    Attributes:
        images: The columns that are stacked as channels; usually one.
        mask: The column of masks, if any.
        stored_rendering: The `Rendering` of files, as JSON data; None for the default one.
        reader: The user's reader, in place of that.
    """

    images: tuple[Hashable, ...]
    mask: Hashable | None = None
    stored_rendering: Mapping[str, Any] | None = None
    reader: Reader | None = None

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.images if self.mask is None else (*self.images, self.mask)

    @cached_property
    def rendering(self) -> "Rendering":
        from qsurv_jax.images.readers import Rendering

        return Rendering() if self.stored_rendering is None else Rendering.from_json(self.stored_rendering)

    def rows(self, frame: pd.DataFrame) -> list[RowCells]:
        """The cells of each of the frame's rows."""
        columns = [complete_column(frame, name).to_numpy() for name in self.columns]
        return [tuple(key_at(cells, position) for cells in columns) for position in range(len(frame))]

    def render(self, cells: RowCells, seed: int | None = None) -> "Rendered":
        """A row's image at its own size. With a seed, a reader is told that it is training."""
        from qsurv_jax.images.readers import Rendered
        from qsurv_jax.images.resize import with_channel_axis

        if self.reader is None:
            return self.rendering.render(cells[: len(self.images)], None if self.mask is None else cells[-1])
        parts = [with_channel_axis(call_reader(self.reader, cell, seed)) for cell in cells]
        if len({part.shape[:2] for part in parts}) > 1:
            raise InputError(f"Its images differ in size: {[part.shape for part in parts]}. Resize them.")
        return Rendered(np.concatenate(parts, axis=2), is_stack=len(parts) > 1)

    def cache_key(self, cells: RowCells) -> Hashable | None:
        """A value that is equal only for rows that give the same image, in any call; None if unknown."""
        versions = None if self.reader is not None else file_versions(cells)
        return None if versions is None else (self.rendering, self.mask is None, versions)


def file_versions(cells: RowCells) -> Hashable | None:
    """A value that changes when any of the cells' files does; None unless they are all paths that exist."""
    if not all(isinstance(cell, str | os.PathLike) and str(cell) for cell in cells):
        return None
    try:
        return tuple(map(_file_version, cells))
    except (OSError, RuntimeError, ValueError):  # Reading it will say what is wrong.
        return None


def _file_version(cell: str | os.PathLike[str]) -> Hashable:
    """A value that changes when the file does, or any file in the folder."""
    path = Path(cell).expanduser().absolute()
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    states = [
        (each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in map(Path.stat, files)
    ]
    return path, hash(tuple(states))


class Square(NamedTuple):
    """The image that a network takes. Grey cannot stand in for a stack, whose channels are sequences."""

    size: int
    channels: int
    is_stack: bool = False

    def scaled(self, rendered: "Rendered") -> Image:
        """The image with this long side and these channels, but not yet padded."""
        from qsurv_jax.images.resize import check_axes, scaled

        channels = rendered.pixels.shape[2]
        if channels != self.channels:
            check_axes(rendered.pixels)
            if self.is_stack or rendered.is_stack:
                raise InputError(
                    f"It has {channels} channel(s), and the network takes {self.channels}. "
                    "Give every row the same sequences."
                )
        if not np.isfinite(rendered.pixels).all():
            raise InputError("It has pixels that are NaN or infinite. Replace them.")
        return scaled(rendered.pixels, self.size, self.channels)


@dataclass(frozen=True, eq=False)
class Decoded:
    """An image that could be read, and the facts about it that the checks of a cohort need.

    Attributes:
        fetch: Gives its square from the cache; None if the cache had no room.
        checksum: The checksum of what the user's reader gave; zero for a file.
        statistics: Its `intensity_statistics`.
        is_blank: Whether it is of one colour; for a stack, whether any sequence is.
        in_unit_range: Whether its values lie in [0, 1].
        ct_windows, labels, empty_mask: As in `Rendered`.
    """

    fetch: Callable[[], Image] | None
    checksum: int
    statistics: Floats
    is_blank: bool
    in_unit_range: bool
    ct_windows: tuple[str, ...]
    labels: tuple[str, ...]
    empty_mask: bool


# The folds and trials that are prepared together share one copy of each file.
_IN_USE: weakref.WeakValueDictionary[Hashable, Decoded] = weakref.WeakValueDictionary()


def decode_all(
    source: ImageSource, square: Square, rows: Sequence[RowCells], *, progress: bool
) -> list[Decoded | Exception]:
    """Each row's decoded image, or else its error. Rows with the same cells are decoded once."""
    from qsurv_jax.images.batches import in_unit_range
    from qsurv_jax.images.resize import padded

    cache = ImageCache()

    def decode(cells: RowCells) -> Decoded:
        cache_key = source.cache_key(cells)
        known = _IN_USE.get((cache_key, square))
        if known is not None:
            return known
        rendered = source.render(cells)
        pixels = square.scaled(rendered)
        ranges = np.ptp(pixels, axis=(0, 1))
        decoded = Decoded(
            fetch=cache.add(padded(pixels, square.size)),
            checksum=0 if source.reader is None else checksum(rendered.pixels),
            statistics=intensity_statistics(pixels),
            is_blank=bool((ranges.min() if square.is_stack else ranges.max()) < MAX_BLANK_RANGE),
            in_unit_range=in_unit_range(rendered.pixels),
            ct_windows=rendered.ct_windows,
            labels=rendered.labels,
            empty_mask=rendered.empty_mask,
        )
        if cache_key is not None:
            _IN_USE[cache_key, square] = decoded
        return decoded

    return once_each(decode, rows, progress=progress)


def once_each(
    work: Callable[[RowCells], Result], rows: Sequence[RowCells], *, progress: bool = False
) -> list[Result | Exception]:
    """As `in_parallel`, but rows with the same cells share one result."""
    keys = [tuple(map(_hashable, cells)) for cells in rows]
    distinct = dict(zip(keys, rows, strict=True))
    results = in_parallel(work, list(distinct.values()), progress=progress)
    result_of = dict(zip(distinct, results, strict=True))
    return [result_of[key] for key in keys]


def _hashable(cell: object) -> object:
    """A path or a number as it is. Anything else, such as an array, is equal only to itself."""
    return cell if isinstance(cell, str | int | float | os.PathLike) else (id(cell),)


def in_parallel(
    work: Callable[[RowCells], Result], rows: Sequence[RowCells], *, progress: bool = False
) -> list[Result | Exception]:
    """Each row's result, or else its error, from a pool of threads."""
    context = contextvars.copy_context()  # So that the caller's `collect` reaches the threads.

    def attempt(cells: RowCells) -> Result | Exception:
        try:
            return context.copy().run(work, cells)
        except (ImportError, MemoryError, Warning):  # These are no fault of the file.
            raise
        except InputError as error:
            return InputError(str(error))  # Without its traceback, which may hold a scan.
        except Exception as error:
            return error

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS))
    try:
        results = pool.map(attempt, rows)
        return list(
            tqdm(results, "checking images", len(rows), leave=False, disable=not progress, unit="image")
        )
    finally:
        pool.shutdown(cancel_futures=True)


def checksum(pixels: Image) -> int:
    return zlib.crc32(pixels.tobytes())


def intensity_statistics(image: Image) -> Floats:
    """Five statistics of each channel, on a coarse grid of the pixels, as (channels, statistics).

    They are the mean, the standard deviation, the 99th percentile, the median of the border, and the mean of
    the centre less the whole mean. The last tells a radiograph from its negative, whose histogram is much the
    same but whose spine and heart are dark.
    """
    step = max(min(image.shape[:2]) // STATISTICS_GRID_SIDE, 1)
    grid = image[::step, ::step].astype(np.float64)
    rows, columns, channels = grid.shape
    pixels = grid.reshape(-1, channels)
    mean = pixels.mean(axis=0)
    highlight = np.sort(pixels, axis=0)[int(0.99 * len(pixels))]
    background = np.median(np.concatenate([grid[0], grid[-1], grid[:, 0], grid[:, -1]]), axis=0)
    centre = grid[rows // 3 : rows - rows // 3, 3 * columns // 7 : columns - 3 * columns // 7]
    return np.column_stack([mean, pixels.std(axis=0), highlight, background, centre.mean(axis=(0, 1)) - mean])


class ImageCache:
    """Decoded images, in memory up to a limit and then on disk. Threads may share it.

    It lasts as long as any function that `add` returned. Its file has no name, so none is left behind.
    """

    _live: ClassVar[weakref.WeakSet["ImageCache"]] = weakref.WeakSet()
    _lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self) -> None:
        self._in_memory: list[Image] = []
        self._memory_bytes = 0
        self._file: IO[bytes] | None = None
        self._is_full = False
        with self._lock:
            self._live.add(self)

    def add(self, pixels: Image) -> Callable[[], Image] | None:
        """Store the pixels, and return a function that gives them back; or None if there is no room."""
        with self._lock:
            if sum(cache._memory_bytes for cache in self._live) + pixels.nbytes <= MAX_CACHE_BYTES:
                self._memory_bytes += pixels.nbytes
                self._in_memory.append(pixels)
                return partial(self._from_memory, len(self._in_memory) - 1)
            if self._is_full:
                return None
            try:
                return partial(self._from_disk, self._write(pixels), pixels.shape)
            except OSError:
                self._is_full = True
        Diagnostic(
            "image-cache-full",
            f"{tempfile.gettempdir()} has no room for the decoded images, so the rest are decoded whenever "
            "they are needed, which is slower.",
            "Set TMPDIR to a folder with more room.",
        ).warn()
        return None

    def _from_memory(self, index: int) -> Image:
        return self._in_memory[index]

    def _write(self, pixels: Image) -> int:
        """Append the pixels to the file, and return their offset."""
        if shutil.disk_usage(tempfile.gettempdir()).free < MIN_FREE_DISK_BYTES:
            raise OSError("the disk is nearly full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="qsurv-images-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, os.SEEK_END)
        if self._file.write(pixels.tobytes()) != pixels.nbytes:
            raise OSError("the disk is full")
        return offset

    def _from_disk(self, offset: int, shape: tuple[int, ...]) -> Image:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            data = self._file.read(np.dtype(np.float32).itemsize * int(np.prod(shape)))
        return np.frombuffer(data, np.float32).reshape(shape)
