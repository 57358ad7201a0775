"""The simulations' tables: errors and times, the ablation of heads, and the node study."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from experiments.simulation.protocol import CURVES, FAMILIES, SCENARIOS
from experiments.sweep.methods import OTHER_HEADS
from experiments.sweep.report import Report
from experiments.sweep.tables import LEGEND, by_method, entries, markdown, summarise
from qsurv_jax.benchmarking.truth import GRID_TIMES

METRICS = {name: f"{title} error" for name, title in CURVES.items()} | {
    "differenced_hazard": "Hazard error by forward differences",
    "seconds": "Training seconds",
}
ERROR_NOTE = (
    f"An error is the mean absolute difference from the true curve, over test subjects and {GRID_TIMES} even "
    "times that span the training times. The hazard of CoxCC, CoxTime, DeepHit and Nnet-survival is the "
    "forward difference of the cumulative hazard on those times, and the others have their own. The paper "
    "differences every method's, so its hazard error also stands beside the error by forward differences."
)
RATIO_NOTE = "The geometric mean over families of our mean divided by the paper's. Below 1, ours is smaller."


def write_tables(report: Report) -> None:
    scores = _scores(report, FAMILIES)
    if len(scores):
        summary = family_summary(scores)
        report.table("scores", scores.drop(columns="nodes"))
        _write_errors(report, summary)
        if summary["method"].isin(OTHER_HEADS).any():
            _write_ablation(report, summary[summary["method"].isin(["qsurv", *OTHER_HEADS])])
    summary = node_summary(report)
    if len(summary):
        _write_nodes(report, summary)


def family_summary(scores: pd.DataFrame) -> pd.DataFrame:
    keys = ["family", "method", "metric"]
    differenced = scores["metric"] == "differenced_hazard"
    # The paper's hazard error is the counterpart of both of ours.
    twin = summarise(scores[differenced].assign(metric="hazard"), keys, "simulation.csv")
    parts = [
        summarise(scores[~differenced], keys, "simulation.csv"),
        twin.assign(metric="differenced_hazard"),
    ]
    summary = pd.concat(parts, ignore_index=True)
    return summary.assign(ratio=summary["mean"] / summary["paper_mean"])


def ratios(summary: pd.DataFrame) -> pd.DataFrame:
    """The geometric mean of the ratios to the paper, and how many families it covers."""
    groups = summary.dropna(subset="ratio").groupby(["method", "metric"], sort=False)["ratio"]
    return groups.agg(ratio=lambda values: np.exp(np.log(values).mean()), families="size").reset_index()


def node_summary(report: Report) -> pd.DataFrame:
    summary = summarise(_scores(report, SCENARIOS), ["family", "nodes", "metric"])
    return summary.drop(columns=["paper_mean", "paper_sd"])


def timing_note(report: Report) -> str:
    most = max(result["side_by_side"] for _, result in report.finished())
    devices = ", ".join(sorted({result["device"] for _, result in report.finished()}))
    return (
        f"Training time is the wall time of one call that encodes and trains up to {most} seed(s) side by "
        f"side, one to a device ({devices}); it is not divided among them. It excludes compilation, which a "
        "one-epoch fit of the same program did just before."
    )


def _scores(report: Report, datasets: Collection[str]) -> pd.DataFrame:
    rows = []
    for cell in report.cells:
        if cell.dataset in datasets:
            scores = report.results.get(cell.key, {}).get("scores", {})
            about = cell.dataset, cell.method, cell.settings.get("nodes"), cell.seed
            rows += [(*about, metric, scores.get(metric)) for metric in METRICS]
    return pd.DataFrame(rows, columns=["family", "method", "nodes", "seed", "metric", "value"])


def _sections(summary: pd.DataFrame) -> list[str]:
    blocks = []
    for metric, title in METRICS.items():
        columns = {
            FAMILIES[family]: entries(part, digits=2 if metric == "seconds" else 4)
            for family, part in summary[summary["metric"] == metric].groupby("family", sort=False)
        }
        blocks += [f"## {title}", by_method(columns)]
    return blocks


def _ratio_section(summary: pd.DataFrame) -> list[str]:
    table, columns = ratios(summary).set_index("method"), {}
    for metric, title in METRICS.items():
        columns[title] = pd.Series(
            {
                row.Index: f"{row.ratio:.2f}"
                + ("" if row.families == len(FAMILIES) else f" ({row.families} of {len(FAMILIES)} families)")
                for row in table[table["metric"] == metric].itertuples()
            },
            dtype=object,
        )
    return ["## Ratio to the paper", RATIO_NOTE, by_method(columns)] if len(table) else []


def _write_errors(report: Report, summary: pd.DataFrame) -> None:
    report.table("errors", summary)
    report.table("ratios", ratios(summary))
    main = summary[~summary["method"].isin(OTHER_HEADS)]
    if len(main):
        timing = f"{timing_note(report)} The paper's times are from another machine, an Apple M4."
        notes = [ERROR_NOTE, timing, LEGEND]
        report.page("errors", "L1 errors and training time", *notes, *_ratio_section(main), *_sections(main))


def _write_ablation(report: Report, summary: pd.DataFrame) -> None:
    report.table("ablation", summary)
    notes = ["QSurv's own head is Time-LoRA.", ERROR_NOTE, timing_note(report), LEGEND]
    blocks = [*notes, *_ratio_section(summary), *_sections(summary)]
    report.page("ablation", "Time-LoRA, FiLM and concatenation", *blocks)


def _write_nodes(report: Report, summary: pd.DataFrame) -> None:
    report.table("nodes", summary)
    blocks = ["QSurv's L1 errors with K quadrature nodes: mean ± standard deviation.", timing_note(report)]
    for scenario, table in summary.assign(method=summary["nodes"], paper_mean=None).groupby("family"):
        columns = {
            METRICS[metric]: entries(part, digits=2 if metric == "seconds" else 4)
            for metric, part in table.groupby("metric", sort=False)
        }
        blocks += [
            f"## {SCENARIOS[scenario]}",
            markdown(pd.DataFrame(columns).rename_axis("K").reset_index()),
        ]
    report.page("nodes", "The number of quadrature nodes", *blocks)
