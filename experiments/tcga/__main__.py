"""The default model on TCGA's slides and omics, against Cox models and the published ones, on their folds."""

import sys
import zlib
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import qsurv_jax as qs
from experiments.sweep.public import benchmark, check_finished, public_options, run, write_page
from experiments.sweep.tables import PUBLISHED, markdown
from experiments.tcga.concordance import RESAMPLES, bootstrap, risk
from experiments.tcga.ridge import RidgeCox

OURS = "Default"
COHORTS = [name.removeprefix("tcga/") for name in qs.datasets.names("tcga")]
SLIDE = {"inputs": {"slide": qs.Bag()}}
NO_CLINICAL = {"exclude": ["age", "sex"]}
RIDGE_ON_OMICS = {"method": RidgeCox(), "inputs": None, "exclude": ["age", "sex", "slide"]}
NOTE = (
    "Entries are Harrell's C, as the mean of the authors' five folds. A risk score is minus the mean "
    "survival time, restricted to the last training event. The 95% percentile intervals are from "
    f"{RESAMPLES} resamples of the patients within each fold, the same for all models. They cover the "
    "sampling of those patients, and not that of training. Published figures have no risks to pair."
)


class Part(NamedTuple):
    """One table of the study.

    Attributes:
        group: That of its cohorts in `qs.datasets`.
        inputs: The keywords that say what the default model and penalised Cox read.
        ridge: The label and the keywords of ridge Cox.
    """

    title: str
    group: str
    inputs: dict[str, Any]
    ridge: tuple[str, dict[str, Any]]

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        """Its models, by their labels among the benchmark's entries."""
        return {
            f"{OURS}: {self.title}": self.inputs,
            f"Penalised Cox: {self.title}": self.inputs | {"method": "penalised-cox"},
            self.ridge[0]: self.ridge[1],
        }


PARTS = (
    Part("Slides", "tcga", SLIDE | NO_CLINICAL, ("Ridge Cox", SLIDE | NO_CLINICAL | {"method": RidgeCox()})),
    Part("Slides and omics", "tcga-omics", SLIDE | NO_CLINICAL, ("Ridge Cox on omics", RIDGE_ON_OMICS)),
    Part("Slides, omics, age and sex", "tcga-omics", SLIDE, ("Ridge Cox on omics", RIDGE_ON_OMICS)),
)


def resampled(
    part: Part, predictions: pd.DataFrame, frames: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """For each of the part's cohorts, and for their mean, the models' C as `bootstrap` gives it."""
    draws = {}
    for name, rows in predictions[predictions["entry"].isin(list(part.entries))].groupby("data", sort=False):
        frame = frames[name]
        patients = frame.index.get_level_values("patient")
        risks = rows.assign(patient=rows["row"].str[0]).pivot(index="patient", columns="entry", values="risk")
        risks = risks.loc[patients, list(part.entries)].rename(columns=lambda label: label.partition(":")[0])
        outcomes = frame[["time", "event"]].reset_index()
        # Cohorts are resampled independently, and each alike whichever others are chosen.
        draws[name.partition("/")[2]] = bootstrap(outcomes, risks, seed=zlib.crc32(name.encode()))
    return draws | {"Mean": sum(draws.values()) / len(draws)}


def summary(draws: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each model's C with its interval, and the default model's `lead` over it with that lead's interval."""
    tables = {}
    for cohort, values in draws.items():
        columns = {}
        for name, each in {"c": values, "lead": values.rsub(values[OURS], axis=0)}.items():
            columns[name] = each.iloc[0]
            columns[f"{name}_lower"] = each.iloc[1:].quantile(0.025)
            columns[f"{name}_upper"] = each.iloc[1:].quantile(0.975)
        tables[cohort] = pd.DataFrame(columns)
    return pd.concat(tables, names=["cohort", "model"]).reset_index()


def page_table(table: pd.DataFrame, published: pd.DataFrame) -> str:
    """The `summary` as Markdown, with a row for each cohort and the published models' C."""
    columns: dict[str, pd.Series] = {}
    leads = {}
    for model, rows in table.set_index("cohort").groupby("model", sort=False):
        columns[model] = rows["c"].map("{:.3f}".format)
        if model == OURS:
            columns[model] = rows.apply("{0.c:.3f} ({0.c_lower:.3f} to {0.c_upper:.3f})".format, axis=1)
        else:
            lead = "{0.lead:+.3f} ({0.lead_lower:+.3f} to {0.lead_upper:+.3f})"
            leads[f"{OURS} minus {model}"] = rows.apply(lead.format, axis=1)
    cohorts = columns[OURS].index
    for model, rows in published.groupby("model", sort=False):
        values = rows.set_index("cohort")["mean"].reindex(cohorts)
        values["Mean"] = values.drop("Mean").mean(skipna=False)
        columns[f"{model}, published"] = values.map("{:.3f}".format, na_action="ignore")
    return markdown(pd.DataFrame(columns | leads).rename_axis("Cohort").reset_index())


def study(options: Namespace) -> Path:
    """Fit every model on every fold, and write the tables."""
    folder = options.out / "tcga"
    results = {}
    for group in dict.fromkeys(part.group for part in PARTS):
        entries = {
            label: each for part in PARTS if part.group == group for label, each in part.entries.items()
        }
        datasets = [name for name in qs.datasets.names(group) if name.partition("/")[2] in options.cohorts]
        if datasets:
            results[group] = benchmark(entries, datasets, folder, options, scores={"risk": risk})
    check_finished(*results.values())

    predictions = pd.concat([result.predictions for result in results.values()])
    frames = {name: qs.datasets.load(name, folder=options.data) for name in predictions["data"].unique()}
    published = pd.read_csv(PUBLISHED / "tcga.csv")
    tables = []
    blocks = []
    for part in (part for part in PARTS if part.group in results):
        table = summary(resampled(part, results[part.group].predictions, frames))
        tables.append(table.assign(inputs=part.title))
        blocks += [f"## {part.title}", page_table(table, published[published["inputs"] == part.title])]
    qs.write_table(pd.concat(tables), folder / "concordance.csv")
    qs.write_table(predictions.assign(row=predictions["row"].str[0]), folder / "risks.csv")
    write_page(folder / "concordance.md", "# Slides and omics of TCGA", NOTE, *blocks)
    return folder


def main(arguments: Sequence[str] | None = None) -> int:
    return run(study, public_options("tcga", __doc__, COHORTS, arguments))


if __name__ == "__main__":
    sys.exit(main())
