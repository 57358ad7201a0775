"""One DICOM file: its header, and its frames as stored or in physical units."""

from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import Dataset, uid
from pydicom.pixels import get_decoder, pixel_array

from qsurv_jax._base.errors import InputError
from qsurv_jax.images import jpeg_plugin
from qsurv_jax.images.checks import check_pixels, check_voxels
from qsurv_jax.images.lookup import Table

jpeg_plugin.register()

PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def open_dicom(path: Path) -> Dataset:
    """Read the header and check its sizes. The pixels stay on disk until they are asked for."""
    dataset = pydicom.dcmread(path, defer_size="16 KB", force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:  # Old files have no preamble, and are never compressed.
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    if "Rows" in dataset:
        check_pixels(path, dataset.Rows, dataset.Columns)
        check_voxels(path, dataset.Rows * dataset.Columns * frame_count(dataset))
    return dataset


def frame_count(dataset: Dataset) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def frame_group(dataset: Dataset, frame: int, sequence: str) -> Dataset:
    """Where a frame's attributes are: in its own functional group, the shared one, or at the top level."""
    for name, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if (groups := dataset.get(name)) and (items := groups[index].get(sequence)):
            return items[0]
    return dataset


def frame_affine(dataset: Dataset, frame: int) -> NDArray[np.float64]:
    """The map from (millimetres along the normal, row, column, 1) to patient coordinates."""
    position = frame_group(dataset, frame, "PlanePositionSequence").get("ImagePositionPatient")
    cosines = frame_group(dataset, frame, "PlaneOrientationSequence").get("ImageOrientationPatient")
    spacing = frame_group(dataset, frame, "PixelMeasuresSequence").get("PixelSpacing")
    if not (position and cosines and spacing):
        raise InputError(
            f"{dataset.filename} lacks the position, orientation or pixel spacing that would place it in "
            "a volume. Read it as a single image."
        )
    across, down = np.array(cosines, dtype=float).reshape(2, 3)
    normal = np.cross(across, down)
    if normal[np.abs(normal).argmax()] < 0:  # Slices then sort as they do in the canonical orientation.
        normal = -normal
    affine = np.eye(4)
    affine[:3] = np.column_stack([normal, down * float(spacing[0]), across * float(spacing[1]), position])
    if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
        raise InputError(f"{dataset.filename} has an impossible orientation or spacing. Export it again.")
    return affine


def frame_thickness(dataset: Dataset, frame: int) -> float | None:
    measures = frame_group(dataset, frame, "PixelMeasuresSequence")
    return abs(float(measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or 0)) or None


def check_has_pixels(dataset: Dataset) -> None:
    if not any(name in dataset for name in PIXEL_ELEMENTS):
        raise InputError(f"{dataset.filename} holds no DICOM image: it is damaged, or is a report or a plan.")


def stored_frame(dataset: Dataset, frame: int) -> NDArray[np.number]:
    """Decode one frame. Colour comes as RGB."""
    check_has_pixels(dataset)
    syntax = dataset.file_meta.TransferSyntaxUID
    if not _can_decode(syntax):
        raise InputError(
            f"{dataset.filename} is stored as {syntax.name!r}, which no installed decoder reads. "
            "Export it uncompressed, or as JPEG, JPEG-LS, JPEG 2000 or RLE."
        )
    if dataset.BitsAllocated == 1 and not syntax.is_compressed:  # Frames may start inside a byte.
        size = dataset.Rows * dataset.Columns
        start, skip = divmod(frame * size, 8)
        packed = np.frombuffer(dataset.PixelData, np.uint8)[start : start + size // 8 + 2]
        return np.unpackbits(packed, bitorder="little")[skip : skip + size].reshape(-1, dataset.Columns)
    plugin = jpeg_plugin.NAME if syntax in jpeg_plugin.SYNTAXES else ""
    return pixel_array(dataset, index=frame, decoding_plugin=plugin)


def physical_values(stored: NDArray[np.number], dataset: Dataset, frame: int) -> NDArray[np.float32]:
    """After the modality table or the rescale: Hounsfield units for CT."""
    rescale = frame_group(dataset, frame, "PixelValueTransformationSequence")
    if table := Table.first_of(rescale, "ModalityLUTSequence", dataset):
        return table.look_up(stored)
    slope, intercept = float(rescale.get("RescaleSlope") or 1), float(rescale.get("RescaleIntercept") or 0)
    return (stored.astype(np.float64) * slope + intercept).astype(np.float32)


def _can_decode(syntax: uid.UID) -> bool:
    try:
        return get_decoder(syntax).is_available
    except NotImplementedError:
        return False
