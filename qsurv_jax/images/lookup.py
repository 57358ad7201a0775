"""DICOM's lookup tables (PS3.3, C.11), of any depth. pydicom's wrap around when entries are 8 bits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.pixels import apply_color_lut

from qsurv_jax.images.windows import Pixels


@dataclass(frozen=True, eq=False)
class Table:
    """`entries[0]` is for the value `first` and all below it; `top` is the largest entry of their depth."""

    entries: NDArray[np.uint16]
    first: int
    top: int

    @classmethod
    def read(cls, descriptor: Sequence[int], data: bytes | int | Sequence[int], dataset: Dataset) -> Self:
        count, first, bits = int(descriptor[0]) % 2**16 or 2**16, int(descriptor[1]), int(descriptor[2])
        if isinstance(data, bytes):
            order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
            entries = np.frombuffer(data, f"{order}u2").astype("<u2")
        else:
            entries = np.array(data, ndmin=1).astype("<u2")
        if bits <= 8 and len(entries) < count:  # Two entries to a word.
            entries = entries.view(np.uint8).astype(np.uint16)
        if len(entries) < count:
            raise ValueError(f"a lookup table has {len(entries)} of its {count} entries")
        entries = entries[:count]
        return cls(entries, first, 2 ** max(bits, int(entries.max()).bit_length()) - 1)

    @classmethod
    def first_of(cls, holder: Dataset, sequence: str, dataset: Dataset) -> Self | None:
        items = holder.get(sequence)
        return cls.read(items[0].LUTDescriptor, items[0].LUTData, dataset) if items else None

    def look_up(self, values: NDArray[np.number]) -> Pixels:
        # A negative first value is often written without its sign.
        first = self.first - 2**16 if self.first >= 2**15 > values.max() else self.first
        index = np.clip(np.rint(values.astype(np.float64)) - first, 0, len(self.entries) - 1)
        return self.entries[index.astype(np.intp)].astype(np.float32)

    def __call__(self, values: Pixels) -> Pixels:
        """The entries on [0, 1]."""
        return np.divide(self.look_up(values), self.top, dtype=np.float32)

    def presented(self, shares: Pixels) -> Pixels:
        """As a presentation table, whose entries span the output of the window."""
        return self(self.first + shares * (len(self.entries) - 1))

    def __str__(self) -> str:
        return "a lookup table"


def palette_colours(stored: NDArray[np.number], dataset: Dataset) -> Pixels:
    """(rows, columns, 3) in [0, 1]."""
    descriptor = dataset.RedPaletteColorLookupTableDescriptor
    if "RedPaletteColorLookupTableData" in dataset:
        data = [dataset[f"{name}PaletteColorLookupTableData"].value for name in ("Red", "Green", "Blue")]
    else:  # Segmented, which pydicom expands.
        indices = descriptor[1] + np.arange(descriptor[0] or 2**16)
        data = list(apply_color_lut(indices, dataset).T[:3])
    tables = [Table.read(descriptor, each, dataset) for each in data]
    # Whatever the descriptor says, some writers put 8-bit colours in 16-bit entries.
    top = 255 if max(table.entries.max() for table in tables) < 256 else max(table.top for table in tables)
    return np.dstack([table.look_up(stored) for table in tables]) / np.float32(top)
