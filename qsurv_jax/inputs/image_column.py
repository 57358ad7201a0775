"""Images: the input column whose rows are fitted to a square, and jittered in training."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.errors import whole_number
from qsurv_jax.data.reading.cells import find_column, from_plain, refuse, to_plain
from qsurv_jax.inputs.column import Cells, InputColumn, name_of, present
from qsurv_jax.inputs.keywords import Reader

Image = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class ImageColumn(InputColumn):
    """With no reader, the cells are paths for `read_image`. `images` is an extra, so it is imported late."""

    @classmethod
    def of(cls, column: Hashable, size: int, channels: int, reader: Reader | None = None) -> Self:
        return cls(column, jax.ShapeDtypeStruct((size, size, channels), np.float32), reader)

    @classmethod
    def survey(
        cls, frame: pd.DataFrame, column: Hashable, reader: Reader | None, size: int | None = None
    ) -> Self:
        """Take the size and channels from a sample of the images."""
        from qsurv_jax.images import image_shape, read_image

        draft = cls.of(find_column(frame, column), 0, 0, reader)
        found, channels = image_shape(reader or read_image, draft.keys(frame))
        side = max(found, 16) if size is None else whole_number("image_size", size, 16, 4096)
        return cls.of(draft.column, side, channels, reader)

    @property
    def size(self) -> int:
        return self.shapes.shape[0]

    @property
    def channels(self) -> int:
        return self.shapes.shape[2]

    def keys(self, frame: pd.DataFrame) -> Cells:
        cells = present(frame, self.column)
        if self.reader is None:
            absent = [not (isinstance(cell, str | os.PathLike) and Path(cell).exists()) for cell in cells]
            refuse(cells, np.array(absent, bool), "names no file", "Correct those paths.")
        return cells.to_numpy()

    def names(self, keys: Cells) -> list[str]:
        return [name_of(key) for key in keys]

    def read(self, key: Any) -> Image:
        from qsurv_jax.images import read_image
        from qsurv_jax.images.batches import read_square

        return read_square(self.reader or read_image, self.size, self.channels, key)

    def augmented(self, row: Image, jitter: float, seed: int) -> Image:
        from qsurv_jax.images.batches import jittered

        return jittered(row, jitter, seed)

    def summary(self) -> str:
        shape = f"{self.size} x {self.size} pixels, {self.channels} channel(s)"
        return f"Images in {self.column!r} are read at {shape}."

    def to_json(self) -> dict[str, Any]:
        return {"column": to_plain(self.column), "size": self.size, "channels": self.channels}

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        return cls.of(from_plain(data["column"]), data["size"], data["channels"], reader)
