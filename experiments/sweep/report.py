"""A folder of tables and figures, each of which says what it rests on."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

import pandas as pd
from matplotlib.figure import Figure

import qsurv_jax as qs
from qsurv_jax.benchmarking.cells import Cell, Result, Store


@dataclass(frozen=True)
class Report:
    folder: Path
    notes: Sequence[str]
    cells: Sequence[Cell]
    results: Mapping[str, Result]
    store: Store

    def finished(self) -> Iterator[tuple[Cell, Result]]:
        return ((cell, self.results[cell.key]) for cell in self.cells if cell.key in self.results)

    @property
    def missing(self) -> str:
        """A sentence on the cells that have no result; empty if there are none."""
        absent = Counter(f"{c.dataset} {c.method}" for c in self.cells if c.key not in self.results)
        if not absent:
            return ""
        shown = ", ".join(f"{name} ({count})" for name, count in list(absent.items())[:8])
        more = " and others" if len(absent) > 8 else ""
        return f"INCOMPLETE: {absent.total()} of {len(self.cells)} cells are missing: {shown}{more}."

    def table(self, name: str, frame: pd.DataFrame) -> None:
        qs.write_table(frame, self.folder / f"{name}.csv")

    def page(self, name: str, title: str, *blocks: str) -> None:
        parts = [f"# {title}", self.missing and f"**{self.missing}**", " ".join(self.notes), *blocks]
        with qs.atomic_path(self.folder / f"{name}.md") as draft:
            draft.write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        text = " ".join(filter(None, [caption, *self.notes, self.missing]))
        figure.supxlabel(fill(text, int(15 * figure.get_figwidth())), fontsize=8, color="0.3")
        with qs.atomic_path(self.folder / f"{name}.png") as draft:
            figure.savefig(draft, dpi=130)
