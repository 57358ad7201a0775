"""The downloads, with their quirks. Distractors show unrelated lesions: a wrong choice loses signal.

Each function writes the patients given, adds a few who must be skipped, and returns the former's identifiers.
"""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from data_prep.imaging import covid
from data_prep.imaging.phantoms import anatomy, formats
from data_prep.imaging.phantoms.hazard import Patient

SPARE = Patient(severity=0.5, time=10, event=False)


def _with_faults(patients: list[Patient], *faults: str) -> list[tuple[Patient, str]]:
    return [(patient, "") for patient in patients] + [(SPARE, fault) for fault in faults]


def write_covid(folder: Path, patients: list[Patient], random: np.random.Generator) -> list[str]:
    root, rows = folder / "manifest-1" / "COVID-19-NY-SBU", []
    for index, (patient, fault) in enumerate(_with_faults(patients, "no chest", "too late", "truncated")):
        name, visit = f"A{index:06d}", date(1901, 1, 1) + timedelta(int(random.integers(9)))
        offset = max(int(random.choice([-1, -1, 0, 1])), 1 - patient.time)
        stay = offset if fault == "too late" else patient.time + offset

        # Each study is (days from the visit, description, [(view, severity) of each series]).
        series = [("AP", patient.severity)]
        studies = [] if fault == "no chest" else [(offset, "CHEST AP PORT", series)]
        if fault == "no chest" or index % 4 == 0:
            studies.append((0, "FLAT PLATE OF ABDOMEN PORTABLE", [("AP", random.uniform())]))
        elif not fault and index % 4 == 1:  # As near as the right study, or nearly, but later.
            studies.append((offset + 2, "CHEST AP VIEWONLY", [("AP", random.uniform())]))
        elif not fault and index % 4 == 2:
            series.append(("AP", random.uniform()))
        elif not fault:
            series.insert(0, ("PA", random.uniform()))

        for days, description, views in studies:
            study = formats.new_study(name, visit + timedelta(days), description, random)
            for number, (view, severity) in enumerate(views, start=1):
                image = anatomy.chest(severity, random)[4:-4]  # Radiographs are seldom square.
                path = formats.write_radiograph(root, study, number, view, image, random)
                if fault == "truncated":
                    path.write_bytes(path.read_bytes()[:-1000])
        status = "deceased" if patient.event else "discharged"
        rows.append((name, status, f"{visit.month}/{visit.day}/{visit.year}", stay))
    pd.DataFrame(rows, columns=covid.RULES.columns).to_csv(folder / covid.RULES.clinical_file, index=False)
    return [row[0] for row in rows[: len(patients)]]


def write_kits(folder: Path, patients: list[Patient], random: np.random.Generator, layout: str) -> list[str]:
    rows = []
    for index, (patient, fault) in enumerate(_with_faults(patients, "benign", "time zero", "no outline")):
        hu, labels = anatomy.abdomen(patient.severity, random)
        if layout == "kits19":
            identifier = {"case_id": f"case_{index:05d}"}
            case = folder / "data" / identifier["case_id"]
            formats.write_nifti(case / "imaging.nii.gz", hu, axial_first=True)
            if fault != "no outline":
                formats.write_nifti(case / "segmentation.nii.gz", labels, axial_first=True)
        else:
            identifier = {"patient_id": f"KiTS-{index:05d}"}
            root = folder / "manifest-1" / "C4KC-KiTS"
            study = formats.new_study(
                identifier["patient_id"], date(2003, 6, 29), "three_phase__abdomen", random
            )
            slices = formats.write_ct(
                root, study, 7, "ARTERIAL SOFT" if index == 1 else "arterial", hu, random
            )
            if fault != "no outline":
                formats.write_seg(root, slices, labels, random)
            if index % 5 == 0:
                other = anatomy.abdomen(random.uniform(), random)[0]
                formats.write_ct(root, study, 5, "late" if index % 2 else "noncontrast", other, random)
        outcome = {
            "malignant": fault != "benign",
            "vital_status": "dead" if patient.event else "censored",
            "vital_days_after_surgery": 0 if fault == "time zero" else patient.time,
        }
        rows.append(identifier | outcome)
    if layout == "kits19":
        (folder / "data" / "kits.json").write_text(json.dumps(rows, indent=2))
    else:
        pd.DataFrame(rows).to_csv(folder / "C4KC KiTS_Clinical Data_Version 1.csv", index=False)
    return [f"KiTS-{index:05d}" for index in range(len(patients))]


def write_brats(folder: Path, patients: list[Patient], random: np.random.Generator) -> list[str]:
    root, rows = folder / "MICCAI_BraTS2020_TrainingData", []
    for index, (patient, fault) in enumerate(_with_faults(patients, "no flair", "no row")):
        name = f"BraTS20_Training_{index + 1:03d}"
        # The second patient has the oddly named mask. The third has none, so their lesion is central.
        mask = {1: "W39_1998.09.19_Segm.nii", 2: None}.get(index, f"{name}_seg.nii.gz")
        centre = int(random.choice([1, 2, 4, 5])) if mask else anatomy.SLICES // 2
        flair, labels = anatomy.brain(patient.severity, random, centre)
        files: dict[str | None, NDArray] = {
            mask: labels,
            f"{name}_t1.nii.gz": anatomy.brain(random.uniform(), random, centre)[0],
        }
        if fault != "no flair":
            files[f"{name}_flair.nii{'' if index == 1 else '.gz'}"] = flair
        for file, values in files.items():
            if file:
                formats.write_nifti(root / name / file, values, axial_first=False)
        days = patient.time if patient.event or fault else f"ALIVE ({patient.time} days later)"
        if fault != "no row":
            rows.append((name, round(random.uniform(30, 80), 3), days, random.choice(["GTR", "STR", "NA"])))
    table = pd.DataFrame(rows, columns=["Brats20ID", "Age", "Survival_days", "Extent_of_Resection"])
    table.to_csv(root / "survival_info.csv", index=False, lineterminator="\r\n")
    return [row[0] for row in rows[: len(patients)]]
