"""A DICOM file or series as a scan, through the display pipeline of PS3.3, C.11 and PS3.4, N.2."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset

from qsurv_jax._base.errors import InputError
from qsurv_jax.images import dicom, series, tiles
from qsurv_jax.images.checks import reading
from qsurv_jax.images.formats import dicom_files
from qsurv_jax.images.lookup import Table, palette_colours
from qsurv_jax.images.planes import Plane, Scan, Transform, inverted, unchanged
from qsurv_jax.images.windows import Window

SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing")


def dicom_scan(path: Path) -> Scan:
    """The slices in the plane in which they were acquired, in order of position."""
    if path.is_dir():
        slices = series.open_series(dicom_files(path), str(path))
    else:
        only = dicom.open_dicom(path)
        slices = [series.Slice(path, only, frame) for frame in range(dicom.frame_count(only))]
    first, one_file = slices[0].dataset, len({item.path for item in slices}) == 1
    dicom.check_has_pixels(first)
    if "MOSAIC" in (first.get("ImageType") or ()):
        raise InputError(f"{path} is a mosaic of many slices in one frame. Convert it to NIfTI.")
    if tiles.is_tiled(first):
        if not one_file:
            raise InputError(f"{path} holds several files of a slide. Give the file of one magnification.")
        return Scan(path, (1, *tiles.slide_shape(first)), lambda _: _slide(first))

    affine = None
    try:
        slices, affine = series.on_even_grid(slices, str(path))
    except InputError:
        if not one_file:  # A radiograph or a film has no place in the patient, and needs none.
            raise

    def plane(index: int) -> Plane:
        file, dataset, frame = slices[index]
        with reading(file):
            return _plane(dataset, frame, dicom.stored_frame(dataset, frame))

    shape = len(slices), first.Rows, first.Columns
    return Scan(path, shape, plane, affine, str(first.get("FrameOfReferenceUID") or ""))


def _slide(dataset: Dataset) -> Plane:
    stored, bare = tiles.assembled(dataset)
    plane = _plane(dataset, 0, stored)
    plane.values[bare] = np.nan
    return plane


def _plane(dataset: Dataset, frame: int, stored: NDArray[np.number]) -> Plane:
    spacing = _spacing(dataset, frame)
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        colours = palette_colours(stored, dataset)
        return Plane(colours, spacing, unchanged, is_ct=False, is_colour=True, unit=255)
    if stored.ndim == 3:
        depth = Window(0, 2**dataset.BitsStored - 1)
        return Plane(stored.astype(np.float32), spacing, depth, is_ct=False, is_colour=True)

    values = dicom.physical_values(stored, dataset, frame)
    values[_is_padding(stored, dataset)] = np.nan
    scale, is_ct = _own_scale(dataset, frame), _is_ct(dataset, frame)
    return Plane(values[..., None], spacing, scale, _presentation(dataset), is_ct)


def _is_ct(dataset: Dataset, frame: int) -> bool | None:
    """None where the header leaves the units open: an exported image, or CT that lacks its rescale."""
    modality = dataset.get("Modality") or "OT"
    rescale = dicom.frame_group(dataset, frame, "PixelValueTransformationSequence")
    if modality == "CT":
        return "RescaleIntercept" in rescale or "ModalityLUTSequence" in rescale or None
    return None if modality in ("OT", "SC") else False


def _spacing(dataset: Dataset, frame: int) -> tuple[float, float]:
    measures = dicom.frame_group(dataset, frame, "PixelMeasuresSequence")
    for name in (*SPACINGS, "PixelAspectRatio"):
        pair = np.array(measures.get(name) or dataset.get(name) or (), dtype=float)
        if pair.shape == (2,) and np.isfinite(pair).all() and (pair > 0).all():
            rows, columns = (pair if name in SPACINGS else pair / pair.min()).tolist()
            return rows, columns
    return 1.0, 1.0


def _is_padding(stored: NDArray[np.number], dataset: Dataset) -> NDArray[np.bool_]:
    """C.7.5.1.1.2: a stored value, or a range of them, that is no part of the image."""
    for prefix in ("", "Float", "DoubleFloat"):
        if (value := dataset.get(f"{prefix}PixelPaddingValue")) is None:
            continue
        limit = dataset.get(f"{prefix}PixelPaddingRangeLimit")
        ends = np.array([value, value if limit is None else limit])
        if not prefix:  # Writers mix up the signed and the unsigned form.
            ends = ends.astype(np.int16 if stored.dtype.kind == "i" else np.uint16)
        return (stored >= ends.min()) & (stored <= ends.max())
    return np.zeros(stored.shape, bool)


def _own_scale(dataset: Dataset, frame: int) -> Transform | None:
    """C.11.2: the first window, or else the first table."""
    voi = dicom.frame_group(dataset, frame, "FrameVOILUTSequence")
    centre, width = (np.ravel(voi.get(name))[0] for name in ("WindowCenter", "WindowWidth"))
    if centre is None or width is None or not width > 0:
        return Table.first_of(voi, "VOILUTSequence", dataset)
    low, high = float(centre - width / 2), float(centre + width / 2)
    function = voi.get("VOILUTFunction")
    if function in ("SIGMOID", "LINEAR_EXACT") or width < 1:
        return Window(low, high, sigmoid=function == "SIGMOID")
    return Window(low, high - 1)


def _presentation(dataset: Dataset) -> Transform:
    """MONOCHROME1 and the shape INVERSE say the same thing, so together they invert once (C.8.11.3.1.2)."""
    if table := Table.first_of(dataset, "PresentationLUTSequence", dataset):
        return table.presented
    inverse = str(dataset.get("PresentationLUTShape")).strip().upper() == "INVERSE"
    return inverted if inverse or dataset.get("PhotometricInterpretation") == "MONOCHROME1" else unchanged
