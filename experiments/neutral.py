"""The default model among the 17 tuned learners of Burk et al.'s neutral benchmark, on their folds."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qsurv_jax as qs
from experiments.sweep.public import benchmark, check_finished, public_options, run, write_page
from experiments.sweep.tables import markdown
from qsurv_jax.benchmarking.inference import critical_difference
from qsurv_jax.benchmarking.results import BenchmarkResult
from qsurv_jax.models.predictor import Predictor

OURS = "QSurv"
COX = "CPH"
COHORTS = [name.removeprefix("neutral/") for name in qs.datasets.names("neutral")]
FAMILIAR = (
    *("flchain", "gbsg", "metabric", "nwtco", "support"),  # The defaults were chosen on forms of these.
    *("lung", "veteran", "whas"),  # They were judged on forms of these.
    *("dataFTR", "dataSTR"),  # These may share patients with SurvSet's dataDIVAT1.
)
"""The cohorts that may have shaped the defaults. Ranks are also given without them."""
LAST_FRACTION = 0.8
"""The score's grid ends once more than this fraction of the test rows have left."""
SMALLEST_CENSORING_SURVIVAL = 0.001


def isbs(model: Predictor, training: pd.DataFrame, test: pd.DataFrame) -> float:
    """The integrated survival Brier score, as the benchmark's authors computed it.

    At a time u, a row with an event at t <= u adds `S(u)^2 / G(t)`, and a row followed beyond u adds
    `(1 - S(u))^2 / G(u)`. G is the Kaplan-Meier curve of the training rows with the events reversed. The mean
    over rows is averaged over the test rows' distinct times by the trapezoid rule.

    References:
        Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18.
    """
    time = test["time"].to_numpy(float)
    grid = np.unique(time)
    have_left = np.searchsorted(np.sort(time), grid) / len(time)
    grid = grid[: np.count_nonzero(have_left <= LAST_FRACTION) + 1]

    # Unlike in `censoring_survival`, a row that fails at a time is at risk of being censored then.
    uncensored = qs.metrics.kaplan_meier(qs.Outcome(training["time"], 1 - training["event"]))

    def weight(times: np.ndarray) -> np.ndarray:
        values = uncensored(times)
        return 1 / np.where(values > 0, values, SMALLEST_CENSORING_SURVIVAL)

    event_weight = test["event"].to_numpy() * weight(time)
    total = np.zeros(len(grid))
    for rows in np.array_split(np.arange(len(test)), len(test) // 2000 + 1):  # This bounds the memory.
        survival = model.survival(test.iloc[rows], grid)
        followed = time[rows, None] > grid
        total += event_weight[rows] @ (~followed * survival**2)
        total += weight(grid) * np.sum(followed * (1 - survival) ** 2, axis=0)
    return float(np.trapezoid(total / len(test), grid) / np.ptp(grid))


def learner_table(means: pd.DataFrame, ranks: pd.DataFrame) -> pd.DataFrame:
    """Each learner's mean rank, that without the `FAMILIAR` cohorts, its wins, and its score over Cox's.

    Args:
        means: The scores, as (learners, cohorts).
        ranks: Their ranks within each cohort.
    """
    columns = {
        "Mean rank": ranks.mean(axis=1),
        "Without familiar cohorts": ranks.drop(columns=list(FAMILIAR), errors="ignore").mean(axis=1),
        "Cohorts where best": (ranks == ranks.min()).sum(axis=1),
        "Median ISBS / Cox's": (means / means.loc[COX]).median(axis=1),
    }
    return pd.DataFrame(columns).sort_values("Mean rank").rename_axis("Learner").reset_index()


def cohort_table(means: pd.DataFrame, ranks: pd.DataFrame) -> pd.DataFrame:
    """Our score and rank on each cohort, beside Cox's score and the best published one."""
    published = means.drop(index=OURS)
    columns = {
        "Rank": ranks.loc[OURS].map("{:g}".format),
        OURS: means.loc[OURS].map("{:.4f}".format),
        "Cox": means.loc[COX].map("{:.4f}".format),
        "Best published": published.min().map("{:.4f}".format) + " " + published.idxmin(),
    }
    return pd.DataFrame(columns).rename_axis("Cohort").reset_index()


def write(result: BenchmarkResult, folder: Path) -> None:
    """Write the tables and the critical-difference diagram of a result that has the published scores."""
    ranked = result.ranks("isbs", better="lower")
    ranks = ranked.drop(columns="mean_rank").rename(columns=lambda name: name.removeprefix("neutral/"))
    means = result.means("isbs").rename(columns=lambda name: name.removeprefix("neutral/"))
    learners = learner_table(means, ranks)
    others = len(ranks.columns.difference(FAMILIAR))
    formats = {"Mean rank": "{:.2f}", "Without familiar cohorts": "{:.2f}", "Median ISBS / Cox's": "{:.3f}"}

    qs.write_table(result.scores, folder / "scores.csv")
    qs.write_table(learners, folder / "ranks.csv")
    write_page(
        folder / "ranks.md",
        "# The neutral benchmark",
        f"{OURS} is the default model, with no options. The others' scores are as published. Learners are "
        f"ranked on each of {ranks.shape[1]} cohort(s) by their mean integrated survival Brier score (ISBS). "
        f"Nemenyi's critical difference at 5% is {ranked.attrs['critical_difference']:.2f}.",
        f"The familiar cohorts, which may have shaped the defaults, are {', '.join(FAMILIAR)}."
        + (
            f" On the other {others}, the critical difference is "
            f"{critical_difference(len(ranks), others, ranked.attrs['level']):.2f}."
            if others
            else ""
        ),
        markdown(
            learners.assign(**{name: learners[name].map(form.format) for name, form in formats.items()})
        ),
        "## Each cohort",
        markdown(cohort_table(means, ranks)),
    )
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    result.plot("isbs", better="lower", ax=figure.subplots())
    with qs.atomic_path(folder / "critical-difference.png") as draft:
        figure.savefig(draft, dpi=130)


def study(options: Namespace) -> Path:
    """Fit the default model on every fold, and write the tables."""
    folder = options.out / "neutral"
    published = qs.datasets.published("neutral", folder=options.data)
    datasets = [f"neutral/{name}" for name in options.cohorts]
    result = benchmark({OURS: {}}, datasets, folder, options, scores={"isbs": isbs})
    check_finished(result)
    names = {"dataset": "data", "learner": "entry", "iteration": "fold"}
    write(result.with_published(published.rename(columns=names)), folder)
    return folder


def main(arguments: Sequence[str] | None = None) -> int:
    return run(study, public_options("neutral", __doc__, COHORTS, arguments))


if __name__ == "__main__":
    sys.exit(main())
