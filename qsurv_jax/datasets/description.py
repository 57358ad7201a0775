"""What is known of a cohort without reading it, and the function that reads it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Description:
    """A cohort's credit and terms, and how to fit and split it.

    Attributes:
        name: The name that `load` takes.
        title: What to call the cohort in a table.
        credit: Whom to cite.
        terms: What is known of the data's licence. This library's licence does not cover the data.
        unit: The unit of time, or None where the collection does not state it.
        keywords: Those that `fit` needs for this table. Most tables need none.
        folds: The levels of the index that hold the authors' folds, one for each repeat of their
            cross-validation. A value is the iteration in which the row is a test row.
    """

    name: str
    title: str
    credit: str
    terms: str
    unit: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict, hash=False)
    folds: tuple[str, ...] = ()


class Dataset(NamedTuple):
    """A row of the catalogue. `read` takes the user's folder, if there is one."""

    description: Description
    read: Callable[[Path | None], pd.DataFrame]
