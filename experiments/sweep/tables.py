"""Means over seeds beside the paper's, and their Markdown."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from experiments.sweep.methods import TITLES

PUBLISHED = Path(__file__).parents[1] / "published"
LEGEND = (
    "Entries are the mean ± standard deviation over seeds, with the paper's in brackets where it has one. "
    "The best mean here is **bold** and the second best *italic*. `n=` marks an entry with fewer seeds "
    "than were asked for."
)


def summarise(scores: pd.DataFrame, keys: list[str], published: str | None = None) -> pd.DataFrame:
    """The `mean` and `sd` of `value` for each combination of `keys`, with `paper_mean` and `paper_sd`.

    `scores` has a row for every planned seed, so `seeds` less than `planned` shows a gap.
    """
    groups = scores.astype({"value": float}).groupby(keys, sort=False)["value"]
    summary = groups.agg(mean="mean", sd="std", seeds="count", planned="size").reset_index()
    if published is None:
        return summary.assign(paper_mean=float("nan"), paper_sd=float("nan"))
    paper = pd.read_csv(PUBLISHED / published).rename(columns={"mean": "paper_mean", "sd": "paper_sd"})
    return summary.merge(paper, how="left", on=keys)


def entries(
    summary: pd.DataFrame, *, higher: bool = False, digits: int = 4, unranked: Collection[str] = ("truth",)
) -> pd.Series:
    """The text of rows that compete with one another, by method."""
    rows = summary.set_index("method")
    ranks = rows["mean"].drop(list(unranked), errors="ignore").rank(method="min", ascending=not higher)
    marks = ranks.map({1: "**", 2: "*"}).dropna() if ranks.count() > 1 else {}
    texts = {}
    for method, row in rows.iterrows():
        mark = marks.get(method, "")
        text = f"{mark}{_spread(row['mean'], row['sd'], digits)}{mark}" if row["seeds"] else "missing"
        if 0 < row["seeds"] < row["planned"]:
            text += f" n={row['seeds']}"
        if pd.notna(row["paper_mean"]):
            text += f" [{_spread(row['paper_mean'], row['paper_sd'], digits)}]"
        texts[method] = text
    return pd.Series(texts, dtype=object)


def by_method(columns: dict[str, pd.Series]) -> str:
    """A Markdown table with a row for each method."""
    table = pd.DataFrame(columns)
    table = table.loc[[method for method in TITLES if method in table.index]]
    return markdown(table.rename(index=TITLES).rename_axis("Method").reset_index())


def markdown(table: pd.DataFrame) -> str:
    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join("" if pd.isna(cell) else str(cell) for cell in cells) + " |"

    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy(dtype=object)]
    return "\n".join(map(line, rows))


def _spread(mean: float, sd: float, digits: int) -> str:
    return f"{mean:.{digits}f}" + (f" ± {sd:.{digits}f}" if pd.notna(sd) else "")
