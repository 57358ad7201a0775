"""A model's image column: how its files become a network's input."""

import os
import zlib
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.errors import whole_number
from qsurv_jax.data.reading.cells import find_column, refuse
from qsurv_jax.networks import Network, ResNet18
from qsurv_jax.networks.initialisation import initial_variables
from qsurv_jax.networks.pretrained import load_frozen_resnet18
from qsurv_jax.networks.resnet import EarlyResNet18

Reader = Callable[[Any], Any]
IMAGES_A_BLOCK = 16
SMALL_SIDE = 64


@dataclass(frozen=True, eq=False)
class ImageInput:
    """An image column, and the square that its images are fitted to.

    Attributes:
        reader: From a cell of the column to an image; by default `read_image`. It is not saved.
        frozen: A frozen backbone's `variables`, and the `centre` and `scale` of its features; and
            `early` if those are `EarlyResNet18`'s.
    """

    column: Hashable
    size: int
    channels: int
    reader: Reader | None = None
    frozen: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def survey(cls, frame: pd.DataFrame, column: Hashable, size: int | None, reader: Reader | None) -> Self:
        """Take the size and channels from a sample of the images."""
        import qsurv_jax.images as images  # An extra, whose import says what to install.

        draft = cls(find_column(frame, column), 0, 0, reader)
        found, channels = images.image_shape(reader or images.read_image, draft.keys(frame))
        side = max(found, 16) if size is None else whole_number("image_size", size, 16, 4096)
        return replace(draft, size=side, channels=channels)

    def keys(self, frame: pd.DataFrame) -> NDArray[Any]:
        """The column's cells. Absent files are refused now, rather than midway through a fit."""
        cells = frame[find_column(frame, self.column)]
        refuse(cells, cells.isna().to_numpy(), "is missing", "Give every row an image.", values=False)
        if self.reader is None:
            absent = [not (isinstance(cell, str | os.PathLike) and Path(cell).exists()) for cell in cells]
            refuse(cells, np.array(absent, bool), "names no file", "Correct those paths.")
        return cells.to_numpy()

    def batches(
        self, keys: NDArray[Any], jitter: float, plan: NDArray[Any], seed: NDArray[Any] | None
    ) -> Generator[NDArray[np.float32], None, None]:
        from qsurv_jax import images

        shape = {"size": self.size, "channels": self.channels}
        read = self.reader or images.read_image
        return images.image_batches(
            read, keys, plan, **shape, jitter=0 if seed is None else jitter, seed=seed
        )

    def blocks(self, keys: NDArray[Any]) -> Iterator[NDArray[np.float32]]:
        """The images in order, in blocks of one shape; the last is padded with repeats."""
        plan = np.arange(0, len(keys), IMAGES_A_BLOCK)[:, None] + np.arange(IMAGES_A_BLOCK)
        return self.batches(keys, 0, np.minimum(plan, len(keys) - 1), None)

    def freeze(
        self,
        keys: NDArray[Any],
        training_rows: int,
        backbone: nn.Module | None,
        pretrained: Any,
        seed: int,
        *,
        early: bool = False,
    ) -> tuple[Self, NDArray[np.float32]]:
        """Fix the backbone, and return the images' features, standardised on the first `training_rows`.

        With `early`, pretrained weights give small images the features of an early stage.
        """
        stage = (
            {"early": np.array(True)} if early and pretrained is not None and self.size <= SMALL_SIDE else {}
        )
        if pretrained is None:
            example = np.zeros((2, self.size, self.size, self.channels), np.float32)
            variables = jax.device_get(initial_variables(_extractor(backbone), np.uint32(seed), example))
        else:
            weights = load_frozen_resnet18(pretrained, self.channels)
            variables = {name: {"backbone": part} for name, part in weights.items()}
        unscaled = replace(self, frozen=stage | {"variables": variables, "centre": 0, "scale": 1})
        features = unscaled.features(keys, backbone)
        centre, scale = features[:training_rows].mean(axis=0), features[:training_rows].std(axis=0)
        # A floor, so that a unit that hardly fired in training cannot explode on a new image.
        scale = np.maximum(scale, 0.1 * scale.mean() or 1).astype(np.float32)
        frozen = stage | {"variables": variables, "centre": centre, "scale": scale}
        return replace(self, frozen=frozen), (features - centre) / scale

    def features(self, keys: NDArray[Any], backbone: nn.Module | None) -> NDArray[np.float32]:
        """What the frozen backbone makes of each image."""
        backbone = EarlyResNet18() if "early" in self.frozen else backbone
        embed = partial(_embed, _extractor(backbone), jax.device_put(self.frozen["variables"]))
        features = np.concatenate([np.asarray(embed(block)) for block in self.blocks(keys)])[: len(keys)]
        return (features - self.frozen["centre"]) / self.frozen["scale"]


def image_names(keys: Iterable[Any]) -> list[str]:
    """Text that tells the cells of an image column apart: a path or key, or a checksum of pixels."""
    return [str(zlib.crc32(key.tobytes()) if isinstance(key, np.ndarray) else key) for key in keys]


class _Unchanged(nn.Module):
    def __call__(self, embedding: Any) -> Any:
        return embedding


def _extractor(backbone: nn.Module | None) -> Network:
    return Network(backbone or ResNet18(), _Unchanged())


@partial(jax.jit, static_argnums=0)
def _embed(network: Network, variables: Any, images: Any) -> Any:
    return network.apply(variables, images)
