"""The penalised Cox model against known effects, and against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import qsurv_jax as qs
from qsurv_jax.stats.exact_cox import posterior_given_variance
from qsurv_jax.stats.partial_likelihood import PartialLikelihood


def with_outcome(frame, log_risk, random):
    failure, censoring = random.exponential(5 / np.exp(log_risk)), random.uniform(0, 15, len(frame))
    return frame.assign(time=np.minimum(failure, censoring), event=failure <= censoring)


def penalised(frame, **keywords):
    return qs.fit_reference(frame, method="penalised-cox", **keywords)


def risk_error(model, frame, log_risk):
    return np.std(np.log(model.cumulative_hazard(frame, 5)[:, 0]) - log_risk)


@pytest.mark.parametrize(
    "effect", [lambda x: 0.5 * np.log(x), lambda x: 0.4 * np.log(x) ** 2, lambda x: 0.3 * np.minimum(x, 8)]
)
def test_it_finds_skewed_and_nonlinear_effects_that_plain_cox_misses(effect):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"marker": random.lognormal(0, 1.2, 2000), "noise": random.normal(size=2000)})
    truth = effect(frame.marker.to_numpy())
    frame = with_outcome(frame, truth, random)
    error = risk_error(penalised(frame), frame, truth)
    assert error < 0.2 and error < risk_error(qs.fit_reference(frame), frame, truth) / 2


@pytest.mark.parametrize("spread", [0, 0.7])
def test_a_category_of_300_levels_is_pooled_as_far_as_its_data_ask(spread):
    random = np.random.default_rng(1)
    x, centre = random.normal(size=1000), random.permutation(1000) % 300
    truth = 0.7 * x + random.normal(0, spread, 300)[centre]
    frame = with_outcome(pd.DataFrame({"x": x, "centre": [f"c{each}" for each in centre]}), truth, random)
    assert risk_error(penalised(frame), frame, truth) < max(0.15, 0.8 * spread)
    with (
        pytest.warns(qs.TrainingWarning, match="no finite estimate for 'centre'"),
        pytest.warns(qs.TrainingWarning, match=r"too few events for its columns: \d+ for 300 coefficient"),
    ):
        qs.fit_reference(frame)


def test_more_columns_than_rows_beat_kaplan_meier_and_noise_does_no_harm():
    random = np.random.default_rng(2)
    hidden = random.normal(size=700)
    x = random.normal(size=(700, 1500)) + np.outer(hidden, np.arange(1500) < 100)
    for strength, limit in ((1, 0.85), (0, 1.02)):
        frame = with_outcome(pd.DataFrame(x).add_prefix("gene"), strength * hidden, random)
        ours, null = penalised(frame[:200]), qs.fit_reference(frame[:200], method="kaplan-meier")
        assert ours.evaluate(frame[200:]).ibs["full"] < limit * null.evaluate(frame[200:]).ibs["full"]
    assert np.isfinite(ours.hazard_ratios().upper).all()


def test_whole_years_and_counts_keep_the_ratio_and_the_risk():
    random = np.random.default_rng(3)
    arm = random.integers(0, 2, 20_000)
    time = np.ceil(random.exponential(1 / np.where(arm, 0.4, 0.2)))
    people = pd.DataFrame({"arm": arm, "time": np.minimum(time, 8), "event": time <= 8})
    model, counted = penalised(people), penalised(people.value_counts().reset_index(), weight="count")
    assert_allclose(model.hazard_ratios().hazard_ratio, 2, rtol=0.04)
    columns = ["hazard_ratio", "lower", "upper"]
    assert_allclose(counted.hazard_ratios()[columns], model.hazard_ratios()[columns], rtol=0.005)
    assert_allclose(model.survival(people[arm == 1][:1], [1, 3])[0], np.exp([-0.4, -1.2]), atol=0.02)


def test_intervals_cover():
    covered, truth = [], np.array([0.7, 0.3, 0, 0])
    for seed in range(60):
        random = np.random.default_rng(seed)
        x = random.integers(0, 2, (300, 4))
        table = penalised(with_outcome(pd.DataFrame(x), x @ truth, random)).hazard_ratios()
        covered.append((table.lower < np.exp(truth)) & (np.exp(truth) < table.upper))
    assert 0.92 < np.mean(covered) < 0.99


@pytest.mark.parametrize("columns", [5, 60], ids=["by columns", "by rows"])
def test_newtons_steps_reach_the_optimum_with_its_curvature(columns):
    random = np.random.default_rng(4)
    z, time = random.normal(size=(40, columns)), random.integers(1, 8, 40)
    outcome = qs.Outcome(time, random.random(40) < 0.7, random.integers(0, time), random.integers(1, 4, 40))
    likelihood = PartialLikelihood(outcome, outcome.event > 0, ties="mean-efron")
    variance = random.uniform(0.01, 0.1, columns)

    def gradient(beta):
        return beta / variance - likelihood.at(z @ beta).residuals() @ z

    best = minimize(
        lambda beta: beta @ (beta / variance) / 2 - likelihood.at(z @ beta).value, np.zeros(columns)
    ).x
    posterior = posterior_given_variance(likelihood.at(z @ best), z)(variance)
    assert_allclose(posterior.mode, best, atol=1e-4)
    curvature = np.array(
        [(gradient(best + step) - gradient(best - step)) / 2e-5 for step in 1e-5 * np.eye(columns)]
    )
    assert_allclose(posterior.covariance_times(curvature), np.eye(columns), atol=1e-5)
    assert_allclose(posterior.degrees_of_freedom, 1 - np.diag(np.linalg.inv(curvature)) / variance, atol=1e-5)
