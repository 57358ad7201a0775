"""What a cohort's module provides. Its functions skip a patient by raising `InputError` with the reason."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import qsurv_jax as qs
from data_prep.imaging.download import Download

Row = Mapping[str, str]


class Picture(NamedTuple):
    """A patient's image in [0, 1] before resizing, the scan it came from, and how it was chosen."""

    pixels: NDArray[np.float32]
    source: Path
    note: str


class Case(NamedTuple):
    """A patient's outcome, and the way to their image. No pixel is read until `load` is called."""

    time: float
    event: bool
    load: Callable[[], Picture]


@dataclass(frozen=True)
class Rules:
    """How one cohort is prepared.

    Attributes:
        title: The name in the paper.
        clinical_file: The usual name of the clinical file, for messages. It is found by its columns.
        columns: The clinical columns that are needed, with the patient's identifier first.
        find_scans: The scans of each patient in a download.
        case: From a clinical row and the patient's scans, which may be none, to their case.
        patient: From an identifier in the clinical file to the one that `find_scans` uses.
    """

    title: str
    clinical_file: str
    columns: tuple[str, ...]
    find_scans: Callable[[Download], Mapping[str, list[Any]]]
    case: Callable[[Row, list[Any]], Case]
    patient: Callable[[str], str] = str


def number(text: str, column: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise qs.InputError(f"{column} is {text!r}, not a number")
    return value


def positive(time: float) -> float:
    if time <= 0:
        raise qs.InputError(f"follow-up is not positive ({time:g} days)")
    return time


def coded(row: Row, column: str, codes: Mapping[str, bool]) -> bool:
    if row[column].lower() not in codes:
        raise qs.InputError(f"{column} is {row[column]!r}, not one of {', '.join(codes)}")
    return codes[row[column].lower()]
