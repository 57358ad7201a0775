"""Arrays to DICOM, DICOM-SEG and NIfTI files, under the names that TCIA gives its downloads."""

from copy import deepcopy
from datetime import date
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, uid

PIXEL_MM, SLICE_MM = 4.0, 5.0


def new_uid(random: np.random.Generator) -> str:
    return f"2.25.{random.integers(2**62, 2**63)}"


def new_study(patient: str, day: date, description: str, random: np.random.Generator) -> dict[str, Any]:
    return {
        "PatientID": patient,
        "PatientName": "Phantom^Simulated",
        "StudyDate": day.strftime("%Y%m%d"),
        "StudyTime": "120000",
        "StudyDescription": description,
        "StudyInstanceUID": new_uid(random),
        **dict.fromkeys(["PatientBirthDate", "PatientSex", "StudyID", "AccessionNumber"], ""),
    }


def write_radiograph(
    root: Path,
    study: dict[str, Any],
    number: int,
    view: str,
    image: NDArray[Any],
    random: np.random.Generator,
) -> Path:
    dataset = _new_series(study, "CR", uid.ComputedRadiographyImageStorage, number, view, random)
    _set(dataset, ViewPosition=view, WindowCenter=2048, WindowWidth=4096)
    dataset.set_pixel_data(
        np.rint(4095 * image).astype(np.uint16), "MONOCHROME2", 12, generate_instance_uid=False
    )
    return _save(dataset, _series_folder(root, dataset) / "1-1.dcm")


def write_ct(
    root: Path, study: dict[str, Any], number: int, phase: str, hu: NDArray[Any], random: np.random.Generator
) -> list[Dataset]:
    """Write slices given from feet to head, numbered from head to feet. Return them in the order given."""
    series = _new_series(study, "CT", uid.CTImageStorage, number, phase, random)
    _set(series, FrameOfReferenceUID=f"{study['StudyInstanceUID']}.1", SliceThickness=SLICE_MM)
    _set(series, ImageOrientationPatient=[1, 0, 0, 0, 1, 0], PixelSpacing=[PIXEL_MM, PIXEL_MM])
    _set(series, RescaleSlope=1, RescaleIntercept=-1024)
    stored = np.clip(np.rint(hu) + 1024, 0, 4095).astype(np.uint16)
    series.set_pixel_data(stored[0], "MONOCHROME2", 12, generate_instance_uid=False)
    folder, slices = _series_folder(root, series), []
    for index, plane in enumerate(stored):
        dataset = Dataset(dict(series.items()))  # The elements are shared, so new ones replace them.
        dataset.file_meta = deepcopy(series.file_meta)
        dataset.add_new("SOPInstanceUID", "UI", new_uid(random))
        dataset.add_new("InstanceNumber", "IS", len(stored) - index)
        dataset.add_new("ImagePositionPatient", "DS", [-126, -126, -300 + SLICE_MM * index])
        dataset.add_new("PixelData", "OW", plane.tobytes())
        _save(dataset, folder / f"1-{dataset.InstanceNumber}.dcm")
        slices.append(dataset)
    return slices


def write_seg(root: Path, slices: list[Dataset], labels: NDArray[Any], random: np.random.Generator) -> None:
    from highdicom.seg import Segmentation, SegmentDescription
    from pydicom.sr.coding import Code

    anatomy, abnormal = (
        Code("123037004", "SCT", "Anatomical Structure"),
        Code("49755003", "SCT", "Abnormal Structure"),
    )
    dataset = Segmentation(
        source_images=slices,
        pixel_array=labels,
        segmentation_type="BINARY",
        segment_descriptions=[
            SegmentDescription(1, "Kidney", anatomy, Code("64033007", "SCT", "Kidney"), "MANUAL"),
            SegmentDescription(2, "Mass", abnormal, Code("4147007", "SCT", "Mass"), "MANUAL"),
        ],
        series_instance_uid=new_uid(random),
        series_number=300,
        series_description="Segmentation",
        sop_instance_uid=new_uid(random),
        instance_number=1,
        manufacturer="qsurv-jax",
        manufacturer_model_name="Phantom",
        software_versions="1",
        device_serial_number="0",
    )
    _save(dataset, _series_folder(root, dataset) / "1-1.dcm")


def write_nifti(path: Path, values: NDArray[Any], *, axial_first: bool) -> None:
    """Store a canonical volume as kits19 does (axial axis first, head to feet) or as BraTS does (last)."""
    if axial_first:
        values, axes = values[::-1], [[0, 0, -PIXEL_MM], [0, -PIXEL_MM, 0], [-SLICE_MM, 0, 0]]
    else:
        values, axes = values.T, [[-PIXEL_MM, 0, 0], [0, -PIXEL_MM, 0], [0, 0, SLICE_MM]]
    affine = np.eye(4)
    affine[:3, :3] = axes
    image = nibabel.Nifti1Image(
        values if values.dtype == np.uint8 else np.rint(values).astype(np.int16), affine
    )
    image.header["descrip"] = b"Phantom"
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(image, path)


def _new_series(
    study: dict[str, Any],
    modality: str,
    kind: str,
    number: int,
    description: str,
    random: np.random.Generator,
) -> Dataset:
    dataset = Dataset()
    _set(dataset, **study, Modality=modality, SOPClassUID=kind, SOPInstanceUID=new_uid(random))
    _set(dataset, SeriesNumber=number, SeriesDescription=description)
    dataset.SeriesInstanceUID = new_uid(random)
    return dataset


def _set(dataset: Dataset, **attributes: Any) -> None:
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)


def _series_folder(root: Path, dataset: Dataset) -> Path:
    day, description = dataset.StudyDate, dataset.StudyDescription.replace("_", "")
    study = f"{day[4:6]}-{day[6:]}-{day[:4]}-NA-{description}-{dataset.StudyInstanceUID[-5:]}"
    series = f"{dataset.SeriesNumber}.000000-{dataset.SeriesDescription}-{dataset.SeriesInstanceUID[-5:]}"
    return root / dataset.PatientID / study / series


def _save(dataset: Dataset, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path
