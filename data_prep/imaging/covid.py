"""COVID-19-NY: the AP chest radiograph nearest the visit, and days from it to death or discharge."""

import re
from datetime import date, datetime
from functools import partial

import qsurv_jax as qs
from data_prep.imaging.download import Download
from data_prep.imaging.headers import Series, find_series
from data_prep.imaging.rules import Case, Picture, Row, Rules, coded, number, positive


def find_scans(download: Download) -> dict[str, list[Series]]:
    return find_series(download.dicom, is_ap_chest)


def is_ap_chest(series: Series) -> bool:
    """Abdominal films are AP too, and a study called AP may hold PA and lateral views."""
    views = set(_words(f"{series.description} {series.view}").split())
    chest = " CHEST AP " in f" {_words(series.study_description)} "
    return series.modality in ("CR", "DX") and chest and not views & {"PA", "LATERAL", "LL", "RL"}


def case(row: Row, scans: list[Series]) -> Case:
    died = coded(row, "last.status", {"deceased": True, "discharged": False})
    stay = number(row["length_of_stay"], "length_of_stay")
    visit = _date(row["visit_start_datetime"])
    if visit is None:
        raise qs.InputError(f"visit_start_datetime is {row['visit_start_datetime']!r}, not a date")
    dated = [((day - visit).days, series) for series in scans if (day := _date(series.study_date))]
    if not dated:
        raise qs.InputError("no AP chest radiograph")
    # Of equally near studies, the earlier.
    offset, nearest = min(dated, key=lambda item: (abs(item[0]), item[0], item[1].study_time, item[1].study))
    study = [series for day, series in dated if (day, series.study) == (offset, nearest.study)]
    return Case(positive(stay - offset), died, partial(_first_image, study, offset))


def _first_image(study: list[Series], offset: int) -> Picture:
    """The first image of the study that can be read, by series number."""
    errors = []
    for series in sorted(study, key=lambda series: (series.number, series.uid)):
        for path in series.files:
            try:
                return Picture(qs.images.read_image(path), path, f"day {offset:+d}")
            except qs.InputError as error:
                errors.append(error)
    raise errors[0]


def _words(text: str) -> str:
    return " ".join(re.findall("[A-Z]+", text.upper()))


def _date(text: str) -> date | None:
    for form in ("%m/%d/%Y", "%Y%m%d", "%Y-%m-%d"):
        try:
            return datetime.strptime(text.partition(" ")[0], form).date()
        except ValueError:
            continue
    return None


RULES = Rules(
    title="COVID-19-NY",
    clinical_file="deidentified_overlap_tcia.csv.cleaned.csv_20210806.csv",
    columns=("to_patient_id", "last.status", "visit_start_datetime", "length_of_stay"),
    find_scans=find_scans,
    case=case,
)
