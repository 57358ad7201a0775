"""Agreement with other libraries, wherever the definitions coincide."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from qsurv_jax import Outcome, metrics

STORED = json.loads((Path(__file__).parent / "reference" / "peers.json").read_text())
smooth, tied = (
    SimpleNamespace(**{key: np.array(value) for key, value in STORED[name].items()})
    for name in ("smooth", "tied")
)
OUTCOME = Outcome(smooth.time, smooth.event)
EXITS = np.sort(smooth.time)
NO_CENSORING = metrics.StepCurve([], [])


def survival(times):
    return np.exp(-((times / smooth.scale[:, None]) ** smooth.shape[:, None]))


def test_concordance_of_a_tied_risk_score():
    risk = -smooth.scale.round(1)
    assert_allclose(metrics.concordance(OUTCOME, risk, horizon=[1, 2], max_weight=np.inf), smooth.sksurv_uno)
    assert_allclose(metrics.concordance(OUTCOME, risk, censoring=NO_CENSORING), smooth.sksurv_harrell)


def test_concordance_of_crossing_curves():
    assert_allclose(metrics.concordance(OUTCOME, survival, EXITS, max_weight=1), smooth.pycox_antolini)


def test_brier_and_auc_against_scikit_survival():
    arguments = OUTCOME, survival(smooth.times), smooth.times
    assert_allclose(metrics.brier_score(*arguments), smooth.sksurv_brier)
    assert_allclose(metrics.integrated_brier_score(*arguments), smooth.sksurv_ibs)
    assert_allclose(metrics.auc(*arguments), smooth.sksurv_auc)


def test_brier_and_likelihood_against_pycox():
    times = smooth.pycox_times
    arguments = OUTCOME, survival(times - 1e-9), times
    assert_allclose(metrics.brier_score(*arguments), smooth.pycox_brier)
    assert_allclose(metrics.binomial_log_likelihood(*arguments), smooth.pycox_bll)
    integral = np.trapezoid(smooth.pycox_bll, times) / np.ptp(times)
    assert_allclose(metrics.integrated_binomial_log_likelihood(*arguments), integral)


def test_d_calibration():
    result = metrics.d_calibration(OUTCOME, survival(smooth.time).diagonal())
    assert_allclose([result.p_value, result.statistic, *result.proportions], smooth.survivaleval_d)


def test_curves_with_entry_and_weights():
    at = np.arange(1, 13)
    outcome = Outcome(tied.time, tied.event, tied.entry, tied.weight)
    assert_allclose(metrics.kaplan_meier(outcome)(at), tied.lifelines_km)
    outcome = Outcome(tied.untied, tied.event, tied.entry, tied.weight)
    assert_allclose(metrics.aalen_johansen(outcome, 1)(at), tied.lifelines_aj)


def test_curves_with_ties():
    outcome = Outcome(tied.time, tied.event)
    assert_allclose(metrics.censoring_survival(outcome).values, tied.sksurv_censoring)
    assert_allclose([metrics.aalen_johansen(outcome, k).values for k in (1, 2)], tied.sksurv_incidence)
