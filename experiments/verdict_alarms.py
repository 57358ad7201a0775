"""How often the report's verdict says that centres or subgroups disagree, on simulated cohorts.

    python -m experiments.verdict_alarms [--repeats 120]

The model is linear Cox, and is right in every scenario whose groups are alike.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import collect
from qsurv_jax.evaluation.by_centre import validate_by_centre
from qsurv_jax.evaluation.centres import Centres
from qsurv_jax.evaluation.cross_validation import Candidate, centre_folds, fit_on_folds, stratified_folds
from qsurv_jax.evaluation.sample import Pooled
from qsurv_jax.evaluation.scores import Request
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.report.sections.verdict import disagreements
from qsurv_jax.report.study import ByCentre, Cause
from qsurv_jax.report.subgroups import score_subgroups

HORIZON = 1.0
FIRST_SEED = 1000
"""The rule was chosen on earlier seeds."""


class Scenario(NamedTuple):
    """Groups of these `sizes`. The first has its hazard multiplied by `level`, and its effects by `slope`."""

    sizes: Sequence[int]
    level: float = 1.0
    slope: float = 1.0
    are_subgroups: bool = False
    repeats_share: float = 1.0


SCENARIOS = {
    "2 centres of 300, alike": Scenario([300] * 2),
    "6 centres of 30 to 400, alike": Scenario([30, 40, 60, 100, 200, 400]),
    "20 centres of 20, alike": Scenario([20] * 20, repeats_share=0.5),
    "150 centres of 15, alike": Scenario([15] * 150, repeats_share=0.1),
    "3 subgroups of 150, alike": Scenario([150] * 3, are_subgroups=True, repeats_share=0.25),
    "6 centres of 200, one with twice the hazard": Scenario([200] * 6, level=2, repeats_share=0.25),
    "6 centres of 200, one with no effects": Scenario([200] * 6, slope=0, repeats_share=0.25),
    "3 subgroups of 150, one with no effects": Scenario([150] * 3, 1, 0, True, repeats_share=0.1),
}


def cohort_of(scenario: Scenario, seed: int) -> Cohort:
    """Exponential times with two normal covariates, of which about half are censored."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(scenario.sizes)), scenario.sizes)
    x = rng.normal(size=(len(group), 2))
    risk = x @ [0.7, -0.4]
    hazard = 0.4 * np.where(group == 0, scenario.level * np.exp(scenario.slope * risk), np.exp(risk))
    time = rng.exponential(1 / hazard)
    end = rng.uniform(0.2, 4, len(group))
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "group": group})
    frame = frame.assign(time=np.minimum(time, end), event=time <= end)
    return Cohort.from_keywords({"frame": frame, "features": ["a", "b"]})


def raises_alarm(scenario: Scenario, seed: int) -> bool:
    """Whether the verdict on one cohort would say that its groups disagree."""
    cohort = cohort_of(scenario, seed)
    centres = Centres.of(cohort, "group")
    splits = stratified_folds(cohort, 5, seed) if scenario.are_subgroups else centre_folds(cohort, centres)
    cox = Candidate(cohort.table_keywords() | {"method": "cox"}, splits, reference=True)
    models = [fold.model for fold in fit_on_folds({"cox": cox}, progress=False)["cox"]]
    request = Request([HORIZON], resamples=50, seed=seed)
    if scenario.are_subgroups:
        tests = [split.test for split in splits]
        subgroups = score_subgroups(Pooled(models, tests), pd.concat(tests), ["group"], request)
        return bool(disagreements(None, subgroups, Cause(0, None)))
    table = validate_by_centre({"cox": models}, centres, [HORIZON], request)
    return bool(disagreements(ByCentre(centres, table), [], Cause(0, None)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each scenario's number of alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=120, help="Slower scenarios get a share of these.")
    repeats = parser.parse_args(arguments).repeats
    for name, scenario in SCENARIOS.items():
        seeds = FIRST_SEED + np.arange(max(round(repeats * scenario.repeats_share), 1))
        with collect():
            alarms = sum(raises_alarm(scenario, seed) for seed in seeds.tolist())
        print(f"{name}: {alarms} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    main()
