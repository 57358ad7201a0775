"""Choosing a slice by its mask, and cropping to the tumour."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.images.checks import PathLike, check_pixels, existing, reading
from qsurv_jax.images.formats import is_dicom, is_nifti
from qsurv_jax.images.geometry import Volume
from qsurv_jax.images.planes import Scan
from qsurv_jax.images.scans import open_scan
from qsurv_jax.images.segmentation import Segment, read_segmentation
from qsurv_jax.images.windows import Pixels

Labels = tuple[int | str, ...]

TUMOUR_NAME = re.compile("mass|tumou?r|neoplasm|lesion|nodule|gtv", re.IGNORECASE)
MARGIN = 0.1  # of the tumour's extent, on every side
MOST_LABELS = 16  # A picture with more levels is one outline, blurred by compression or resizing.


class Outline(NamedTuple):
    """The slice with most tumour, the tumour in it, and the names of the labels that were taken as tumour."""

    slice: int
    inside: NDArray[np.bool_]
    names: tuple[str, ...]


def largest_outline(mask: PathLike, scan: Scan, labels: Labels) -> Outline:
    """With no tumour at all, the slice is the middle one."""
    path = existing(mask)
    with reading(path):
        segments = _tumours(_segments(path, scan), labels, path)
    inside = np.zeros(scan.shape, bool)
    for segment in segments:
        inside |= segment.mask
    areas = np.count_nonzero(inside, axis=(1, 2))
    index = int(areas.argmax()) if areas.any() else len(areas) // 2
    return Outline(index, inside[index], tuple(segment.name for segment in segments))


def _segments(path: Path, scan: Scan) -> dict[int, Segment]:
    if path.is_dir():
        raise InputError(f"The mask {path} is a folder. Give a DICOM-SEG, NIfTI or picture file.")
    if is_nifti(path) or is_dicom(path):
        if scan.affine is None:
            raise InputError(
                f"{scan.path} has no position in the patient, so the mask {path} cannot be laid on it. "
                "Give the mask as a PNG of the same size."
            )
        grid = np.broadcast_to(np.float32(0), scan.shape)
        return read_segmentation(path, Volume(grid, scan.affine, scan.frame_of_reference))
    picture = open_scan(path)
    if picture.shape != scan.shape:
        raise InputError(
            f"The mask {path} has shape {picture.shape[1:]}, and {scan.path} has {scan.shape[0]} slice(s) "
            f"of {scan.shape[1:]}. Give the mask that was drawn on it."
        )
    plane = picture.plane(0)
    levels = np.rint(np.nan_to_num(plane.values).max(axis=2) * plane.unit)[None]
    numbers = np.unique(levels[levels > 0]).astype(int).tolist()
    if len(numbers) > MOST_LABELS:
        return {1: Segment("1", levels > numbers[-1] / 2)}
    return {number: Segment(str(number), levels == number) for number in numbers}


def _tumours(segments: dict[int, Segment], labels: Labels, path: Path) -> list[Segment]:
    if not labels:
        return [each for each in segments.values() if TUMOUR_NAME.search(each.name)] or [*segments.values()]
    wanted = {str(label).casefold() for label in labels}
    chosen = [each for number, each in segments.items() if {str(number), each.name.casefold()} & wanted]
    if segments and not chosen:
        held = first_few([f"{n} ({s.name})" if s.name != str(n) else n for n, s in segments.items()], 10)
        raise InputError(
            f"The mask {path} has none of the labels {first_few(labels)}; it has {held}. "
            "Correct `mask_labels=` / `--mask-labels`, or leave that row out."
        )
    return chosen


def cropped(
    pixels: Pixels, inside: NDArray[np.bool_], spacing: tuple[float, float], side: float | None, path: Path
) -> Pixels:
    """A square about the tumour: `side` across, or else just holding it. Past the image's edge is black."""
    spans = [np.flatnonzero(inside.any(axis=other))[[0, -1]] + [0, 1] for other in (1, 0)]
    if side is None:
        side = (1 + 2 * MARGIN) * max(
            float(np.ptp(span)) * step for span, step in zip(spans, spacing, strict=True)
        )
    rows, columns = (max(round(side / step), 1) for step in spacing)
    check_pixels(f"The crop of {path}", rows, columns)
    top, left = (int(span.sum() - length) // 2 for span, length in zip(spans, (rows, columns), strict=True))
    part = pixels[max(top, 0) : top + rows, max(left, 0) : left + columns]
    square = np.zeros((rows, columns, pixels.shape[2]), np.float32)
    square[max(-top, 0) :, max(-left, 0) :][: part.shape[0], : part.shape[1]] = part
    return square
