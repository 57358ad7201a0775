"""Fit QSurv to the GBSG breast-cancer cohort, score it on held-out patients, and draw what it predicts."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qsurv_jax as qs

DAYS_PER_YEAR = 365.25
HORIZON = 5
PATIENTS = {"High risk (90th percentile)": 0.9, "Median risk": 0.5, "Low risk (10th percentile)": 0.1}
CALCULATOR = {
    "title": "Prognosis after surgery for node-positive breast cancer",
    "outcome": "recurrence or death",
    "labels": {
        "age": "Age",
        "estrec": "Oestrogen receptor",
        "horTh": "Hormone therapy",
        "menostat": "Menopausal status",
        "pnodes": "Positive lymph nodes",
        "tgrade": "Tumour grade",
        "tsize": "Tumour size",
    },
    "units": {"age": "years", "estrec": "fmol", "tsize": "mm"},
    "levels": {
        "horTh": {"no": "No", "yes": "Yes"},
        "menostat": {"Pre": "Premenopausal", "Post": "Postmenopausal"},
    },
    "intended_use": "A demonstration of the software. It is not for decisions about a patient.",
    "cohort": "Women with node-positive breast cancer, in a study of the German Breast Cancer Study Group.",
}


def run(
    cohort: pd.DataFrame, folder: Path, wording: dict[str, Any] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit on four fifths of a cohort with times in days, save the results, and return the held-out scores."""
    cohort = cohort.assign(years=cohort["time"] / DAYS_PER_YEAR).drop(columns="time")
    held_out = qs.assign_folds(qs.Outcome(cohort["years"], cohort["event"]), 5) == 0
    train, test = cohort[~held_out], cohort[held_out]
    print(f"Fitting on {len(train)} patients; {len(test)} are held out, with {test['event'].sum()} events.")
    options.setdefault("intervals", True)
    model = qs.fit(train, time="years", event="event", **options)
    models = {
        "QSurv": model,
        "Penalised Cox": qs.fit_reference(train, "years", method="penalised-cox"),
        "Linear Cox": qs.fit_reference(train, "years", method="cox"),
        "Kaplan-Meier": qs.fit_reference(train, "years", method="kaplan-meier"),
    }
    scores = pd.DataFrame(
        {name: each.evaluate(test, horizons=[HORIZON]).iloc[0] for name, each in models.items()}
    ).T

    model.save(folder / "model")
    with qs.atomic_path(folder / "curves.png") as draft:
        draw(model, test).savefig(draft, dpi=150)
    title = "GBSG: recurrence-free survival in breast cancer"
    page = folder / "report.html"
    qs.write_report(model, test, page, training=train, title=title, horizons=[HORIZON], source="GBSG")
    qs.write_calculator(model, folder / "calculator.html", validation=test, **(wording or {}))
    return scores[["concordance", "auc", "ibs", "scaled_brier", "observed_expected"]]


def draw(model: qs.Model, test: pd.DataFrame) -> Figure:
    """The hazard and survival of three held-out patients, chosen by predicted risk, with 95% intervals."""
    order = np.argsort(model.cumulative_hazard(test, HORIZON)[:, 0])
    patients = test.iloc[[order[round(quantile * (len(test) - 1))] for quantile in PATIENTS.values()]]
    figure = Figure((10.5, 4), layout="constrained")
    figure.suptitle("QSurv's predictions for three held-out patients of the GBSG breast-cancer trial")
    hazard, survival = figure.subplots(1, 2)
    for ax, curve in ((hazard, "hazard"), (survival, "survival")):
        ax.set_prop_cycle(color=["#b2182b", "#e69f00", "#0072b2"])
        qs.plots.curves(model, patients, np.linspace(0, 6, 241), curve, labels=PATIENTS, ax=ax)
    hazard.set(xlabel="Years", ylabel="Hazard of recurrence or death, per year")
    survival.set(xlabel="Years", ylabel="Recurrence-free survival")
    survival.get_legend().remove()
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="results go in OUT/demo")
    parser.add_argument("--data", type=Path, help="a folder that holds GBSG; by default it is downloaded")
    options = parser.parse_args(arguments)
    folder = options.out / "demo"
    try:
        scores = run(qs.datasets.load("gbsg", folder=options.data), folder, CALCULATOR)
    except (qs.InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"\nHeld-out scores at {HORIZON} years:\n{scores.to_string(float_format='{:.3f}'.format)}")
    print("\nHigher is better, but lower for ibs, and 1 for observed_expected. The report has the intervals.")
    for name in ("model", "curves.png", "report.html", "calculator.html"):
        print(f"{Path(name).stem.capitalize() + ':':12}{folder / name}")


if __name__ == "__main__":
    main()
