"""The input column of images, which are decoded once, checked as a cohort, and jittered in training.

A model loads without the `imaging` extra, so `qsurv_jax.images` is imported only when an image is read.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import jax
import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few, whole_number
from qsurv_jax._compat.images import FIRST_RENDERING, upgraded_image_column
from qsurv_jax.io.encoding.keywords import as_list
from qsurv_jax.io.inputs.column import MAX_SURVEYED_ROWS, Cells, InputColumn, name_of
from qsurv_jax.io.inputs.image_decoding import (
    STATISTICS,
    Decoded,
    Image,
    ImageSource,
    RowCells,
    Square,
    checksum,
    decode_all,
    in_parallel,
)
from qsurv_jax.io.inputs.keywords import FILE_KEYWORDS, InputKeywords, Reader, given_keywords, reader_of
from qsurv_jax.io.tables.cells import find_column, fold, from_plain, to_plain
from qsurv_jax.networks.resnet import ResNet18

if TYPE_CHECKING:
    from qsurv_jax.images.readers import Rendering

MIN_SIDE = 16
MAX_DEFAULT_SIDE = 224
MAX_SIDE = 4096
MAX_LISTED_IF_ALL_FAIL = 10
# The margins of `TrainingIntensities.unusual`.
MIN_OUTLIER_MARGIN = 0.2
SHIFT_MARGIN = 0.02
MIN_IMAGES_FOR_SHIFT = 8
PREVIEW = "`qsurv preview` draws what the network sees."


@dataclass(frozen=True, eq=False)
class ImageKey:
    """The key to a row's image: its cells, and once it has been decoded, the result."""

    cells: RowCells
    decoded: Decoded | None = None


class Measurement(NamedTuple):
    """What the survey of a table learns from one image."""

    long_side: int
    channels: int
    is_stack: bool
    checksum: int


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageColumn(InputColumn):
    """A column of images, each fitted to one square. `column` is the first of the source's.

    Attributes:
        source: The columns, and how their cells become an image.
        is_stack: Whether the channels are sequences rather than colours.
        intensities: The range of the training images; None before a fit, and if a model stored none.
        surveyed_checksums: Until the fit begins, checksums of what a reader gave, by the rows' positions.
    """

    kind = "image"
    saved_as = "images"

    source: ImageSource
    is_stack: bool = False
    intensities: "TrainingIntensities | None" = None
    surveyed_checksums: Mapping[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, source: ImageSource, size: int, channels: int) -> Self:
        """The column that reads this source into squares of this side and these channels."""
        shape = jax.ShapeDtypeStruct((size, size, channels), np.float32)
        return cls(source.images[0], shape, source.reader, source=source)

    @property
    def size(self) -> int:
        return self.shapes.shape[0]

    @property
    def channels(self) -> int:
        return self.shapes.shape[2]

    @property
    def branch(self) -> ResNet18:
        return ResNet18()

    @property
    def _square(self) -> Square:
        return Square(self.size, self.channels, self.is_stack)

    # From the keywords of `fit`, and back

    @classmethod
    def named_columns(cls, frame: pd.DataFrame, keywords: InputKeywords) -> list[Hashable]:
        images, mask = _find_columns(frame, keywords)
        return list(ImageSource(images, mask).columns)

    @classmethod
    def from_keywords(cls, frame: pd.DataFrame, keywords: InputKeywords, *, first_release: bool) -> Self:
        images, mask = _find_columns(frame, keywords)
        rendering = _chosen_rendering(keywords, len(images))
        source = ImageSource(images, mask, rendering.to_json(), reader_of(keywords))
        if first_release and len(source.columns) == 1 and not rendering.phrases():
            source = replace(source, stored_rendering=FIRST_RENDERING)
        size = keywords.get("image_size")
        if size is not None:
            size = whole_number("image_size", size, MIN_SIDE, MAX_SIDE)
        return cls._from_sample(frame, source, size)

    @classmethod
    def _from_sample(cls, frame: pd.DataFrame, source: ImageSource, size: int | None) -> Self:
        """The column with the channels, and by default the size, of a sample of the images.

        Those that cannot be read are passed over here. `for_training` reports them all.
        """
        from qsurv_jax.images.resize import check_axes

        def measure(cells: RowCells) -> Measurement:
            rendered = source.render(cells)
            check_axes(rendered.pixels)
            rows, columns, channels = rendered.pixels.shape
            return Measurement(max(rows, columns), channels, rendered.is_stack, checksum(rendered.pixels))

        count = min(len(frame), MAX_SURVEYED_ROWS)
        positions = np.linspace(0, len(frame) - 1, count).round().astype(int).tolist()
        results = zip(positions, in_parallel(measure, source.rows(frame.iloc[positions])), strict=True)
        measured = {position: each for position, each in results if not isinstance(each, Exception)}
        if not measured:
            return cls.of(source, size or MIN_SIDE, 1)

        sample = list(measured.values())
        if size is None:
            size = max(min(median_low(each.long_side for each in sample), MAX_DEFAULT_SIDE), MIN_SIDE)
        is_stack = sum(each.is_stack for each in sample) > len(sample) / 2
        counts = Counter(each.channels for each in sample)
        # Grey converts to colour, but a stack with other sequences is an error.
        channels = counts.most_common(1)[0][0] if is_stack else max(counts)
        checksums = {position: each.checksum for position, each in measured.items()}
        return replace(
            cls.of(source, size, channels),
            is_stack=is_stack,
            surveyed_checksums={} if source.reader is None else checksums,
        )

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(self.source.columns))

    def keywords(self) -> InputKeywords:
        return {"image": list(self.source.images), "mask": self.source.mask}

    def differences(self, keywords: InputKeywords) -> list[str]:
        rendering = self.source.rendering
        asked: dict[str, object] = {
            **self.keywords(),
            "window": rendering.windows,
            "mask_labels": rendering.mask_labels,
            "crop": rendering.crop,
        }
        asked |= {name: keywords.get(name) for name in given_keywords(keywords, ("image", *FILE_KEYWORDS))}
        images = [self.column] if asked["image"] == self.column else as_list(asked["image"])
        columns = images if asked["mask"] is None else [*images, asked["mask"]]
        if (
            list(map(fold, columns)) == list(map(fold, self.source.columns))
            and _chosen_rendering(cast(InputKeywords, asked), len(images)).phrases() == rendering.phrases()
        ):
            return []
        return [f"its images {self._how_read()}"]

    # From a table to keys

    def cells(self, frame: pd.DataFrame) -> Cells:
        return np.array([ImageKey(cells) for cells in self.source.rows(frame)], object)

    def keys(self, frame: pd.DataFrame) -> Cells:
        return self._decoded_keys([frame], progress=False)

    def for_training(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> tuple[Self, Cells]:
        keys = self._decoded_keys(frames, progress=progress)
        images: list[Decoded] = [key.decoded for key in keys]
        if self.intensities is None:  # A continued fit has warned of them already.
            _warn_of_several_labels(self.source, images)
        if any(images[position].checksum != first for position, first in self.surveyed_checksums.items()):
            # The reader augments: it gives another image at every call, so none may be cached.
            keys = np.array([ImageKey(key.cells) for key in keys], object)
        statistics = np.array([each.statistics for each in images if not each.is_blank])
        intensities = TrainingIntensities.of(statistics) if len(statistics) else None
        return replace(self, intensities=intensities, surveyed_checksums={}), keys

    def _decoded_keys(self, frames: Sequence[pd.DataFrame], *, progress: bool) -> Cells:
        """The keys of the frames' rows, with every image decoded and checked. A second is for validation."""
        rows = [cells for frame in frames for cells in self.source.rows(frame)]
        labels = [f"{label}" for label in frames[0].index]
        labels += [f"{label} of validation" for frame in frames[1:] for label in frame.index]
        results = decode_all(self.source, self._square, rows, progress=progress)
        images = _refuse_unreadable(self.source, results, labels)
        _warn_of_images(images, labels)
        if self.intensities is not None:
            _warn_of_intensity_shift(self.intensities, images, labels)
        return np.array(list(map(ImageKey, rows, images)), object)

    def names(self, keys: Cells) -> list[str]:
        return ["|".join(map(name_of, key.cells)) for key in keys]

    # From keys to arrays

    def read(self, key: ImageKey) -> Image:
        if key.decoded is not None and key.decoded.fetch is not None:
            return key.decoded.fetch()
        return self.read_afresh(key, None)

    def read_afresh(self, key: ImageKey, seed: int | None) -> Image:
        from qsurv_jax.images.resize import padded

        return padded(self._square.scaled(self.source.render(key.cells, seed)), self.size)

    def augmented(self, row: Image, jitter: float, seed: int) -> Image:
        from qsurv_jax.images.batches import jittered

        return jittered(row, jitter, seed)

    # In words, and as stored

    def choices(self) -> list[str]:
        mask = [] if self.source.mask is None else [f"the slice with most tumour in {self.source.mask!r}"]
        if (
            self.source.stored_rendering == FIRST_RENDERING
        ):  # It has no choices, and needs no extra to say so.
            return mask
        return mask + self.source.rendering.phrases()

    def summary(self) -> str:
        return f"Images {self._how_read()}."

    def _how_read(self) -> str:
        names = first_few([repr(name) for name in self.source.images], most=20)
        shape = f"{self.size} x {self.size} pixels, {self.channels} channel(s)"
        return f"in {names} are read at {'; '.join([shape, *self.choices()])}"

    def to_json(self) -> dict[str, Any]:
        return {
            "column": to_plain(self.column),
            "size": self.size,
            "channels": self.channels,
            "further_columns": to_plain(self.source.images[1:]),
            "mask": to_plain(self.source.mask),
            "rendering": self.source.stored_rendering,
            "is_stack": self.is_stack,
            "intensities": None if self.intensities is None else self.intensities.quantiles.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], reader: Reader | None) -> Self:
        data = upgraded_image_column(data)
        images = from_plain([data["column"], *data["further_columns"]])
        source = ImageSource(images, from_plain(data["mask"]), data["rendering"], reader)
        intensities = TrainingIntensities(np.array(data["intensities"])) if data["intensities"] else None
        column = cls.of(source, data["size"], data["channels"])
        return replace(column, is_stack=data["is_stack"], intensities=intensities)


def _find_columns(
    frame: pd.DataFrame, keywords: InputKeywords
) -> tuple[tuple[Hashable, ...], Hashable | None]:
    """The frame's columns of images, and that of masks if any. A tuple is several names, unless it is one."""
    given = keywords["image"]
    names = [given] if isinstance(given, tuple) and given in frame.columns.tolist() else as_list(given)
    if not names:
        raise InputError("`image=` / `--image` names no column. Name one, or leave it out.")
    images = tuple(find_column(frame, name) for name in names)
    mask = keywords.get("mask")
    return images, None if mask is None else find_column(frame, mask)


def _chosen_rendering(keywords: InputKeywords, files: int) -> "Rendering":
    from qsurv_jax.images.readers import Rendering

    return Rendering.chosen(
        keywords.get("window"),
        keywords.get("mask_labels"),
        keywords.get("crop"),
        files=files,
        masked=keywords.get("mask") is not None,
    )


# Checks of a cohort's images. `labels` names each image's row.


@dataclass(frozen=True, eq=False)
class TrainingIntensities:
    """The range of the training images' intensity statistics.

    Attributes:
        quantiles: The minimum, 2.5th and 97.5th percentiles and maximum, as (4, channels, statistics).
    """

    quantiles: Floats

    @classmethod
    def of(cls, statistics: Floats) -> Self:
        """The range of statistics that are (images, channels, statistics)."""
        return cls(np.quantile(statistics, [0, 0.025, 0.975, 1], axis=0))

    def unusual(self, statistics: Floats) -> Mask:
        """Which of the new images' statistics are unlike training's, in the same shape.

        One image must lie far beyond every training image. Most of a set need only lie beyond the central
        95%. The margins are on the square-root scale, where a dark image's differences are not lost.
        """
        values = _signed_root(statistics)
        minimum, low, high, maximum = _signed_root(self.quantiles)
        margin = np.maximum((maximum - minimum) / 2, MIN_OUTLIER_MARGIN)
        unusual = (values < minimum - margin) | (values > maximum + margin)
        if len(statistics) >= MIN_IMAGES_FOR_SHIFT:
            for shifted in (values < low - SHIFT_MARGIN, values > high + SHIFT_MARGIN):
                unusual |= shifted & (shifted.mean(axis=0) > 0.5)
        return unusual

    def clearest_difference(self, statistics: Floats, unusual: Mask) -> str:
        """A phrase on the statistic that is unusual in the most images."""
        channel, statistic = np.unravel_index(unusual.sum(axis=0).argmax(), unusual.shape[1:])
        value = np.median(statistics[unusual[:, channel, statistic], channel, statistic])
        _, low, high, _ = self.quantiles[:, channel, statistic]
        where = f" in channel {channel + 1}" if statistics.shape[1] > 1 else ""
        return f"their {STATISTICS[statistic]}{where} is about {value:.2g}, and was {low:.2g} to {high:.2g}"


def _signed_root(values: Floats) -> Floats:
    return np.sign(values) * np.sqrt(np.abs(values))


def _refuse_unreadable(
    source: ImageSource, results: Sequence[Decoded | Exception], labels: Sequence[str]
) -> list[Decoded]:
    """The decoded images, or else one error that lists every image that could not be read."""
    errors = [
        (label, each) for label, each in zip(labels, results, strict=True) if isinstance(each, Exception)
    ]
    if not errors:
        return [each for each in results if isinstance(each, Decoded)]
    # When all fail they have one cause, and a full list would bury it.
    listed = errors[:MAX_LISTED_IF_ALL_FAIL] if len(errors) == len(results) else errors
    lines = [
        f"  Row {label}: {each if isinstance(each, InputError) else repr(each)}" for label, each in listed
    ]
    if len(listed) < len(errors):
        lines.append(f"  And so on, for the other {len(errors) - len(listed):,}.")
    columns = first_few([repr(name) for name in dict.fromkeys(source.columns)])
    unexpected = (each for _, each in errors if not isinstance(each, InputError))
    raise InputError(
        f"{len(errors):,} of the {len(results):,} images in {columns} cannot be read. "
        "Mend them, or leave those rows out.\n" + "\n".join(lines)
    ) from next(unexpected, None)


def _warn_of_images(images: Sequence[Decoded], labels: Sequence[str]) -> None:
    """Warn of blank images, values outside [0, 1], empty masks, and CT scans that get different windows."""
    blank = _describe_rows((each.is_blank for each in images), labels)
    if blank:
        advice = f"Check the files and any `window`. {PREVIEW}"
        Diagnostic("blank-image", f"{blank} are blank in some or all channels.", advice).warn()
    out_of_range = _describe_rows((not each.in_unit_range for each in images), labels)
    if out_of_range:
        Diagnostic(
            "pixels-out-of-range",
            f"{out_of_range} have values outside [0, 1]. They are used as they are, in training and in "
            "prediction, but `pretrained` weights and `jitter` expect that range.",
            "Scale them in `image_reader`.",
        ).warn()
    empty = _describe_rows((each.empty_mask for each in images), labels)
    if empty:
        finding = f"{empty} have a mask that outlines nothing, so the whole middle slice is read."
        Diagnostic("empty-mask", finding).warn()
    for windows_of_column in zip(*(each.ct_windows for each in images), strict=True):
        counts = Counter(windows_of_column).most_common()
        if len(counts) > 1:
            listed = first_few([f"{window or 'not seen to be CT'} ({count:,})" for window, count in counts])
            Diagnostic(
                "mixed-ct-windows",
                f"The CT scans get different windows by default, so one tissue has several greys: {listed}.",
                "Choose one for all with `window=` / `--window`.",
            ).warn()


def _warn_of_several_labels(source: ImageSource, images: Sequence[Decoded]) -> None:
    """Warn if several labels are taken as tumour unasked. One may be the organ, largest elsewhere."""
    mask_labels = max((each.labels for each in images), key=len)
    if len(mask_labels) > 1 and not source.rendering.mask_labels:
        Diagnostic(
            "several-mask-labels",
            f"The masks have several labels ({first_few(mask_labels)}), and all are taken as tumour.",
            "Name those that are with `mask_labels=` / `--mask-labels`.",
        ).warn()


def _warn_of_intensity_shift(
    training: TrainingIntensities, images: Sequence[Decoded], labels: Sequence[str]
) -> None:
    """Warn of images whose intensities are unlike training's."""
    # Blank images have had their own warning, and an image that is repeated is no more evidence.
    distinct = {each: label for each, label in zip(images, labels, strict=True) if not each.is_blank}
    if not distinct:
        return
    statistics = np.array([each.statistics for each in distinct])
    unusual = training.unusual(statistics)
    if unusual.any():
        rows = _describe_rows(map(np.any, unusual), list(distinct.values()))
        Diagnostic(
            "intensity-shift",
            f"{rows} differ in intensity from those of training: "
            f"{training.clearest_difference(statistics, unusual)}. Their predictions may be wrong.",
            f"Check their bit depth, window and polarity. {PREVIEW}",
        ).warn()


def _describe_rows(flags: Iterable[object], labels: Sequence[str]) -> str:
    """A phrase that counts and names the flagged images; empty if there are none."""
    flagged = [label for label, flag in zip(labels, flags, strict=True) if flag]
    return f"{len(flagged):,} of {len(labels):,} images (rows {first_few(flagged)})" if flagged else ""
