"""The generated pictures whose vectors are stored."""

import numpy as np
from PIL import Image

# Wide and tall, with odd margins; grey; smaller than any crop; and a slide's usual tile.
SHAPES = [(300, 411, 3), (517, 260, 3), (240, 333), (20, 27, 3), (256, 256, 3)]


def write_pictures(folder):
    """Write waves with sharp edges and fine grain as PNG files, and return their paths."""
    paths = []
    for number, shape in enumerate(SHAPES, start=1):
        row, column, colour = np.indices(np.atleast_3d(np.empty(shape)).shape)
        waves = np.abs((row * (number + colour) + column * (4 - colour)) % 300 - 150)
        squares = 70 * ((row // (9 * number) + column // 23) % 2)
        grain = (row * row * 31 + column * column * 17 + row * column * 7 + colour * 13) % 36
        paths.append(folder / f"{number}.png")
        Image.fromarray((waves + squares + grain).astype(np.uint8).reshape(shape)).save(paths[-1])
    return paths
