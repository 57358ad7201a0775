"""Strata and clusters: the columns that put rows in groups, and the groups that a fit saw."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Indices
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.io.tables import cells

UNSEEN = -1


@dataclass(frozen=True)
class Groups:
    """The distinct values of some columns, taken together, in the rows of a fit.

    Attributes:
        columns: One, or for strata perhaps several.
        levels: Each group's value in each column, spelt as `cells.label` spells it, in sorted order.
    """

    columns: tuple[Hashable, ...]
    levels: tuple[tuple[str, ...], ...]

    @classmethod
    def fit(cls, frame: pd.DataFrame, columns: Sequence[Hashable], keyword: str) -> Self:
        """The groups of these rows, each of which must be in one. `keyword` is what named the columns."""
        names = cells.find_columns(frame, columns)
        for name in names:
            advice = f"`{keyword}` needs a value in every row. Fill those cells, or leave the rows out."
            cells.refuse(frame[name], cells.labels(frame[name])[0] < 0, "is missing", advice, values=False)
        stored = tuple(cells.from_plain(cells.to_plain(name)) for name in names)
        return cls(stored, tuple(_levels_of_rows(frame, names)[1]))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def labels(self) -> list[str]:
        """Each group as text."""
        return [", ".join(level) for level in self.levels]

    def are_named_in(self, frame: pd.DataFrame) -> bool:
        """Whether the frame has the columns."""
        return set(map(cells.fold, self.columns)) <= set(map(cells.fold, frame.columns))

    def codes(self, frame: pd.DataFrame) -> Indices:
        """Each row's position among `levels`, or `UNSEEN` if its group is new or its cell is empty."""
        index, found = _levels_of_rows(frame, cells.find_columns(frame, self.columns))
        position = {level: code for code, level in enumerate(self.levels)}
        return np.array([position.get(level, UNSEEN) for level in found], np.intp)[index]

    def stratum_codes(self, frame: pd.DataFrame) -> Indices:
        """The `codes`, for strata. A row of any other stratum has no baseline hazard, and is refused."""
        codes = self.codes(frame)
        if (codes == UNSEEN).any():
            index, found = _levels_of_rows(frame, cells.find_columns(frame, self.columns))
            unseen = [repr(", ".join(found[each])) for each in np.unique(index[codes == UNSEEN])]
            raise InputError(
                f"The stratum {first_few(unseen)} of {first_few(list(map(repr, self.columns)))}, in rows "
                f"{first_few(frame.index[codes == UNSEEN])}, was not in the fit, so it has no baseline "
                f"hazard. The strata are {first_few(list(map(repr, self.labels)), most=10)}.",
                "Give the model one with `recalibrate`, or fit it without `strata`.",
                code="unseen-stratum",
            )
        return codes

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`."""
        return {"columns": cells.to_plain(self.columns), "levels": self.levels}

    @classmethod
    def from_json(cls, data: dict[str, Any] | None) -> Self | None:
        """The groups that `to_json` stored, if it stored any."""
        return (
            None if data is None else cls(cells.from_plain(data["columns"]), cells.from_plain(data["levels"]))
        )


def _levels_of_rows(frame: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Indices, list[tuple[str, ...]]]:
    """Each row's position among the combinations of labels, and those. An empty cell has a blank label."""
    by_column = [cells.labels(frame[name]) for name in names]
    combined = np.zeros(len(frame), np.intp)
    for index, labels in by_column:
        combined = np.unique(combined * (len(labels) + 1) + index + 1, return_inverse=True)[1]
    first_rows = np.unique(combined, return_index=True)[1]
    spelt = [np.array([*labels, ""], object)[index[first_rows]] for index, labels in by_column]
    return combined, list(zip(*spelt, strict=True))
