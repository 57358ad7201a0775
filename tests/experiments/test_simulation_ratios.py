"""The intervals of the simulation study's ratios, and its ablations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from experiments.simulation.ablations import ablation
from experiments.simulation.ratios import paired_ratio, ratio_to_paper
from qsurv_jax.benchmarking.sources import FoldName
from qsurv_jax.core.training_data import TrainingData
from qsurv_jax.methods.qsurv import log_hazard


def test_the_intervals_cover_the_true_ratio_although_a_seed_s_families_are_correlated():
    random = np.random.default_rng(0)
    covered = []
    for _ in range(300):
        shared = random.gamma(6, 1 / 6, (60, 1))
        errors, other = (pd.DataFrame(shared * random.gamma(6, 1 / 6, (60, 6))) for _ in range(2))
        paper = pd.DataFrame(random.gamma(2, 1 / 2, (20, 6)))
        ratios = [
            ratio_to_paper(2 * errors, pd.Series(np.ones(6))),
            ratio_to_paper(2 * errors, paper.mean(), paper.std()),
            paired_ratio(2 * errors, other),
        ]
        covered.append([each.lower < 2 < each.upper for each in ratios])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def test_the_code_s_censoring_keeps_the_draws_and_changes_the_bound():
    ours, theirs = (
        ablation(name, "gamma")[1].rows(3, FoldName(0, 0)).training for name in ("qsurv-direct", "qsurv-code")
    )
    both = (ours["event"] == 1) & (theirs["event"] == 1)
    assert ours[both].equals(theirs[both]) and ours["x"].equals(theirs["x"])
    bound = theirs["time"][theirs["event"] == 0] / ours["time"][ours["event"] == 0]
    assert bound.std() < 1e-12 and abs(bound.mean() - 1) > 0.05


def test_in_the_data_s_unit_the_hazard_is_the_softplus_of_the_output():
    frame = qs.simulate("gompertz", 50_000, seed=1)
    longest = frame["time"].max()
    method = ablation("qsurv-unit", "gompertz")[0]["method"]
    state = method.prepare(TrainingData.of(qs.Outcome(frame["time"] / longest, frame["event"])))
    hazard = np.exp(log_hazard(lambda _: np.ones((1, 1, 1)), state, "softplus", np.zeros(1))) / longest
    assert hazard.item() == pytest.approx(np.logaddexp(0, 1), rel=0.02)
