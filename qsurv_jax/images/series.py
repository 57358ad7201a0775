"""A DICOM series: frames in any number of files, stacked by position."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset

from qsurv_jax._base.errors import DataWarning, InputError, first_few
from qsurv_jax.images import dicom
from qsurv_jax.images.checks import check_voxels, reading
from qsurv_jax.images.geometry import Volume, canonical

SAME_PLACE_MM = 0.01


class Slice(NamedTuple):
    path: Path
    dataset: Dataset
    frame: int


def open_series(files: Sequence[Path], where: str) -> list[Slice]:
    """The frames of the one image series among `files`, without segmentations, reports and scout views."""
    slices: list[Slice] = []
    for path in files:
        with reading(path):
            dataset = dicom.open_dicom(path)
            kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
            if "Rows" not in dataset and (not kind or "Image Storage" in kind.name):
                raise ValueError("the DICOM header is incomplete")
            if "Rows" in dataset and dataset.get("Modality") != "SEG":
                slices += [Slice(path, dataset, frame) for frame in range(dicom.frame_count(dataset))]
    slices = [item for item in slices if "LOCALIZER" not in (item.dataset.get("ImageType") or ())] or slices
    if not slices:
        raise InputError(f"{where} holds no DICOM image. Give the folder of one series.")
    series = {item.dataset.get("SeriesInstanceUID"): item.path for item in slices}
    if len(series) > 1:
        raise InputError(
            f"{where} holds {len(series)} DICOM series, as in {first_few(series.values(), 3)}. "
            "Give the folder or the files of one."
        )
    # A second copy of a file is not a second slice.
    return list({(s.dataset.get("SOPInstanceUID") or s.path, s.frame): s for s in slices}.values())


def by_position(slices: list[Slice], where: str) -> tuple[list[Slice], NDArray[np.float64]]:
    """Sort slices along their normal, and give the affine of each."""
    affines = np.array([dicom.frame_affine(item.dataset, item.frame) for item in slices])
    shapes = {(item.dataset.Rows, item.dataset.Columns) for item in slices}
    if len(shapes) > 1 or not np.allclose(affines[:, :3, :3], affines[0, :3, :3], atol=1e-3):
        raise InputError(f"The slices of {where} differ in size or orientation. Give the files of one stack.")
    heights = affines[:, :3, 3] @ affines[0, :3, 0]
    order = np.argsort(heights)
    if (repeated := np.flatnonzero(np.diff(heights[order]) < SAME_PLACE_MM)).size:
        first, second = (slices[index].path.name for index in order[repeated[0] :][:2])
        raise InputError(
            f"{where} has several slices at one position, such as {first} and {second}. "
            "Give the files of one phase or echo."
        )
    return [slices[index] for index in order], affines[order]


class Grid(NamedTuple):
    """Even steps from a stack's first slice to its last, and the `heights` of the slices themselves."""

    steps: int
    affine: NDArray[np.float64]
    heights: NDArray[np.float64]
    is_even: bool


def _grid(slices: list[Slice], affines: NDArray[np.float64], where: str) -> Grid:
    first, affine = slices[0].dataset, affines[0].copy()
    heights = (affines[:, :3, 3] - affine[:3, 3]) @ affine[:3, 0]
    count = len(slices)
    even = np.allclose(heights, np.linspace(0, heights[-1], count), rtol=0, atol=0.1 * heights[-1] / count)
    if not even:
        count = round(heights[-1] / np.median(np.diff(heights))) + 1
    check_voxels(where, max(count, len(slices)) * first.Rows * first.Columns)
    if count > 1:  # From the positions rather than the normal, since a tilted gantry shears the stack.
        affine[:3, 0] = (affines[-1, :3, 3] - affine[:3, 3]) / (count - 1)
    else:
        affine[:3, 0] *= dicom.frame_thickness(first, 0) or 1
    return Grid(count, affine, heights, even)


def on_even_grid(slices: list[Slice], where: str) -> tuple[list[Slice], NDArray[np.float64]]:
    """The nearest slice to each step of an even grid, and that grid's affine."""
    slices, affines = by_position(slices, where)
    count, affine, heights, _ = _grid(slices, affines, where)
    return [slices[index] for index in np.rint(_places(heights, count)).astype(int)], affine


def _places(heights: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """Where each of `count` even steps falls among the slices."""
    return np.interp(np.linspace(0, heights[-1], count), heights, np.arange(len(heights)))


def series_volume(slices: list[Slice], where: str) -> Volume:
    slices, affines = by_position(slices, where)
    first = slices[0].dataset
    if first.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{where} is in colour, and a volume is grey. Read its files as single images.")
    count, affine, heights, even = _grid(slices, affines, where)

    values = np.empty((len(slices), first.Rows, first.Columns), np.float32)
    for index, (path, dataset, frame) in enumerate(slices):
        with reading(path):
            values[index] = dicom.physical_values(dicom.stored_frame(dataset, frame), dataset, frame)
        if dicom.frame_count(dataset) == 1:
            dataset.pop("PixelData", None)  # Or the series would be held twice.
    if not even:
        message = f"The slices of {where} are unevenly spaced or some are missing; interpolated to {count}."
        warnings.warn(message, DataWarning, stacklevel=3)
        values = _evenly_spaced(values, heights, count)
    return Volume(*canonical(values, affine), str(first.get("FrameOfReferenceUID") or ""))


def _evenly_spaced(
    values: NDArray[np.float32], heights: NDArray[np.float64], count: int
) -> NDArray[np.float32]:
    result = np.empty((count, *values.shape[1:]), np.float32)
    for index, place in enumerate(_places(heights, count)):
        below = min(int(place), len(values) - 2)
        result[index] = values[below] + (place - below) * (values[below + 1] - values[below])
    return result
