"""The images of a column, one by one: which row each belongs to, how it is read, and what identifies it."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.images.readers import Rendering
from qsurv_jax.images.scans import Pixels, existing, reading
from qsurv_jax.images.windows import parse_windows
from qsurv_jax.io.embedding.encoder import Vectors
from qsurv_jax.io.embedding.store import Findings

MAX_BLANK_RANGE = 1e-3
MAX_LISTED_ROWS = 20
NO_FAULT_OF_THE_IMAGE = (ImportError, MemoryError, Warning)


class Item(NamedTuple):
    """One image: its path or a reader's key, and its mask's path."""

    cell: Any
    mask: Any = None


@dataclass(frozen=True, eq=False)
class Items:
    """The images of all rows, in order.

    Attributes:
        images: One for a row with a path, several for a list, and none for a missing cell.
        starts: Where each row's images begin among them, and lastly their number.
        index: The rows' labels.
        are_bags: Whether any cell is a list.
    """

    images: list[Item]
    starts: NDArray[np.intp]
    index: pd.Index
    are_bags: bool

    @classmethod
    def of(cls, paths: Iterable[Any], mask: Iterable[Any] | None, *, has_reader: bool) -> Self:
        cells = _cells("paths", paths)
        masks = [None] * len(cells) if mask is None else _cells("mask", mask)
        index = paths.index if isinstance(paths, pd.Series) else pd.RangeIndex(len(cells))
        are_series = isinstance(paths, pd.Series) and isinstance(mask, pd.Series)
        if len(masks) != len(cells) or (are_series and not index.equals(mask.index)):  # type: ignore[union-attr]
            raise InputError("`mask` must have the rows of `paths`, in the same order.")

        are_lists = [_is_list(cell, has_reader=has_reader) for cell in cells]
        rows = [
            list(cell) if is_list else [] if _is_missing(cell) else [cell]
            for cell, is_list in zip(cells, are_lists, strict=True)
        ]
        counts = np.array([len(row) for row in rows], np.intp)
        if len(empty := index[np.array(are_lists, bool) & (counts == 0)]):
            raise InputError(f"Rows {first_few(empty)} have an empty list of images. Make them None instead.")
        unmasked = index[np.array([_is_missing(each) for each in masks], bool) & (counts > 0)]
        if mask is not None and len(unmasked):
            raise InputError(f"Rows {first_few(unmasked)} have an image and no mask. Embed them apart.")
        images = [Item(cell, its_mask) for row, its_mask in zip(rows, masks, strict=True) for cell in row]
        return cls(images, np.concatenate([[0], np.cumsum(counts)]), index, any(are_lists))

    def column(self, vectors: Vectors) -> pd.Series:
        """The images' vectors, gathered into a cell for each row."""
        cells = np.full(len(self.index), None, object)
        for row in np.flatnonzero(np.diff(self.starts)):
            start, stop = self.starts[row : row + 2]
            cells[row] = vectors[start:stop] if self.are_bags else vectors[start]
        return pd.Series(cells, self.index, dtype=object)

    def rows(self, positions: ArrayLike) -> NDArray[np.intp]:
        """The position of the row that each of these images belongs to."""
        return np.searchsorted(self.starts, positions, side="right") - 1

    def refusal(self, errors: Mapping[int, Exception], advice: str) -> InputError:
        """One error that names the row and the fault of the images at these positions."""
        lines = []
        for position in sorted(errors)[:MAX_LISTED_ROWS]:
            row = self.rows(position)
            place = f", image {position - self.starts[row] + 1}" if self.are_bags else ""
            error = errors[position]
            fault = error if isinstance(error, InputError) else repr(error)
            lines.append(f"\n  Row {self.index[row]}{place}: {fault}")
        if others := sorted(errors)[MAX_LISTED_ROWS:]:
            rows = first_few(self.index[np.unique(self.rows(others))], MAX_LISTED_ROWS)
            lines.append(f"\n  And {len(others):,} more, in rows {rows}.")
        finding = f"{len(errors):,} of the {len(self.images):,} images cannot be embedded."
        refusal = InputError(finding, advice + "".join(lines))
        refusal.__cause__ = next((each for each in errors.values() if not isinstance(each, InputError)), None)
        return refusal


def _cells(name: str, column: Iterable[Any]) -> list[Any]:
    not_columns = str | bytes | os.PathLike | pd.DataFrame | Mapping | Set
    if isinstance(column, not_columns) or not isinstance(column, Iterable):
        raise InputError(
            f"`{name}` must be one column or a list of cells; got a {type(column).__name__}.",
            "Give a column as `frame['path']`, and one file as `[path]`.",
        )
    return column.to_list() if hasattr(column, "to_list") else list(column)  # Polars' lists need that.


def _is_list(cell: object, *, has_reader: bool) -> bool:
    """Whether a cell holds several images. To a reader, a tuple or an array of numbers is one key."""
    if isinstance(cell, np.ndarray | pd.Series):
        return cell.ndim == 1 and (cell.dtype.kind in "OUT" or not has_reader)
    return isinstance(cell, list) or (isinstance(cell, tuple) and not has_reader)


def _is_missing(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.api.types.is_scalar(cell) and pd.isna(cell)


@dataclass(frozen=True)
class Source:
    """How an item becomes an image: by the library's rendering of files, or else by a user's reader."""

    rendering: Rendering
    reader: Callable[[Any], ArrayLike] | None

    @classmethod
    def chosen(cls, reader: Any, window: object, mask_labels: object, crop: object, *, masked: bool) -> Self:
        rendering = Rendering.chosen(
            window, mask_labels, crop, files=len(parse_windows(window)), masked=masked
        )
        if reader is not None and not callable(reader):
            raise InputError(f"`image_reader` must be a function from a cell to an image; got {reader!r}.")
        if reader is not None and (masked or rendering.phrases()):
            raise InputError(
                "`window` and `mask` do not apply with `image_reader`. Apply them in the reader."
            )
        return cls(rendering, reader)

    def read(self, item: Item) -> tuple[Pixels, Findings]:
        """The image at its own size, and what reading it showed."""
        if self.reader is None:
            rendered = self.rendering.render([item.cell] * len(self.rendering.windows), item.mask)
            return rendered.pixels, Findings(
                ct_window=rendered.ct_windows[0],
                is_blank=bool(np.ptp(rendered.pixels, axis=(0, 1)).max() < MAX_BLANK_RANGE),
                empty_mask=rendered.empty_mask,
                several_labels=len(rendered.labels) > 1 and not self.rendering.mask_labels,
            )
        pixels = np.asarray(self.reader(item.cell), np.float32)
        if not pixels.size or not np.isfinite(pixels).all():
            raise InputError("The reader gave nothing, or pixels that are NaN or infinite.")
        return pixels, Findings()

    def first_image(self, items: Items) -> Pixels | None:
        """The first image that can be read; None if there are no images. If all fail, they are refused."""
        errors: dict[int, Exception] = {}
        for position, item in enumerate(items.images):
            try:
                return self.read(item)[0]
            except NO_FAULT_OF_THE_IMAGE:
                raise
            except Exception as error:
                errors[position] = error if not errors else error.with_traceback(None)
        if errors:
            raise items.refusal(errors, "Check `image_reader`.")
        return None


def files_key(item: Item) -> bytes:
    """A hash of the bytes of an image's files and its mask's. Their dates could hide a change."""
    key = hashlib.sha256()
    for given in [item.cell] if item.mask is None else item:
        path = existing(given)
        with reading(path):
            for file in filter(os.path.isfile, sorted(path.rglob("[!.]*"))) if path.is_dir() else [path]:
                with file.open("rb") as stream:
                    key.update(hashlib.file_digest(stream, "sha256").digest())
        key.update(b"end")
    return key.digest()


def pixels_key(pixels: Pixels) -> bytes:
    """A hash of an array. Only its results can show what a user's reader reads."""
    return hashlib.sha256(repr(pixels.shape).encode() + pixels.tobytes()).digest()
