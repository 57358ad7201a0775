"""Telling the formats apart, without loading their libraries."""

from pathlib import Path

from qsurv_jax._base.errors import InputError


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz")) and path.is_file()


def is_dicom(path: Path) -> bool:
    """DICOM files often have no suffix, and old ones have no signature."""
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".dicom", ".ima")


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def dicom_files(path: Path) -> list[Path]:
    if path.is_dir():
        files = (file for file in sorted(path.rglob("[!.]*")) if file.is_file())
        return [file for file in files if is_dicom(file)]
    if not is_dicom(path):
        raise InputError(f"{path} is not a volume. Give a NIfTI file or the folder of a DICOM series.")
    return [path]
