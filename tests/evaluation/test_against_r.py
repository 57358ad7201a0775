"""Values from R's survival and riskRegression, on tied times. `reference/make_values.R` makes them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax import metrics

R = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
TRAIN, TEST, HORIZONS = pd.DataFrame(R["train"]), pd.DataFrame(R["test"]), R["horizons"]


def cox(frame=TRAIN, **keywords):
    return qs.fit_reference(frame, features=["x", "arm"], **keywords)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("plain", {}),
        ("entry", {"entry": "entry"}),
        ("subject", {"subject": "family"}),
        ("sampling", {"entry": "entry", "weight": "weight"}),
        ("counts", {"weight": "count"}),
        ("second_cause", {"event": "cause", "causes": [1, 2]}),
    ],
)
def test_hazard_ratios_and_their_standard_errors(name, keywords):
    table = cox(**keywords).hazard_ratios()
    table = table.loc[2] if "causes" in keywords else table
    assert table.value.tolist() == ["one more", "b", "c"]
    log_ratio, error = (np.array(R["fits"][name][part]) for part in ("log_ratio", "standard_error"))
    assert_allclose(table[["log_ratio", "standard_error"]].T, [log_ratio, error], atol=1e-4)
    assert_allclose(
        table[["lower", "upper"]].T, np.exp(log_ratio + np.outer([-1.96, 1.96], error)), rtol=1e-3
    )


@pytest.mark.parametrize(("name", "weights"), [("plain", 1), ("counts", TEST["count"])])
def test_scores_at_a_horizon(name, weights):
    table = cox(TRAIN.assign(w=1), weight="w").evaluate(TEST.assign(w=weights), horizons=HORIZONS)
    for score, values in R[name].items():
        assert_allclose(table[score], values, atol=2e-4, err_msg=score)


@pytest.mark.parametrize("cause", [1, 2])
def test_scores_of_competing_risks(cause):
    expected = R["competing"][cause - 1]
    outcome = qs.Outcome(TEST.time, TEST.cause)
    shared = {"censoring": metrics.censoring_model(outcome), "cause": cause, "max_weight": np.inf}
    assert_allclose(metrics.auc(outcome, expected["incidence"], HORIZONS, **shared), expected["auc"])
    assert_allclose(
        metrics.brier_score(outcome, expected["incidence"], HORIZONS, **shared), expected["brier"]
    )
    # R multiplies one minus each step where we exponentiate, so the two models' curves differ a little.
    table = cox(event="cause", causes=[1, 2]).evaluate(TEST, horizons=HORIZONS).loc[cause]
    for score in ("auc", "brier", "scaled_brier"):
        assert_allclose(table[score], expected[score], atol=0.008, err_msg=score)


def test_curves_and_concordance_with_delayed_entry_and_weights():
    outcome = qs.Outcome(TEST.time, TEST.cause, TEST.entry, TEST.weight)
    assert_allclose(metrics.kaplan_meier(outcome, given=R["given"])(HORIZONS), R["kaplan_meier_given"])
    assert_allclose(metrics.aalen_johansen(outcome, 1)(HORIZONS), R["aalen_johansen"])
    index = metrics.concordance(
        outcome, TEST.risk, censoring=metrics.censoring_model(outcome), max_weight=1, censored_ties=True
    )
    assert_allclose(index, R["harrell_with_entry"])
