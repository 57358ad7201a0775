from collections import defaultdict

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import map_coordinates

import qsurv_jax as qs
from data_prep.imaging import brats, covid, find_cohorts, kits, prepare
from data_prep.imaging.download import read_clinical, survey
from data_prep.imaging.headers import Series
from data_prep.imaging.preparation import select


def counts(real_data, rules, scans):
    (path,) = survey(real_data / "imaging").clinical_files(rules.columns)
    cases, skipped = select(rules, read_clinical(path, rules.columns), scans)
    return len(cases), sum(case.event for case in cases.values()), skipped


def indexed_series(path, wanted):
    found = defaultdict(list)
    for row in pd.read_csv(path, keep_default_na=False).itertuples():
        study = (row.StudyInstanceUID, row.StudyDate.replace("-", ""), "", row.StudyDescription)
        own = (row.SeriesInstanceUID, row.SeriesNumber, row.SeriesDescription)
        series = Series(row.PatientID, row.Modality, *study, *own, files=[path])
        if wanted(series):
            found[series.patient].append(series)
    return found


def test_real_clinical_files_are_found(real_data):
    assert find_cohorts(real_data) == ["covid", "kits", "brats"]


def test_real_covid_counts(real_data):
    scans = indexed_series(
        real_data / "imaging/covid_ny_sbu/radiograph_series_index.csv.gz", covid.is_ap_chest
    )
    patients, deaths, skipped = counts(real_data, covid.RULES, scans)
    assert (patients, deaths, len(skipped)) == (1348, 182, 1384 - 1348)


def test_real_kits_counts(real_data):
    series = indexed_series(real_data / "imaging/c4kc_kits/series_index.csv", kits.is_wanted)
    patients, deaths, skipped = counts(
        real_data, kits.RULES, {key: [kits._pair(s)] for key, s in series.items()}
    )
    assert (patients, deaths, len(skipped)) == (189, 21, 210 - 189)


def test_real_brats_counts(real_data):
    scans = {f"BraTS20_Training_{number:03d}": [brats.Scan(None, None)] for number in range(1, 370)}
    patients, deaths, skipped = counts(real_data, brats.RULES, scans)
    assert (patients, deaths, len(skipped)) == (236, 235, 369 - 236)


def test_real_flair_gives_slice_113(real_data, tmp_path):
    folder = real_data / "imaging"
    (tmp_path / "survival_info.csv").symlink_to(folder / "brats2020/survival_info.csv")
    for kind in ("flair", "seg"):
        link = tmp_path / f"BraTS20_Training_084_{kind}.nii.gz"
        link.symlink_to(folder / f"glioma_flair/TCGA-DU-7294_{kind}.nii.gz")
    cohort = prepare("brats", tmp_path, tmp_path / "out", size=240)
    assert cohort.frame[["time", "event"]].to_numpy().tolist() == [[361, 0]]
    plane = nibabel.load(tmp_path / "BraTS20_Training_084_flair.nii.gz").dataobj[:, :, 113].T
    assert_allclose(cohort.read(0)[..., 0], np.clip(plane / np.percentile(plane, 99), 0, 1), atol=1e-6)


def test_real_ct_gives_the_slice_with_the_tumour(real_data):
    volume = qs.images.read_volume(real_data / "imaging/c4kc_kits/C4KC-KiTS")
    labels = nibabel.load(real_data / "imaging/kits19/case_00000/segmentation.nii.gz").dataobj[191:372][::-10]
    pixels, height = kits.largest_slice(volume, (labels == 2).sum(axis=(1, 2)))
    assert height == (372 - 312) / 2 and pixels.shape == (471, 471)  # Instance 312, at 0.5 mm an instance.


@pytest.mark.parametrize("step", [0.4, 0.7, 1, 2.5, 5])
def test_one_slice_equals_resampling_the_whole_volume(step):
    random = np.random.default_rng(0)
    values, areas = random.uniform(-300, 400, (9, 4, 6)).astype(np.float32), random.permutation(9)
    pixels, height = kits.largest_slice(qs.images.Volume(values, np.diag([step, 2, 2, 1.0])), areas)
    heights = np.arange(round(8 * step) + 1) / step
    grid = np.meshgrid(heights, np.arange(8) / 2 - 0.25, np.arange(12) / 2 - 0.25, indexing="ij")
    resampled = map_coordinates(values, grid, order=1, mode="nearest")
    resampled_areas = map_coordinates(areas, [heights - 1e-9], order=0, mode="nearest")
    assert resampled_areas[height] == resampled_areas.max()
    assert_allclose(pixels, (resampled[height].clip(-160, 240) + 160) / 400, atol=1e-5)


def test_the_earlier_of_equally_near_studies():
    row = {"last.status": "deceased", "visit_start_datetime": "1/5/1901", "length_of_stay": "10"}
    scans = [Series("A", "CR", day, f"1901010{day}", "", "CHEST AP", day, 1, "AP") for day in "6148"]
    assert covid.case(row, scans)[:2] == (11, True)
    with pytest.raises(qs.InputError, match="'transferred'"):
        covid.case(row | {"last.status": "transferred"}, scans)
