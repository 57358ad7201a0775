"""NIfTI files, oriented by their affine."""

import math
from pathlib import Path
from typing import Self, cast

import nibabel
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.images.scans import Plane, Scan, Volume, canonical, check_pixels, check_voxels, orientation
from qsurv_jax.images.windows import Window

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""NIfTI's patient axes point right, anterior and superior; DICOM's point left, posterior and superior."""
MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
MAX_SEQUENCES = 16
PADDING_THRESHOLD = -32767
"""NIfTI has no padding value, so converters use NaN or the least 16-bit number."""


def nifti_scan(path: Path) -> Scan:
    """A NIfTI file as a scan, whose channels are its volumes or its colours."""
    file = NiftiFile(path)
    if file.sequences > (1 if file.is_colour else MAX_SEQUENCES):
        raise InputError(
            f"{path} has {file.sequences} volumes, too many to be the channels of one image. "
            "Save the ones that you want."
        )
    down, across = np.linalg.norm(file.affine[:3, 1:3], axis=0).tolist()

    def plane(index: int) -> Plane:
        values = file.slice(index).astype(np.float32)
        if file.is_colour:
            return Plane(values, (down, across), Window(0, 255), is_ct=False, is_colour=True)
        # As floats: NumPy 2.0 can crash on comparing integers with a number outside their range.
        values[values <= PADDING_THRESHOLD] = np.nan
        return Plane(values, (down, across))

    return Scan(path, file.shape, plane, file.affine)


def read_nifti(path: Path) -> tuple[NDArray[np.number], Floats]:
    """The scaled values of a file with one volume, in the orientation of a `Volume`, and their affine."""
    return NiftiFile(path).single_volume().volume()


class NiftiFile:
    """A file whose header has been checked. Its slices are axial, unless it is flat in another plane.

    Attributes:
        shape: The numbers of slices, rows and columns.
        affine: Maps (slice, row, column, 1) to DICOM's patient coordinates, in millimetres.
        sequences: The number of volumes, along the axes after the third.
        is_colour: Whether the voxels are RGB.
    """

    def __init__(self, path: Path) -> None:
        image = cast(nibabel.Nifti1Image, nibabel.load(path, mmap=False))
        dtype = image.get_data_dtype()
        self.sequences = math.prod(map(int, image.shape[3:]))
        self.is_colour = dtype.names is not None
        self._voxels = image.dataobj
        self._stored_shape = (*map(int, image.shape), 1, 1)[:3]
        self._description = f"{path} has shape {image.shape} and type {dtype}."
        if not self.is_colour and dtype.kind not in "iuf":
            raise InputError(f"{self._description} Save it as real numbers.")
        check_voxels(path, math.prod(self._stored_shape) * self.sequences)
        check_pixels(path, *sorted(self._stored_shape)[1:])

        affine = RAS_TO_LPS @ image.affine
        affine[:3] *= MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
            raise InputError(
                f"{path} has an impossible affine, so its orientation is unknown. Export it again."
            )
        self._stored_affine = affine
        self._axes = _slice_orientation(orientation(affine), self._stored_shape)
        slices, rows, columns = (self._stored_shape[axis] for axis in self._axes[:, 0].argsort())
        self.shape = slices, rows, columns
        self.affine = affine @ inv_ornt_aff(self._axes, self._stored_shape)

    def single_volume(self) -> Self:
        """This file, if it holds one grey volume."""
        if self.sequences != 1 or self.is_colour:
            raise InputError(f"{self._description} Save one volume of real numbers, with at most three axes.")
        return self

    def volume(self) -> tuple[NDArray[np.number], Floats]:
        """All the scaled values in the orientation of a `Volume`, and their affine."""
        return canonical(np.asarray(self._voxels).reshape(self._stored_shape), self._stored_affine)

    def volumes(self) -> list[Volume]:
        """Each of the file's grey volumes."""
        if self.is_colour or self.sequences > MAX_SEQUENCES:
            raise InputError(f"{self._description} Save at most {MAX_SEQUENCES} volumes of real numbers.")
        stacked = np.asarray(self._voxels, np.float32).reshape(*self._stored_shape, -1)
        return [Volume(*canonical(values, self._stored_affine)) for values in np.moveaxis(stacked, 3, 0)]

    def slice(self, index: int) -> NDArray[np.number]:
        """One slice's scaled values, as (rows, columns, channels). The others stay on disk."""
        axis = int(self._axes[:, 0].argmin())
        shape = list(self._stored_shape)
        stored_index = index if self._axes[axis, 1] > 0 else shape[axis] - 1 - index
        selection = (np.s_[:],) * axis + (np.s_[stored_index : stored_index + 1],)
        slab = np.asarray(self._voxels) if shape[axis] == 1 else self._voxels[selection]
        if self.is_colour:
            slab = structured_to_unstructured(slab)[..., :3]
        shape[axis] = 1
        return apply_orientation(slab.reshape(*shape, -1), self._axes)[0]


def _slice_orientation(axes: Floats, shape: tuple[int, ...]) -> Floats:
    """The canonical `axes`; or for a flat coronal or sagittal file, those that show its plane head up."""
    flat = sorted(target for target, length in zip(axes[:, 0], shape, strict=True) if length == 1)
    if not flat or flat[0] == 0:
        return axes
    reoriented = []
    for target, direction in axes:
        if target == flat[0]:  # The flat axis counts the slices.
            reoriented.append((0, direction))
        elif target == 0:  # Rows run from head to feet.
            reoriented.append((1, -direction))
        else:
            reoriented.append((2, direction))
    return np.array(reoriented)
