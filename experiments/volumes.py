"""Phantom scans whose risk follows the volume of their lesions, and how well `qs.Scan()` recovers that risk.

Every phantom has its own field of view, spacing, orientation on disk, body and noise. It holds one to four
ellipsoidal lesions, anywhere in the body. The log hazard is linear in their total volume in millilitres.
"""

import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import spearmanr

import qsurv_jax as qs
from experiments.sweep.options import whole
from experiments.sweep.tables import markdown

LOG_HAZARD_PER_ML = 0.12
"""It gives the log hazard a standard deviation of about 0.8."""


class Look(NamedTuple):
    """The intensities of a kind of phantom.

    Attributes:
        wall: The outer fifth of the body.
        rod: A rod along the body, of varying girth, which has no bearing on the risk.
        noise: The largest standard deviation of the noise; the least is half of it.
        gain: Each scan is multiplied by a factor between this and its inverse.
    """

    air: float
    wall: float
    organ: float
    rod: float
    lesion: float
    noise: float
    gain: float = 1.0


LOOKS = {
    "bright": Look(air=-1000, wall=-90, organ=40, rod=600, lesion=140, noise=25),
    "dark": Look(air=-1000, wall=-90, organ=100, rod=600, lesion=30, noise=25),
    "mri": Look(air=0, wall=250, organ=400, rod=100, lesion=700, noise=50, gain=3),
    "plain": Look(air=0, wall=0, organ=0, rod=0, lesion=1, noise=0.3),
    # Only its surroundings tell a nodule from the chest wall.
    "lung": Look(air=-1000, wall=30, organ=-800, rod=30, lesion=30, noise=40),
}


def phantom(
    random: np.random.Generator, look: Look, coarseness: float = 1.0
) -> tuple[nibabel.Nifti1Image, float]:
    """One scan, and its lesions' volume in millilitres. `coarseness` multiplies the spacing."""
    radii = random.uniform([65, 55, 55], [85, 70, 80])
    field = 2 * radii * random.uniform(1.02, 1.2, 3)
    spacing = coarseness * np.array([*[random.uniform(1.5, 3)] * 2, random.uniform(2, 5)])
    shape = np.ceil(field / spacing).astype(int)
    axes = [(np.arange(count) - (count - 1) / 2) * step for count, step in zip(shape, spacing, strict=True)]
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)

    def ellipsoid(centre: Iterable[float], semi_axes: Iterable[float]) -> NDArray[np.bool_]:
        squares = (((x - c) / r) ** 2 for x, c, r in zip(grid, centre, semi_axes, strict=True))
        return np.less_equal(sum(squares), 1)

    values = np.full(shape, look.air, np.float32)
    values[ellipsoid((0, 0, 0), radii)] = look.wall
    values[ellipsoid((0, 0, 0), 0.8 * radii)] = look.organ
    girth = random.uniform(6, 10)
    values[ellipsoid((0, -0.7 * radii[1], 0), (girth, girth, 0.6 * radii[2]))] = look.rod
    lesions = np.zeros(shape, bool)
    for _ in range(random.integers(1, 5)):
        semi_axes = random.uniform(4, 14) * random.uniform(0.85, 1.15, 3)
        direction = random.standard_normal(3)
        position = direction / np.linalg.norm(direction) * random.uniform() ** (1 / 3)
        lesions |= ellipsoid(position * (0.8 * radii - semi_axes), semi_axes)
    values[lesions] = look.lesion
    values += look.noise * random.uniform(0.5, 1) * random.standard_normal(shape, np.float32)
    values *= look.gain ** random.uniform(-1, 1)

    affine = np.diag([*spacing * random.choice([-1, 1], 3), 1])
    return nibabel.Nifti1Image(values, affine), float(lesions.sum() * spacing.prod() / 1000)


def phantoms(folder: Path, count: int, look: str, seed: int, coarseness: float = 1.0) -> pd.DataFrame:
    """A cohort of phantoms, written to a folder: columns `scan`, `time`, `event` and the true `risk`."""
    random = np.random.default_rng(seed)
    rows = []
    for index in range(count):
        image, millilitres = phantom(random, LOOKS[look], coarseness)
        path = folder / f"{look}-{seed}-{index}.nii"
        nibabel.save(image, path)
        risk = LOG_HAZARD_PER_ML * millilitres
        death = 100 * random.exponential() / np.exp(risk)
        censoring = random.uniform(0, 120)
        rows.append((str(path), min(death, censoring), int(death <= censoring), risk))
    return pd.DataFrame(rows, columns=["scan", "time", "event", "risk"])


def measure(look: str, count: int, new_count: int, seed: int) -> dict[str, object]:
    """A default fit's rank correlation with the true risk on new phantoms, and what the fit cost."""
    with tempfile.TemporaryDirectory() as folder:
        cohort = phantoms(Path(folder), count + new_count, look, seed)
        training = cohort[:count].drop(columns="risk")
        new = cohort[count:]
        started = time.perf_counter()
        cpu_started = time.process_time()
        model = qs.fit(training, inputs={"scan": qs.Scan()}, progress=sys.stderr.isatty())
        seconds = time.perf_counter() - started
        cpu_seconds = time.process_time() - cpu_started
        survival = np.asarray(model.survival(new, [training["time"].median()]))[:, 0]
    return {
        "Look": look,
        "Events": int(training["event"].sum()),
        "Rank correlation": round(spearmanr(-survival, new["risk"]).statistic, 3),
        "Seconds": round(seconds),
        "CPU seconds": round(cpu_seconds),
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = ArgumentParser(prog="python -m experiments.volumes", description=__doc__)
    parser.add_argument("--looks", nargs="+", choices=LOOKS, default=list(LOOKS), help="default: all")
    parser.add_argument("--phantoms", type=whole(20), default=400, help="to fit on (default: 400)")
    parser.add_argument("--new", type=whole(3), default=200, help="to score on (default: 200)")
    parser.add_argument("--seed", type=whole(0), default=0, help="default: 0")
    options = parser.parse_args(arguments)
    rows = [measure(look, options.phantoms, options.new, options.seed) for look in options.looks]
    print(f"Simulated: fitted on {options.phantoms} phantoms, and scored on {options.new} others.\n")
    print(markdown(pd.DataFrame(rows)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
