"""The files under a user's folder, sorted by kind, whatever the folders are called."""

import csv
import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import qsurv_jax as qs

MANIFEST = "prepared.json"  # Marks a prepared cohort, which is never taken for input.
PHANTOM_MARKER = "PHANTOMS.json"  # Lies beside a clinical file that is simulated.


@dataclass
class Download:
    folder: Path
    tables: list[Path] = field(default_factory=list)
    dicom: list[Path] = field(default_factory=list)
    nifti: list[Path] = field(default_factory=list)

    def clinical_files(self, columns: tuple[str, ...]) -> list[Path]:
        """The tables that have these columns, CSV before JSON."""
        wanted = {_column(name) for name in columns}
        return sorted(
            (path for path in self.tables if wanted <= _columns(path)), key=lambda p: p.suffix.lower()
        )

    def stamp(self, *tables: Path) -> str:
        """A digest of the tables' contents and of each scan's name, size and time of change."""
        digest = hashlib.sha256()
        for path in tables:
            digest.update(path.read_bytes())
        for path in self.dicom + self.nifti:
            status = path.stat()
            digest.update(
                os.fsencode(f"{path.relative_to(self.folder)} {status.st_size} {status.st_mtime_ns}\n")
            )
        return digest.hexdigest()


def survey(folder: str | os.PathLike[str]) -> Download:
    download = Download(Path(folder).expanduser().resolve())
    if not download.folder.is_dir():
        raise qs.InputError(
            f"There is no folder {folder}. Give the folder that holds the unpacked downloads."
        )
    for path in _walk(download.folder):
        name = path.name.lower()
        if name.endswith(".csv") or re.fullmatch(r"kits.*\.json", name):
            download.tables.append(path)
        elif name.endswith((".nii", ".nii.gz")):
            download.nifti.append(path)
        elif name.endswith((".dcm", ".dicom", ".ima")) or (
            not path.suffix[1:].isalpha() and _head(path)[128:132] == b"DICM"
        ):
            download.dicom.append(path)
    return download


def read_clinical(path: Path, columns: tuple[str, ...]) -> pd.DataFrame:
    """The named columns as trimmed text; missing values are empty."""
    try:
        if path.suffix.lower() == ".json":
            table = pd.DataFrame(json.loads(path.read_bytes()), dtype=object)
        else:
            table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding_errors="replace")
        table = table.rename(columns=_column).rename(columns={_column(name): name for name in columns})
        return table[list(columns)].map(lambda value: "" if pd.isna(value) else str(value).strip())
    except (ValueError, KeyError) as error:
        raise qs.InputError(f"Cannot read {path}: {str(error).strip()}. Download it again.") from error


def _column(name: str) -> str:
    """One spelling for a column. The two KiTS releases name the patient differently."""
    name = name.strip().lower()
    return "patient_id" if name == "case_id" else name


def _columns(path: Path) -> set[str]:
    text = _head(path).decode("utf-8-sig", errors="replace")
    if path.suffix.lower() == ".json":
        return {_column(name) for name in re.findall(r'"([^"]+)"\s*:', text)}
    return {_column(name) for name in next(csv.reader(text.splitlines()[:1]), [])}


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(65536)
    except OSError:  # An unrelated file that we may not read.
        return b""


def _walk(root: Path) -> Iterator[Path]:
    """Every visible file, in a fixed order. Links are followed: large downloads often live elsewhere."""
    seen = set()
    for name, folders, files in os.walk(root, followlinks=True):
        folder = Path(name)
        if folder.resolve() in seen or MANIFEST in files:
            folders.clear()
            continue
        seen.add(folder.resolve())
        folders[:] = sorted(item for item in folders if not item.startswith((".", "__MACOSX")))
        paths = (folder / item for item in sorted(files) if not item.startswith("."))
        yield from (path for path in paths if path.is_file())
