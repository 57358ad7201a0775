"""The protocol and the tables that the tabular and imaging studies share."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import product
from typing import Any

import pandas as pd

import qsurv_jax as qs
from experiments.sweep.report import Report
from experiments.sweep.tables import LEGEND, by_method, entries, markdown, summarise
from qsurv_jax.benchmarking.cells import Result, Store
from qsurv_jax.benchmarking.sources import FoldName, Keywords, Rows
from qsurv_jax.benchmarking.tasks import Fit

METRICS = {"concordance": "Concordance", "ibs": "IBS", "ibll": "IBLL", "d_calibration": "D-calibration p"}
HORIZONS = ("full", "q1", "q2")
SCORES = [*product(HORIZONS, ("concordance", "ibs", "ibll")), ("full", "d_calibration")]


def split(frame: pd.DataFrame, seed: int, subject: str | None = None) -> list[pd.DataFrame]:
    """Training, validation and test rows: 60, 20 and 20% of the subjects, stratified by event."""
    outcome = qs.Outcome(frame["time"], frame["event"], subject=frame[subject] if subject else None)
    folds = qs.assign_folds(outcome, 5, seed=seed)
    return [frame[folds > 1], frame[folds == 1], frame[folds == 0]]


@dataclass(frozen=True, eq=False)
class PaperSplits:
    """A cohort as a benchmark's source, with one `split` for each seed.

    Attributes:
        reading: The keywords of `fit` that say how the cohort is read.
    """

    frame: pd.DataFrame
    reading: Keywords = field(default_factory=dict)

    def rows(self, seed: int, fold: FoldName) -> Rows:
        training, validation, test = split(self.frame, seed)
        return Rows(training, test, validation)

    def keywords(self, of_entry: Keywords) -> dict[str, Any]:
        return {**self.reading, **of_entry}


def scored(fit: Fit, store: Store) -> Result:
    """A cell's result: the test scores by horizon, the chosen settings, and the trials, best first."""
    model = fit.model
    result = {"scores": model.evaluate(fit.rows.test, protocol="paper").to_dict("index")}
    if isinstance(model, qs.Model):
        result |= {"settings": asdict(model.settings), "epochs_run": len(model.history)}
    if fit.trials is not None:
        result["trials"] = fit.trials.reset_index().to_dict("records")
    return result


def budget(options: Namespace, paper_trials: int, paper_seeds: int) -> tuple[str, str]:
    """A search's budget, as a folder's name and as a sentence. No trials means one fixed setting."""
    trials = options.trials
    seeds = options.seeds
    epochs = options.epochs
    patience = options.patience
    label = f"{trials}trials" if trials else "fixed"
    label += f"-{seeds}seeds-{epochs}epochs" + (f"-patience{patience}" if patience else "")
    search = f"{trials} trial(s) of random search" if trials else "one fixed setting with no search"
    stopping = f"patience {patience}" if patience else "no early stopping"
    paper = f"The paper's is {paper_trials} trials, {paper_seeds} seeds and 200 epochs."
    if (trials, seeds, epochs, patience) == (paper_trials, paper_seeds, 200, 0):
        paper = "This is the paper's."
    return label, f"Budget: {search}, {seeds} seed(s), up to {epochs} epochs, {stopping}. {paper}"


def write_tables(report: Report, titles: Mapping[str, str]) -> None:
    """Write `scores` (every seed), `trials`, `results` (the paper's table) and `summary`."""
    rows = []
    for cell, (horizon, metric) in product(report.cells, SCORES):
        if cell.method != "truth" or metric == "concordance":
            value = report.results.get(cell.key, {}).get("scores", {}).get(horizon, {}).get(metric)
            rows.append((cell.dataset, cell.method, cell.seed, horizon, metric, value))
    scores = pd.DataFrame(rows, columns=["cohort", "method", "seed", "horizon", "metric", "value"])
    summary = summarise(scores, ["cohort", "method", "horizon", "metric"], "cohorts.csv")
    trials = [
        {"cohort": cell.dataset, "method": cell.method, "seed": cell.seed, "chosen": rank == 0} | trial
        for cell, result in report.finished()
        for rank, trial in enumerate(result.get("trials", []))
    ]
    report.table("scores", scores)
    report.table("results", summary)
    if trials:
        report.table("trials", pd.DataFrame(trials))

    blocks = [LEGEND, "Lower IBS is better, and higher for the rest. q1 and q2 are quartiles of test times."]
    for cohort, table in summary.groupby("cohort", sort=False):
        columns = {
            f"{METRICS[metric]}, {horizon}": entries(part, higher=metric != "ibs")
            for (horizon, metric), part in table.groupby(["horizon", "metric"], sort=False)
        }
        blocks += [f"## {titles[cohort]}", by_method(columns)]
    report.page("results", "Test metrics at three horizons", *blocks)
    _write_summary(report, summary, titles)


def _write_summary(report: Report, summary: pd.DataFrame, titles: Mapping[str, str]) -> None:
    full = summary[(summary["horizon"] == "full") & summary["metric"].isin(["concordance", "ibs"])]
    blocks = ["Means over seeds. The best is **bold** and the second best *italic*; `results.md` has more."]
    for metric, table in full.assign(sd=None, paper_mean=None).groupby("metric", sort=False):
        columns = {
            titles[cohort]: entries(part, higher=metric != "ibs", digits=3)
            for cohort, part in table.groupby("cohort", sort=False)
        }
        blocks += [f"## {METRICS[metric]}", by_method(columns)]

    ours = full[(full["method"] == "qsurv") & full["paper_mean"].notna()]
    if len(ours):
        verdicts: dict[str, dict[str, str]] = {}
        for row in ours.itertuples():
            verdicts.setdefault(titles[row.cohort], {}).update(
                {
                    METRICS[row.metric]: f"{row.mean:.3f}" if row.seeds else "missing",
                    f"Paper's {METRICS[row.metric]}": f"{row.paper_mean:.3f} ± {row.paper_sd:.3f}",
                    f"{METRICS[row.metric]} met": _verdict(row),
                }
            )
        table = pd.DataFrame.from_dict(verdicts, orient="index").rename_axis("Cohort").reset_index()
        rule = "Met means within one published standard deviation of the paper's mean, or better."
        blocks += ["## QSurv against the paper", rule, markdown(table)]
    report.page("summary", "Test metrics at the full horizon", *blocks)


def _verdict(row: Any) -> str:
    shortfall = (row.mean - row.paper_mean) * (1 if row.metric == "ibs" else -1)
    return "" if not row.seeds else "yes" if shortfall <= row.paper_sd else "**no**"
