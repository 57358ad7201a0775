"""PNG, JPEG and other everyday formats."""

import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from qsurv_jax._base.errors import InputError
from qsurv_jax.images.checks import check_pixels

# Pillow knows many more, and runs outside programs for some of them.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP")
JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def read_picture(path: Path) -> NDArray[np.float32]:
    """Upright pixels (rows, columns, channels), divided by the largest value that the format can hold."""
    with path.open("rb") as file:
        head = file.read(26)
    decoded = _deep_jpeg(path) if head.startswith(b"\xff\xd8") else None
    pixels, exif = decoded or _with_pillow(path, head)
    pixels = np.atleast_3d(pixels)
    if pixels.shape[2] in (2, 4):
        pixels = pixels[..., :-1] * pixels[..., -1:]
    return _upright(pixels, exif.get(ExifTags.Base.Orientation, 1))


def stretch(values: NDArray[np.number]) -> NDArray[np.float32]:
    """Map the smallest value to 0 and the largest to 1. NaN, infinity and a flat image give 0."""
    finite = np.isfinite(values)
    kept = values[finite]
    low, high = (float(kept.min()), float(kept.max())) if kept.size else (0.0, 0.0)
    return ((np.where(finite, values, low) - low) / (high - low or 1)).astype(np.float32)


def _with_pillow(path: Path, head: bytes) -> tuple[NDArray[np.float32], Image.Exif]:
    is_png = head.startswith(b"\x89PNG")
    if is_png:
        check_pixels(path, *struct.unpack(">II", head[16:24]))
    try:
        image = Image.open(path, formats=FORMATS)
    except UnidentifiedImageError:
        raise InputError(
            f"{path} is damaged or is not an image. Use PNG, JPEG, TIFF, BMP, WebP, DICOM or NIfTI."
        ) from None
    with image:
        check_pixels(path, *image.size)
        image.load()  # This turns a TIFF upright and clears its tag, so it comes before `getexif`.
        if is_png and head[24] == 16:  # Pillow keeps only 8 bits of colour or alpha.
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes()) / np.float32(65535)
        elif image.mode.startswith("I;16"):
            pixels = np.asarray(image) / np.float32(65535)
        elif image.mode in ("I", "F"):
            pixels = stretch(np.asarray(image))
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            pixels = np.asarray(image.convert(mode + "A" * image.has_transparency_data)) / np.float32(255)
        return pixels, image.getexif()


def _deep_jpeg(path: Path) -> tuple[NDArray[np.float32], Image.Exif] | None:
    """Decode a JPEG that Pillow cannot: one of other than 8 bits. Return None for the rest."""
    exif = Image.Exif()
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
    bits, rows, columns = struct.unpack(">BHH", body[:5])
    check_pixels(path, rows, columns)
    if bits == 8:
        return None
    import imagecodecs

    data = path.read_bytes()
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:  # The decoder would fill in the rest with grey.
        raise ValueError("the file is truncated")
    return imagecodecs.jpeg8_decode(data) / np.float32(2**bits - 1), exif


def _upright(pixels: NDArray[np.float32], orientation: int) -> NDArray[np.float32]:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
