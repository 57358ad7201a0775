"""DICOM files grouped into series by their headers."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from tqdm import tqdm

import qsurv_jax as qs

PROBES = 5


@dataclass
class Series:
    patient: str
    modality: str
    study: str
    study_date: str
    study_time: str
    study_description: str
    uid: str
    number: int
    description: str
    view: str = ""
    refers_to: tuple[str, ...] = ()
    files: list[Path] = field(default_factory=list)


def find_series(files: list[Path], wanted: Callable[[Series], bool]) -> dict[str, list[Series]]:
    """The wanted series of each patient. Files of one folder must be adjacent in `files`."""
    found: dict[str, Series] = {}
    damaged = []
    folders = [list(group) for _, group in groupby(files, key=lambda path: path.parent)]
    for paths in tqdm(folders, desc="Reading headers", unit="folder", disable=None, leave=False):
        if _one_unwanted_series(paths, wanted):
            continue
        for path in paths:
            series = _header(path)
            if series is None:
                damaged.append(path)
            elif wanted(series):
                found.setdefault(series.uid, series).files.append(path)
    if damaged:
        names = ", ".join(map(str, damaged[:3]))
        message = f"{len(damaged)} DICOM files have no readable header and were left out, such as {names}."
        warnings.warn(message, qs.DataWarning, stacklevel=2)
    patients = defaultdict(list)
    for series in found.values():
        patients[series.patient].append(series)
    return dict(patients)


def _one_unwanted_series(paths: list[Path], wanted: Callable[[Series], bool]) -> bool:
    """Judge a folder by a few files: most of a download is slices of series that no cohort uses."""
    if len(paths) <= PROBES:
        return False
    uids = set()
    for probe in range(PROBES):
        series = _header(paths[probe * (len(paths) - 1) // (PROBES - 1)])
        if series is None or wanted(series):
            return False
        uids.add(series.uid)
    return len(uids) == 1


def _header(path: Path) -> Series | None:
    from pydicom.filereader import read_partial

    try:
        with path.open("rb") as file:  # All that is needed lies in the groups up to 0020.
            header = read_partial(file, lambda tag, *_: tag > 0x0020FFFF, force=True)

        def text(name: str) -> str:
            return str(header.get(name) or "").strip()

        return Series(
            patient=text("PatientID"),
            modality=text("Modality"),
            study=text("StudyInstanceUID"),
            study_date=text("StudyDate"),
            study_time=text("StudyTime"),
            study_description=text("StudyDescription"),
            uid=str(header.SeriesInstanceUID),
            number=int(header.get("SeriesNumber") or 0),
            description=text("SeriesDescription"),
            view=text("ViewPosition"),
            refers_to=tuple(
                item.get("SeriesInstanceUID") for item in header.get("ReferencedSeriesSequence", ())
            ),
        )
    except Exception:  # pydicom has no one exception for a damaged file.
        return None
