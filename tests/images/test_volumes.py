import itertools
import shutil

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import zoom

import qsurv_jax as qs
from qsurv_jax.images import Volume, read_image, read_segmentation, read_volume

VALUES = np.random.default_rng(0).integers(-500, 500, (4, 5, 7)).astype(np.int16)
AFFINE = np.array([[0, 0, 0.5, 10], [0, 2, 0, 20], [3, 0, 0, 30], [0, 0, 0, 1]])
POSITIONS = [(10, 20, 30 + 3 * index) for index in range(4)]


def stored_forms(values):
    """The same scan in each of the 48 orders and directions of its axes."""
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        affine = AFFINE.copy()
        for axis in np.flatnonzero(np.array(signs) < 0):
            affine[:, 3] += affine[:, axis] * (values.shape[axis] - 1)
            affine[:, axis] *= -1
        yield (
            values[tuple(slice(None, None, sign) for sign in signs)].transpose(order),
            affine[:, [*order, 3]],
        )


def tall(plane):
    """Over its own range, with rows 2 mm apart drawn at the columns' 0.5 mm."""
    return zoom((plane - plane.min()) / np.ptp(plane), (4, 1), order=1, mode="nearest", grid_mode=True)[
        ..., None
    ]


def write_nifti(path, values, affine=AFFINE):
    nibabel.save(nibabel.Nifti1Image(values, np.diag([-1, -1, 1, 1]) @ affine), path)
    return path


def test_every_nifti_orientation_gives_one_volume_and_one_slice(tmp_path):
    for values, affine in stored_forms(VALUES):
        path = write_nifti(tmp_path / "a.nii", values, affine)
        volume = read_volume(path)
        assert_array_equal(volume.values, VALUES)
        assert_allclose(volume.affine, AFFINE)
        assert_allclose(read_image(path), tall(VALUES[2]), atol=1e-6)


def test_dicom_orientations_give_the_same_volume(tmp_path, write_series):
    for index, (values, affine) in enumerate(itertools.islice(stored_forms(VALUES), 0, None, 5)):
        positions = [affine[:3, 3] + step * affine[:3, 0] for step in range(len(values))]
        spacing = np.linalg.norm(affine[:3, 1:3], axis=0)
        cosines = [*affine[:3, 2] / spacing[1], *affine[:3, 1] / spacing[0]]
        rescale = {"RescaleSlope": 2, "RescaleIntercept": -7}
        volume = read_volume(
            write_series(tmp_path / str(index), values, positions, cosines, spacing, **rescale)
        )
        assert_array_equal(volume.values, VALUES * 2 - 7)
        assert_allclose(volume.affine, AFFINE)
        assert_allclose(volume.spacing, [3, 2, 0.5])


def test_a_series_folder_may_hold_copies_scouts_and_notes(tmp_path, write_series, write_dicom):
    write_series(tmp_path, VALUES, POSITIONS)
    shutil.copy(tmp_path / "IM0", tmp_path / "copy")
    write_dicom(tmp_path / "scout", VALUES[0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    (tmp_path / "LICENSE").write_text("terms")
    assert_array_equal(read_volume(tmp_path).values, VALUES)
    assert_allclose(
        read_image(tmp_path)[..., 0], (VALUES[2] - VALUES[2].min()) / np.ptp(VALUES[2]), atol=1e-6
    )


def test_a_missing_slice_is_interpolated_with_a_warning(tmp_path, write_series):
    heights = [0, 2, 4, 8, 10]
    write_series(tmp_path, [np.full((2, 2), z) for z in heights], [(0, 0, z) for z in heights])
    with pytest.warns(qs.DataWarning, match="unevenly"):
        assert_allclose(read_volume(tmp_path).values[:, 0, 0], [0, 2, 4, 6, 8, 10])


def test_ambiguous_and_damaged_series_are_refused(tmp_path, write_series):
    with pytest.raises(qs.InputError, match="no DICOM image"):
        read_volume(tmp_path)
    with pytest.raises(qs.InputError, match="one position"):
        read_volume(write_series(tmp_path / "phases", VALUES, POSITIONS[:2] * 2))
    other = write_series(tmp_path / "other", VALUES, POSITIONS, SeriesInstanceUID="1.2.4")
    with pytest.raises(qs.InputError, match="2 DICOM series"):
        read_volume(tmp_path)
    (other / "IM2").write_bytes((other / "IM2").read_bytes()[:-10])
    with pytest.raises(qs.InputError, match="IM2"):
        read_volume(other)


def test_unusable_nifti_is_refused(tmp_path):
    with pytest.raises(qs.InputError, match="three axes"):
        read_volume(write_nifti(tmp_path / "a.nii", np.zeros((2, 2, 2, 3), np.uint8)))
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(qs.InputError, match="8,000,000,000 voxels"):
        read_image(tmp_path / "huge.nii")


def test_flat_and_padded_nifti_shapes(tmp_path):
    assert read_image(write_nifti(tmp_path / "a.nii", VALUES[0], np.eye(4))).shape == (7, 5, 1)
    assert read_image(write_nifti(tmp_path / "a.nii", VALUES[..., None])).shape == (20, 7, 1)


def test_a_cropped_and_turned_mask_is_placed_by_position(tmp_path):
    labels = np.zeros(VALUES.shape, np.uint8)
    labels[:3, :4, :5] = VALUES[:3, :4, :5] % 3
    for values, affine in itertools.islice(stored_forms(labels[:3, :4, :5]), 0, None, 7):
        segments = read_segmentation(write_nifti(tmp_path / "m.nii", values, affine), Volume(VALUES, AFFINE))
        assert_array_equal(segments[1].mask + 2 * segments[2].mask, labels)


def test_masks_that_do_not_belong_are_refused(tmp_path):
    volume, far = Volume(VALUES, AFFINE), AFFINE.copy()
    far[2, 3] = 900
    with pytest.raises(qs.InputError, match="outside the volume"):
        read_segmentation(write_nifti(tmp_path / "m.nii", np.ones((2, 2, 2), np.uint8), far), volume)
    with pytest.raises(qs.InputError, match="whole numbers"):
        read_segmentation(write_nifti(tmp_path / "m.nii", VALUES / 7), volume)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_segmentations_written_by_highdicom(tmp_path, write_series, kind):
    import highdicom
    from pydicom.sr.coding import Code

    blank = "PatientID PatientName PatientBirthDate PatientSex AccessionNumber StudyID StudyDate StudyTime"
    header = dict.fromkeys(blank.split(), "") | {"StudyInstanceUID": "1.2", "FrameOfReferenceUID": "1.5"}
    write_series(tmp_path, VALUES, POSITIONS, SliceThickness=6, **header)
    sources = sorted(map(pydicom.dcmread, tmp_path.iterdir()), key=lambda item: item.ImagePositionPatient[2])
    masks = np.stack([VALUES > 0, VALUES < -200 if kind == "LABELMAP" else VALUES % 2 == 0], axis=-1)
    masks[1] = False
    tissue = Code("85756007", "SCT", "Tissue")
    descriptions = [highdicom.seg.SegmentDescription(n, f"S{n}", tissue, tissue, "MANUAL") for n in (1, 2)]
    arguments = (sources, masks, kind, descriptions, "1.2.9", 2, "1.2.9.1", 1, "test", "test", "1", "1")
    highdicom.seg.Segmentation(*arguments).save_as(tmp_path / "seg")

    volume = read_volume(tmp_path)
    segments = read_segmentation(tmp_path / "seg", volume)
    assert [segment.name for segment in segments.values()] == ["S1", "S2"]
    assert_array_equal(np.stack([segment.mask for segment in segments.values()], axis=-1), masks)
    with pytest.raises(qs.InputError, match="another frame of reference"):
        read_segmentation(tmp_path / "seg", Volume(volume.values, volume.affine, "1.6"))
    with pytest.raises(qs.InputError, match="not a segmentation"):
        read_segmentation(tmp_path / "IM0", volume)


@pytest.mark.parametrize("name", ["liver.dcm", "partial_overlaps.dcm"])
def test_real_segmentations_agree_with_the_slices_they_cite(real_data, name):
    folder = real_data / "imaging/dicom_seg_liver"
    segments = read_segmentation(folder / name, read_volume(folder / "ct"))
    slices = sorted(map(pydicom.dcmread, (folder / "ct").iterdir()), key=lambda s: s.ImagePositionPatient[2])
    order = [item.SOPInstanceUID for item in slices]
    dataset = pydicom.dcmread(folder / name)
    for group, frame in zip(dataset.PerFrameFunctionalGroupsSequence, dataset.pixel_array, strict=True):
        cited = group.DerivationImageSequence[0].SourceImageSequence[0].ReferencedSOPInstanceUID
        mask = segments[group.SegmentIdentificationSequence[0].ReferencedSegmentNumber].mask
        assert_array_equal(mask[order.index(cited)], frame)
    assert sum(segment.mask.sum() for segment in segments.values()) == dataset.pixel_array.sum()


def test_real_ct_and_flair(real_data):
    ct = read_volume(real_data / "imaging/c4kc_kits/C4KC-KiTS")
    assert ct.values.shape == (19, 512, 512) and ct.values.min() == -1024
    assert_allclose(ct.spacing, [5, 0.92, 0.92], atol=1e-3)
    stem = real_data / "imaging/glioma_flair/TCGA-DU-7294"
    segments = read_segmentation(f"{stem}_seg.nii.gz", read_volume(f"{stem}_flair.nii.gz"))
    areas = (segments[1].mask | segments[2].mask).sum(axis=(1, 2))
    assert (areas.argmax(), areas.max()) == (113, 937)


def test_a_multi_frame_file_is_stacked_by_position(tmp_path, write_dicom):
    def item(**attributes):
        dataset = pydicom.Dataset()
        dataset.update(attributes)
        return dataset

    order = [2, 0, 3, 1]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[2, 0.5])],
        PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleIntercept=-7)],
    )
    frames = [item(PlanePositionSequence=[item(ImagePositionPatient=list(POSITIONS[at]))]) for at in order]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    volume = read_volume(write_dicom(tmp_path / "a", VALUES[order], **groups))
    assert_array_equal(volume.values, VALUES - 7)
    assert_allclose(volume.affine, AFFINE)
