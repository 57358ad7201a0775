"""From the cells of one row to its volumes, its mask, and the box of the patient that the model sees.

This needs the `imaging` extra, so `scan_column` imports it only when a scan is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.images.dicom_series import dicom_scan
from qsurv_jax.images.nifti import MAX_SEQUENCES, PADDING_THRESHOLD, NiftiFile
from qsurv_jax.images.readers import REGISTER, parse_labels, read_volume
from qsurv_jax.images.resampling import Box, resampled
from qsurv_jax.images.scans import Pixels, Volume, canonical, existing, is_dicom, is_nifti, reading
from qsurv_jax.images.segmentation import read_segmentation, segments_of_labels, tumour_segments
from qsurv_jax.io.inputs.array_files import ARRAY_SUFFIXES, HDF5_SUFFIXES, arrays_in, is_path, opened
from qsurv_jax.io.inputs.image_decoding import RowCells
from qsurv_jax.io.inputs.scan_declaration import Scan

VOLUME_NAMES = ("volume", "image", "scan", "data")
MASK_NAMES = ("mask", "label", "labels", "segmentation")
SPACING_NAMES = ("spacing", "voxel_size")
"""What a file of several arrays may call the scan, its mask, and the millimetres between its voxels."""
MIN_VOXELS_ACROSS = 4
CROP_MARGIN_MM = 10.0


class ScanCells(NamedTuple):
    """A row's cells: its scans, its mask or None, and the size of an array's voxels or None."""

    scans: Sequence[Any]
    mask: Any
    voxel_size: Any

    @classmethod
    def of(cls, cells: RowCells, declaration: Scan) -> Self:
        """The cells of the declaration's `columns`, by what they are."""
        scans = list(cells)
        voxel_size = declaration.voxel_size if declaration.size_column is None else scans.pop()
        mask = None if declaration.mask is None else scans.pop()
        return cls(scans, mask, voxel_size)


@dataclass(frozen=True, eq=False)
class RowScan:
    """A row's scans, as they are stored.

    Attributes:
        sequences: The first gives the axes.
        box: The first's field of view, or the crop around the mask.
        mask: On the first's grid.
        labels: The mask's labels that were taken as tumour.
        has_size: Whether anything said how large the voxels are. If not, they are taken as cubes.
    """

    sequences: list[Volume]
    box: Box
    mask: Mask | None
    labels: tuple[str, ...]
    has_size: bool

    def resampled(self, index: int, values: Pixels, spacing: Sequence[float]) -> Pixels:
        """These values of one sequence on the box, with NaN where the sequence does not reach."""
        result = resampled(replace(self.sequences[index], values=values), self.box, spacing)
        if np.isnan(result).all():
            raise InputError(f"Its sequence {index + 1} does not overlap the first.", REGISTER)
        return result

    def resampled_mask(self, spacing: Sequence[float]) -> Pixels:
        """The fraction of each voxel of the box that the mask fills."""
        assert self.mask is not None
        volume = replace(self.sequences[0], values=self.mask.astype(np.float32))
        return resampled(volume, self.box, spacing, outside=0).clip(0, 1)

    @property
    def cuts_mask(self) -> bool:
        """Whether the mask reaches beyond the box."""
        if self.mask is None or not self.mask.any():
            return False
        return bool((Box.around(self.sequences[0], self.mask).sides > self.box.sides + 1e-3).any())


def read_row(row: RowCells, declaration: Scan, *, values: bool = True) -> RowScan:
    """A row's scans. Without `values` only the first's header is read, and its voxels are zeros."""
    cells = ScanCells.of(row, declaration)
    sequences: list[Volume] = []
    sized = []
    for cell in cells.scans if values else cells.scans[:1]:
        if _is_array(cell):
            array, size = _read_array(cell, declaration.key, VOLUME_NAMES, values=values)
            size = cells.voxel_size if size is None else size
            sized.append(size is not None)
            sequences += _array_volumes(array, (declaration.spacing or 1) if size is None else size)
        else:
            sized.append(True)
            sequences += _file_volumes(existing(cell), values=values)
    first = sequences[0]
    if min(first.values.shape) < MIN_VOXELS_ACROSS:
        raise InputError(
            f"It has the shape {first.values.shape}, so it is a picture and not a volume.",
            "Name pictures with `image=`.",
        )
    if values:
        _check_alignment(sequences, [_is_array(cell) for cell in cells.scans])
        sequences = [replace(each, values=_without_padding(each.values)) for each in sequences]
    if cells.mask is None:
        return RowScan(sequences, Box.around(first), None, (), all(sized))
    mask, labels = _read_mask(cells, first, declaration)
    return RowScan(sequences, _crop(first, mask, declaration.crop), mask, labels, all(sized))


def _is_array(cell: Any) -> bool:
    return not is_path(cell) or Path(cell).suffix.lower() in ARRAY_SUFFIXES


def _file_volumes(path: Path, *, values: bool) -> list[Volume]:
    """The volumes of a NIfTI file or a DICOM series."""
    with reading(path):
        if is_nifti(path):
            file = NiftiFile(path)
            return file.volumes() if values else [Volume(*canonical(_zeros(file.shape), file.affine))]
        if not (path.is_dir() or is_dicom(path)):
            raise InputError(
                f"{path} is not a volume.",
                "Give NIfTI, a DICOM series' folder, enhanced DICOM, .npy, .npz or HDF5; or name pictures "
                "with `image=`.",
            )
        scan = None if values else dicom_scan(path, one_stack=False)
        if scan is None or scan.affine is None:
            return [read_volume(path)]
        return [Volume(*canonical(_zeros(scan.shape), scan.affine), scan.frame_of_reference)]


def _zeros(shape: tuple[int, ...]) -> Pixels:
    """An array of zeros that takes no memory."""
    return np.broadcast_to(np.float32(0), shape)


def _read_array(
    cell: Any, key: str | None, usual: Sequence[str], *, values: bool = True
) -> tuple[Pixels, Any]:
    """The array that a cell is or names, and the spacing that its file states, or None."""
    size = None
    if is_path(cell):
        path = existing(cell)
        with reading(path), arrays_in(path) as arrays:
            names = [name for name in arrays if name not in SPACING_NAMES]
            likely = [name for name in names if name.rpartition("/")[2].lower() in usual] or names
            if key is None and len(likely) != 1:
                listed = first_few([repr(name) for name in names]) or "none"
                raise InputError(f"{path} does not have one volume, but {listed}.", f"Call it {usual[0]!r}.")
            key = key or likely[0]
            holders = [arrays]
            if path.suffix.lower() in HDF5_SUFFIXES and key.lstrip("/") in arrays:
                dataset = arrays[key.lstrip("/")]
                holders = [dataset.attrs, arrays, dataset.file.attrs]
            stated = (np.array(each[name]) for each in holders for name in SPACING_NAMES if name in each)
            size = next(stated, None)
    with opened(cell, key) as stored, np.errstate(over="ignore"):
        return (np.array(stored, np.float32) if values else _zeros(stored.shape)), size


def _array_volumes(array: Pixels, size: Any) -> list[Volume]:
    """The channels of an array (slices, rows, columns[, channels]), centred on the origin."""
    if array.ndim == 4 and len(array) == 1:  # A leading axis of channels or of batches.
        array = array[0]
    if array.ndim not in (3, 4) or (array.ndim == 4 and not 0 < array.shape[3] <= MAX_SEQUENCES):
        raise InputError(
            f"It has the shape {array.shape}, and a volume's is (slices, rows, columns), with any channels "
            "last."
        )
    affine = np.eye(4)
    affine[:3, :3] = np.diag(_millimetres(size))[::-1]  # Patient coordinates run along columns first.
    affine[:3, 3] = -affine[:3, :3] @ (np.array(array.shape[:3]) - 1) / 2
    return [Volume(values, affine) for values in ([array] if array.ndim == 3 else np.moveaxis(array, 3, 0))]


def _millimetres(given: Any) -> Floats:
    """A voxel's three sides, from one number or three, which may be text."""
    parts = (
        given.strip("()[] ").replace(",", " ").replace("x", " ").split() if isinstance(given, str) else given
    )
    try:
        size = np.broadcast_to(np.array(parts, float), 3)
    except (TypeError, ValueError):
        size = np.zeros(3)
    if not (np.isfinite(size) & (size > 0)).all():
        raise InputError(
            f"Its voxel size is {given!r}.", "Give one or three positive numbers of millimetres."
        )
    return size


def _check_alignment(sequences: Sequence[Volume], are_arrays: Sequence[bool]) -> None:
    """Refuse sequences that cannot be laid on each other by position."""
    if len({each.frame_of_reference for each in sequences} - {""}) > 1:
        raise InputError("Its scans have different frames of reference.", REGISTER)
    if any(are_arrays) and not all(are_arrays):
        raise InputError("It mixes arrays, which have no position in the patient, with scans that have one.")
    fields = np.array([Box.around(each).sides for each in sequences])
    if any(are_arrays) and not np.allclose(fields, fields[0], rtol=0.02):
        raise InputError(f"Its arrays differ in their field of view: {fields.round().tolist()} mm.", REGISTER)


def _without_padding(values: Pixels) -> Pixels:
    """The values, with the least of the others in place of padding: NaN, or the least 16-bit number."""
    is_image = values > PADDING_THRESHOLD
    if np.isinf(values).any() or not is_image.any():
        raise InputError("It has infinite values, or only NaN.", "Replace them.")
    return values if is_image.all() else np.where(is_image, values, values[is_image].min())


def _read_mask(cells: ScanCells, scan: Volume, declaration: Scan) -> tuple[Mask, tuple[str, ...]]:
    """The tumour on the scan's grid, and the names of its labels."""
    if _is_array(cells.mask) != _is_array(cells.scans[0]):
        raise InputError(
            "Only one of its scan and its mask is an array, which has no position in the patient.",
            "Give both as arrays, or the mask as NIfTI or DICOM-SEG beside a NIfTI or DICOM scan.",
        )
    where = cells.mask if is_path(cells.mask) else "array"
    if _is_array(cells.mask):
        array = _read_array(cells.mask, None, MASK_NAMES)[0].squeeze()
        if array.shape != scan.values.shape:
            raise InputError(f"Its mask has the shape {array.shape}, and its scan {scan.values.shape}.")
        found = segments_of_labels(array, scan.affine, scan, f"The mask {where}")[0]
    else:
        found = read_segmentation(cells.mask, scan)
    segments = tumour_segments(found, parse_labels(declaration.mask_labels), where)
    mask = np.zeros(scan.values.shape, bool)
    for segment in segments:
        mask |= segment.mask
    return mask, tuple(segment.name for segment in segments)


def _crop(scan: Volume, mask: Mask, crop: bool | float | Sequence[float]) -> Box:
    """The box that `crop` asks for."""
    if crop is False:
        return Box.around(scan)
    if not mask.any():
        raise InputError(
            "Its mask outlines nothing, so there is nothing to crop around.",
            "Leave the scan's cell empty, or keep whole scans with `crop=False`.",
        )
    box = Box.around(scan, mask)
    return box._replace(sides=box.sides + 2 * CROP_MARGIN_MM if crop is True else np.full(3, crop, float))
