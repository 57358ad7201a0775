"""Opening any file as a scan, and laying one scan over another. A format's library loads on first use."""

from dataclasses import replace

import numpy as np

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import PathLike, existing, reading
from qsurv_jax.images.formats import is_dicom, is_nifti, is_tiff
from qsurv_jax.images.pictures import read_picture
from qsurv_jax.images.planes import Plane, Scan
from qsurv_jax.images.resize import resized
from qsurv_jax.images.tiff import read_tiff

REGISTER = "Register the sequences to each other first."


def open_scan(given: PathLike) -> Scan:
    path = existing(given)
    with reading(path):
        if is_nifti(path):
            from qsurv_jax.images.nifti import nifti_scan

            return nifti_scan(path)
        if path.is_dir() or is_dicom(path):
            from qsurv_jax.images.dicom_scan import dicom_scan

            return dicom_scan(path)
        plane = read_tiff(path) if is_tiff(path) else read_picture(path)
    return Scan(path, (1, plane.values.shape[0], plane.values.shape[1]), lambda _: plane)


def matching_plane(scan: Scan, reference: Scan, index: int) -> Plane:
    """What `scan` shows at the pixels of one slice of `reference`."""
    if scan is reference:
        return scan.plane(index)
    if scan.shape[0] > 1 and scan.affine is not None and reference.affine is not None:
        return _by_position(scan, reference, index, np.linalg.solve(scan.affine, reference.affine))
    (count, rows, columns), wanted = scan.shape, reference.shape
    if count != wanted[0] or abs(rows * wanted[2] / (columns * wanted[1]) - 1) > 0.02:
        raise InputError(
            f"{scan.path} has {count} slice(s) of {rows} x {columns} pixels, and {reference.path} has "
            f"{wanted[0]} of {wanted[1]} x {wanted[2]}, so they cannot be channels of one image. {REGISTER}"
        )
    plane = scan.plane(index)
    return replace(plane, values=resized(plane.values, *wanted[1:]))


def _by_position(scan: Scan, reference: Scan, index: int, to_scan: np.ndarray) -> Plane:
    if len({scan.frame_of_reference, reference.frame_of_reference} - {""}) > 1:
        raise InputError(f"{scan.path} and {reference.path} have different frames of reference. {REGISTER}")
    if scan.shape == reference.shape and np.allclose(to_scan, np.eye(4), rtol=0, atol=1e-3):
        return scan.plane(index)
    from scipy.ndimage import map_coordinates

    corner = to_scan[:3, 0] * index + to_scan[:3, 3]
    places = np.tensordot(to_scan[:3, 1:3], np.indices(reference.shape[1:]), 1) + corner[:, None, None]
    last = np.array(scan.shape)[:, None, None] - 1
    inside = ((places >= -0.5) & (places <= last + 0.5)).all(axis=0)
    if not inside.any():
        raise InputError(f"{scan.path} does not reach the chosen slice of {reference.path}. {REGISTER}")
    places = np.clip(places, 0, last)
    start, stop = int(places[0][inside].min()), int(np.ceil(places[0][inside].max())) + 1
    planes = [scan.plane(each) for each in range(start, stop)]
    places[0] -= start
    slabs = np.moveaxis(np.stack([plane.values for plane in planes]), 3, 0)
    values = np.dstack([map_coordinates(slab, places, order=1, mode="nearest") for slab in slabs])
    values[~inside] = np.nan
    return replace(planes[len(planes) // 2], values=values)
