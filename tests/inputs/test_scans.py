"""Scans: every format gives the same voxels, things keep their size, and a fit counts what it sees."""

import subprocess
import sys

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
from pydicom import uid
from scipy.spatial.transform import Rotation
from scipy.stats import spearmanr

import qsurv_jax as qs
from experiments.volumes import phantoms
from tests.images.files import dicom, item, nifti

SPACING = (3, 2, 1.5)
WHOLE = (0, 100)
"""A window that is linear over the values of `block`."""


def block(shape=(8, 12, 16), where=np.s_[1:3, 2:5, 9:13]):
    """By default 24 bright voxels, which at `SPACING` are 216 cubic millimetres."""
    values = np.zeros(shape, np.int16)
    values[where] = 100
    return values


def table(**columns):
    return pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in columns.items()})


def prepared(frame, **choices):
    """The column as a fit makes it, without the training, and its rows' keys."""
    return qs.Scan(**choices).survey(frame, "ct").for_training([frame], progress=False)


def voxels(frame, **choices):
    column, keys = prepared(frame, **choices)
    return np.stack([column.read(key) for key in keys])


def test_every_format_gives_the_same_voxels(tmp_path):
    values = block()
    upright = nifti(tmp_path / "a.nii.gz", values, SPACING)
    nibabel.save(nibabel.load(upright).as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "turned.nii")
    (tmp_path / "series").mkdir()
    plane = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [2, 1.5]}
    for index, pixels in enumerate(values):
        dicom(
            tmp_path / "series" / f"{9 - index}.dcm", pixels, ImagePositionPatient=[0, 0, 3 * index], **plane
        )
    frames = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, -3 * at])]) for at in range(8)]
    enhanced = {"SOPClassUID": uid.EnhancedCTImageStorage, "PerFrameFunctionalGroupsSequence": frames}
    dicom(tmp_path / "enhanced.dcm", values[::-1].copy(), **enhanced, **plane)
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", volume=values.repeat(2, axis=0), spacing=(1.5, 2, 1.5))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("study/ct", data=values.repeat(2, axis=1)).attrs["spacing"] = (3, 1, 1.5)

    read = voxels(table(ct=[*tmp_path.iterdir(), values]), spacing=SPACING, voxel_size=SPACING, window=WHOLE)
    assert len(read) == 8
    np.testing.assert_allclose(read[..., 0], np.broadcast_to(values / 100, read.shape[:4]), atol=1e-6)


@pytest.mark.parametrize("spacing", [0.7, 2.3, 7, (5, 1, 2)])
def test_a_lesion_keeps_its_volume_at_any_spacing(spacing):
    frame = table(
        ct=[block((16, 24, 32), np.s_[7:9, 9:12, 13:17]), block((40, 40, 40), np.s_[11:17, 20:26, 15:21])],
        size=["3 x 2 x 1.5", 1],
    )
    read = voxels(frame, spacing=spacing, voxel_size="size", window=WHOLE)
    np.testing.assert_allclose(read.sum(axis=(1, 2, 3, 4)) * np.full(3, spacing).prod(), 216, rtol=1e-4)


def test_a_tilted_gantry_does_not_enlarge_a_lesion(tmp_path):
    affine = np.diag([2.0, 2, 2, 1])
    affine[1, 2] = 1
    nibabel.save(nibabel.Nifti1Image(block(), affine), tmp_path / "a.nii")
    assert voxels(table(ct=[tmp_path / "a.nii"]), spacing=1, window=WHOLE).sum() == pytest.approx(24 * 8)


def test_stripes_do_not_alias():
    stripes = np.broadcast_to(100.0 * (np.arange(16) % 2), (16, 16, 16))
    read = voxels(table(ct=[stripes * (np.arange(16) < 8)]), voxel_size=1, spacing=4, window=WHOLE)
    np.testing.assert_allclose(read[0, ..., 0], np.broadcast_to([0.5, 0.5, 0, 0], (4, 4, 4)))


def test_the_default_grid_holds_every_field():
    frame = table(
        ct=[np.ones((10, 10, 10)) + block((10, 10, 10), 5)] * 3, size=[(30, 20, 20), 20, (20, 20, 35)]
    )
    column, _ = prepared(frame, voxel_size="size")
    assert column.preparation.spacing == (20, 20, 20)  # Nothing is gained below the scans' own.
    frame["ct"] = [np.ones((100, 100, 100), np.int8) + block((100, 100, 100), 5)] * 3
    column, _ = prepared(frame, voxel_size="size")
    assert 0.9 < np.prod(column.preparation.shape) / 64**3 < 1.3
    assert (np.multiply(column.preparation.shape, column.preparation.spacing) >= [3000, 2000, 3500]).all()


def test_windows_are_channels():
    values = np.full((4, 4, 4), -1000.0)
    values[1, 1, 1:4] = -600, 40, -3024
    frame = table(ct=[values])
    np.testing.assert_allclose(voxels(frame)[0, 1, 1, 1:], [[0.2, 0], [0.52, 0.5], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(
        voxels(frame, window=["lung", (0, 160)])[0, 1, 1, 1:3], [[0.5, 0], [139 / 150, 0.25]]
    )


def test_a_scanners_gain_is_removed_and_lesions_are_not():
    def head(lesion):
        values = np.zeros((16, 16, 16))
        values[2:14, 2:14, 2:14] = 300
        values[4:8, 4:8, 4 : 4 + lesion] = 900
        return values

    read = voxels(table(ct=[head(1), 7 * head(1), head(6) / 50, 3 * head(0)]))
    np.testing.assert_allclose(read[0], read[1], atol=1e-6)
    np.testing.assert_allclose(read[:, 12, 12, 12], [[1 / 3, 0.5]] * 4, atol=1e-6)
    assert (read[..., 0] > 0.9).sum(axis=(1, 2, 3)).tolist() == [16, 16, 96, 0]


def test_lesions_on_a_faint_background_are_not_taken_for_a_gain():
    read = voxels(
        table(
            ct=[2.0 + block((8, 8, 8), np.s_[2:6, 2:6, :depth]) for depth in (1, 2, 8)]
            + [2.0 + block((8, 8, 8), np.s_[3, 3, 3])]
        )
    )
    np.testing.assert_allclose(read[..., 0].max(axis=(1, 2, 3)), 1, atol=0.01)
    assert np.ptp(read[:, 0, 0, 0], axis=0).max() == 0


def test_further_columns_are_laid_on_the_first_by_position(tmp_path):
    def ball(path, affine, shape):
        """Of radius 8 mm, about (3, -4, 2)."""
        affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
        points = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
        values = 100.0 * (np.linalg.norm(points - [3, -4, 2], axis=-1) < 8)
        nibabel.save(nibabel.Nifti1Image(values, affine), path)
        return [path]

    oblique = np.eye(4)
    oblique[:3, :3] = Rotation.from_euler("xz", [20, 30], degrees=True).as_matrix()
    frame = table(
        ct=ball(tmp_path / "a.nii", np.eye(4), (32, 32, 32)),
        t1=ball(tmp_path / "b.nii", np.diag([-0.8, 1.2, 1, 1]), (50, 30, 28)),
        t2=ball(tmp_path / "c.nii", oblique, (40, 40, 40)),
    )
    first, *others = np.moveaxis(voxels(frame, channels=["t1", "T2"], spacing=2, window=WHOLE)[0], 3, 0)
    for other in others:
        assert other.sum() * 8 == pytest.approx(4 / 3 * np.pi * 8**3, rel=0.03)
        assert np.abs(other - first).sum() < 0.2 * first.sum()


def test_a_crop_is_centred_on_the_labelled_part_of_a_mask_on_another_grid(tmp_path):
    values = block((30, 30, 30), np.s_[4:8, 20:24, 10:14])
    values[20:24, 4:8, 4:8] = 100
    labels = np.zeros((24, 50, 30), np.int16)
    labels[8:16, 40:48, 20:28] = 2
    labels[:4, :4, :4] = 1
    frame = table(
        ct=[nifti(tmp_path / "a.nii", values, (2, 2, 2))],
        seg=[nifti(tmp_path / "m.nii", labels, (1, 1, 1), (-0.5, -0.5, -0.5))],
    )
    choices = {"mask": "seg", "spacing": 2, "window": WHOLE}
    expected = block((8, 8, 8), np.s_[2:6, 2:6, 2:6]) / 100
    read = voxels(frame, mask_labels=2, crop=16, **choices)[0]
    np.testing.assert_allclose(read, np.stack([expected, expected], axis=-1), atol=1e-6)
    assert voxels(frame, mask_labels=2, **choices).sum(axis=(0, 1, 2, 3)).tolist() == [64, 64]
    assert voxels(frame, mask_labels=2, crop=False, **choices).sum(axis=(0, 1, 2, 3)).tolist() == [128, 64]
    with pytest.warns(qs.DataWarning, match="several labels"):
        prepared(frame, **choices)
    with pytest.warns(qs.DataWarning, match="beyond the crop"):
        prepared(frame, mask_labels=2, crop=(16, 16, 4), **choices)


def test_only_training_augments_and_it_keeps_every_voxel():
    frame = table(ct=[block(), block((16, 16, 20))])
    column, keys = prepared(frame, voxel_size=1, window=WHOLE)
    drawn = [column.read_for_training(keys[0], 0.5, seed) for seed in range(10)]
    assert len({each.tobytes() for each in drawn}) == 10
    assert all(each.sum() == np.count_nonzero(each) == 24 for each in drawn)
    np.testing.assert_array_equal(column.read_for_training(keys[0], 0.5, None), column.read(keys[0]))
    column, keys = prepared(frame, voxel_size=1, window=WHOLE, augment=False)
    np.testing.assert_array_equal(column.read_for_training(keys[0], 0.5, 1), column.read(keys[0]))


def test_a_larger_field_loses_nothing_in_silence():
    column, keys = prepared(table(ct=[block()]), voxel_size=2, window=WHOLE)
    large = block((30, 30, 30), np.s_[27:29, 1:4, 25:29])
    (key,) = found = column.keys(table(ct=[large]))
    assert column.read(key).sum() == 24
    np.testing.assert_allclose(key.millilitres.sum(), 24 * 8 / 1000)
    np.testing.assert_array_equal(column.features(found), column.features(keys))
    large[1, 1, 1] = 100
    with pytest.warns(qs.DataWarning, match=r"rows 0\) reach beyond the model's field of 16 x 24 x 32 mm"):
        (key,) = column.keys(table(ct=[large]))
    np.testing.assert_allclose(key.millilitres.sum(), 25 * 8 / 1000)


def cut_short(path):
    nifti(path, block())
    path.write_bytes(path.read_bytes()[:600])
    return path


def written(path):
    path.write_text("not a scan")
    return path


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (lambda folder: cut_short(folder / "b.nii"), "damaged"),
        (lambda folder: written(folder / "b.npz"), "damaged"),
        (lambda folder: written(folder / "b.png"), "not a volume"),
        (lambda folder: folder / "absent.nii", "no file"),
        (lambda folder: nifti(folder / "b.nii", block()[:1]), "a picture"),
        (lambda folder: nifti(folder / "b.nii", np.stack([block()] * 2, axis=-1)), "2 channel"),
        (lambda folder: nifti(folder / "b.nii", np.full((8, 8, 8), np.nan)), "only NaN"),
        (lambda folder: nifti(folder / "b.nii", block(), (1000, 1000, 1000)), "Check the spacing"),
        (lambda _: block()[0], r"shape \(12, 16\)"),
        (lambda _: block(), "no voxel size"),
    ],
)
def test_a_bad_scan_is_refused_by_its_row(tmp_path, cell, message):
    good = nifti(tmp_path / "a.nii", block())
    column, _ = prepared(table(ct=[good]))
    with pytest.raises(qs.InputError, match=f"1 of the 2 scans in 'ct'.*\n  Row bad: .*{message}"):
        column.keys(table(ct=[good, cell(tmp_path)]).set_axis(["good", "bad"]))


def test_a_fit_names_the_rows_that_it_cannot_read(tmp_path):
    cells = [nifti(tmp_path / "a.nii", block())] * 19 + [cut_short(tmp_path / "b.nii")]
    frame = table(ct=cells).assign(time=range(1, 21), event=1)
    with pytest.raises(qs.InputError, match=r"1 of the 20 scans.*\n  Row 19: "):
        qs.fit(frame, inputs={"ct": "scan"}, progress=False)
    with pytest.raises(qs.InputError, match=r"20 of the 20 scans.*\n  Row 0: "):
        qs.fit(frame.assign(ct=cells[-1]), inputs={"ct": "scan"}, progress=False)


@pytest.mark.parametrize(
    "choices", [{"spacing": 0}, {"spacing": (1, 2)}, {"crop": 40}, {"voxel_size": -1}, {"network": "resnet"}]
)
def test_bad_choices_are_refused(choices):
    with pytest.raises(qs.InputError, match=next(iter(choices))):
        qs.Scan(**choices)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return phantoms(tmp_path_factory.mktemp("phantoms"), 190, "bright", seed=1, coarseness=2.5)


@pytest.fixture(scope="module")
def model(cohort):
    training = cohort[:160].drop(columns="risk")
    training.loc[:5, "scan"] = None
    scan = qs.Scan(spacing=8, window=["soft-tissue"], network=qs.networks.ResNet3D([8], 0))
    return qs.fit(training, inputs={"scan": scan}, epochs=3, ensemble=1, progress=False)


def test_risk_follows_the_volume_of_lesions(model, cohort):
    new = cohort[160:]
    survival = np.asarray(model.survival(new, [20]))[:, 0]
    assert spearmanr(-survival, new["risk"]).statistic > 0.7
    assert model.was_fitted_on(cohort[150:170]).tolist() == [True] * 10 + [False] * 10


def test_scans_in_other_units_are_noticed(model, cohort, tmp_path):
    image = nibabel.load(cohort["scan"][160])
    nibabel.save(nibabel.Nifti1Image(image.get_fdata() + 1024, image.affine), tmp_path / "raw.nii")
    with pytest.warns(qs.DataWarning, match="differ in intensity"):
        model.survival(table(scan=[tmp_path / "raw.nii"]), [20])


def test_a_saved_model_predicts_alike_and_loads_without_the_imaging_extra(model, cohort, tmp_path):
    model.save(tmp_path / "model")
    new = cohort[160:165]
    np.testing.assert_array_equal(qs.load(tmp_path / "model").survival(new, [20]), model.survival(new, [20]))
    script = (
        "import sys; sys.modules['nibabel'] = sys.modules['pydicom'] = None\n"
        "import qsurv_jax as qs; print(qs.load(sys.argv[1]).summary())"
    )
    result = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "model"], capture_output=True, text=True
    )
    assert "voxels of 8 x 8 x 8 mm" in result.stdout, result.stderr


def test_a_cox_model_reads_a_scans_millilitres(cohort):
    training, new = cohort[:100].drop(columns="risk"), cohort[160:]
    scan = qs.Scan(spacing=8, window=["soft-tissue"])
    cox = qs.fit_reference(training, method="penalised-cox", inputs={"scan": scan})
    assert spearmanr(-cox.survival(new, [20])[:, 0], new["risk"]).statistic > 0.7
