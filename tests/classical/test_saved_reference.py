"""A saved reference is whole, and a private one holds no patient's data."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs
from qsurv_jax._base.storage import read_bundle
from tests.classical.test_cox_against_r import COHORT, PATIENTS, TIMES

RANDOM = np.random.default_rng(0)
FRAME = COHORT.assign(
    time=COHORT.time - RANDOM.uniform(0, 0.4, len(COHORT)),
    x=COHORT.x + RANDOM.uniform(0, 0.1, len(COHORT)),
    family="family " + COHORT.family.astype(str),
    left=(COHORT.time - 1).clip(0).where(COHORT.event == 1, COHORT.time),
    right=COHORT.time.where(COHORT.event == 1),
)
CAUSES = {"event": "cause", "causes": [1, 2]}
CASES = {
    "cox": {"strata": "site", "ties": "efron", "reference_levels": {"arm": "c"}},
    "causes": {"weight": "weight", **CAUSES},
    "firth": {"firth": True},
    "frailty": {"frailty": "family", **CAUSES},
    "fine-gray": {"method": "fine-gray", **CAUSES},
    "penalised": {"method": "penalised-cox", "strata": "site"},
    "kaplan-meier": {"method": "kaplan-meier", "strata": ["site", "arm"], "features": None},
    "bounds": {"bounds": ("left", "right")},
    "no covariates": {"features": []},
}


def fitted(case):
    return qs.fit_reference(FRAME, **{"features": ["x", "arm"]} | CASES[case])


def answers(model, rows):
    """All that the model gives, and for the rest its refusal."""
    found = []
    for ask in (
        lambda: model.incidence(rows, TIMES[:2]),
        lambda: model.interval(rows, TIMES[:2], "incidence"),
        lambda: model.hazard_ratios(0.9).select_dtypes(float),
        lambda: model.proportionality("rank"),
        lambda: model.equation([2]).baseline.cumulative_hazard,
    ):
        try:
            found.append(np.asarray(ask()))
        except qs.InputError as error:
            found.append(str(error))
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_reference_answers_as_it_did(case, tmp_path):
    model = fitted(case)
    model.save(tmp_path / "model")
    loaded = qs.load(tmp_path / "model")
    loaded.save(tmp_path / "model")
    loaded = qs.load(tmp_path / "model")
    for found, expected in zip(answers(loaded, FRAME[:9]), answers(model, FRAME[:9]), strict=True):
        assert_array_equal(found, expected)
    assert loaded.summary() == model.summary() and loaded.was_fitted_on(FRAME).all()
    if model.features:
        ratios = [
            qs.hazard_ratio(each, FRAME, "x", times=[2], cause=1 if each.causes else None)
            for each in (model, loaded)
            if case != "fine-gray"
        ]
        for table in ratios:
            pd.testing.assert_frame_equal(table, ratios[0])


@pytest.mark.parametrize("case", ["cox", "firth", "frailty", "penalised"])
def test_the_first_format_opens(case):
    """Each is `fitted(case)` as that format's release saved it, and the last two are private."""
    model = fitted(case) if case in ("cox", "firth") else fitted(case).private()
    stored = qs.load(Path(__file__).parent / "reference" / "format-1" / case)
    for found, expected in zip(answers(stored, FRAME[:9]), answers(model, FRAME[:9]), strict=True):
        if not isinstance(expected, str):
            assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def numbers_in(tree):
    if isinstance(tree, dict | list):
        parts = tree.values() if isinstance(tree, dict) else tree
        return np.concatenate([[], *map(numbers_in, parts)])
    return np.ravel(tree) if isinstance(tree, float | np.ndarray) else []


@pytest.mark.parametrize("case", CASES)
def test_a_private_reference_agrees_at_round_times_and_holds_no_rows(case, tmp_path):
    model = fitted(case)
    with pytest.warns(qs.DataWarning, match="'north, c'") if case == "kaplan-meier" else nullcontext():
        model.save(tmp_path / "model", private=True)
    private = qs.load(tmp_path / "model")
    tolerances = [1e-4, 3e-3, 1e-2 if case == "penalised" else 1e-9, 1e-9, 1e-6]
    for found, expected, tolerance in zip(
        answers(private, PATIENTS), answers(model, PATIENTS), tolerances, strict=True
    ):
        if isinstance(expected, str):
            assert found == expected
        else:
            assert_allclose(found, expected, atol=tolerance)

    details, arrays = read_bundle(tmp_path / "model", "reference", 1)
    stored = numbers_in([details, arrays])
    assert "family 1" not in str(details) and not arrays["fingerprints"].size
    for values in (FRAME.x, FRAME.time, FRAME.time / private.max_time, FRAME.time / model.max_time):
        assert not np.isin(values[values != 1].round(9), stored.round(9)).any()
    with pytest.raises(qs.InputError, match="private"):
        private.was_fitted_on(FRAME)


def test_a_private_model_s_risk_sets_do_not_give_away_who_left():
    private = qs.fit_reference(FRAME, features=["x", "arm"]).private()
    jumps = private.baseline.increments[:, 0]
    means = private.effects.inference.step_means[jumps > 0, 0, 0] / jumps[jumps > 0]
    assert 1 < len(np.unique(means.round(9))) <= FRAME.event.sum() / 10
    assert private.evaluate(FRAME, horizons=[3]).concordance.item() > 0.55


def test_a_model_of_vectors_saves_but_not_privately(tmp_path):
    frame = FRAME.assign(vector=list(np.random.default_rng(1).normal(size=(len(FRAME), 3))))
    model = qs.fit_reference(frame, features=["x"], inputs={"vector": qs.Vector()})
    model.save(tmp_path / "model")
    loaded = qs.load(tmp_path / "model")
    assert_array_equal(loaded.interval(frame[:3], TIMES), model.interval(frame[:3], TIMES))
    assert loaded.was_fitted_on(frame).all()
    with pytest.raises(qs.InputError, match="`inputs`"):
        model.save(tmp_path / "model", private=True)
