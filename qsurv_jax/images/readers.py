"""The entry points, which tell the formats apart. Each format's library loads when it is first needed."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import PathLike, existing, reading
from qsurv_jax.images.geometry import Volume
from qsurv_jax.images.pictures import read_picture, stretch


def read_image(path: PathLike) -> NDArray[np.float32]:
    """Read an image as (rows, columns, channels) in [0, 1]: one channel if it is grey, three if in colour.

    - PNG, JPEG, TIFF, BMP, WebP: turned upright, laid over black, and divided by the format's largest value.
    - A DICOM file: rescaled, then windowed as its header says or else from its minimum to its maximum.
      MONOCHROME1 is inverted. Of several frames, the middle one is taken.
    - A folder with one DICOM series: the middle slice by position, read as a single file is.
    - NIfTI: the middle axial slice, from its minimum to its maximum.

    Raises:
        InputError: The file is missing, damaged, too large or of another format.
    """
    path = existing(path)
    with reading(path):
        if is_nifti(path):
            from qsurv_jax.images.nifti import middle_slice

            image = stretch(middle_slice(path))[..., None]
        elif path.is_dir() or is_dicom(path):
            image = _middle_dicom(path)
        else:
            image = read_picture(path)
    if image.shape[2] == 3 and (image == image[..., :1]).all():
        image = image[..., :1]
    return np.ascontiguousarray(image, dtype=np.float32)


def read_volume(path: PathLike | Iterable[PathLike]) -> Volume:
    """Read a scan in physical units and in the orientation that `Volume` describes.

    DICOM slices are ordered by position, whatever their names and numbers. Unevenly spaced ones are
    interpolated to their median step, with a `DataWarning`.

    Args:
        path: A NIfTI file, a multi-frame DICOM file, the folder of one DICOM series, or a list of its files.
    """
    if isinstance(path, str | os.PathLike) or not isinstance(path, Iterable):
        source = existing(path)
        where = str(source)
        with reading(where):
            if is_nifti(source):
                from qsurv_jax.images.nifti import read_nifti

                values, affine = read_nifti(source)
                return Volume(values.astype(np.float32, copy=False), affine)
            files = _dicom_files(source)
    else:
        files = [existing(file) for file in path]
        where = f"the series of {files[0]}" if files else "An empty list"
    from qsurv_jax.images.series import open_series, series_volume

    with reading(where):
        return series_volume(open_series(files, where), where)


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz")) and path.is_file()


def is_dicom(path: Path) -> bool:
    """DICOM files often have no suffix, and old ones have no signature."""
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".dicom", ".ima")


def _dicom_files(path: Path) -> list[Path]:
    if path.is_dir():
        files = (file for file in sorted(path.rglob("[!.]*")) if file.is_file())
        return [file for file in files if is_dicom(file)]
    if not is_dicom(path):
        raise InputError(f"{path} is not a volume. Give a NIfTI file or the folder of a DICOM series.")
    return [path]


def _middle_dicom(path: Path) -> NDArray[np.float32]:
    from qsurv_jax.images import dicom, series

    if path.is_file():
        dataset = dicom.open_dicom(path)
        return dicom.shown_frame(dataset, dicom.frame_count(dataset) // 2)
    slices = series.open_series(_dicom_files(path), str(path))
    if len({item.path for item in slices}) > 1:
        slices, _ = series.by_position(slices, str(path))
    file, dataset, frame = slices[len(slices) // 2]
    with reading(file):
        return dicom.shown_frame(dataset, frame)
