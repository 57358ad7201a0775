"""Every chosen slice on one page, so that a wrong series or orientation is seen at a glance."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import qsurv_jax as qs

TILE, GAP, CAPTION, HEADING = 112, 4, 28, 36


def draw_contact_sheet(
    path: Path, heading: str, captions: Sequence[str], read: Callable[[int], NDArray[np.float32]]
) -> None:
    from PIL import Image, ImageDraw, ImageFont

    columns = max(8, math.ceil(math.sqrt(1.5 * len(captions))))
    width, height = TILE + GAP, TILE + CAPTION
    sheet = Image.new(
        "L", (GAP + columns * width, HEADING + math.ceil(len(captions) / columns) * height), 255
    )
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(10)
    pen.text((GAP, 8), heading, fill=0, font=ImageFont.load_default(18))
    for record, caption in enumerate(captions):
        left, top = GAP + record % columns * width, HEADING + record // columns * height
        tile = qs.images.fit_square(read(record), TILE)[..., 0]
        sheet.paste(Image.fromarray(np.rint(255 * tile).astype(np.uint8)), (left, top))
        pen.multiline_text((left, top + TILE + 1), caption, fill=0, font=font, spacing=1)
    sheet.save(path)
