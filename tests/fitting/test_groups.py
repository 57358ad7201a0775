"""Strata, frailties and recalibration in a network, against known laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs

TIMES = np.array([0.3, 0.7, 1.2])
SHAPES = {"north": 0.7, "south": 1.0, "west": 2.5}
QUICK = {"ensemble": 1, "progress": False}


def followed(frame, failure, random):
    censoring = random.uniform(0.5, 3, len(frame))
    return frame.assign(time=np.minimum(failure, censoring), event=failure <= censoring)


def centres(rows, seed, slope=0.8, rate=1.0, names=tuple(SHAPES)):
    """Weibull baselines that cross, and a covariate whose mean differs between the centres."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"centre": random.choice(names, rows)})
    shape = frame.centre.map(SHAPES).fillna(1.5).to_numpy()
    frame["x"] = random.normal(size=rows) + (frame.centre == "west")
    scale = rate * np.exp(slope * frame.x.to_numpy())
    truth = np.exp(-scale[:, None] * TIMES ** shape[:, None])
    return followed(frame, (random.exponential(size=rows) / scale) ** (1 / shape), random), truth


def families(count, size, seed, variance=0.8):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"family": np.repeat(np.arange(count), size), "x": random.normal(size=count * size)})
    frailty = random.gamma(1 / variance, variance, count) if variance else np.ones(count)
    rate = frailty[frame.family] * np.exp(0.7 * frame.x)
    return followed(frame, random.exponential(size=len(frame)) / rate, random), frailty


@pytest.fixture(scope="module")
def stratified():
    return qs.fit(centres(3000, 0)[0], strata="centre", **QUICK)


@pytest.fixture(scope="module")
def plain():
    return qs.fit(centres(3000, 0, names=["south"])[0].drop(columns="centre"), intervals=4, **QUICK)


def test_each_stratum_has_its_own_baseline_and_all_share_the_effect(stratified, tmp_path):
    new, truth = centres(600, 1)
    found = stratified.survival(new, TIMES)
    assert np.abs(found - truth).mean() < 0.02
    assert stratified.features == ("x",) and "3 strata of 'centre'" in stratified.summary()
    assert_allclose(stratified.fitted.survival(stratified.encode(new), TIMES), found, atol=1e-5)
    stratified.save(tmp_path)
    assert_array_equal(qs.load(tmp_path).survival(new, TIMES), found)
    assert stratified.was_fitted_on(centres(3000, 0)[0]).all()


def test_an_unseen_stratum_is_refused_but_can_be_ranked(stratified):
    new = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "centre": "east"})
    with pytest.raises(qs.InputError, match="stratum 'east' of 'centre'"):
        stratified.survival(new, TIMES)
    assert_allclose(np.diff(stratified.linear_predictor(new[["x"]])), 0.8, atol=0.12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"strata": "centre", "method": "deephit"}, "support `strata`"),
        ({"strata": "gap"}, "`strata` needs a value in every row"),
        ({"frailty": "one"}, "several clusters"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(keywords, message):
    frame = centres(100, 0)[0].assign(gap=[None, "a"] * 50, one=1)
    with pytest.raises(qs.InputError, match=message):
        qs.fit(frame, features=["x"], **keywords, **QUICK)


def test_a_known_cluster_has_its_frailty_and_a_new_one_is_marginal(tmp_path):
    frame, frailty = families(150, 20, 0)
    model = qs.fit(frame, frailty="family", **QUICK)
    assert model.frailty_variance == pytest.approx(0.8, abs=0.2)
    assert np.corrcoef(model.frailties[[str(each) for each in range(150)]], frailty)[0, 1] > 0.85

    hazard = np.exp(0.7 * frame.x.to_numpy())[:, None] * TIMES
    known = model.survival(frame, TIMES)
    marginal = model.survival(frame.drop(columns="family"), TIMES)
    assert np.abs(known - np.exp(-frailty[frame.family, None] * hazard)).mean() < 0.065
    assert np.abs(marginal - np.exp(-frailty[:, None, None] * hazard).mean(axis=0)).mean() < 0.02
    assert_array_equal(model.survival(frame.assign(family=-1), TIMES), marginal)
    model.save(tmp_path)
    assert_array_equal(qs.load(tmp_path).survival(frame, TIMES), known)


def test_independent_rows_have_no_frailty():
    assert qs.fit(families(150, 20, 1, variance=0)[0], frailty="family", **QUICK).frailty_variance < 0.03


def test_recalibrating_the_baseline_and_the_slope_recovers_a_new_sites_law(plain, tmp_path):
    site, _ = centres(3000, 2, slope=0.4, rate=0.5, names=["east"])
    new, truth = centres(600, 3, slope=0.4, rate=0.5, names=["east"])
    baseline, both = (plain.recalibrate(site, slope=slope) for slope in (False, True))
    errors = [np.abs(each.survival(new, TIMES) - truth).mean() for each in (plain, baseline, both)]
    assert errors[0] > 0.12 > errors[1] > 0.03 and errors[2] < 0.015

    moved = both.recalibration.iloc[0]
    assert moved.slope_lower < 0.4 / 0.8 < moved.slope_upper < 0.6
    expected = np.diag(plain.cumulative_hazard(site, site.time)).sum()
    assert moved.observed_expected == pytest.approx(site.event.sum() / expected, rel=0.01)
    assert plain.recalibration is None and "calibration slope of 0." in both.summary()

    again = both.recalibrate(site, slope=True).recalibration.iloc[0]
    assert_allclose([again.observed_expected, again.slope], 1, atol=0.02)
    lower, upper = both.interval(new, TIMES)
    assert np.mean((lower < truth) & (truth < upper)) > 0.7 and np.mean(upper - lower) < 0.15
    both.save(tmp_path)
    loaded = qs.load(tmp_path)
    assert_array_equal(loaded.survival(new, TIMES), both.survival(new, TIMES))
    assert loaded.recalibration.equals(both.recalibration)
    assert_allclose(both.fitted.survival(both.encode(new), TIMES), both.survival(new, TIMES), atol=1e-5)


def test_recalibration_gives_a_new_stratum_its_baseline(stratified):
    site, truth = centres(2000, 4, rate=0.6, names=["east"])
    assert np.abs(stratified.recalibrate(site).survival(site, TIMES) - truth).mean() < 0.02
    with pytest.raises(qs.InputError, match="one new stratum at a time"):
        stratified.recalibrate(centres(300, 4, names=["east", "west"])[0])


def test_a_network_of_one_new_stratum_refuses_the_others(stratified, tmp_path):
    site = centres(300, 4, names=["east"])[0]
    stratified.recalibrate(site).recalibrate(site).save(tmp_path, private=True)
    moved = qs.load(tmp_path)
    assert_array_equal(moved.survival(site.drop(columns="centre"), TIMES), moved.survival(site, TIMES))
    with pytest.raises(qs.InputError, match="The strata are 'east'"):
        moved.survival(site.assign(centre="north"), TIMES)
    assert np.corrcoef(moved.linear_predictor(site.assign(centre="north")), site.x)[0, 1] > 0.9


def test_a_short_follow_up_at_the_site_is_warned_of(plain):
    site = centres(300, 4, names=["east"])[0]
    end = plain.max_time / 4
    with pytest.warns(qs.DataWarning, match="is extrapolated"):
        plain.recalibrate(site.assign(time=site.time.clip(upper=end), event=site.event * (site.time < end)))


def test_a_cox_model_of_one_covariate_recalibrates_to_the_sites_own_fit(tmp_path):
    """With the slope free, nothing is left of the first fit."""
    first = qs.fit_reference(centres(500, 0)[0], strata="centre", ties="efron")
    site = centres(400, 1, slope=0.4, rate=0.5, names=["east", "west"])[0].query("time < 2")
    own = qs.fit_reference(site, strata="centre", ties="efron")
    first.recalibrate(site, slope=True).save(tmp_path)
    moved = qs.load(tmp_path)
    assert_allclose(moved.survival(site, TIMES), own.survival(site, TIMES), atol=1e-5)
    assert_allclose(moved.interval(site, TIMES), own.interval(site, TIMES), atol=1e-4)
    numbers = ["hazard_ratio", "lower", "upper"]
    assert_allclose(moved.hazard_ratios()[numbers], own.hazard_ratios()[numbers], rtol=1e-4)
    ratio = own.hazard_ratios().log_ratio / first.hazard_ratios().log_ratio
    assert moved.recalibration.slope.item() == pytest.approx(ratio.item(), rel=1e-4)
    assert_allclose(first.recalibrate(site).hazard_ratios()[numbers], first.hazard_ratios()[numbers])


def test_a_cox_model_is_calibrated_on_its_own_rows():
    frame = centres(500, 0)[0]
    model = qs.fit_reference(frame, strata="centre")
    again = model.recalibrate(frame)
    assert_allclose(again.recalibration[["observed_expected", "slope"]], 1, atol=1e-4)
    assert_allclose(again.interval(frame, TIMES), model.interval(frame, TIMES), atol=1e-6)
