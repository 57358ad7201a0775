import numpy as np
import pydicom
import pytest
from pydicom import uid


@pytest.fixture
def write_dicom():
    """Write pixels as a CT file. Keywords set header attributes."""

    def write(path, pixels, *, photometric="MONOCHROME2", **header):
        dataset = pydicom.Dataset()
        dataset.SOPClassUID = uid.CTImageStorage
        dataset.set_pixel_data(pixels, photometric, pixels.itemsize * 8)
        dataset.update({"Modality": "CT", "SeriesInstanceUID": "1.2.3", **header})
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
        return path

    return write


@pytest.fixture
def write_series(write_dicom):
    """Write (slices, rows, columns) as files whose names and numbers are in no order."""

    def write(folder, values, positions, cosines=(1, 0, 0, 0, 1, 0), spacing=(1, 1), **header):
        numbers = np.random.default_rng(0).permutation(len(values)).tolist()
        for number, plane, position in zip(numbers, values, positions, strict=True):
            write_dicom(
                folder / f"IM{number}",
                np.ascontiguousarray(plane, dtype=np.int16),
                InstanceNumber=number,
                ImagePositionPatient=[float(value) for value in position],
                ImageOrientationPatient=list(cosines),
                PixelSpacing=list(spacing),
                **header,
            )
        return folder

    return write
