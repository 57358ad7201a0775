"""A kind of answer, named as a value, so that several models can be asked for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.models.base import Predictor, cause_number

KEYWORDS = {
    "survival": ("given", "path"),
    "hazard": ("cause", "path"),
    "cumulative_hazard": ("given", "cause", "path"),
    "incidence": ("given", "cause", "path"),
    "mean_count": ("given", "cause", "path"),
    "rmst": (),
    "quantile": ("given",),
}
"""The methods of a `Predictor` that can be asked for, and what each takes."""


@dataclass(frozen=True, eq=False)
class Question:
    """With `incidence`, `cause` picks that one out. `path` asks for the curve by `along_path`."""

    curve: str
    given: ArrayLike | None = None
    cause: Any = None
    path: bool = False

    def __post_init__(self) -> None:
        check_choice("curve", self.curve, KEYWORDS)
        for name in (*self._keywords(), *["path"] * bool(self.path)):
            if name not in KEYWORDS[self.curve]:
                able = ", ".join(repr(curve) for curve, names in KEYWORDS.items() if name in names)
                raise InputError(f"`{name}` does not apply to {self.curve!r}. It does to {able}.")
            if self.path and name != "path":
                raise InputError(f"`{name}` does not apply to {self.curve!r} along a path.")

    def ask(self, model: Predictor, frame: pd.DataFrame, at: Floats | Sequence[float]) -> Floats:
        """The answers, with `at` on the last axis: times, or else horizons or probabilities."""
        method, number = getattr(model, self.curve), cause_number(model, self.cause)
        if self.curve in ("rmst", "quantile"):
            columns = [method(frame, float(each), **self._keywords()) for each in at]
            return np.reshape(columns, (len(at), len(frame))).T
        values = (
            model.along_path(frame, at, self.curve) if self.path else method(frame, at, **self._keywords())
        )
        return values[:, number - 1] if number and self.curve == "incidence" else values

    def _keywords(self) -> dict[str, Any]:
        """Those that the method itself takes."""
        keywords = {"given": self.given, "cause": None if self.curve == "incidence" else self.cause}
        return {name: value for name, value in keywords.items() if value is not None}
