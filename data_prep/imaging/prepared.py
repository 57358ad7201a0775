"""A prepared cohort on disk, and random access to its images."""

import json
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import qsurv_jax as qs
from data_prep.imaging.download import MANIFEST

FORMAT = 1  # Raise it when the files or any cohort's rules change, so that old preparations are rebuilt.


class PreparedCohort:
    """One image and one outcome for each patient, as `prepare` wrote them to `folder`.

    Attributes:
        name: `covid`, `kits` or `brats`.
        title: The cohort's name for tables and figures. It says so if the scans are phantoms.
        size: The side of the images, in pixels.
        frame: Columns `patient`, `record` (the key for `read`), `time` (days) and `event` (1 for death).
        skipped: Columns `patient` and `reason`.
        contact_sheet: A PNG file that shows every image.
        phantom: Whether the scans and outcomes are simulated.
        fingerprint: A digest of the outcomes and pixels. A rebuild that changes neither keeps it.
    """

    def __init__(self, folder: Path) -> None:
        manifest = read_manifest(folder)
        if manifest.get("format") != FORMAT:
            raise qs.InputError(f"{folder} holds no cohort in format {FORMAT}. Prepare it again.")
        self.folder = folder
        self.name: str = manifest["name"]
        self.title: str = manifest["title"]
        self.size: int = manifest["size"]
        self.frame = pd.DataFrame(manifest["patients"])[["patient", "record", "time", "event"]]
        self.skipped = pd.DataFrame(manifest["skipped"], columns=["patient", "reason"])
        self.contact_sheet = folder / "contact_sheet.png"
        self.phantom: bool = manifest["phantom"]
        self.fingerprint: str = manifest["fingerprint"]
        self._records: Sequence[dict[str, Any]] | None = None
        self._lock = threading.Lock()

    @property
    def summary(self) -> str:
        deaths = self.frame["event"].sum()
        return f"{self.title}: {len(self.frame)} patients, {deaths} deaths, {len(self.skipped)} skipped"

    def read(self, record: int) -> NDArray[np.float32]:
        """The image (size, size, 1) in [0, 1]. Any number of threads may call this."""
        if not 0 <= record < len(self.frame):
            raise qs.InputError(f"{self.title} has no record {record}. Use the frame's `record` column.")
        with self._lock:
            if self._records is None:
                from data_prep.imaging.records import open_records

                if read_manifest(self.folder).get("fingerprint") != self.fingerprint:
                    raise qs.InputError(f"{self.folder} has changed since it was opened. Prepare it again.")
                self._records = open_records(self.folder)
            return np.array(self._records[record]["image"])

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.folder,)  # Another process opens the files for itself.

    def __repr__(self) -> str:
        return f"<PreparedCohort {self.summary}>"


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest, or nothing if it is absent or damaged."""
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}
