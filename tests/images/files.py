"""Small image files whose right reading is known."""

import struct

import nibabel
import numpy as np
import pydicom
from pydicom import uid

RAMP = np.tile(np.arange(0, 4096, 65, dtype=np.uint16), (4, 1))
HOUNSFIELD = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": 0}


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def table(entries, first=0, bits=16, form="US"):
    """A lookup table's sequence, with its entries as numbers, as words, or packed two to a word."""
    dataset = pydicom.Dataset()
    dataset.add_new("LUTDescriptor", "US", [len(entries) % 2**16, first % 2**16, bits])
    data = np.asarray(entries).astype("u1" if form == "packed" else "<u2")
    dataset.add_new("LUTData", *(("US", data.tolist()) if form == "US" else ("OW", data.tobytes())))
    return [dataset]


def dicom(path, pixels, photometric="MONOCHROME2", elements=(), **header):
    """`elements` are (name, representation, value), for those that could have either sign."""
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    dataset.set_pixel_data(pixels, photometric, pixels.itemsize * 8)
    dataset.update(header)
    for element in elements:
        dataset.add_new(*element)
    dataset.save_as(path, enforce_file_format=True)
    return path


def nifti(path, values, spacing=(1, 1, 1), origin=(0, 0, 0)):
    """From (slices, rows, columns, ...), with `spacing` and `origin` in that order."""
    affine = np.eye(4)
    affine[:3] = np.column_stack([np.diag(spacing), origin])[::-1] * [[-1], [-1], [1]]
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    return path


def tiff(path, data, shape, bits, photometric=1, sample_format=1):
    """One uncompressed grey strip, written by the letter of TIFF 6.0."""
    tags = {256: shape[1], 257: shape[0], 258: bits, 259: 1, 262: photometric, 273: 8, 279: len(data)}
    tags |= {339: sample_format}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    path.write_bytes(
        b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    )
    return path


def chest():
    """In Hounsfield units: air, a square of soft tissue, and a little bone."""
    values = np.full((64, 64), -1000, np.int16)
    values[16:48, 16:48], values[20:24, 20:24] = 40, 700
    return values
