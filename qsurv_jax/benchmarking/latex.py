"""A benchmark's means as a LaTeX table."""

import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row, these would be read as options of the line break before it.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
NOTE_WIDTH = 90


def latex_table(
    means: pd.DataFrame,
    deviations: pd.DataFrame,
    mean_ranks: pd.Series,
    notes: Sequence[str],
    higher: bool,
    digits: int,
) -> str:
    """A `tabular` with a row for each data set, from means and deviations as (entries, data sets)."""
    lines = [rf"\begin{{tabular}}{{l{'c' * len(means)}}}", r"\toprule", _row("", map(_escaped, means.index))]
    lines.append(r"\midrule")
    for data, column in means.items():
        best = column.max() if higher else column.min()
        texts = [
            _number(mean, deviations[data][entry], mean == best, digits) for entry, mean in column.items()
        ]
        lines.append(_row(data, texts))
    if mean_ranks.notna().any():
        ranks = mean_ranks.reindex(means.index)
        lines += [
            r"\midrule",
            _row("Mean rank", (_number(rank, None, rank == ranks.min(), 2) for rank in ranks)),
        ]
    lines.append(r"\bottomrule")
    for line in textwrap.wrap(" ".join(notes), NOTE_WIDTH):
        lines.append(rf"\multicolumn{{{len(means) + 1}}}{{l}}{{\footnotesize {_escaped(line)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _escaped(text: object) -> str:
    return " ".join(str(text).split()).translate(ESCAPES)


def _row(label: object, texts: Iterable[str]) -> str:
    return " & ".join([_escaped(label), *texts]) + r" \\"


def _number(mean: float, deviation: float | None, is_best: bool, digits: int) -> str:
    if pd.isna(mean):
        return "--"
    text = rf"\mathbf{{{mean:.{digits}f}}}" if is_best else f"{mean:.{digits}f}"
    return f"${text}$" if pd.isna(deviation) else rf"${text} \pm {deviation:.{digits}f}$"
