"""Writes a folder of phantoms for each cohort, with the marker that says what they are."""

import json
import os
from collections.abc import Collection
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import qsurv_jax as qs
from data_prep.imaging.download import PHANTOM_MARKER, survey
from data_prep.imaging.phantoms.hazard import draw_patients
from data_prep.imaging.preparation import COHORTS

FORMAT = 1  # Raise it when the drawings or the hazard change, so that old phantoms are rewritten.
NOTICE = "Phantoms: these scans and outcomes are simulated. They come from no patient."


def write_phantoms(
    folder: str | os.PathLike[str],
    *,
    patients: int = 300,
    seed: int = 0,
    cohorts: Collection[str] = tuple(COHORTS),
    kits_layout: str = "tcia",
) -> Path:
    """Write simulated downloads, 64 pixels wide, to `folder/<cohort>_phantoms`, and return `folder`.

    Phantoms already there are kept if they have the same settings, and replaced if not.

    Args:
        folder: To be given to `prepare` as its `data_folder`.
        patients: How many of each cohort survive preparation. Two or three more are written to be skipped.
        seed: The same seed gives the same images and outcomes.
        cohorts: Which of `covid`, `kits` and `brats` to write.
        kits_layout: `tcia` for DICOM and DICOM-SEG, or `kits19` for NIfTI.
    """
    if patients < 3 or seed < 0:
        raise qs.InputError(f"patients must be at least 3 and seed at least 0, not {patients} and {seed}.")
    if not set(cohorts) <= set(COHORTS):
        raise qs.InputError(f"cohorts must be a list of names from {', '.join(COHORTS)}, not {cohorts!r}.")
    if kits_layout not in ("tcia", "kits19"):
        raise qs.InputError(f"kits_layout must be 'tcia' or 'kits19', not {kits_layout!r}.")
    root = Path(folder).expanduser()
    for name in cohorts:
        settings = {"format": FORMAT, "patients": int(patients), "seed": int(seed)}
        _write_cohort(root / f"{name}_phantoms", name, settings, kits_layout if name == "kits" else "")
    return root


def _write_cohort(folder: Path, name: str, settings: dict[str, Any], layout: str) -> None:
    settings = settings | {"layout": layout}
    if folder.exists():
        markers = list(folder.rglob(PHANTOM_MARKER))
        if not markers:
            raise qs.InputError(f"{folder} exists and does not hold phantoms. Choose another folder.")
        if (settings | {"files": _count_files(folder)}).items() <= json.loads(
            markers[0].read_bytes()
        ).items():
            return
    import_module("qsurv_jax.images")  # Without the imaging extra, this says what to install.
    from data_prep.imaging.phantoms import layouts

    # Outcomes have their own stream, so they do not depend on the layout.
    outcomes, drawings = np.random.default_rng([settings["seed"], list(COHORTS).index(name)]).spawn(2)
    patients = draw_patients(name, settings["patients"], outcomes)
    writers: dict[str, Any] = {
        "covid": layouts.write_covid,
        "kits": partial(layouts.write_kits, layout=layout),
        "brats": layouts.write_brats,
    }
    with qs.atomic_path(folder) as draft:
        names = writers[name](draft, patients, drawings)
        severity = dict(zip(names, (patient.severity for patient in patients), strict=True))
        marker = {"notice": NOTICE, **settings, "files": _count_files(draft), "severity": severity}
        (clinical,) = survey(draft).tables
        clinical.with_name(PHANTOM_MARKER).write_text(json.dumps(marker, indent=1))


def _count_files(folder: Path) -> int:
    download = survey(folder)
    return len(download.tables + download.dicom + download.nifti)
