"""What a fitted model knows of tables."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.data.encoding.outcomes import OutcomeColumns

if TYPE_CHECKING:
    from qsurv_jax.inputs.image_input import ImageInput


@dataclass(frozen=True, eq=False)
class Schema:
    """How a model reads a table. The library's packages share it; it is not public.

    Attributes:
        columns: Those of the outcome.
        encoder: Of the covariates.
        inputs: The column of images or other arrays, if any.
        reading: How the fitted table's outcome was read, in words.
        fingerprints: A hash of each distinct row that was fitted; empty if the model keeps no record.
    """

    columns: OutcomeColumns
    encoder: Encoder
    inputs: "ImageInput | None" = None
    reading: str = ""
    fingerprints: NDArray[np.uint64] = field(default_factory=lambda: np.zeros(0, np.uint64))
