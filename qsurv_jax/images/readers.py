"""The entry points: files as the picture that a network sees, or as a volume."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import DataWarning, InputError
from qsurv_jax.images.checks import PathLike, existing, reading
from qsurv_jax.images.formats import dicom_files, is_nifti
from qsurv_jax.images.geometry import Volume
from qsurv_jax.images.rendering import Rendering


def read_image(
    path: PathLike | Sequence[PathLike],
    *,
    window: str | Sequence[float] | Sequence[str | Sequence[float] | None] | None = None,
    mask: PathLike | None = None,
    mask_labels: int | str | Iterable[int | str] | None = None,
    crop: bool | float = False,
) -> NDArray[np.float32]:
    """Read a picture, or one slice of a scan, as `fit` does before it resizes.

    Args:
        path: A PNG, JPEG, TIFF, BMP, WebP, DICOM or NIfTI file, or the folder of one DICOM series. A list
            of them is stacked as channels, as are the volumes of a 4-D NIfTI file.
        window: The values shown as black and as white, or for CT a name: `soft-tissue`, `abdomen`,
            `mediastinum`, `liver`, `lung`, `bone` or `brain`. A list has one for each path. By default a
            picture spans its bit depth, and a DICOM file follows its header. Failing that, CT runs from
            -1000 to 1000 HU, and any other slice over its own range.
        mask: A NIfTI, DICOM-SEG or picture file. The slice with most tumour is read, not the middle one.
        mask_labels: The numbers or names of the labels that are tumour. By default those named like a
            tumour, or else all.
        crop: True cuts out a square that holds the tumour. A number is that square's side in millimetres,
            which keeps tumours' sizes comparable.

    Returns:
        (rows, columns, channels) in [0, 1], with square pixels. Grey has one channel and colour three.

    Raises:
        InputError: A file is missing, damaged, too large or of another format.

    References:
        DICOM PS3.3, C.11 (lookup tables and windows) and C.7.5.1.1.2 (padding).
    """
    paths = list(path) if isinstance(path, list | tuple) else [cast(PathLike, path)]
    if not paths:
        raise InputError("The list of images is empty. Give at least one path.")
    rendering = Rendering.chosen(window, mask_labels, crop, files=len(paths), masked=mask is not None)
    rendered = rendering.render(paths, mask)
    if rendered.empty_mask:
        warnings.warn(
            f"{mask} outlines nothing, so the whole middle slice is read.", DataWarning, stacklevel=2
        )
    return np.ascontiguousarray(rendered.pixels)


def read_volume(path: PathLike | Iterable[PathLike]) -> Volume:
    """Read a scan in physical units and in the orientation that `Volume` describes.

    DICOM slices are ordered by position, whatever their names and numbers. Unevenly spaced ones are
    interpolated to their median step, with a `DataWarning`.

    Args:
        path: A NIfTI file, a multi-frame DICOM file, the folder of one DICOM series, or a list of its files.

    Returns:
        The values, with their place in the patient.
    """
    if isinstance(path, str | os.PathLike) or not isinstance(path, Iterable):
        source = existing(path)
        where = str(source)
        with reading(where):
            if is_nifti(source):
                from qsurv_jax.images.nifti import read_nifti

                values, affine = read_nifti(source)
                return Volume(values.astype(np.float32, copy=False), affine)
            files = dicom_files(source)
    else:
        files = [existing(file) for file in path]
        where = f"the series of {files[0]}" if files else "An empty list"
    from qsurv_jax.images.series import open_series, series_volume

    with reading(where):
        return series_volume(open_series(files, where), where)
