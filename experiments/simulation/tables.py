"""The simulations' tables: errors and times, the ablation of heads, and the node study."""

from collections.abc import Collection

import pandas as pd

from experiments.simulation.ablations import ABLATIONS
from experiments.simulation.protocol import CURVES, FAMILIES, SCENARIOS
from experiments.simulation.ratios import PAPER_SEEDS, Ratio, paired_ratio, ratio_to_paper
from experiments.sweep.methods import VARIANTS
from experiments.sweep.report import Report
from experiments.sweep.tables import LEGEND, by_method, entries, markdown, summarise
from qsurv_jax.benchmarking.truth import GRID_TIMES

OTHER_FORMS = [*VARIANTS, *ABLATIONS]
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
RATIO_NOTE = (
    "The geometric mean over families of our mean divided by the paper's. Below 1, ours is smaller. The 95% "
    "interval allows for the noise of our seeds. `ratios.csv` also has one that allows for the paper's "
    f"{PAPER_SEEDS}."
)
PAIRED_NOTE = (
    "The geometric mean over families of the ratio of means, on the same seeds, with a 95% interval."
)


def write_tables(report: Report) -> None:
    scores = _scores(report, FAMILIES)
    if len(scores):
        summary = family_summary(scores)
        report.table("scores", scores.drop(columns="nodes"))
        _write_errors(report, summary, scores)
        if summary["method"].isin(OTHER_FORMS).any():
            _write_ablation(report, summary[summary["method"].isin(["qsurv", *OTHER_FORMS])], scores)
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


def ratios(summary: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    """Each method's ratios to the paper, with intervals that ignore its noise and that allow for it."""
    rows = []
    for (method, metric), part in summary.dropna(subset="ratio").groupby(["method", "metric"], sort=False):
        paper = part.set_index("family")
        errors = _by_seed(scores, method, metric)[paper.index]
        ours = ratio_to_paper(errors, paper["paper_mean"])
        both = ratio_to_paper(errors, paper["paper_mean"], paper["paper_sd"])
        rows.append((method, metric, *ours, both.lower, both.upper, len(paper)))
    columns = ["method", "metric", *Ratio._fields, "lower_with_paper", "upper_with_paper", "families"]
    return pd.DataFrame(rows, columns=columns)


def _by_seed(scores: pd.DataFrame, method: str, metric: str) -> pd.DataFrame:
    """The finished values, with a row for each seed and a column for each family."""
    rows = scores[(scores["method"] == method) & (scores["metric"] == metric)].dropna(subset="value")
    return rows.pivot(index="seed", columns="family", values="value").astype(float)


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


def _ratio_section(summary: pd.DataFrame, scores: pd.DataFrame) -> list[str]:
    table = ratios(summary, scores).set_index("method")
    columns = {}
    for metric, title in METRICS.items():
        columns[title] = pd.Series(
            {
                row.Index: str(Ratio(row.ratio, row.lower, row.upper))
                + ("" if row.families == len(FAMILIES) else f" ({row.families} of {len(FAMILIES)} families)")
                for row in table[table["metric"] == metric].itertuples()
            },
            dtype=object,
        )
    return ["## Ratio to the paper", RATIO_NOTE, by_method(columns)] if len(table) else []


def _paired_section(scores: pd.DataFrame) -> list[str]:
    finished = set(scores.dropna(subset="value")["method"])
    variants = [name for name in OTHER_FORMS if name in finished]
    if "qsurv" not in finished or not variants:
        return []
    columns = {}
    for metric, title in METRICS.items():
        reference = _by_seed(scores, "qsurv", metric)
        columns[title] = pd.Series(
            {name: str(paired_ratio(_by_seed(scores, name, metric), reference)) for name in variants}
        )
    return ["## Ratio to QSurv", PAIRED_NOTE, by_method(columns)]


def _write_errors(report: Report, summary: pd.DataFrame, scores: pd.DataFrame) -> None:
    report.table("errors", summary)
    report.table("ratios", ratios(summary, scores))
    main = summary[~summary["method"].isin(OTHER_FORMS)]
    if len(main):
        timing = f"{timing_note(report)} The paper's times are from another machine, an Apple M4."
        blocks = [ERROR_NOTE, timing, LEGEND, *_ratio_section(main, scores), *_sections(main)]
        report.page("errors", "L1 errors and training time", *blocks)


def _write_ablation(report: Report, summary: pd.DataFrame, scores: pd.DataFrame) -> None:
    report.table("ablation", summary)
    own = "QSurv itself has Time-LoRA, a softplus link, and a time network that reads the scalar."
    notes = [own, ERROR_NOTE, timing_note(report), LEGEND]
    blocks = [*notes, *_paired_section(scores), *_ratio_section(summary, scores), *_sections(summary)]
    report.page("ablation", "Other forms of QSurv", *blocks)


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
