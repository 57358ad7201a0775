"""What every method must do. The fits of a method all share one compiled program."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid

import qsurv_jax as qs
from tests.cohorts import cohort, fit

TRAIN, TEST = cohort(), cohort(600, seed=1)
TIMES = np.linspace(0, 150, 16)
CURVES = ("survival", "cumulative_hazard", "hazard")
SUPPORTS = {
    "entry": {"qsurv", "soden"},
    "weight": {"qsurv", "soden", "nnet", "mdn", "desurv"},
    "causes": {"qsurv"},
}


@pytest.fixture(scope="module", params=list(qs.methods.METHODS))
def method(request):
    return request.param


@pytest.fixture(scope="module")
def model(method):
    return fit(method=method)


@pytest.fixture(scope="module")
def brief(method):
    return fit(method=method, epochs=3)


def assert_valid(model, frame=TEST):
    times = np.linspace(0, 1.5 * model.max_time, 200)
    survival, cumulative, hazard = (getattr(model, curve)(frame, times) for curve in CURVES)
    assert survival.shape == cumulative.shape == hazard.shape == (len(frame), len(times))
    assert np.isfinite(cumulative).all() and np.isfinite(hazard).all()
    assert (survival[:, 0] == 1).all() and (np.diff(survival) <= 0).all() and (hazard >= 0).all()
    assert_allclose(survival, np.exp(-cumulative), rtol=1e-12)


def assert_trained(model, frame=TEST):
    assert np.isfinite(model.history[["training_loss", "validation_loss"]].to_numpy()).all()
    assert_valid(model, frame)


def test_curves_are_valid(model):
    assert_trained(model)


def test_the_hazard_integrates_to_the_cumulative_hazard(model):
    times = np.linspace(0, 1.2 * model.max_time, 100_000)
    integral = cumulative_trapezoid(model.hazard(TEST[:3], times), times, initial=0)
    assert_allclose(integral, model.cumulative_hazard(TEST[:3], times), rtol=0.01, atol=0.005)


def test_it_beats_kaplan_meier_and_is_near_the_truth(method, model):
    # DeepHit's ranking term is not a proper score: it bends the curves however many rows there are.
    share, distance = (0.85, 0.1) if method == "deephit" else (0.8, 0.05)
    ours = model.evaluate(TEST).loc["full"]
    marginal = qs.fit_reference(TRAIN, method="kaplan-meier").evaluate(TEST).loc["full"]
    assert ours.concordance > 0.7
    assert ours.ibs < share * marginal.ibs
    risk = np.exp((TEST.age - 60) / 10 + (TEST.arm == "b"))
    truth = np.exp(-np.outer(risk, (TIMES / 100) ** 1.5))
    assert np.abs(model.survival(TEST, TIMES) - truth).mean() < distance


def test_save_and_load(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = qs.load(tmp_path / "model")
    for curve in CURVES:
        assert_array_equal(getattr(loaded, curve)(TEST, TIMES), getattr(model, curve)(TEST, TIMES))
    pd.testing.assert_frame_equal(loaded.history, model.history)
    assert loaded.settings == model.settings


def test_the_seed_decides_the_result(method, brief):
    again, other = (fit(method=method, epochs=3, seed=seed).survival(TEST, TIMES) for seed in (0, 1))
    assert_array_equal(again, brief.survival(TEST, TIMES))
    assert np.abs(other - again).max() > 1e-3


@pytest.mark.parametrize("unit", [86_400, 1 / 365.25])
def test_the_unit_of_time_only_rescales(method, brief, unit):
    other = fit(TRAIN.assign(time=TRAIN.time * unit), method=method, epochs=3)
    assert_allclose(other.survival(TEST, TIMES * unit), brief.survival(TEST, TIMES), atol=1e-5)
    assert_allclose(other.hazard(TEST, TIMES * unit) * unit, brief.hazard(TEST, TIMES), rtol=1e-3)
    assert_allclose(other.rmst(TEST, 90 * unit) / unit, brief.rmst(TEST, 90), rtol=1e-5)


def test_row_order_does_not_matter_even_with_ties(method):
    tied = TRAIN.assign(time=np.ceil(TRAIN.time / 30))
    first, second = (fit(f, method=method, epochs=3) for f in (tied, tied.sample(frac=1, random_state=0)))
    assert_array_equal(first.survival(TEST, [1, 2, 3.5]), second.survival(TEST, [1, 2, 3.5]))


def test_a_prediction_does_not_depend_on_the_other_times_rows_or_columns(model):
    for curve in CURVES:
        ask = getattr(model, curve)
        whole = ask(TEST, TIMES)
        assert_array_equal(ask(TEST, [90, 0, 10, 90, 9000])[:, :4], whole[:, [9, 0, 1, 9]])
        one_row = ask(TEST.iloc[[300]][["arm", "age"]].assign(note="extra"), TIMES)
        assert_allclose(one_row, whole[[300]], rtol=1e-4, strict=True)


def test_the_median_is_where_survival_halves_or_infinite(model):
    frame = pd.DataFrame({"age": [25.0, 60.0, 75.0], "arm": "a"})
    median, reached = model.median(frame), model.survival(frame, model.max_time)[:, 0] <= 0.5
    assert_array_equal(np.isfinite(median), reached)
    assert reached[-1]
    assert_allclose(np.diag(model.survival(frame[reached], median[reached])), 0.5, atol=1e-6)
    assert np.isfinite(model.rmst(frame, 2 * model.max_time)).all()


def test_covariates_far_outside_the_training_range(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qs.DataWarning)
        assert_valid(model, pd.DataFrame({"age": [-1e30, 1e6, 1e30, np.nan], "arm": "a"}))


AWKWARD = {
    "time zero": TRAIN.assign(time=TRAIN.time.where(TRAIN.index % 10 > 0, 0)),
    "three distinct times": TRAIN.assign(time=np.ceil(TRAIN.time / 90)),
    "one distinct time": TRAIN.assign(time=7.0),
    "most censored at one date": TRAIN.assign(
        time=TRAIN.time.clip(0, 15), event=TRAIN.event * (TRAIN.time < 15)
    ),
    "batches with no event": TRAIN.assign(event=(TRAIN.index < 3).astype(int)),
    "a single event": TRAIN.assign(event=(TRAIN.index == 0).astype(int)),
    "no censoring": TRAIN.assign(event=1),
    "times over nine decades": TRAIN.assign(time=TRAIN.time**4),
    "a huge covariate": TRAIN.assign(age=TRAIN.age * 1e30),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_cohorts_fit_with_finite_losses(method, kind):
    assert_trained(fit(AWKWARD[kind], method=method, epochs=3), AWKWARD[kind][:50])


def test_divergence_warns_and_never_gives_nan_curves(method):
    with pytest.warns(qs.TrainingWarning, match="Lower `learning_rate`"):
        model = fit(method=method, epochs=2, learning_rate=1e30, weight_decay=1.0)
    assert_valid(model)


@pytest.mark.parametrize("keyword", SUPPORTS)
def test_an_extension_is_respected_or_refused_by_name(method, brief, keyword):
    frame, value = {
        "entry": (TRAIN.assign(start=0.8 * TRAIN.time), "start"),
        "weight": (TRAIN.assign(w=1 + 9 * TRAIN.event), "w"),
        "causes": (TRAIN, [1]),
    }[keyword]
    if method not in SUPPORTS[keyword]:
        with pytest.raises(qs.InputError, match=f"'{method}' does not support `{keyword}`.*'qsurv'"):
            fit(frame, method=method, **{keyword: value})
        return
    model = fit(frame, method=method, epochs=3, **{keyword: value})
    if keyword == "causes":
        assert_allclose(model.incidence(TEST, TIMES)[:, 0], 1 - brief.survival(TEST, TIMES), atol=1e-12)
    else:  # Less time at risk, or more weight on the events, must raise the hazard.
        assert model.survival(TEST, 100).mean() < brief.survival(TEST, 100).mean() - 0.03
