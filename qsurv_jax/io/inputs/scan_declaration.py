"""`Scan`: what the user says of a column of volumes."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from qsurv_jax._base.errors import InputError, whole_number
from qsurv_jax.io.inputs.column import Declaration, InputColumn
from qsurv_jax.io.tables.cells import from_plain, to_plain
from qsurv_jax.networks.resnet3d import ResNet3D


@dataclass(frozen=True, kw_only=True)
class Scan(Declaration):
    """Declares a column whose cells are volumes, as in `inputs={"ct": qs.Scan()}`. Needs the `imaging` extra.

    A cell is the path of a NIfTI file, a DICOM series' folder or an enhanced DICOM file. It may also be an
    array (slices, rows, columns), with any channels last, or a `.npy`, `.npz` or HDF5 file that holds one.
    All are resampled to one spacing. The anchor reads the millilitres at each intensity, and a 3-D ResNet the
    voxels. Lengths are in millimetres, as one number or as three: along slices, rows and columns.

    Attributes:
        spacing: The spacing to resample to. By default it is the finest at which all the training scans fit
            in about 64 x 64 x 64 voxels.
        window: A CT window's name, such as `lung`, or the values that become 0 and 1. A list gives a channel
            for each; or, if a row has several sequences, the window of each. By default every sequence gets a
            wide window and one for soft tissue.
        channels: Further columns of scans, such as MRI sequences, which are laid on the first by position.
        mask: The column of tumour masks. The mask becomes one more channel.
        mask_labels: The numbers or names of the masks' labels that are tumour.
        crop: With a mask: True keeps the tumour and 10 mm around it, a length keeps a box of that size about
            its centre, and False keeps the whole scan.
        voxel_size: The spacing that arrays are stored at, or the column that has each row's. A file's own
            entry or attribute `spacing` comes first.
        key: The name of the array, in files that hold several. By default it is `volume`, `image`, `scan` or
            `data`, or the only one.
        augment: Whether training flips and shifts the scans at random.
        network: A `qs.networks.ResNet3D` of another size.
    """

    spacing: float | Sequence[float] | None = None
    window: str | Sequence[float] | Sequence[str | Sequence[float] | None] | None = None
    channels: Hashable | Sequence[Hashable] = ()
    mask: Hashable | None = None
    mask_labels: int | str | Sequence[int | str] | None = None
    crop: bool | float | Sequence[float] = True
    voxel_size: float | Sequence[float] | str | None = None
    key: str | None = None
    augment: bool = True
    network: ResNet3D | None = None

    def __post_init__(self) -> None:
        checked = {
            "spacing": _lengths("spacing", self.spacing),
            "window": _as_tuples(self.window),
            "channels": tuple(self.channels) if isinstance(self.channels, list | tuple) else (self.channels,),
            "mask_labels": _as_tuples(self.mask_labels),
            "crop": self.crop if isinstance(self.crop, bool) else _lengths("crop", self.crop) or False,
            "voxel_size": self.size_column or _lengths("voxel_size", self.voxel_size),
            "network": _checked_network(self.network),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.mask is None and (self.mask_labels is not None or not isinstance(self.crop, bool)):
            raise InputError(
                "A scan's `crop` and `mask_labels` need a mask.", "Name its column with `mask=`."
            )
        if not isinstance(self.augment, bool):
            raise InputError(f"`augment` must be True or False; got {self.augment!r}.")

    def __repr__(self) -> str:
        chosen = (each.name for each in fields(self) if getattr(self, each.name) != each.default)
        return f"Scan({', '.join(f'{name}={getattr(self, name)!r}' for name in chosen)})"

    @property
    def size_column(self) -> str | None:
        """The column of the arrays' voxel sizes, if `voxel_size` names one."""
        return self.voxel_size if isinstance(self.voxel_size, str) else None

    def columns(self, column: Hashable) -> tuple[Hashable, ...]:
        """The columns of scans, then that of masks and that of voxel sizes, if there are any."""
        assert isinstance(self.channels, tuple)
        return column, *self.channels, *(name for name in (self.mask, self.size_column) if name is not None)

    def survey(self, frame: pd.DataFrame, column: Hashable) -> InputColumn:
        from qsurv_jax.io.inputs.scan_column import ScanColumn

        return ScanColumn.surveyed(frame, column, self)

    def to_json(self) -> dict[str, Any]:
        """It as JSON data."""
        data = {
            each.name: to_plain(getattr(self, each.name)) for each in fields(self) if each.name != "network"
        }
        return data | {"network": self.network and [list(self.network.widths), self.network.blocks]}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """The declaration that `to_json` stored."""
        values = {name: from_plain(value) for name, value in data.items()}
        if values["network"] is not None:
            values["network"] = ResNet3D(*values["network"])
        return cls(**values)


def _as_tuples(value: object) -> object:
    """The value with tuples for its lists and arrays, so that it can be hashed and compared."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple | set | range) else value


def _lengths(name: str, given: object) -> float | tuple[float, ...] | None:
    """One length or three, checked; or None."""
    if given is None:
        return None
    given = _as_tuples(given)
    parts = given if isinstance(given, tuple) and len(given) == 3 else (given,)
    lengths = tuple(float(part) if isinstance(part, Real) else math.nan for part in parts)
    if not all(0 < length < math.inf for length in lengths):
        raise InputError(f"`{name}` must be one or three positive numbers of millimetres; got {given!r}.")
    return lengths if len(lengths) == 3 else lengths[0]


def _checked_network(network: object) -> ResNet3D | None:
    if network is None:
        return None
    if type(network) is not ResNet3D or not len(network.widths):
        raise InputError(
            "A scan's `network` must be a `qs.networks.ResNet3D` with at least one width.",
            "Give any other to `fit`, as `backbone=`.",
        )
    widths = tuple(whole_number("widths", width, 1) for width in network.widths)
    return ResNet3D(widths, whole_number("blocks", network.blocks, 0))
