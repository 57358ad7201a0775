"""The grid and windows that a cohort's scans share: choosing them, and bringing one row to them.

This needs the `imaging` extra, so `scan_column` imports it only when a scan is read.
"""

import math
import zlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax.images.intensities import Intensities, Sample, tissue_level
from qsurv_jax.images.resampling import voxel_size
from qsurv_jax.images.scans import Pixels
from qsurv_jax.images.windows import WindowChoice, parse_windows, warn_of_level_and_width
from qsurv_jax.io.inputs.column import MAX_SURVEYED_ROWS
from qsurv_jax.io.inputs.image_decoding import MAX_BLANK_RANGE, ImageCache, RowCells, file_versions, once_each
from qsurv_jax.io.inputs.scan_declaration import Scan
from qsurv_jax.io.inputs.scan_reading import RowScan, read_row
from qsurv_jax.io.tables.cells import from_plain
from qsurv_jax.networks.resnet3d import LEVELS, STEM_STRIDE

RULES_VERSION = 1
"""Raise it whenever a file would give other voxels, and keep the old rules in `_compat` for their models."""
VOXEL_BUDGET = 64**3
MAX_VOXELS = 256**3
MAX_HEADROOM = 0.05
"""The fraction by which the grid may exceed the largest field of training, so that new scans fit too."""


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """A row's scan on the model's spacing, and the facts about it that the checks of a cohort need.

    Attributes:
        cells: The row's cells.
        fetch: Gives its voxels, unpadded, from the cache; None if the cache had no room.
        millilitres: The volume in each bin of each channel, over the whole scan.
        levels: The `tissue_level` of each channel but the mask's.
        is_blank: Whether any sequence is of one value in all its windows.
        is_cut: Whether anything but empty space lies beyond the grid.
        cuts_mask, labels: As in `RowScan`.
    """

    cells: RowCells
    fetch: Callable[[], Pixels] | None
    checksum: int
    millilitres: Floats
    levels: Floats
    is_blank: bool
    is_cut: bool
    cuts_mask: bool
    labels: tuple[str, ...]


class Outline(NamedTuple):
    """What a row's header says: the sides of its box and of a voxel, and whether the latter were stated."""

    sides: Floats
    voxel: Floats
    has_size: bool


# The folds and trials that are prepared alike share one copy of each scan.
_IN_USE: WeakValueDictionary[Hashable, PreparedScan] = WeakValueDictionary()


@dataclass(frozen=True)
class Preparation:
    """How a row's cells become the voxels that a network reads. A model saves it.

    Attributes:
        spacing, shape: Those of the grid, along slices, rows and columns.
        intensities: For each sequence.
        has_size: Whether the training scans said how large their voxels are.
    """

    declaration: Scan
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    intensities: tuple[Intensities, ...]
    has_size: bool

    @classmethod
    def chosen(
        cls, declaration: Scan, rows: Sequence[RowCells], refuse: Callable[[Sequence[Any]], object]
    ) -> Self:
        """The grid that holds all these rows, and the windows that suit a sample of them.

        Rows that cannot be read are passed over, and reported when they are prepared. If that is all of them,
        `refuse` is given their errors.
        """
        windows = parse_windows(declaration.window)
        for each in windows:
            warn_of_level_and_width(each)

        def outline(cells: RowCells) -> Outline:
            row = read_row(cells, declaration, values=False)
            return Outline(row.box.sides, voxel_size(row.sequences[0]), row.has_size)

        results = once_each(outline, rows)
        readable = [index for index, each in enumerate(results) if isinstance(each, Outline)]
        if not readable:
            refuse(results)
        outlines = [each for each in results if isinstance(each, Outline)]
        has_size = any(each.has_size for each in outlines)
        spacing, shape = _grid([each for each in outlines if each.has_size == has_size], declaration)

        def sample(cells: RowCells) -> list[Sample]:
            row = read_row(cells, declaration)
            pairs = enumerate(each.values for each in row.sequences)
            return [Sample.of(values, row.resampled(index, values, spacing)) for index, values in pairs]

        step = math.ceil(len(readable) / MAX_SURVEYED_ROWS)
        for stride in (step, 1):
            sampled = once_each(sample, [rows[index] for index in readable[::stride]])
            samples = [each for each in sampled if isinstance(each, list)]
            if samples:
                break
        else:
            refuse(once_each(sample, rows))
        count = Counter(map(len, samples)).most_common(1)[0][0]
        by_sequence = zip(*(each for each in samples if len(each) == count), strict=True)
        intensities = tuple(map(Intensities.chosen, _windows_by_sequence(windows, count), by_sequence))
        return cls(declaration, spacing, shape, intensities, has_size)

    @property
    def channels(self) -> int:
        return sum(len(each.windows) for each in self.intensities) + (self.declaration.mask is not None)

    def prepare_all(self, rows: Sequence[RowCells], *, progress: bool) -> list[PreparedScan | Exception]:
        """Each row's scan, cached, or else its error."""
        cache = ImageCache()
        files = len(rows[0]) - (self.declaration.size_column is not None) if rows else 0

        def prepare(cells: RowCells) -> PreparedScan:
            versions = file_versions(cells[:files])
            key = self, versions, str(cells[files:])
            prepared = _IN_USE.get(key) or self._prepared(cells, cache)
            if versions is not None:
                _IN_USE[key] = prepared
            return prepared

        return once_each(prepare, rows, progress=progress)

    def voxels(self, prepared: PreparedScan) -> Pixels:
        """A prepared scan's voxels, (slices, rows, columns, channels). They fit the grid, unpadded."""
        if prepared.fetch is not None:
            return prepared.fetch()
        row = read_row(prepared.cells, self.declaration)
        return _within(np.stack([each for part in self._channels(row) for each in part], -1), self.shape)[0]

    def _prepared(self, cells: RowCells, cache: ImageCache) -> PreparedScan:
        row = read_row(cells, self.declaration)
        parts = self._channels(row)
        sequences = parts[: len(self.intensities)]
        channels = [each for part in parts for each in part]
        voxels, is_cut = _within(np.stack(channels, axis=-1), self.shape)
        return PreparedScan(
            cells,
            fetch=cache.add(voxels),
            checksum=zlib.crc32(voxels.tobytes()),
            millilitres=np.concatenate(list(map(_histogram, channels))) * math.prod(self.spacing) / 1000,
            levels=np.array([tissue_level(each) for part in sequences for each in part]),
            is_blank=any(max(map(np.ptp, part)) < MAX_BLANK_RANGE for part in sequences),
            is_cut=is_cut,
            cuts_mask=row.cuts_mask,
            labels=row.labels,
        )

    def _channels(self, row: RowScan) -> list[list[Pixels]]:
        """The channels of each sequence, and then any mask's, on the row's whole box."""
        if len(row.sequences) != len(self.intensities):
            raise InputError(
                f"It has {len(row.sequences)} channel(s), and the model takes {len(self.intensities)}.",
                "Give every row the same sequences.",
            )
        if self.has_size and not row.has_size:
            raise InputError(
                "It is an array with no voxel size, and the scans of training have one.",
                "Save it with `numpy.savez(path, volume=..., spacing=...)`, or fit with `voxel_size=`.",
            )
        if row.has_size and not self.has_size:
            raise InputError(
                "It has a voxel size, and the arrays of training had none, so their scales may differ.",
                "Fit with `voxel_size=`.",
            )
        _check_shape(row.box.shape(self.spacing), self.spacing, "It", "Check the spacing that it states.")
        parts = [
            rule.channels(row.resampled(index, rule.in_unit(sequence.values), self.spacing))
            for index, (rule, sequence) in enumerate(zip(self.intensities, row.sequences, strict=True))
        ]
        return parts if row.mask is None else [*parts, [row.resampled_mask(self.spacing)]]

    def to_json(self) -> dict[str, Any]:
        """All but the declaration, as JSON data."""
        return {
            "rules": RULES_VERSION,
            "spacing": self.spacing,
            "shape": self.shape,
            "channels": self.channels,
            "intensities": list(map(asdict, self.intensities)),
            "has_size": self.has_size,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], declaration: Scan) -> Self:
        """The preparation that `to_json` stored."""
        if data["rules"] > RULES_VERSION:
            raise InputError("This model reads its scans by the rules of a later release. Upgrade qsurv-jax.")
        intensities = tuple(
            Intensities(from_plain(each["windows"]), each["unit"]) for each in data["intensities"]
        )
        return cls(declaration, tuple(data["spacing"]), tuple(data["shape"]), intensities, data["has_size"])


def _grid(outlines: Sequence[Outline], declaration: Scan) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The spacing, and the shape that holds every row's box at that spacing."""
    sides = np.array([each.sides for each in outlines])
    largest = sides.max(axis=0)
    if not outlines[0].has_size and declaration.mask is None and np.ptp(sides, axis=0).any():
        Diagnostic(
            "no-voxel-size",
            "The scans are arrays of several shapes with no voxel size, so all voxels are taken to be alike.",
            "If they are not, give `voxel_size=`.",
        ).warn()
    spacing = declaration.spacing
    if spacing is None:
        finest = np.median([each.voxel.min() for each in outlines])
        least = max((largest.prod() / VOXEL_BUDGET) ** (1 / 3), finest)
        digits = 1 - math.floor(math.log10(least))  # Two significant ones, so that folds tend to agree.
        spacing = round(math.ceil(least * 10**digits - 1e-3) / 10**digits, digits)
    steps = np.full(3, spacing, float)
    field = largest + np.minimum(sides.std(axis=0), MAX_HEADROOM * largest)
    shape = tuple((STEM_STRIDE * np.ceil(field / steps / STEM_STRIDE - 1e-4)).astype(int).tolist())
    _check_shape(shape, steps.tolist(), "The largest scan", "Raise `spacing`, or crop around a mask.")
    return tuple(steps.tolist()), shape


def _check_shape(shape: Sequence[int], spacing: Sequence[float], what: str, advice: str) -> None:
    if math.prod(shape) > MAX_VOXELS:
        finding = f"{what} is {shape} voxels at {tuple(spacing)} mm; the limit is {MAX_VOXELS:,} in all."
        raise InputError(finding, advice, code="limit")


def _windows_by_sequence(windows: tuple[WindowChoice, ...], count: int) -> list[tuple[WindowChoice, ...]]:
    if count == 1 or len(windows) == 1:
        return [windows] * count
    if len(windows) != count:
        raise InputError(
            f"`window` has {len(windows)} windows for {count} sequences.",
            "Give one for all, or one for each; name a column again in `channels` to see it through two.",
        )
    return [(each,) for each in windows]


def _histogram(channel: Pixels) -> Floats:
    """The number of voxels in each of `ResNet3D`'s bins. A value between two bins is shared linearly."""
    lower, share = np.divmod(LEVELS * channel.ravel(), 1)
    index = lower.astype(np.intp)
    counts = np.bincount(index, 1 - share, LEVELS + 2) + np.bincount(index + 1, share, LEVELS + 2)
    return counts[2 : LEVELS + 1].astype(float)


def _within(voxels: Pixels, shape: Sequence[int]) -> tuple[Pixels, bool]:
    """The part of the voxels that fits the shape and holds the most, and whether the rest holds anything."""
    occupied = voxels.max(axis=-1) > 1 / LEVELS
    kept = []
    for axis, length in enumerate(shape):
        profile = occupied.sum(axis=tuple({0, 1, 2} - {axis}))
        held = np.convolve(profile, np.ones(min(length, len(profile)), int), "valid")
        best = np.flatnonzero(held == held.max())
        start = best[len(best) // 2]
        kept.append(slice(start, start + length))
    part = tuple(kept)
    return np.ascontiguousarray(voxels[part]), bool(occupied[part].sum() < occupied.sum())
