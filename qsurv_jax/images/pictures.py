"""PNG, JPEG and other everyday formats."""

import struct
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import check_pixels
from qsurv_jax.images.planes import Plane, unchanged

# Pillow knows many more, and runs outside programs for some of them.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP")
JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
SIDEWAYS = (5, 6, 7, 8)  # EXIF orientations that swap rows and columns

Resolution = tuple[float | None, float | None]


class Decoded(NamedTuple):
    """Pixels in [0, 1], the level that 1 stands for, and the dots to a unit of length across and down."""

    pixels: NDArray[np.float32]
    top: int
    exif: Image.Exif
    resolution: Resolution = (1, 1)


def read_picture(path: Path) -> Plane:
    """Upright pixels, divided by the largest value that the format can hold."""
    with path.open("rb") as file:
        head = file.read(26)
    decoded = _deep_jpeg(path) if head.startswith(b"\xff\xd8") else None
    pixels, top, exif, resolution = decoded or _with_pillow(path, head)
    orientation = exif.get(ExifTags.Base.Orientation, 1)
    pixels, spacing = _upright(over_black(pixels), orientation), pixel_spacing(resolution, orientation)
    return Plane(pixels, spacing, unchanged, is_ct=False, is_colour=pixels.shape[2] == 3, unit=top)


def open_picture(path: Path, stream: BinaryIO | None = None) -> Image.Image:
    try:
        image = Image.open(stream or path, formats=FORMATS)
    except UnidentifiedImageError:
        raise InputError(
            f"{path} is damaged or is not an image. Use PNG, JPEG, TIFF, BMP, WebP, DICOM or NIfTI."
        ) from None
    with ExitStack() as unless_refused:
        unless_refused.callback(image.close)
        check_pixels(path, *image.size)
        unless_refused.pop_all()
    return image


def in_eight_bits(image: Image.Image) -> NDArray[np.float32]:
    """Grey or RGB in [0, 1], and then any alpha."""
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data)) / np.float32(255)


def over_black(pixels: NDArray[np.float32]) -> NDArray[np.float32]:
    pixels = np.atleast_3d(pixels)
    return pixels[..., :-1] * pixels[..., -1:] if pixels.shape[2] in (2, 4) else pixels


def pixel_spacing(resolution: Resolution, orientation: int) -> tuple[float, float]:
    """Between the upright picture's rows and between its columns, with the smaller as 1."""
    across, down = (float(dots or 0) for dots in resolution)
    if not (0 < across < np.inf and 0 < down < np.inf):
        return 1.0, 1.0
    spacing = max(across / down, 1), max(down / across, 1)
    return spacing[::-1] if orientation in SIDEWAYS else spacing


def stretch(values: NDArray[np.number]) -> NDArray[np.float32]:
    """Map the smallest value to 0 and the largest to 1. NaN, infinity and a flat image give 0."""
    finite = np.isfinite(values)
    kept = values[finite]
    low, high = (float(kept.min()), float(kept.max())) if kept.size else (0.0, 0.0)
    return ((np.where(finite, values, low) - low) / (high - low or 1)).astype(np.float32)


def _with_pillow(path: Path, head: bytes) -> Decoded:
    is_png = head.startswith(b"\x89PNG")
    if is_png:
        check_pixels(path, *struct.unpack(">II", head[16:24]))
    with open_picture(path) as image:
        top = 65535
        image.load()  # This turns a TIFF upright and clears its tag, so it comes before `getexif`.
        if is_png and head[24] == 16:  # Pillow keeps only 8 bits of colour or alpha.
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes()) / np.float32(65535)
        elif image.mode.startswith("I;16"):
            pixels = np.asarray(image) / np.float32(65535)
        elif image.mode in ("I", "F"):
            pixels = stretch(np.asarray(image))
        else:
            pixels, top = in_eight_bits(image), 255
        resolution = image.info.get("jfif_density") or image.info.get("aspect") or image.info.get("dpi")
        return Decoded(pixels, top, image.getexif(), resolution or (1, 1))


def _deep_jpeg(path: Path) -> Decoded | None:
    """Decode a JPEG that Pillow cannot: one of other than 8 bits. Return None for the rest."""
    exif, resolution = Image.Exif(), (1, 1)
    with path.open("rb") as file:
        file.seek(2)
        while True:
            start, marker, length = struct.unpack(">BBH", file.read(4).ljust(4, b"\0"))
            if start != 0xFF or marker == 0xFF or length < 2:
                return None
            body = file.read(length - 2)
            if marker in JPEG_FRAME_MARKERS:
                break
            if body.startswith(b"Exif\0\0"):
                exif.load(body)
            if body.startswith(b"JFIF\0") and len(body) >= 12:
                resolution = struct.unpack(">HH", body[8:12])
    bits, rows, columns = struct.unpack(">BHH", body[:5])
    check_pixels(path, rows, columns)
    if bits == 8:
        return None
    import imagecodecs

    data = path.read_bytes()
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:  # The decoder would fill in the rest with grey.
        raise ValueError("the file is truncated")
    top = 2**bits - 1
    return Decoded(imagecodecs.jpeg8_decode(data) / np.float32(top), top, exif, resolution)


def _upright(pixels: NDArray[np.float32], orientation: int) -> NDArray[np.float32]:
    if orientation in SIDEWAYS:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
