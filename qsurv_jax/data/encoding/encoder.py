"""From a table's covariates to the matrix that a network reads."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.errors import DataWarning, InputError, check_choice
from qsurv_jax._base.limits import check_limit
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.config.settings import CHOICES
from qsurv_jax.data.encoding.covariates import Column, fit_column
from qsurv_jax.data.encoding.scaling import Power
from qsurv_jax.data.encoding.screening import Screen
from qsurv_jax.data.reading.cells import find_columns, from_plain, to_plain

VERSION = 1


@dataclass(frozen=True)
class Encoder:
    """Standardises numbers, imputes missing ones, and one-hot encodes categories.

    Attributes:
        offered: A record of every column given to `fit`, dropped ones included.

    Example:
        >>> frame = pd.DataFrame({"age": [50, 70], "sex": ["m", "f"]})
        >>> Encoder.fit(frame, ["age", "sex"]).transform(frame).tolist()
        [[-1.0, 0.0, 1.0], [1.0, 1.0, 0.0]]
    """

    offered: tuple[Column, ...]

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        features: Iterable[Hashable],
        *,
        categorical: Iterable[Hashable] = (),
        outcome: Outcome | None = None,
        scaling: str = "standard",
    ) -> Self:
        """Learn the encoding from training rows, with a `DataWarning` for each dropped or doubtful column.

        Args:
            frame: The training rows.
            features: The covariate columns; there may be none.
            categorical: Those to read as categories although they hold numbers.
            outcome: The rows' outcome, used only to warn of covariates that give it away.
            scaling: "standard"; "power" to tame skew and outliers with a Yeo-Johnson transform; or "none".
        """
        check_choice("scaling", scaling, CHOICES["scaling"])
        names = find_columns(frame, [features] if isinstance(features, str) else features)
        declared = set(find_columns(frame, [categorical] if isinstance(categorical, str) else categorical))
        check_limit("rows", len(frame), "The table", "Fit on a sample.")
        check_limit("columns", len(names), "The table", "Choose some with `features=` / `--features`.")
        if not len(frame):
            raise InputError("The table has no rows to learn from.")
        if outcome is not None and len(outcome) != len(frame):
            raise InputError(f"The table has {len(frame)} rows, but the outcome has {len(outcome)}.")

        screen, offered = Screen(outcome, len(frame)), []
        for name in names:
            column, values = fit_column(
                from_plain(to_plain(name)),
                frame[name],
                categorical=name in declared,
                scaling=scaling,
            )
            offered.append(column)
            dropped = f"Column {name!r} was dropped: {column.dropped}."
            for message in [dropped] if column.dropped else screen.doubts(column, values):
                warnings.warn(message, DataWarning, stacklevel=3)
        return cls(tuple(offered))

    @property
    def columns(self) -> tuple[Column, ...]:
        """The kept columns, in the order of their inputs."""
        return tuple(column for column in self.offered if not column.dropped)

    @property
    def features(self) -> tuple[Hashable, ...]:
        """The names of the kept columns."""
        return tuple(column.name for column in self.columns)

    @property
    def width(self) -> int:
        """The number of inputs."""
        return sum(column.width for column in self.offered)

    def transform(self, frame: pd.DataFrame) -> NDArray[np.float32]:
        """The inputs, of shape (rows, width). Columns are matched by name, and extra ones are ignored."""
        names, width = find_columns(frame, self.features), self.width
        check_limit("encoded values", len(frame) * width, "The table", "Use fewer rows or categories.")
        out = np.zeros((len(frame), width), dtype=np.float32)
        at = 0
        for column, name in zip(self.columns, names, strict=True):
            column.encode(frame[name], out[:, at : at + column.width])
            at += column.width
        return out

    def describe(self) -> pd.DataFrame:
        """A row for each offered column: its type, how many values were missing, and what was done."""
        index = pd.Index([column.name for column in self.offered], name="column", tupleize_cols=False)
        rows = [(column.kind, column.missing, column.action) for column in self.offered]
        return pd.DataFrame(rows, index=index, columns=["type", "missing", "action"])

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`, from which `from_json` makes an equal encoder."""
        columns = [{key: to_plain(value) for key, value in vars(column).items()} for column in self.offered]
        return {"version": VERSION, "columns": columns}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_json`."""
        try:
            if data["version"] != VERSION:
                raise InputError(f"The saved encoder has version {data['version']!r}. Upgrade qsurv-jax.")
            records = [{key: from_plain(value) for key, value in saved.items()} for saved in data["columns"]]
            for record in records:
                record["power"] = record["power"] and Power(*record["power"])
            return cls(tuple(Column(**record) for record in records))
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved encoder is damaged ({error!r}). Save the model again.") from None
