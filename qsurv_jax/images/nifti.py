"""NIfTI files, oriented by their affine."""

import math
from pathlib import Path
from typing import Any, Self

import nibabel
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import check_pixels, check_voxels
from qsurv_jax.images.geometry import FLIP_LPS_RAS, canonical, orientation
from qsurv_jax.images.planes import Plane, Scan
from qsurv_jax.images.windows import Window

MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
MOST_SEQUENCES = 16
PADDING_FLOOR = -32767  # NIfTI has no padding value, so converters use NaN or the least 16-bit number.


class NiftiFile:
    """A checked header. Its slices are axial, unless the file is flat in another plane.

    Attributes:
        shape, affine: Of (slice, row, column).
        sequences: The number of volumes, along the axes after the third.
    """

    def __init__(self, path: Path) -> None:
        image: Any = nibabel.load(path, mmap=False)
        self.path, self._voxels = path, image.dataobj
        self._stored_shape = (*map(int, image.shape), 1, 1)[:3]
        self.sequences = math.prod(map(int, image.shape[3:]))
        self.is_colour = image.get_data_dtype().names is not None
        self._about = f"{path} has shape {image.shape} and type {image.get_data_dtype()}."
        if not self.is_colour and image.get_data_dtype().kind not in "iuf":
            raise InputError(f"{self._about} Save it as real numbers.")
        check_voxels(path, math.prod(self._stored_shape) * self.sequences)
        check_pixels(path, *sorted(self._stored_shape)[1:])
        affine = FLIP_LPS_RAS @ image.affine
        affine[:3] *= MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
            raise InputError(
                f"{path} has an impossible affine, so its orientation is unknown. Export it again."
            )
        self._stored_affine, self._turn = affine, _slicing(orientation(affine), self._stored_shape)
        slices, rows, columns = (self._stored_shape[axis] for axis in self._turn[:, 0].argsort())
        self.shape = slices, rows, columns
        self.affine = affine @ inv_ornt_aff(self._turn, self._stored_shape)

    def single_volume(self) -> Self:
        if self.sequences != 1 or self.is_colour:
            raise InputError(f"{self._about} Save one volume of real numbers, with at most three axes.")
        return self

    def volume(self) -> tuple[NDArray[np.number], NDArray[np.float64]]:
        return canonical(np.asarray(self._voxels).reshape(self._stored_shape), self._stored_affine)

    def slice(self, index: int) -> NDArray[np.number]:
        """Scaled values as (rows, columns, channels). The other slices are not kept."""
        axis, shape = int(self._turn[:, 0].argmin()), list(self._stored_shape)
        at = index if self._turn[axis, 1] > 0 else shape[axis] - 1 - index
        chosen = (np.s_[:],) * axis + (np.s_[at : at + 1],)
        slab = np.asarray(self._voxels) if shape[axis] == 1 else self._voxels[chosen]
        if self.is_colour:
            slab = structured_to_unstructured(slab)[..., :3]
        shape[axis] = 1
        return apply_orientation(slab.reshape(*shape, -1), self._turn)[0]


def _slicing(turn: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The canonical turn; or for a flat coronal or sagittal file, one that shows its plane head up."""
    flat = sorted(place for place, side in zip(turn[:, 0], shape, strict=True) if side == 1)
    if not flat or flat[0] == 0:
        return turn
    return np.array([(0, way) if to == flat[0] else (1, -way) if to == 0 else (2, way) for to, way in turn])


def read_nifti(path: Path) -> tuple[NDArray[np.number], NDArray[np.float64]]:
    """The scaled values in the canonical orientation, and their affine."""
    return NiftiFile(path).single_volume().volume()


def nifti_scan(path: Path) -> Scan:
    file = NiftiFile(path)
    if file.sequences > (1 if file.is_colour else MOST_SEQUENCES):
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
        values[values <= PADDING_FLOOR] = np.nan
        return Plane(values, (down, across))

    return Scan(path, file.shape, plane, file.affine)
