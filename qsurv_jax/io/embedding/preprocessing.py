"""From an image as it was read to the array that an encoder takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from qsurv_jax._base.errors import InputError, check_limit
from qsurv_jax.images.batches import in_unit_range
from qsurv_jax.images.resize import check_axes, fit_square, with_channel_axis
from qsurv_jax.images.scans import Pixels

PILLOW_FILTERS = {"nearest": 0, "lanczos": 1, "bilinear": 2, "bicubic": 3}
CLIP = {"image_mean": (0.48145466, 0.4578275, 0.40821073), "image_std": (0.26862954, 0.26130258, 0.27577711)}
COMMON_DEFAULTS: dict[str, Any] = {
    "do_resize": True,
    "do_center_crop": False,
    "do_rescale": True,
    "do_normalize": True,
    "rescale_factor": 1 / 255,
    "image_mean": 0.5,
    "image_std": 0.5,
    "resample": PILLOW_FILTERS["bicubic"],
}
PROCESSOR_DEFAULTS: dict[str, dict[str, Any]] = {
    "Bit": {"size": 224, "do_center_crop": True, "crop_size": 224, **CLIP},
    "ConvNext": {"size": 384, "crop_pct": 0.875},
    "ViT": {"size": 224, "resample": PILLOW_FILTERS["bilinear"]},
}
"""What each of transformers' image processors assumes where its file is silent."""
USUAL_PROCESSORS = {"dinov2": "Bit", "resnet": "ConvNext", "vit": "ViT"}
CONVNEXT_UNCROPPED_FROM = 384


@dataclass(frozen=True)
class Square:
    """The image within a black square, as `fit` gives it to a backbone."""

    size: int
    channels: int

    def __call__(self, image: ArrayLike) -> Pixels:
        pixels = with_channel_axis(image)
        if pixels.shape[2] != self.channels:
            check_axes(pixels)
            if {pixels.shape[2], self.channels} != {1, 3}:
                raise InputError(f"It has {pixels.shape[2]} channels, and `channels` is {self.channels}.")
        return fit_square(pixels, self.size, self.channels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, self.size, self.channels


@dataclass(frozen=True)
class AsRead:
    """The array that a user's reader gave, which must have this shape."""

    shape: tuple[int, ...]

    def __call__(self, image: ArrayLike) -> Pixels:
        pixels = np.array(image, np.float32)
        if pixels.shape != self.shape:
            raise InputError(
                f"It has shape {pixels.shape}, and the first has {self.shape}. "
                "Resize them in `image_reader`, or give `image_size`."
            )
        return pixels


@dataclass(frozen=True)
class PublishedPreprocessing:
    """A published model's steps: resize in 8 bits, cut out the centre, and standardise each colour.

    Attributes:
        resize: The length of the shorter side, or else the rows and columns, after resizing.
        resample: The number of Pillow's filter.
        crop: The rows and columns that are kept.
        mean, std: Of each colour, on the scale from 0 to 255.
        round_margin: Whether half of an odd margin is rounded to even, as by torchvision, and not down.
    """

    resize: int | tuple[int, int]
    resample: int
    crop: tuple[int, int]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    round_margin: bool = False

    def __post_init__(self) -> None:
        if (np.array(self.resize) < self.crop).any():
            raise InputError(f"It crops to {self.crop} after resizing to {self.resize}, which needs padding.")

    @classmethod
    def of_timm(cls, config: Mapping[str, Any]) -> Self:
        """The steps of timm's `create_transform` for evaluation, from a model's `pretrained_cfg`."""
        _, rows, columns = config["input_size"]
        if rows != columns or config.get("crop_mode", "center") != "center":
            raise InputError("It does not crop a square from the centre.")
        return cls(
            resize=int(rows / config["crop_pct"]),
            resample=PILLOW_FILTERS[config["interpolation"]],
            crop=(rows, columns),
            mean=_per_colour(config["mean"], 255),
            std=_per_colour(config["std"], 255),
            round_margin=True,
        )

    @classmethod
    def of_transformers(cls, config: Mapping[str, Any], model_type: str) -> Self:
        """The steps of transformers' image processor, from a model's `preprocessor_config.json`."""
        named = config.get("image_processor_type") or config.get("feature_extractor_type")
        kind = named.split("ImageProcessor")[0].removesuffix("FeatureExtractor") if named else None
        kind = kind or USUAL_PROCESSORS[model_type]
        if kind not in PROCESSOR_DEFAULTS:
            raise InputError(f"Its image processor, {named}, is not supported.")
        given = {name: value for name, value in config.items() if value is not None}
        steps = COMMON_DEFAULTS | PROCESSOR_DEFAULTS[kind] | given
        if not steps["do_resize"] or steps.get("do_pad"):
            raise InputError("Its image processor pads images, or does not resize them.")

        resize = _size(steps["size"], is_square=kind == "ViT")
        crop = resize
        if kind == "ConvNext" and isinstance(resize, int):
            resize = int(resize / steps["crop_pct"]) if resize < CONVNEXT_UNCROPPED_FROM else (resize, resize)
        elif isinstance(resize, int) and not steps["do_center_crop"]:
            raise InputError("Its image processor does not bring images to one size.")
        if steps["do_center_crop"]:
            crop = _size(steps["crop_size"], is_square=True)
        unit = 1 / steps["rescale_factor"] if steps["do_rescale"] else 1
        return cls(
            resize=resize,
            resample=steps["resample"],
            crop=(crop, crop) if isinstance(crop, int) else crop,
            mean=_per_colour(steps["image_mean"] if steps["do_normalize"] else 0, unit),
            std=_per_colour(steps["image_std"] if steps["do_normalize"] else 1, unit),
        )

    def __call__(self, image: ArrayLike) -> Pixels:
        pixels = with_channel_axis(image)
        if pixels.shape[2] not in (1, 3):
            check_axes(pixels)
            raise InputError(f"It has {pixels.shape[2]} channels, and this encoder takes grey or RGB.")
        if not in_unit_range(pixels):
            raise InputError(
                f"Its values run from {pixels.min():g} to {pixels.max():g}, and this encoder takes 0 to 1. "
                "Scale them in `image_reader`, and do not standardise them."
            )
        levels = np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)
        picture = Image.fromarray(levels if levels.shape[2] == 3 else levels[..., 0])
        rows, columns = self._resized_shape(*levels.shape[:2])
        check_limit("pixels", rows * columns, "Once resized, it", "Cut it into tiles.")
        resized = np.atleast_3d(np.asarray(picture.resize((columns, rows), self.resample)))
        to_whole = round if self.round_margin else int
        top = to_whole((rows - self.crop[0]) / 2)
        left = to_whole((columns - self.crop[1]) / 2)
        centre = resized[top : top + self.crop[0], left : left + self.crop[1]]
        return (centre - np.array(self.mean, np.float32)) / np.array(self.std, np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.crop, 3

    def _resized_shape(self, rows: int, columns: int) -> tuple[int, int]:
        if not isinstance(self.resize, int):
            return self.resize
        shorter = min(rows, columns)
        return self.resize * rows // shorter, self.resize * columns // shorter


Preprocessing = Square | AsRead | PublishedPreprocessing


def _size(given: int | Mapping[str, int | None], *, is_square: bool) -> int | tuple[int, int]:
    """A size in any of transformers' forms, as a shorter side or as rows and columns."""
    if isinstance(given, int):
        return (given, given) if is_square else given
    sides = {name: side for name, side in given.items() if side is not None}
    return sides["shortest_edge"] if set(sides) == {"shortest_edge"} else (sides["height"], sides["width"])


def _per_colour(values: ArrayLike, unit: float) -> tuple[float, ...]:
    return tuple((unit * np.broadcast_to(np.asarray(values, float), 3)).tolist())
