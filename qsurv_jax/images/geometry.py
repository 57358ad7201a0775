"""The volume, and the one orientation that every volume is turned to."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

# DICOM's patient axes point left, posterior and superior; NIfTI's point right, anterior and superior.
FLIP_LPS_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

Value = TypeVar("Value", bound=np.generic)


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan on a regular grid, in the orientation in which radiologists view axial slices.

    Attributes:
        values: (slices, rows, columns) in physical units, such as Hounsfield units. Slices run from feet to
            head, rows from front to back, and columns from the patient's right to their left.
        affine: Maps (slice, row, column, 1) to DICOM's patient coordinates (LPS), in millimetres.
        frame_of_reference: The DICOM identifier of those coordinates; empty for NIfTI.
    """

    values: NDArray[np.float32]
    affine: NDArray[np.float64]
    frame_of_reference: str = ""

    @property
    def spacing(self) -> NDArray[np.float64]:
        """Millimetres between slices, rows and columns."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def orientation(affine: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each stored axis, the nearest canonical axis and whether it runs with it (1) or against (-1)."""
    from nibabel.orientations import io_orientation

    return io_orientation(affine[[2, 1, 0, 3]])


def canonical(
    values: NDArray[Value], affine: NDArray[np.float64]
) -> tuple[NDArray[Value], NDArray[np.float64]]:
    """Swap and flip axes into the orientation of `Volume`. Nothing is interpolated."""
    from nibabel.orientations import apply_orientation, inv_ornt_aff

    turn = orientation(affine)
    return apply_orientation(values, turn), affine @ inv_ornt_aff(turn, values.shape)
