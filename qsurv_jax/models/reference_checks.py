"""The signs that hazard ratios do not mean what they seem to: separation, and columns that copy others."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import TrainingWarning, first_few
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.stats.cox import CoxFit

MIN_DIVERGENCE = 0.3
"""Without the ridge, a Newton step moves a separated log relative risk by about 1, and others by about 0."""
MAX_R_SQUARED = 0.99
"""A column that the others explain better than this, a variance inflation of 100, is a copy of them."""
MIN_PARTNER_COEFFICIENT = 0.2
MIN_LEVEL_ROWS = 5
"""Rarer categories of two columns may coincide by chance."""
MAX_CHECKED_INPUTS = 2000


def warn_of_separation(fit: CoxFit, names: Sequence[Hashable], causes: Sequence[Hashable]) -> None:
    """Warn if a plain Cox model's likelihood keeps rising as some coefficients grow without bound.

    Args:
        fit: Under a slight ridge.
        names: The covariate of each of its columns.
        causes: Their labels, if there are several.

    References:
        Heinze and Schemper (2001), Biometrics 57:114.
    """
    columns_of: dict[Hashable, list[int]] = {}
    for position, name in enumerate(names):
        columns_of.setdefault(name, []).append(position)
    found = []
    for index, step in enumerate(fit.steps_without_penalty()):
        if np.ptp(fit.z @ step) < MIN_DIVERGENCE:
            continue
        moves = {name: np.ptp(fit.z[:, at] @ step[at]) for name, at in columns_of.items()}
        least = min(MIN_DIVERGENCE, max(moves.values()) / 2)
        of_cause = f" for cause {causes[index]!r}" if causes else ""
        found += [f"{name!r}{of_cause}" for name, move in moves.items() if move >= least]
    if found:
        Diagnostic(
            "cox-separation",
            f"Plain Cox has no finite estimate for {first_few(found)}: some values separate the events from "
            "the rest at risk, as when a category has no event. Those hazard ratios and their intervals "
            "mean nothing.",
            "Use Firth's correction, with `firth=True` / `--firth`; merge rare categories; or rely on the "
            "method 'penalised-cox'.",
            TrainingWarning,
        ).warn()


def warn_of_copies(
    columns: Sequence[Column], x: NDArray[np.float32], asked: Sequence[Hashable] | None = None
) -> None:
    """Warn if a covariate is, or nearly is, a linear function of others, so that they share one effect.

    Args:
        columns: The covariates.
        x: Their inputs in some rows.
        asked: The covariates whose effects are wanted; by default all.
    """
    warn_of_groups(find_copies(columns, x), asked)


def find_copies(columns: Sequence[Column], x: NDArray[np.float32]) -> list[list[Hashable]]:
    """The groups of covariates that are, or nearly are, linear functions of each other in these inputs."""
    names, z = _standardised(columns, x)
    if not 1 < len(names) <= MAX_CHECKED_INPUTS:
        return []
    correlation = z.T @ z / len(z)
    if 2 * len(names) < len(z):
        precision = np.linalg.inv(correlation + 1e-6 * np.eye(len(names)))
        inflation = np.diag(precision)[:, None]
        is_copy = inflation > 1 / (1 - MAX_R_SQUARED)
        partners = is_copy & (np.abs(precision) / inflation > MIN_PARTNER_COEFFICIENT)
    else:  # With so few rows any column is a function of the others, so only pairs are judged.
        partners = correlation**2 > MAX_R_SQUARED

    groups = (list(dict.fromkeys(names[position] for position in np.flatnonzero(row))) for row in partners)
    return list({frozenset(group): group for group in groups if len(group) > 1}.values())


def warn_of_groups(copies: Sequence[Sequence[Hashable]], asked: Sequence[Hashable] | None) -> None:
    """Warn of the groups that `find_copies` found, or of those that hold a covariate that was asked about."""
    relevant = [group for group in copies if asked is None or any(name in group for name in asked)]
    groups = [" and ".join(map(repr, group[:6])) for group in relevant]
    if groups:
        Diagnostic(
            "collinear-columns",
            f"Some columns are copies, or nearly linear functions, of each other: "
            f"{first_few(groups, most=3)}. They share one effect, so the effect of one with "
            "the others held is only an arbitrary part of it.",
            "Fit without the copies, by `exclude=` / `--exclude`.",
        ).warn()


def _standardised(
    columns: Sequence[Column], x: NDArray[np.float32]
) -> tuple[list[Hashable], NDArray[np.float64]]:
    """The inputs that vary freely, with each one's covariate: numbers, and all categories but the commonest.

    Indicators of a missing value are left out, since columns that were measured together share them.
    """
    names = []
    positions = []
    start = 0
    for column in columns:
        own = [start]
        if column.kind == "categorical":
            counts = (x[:, start : start + len(column.categories)] == 1).sum(axis=0)
            own = [start + level for level in np.argsort(counts)[:-1] if counts[level] >= MIN_LEVEL_ROWS]
        own = [position for position in own if np.ptp(x[:, position]) > 0]
        names += [column.name] * len(own)
        positions += own
        start += column.width
    z = x[:, positions].astype(float)
    z -= z.mean(axis=0)
    return names, z / z.std(axis=0)
