"""`embed` with a function of one's own: the column, the images that the function sees, and the store."""

import os
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import qsurv_jax as qs
from tests.images.files import dicom, nifti

PROBES = 8
"""The made-up images that each call gives a function, in batches of at least four."""


@pytest.fixture
def embed(tmp_path):
    return partial(qs.embed, cache=tmp_path / "store", progress=False)


def write(path, level):
    """A picture with these means of red, green and blue: level, twice that, and 127.5."""
    pixels = np.full((8, 8, 3), [level, 2 * level, 0], np.uint8)
    pixels[:4, :, 2] = 255
    Image.fromarray(pixels).save(path)
    return str(path)


@pytest.fixture
def paths(tmp_path):
    return [write(tmp_path / f"{level}.bmp", level) for level in range(20)]


def truth(levels):
    return np.array([[level, 2 * level, 127.5] for level in levels]) / 255


def means(images):
    return images.mean(axis=(1, 2), dtype=float)


class Counted:
    """`means`, which counts its images and can be interrupted."""

    def __init__(self, stop_at=None):
        self.images = 0
        self.stop_at = stop_at

    def __call__(self, images):
        if self.images == self.stop_at:
            raise KeyboardInterrupt
        self.images += len(images)
        return means(images)


def test_the_column_has_the_frames_index_and_its_gaps(embed, paths):
    frame = pd.DataFrame({"path": [paths[3], None, paths[1], "", np.nan, paths[3]]}, index=list("fbbxyz"))
    frame["x"] = embed(frame.path, means)
    assert frame.x.isna().tolist() == [False, True, False, True, True, False]
    assert_allclose(np.stack(frame.x.dropna().tolist()), truth([3, 1, 3]), atol=1e-6)
    assert frame.x.iloc[0].dtype == np.float32
    assert embed([], means).shape == (0,)
    assert embed([None], means).tolist() == [None]


def test_lists_of_paths_give_matrices(embed, paths):
    column = embed(
        [paths[:7], None, np.array(paths[7:9]), paths[9]],
        jax.jit(lambda x: x.mean(axis=(1, 2))),
        batch_size=4,
        image_size=8,
    )
    assert column[1] is None
    for row, levels in [(0, range(7)), (2, [7, 8]), (3, [9])]:
        assert column[row].shape == (len(levels), 3)
        assert_allclose(column[row], truth(levels), atol=1e-6)


def test_a_polars_column_of_lists(embed, paths):
    column = embed(pl.Series([paths[:2], None]), means)
    assert_allclose(column[0], truth([0, 1]), atol=1e-6)
    assert column[1] is None


def test_scans_are_windowed_masked_and_not_served_under_other_choices(embed, tmp_path):
    values = np.random.default_rng(0).uniform(-1000, 400, (5, 16, 16)).astype(np.float32)
    outline = np.zeros(values.shape, np.uint8)
    outline[1, 4:9, 4:9] = 1
    scan = nifti(tmp_path / "ct.nii.gz", values)
    mask = nifti(tmp_path / "mask.nii.gz", outline)
    picture = dicom(tmp_path / "slice.dcm", values[0].astype(np.int16), Modality="CT")

    def check(path, keywords, image):
        found = embed([path], lambda images: images.reshape(len(images), -1), image_size=16, **keywords)
        assert_array_equal(found[0], qs.images.fit_square(image, 16, 3).ravel())

    for window in ("lung", "bone", (0, 100)):
        for path in (scan, picture):
            check(path, {"window": window}, qs.images.read_image(path, window=window))
    windows = ["lung", "bone", "liver"]
    check(scan, {"window": windows}, qs.images.read_image([scan] * 3, window=windows))
    for crop in (False, True):
        check(scan, {"mask": [mask], "crop": crop}, qs.images.read_image(scan, mask=mask, crop=crop))
    nifti(mask, np.roll(outline, 2, axis=0))
    check(scan, {"mask": [mask]}, qs.images.read_image(scan, mask=mask))


def test_a_readers_arrays_reach_a_function_as_they_are(embed):
    volumes = np.random.default_rng(0).normal(0, 500, (6, 3, 4, 5)).astype(np.float32)
    for _ in range(2):
        column = embed(range(6), lambda batch: batch.max(axis=(2, 3)), image_reader=volumes.__getitem__)
        assert_array_equal(np.stack(column), volumes.max(axis=(2, 3)))
        volumes[2] += 1
    with pytest.raises(qs.InputError, match=r"Row 1: It has shape \(3, 3\)"):
        embed([2, 3], lambda batch: batch[:, 0], image_reader=np.eye)
    with pytest.raises(qs.InputError, match=r"Row 1: IndexError"):
        embed([0, 9], means, image_reader=volumes.__getitem__)


def test_reading_stays_a_few_batches_ahead(embed):
    read = []
    ahead = []
    counted = Counted()

    def reader(key):
        read.append(key)
        return np.full((2, 2, 1), key)

    def encoder(images):
        ahead.append(len(read) - counted.images)
        return counted(images)

    embed(range(500), encoder, image_reader=reader, batch_size=4, cache=False)
    assert max(ahead) <= 20


def test_an_interrupted_call_goes_on(embed, paths):
    with pytest.raises(KeyboardInterrupt):
        embed(paths, Counted(stop_at=PROBES + 12), batch_size=4)
    for left in (8, 0):
        encoder = Counted()
        assert_allclose(
            np.stack(embed(paths[::-1], encoder, batch_size=4)), truth(range(20))[::-1], atol=1e-6
        )
        assert encoder.images == PROBES + left


def test_unreadable_files_are_named_and_the_rest_are_stored(embed, paths, tmp_path):
    (tmp_path / "2.bmp").write_bytes(b"BM")
    (tmp_path / "13.bmp").unlink()
    bags = pd.Series([paths[:10], paths[10:]], index=["Ann", "Bo"])
    with pytest.raises(qs.InputError, match=r"(?s)2 of the 20.*Row Ann, image 3: .*2\.bmp.*Row Bo, image 4"):
        embed(bags, Counted())
    with pytest.raises(qs.InputError, match="The rest were not tried"):
        embed(bags, Counted(), cache=False)
    for level in (2, 13):
        write(paths[level], level)
    encoder = Counted()
    assert_allclose(np.vstack(embed(bags, encoder).tolist()), truth(range(20)), atol=1e-6)
    assert encoder.images == PROBES + 2


def test_a_changed_file_is_read_again_whatever_its_size_and_date(embed, paths, tmp_path):
    embed(paths, means)
    before = (tmp_path / "5.bmp").stat()
    write(paths[5], 99)
    os.utime(paths[5], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_allclose(embed(paths, means)[5], truth([99])[0], atol=1e-6)


def test_a_changed_function_is_not_served_from_the_store(embed, paths):
    weights = np.eye(3)

    def projected(images):
        return means(images) @ weights

    embed(paths, projected)
    weights[0, 0] = 1.001
    assert_allclose(np.stack(embed(paths, projected)), truth(range(20)) @ weights, atol=1e-6)

    # These differ only on one picture, which no made-up image is like.
    def without(images, red):
        return means(images) * (np.abs(means(images)[:, :1] - red) > 1e-4)

    def helper(images):
        return without(images, 3 / 255)

    def encoder(images):
        return helper(images)

    for level in (1, 2):
        assert not embed(paths, partial(without, red=level / 255))[level].any()
    assert not embed(paths, encoder)[3].any()

    def helper(images):  # noqa: F811
        return without(images, 4 / 255)

    assert not embed(paths, encoder)[4].any()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-3],
        lambda data: data[:-12] + b"\1" * 12,
        lambda data: data.replace(b"<f4", b"<i4"),
        lambda _: b"",
    ],
)
def test_a_damaged_store_is_computed_again(embed, paths, tmp_path, damage):
    embed(paths, Counted())
    (file,) = tmp_path.glob("store/v1-*/*.npy")
    file.write_bytes(damage(file.read_bytes()))
    for is_mended in (False, True):
        encoder = Counted()
        assert_allclose(np.stack(embed(paths, encoder)), truth(range(20)), atol=1e-6)
        assert (encoder.images == PROBES) == is_mended


def test_a_store_that_cannot_be_written_costs_only_a_warning(embed, paths, tmp_path):
    with pytest.warns(qs.DataWarning, match="cannot be resumed"):
        column = embed(paths, means, cache=tmp_path / "0.bmp" / "store")
    assert_allclose(np.stack(column), truth(range(20)), atol=1e-6)


def test_a_resumed_call_warns_as_the_first_did(embed, paths, tmp_path):
    blank = tmp_path / "blank.png"
    Image.new("L", (8, 8), 255).save(blank)
    values = np.arange(-1000, 24, 16, dtype=np.int16).reshape(8, 8)
    header = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": 0, "WindowCenter": 0}
    scans = [dicom(tmp_path / f"{width}.dcm", values, WindowWidth=width, **header) for width in (400, 900)]
    for _ in range(2):
        with pytest.warns(qs.DataWarning, match="rows 1 are blank"):
            embed([[paths[0], blank], [blank]], means)
        with pytest.warns(qs.DataWarning, match="different windows"):
            embed(scans, means)


def test_progress_is_shown(embed, paths, capsys):
    embed(paths, means, progress=True)
    assert "embedding" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (lambda images: means(images) - means(images).mean(axis=0), "evaluation mode"),
        (lambda images, random=np.random.default_rng(0): random.random((len(images), 3)), "evaluation mode"),  # noqa: B008
        (lambda images: images, "Pool or flatten"),
        (lambda images: means(images)[:1], r"gave shape \(1, 3\)"),
        (lambda images: {"features": images}, "gave a dict"),
        (lambda images: np.where(means(images) == 0, np.nan, 1), "Row 0: .*NaN"),
        (3, "a name, a folder or a function"),
    ],
)
def test_bad_encoders_are_refused(embed, paths, encoder, message):
    with pytest.raises(qs.InputError, match=message):
        embed(paths, encoder, image_size=8)


@pytest.mark.parametrize(
    ("cells", "keywords", "message"),
    [
        ("a.png", {}, "one column or a list"),
        (pd.DataFrame({"path": ["a.png"]}), {}, "one column or a list"),
        ([["a.png"], []], {}, "Rows 1 have an empty list"),
        ([7], {}, "Row 0: 7 is not the path"),
        (["a.png"], {"mask": [None]}, "Rows 0 have an image and no mask"),
        (pd.Series(["a", "b"]), {"mask": pd.Series(["c", "d"], [1, 0])}, "same order"),
        (["a.png"], {"crop": True}, "needs a mask"),
        (["a.png"], {"window": "lung", "image_reader": np.eye}, "in the reader"),
        (["a.png"], {"batch_size": 0}, "batch_size"),
        (["a.png"], {"revision": "main"}, "is a function"),
    ],
)
def test_bad_arguments_are_refused(embed, cells, keywords, message):
    with pytest.raises(qs.InputError, match=message):
        embed(cells, means, **keywords)
