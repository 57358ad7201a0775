"""Bodies drawn from ellipses. A lesion's radius grows with severity; all else is independent of it."""

import numpy as np
from numpy.typing import NDArray

SIDE, SLICES = 64, 7
DOWN, ACROSS = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
HEIGHT = np.arange(SLICES)[:, None, None]

Plane = NDArray[np.float64]
Labels = NDArray[np.uint8]


def chest(severity: float, random: np.random.Generator) -> Plane:
    """A radiograph in [0, 1], with an opacity in one lung."""
    image = 0.05 + 0.55 * (_ellipse(0.1, 0, 1.05, random.uniform(0.85, 0.95)) < 1)
    for side in (-1, 1):
        lung = _ellipse(-0.05, 0.42 * side, 0.68, 0.33) < 1
        image = np.where(lung, 0.2 + 0.04 * np.sin(22 * DOWN + random.uniform(0, 6)), image)
    image[_ellipse(0.35, 0.1, 0.28, random.uniform(0.22, 0.3)) < 1] = 0.65
    radius = _radius(severity)
    image[_ellipse(random.uniform(-0.3, 0.1), 0.42 * random.choice([-1, 1]), radius, radius) < 1] = 0.92
    return np.clip(image + random.normal(0, 0.025, image.shape), 0, 1)


def abdomen(severity: float, random: np.random.Generator) -> tuple[Plane, Labels]:
    """A CT in Hounsfield units, with labels 1 for kidney and 2 for tumour.

    Kidney and tumour together are often largest in a slice with no tumour, as can happen in real scans.
    """
    body = _ellipse(0, 0, random.uniform(0.72, 0.8), 0.95)
    plane = np.select([_ellipse(0.45, 0, 0.13, 0.13) < 1, body < 0.8, body < 1], [500, 20, -90], -1000)
    centre, side = int(random.choice([1, 2, 4, 5])), random.choice([-1, 1])
    swell = np.where((0 if centre > 3 else SLICES - 1) == HEIGHT, 1.7, 1)
    kidneys = np.minimum(_ellipse(0.15, -0.48, 0.22, 0.15), _ellipse(0.15, 0.48, 0.22, 0.15)) < swell**2
    tumour = _lesion(severity, centre, random.uniform(-0.2, 0), 0.4 * side) < 1
    labels = np.select([tumour, kidneys], [2, 1]).astype(np.uint8)
    return np.select([tumour, kidneys], [215, 110], plane) + random.normal(0, 10, labels.shape), labels


def brain(severity: float, random: np.random.Generator, centre: int) -> tuple[Plane, Labels]:
    """A skull-stripped FLAIR volume, with the labels 1, 4 and 2 from the tumour's core outwards."""
    head = _ellipse(0, 0, random.uniform(0.82, 0.9), random.uniform(0.7, 0.76)) < 1
    ventricles = np.minimum(_ellipse(-0.05, -0.1, 0.25, 0.06), _ellipse(-0.05, 0.1, 0.25, 0.06)) < 1
    lesion = _lesion(severity, centre, random.uniform(-0.3, 0.3), 0.28 * random.choice([-1, 1]))
    labels = np.select([lesion < 0.15, lesion < 0.4, lesion < 1], [1, 4, 2]).astype(np.uint8)
    tissue = np.select([labels > 0, ventricles], [1.0, 0.15], 0.45) + random.normal(0, 0.025, labels.shape)
    return head * tissue * random.uniform(300, 900), labels  # MR has no fixed unit.


def _radius(severity: float) -> float:
    return 0.12 + 0.24 * severity


def _ellipse(down: float, across: float, height: float, width: float) -> Plane:
    """Below 1 inside the ellipse."""
    return ((DOWN - down) / height) ** 2 + ((ACROSS - across) / width) ** 2


def _lesion(severity: float, centre: int, down: float, across: float) -> Plane:
    """Below 1 inside an ellipsoid three slices deep."""
    return _ellipse(down, across, _radius(severity), _radius(severity)) + ((HEIGHT - centre) / 1.3) ** 2
