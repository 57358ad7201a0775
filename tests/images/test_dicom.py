from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_windowing

import qsurv_jax as qs
from qsurv_jax.images import read_image

PIXELS = np.random.default_rng(0).integers(0, 4096, (32, 40), dtype=np.uint16)
STRETCHED = ((PIXELS - PIXELS.min()) / np.ptp(PIXELS))[..., None]
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


def edit(path, syntax=None, data=None, **header):
    dataset = pydicom.dcmread(path)
    dataset.update(header)
    if syntax:
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.PixelData = encapsulate([data])
    dataset.save_as(path)
    return path


def test_monochrome1_is_inverted(tmp_path, write_dicom):
    assert_allclose(read_image(write_dicom(tmp_path / "a", PIXELS)), STRETCHED, atol=1e-6)
    inverted = write_dicom(tmp_path / "b", PIXELS, photometric="MONOCHROME1")
    assert_allclose(read_image(inverted), 1 - STRETCHED, atol=1e-6)


@pytest.mark.parametrize("function", ["LINEAR", "LINEAR_EXACT", "SIGMOID"])
def test_rescale_then_first_window_agrees_with_pydicom(tmp_path, write_dicom, function):
    window = {"WindowCenter": [40, 300], "WindowWidth": [400, 1500], "VOILUTFunction": function}
    path = write_dicom(tmp_path / "a", PIXELS, RescaleSlope=0.5, RescaleIntercept=-1024, **window)
    expected = (apply_windowing(PIXELS * 0.5 - 1024, pydicom.dcmread(path)) + 1024) / (65535 * 0.5)
    assert_allclose(read_image(path)[..., 0], expected, atol=1e-6)


def test_voi_lookup_table(tmp_path, write_dicom):
    table = pydicom.Dataset()
    table.add_new("LUTDescriptor", "US", [4, 0, 12])
    table.add_new("LUTData", "US", [0, 4095, 819, 1638])
    path = write_dicom(tmp_path / "a", np.array([[0, 1, 2, 9]], np.uint16), VOILUTSequence=[table])
    assert_allclose(read_image(path).ravel(), [0, 1, 0.2, 0.4], atol=1e-6)


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_compressed_pixels(tmp_path, write_dicom, syntax):
    dataset = pydicom.dcmread(write_dicom(tmp_path / "a", PIXELS))
    dataset.compress(syntax)
    dataset.save_as(tmp_path / "a")
    assert_allclose(read_image(tmp_path / "a"), STRETCHED, atol=1e-6)


def test_lossless_jpeg_with_signed_pixels(tmp_path, write_dicom):
    signed = PIXELS.astype(np.int16) - 2000
    data = imagecodecs.ljpeg_encode(signed.view(np.uint16), bitspersample=16)
    path = edit(write_dicom(tmp_path / "a", signed), uid.JPEGLosslessSV1, data)
    assert_allclose(read_image(path), STRETCHED, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("SC_rgb_jpeg_gdcm.dcm", "SC_rgb_rle.dcm"),
        ("MR_small_bigendian.dcm", "MR_small.dcm"),
        ("MR_small_jp2klossless.dcm", "MR_small_implicit.dcm"),
    ],
)
def test_files_from_other_writers_equal_their_twins(name, twin):
    assert_array_equal(read_image(SAMPLES / name), read_image(SAMPLES / twin))


def test_palette_and_ybr_become_rgb():
    palette = read_image(SAMPLES / "examples_palette.dcm")
    assert palette.shape[2] == 3 and 0.9 < palette.max() <= 1
    ybr, rgb = (read_image(SAMPLES / f"SC_{name}.dcm") for name in ("ybr_full_422_uncompressed", "rgb_rle"))
    assert np.abs(ybr - rgb).mean() < 0.02


def test_a_file_without_preamble(tmp_path, write_dicom):
    dataset = pydicom.Dataset(pydicom.dcmread(write_dicom(tmp_path / "a", PIXELS)))
    dataset.save_as(tmp_path / "old.dcm", implicit_vr=True)
    assert_allclose(read_image(tmp_path / "old.dcm"), STRETCHED, atol=1e-6)


def test_the_middle_of_several_frames(tmp_path, write_dicom):
    frames = np.stack([PIXELS[::-1], PIXELS, PIXELS[:, ::-1]])
    assert_allclose(read_image(write_dicom(tmp_path / "a", frames)), STRETCHED, atol=1e-6)


def test_errors_name_the_file_and_the_cause(tmp_path, write_dicom):
    with pytest.raises(qs.InputError, match=r"film.*MPEG2.*uncompressed"):
        read_image(edit(write_dicom(tmp_path / "film", PIXELS), uid.MPEG2MPML, b"\0\0"))
    with pytest.raises(qs.InputError, match=r"huge.*400,000,000 pixels"):
        read_image(edit(write_dicom(tmp_path / "huge", PIXELS), Rows=20_000, Columns=20_000))
    with pytest.raises(qs.InputError, match="MR_truncated"):
        read_image(SAMPLES / "MR_truncated.dcm")
    with pytest.raises(qs.InputError, match=r"rtplan.*no DICOM image"):
        read_image(SAMPLES / "rtplan.dcm")
