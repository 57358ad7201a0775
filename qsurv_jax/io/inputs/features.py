"""The scaling of the numbers that stand for an input among the covariates, such as a vector's components."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import RangeWarning, first_few
from qsurv_jax.io.encoding.scaling import Power, fit_power, moments, standardise
from qsurv_jax.stats.splines import soft_clip

Features = NDArray[np.float32]
MAX_DEVIATION = 3.0
"""A row is unlike those of training if most of its features lie this many standard deviations from theirs."""
MIN_FEATURES_TO_JUDGE = 8
MIN_ROWS_FOR_SHIFT = 20
MAX_SHIFT = 1.0
"""So many rows are unlike them if most of their features' means have moved this many standard deviations."""


class FeatureScaling(NamedTuple):
    """For each feature, the standardisation and any power transform that a numeric covariate would get.

    The arrays are (features, 1). A feature that did not vary has an infinite `scale`, and so is always zero.
    """

    power: Power | None
    centre: Floats
    scale: Floats

    @classmethod
    def fit(cls, values: Floats, *, transforms: bool) -> Self:
        """The scaling of these training values, (rows, features). A NaN counts as its feature's median."""
        values = values.copy()
        known = ~np.isnan(values)
        for feature in np.flatnonzero(~known.all(axis=0)):
            present = values[known[:, feature], feature]
            values[~known[:, feature], feature] = np.median(present) if len(present) else 0
        ordered = np.sort(values.T)
        power = fit_power(ordered) if transforms else None
        centre, scale = moments(power.apply(ordered) if power else ordered)
        return cls(power, centre, np.where(ordered[:, :1] < ordered[:, -1:], scale, np.inf))

    def __call__(self, values: Floats) -> Features:
        """The scaled values, (rows, features). The mean, which is zero, stands in for a NaN."""
        scaled = standardise(self.power.apply(values.T) if self.power else values.T, self.centre, self.scale)
        return np.nan_to_num((soft_clip(scaled) if self.power else scaled).T).astype(np.float32)

    def warn_if_unlike_training(self, scaled: Features, column: object, labels: pd.Index) -> None:
        """Warn of rows that seem to come from another assay, encoder or unit, given their scaled values."""
        scaled = scaled[:, np.isfinite(self.scale[:, 0])]
        if scaled.shape[1] < MIN_FEATURES_TO_JUDGE:
            return
        far = np.median(np.abs(scaled), axis=1) > soft_clip(np.array(MAX_DEVIATION))
        if len(scaled) >= MIN_ROWS_FOR_SHIFT and np.median(np.abs(scaled.mean(axis=0))) > MAX_SHIFT:
            far[:] = True
        if far.any():
            Diagnostic(
                "out-of-range",
                f"Most numbers of column {column!r} lie far from those of training in rows "
                f"{first_few(labels[far])}. Predictions there are extrapolations.",
                "Check that they come from the same assay or encoder, and were normalised in the same way.",
                RangeWarning,
            ).warn()

    def to_json(self) -> dict[str, Any]:
        """It as JSON data, in which zero stands for an infinite scale."""
        arrays = {
            **(self.power._asdict() if self.power else {}),
            "centre": self.centre,
            "scale": np.nan_to_num(self.scale, posinf=0),
        }
        return {name: np.ravel(array).tolist() for name, array in arrays.items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """The scaling that `to_json` stored."""
        arrays = {name: np.array(values, float)[:, None] for name, values in data.items()}
        power = Power(*(arrays[name] for name in Power._fields)) if "exponent" in arrays else None
        return cls(power, arrays["centre"], np.where(arrays["scale"] > 0, arrays["scale"], np.inf))
