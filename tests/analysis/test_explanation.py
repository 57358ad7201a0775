"""Contributions to one row's risk, against Shapley values worked out from the formula."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from tests.analysis.known import COMPETING, cohort, competing, competing_hazard, known, rate, true_hazard

COHORT, TIMES = cohort(), np.array([0.3, 1.0])
MODEL = known(COHORT, true_hazard)


def exact(row):
    def risk(fixed):
        return -np.expm1(-np.outer(rate(COHORT.assign(**row[list(fixed)])), TIMES)).mean(axis=0)

    names = ["x", "noise", "arm"]
    orders = list(permutations(names))
    gains = [
        [risk(order[: order.index(name) + 1]) - risk(order[: order.index(name)]) for name in names]
        for order in orders
    ]
    return np.mean(gains, axis=0).T


def test_it_recovers_the_known_contributions_and_adds_up():
    rows = COHORT.iloc[[3, 17, 40]]
    found = qs.explain(MODEL, rows, TIMES, cohort=COHORT)
    for label, row in rows.iterrows():
        assert_allclose(found.contributions.loc[label], exact(row), atol=0.012)
    assert_allclose(found.contributions["noise"], 0, atol=1e-12)
    gap = MODEL.survival(COHORT, TIMES).mean(axis=0) - MODEL.survival(rows, TIMES)
    assert_allclose(found.contributions.sum(axis=1), gap.ravel(), atol=1e-12)
    assert found.saliency is None


def test_one_cause_weights_and_a_choice_of_columns():
    frame = competing().assign(z=lambda rows: rows.index % 7)
    model = known(frame, competing_hazard, **COMPETING)
    found = qs.explain(model, frame[:1], [1], cohort=frame, columns=["z"], cause="death")
    assert list(found.contributions) == ["z", "(all others)"]
    incidence = model.incidence(frame, [1])[:, 1, 0]
    assert_allclose(
        found.contributions.iloc[0], [0, incidence[0] - np.average(incidence, weights=frame.w)], atol=1e-12
    )


def test_a_few_rows_are_no_cohort():
    with pytest.raises(qs.InputError, match="cohort="):
        qs.explain(MODEL, COHORT[:1], TIMES)
    with pytest.warns(qs.DataWarning, match="only with each other"):
        qs.explain(MODEL, COHORT[:3], TIMES)
