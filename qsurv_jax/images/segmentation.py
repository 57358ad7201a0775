"""Segmentations: DICOM-SEG files and masks laid on a scan's grid, and the tumour that they outline."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.images.pictures import picture_scan
from qsurv_jax.images.scans import (
    PathLike,
    Scan,
    Value,
    Volume,
    check_voxels,
    existing,
    is_dicom,
    is_nifti,
    reading,
)

Labels = tuple[int | str, ...]
"""The numbers or names of segments."""

_TUMOUR = r"(mass(es)?|(tumou?r|neoplasm|lesion|nodule)s?|tumou?ral|i?gtv[a-z]{0,7})"
TUMOUR_WORD = re.compile(rf"\b{_TUMOUR}\b")
NOT_TUMOUR = re.compile(
    rf"\b(non|peri|para|extra|pseudo|muscle|fat|lean|body|bone) ?{_TUMOUR}\b"
    rf"|\b{_TUMOUR} (free|negative|absent|excluded|effect|bed)\b"
)
"""A name whose word for a tumour is negated, or is part of another term."""
EXCLUSION = re.compile(r"\b(no|not|without|w o|wo|minus|excl(uding)?|except|outside|around|free of)\b")
"""What follows this is not in the segment."""
ORGAN_LESS_TUMOUR = re.compile(r"(lungs?|liver|brain|body)(_[lr])? ?- ?i?gtv", re.IGNORECASE)
"""Radiotherapy's name for an organ with the tumour taken out."""
WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{3})(?<!GT)")
MAX_PICTURE_LABELS = 16
"""A picture with more levels is taken for one outline, blurred by compression or resizing."""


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
    """Read the segments of a DICOM-SEG file or a NIfTI mask onto a volume's grid.

    Each voxel of `volume` takes the label at its position, so the file may be cropped, flipped, at another
    resolution, or have its frames in any order. A fractional segment is cut at one half.

    Args:
        path: The DICOM-SEG or NIfTI file.
        volume: The scan that it was drawn on.

    Returns:
        The segments by number. They may overlap.

    Raises:
        InputError: The file is no segmentation, or outlines a different scan.
    """
    path = existing(path)
    read = _nifti_segments if is_nifti(path) else _dicom_segments
    with reading(path):
        segments, outlines_anything = read(path, volume)
    if outlines_anything and not any(segment.mask.any() for segment in segments.values()):
        raise InputError(f"All that {path} outlines lies outside the volume. Give the scan it was drawn on.")
    return segments


def _nifti_segments(path: Path, volume: Volume) -> tuple[dict[int, Segment], bool]:
    """A segment for each value but zero, and whether the file has any such value."""
    from qsurv_jax.images.nifti import read_nifti

    return segments_of_labels(*read_nifti(path), volume, path)


def segments_of_labels(
    labels: NDArray[np.number], affine: Floats, volume: Volume, where: object
) -> tuple[dict[int, Segment], bool]:
    """On the volume's grid, a segment for each label but zero; and whether there is any such label."""
    values = np.unique(labels[labels != 0])
    if not np.isfinite(values).all() or not np.allclose(values, np.rint(values), rtol=0, atol=1e-3):
        raise InputError(f"{where} is not a mask: its values are not whole numbers. Threshold it first.")
    check_voxels(f"{where}, with {len(values)} labels,", len(values) * volume.values.size)
    if labels.dtype.kind == "f":
        labels = np.rint(labels)
    labels = _resample_labels(labels, np.linalg.solve(affine, volume.affine), volume.values.shape)
    numbers = sorted({round(value) for value in values.tolist()} - {0})
    return {number: Segment(str(number), labels == number) for number in numbers}, bool(numbers)


def _dicom_segments(path: Path, volume: Volume) -> tuple[dict[int, Segment], bool]:
    """The declared segments, and whether any frame outlines one of them, inside the volume or not."""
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
    step = float(np.median(gaps)) if gaps.size else np.inf
    threshold = (dataset.get("MaximumFractionalValue") or 1) / 2
    outlines_anything = False
    for frame, affine in enumerate(affines):
        pixels = dicom.stored_frame(dataset, frame)
        if not pixels.any():
            continue
        if dataset.SegmentationType == "LABELMAP":
            planes = {number: pixels == number for number in segments}
        else:
            identification = dicom.frame_group(dataset, frame, "SegmentIdentificationSequence")
            planes = {identification.ReferencedSegmentNumber: pixels >= threshold}
        outlines_anything |= any(plane.any() for plane in planes.values())
        to_frame = np.linalg.solve(affine, volume.affine)
        axis = _normal_axis(to_frame, volume, path)
        # Empty frames may be left out, and a declared thickness may exceed the step: the smaller is right.
        thickness = min(step, dicom.frame_thickness(dataset, frame) or abs(to_frame[0, axis]))
        for number, plane in planes.items():
            _add_frame(segments[number].mask, plane, to_frame, axis, thickness)
    return segments, outlines_anything


def _normal_axis(to_frame: Floats, volume: Volume, path: Path) -> int:
    """The axis of the volume that crosses the frame. An oblique frame is refused."""
    cosines = np.abs(to_frame[0, :3]) / volume.spacing
    if np.sort(cosines)[1] > 0.01:
        raise InputError(f"The frames of {path} are oblique to the volume. Give the scan it was drawn on.")
    return int(cosines.argmax())


def _add_frame(mask: Mask, plane: Mask, to_frame: Floats, axis: int, thickness: float) -> None:
    """Add a frame to each slice of `mask` along `axis` whose centre lies within the frame's thickness."""
    slices = np.moveaxis(mask, axis, 0)
    in_plane_axes = [other for other in range(3) if other != axis]
    distances = to_frame[0, axis] * np.arange(len(slices)) + to_frame[0, 3]
    # The small offset gives a slice midway between two frames to just one of them.
    for index in np.flatnonzero(np.abs(distances + 1e-3 * thickness) <= thickness / 2):
        to_plane = to_frame[1:][:, [*in_plane_axes, 3]]
        to_plane[:, 2] += index * to_frame[1:, axis]
        slices[index] |= _resample_labels(plane, to_plane, slices.shape[1:])


def _resample_labels(
    labels: NDArray[Value], to_labels: NDArray[np.floating], shape: tuple[int, ...]
) -> NDArray[Value]:
    """The nearest label to each point of a grid, which `to_labels` maps to their indices; zero outside."""
    if labels.shape == shape and np.allclose(to_labels, np.eye(len(to_labels)), rtol=0, atol=1e-4):
        return labels
    from scipy.ndimage import affine_transform

    return affine_transform(labels, to_labels[:-1], output_shape=shape, order=0, mode="grid-constant")


class TumourSlice(NamedTuple):
    """The slice of a scan with the largest area of tumour.

    Attributes:
        slice_index: The slice; the middle one if there is no tumour at all.
        mask: The tumour in it.
        labels: The names of the segments that were taken as tumour.
    """

    slice_index: int
    mask: Mask
    labels: tuple[str, ...]


def named_like_tumour(segments: list[Segment]) -> list[Segment]:
    """The segments whose names say tumour, in a whole word; failing that, those that do not deny it."""
    named = []
    undenied = []
    for segment in segments:
        words = " ".join(re.findall(r"[^\W\d_]+", WORD_BREAK.sub(" ", segment.name))).lower()
        included = EXCLUSION.split(words)[0]
        if NOT_TUMOUR.search(included) or ORGAN_LESS_TUMOUR.search(segment.name):
            continue
        if TUMOUR_WORD.search(included):
            named.append(segment)
        elif not TUMOUR_WORD.search(words):
            undenied.append(segment)
    return named or undenied


def largest_tumour_slice(
    mask: PathLike, scan: Scan, labels: Labels, by_name: Callable[[list[Segment]], list[Segment]]
) -> TumourSlice:
    """The slice in which the mask's `labels` have the largest area; with none, those chosen `by_name`."""
    path = existing(mask)
    with reading(path):
        found = _segments_on(scan, path)
    segments = tumour_segments(found, labels, path, by_name)
    tumour = np.zeros(scan.shape, bool)
    for segment in segments:
        tumour |= segment.mask
    areas = np.count_nonzero(tumour, axis=(1, 2))
    index = int(areas.argmax()) if areas.any() else len(areas) // 2
    return TumourSlice(index, tumour[index], tuple(segment.name for segment in segments))


def tumour_segments(
    found: dict[int, Segment],
    labels: Labels,
    where: object,
    by_name: Callable[[list[Segment]], list[Segment]] = named_like_tumour,
) -> list[Segment]:
    """The segments that `labels` name; with none, those chosen `by_name`, or else all."""
    every = list(found.values())
    return _labelled_segments(found, labels, where) if labels else by_name(every) or every


def _segments_on(scan: Scan, path: Path) -> dict[int, Segment]:
    """The segments of a mask of any format, on the scan's grid."""
    if path.is_dir():
        raise InputError(f"The mask {path} is a folder. Give a DICOM-SEG, NIfTI or picture file.")
    if not (is_nifti(path) or is_dicom(path)):
        return _picture_segments(scan, path)
    if scan.affine is None:
        raise InputError(
            f"{scan.path} has no position in the patient, so the mask {path} cannot be laid on it. "
            "Give the mask as a PNG of the same size."
        )
    grid = np.broadcast_to(np.float32(0), scan.shape)
    return read_segmentation(path, Volume(grid, scan.affine, scan.frame_of_reference))


def _picture_segments(scan: Scan, path: Path) -> dict[int, Segment]:
    """A segment for each stored level of a picture, which must have the scan's shape."""
    picture = picture_scan(path)
    if picture.shape != scan.shape:
        raise InputError(
            f"The mask {path} has shape {picture.shape[1:]}, and {scan.path} has {scan.shape[0]} slice(s) "
            f"of {scan.shape[1:]}. Give the mask that was drawn on it."
        )
    plane = picture.plane(0)
    levels = np.rint(np.nan_to_num(plane.values).max(axis=2) * plane.unit)[None]
    numbers = np.unique(levels[levels > 0]).astype(int).tolist()
    if len(numbers) > MAX_PICTURE_LABELS:
        return {1: Segment("1", levels > numbers[-1] / 2)}
    return {number: Segment(str(number), levels == number) for number in numbers}


def _labelled_segments(segments: dict[int, Segment], labels: Labels, where: object) -> list[Segment]:
    """The segments that `labels` name."""
    wanted = {str(label).casefold() for label in labels}
    chosen = [each for number, each in segments.items() if {str(number), each.name.casefold()} & wanted]
    if segments and not chosen:
        present = [
            number if each.name == str(number) else f"{number} ({each.name})"
            for number, each in segments.items()
        ]
        raise InputError(
            f"The mask {where} has none of the labels {first_few(labels)}; it has {first_few(present, 10)}. "
            "Correct `mask_labels=` / `--mask-labels`, or leave that row out."
        )
    return chosen
