"""NIfTI files, oriented by their affine."""

import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import check_pixels, check_voxels
from qsurv_jax.images.geometry import FLIP_LPS_RAS, canonical, orientation

MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read_nifti(path: Path) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """The scaled values in the canonical orientation, and their affine."""
    stored, shape, affine = _open(path)
    return canonical(np.asarray(stored).reshape(shape), affine)


def middle_slice(path: Path) -> NDArray[Any]:
    """The middle axial slice, or the only plane of a flat file. The other slices are not loaded."""
    stored, shape, affine = _open(path)
    if 1 in shape:
        values = read_nifti(path)[0]
        flat = values.shape.index(1)
        return values[0] if flat == 0 else values.squeeze(flat)[::-1]  # Head up.
    turn = orientation(affine)
    axis = int(turn[:, 0].argmin())
    index = shape[axis] // 2 if turn[axis, 1] > 0 else (shape[axis] - 1) // 2
    slab = stored[(slice(None),) * axis + (slice(index, index + 1),)]
    return canonical(slab.reshape(slab.shape[:3]), affine)[0][0]


def _open(path: Path) -> tuple[Any, tuple[int, ...], NDArray[np.float64]]:
    image: Any = nibabel.load(path, mmap=False)
    shape = (*map(int, image.shape), 1, 1)[:3]
    if math.prod(map(int, image.shape[3:])) != 1 or image.get_data_dtype().kind not in "iuf":
        raise InputError(
            f"{path} has shape {image.shape} and type {image.get_data_dtype()}. "
            "Save one volume of real numbers, with at most three axes."
        )
    check_voxels(path, math.prod(shape))
    check_pixels(path, *sorted(shape)[1:])
    affine = FLIP_LPS_RAS @ image.affine
    affine[:3] *= MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
        raise InputError(f"{path} has an impossible affine, so its orientation is unknown. Export it again.")
    return image.dataobj, shape, affine
