"""TIFF 6.0: what Pillow leaves undone, namely the depth, sign and polarity of grey, and the resolution."""

import warnings
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from qsurv_jax._base.errors import DataWarning
from qsurv_jax.images.pictures import in_eight_bits, open_picture, over_black, pixel_spacing
from qsurv_jax.images.planes import Plane, inverted, unchanged

Tag = ExifTags.Base
WHITE_IS_ZERO, UNSIGNED, SIGNED = 0, 1, 2


def read_tiff(path: Path) -> Plane:
    """The first page, upright."""
    # Given the path, Pillow would map the file into memory, and scramble a page that lies on its side.
    with path.open("rb") as stream, open_picture(path, stream) as image:
        tags = dict(image.getexif())
        resolution = tags.get(Tag.XResolution), tags.get(Tag.YResolution)
        spacing = pixel_spacing(resolution, tags.get(Tag.Orientation, 1))
        bits, kind = (int(np.ravel(tags.get(tag, 1))[0]) for tag in (Tag.BitsPerSample, Tag.SampleFormat))
        is_plain = len(image.getbands()) > 1 or image.mode == "P" or (bits <= 8 and kind == UNSIGNED)
        stored = over_black(in_eight_bits(image)) if is_plain else np.asarray(image)
    _warn_of_a_stack(path)
    if is_plain:
        is_colour = stored.shape[2] == 3
        return Plane(stored, spacing, unchanged, is_ct=False, is_colour=is_colour, unit=2 ** max(bits, 8) - 1)

    if (bits, kind) in ((8, SIGNED), (32, UNSIGNED)):  # Pillow has only the other sign at these depths.
        stored = stored.view(np.int8 if kind == SIGNED else np.uint32)
    presentation = inverted if tags.get(Tag.PhotometricInterpretation) == WHITE_IS_ZERO else unchanged
    values = stored.astype(np.float32)[..., None]
    if kind == UNSIGNED and bits <= 16:
        top = 2**bits - 1
        return Plane(values / top, spacing, unchanged, presentation, is_ct=False, unit=top)
    return Plane(values, spacing, None, presentation)


def _warn_of_a_stack(path: Path) -> None:
    """Smaller pages after the first are only its thumbnails."""
    with Image.open(path, formats=["TIFF"]) as image:
        size = image.size
        try:
            image.seek(1)
        except EOFError:
            return
        if image.size == size:
            message = f"{path} has several pages, and only the first is read. Save a volume as NIfTI."
            warnings.warn(message, DataWarning, stacklevel=2)
