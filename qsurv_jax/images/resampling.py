"""Boxes in the patient, and volumes resampled onto them so that everything keeps its size in millilitres."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax.images.scans import Pixels, Volume

Lengths = Sequence[float] | Floats
"""Millimetres along slices, rows and columns."""
TOLERANCE = 1e-3
"""In voxels."""


class Box(NamedTuple):
    """A box whose edges run along the axes of a volume.

    Attributes:
        centre: In patient coordinates.
        axes: Its columns are the steps, in those coordinates, of one millimetre along each edge.
        sides: The edges' lengths in millimetres.
    """

    centre: Floats
    axes: Floats
    sides: Floats

    @classmethod
    def around(cls, volume: Volume, mask: Mask | None = None) -> Self:
        """The volume's field of view, or the least box that holds a mask of its shape."""
        first = np.zeros(3)
        last = np.array(volume.values.shape) - 1
        if mask is not None:
            occupied = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
            first, last = np.array([indices[[0, -1]] for indices in occupied]).T
        centre = volume.affine[:3] @ [*(first + last) / 2, 1]
        size = voxel_size(volume)
        return cls(centre, volume.affine[:3, :3] / size, (last - first + 1) * size)

    def shape(self, spacing: Lengths) -> tuple[int, ...]:
        """The fewest voxels of this spacing that cover the box."""
        return tuple(np.maximum(np.ceil(self.sides / spacing - TOLERANCE), 1).astype(int).tolist())

    def affine(self, spacing: Lengths) -> Floats:
        """The map from the indices of those voxels to patient coordinates."""
        affine = np.eye(4)
        affine[:3, :3] = self.axes * spacing
        affine[:3, 3] = self.centre - affine[:3, :3] @ (np.array(self.shape(spacing)) - 1) / 2
        return affine


def voxel_size(volume: Volume) -> Floats:
    """The sides of a voxel, whose product is its volume even if a tilted gantry has sheared the slices."""
    size = volume.spacing
    size[0] *= abs(np.linalg.det(volume.affine[:3, :3])) / size.prod()
    return size


def resampled(volume: Volume, box: Box, spacing: Lengths, *, outside: float = np.nan) -> Pixels:
    """The volume's mean over each voxel of the box.

    A mean over the whole voxel does not alias, and keeps the integral of the values, so that a lesion smaller
    than a voxel still counts for its size. A volume that is oblique to the box is averaged along its own axes
    first, and then interpolated linearly.

    Args:
        outside: The value beyond the volume's field. With NaN, a voxel that straddles the edge of the field
            is the mean of its part inside.
    """
    to_volume = np.linalg.solve(volume.affine, box.affine(spacing))
    shape = box.shape(spacing)
    steps = np.diag(to_volume)[:3]
    drift = np.abs(to_volume[:3, :3] - np.diag(steps)) @ shape
    if drift.max() > 100 * TOLERANCE:
        return _oblique(volume, box, spacing, outside)

    values = volume.values
    inside = np.ones((), np.float32)
    for axis in range(3):
        weights = _overlaps(to_volume[axis, 3], steps[axis], shape[axis], volume.values.shape[axis])
        values = np.tensordot(
            values, weights, (0, 1)
        )  # The new axis comes last, so three turns restore them.
        inside = inside[..., None] * weights.sum(axis=1)
    if np.isnan(outside):
        return np.divide(values, inside, out=np.full(shape, np.nan, np.float32), where=inside > TOLERANCE)
    return values + np.float32(outside) * (1 - inside)


def _overlaps(start: float, step: float, count: int, length: int) -> Pixels:
    """The fraction of each of `count` new voxels, centred at `start + step * i`, that each old one fills."""
    centres = start + step * np.arange(count)[:, None]
    old = np.arange(length)
    overlap = np.minimum(centres + step / 2, old + 0.5) - np.maximum(centres - step / 2, old - 0.5)
    return (overlap.clip(0) / step).astype(np.float32)


def _oblique(volume: Volume, box: Box, spacing: Lengths, outside: float) -> Pixels:
    from scipy.ndimage import affine_transform

    field = Box.around(volume)
    coarse = np.maximum(spacing, voxel_size(volume))
    values = resampled(volume, field, coarse)
    to_values = np.linalg.solve(field.affine(coarse), box.affine(spacing))
    shape = box.shape(spacing)
    inside = affine_transform(np.ones_like(values), to_values, 0, shape, order=0, mode="grid-constant")
    interpolated = affine_transform(values, to_values, 0, shape, order=1, mode="nearest")
    return np.where(inside > 0, interpolated, np.float32(outside))
