"""The entry points: files of any format as the picture that a network sees, or as a volume.

A file is opened as a `Scan`. One slice is chosen, windowed to [0, 1], cropped, and given square pixels.
"""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._compat import images as earlier
from qsurv_jax.images.pictures import picture_scan
from qsurv_jax.images.resize import LUMA, cropped, resized, with_square_pixels, without_repeated_grey
from qsurv_jax.images.scans import (
    PathLike,
    Pixels,
    Plane,
    Scan,
    Volume,
    dicom_files,
    existing,
    is_dicom,
    is_nifti,
    reading,
)
from qsurv_jax.images.segmentation import Labels, largest_tumour_slice, named_like_tumour
from qsurv_jax.images.windows import (
    WindowChoice,
    apply_window,
    describe_window,
    parse_windows,
    warn_of_level_and_width,
)

RULES_VERSION = 3
"""Raise it whenever a file would give other pixels, and keep the old rules in `_compat` for their models."""
REGISTER = "Register the sequences to each other first."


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
        A float32 array (rows, columns, channels) in [0, 1], with square pixels. Grey has one channel and
        colour three.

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
        Diagnostic("empty-mask", f"{mask} outlines nothing, so the whole middle slice is read.").warn()
    return np.ascontiguousarray(rendered.pixels)


def read_volume(path: PathLike | Iterable[PathLike]) -> Volume:
    """Read a scan in physical units and in the orientation that `Volume` describes.

    DICOM slices are ordered by position, whatever their names and numbers. Unevenly spaced ones are
    interpolated to their median step, with a `DataWarning`.

    Args:
        path: A NIfTI file, a multi-frame DICOM file, the folder of one DICOM series, or a list of its files.

    Returns:
        A `Volume`: the values, with their position in the patient.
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
    from qsurv_jax.images.dicom_series import dicom_volume

    with reading(where):
        return dicom_volume(files, where)


class Rendered(NamedTuple):
    """A picture, and the facts about it that the checks of a whole cohort need.

    Attributes:
        pixels: The picture in [0, 1], as (rows, columns, channels).
        is_stack: Whether its channels are sequences, which never convert to or from grey.
        ct_windows: For each file, the window that it got by default as CT, in words; otherwise empty.
        labels: The mask's labels that were taken as tumour.
        empty_mask: Whether the mask outlined nothing, so that this is the whole middle slice.
    """

    pixels: Pixels
    is_stack: bool = False
    ct_windows: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    empty_mask: bool = False


@dataclass(frozen=True)
class Rendering:
    """How files become a picture. A model saves it.

    Attributes:
        windows, mask_labels, crop: The choices of `read_image`, checked.
        rules: The version of the rules that apply them.
    """

    windows: tuple[WindowChoice, ...] = (None,)
    mask_labels: Labels = ()
    crop: bool | float = False
    rules: int = RULES_VERSION

    @classmethod
    def chosen(cls, window: object, mask_labels: object, crop: object, *, files: int, masked: bool) -> Self:
        """The rendering that the user's keywords ask for, of rows with so many `files`, `masked` or not."""
        windows = parse_windows(window)
        if len(windows) not in (1, files):
            raise InputError(
                f"`window=` / `--window` has {len(windows)} windows for {files} image(s). Give one for all, "
                "or one for each; name an image twice to see it through two windows."
            )
        for each in windows:
            warn_of_level_and_width(each)
        rendering = cls(windows, parse_labels(mask_labels), _parse_crop(crop))
        if (rendering.crop or rendering.mask_labels) and not masked:
            name = "`crop=` / `--crop`" if rendering.crop else "`mask_labels=` / `--mask-labels`"
            raise InputError(f"{name} needs a mask. Give it with `mask=` / `--mask`.")
        return rendering

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        if data["rules"] > RULES_VERSION:
            raise InputError(
                "This model reads its images by the rules of a later release. Upgrade qsurv-jax."
            )
        return cls(parse_windows(data["windows"]), tuple(data["mask_labels"]), data["crop"], data["rules"])

    def phrases(self) -> list[str]:
        """The user's choices in words. A checkpoint's fingerprint holds these, so they must not change."""
        words = []
        if any(self.windows):
            words.append(f"window {', '.join(map(describe_window, self.windows))}")
        if self.mask_labels:
            words.append(f"tumour label {', '.join(map(str, self.mask_labels))}")
        if self.crop:
            words.append("cropped to the tumour" if self.crop is True else f"cropped to {self.crop:g} mm")
        return words

    def render(self, paths: Sequence[PathLike], mask: PathLike | None = None) -> Rendered:
        """The picture of one row's files. The first gives the slice and the grid; others add channels."""
        if self.rules == 1:
            return Rendered(earlier.read_image(paths[0]))
        by_name = earlier.named_like_tumour if self.rules == 2 else named_like_tumour
        scans = [_open_scan(path, one_stack=self.rules > 2) for path in paths]
        first = scans[0]
        tumour = None if mask is None else largest_tumour_slice(mask, first, self.mask_labels, by_name)
        index = first.shape[0] // 2 if tumour is None else tumour.slice_index

        planes = []
        channels = []
        ct_windows = []
        windows = self.windows * len(scans) if len(self.windows) == 1 else self.windows
        for scan, window in zip(scans, windows, strict=False):
            with reading(scan.path):
                plane = _matching_plane(scan, first, index)
                pixels, ct_window = apply_window(plane, window, scan.path)
            if plane.is_colour:
                pixels = without_repeated_grey(pixels)
                if len(scans) > 1 and pixels.shape[2] == 3:  # Each file of a stack gives one channel.
                    pixels = pixels @ LUMA
            planes.append(plane)
            channels.append(pixels)
            ct_windows.append(ct_window)
        pixels = np.concatenate(channels, axis=2)
        spacing = planes[0].spacing
        is_stack = len(scans) > 1 or (pixels.shape[2] > 1 and not planes[0].is_colour)

        empty_mask = tumour is not None and not tumour.mask.any()
        if self.crop and tumour is not None and not empty_mask:
            side = None if self.crop is True else self.crop
            pixels = cropped(pixels, tumour.mask, spacing, side, first.path)
        pixels = np.clip(with_square_pixels(pixels, spacing, first.path), 0, 1)
        return Rendered(pixels, is_stack, tuple(ct_windows), tumour.labels if tumour else (), empty_mask)


def parse_labels(given: object) -> Labels:
    if given is None:
        return ()
    labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(label, str | Integral) for label in labels):
        raise InputError(f"`mask_labels` must be whole numbers or the names of segments; got {given!r}.")
    return tuple(int(label) if isinstance(label, Integral) else str(label) for label in labels)


def _parse_crop(given: object) -> bool | float:
    if isinstance(given, bool | np.bool_ | None):
        return bool(given)
    if isinstance(given, Real) and 0 < float(given) < math.inf:
        return float(given)
    raise InputError(f"`crop` must be True, False or the side in millimetres; got {given!r}.")


def _open_scan(given: PathLike, *, one_stack: bool) -> Scan:
    """A file or folder of any format as a scan. The format's library loads on first use."""
    path = existing(given)
    with reading(path):
        if is_nifti(path):
            from qsurv_jax.images.nifti import nifti_scan

            return nifti_scan(path)
        if path.is_dir() or is_dicom(path):
            from qsurv_jax.images.dicom_series import dicom_scan

            return dicom_scan(path, one_stack=one_stack)
        return picture_scan(path)


def _matching_plane(scan: Scan, reference: Scan, index: int) -> Plane:
    """The values of `scan` at the pixels of one slice of `reference`: by position, or else by resizing."""
    if scan is reference:
        return scan.plane(index)
    if scan.shape[0] > 1 and scan.affine is not None and reference.affine is not None:
        return _resampled_plane(scan, reference, index, np.linalg.solve(scan.affine, reference.affine))
    slices, rows, columns = scan.shape
    wanted_slices, wanted_rows, wanted_columns = reference.shape
    if slices != wanted_slices or abs(rows * wanted_columns / (columns * wanted_rows) - 1) > 0.02:
        raise InputError(
            f"{scan.path} has {slices} slice(s) of {rows} x {columns} pixels, and {reference.path} has "
            f"{wanted_slices} of {wanted_rows} x {wanted_columns}, so they cannot be channels of one image. "
            f"{REGISTER}"
        )
    plane = scan.plane(index)
    return replace(plane, values=resized(plane.values, wanted_rows, wanted_columns))


def _resampled_plane(scan: Scan, reference: Scan, index: int, to_scan: NDArray[np.floating]) -> Plane:
    """`scan` interpolated trilinearly on one slice of `reference`, whose indices `to_scan` maps to its own.

    What lies outside the scan is padding. Only the slices that are needed are decoded.
    """
    if len({scan.frame_of_reference, reference.frame_of_reference} - {""}) > 1:
        raise InputError(f"{scan.path} and {reference.path} have different frames of reference. {REGISTER}")
    if scan.shape == reference.shape and np.allclose(to_scan, np.eye(4), rtol=0, atol=1e-3):
        return scan.plane(index)
    from scipy.ndimage import map_coordinates

    corner = to_scan[:3, 0] * index + to_scan[:3, 3]
    coordinates = np.tensordot(to_scan[:3, 1:3], np.indices(reference.shape[1:]), 1) + corner[:, None, None]
    last = np.array(scan.shape)[:, None, None] - 1
    inside = ((coordinates >= -0.5) & (coordinates <= last + 0.5)).all(axis=0)
    if not inside.any():
        raise InputError(f"{scan.path} does not reach the chosen slice of {reference.path}. {REGISTER}")
    coordinates = np.clip(coordinates, 0, last)
    start = int(coordinates[0][inside].min())
    stop = int(np.ceil(coordinates[0][inside].max())) + 1
    planes = [scan.plane(each) for each in range(start, stop)]
    coordinates[0] -= start
    channels = np.moveaxis(np.stack([plane.values for plane in planes]), 3, 0)
    values = np.dstack([map_coordinates(slab, coordinates, order=1, mode="nearest") for slab in channels])
    values[~inside] = np.nan
    return replace(planes[len(planes) // 2], values=values)
