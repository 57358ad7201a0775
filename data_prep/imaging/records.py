"""A cohort's images as a tensorflow-datasets dataset: ArrayRecord files, no TensorFlow and no network."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

# Otherwise a new builder asks a public bucket for a dataset of its name. There is no public switch.
gcs_utils._is_gcs_disabled = True

Example = dict[str, Any]


class LocalInfo(tfds.core.DatasetInfo):
    """Keeps the builder off the network even if the private switch above is renamed."""

    def initialize_from_bucket(self) -> None:
        return None


class SurvivalSlices(tfds.core.GeneratorBasedBuilder):
    """One image and one outcome for each patient, in the order given."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, folder: Path, examples: Iterable[Example], size: int, description: str) -> None:
        self._examples, self._size, self._description = examples, size, description
        super().__init__(data_dir=folder, file_format="array_record")

    def _info(self) -> LocalInfo:
        # Writing an Image feature would import TensorFlow.
        image = tfds.features.Tensor(shape=(self._size, self._size, 1), dtype=np.float32, encoding="bytes")
        features = {"image": image, "patient": tfds.features.Text(), "time": np.float64, "event": np.int64}
        return LocalInfo(
            builder=self,
            description=self._description,
            features=tfds.features.FeaturesDict(features),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: object) -> dict[str, Iterator[tuple[int, Example]]]:
        return {"patients": self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, Example]]:
        yield from enumerate(self._examples)


def write_records(folder: Path, examples: Iterable[Example], size: int, description: str) -> None:
    builder = SurvivalSlices(folder, examples, size, description)
    tfds.disable_progress_bar()
    with redirect_stdout(io.StringIO()):  # TFDS announces a download, though there is none.
        builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))


def open_records(folder: Path) -> Sequence[Example]:
    builder = tfds.builder_from_directory(folder / SurvivalSlices.name / str(SurvivalSlices.VERSION))
    return builder.as_data_source(split="patients")
