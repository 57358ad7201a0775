"""DICOM-SEG files and NIfTI masks, placed on a volume's grid by position."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import PathLike, check_voxels, existing, reading
from qsurv_jax.images.formats import is_nifti
from qsurv_jax.images.geometry import Value, Volume


@dataclass(frozen=True, eq=False)
class Segment:
    """One outlined structure.

    Attributes:
        name: The label in a DICOM-SEG file; for a NIfTI mask, the value as text.
        mask: True inside the structure, shaped like the volume's values.
    """

    name: str
    mask: NDArray[np.bool_]


def read_segmentation(path: PathLike, volume: Volume) -> dict[int, Segment]:
    """Read the segments of a DICOM-SEG file or a NIfTI mask, by number. Segments may overlap.

    Each voxel of `volume` takes the label at its position, so the file may be cropped, flipped, at another
    resolution, or have its frames in any order. A fractional segment is cut at one half.

    Raises:
        InputError: The file is no segmentation, or outlines a different scan.
    """
    path = existing(path)
    with reading(path):
        segments, outlined = (_nifti_segments if is_nifti(path) else _dicom_segments)(path, volume)
    if outlined and not any(segment.mask.any() for segment in segments.values()):
        raise InputError(f"All that {path} outlines lies outside the volume. Give the scan it was drawn on.")
    return segments


def _nifti_segments(path: Path, volume: Volume) -> tuple[dict[int, Segment], bool]:
    from qsurv_jax.images.nifti import read_nifti

    labels, affine = read_nifti(path)
    numbers = np.unique(labels[labels != 0])
    if not np.isfinite(numbers).all() or not np.allclose(numbers, np.rint(numbers), rtol=0, atol=1e-3):
        raise InputError(f"{path} is not a mask: its values are not whole numbers. Threshold it first.")
    check_voxels(f"{path}, with {len(numbers)} labels,", len(numbers) * volume.values.size)
    if labels.dtype.kind == "f":
        labels = np.rint(labels)
    labels = _sample(labels, np.linalg.solve(affine, volume.affine), volume.values.shape)
    whole = sorted({round(number) for number in numbers.tolist()} - {0})
    return {number: Segment(str(number), labels == number) for number in whole}, bool(whole)


def _dicom_segments(path: Path, volume: Volume) -> tuple[dict[int, Segment], bool]:
    from qsurv_jax.images import dicom

    dataset = dicom.open_dicom(path)
    if "SegmentSequence" not in dataset:
        raise InputError(f"{path} is not a segmentation. Give a DICOM-SEG file or a NIfTI mask.")
    reference = dataset.get("FrameOfReferenceUID")
    if reference and volume.frame_of_reference and reference != volume.frame_of_reference:
        raise InputError(f"{path} has another frame of reference. Give the scan it was drawn on.")
    names = {item.SegmentNumber: str(item.get("SegmentLabel", "")) for item in dataset.SegmentSequence}
    names.pop(0, None)  # A label map's background.
    check_voxels(f"{path}, with {len(names)} segments,", len(names) * volume.values.size)
    segments = {number: Segment(name, np.zeros(volume.values.shape, bool)) for number, name in names.items()}

    affines = np.array([dicom.frame_affine(dataset, frame) for frame in range(dicom.frame_count(dataset))])
    gaps = np.diff(np.unique(np.round(affines[:, :3, 3] @ affines[0, :3, 0], 2)))
    # Empty frames may be left out, and a declared thickness may exceed the step: the smaller is right.
    step = float(np.median(gaps)) if gaps.size else np.inf
    cut = (dataset.get("MaximumFractionalValue") or 1) / 2
    outlined = False
    for frame, affine in enumerate(affines):
        pixels = dicom.stored_frame(dataset, frame)
        if not pixels.any():
            continue
        if dataset.SegmentationType == "LABELMAP":
            planes = {number: pixels == number for number in segments}
        else:
            number = dicom.frame_group(
                dataset, frame, "SegmentIdentificationSequence"
            ).ReferencedSegmentNumber
            planes = {number: pixels >= cut}
        outlined = outlined or any(plane.any() for plane in planes.values())
        to_frame = np.linalg.solve(affine, volume.affine)
        axis = _normal_axis(to_frame, volume, path)
        thickness = min(step, dicom.frame_thickness(dataset, frame) or abs(to_frame[0, axis]))
        for number, plane in planes.items():
            _paint(segments[number].mask, plane, to_frame, axis, thickness)
    return segments, outlined


def _normal_axis(to_frame: NDArray[np.float64], volume: Volume, path: Path) -> int:
    """The axis of the volume that crosses the frame."""
    slopes = np.abs(to_frame[0, :3]) / volume.spacing
    if np.sort(slopes)[1] > 0.01:
        raise InputError(f"The frames of {path} are oblique to the volume. Give the scan it was drawn on.")
    return int(slopes.argmax())


def _paint(
    mask: NDArray[np.bool_],
    plane: NDArray[np.bool_],
    to_frame: NDArray[np.float64],
    axis: int,
    thickness: float,
) -> None:
    """Add a frame to each slice along `axis` whose centre lies within the frame's thickness."""
    slices = np.moveaxis(mask, axis, 0)
    others = [other for other in range(3) if other != axis]
    distances = to_frame[0, axis] * np.arange(len(slices)) + to_frame[0, 3]
    # The nudge gives a slice midway between two frames to just one of them.
    for index in np.flatnonzero(np.abs(distances + 1e-3 * thickness) <= thickness / 2):
        to_plane = to_frame[1:][:, [*others, 3]]
        to_plane[:, 2] += index * to_frame[1:, axis]
        slices[index] |= _sample(plane, to_plane, slices.shape[1:])


def _sample(
    labels: NDArray[Value], to_labels: NDArray[np.floating], shape: tuple[int, ...]
) -> NDArray[Value]:
    """The nearest label to each point of a grid, and zero outside."""
    if labels.shape == shape and np.allclose(to_labels, np.eye(len(to_labels)), rtol=0, atol=1e-4):
        return labels
    from scipy.ndimage import affine_transform

    return affine_transform(labels, to_labels[:-1], output_shape=shape, order=0, mode="grid-constant")
