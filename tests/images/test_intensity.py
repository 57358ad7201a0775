"""From stored values to [0, 1]: windows, padding, lookup tables and polarity."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import qsurv_jax as qs
from qsurv_jax.images import read_image, read_volume
from tests.images.files import HOUNSFIELD, RAMP, chest, dicom, nifti, table, tiff


def grey(path, **keywords):
    return read_image(path, **keywords)[..., 0]


def ct_files(folder, values):
    shifted = (values.astype(int) + 4000).astype(np.uint16)
    yield dicom(folder / "a.dcm", values, **HOUNSFIELD)
    yield dicom(folder / "b.dcm", shifted, **HOUNSFIELD | {"RescaleIntercept": -4000})
    yield dicom(folder / "exported.dcm", values)
    yield nifti(folder / "a.nii.gz", np.stack([values] * 3))
    yield tiff(folder / "a.tif", values.tobytes(), values.shape, 16, sample_format=2)


@pytest.mark.parametrize(
    ("window", "low", "high"),
    [(None, -1000, 1000), ("Soft tissue", -160, 240), ("lung", -1350, 150), ([0, 900], 0, 900)],
)
@pytest.mark.parametrize("stray", [3071, -1024, -2000, -3024])
def test_ct_has_one_window_in_every_format_whatever_its_extremes(tmp_path, window, low, high, stray):
    values = chest()
    values[:5] = stray
    for path in ct_files(tmp_path, values):
        assert_allclose(grey(path, window=window), np.interp(values, [low, high], [0, 1]), atol=1e-6)


def test_a_chosen_window_replaces_the_header_s(tmp_path):
    path = dicom(tmp_path / "a", chest(), **HOUNSFIELD, WindowCenter=-600, WindowWidth=1500)
    assert grey(path, window="abdomen")[32, 32] == 0.5


def test_a_stray_voxel_does_not_move_a_scan_s_own_range(tmp_path):
    values = np.random.default_rng(0).integers(0, 800, (1, 64, 64)).astype(np.float32)
    expected = values[0] / values.max()
    values[0, 0, :2], values[0, 1] = (30_000, np.nan), -32768
    expected[0, :2], expected[1] = (1, 0), 0
    assert_allclose(grey(nifti(tmp_path / "a.nii", values)), expected, atol=1e-6)


def test_a_window_on_a_picture_is_in_its_stored_levels(tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "a.png")
    assert_allclose(grey(tmp_path / "a.png", window=(0, 4095)), RAMP / 4095, atol=1e-6)


@pytest.mark.parametrize(
    ("window", "message"),
    [("lungs", "Did you mean 'lung'"), ((400, 40), "lower value"), (40, "two numbers"), ((0, np.nan), "two")],
)
def test_bad_windows(window, message):
    with pytest.raises(qs.InputError, match=message):
        read_image("a.png", window=window)


def test_windows_that_cannot_be_meant(tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "a.png")
    scans = dicom(tmp_path / "a", chest(), Modality="MR"), nifti(tmp_path / "a.nii", RAMP[None])
    for path in (tmp_path / "a.png", *scans):
        with pytest.raises(qs.InputError, match="not a CT scan"):
            read_image(path, window="lung")
    with pytest.warns(qs.DataWarning, match=r"level and a width, give \(-160, 240\)"):
        read_image(scans[0], window=(40, 400))


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
@pytest.mark.parametrize(
    ("padding", "elements"),
    [
        (-2000, [("PixelPaddingValue", "SS", -2000)]),
        (-2000, [("PixelPaddingValue", "US", 2**16 - 2000)]),
        (9000, [("PixelPaddingValue", "SS", 9500), ("PixelPaddingRangeLimit", "SS", 8000)]),
    ],
)
def test_padding_is_black_and_outside_the_range(tmp_path, photometric, padding, elements):
    values = RAMP.astype(np.int16)
    values[:2] = padding
    rescale = {"Modality": "MR", "RescaleSlope": 3, "RescaleIntercept": 5}
    image = grey(dicom(tmp_path / "a", values, photometric, elements, **rescale))
    assert not image[:2].any()
    assert_allclose(image[2:], abs((photometric == "MONOCHROME1") - RAMP[2:] / 4095), atol=1e-6)


@pytest.mark.parametrize(
    ("bits", "form"), [(8, "US"), (8, "OW"), (8, "packed"), (10, "US"), (12, "OW"), (14, "US"), (16, "OW")]
)
@pytest.mark.parametrize("sequence", ["ModalityLUTSequence", "VOILUTSequence", "PresentationLUTSequence"])
def test_lookup_tables_of_any_depth(tmp_path, sequence, bits, form):
    entries = np.rint(np.linspace(0, 1, 4096) ** 2 * (2**bits - 1))
    path = dicom(tmp_path / "a", RAMP, **{sequence: table(entries, 0, bits, form)})
    assert_allclose(grey(path), entries[RAMP] / (2**bits - 1), atol=1e-6)


def test_tables_that_start_below_zero_fill_16_bits_or_are_cut_short(tmp_path):
    below = table(np.arange(256), first=-128, bits=8)
    path = dicom(tmp_path / "a", chest(), **HOUNSFIELD, VOILUTSequence=below)
    assert_allclose(grey(path), np.clip(chest() + 128, 0, 255) / 255, atol=1e-6)
    full = table(np.arange(2**16)[::-1], form="OW")
    assert_allclose(grey(dicom(path, RAMP, VOILUTSequence=full)), 1 - RAMP / 65535, atol=1e-6)
    full[0].LUTData = full[0].LUTData[:100]
    with pytest.raises(qs.InputError, match="50 of its 65536 entries"):
        read_image(dicom(path, RAMP, VOILUTSequence=full))


def test_a_volume_goes_through_a_12_bit_modality_table(tmp_path, write_series):
    lookup = table(4095 - np.arange(4096), bits=12)
    write_series(tmp_path, [RAMP, RAMP], [(0, 0, 0), (0, 0, 1)], ModalityLUTSequence=lookup)
    assert_array_equal(read_volume(tmp_path).values[1], 4095 - RAMP)


@pytest.mark.parametrize(("bits", "dtype"), [(8, "u1"), (16, "<u2")])
def test_a_long_palette_on_a_dark_picture(tmp_path, bits, dtype):
    colours = np.outer([1, 0.5, 0.25], np.arange(8192) ** 2 / 8191**2 * (2**bits - 1)).astype(dtype)
    elements = []
    for name, entries in zip(("Red", "Green", "Blue"), colours, strict=True):
        elements += [(f"{name}PaletteColorLookupTableDescriptor", "US", [8192, 0, bits])]
        elements += [(f"{name}PaletteColorLookupTableData", "OW", entries.tobytes())]
    for stored in (RAMP, RAMP // 9 if bits == 16 else RAMP):
        image = read_image(dicom(tmp_path / "a", stored, "PALETTE COLOR", elements))
        assert_allclose(image, colours.T[stored] / (2**bits - 1), atol=1e-6)


@pytest.mark.parametrize("window", [None, (0, 4095)])
@pytest.mark.parametrize(
    ("photometric", "header"),
    [
        ("MONOCHROME1", {}),
        ("MONOCHROME1", {"PresentationLUTShape": "INVERSE"}),
        ("MONOCHROME2", {"PresentationLUTShape": "INVERSE"}),
        ("MONOCHROME2", {"PresentationLUTSequence": table(np.arange(4096)[::-1], bits=12)}),
        ("MONOCHROME2", {"RescaleSlope": -1, "RescaleIntercept": 4095}),
    ],
)
def test_every_way_that_dicom_says_inverted(tmp_path, photometric, header, window):
    path = dicom(tmp_path / "a", RAMP, photometric, **header)
    assert_allclose(grey(path, window=window), 1 - RAMP / 4095, atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "sample_format", "low", "high", "photometric"),
    [
        *[("u1", 1, 0, 255, each) for each in (0, 1)],
        *[("<u2", 1, 0, 65535, each) for each in (0, 1)],
        *[("<f4", 3, 0, 3, each) for each in (0, 1)],
        ("i1", 2, -120, 120, 1),
        ("<i2", 2, -300, 3000, 1),
        ("<u4", 1, 0, 2**32 - 1, 1),
    ],
)
def test_grey_tiff_of_any_type_and_polarity(tmp_path, dtype, sample_format, low, high, photometric):
    values = np.linspace(low, high, 4).astype(dtype)
    path = tiff(tmp_path / "a", values.tobytes(), (1, 4), 8 * values.itemsize, photometric, sample_format)
    assert_allclose(grey(path)[0], np.linspace(1 - photometric, photometric, 4), atol=1e-6)


def test_a_12_bit_tiff_spans_12_bits(tmp_path):
    path = tiff(tmp_path / "a", bytes.fromhex("000555aaafff"), (1, 4), 12)
    assert_allclose(grey(path)[0], np.linspace(0, 1, 4), atol=1e-6)


def test_a_tiff_stack_is_not_cut_to_a_page_in_silence(tmp_path):
    page = Image.fromarray(RAMP)
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page.resize((8, 1))])
    assert_allclose(grey(tmp_path / "a.tif"), RAMP / 65535, atol=1e-6)
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page])
    with pytest.warns(qs.DataWarning, match="only the first"):
        read_image(tmp_path / "a.tif")
