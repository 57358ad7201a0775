import struct
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import qsurv_jax as qs
from qsurv_jax.images import read_image

RGB = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
RAMP = np.add.outer(np.linspace(0, 0.5, 16), np.linspace(0, 0.5, 24))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_every_bit_and_is_laid_over_black(tmp_path, dtype, channels):
    top = np.iinfo(dtype).max
    pixels = np.random.default_rng(1).integers(0, top, (6, 9, channels), dtype=dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    expected = pixels / top
    if channels in (2, 4):
        expected = expected[..., :-1] * expected[..., -1:]
    image = read_image(tmp_path / "a.png")
    assert image.dtype == np.float32
    assert_allclose(image, expected, atol=2e-7)


@pytest.mark.parametrize(("bits", "lossless"), [(8, False), (12, False), (16, True)])
def test_jpeg_is_scaled_by_its_depth(tmp_path, bits, lossless):
    pixels = np.rint(RAMP * (2**bits - 1)).astype(np.uint8 if bits == 8 else np.uint16)
    data = imagecodecs.jpeg8_encode(
        pixels, level=None if lossless else 98, lossless=lossless, bitspersample=bits
    )
    (tmp_path / "a.jpg").write_bytes(data)
    assert_allclose(read_image(tmp_path / "a.jpg")[..., 0], RAMP, atol=1e-5 if lossless else 0.01)
    (tmp_path / "a.jpg").write_bytes(data[:-20])
    with pytest.raises(qs.InputError, match=r"a\.jpg.*truncated"):
        read_image(tmp_path / "a.jpg")


def test_palette_with_a_transparent_entry(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(tmp_path / "a.png", transparency=1)
    assert_array_equal(read_image(tmp_path / "a.png"), [[[1, 0, 0], [0, 0, 0], [0, 0, 1]]])


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_grey_stored_as_rgb_is_one_channel(tmp_path, suffix):
    Image.fromarray(RGB[..., 0]).convert("RGB").save(tmp_path / f"a.{suffix}")
    assert read_image(tmp_path / f"a.{suffix}").shape == (6, 9, 1)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_exif_orientation_agrees_with_pillow(tmp_path, suffix):
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        Image.fromarray(RGB).save(tmp_path / f"a.{suffix}", exif=exif)
        with Image.open(tmp_path / f"a.{suffix}") as image:
            expected = np.asarray(ImageOps.exif_transpose(image)) / 255
        assert_allclose(read_image(tmp_path / f"a.{suffix}"), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.dcm", "a.nii", "a.nii.gz"])
@pytest.mark.parametrize("content", [None, b"", b"patient,time\n" * 50])
def test_missing_empty_and_foreign_files_are_named(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(qs.InputError, match=name):
        read_image(tmp_path / name)


@pytest.mark.parametrize("path", [None, float("nan"), ""])
def test_an_empty_cell_is_not_a_path(path):
    with pytest.raises(qs.InputError, match="not the path"):
        read_image(path)


def test_size_is_refused_from_the_header(tmp_path):
    png = bytearray(imagecodecs.png_encode(RGB))
    png[16:24] = struct.pack(">II", 20_000, 20_000)
    jpeg = bytearray(imagecodecs.jpeg8_encode(RGB))
    start = jpeg.index(b"\xff\xc0") + 5
    jpeg[start : start + 4] = struct.pack(">HH", 20_000, 20_000)
    for data in (png, jpeg):
        (tmp_path / "huge").write_bytes(data)
        with pytest.raises(qs.InputError, match="400,000,000 pixels"):
            read_image(tmp_path / "huge")


def test_real_radiographs(real_data):
    paths = sorted((real_data / "imaging/hannover_cxr/png").glob("*.png"))
    assert qs.images.image_shape(read_image, paths) == (224, 1)
    assert qs.images.image_shape(read_image, paths, most=512) == (256, 1)


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


def test_without_the_extra_the_error_says_what_to_install():
    result = python("import sys; sys.modules['pydicom'] = None; import qsurv_jax as qs; qs.images")
    assert 'pip install "qsurv-jax[imaging]"' in result.stderr


def test_reading_a_png_loads_no_heavy_package(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    code = "import sys, qsurv_jax as qs; qs.images.read_image(sys.argv[1]); print(*sys.modules)"
    loaded = set(python(code, tmp_path / "a.png").stdout.split())
    assert "PIL" in loaded
    assert not loaded & {"jax", "grain", "pydicom", "nibabel", "scipy", "imagecodecs"}
