"""The defaults' tables, each with its targets and whether they were met."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

import qsurv_jax as qs
from experiments.defaults.effects import RATIO, TRIALS
from experiments.defaults.protocol import FOREST, OTHERS, RARE_FRACTION, SMALL_ROWS
from experiments.simulation.protocol import CURVES, FAMILIES
from experiments.sweep.report import Report
from experiments.sweep.tables import markdown, summarise
from qsurv_jax.benchmarking.truth import GRID_TIMES

PARTS = {
    "simulation": "Simulated families",
    "effects": "Effects over time",
    "cohorts": "The paper's six cohorts and SurvSet's",
    "small": f"The six cohorts, with {SMALL_ROWS} training rows",
    "rare": f"The six cohorts, with {RARE_FRACTION:.0%} events",
    "others": "Cohorts that played no part in choosing the defaults",
    "tuning": "`qs.tune` against `qs.fit`",
}
COHORTS = qs.datasets.names("paper")
SURVSET = {name.removeprefix("survset/"): name for name in qs.datasets.names("survset")}
DATASETS = dict.fromkeys(PARTS, tuple(COHORTS)) | {
    "simulation": tuple(FAMILIES),
    "effects": tuple(TRIALS),
    "cohorts": (*COHORTS, *SURVSET),
    "others": OTHERS,
    "tuning": ("gbsg", "metabric", "nwtco", "pbc", "prostate", "UnempDur"),
}
METHODS = {
    "qsurv": "QSurv",
    "tune": "Tuned",
    "penalised-cox": "Penalised Cox",
    "ridge": "Ridge Cox",
    "cox": "Cox",
    "forest": "Forest",
}
COMPARED = {
    "simulation": ("qsurv",),
    "effects": ("qsurv",),
    "cohorts": ("qsurv", "penalised-cox", "ridge", "forest"),
    "small": ("qsurv", "penalised-cox", "cox"),
    "rare": ("qsurv", "penalised-cox", "cox"),
    "others": ("qsurv", "penalised-cox", "ridge", "forest"),
    "tuning": ("qsurv", "tune"),
}
TARGETS = {"cohorts": ("QSurv / Ridge Cox", 0.975, 1.02), "rare": ("QSurv / Cox", 0.995, 1.02)}
"""The ratio of IBS that a part is judged by, and the limits for its geometric mean and its worst cohort."""
SIMULATED = (*CURVES, "differenced_hazard", *(f"{curve}_coverage" for curve in CURVES))
NOTES = {
    "cohorts": (
        "Real data. Each seed splits a cohort 80/20, stratified by event, and all models get the same rows. "
        "Scores are held out, at the full horizon of the paper's protocol. "
        "A ratio is of the means over seeds; lower IBS is better."
    ),
    "small": "The test rows are as before, and the training rows a random subset.",
    "rare": "Before the split, events chosen at random become censorings, in training and test rows alike.",
    "others": "Real data that comes with scikit-survival (whas500, veterans, aids) and lifelines (rossi, "
    "lung).",
}
FOREST_NOTE = (
    f"The forest is scikit-survival's, with {FOREST['trees']} trees, at least {FOREST['leaf']} rows a leaf, "
    f"and training times rounded up to at most {FOREST['times']} quantiles. It is not tuned."
)
Check = tuple[str, float, float]
"""What is measured, its value, and the largest value that meets the target."""


def write_tables(report: Report, titles: Mapping[str, str]) -> None:
    """Write `scores` (every seed), `targets` and the page `defaults`."""
    rows = []
    for cell in report.cells:
        part = cell.settings["part"]
        found = report.results.get(cell.key, {}).get("scores", {})
        expected = {"simulation": SIMULATED, "effects": found or ["missing"]}
        for metric in expected.get(part, ("ibs", "concordance")):
            rows.append((part, cell.dataset, cell.method, cell.seed, metric, found.get(metric)))
    scores = pd.DataFrame(rows, columns=["part", "dataset", "method", "seed", "metric", "value"])
    report.table("scores", scores)

    blocks, verdicts = [], []
    for part, table in scores.astype({"value": float}).groupby("part", sort=False):
        tabulate = {"simulation": _simulation, "effects": _effects}.get(part, partial(_cohorts, part, titles))
        shown, checks = tabulate(table)
        blocks += [f"## {PARTS[part]}", NOTES.get(part, ""), *shown]
        judged = table[~table["metric"].str.endswith("coverage")]
        whole = judged["value"].notna().all() and set(table["dataset"]) == set(DATASETS[part])
        for figure, value, limit in checks:
            verdict = ("met" if value <= limit else "missed") if whole else "incomplete"
            verdicts.append(
                {"Part": PARTS[part], "Figure": figure, "Value": value, "At most": limit, "Verdict": verdict}
            )
    targets = pd.DataFrame(verdicts, columns=["Part", "Figure", "Value", "At most", "Verdict"])
    report.table("targets", targets)
    summary = markdown(targets.round(4).replace({"Verdict": {"missed": "**missed**"}}))
    forest = FOREST_NOTE if (scores["method"] == "forest").any() else ""
    report.page("defaults", "`qs.fit` with no options", summary, forest, *blocks)


def _simulation(scores: pd.DataFrame) -> tuple[list[str], list[Check]]:
    summary = summarise(
        scores.rename(columns={"dataset": "family"}), ["family", "method", "metric"], "simulation.csv"
    )
    by_metric = {metric: part.set_index("family") for metric, part in summary.groupby("metric")}
    hazard = by_metric["hazard"]
    ratios = pd.DataFrame(
        {
            f"{title} / paper": by_metric[curve]["mean"] / by_metric[curve]["paper_mean"]
            for curve, title in CURVES.items()
        }
    )
    ratios["Differenced hazard / paper"] = by_metric["differenced_hazard"]["mean"] / hazard["paper_mean"]
    overall, worst = np.exp(np.log(ratios).mean()), ratios["Hazard / paper"].max()
    ratios.loc["Geometric mean"] = overall
    errors = hazard[["mean", "sd", "paper_mean"]].set_axis(["Hazard error", "SD", "Paper's QSurv"], axis=1)
    covered = pd.DataFrame({title: by_metric[f"{curve}_coverage"]["mean"] for curve, title in CURVES.items()})
    covered.loc["Mean"] = covered.mean()
    blocks = [
        "Simulated data. L1 errors as in the simulation study, as means over seeds and as ratios to the "
        "paper's QSurv. The paper takes its hazard by forward differences, and so does the last column.",
        _shown(pd.concat([errors, ratios], axis=1), "Family", FAMILIES),
        "### Coverage of the ensemble's band",
        f"The fraction of test rows and of {GRID_TIMES} even times at which `model.band` covers the true "
        "curve. The band is the range of the members, and has no nominal level.",
        _shown(covered, "Family", FAMILIES, digits=2),
    ]
    checks = [
        ("Hazard error over the paper's, geometric mean", overall["Hazard / paper"], 0.65),
        ("Hazard error over the paper's, worst family", worst, 1.1),
    ]
    return blocks, checks


def _effects(scores: pd.DataFrame) -> tuple[list[str], list[Check]]:
    summary = scores.groupby(["dataset", "metric"], sort=False)["value"].agg(["mean", "std"])
    means = summary["mean"].droplevel("metric")
    ratios = means[means.index.isin(["rising", "falling"])]
    checks = []
    if len(ratios):
        checks.append(
            ("A constant ratio's mean, furthest from the truth", (ratios / RATIO - 1).abs().max(), 0.07)
        )
    if "oscillating" in means:
        checks.append(("Oscillating, hazard error", means["oscillating"], 0.25))
    table = (
        summary.round(3)
        .rename(index=TRIALS)
        .reset_index()
        .set_axis(["Trial", "Figure", "Mean", "SD"], axis=1)
    )
    return ["Simulated data, as means and standard deviations over seeds.", markdown(table)], checks


def _cohorts(part: str, titles: Mapping[str, str], scores: pd.DataFrame) -> tuple[list[str], list[Check]]:
    means = scores.groupby(["metric", "dataset", "method"], sort=False)["value"].mean()
    order = {
        "index": scores["dataset"].unique(),
        "columns": [m for m in METHODS if m in set(scores["method"])],
    }
    ibs, index = (
        means.xs(metric).unstack().reindex(**order).rename(columns=METHODS)
        for metric in ("ibs", "concordance")
    )
    ratios = pd.DataFrame(
        {f"QSurv / {name}": ibs["QSurv"] / ibs[name] for name in ibs if "QSurv" in ibs and name != "QSurv"}
    )
    table = pd.concat([ibs.add_suffix(" IBS"), ratios, index.add_suffix(" concordance")], axis=1)
    table.loc["Geometric mean"] = np.exp(np.log(table).mean())
    checks = []
    if part in TARGETS and TARGETS[part][0] in ratios:
        name, overall, worst = TARGETS[part]
        checks += [
            (f"IBS, {name}, geometric mean", table.loc["Geometric mean", name], overall),
            (f"IBS, {name}, worst cohort", ratios[name].max(), worst),
        ]
    return [_shown(table, "Cohort", titles)], checks


def _shown(table: pd.DataFrame, heading: str, titles: Mapping[str, str], digits: int = 4) -> str:
    text = table.map(lambda value: f"{value:.{digits}f}", na_action="ignore")
    return markdown(text.rename(index=dict(titles)).rename_axis(heading).reset_index())
