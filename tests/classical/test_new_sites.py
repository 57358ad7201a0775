"""Where recalibration, frailty and privacy meet. A model must be calibrated on the rows of its own fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs

NAMED = {"causes": ["relapse", "death"], "censored_value": "none"}
MOVED = ["observed_expected", "slope"]


def families(variance=0.0, rows=600):
    """Families of six with a gamma frailty, whose two causes have opposite effects of x."""
    random = np.random.default_rng(0)
    family = np.arange(rows) // 6
    x = random.normal(size=rows)
    frailty = random.gamma(1 / variance, variance, rows)[family] if variance else 1
    rates = np.array([0.3 * np.exp(x) * frailty, 0.1 * np.exp(-x), np.full(rows, 0.1)])
    times = random.exponential(1 / rates)
    event = np.array(["relapse", "death", "none"])[times.argmin(axis=0)]
    return pd.DataFrame({"time": times.min(axis=0), "event": event, "x": x, "family": family})


def relapses(variance=0.0):
    frame = families(variance)
    return frame.assign(event=frame.event == "relapse")


def test_a_sites_causes_are_matched_by_name_and_never_guessed():
    frame = families()
    model = qs.fit_reference(frame, features=["x"], **NAMED)
    moved = model.recalibrate(frame, causes=["death", "relapse"], censored_value="none")
    assert_allclose(moved.incidence(frame[:5], [1, 3]), model.incidence(frame[:5], [1, 3]), atol=1e-8)

    coded = frame.assign(event=frame.event.map({"none": 0, "relapse": 1, "death": 2}))
    assert_allclose(model.recalibrate(coded, causes=[1, 2]).recalibration[MOVED], 1, atol=1e-4)
    with pytest.raises(qs.InputError, match="not clear which is which"):
        qs.fit_reference(coded, features=["x"], causes=[1, 2]).recalibrate(coded, causes=[2, 1])


def test_a_frailty_is_refitted_to_a_site_of_several_clusters(tmp_path):
    frame = relapses(variance=1.0)
    model = qs.fit_reference(frame, frailty="family")
    site = frame.assign(family=frame.family + 1000)
    model.recalibrate(site).save(tmp_path)
    moved = qs.load(tmp_path)
    assert moved.frailty_variance == pytest.approx(model.frailty_variance, rel=0.02)
    assert_allclose(moved.survival(site, [1, 3]), model.survival(frame, [1, 3]), atol=0.005)
    marginal = np.diag(model.cumulative_hazard(site, site.time)).sum()
    assert_allclose(moved.recalibration[["expected", "slope"]].iloc[0], [marginal, 1], rtol=1e-4)

    assert model.recalibrate(frame.assign(family=0)).frailty_variance is None
    with pytest.warns(qs.DataWarning, match="taken as one cluster"):
        model.recalibrate(frame.drop(columns="family"))
    with pytest.warns(qs.MetricWarning, match="rests on the very outcomes"):
        model.evaluate(frame, horizons=[1])


def test_a_private_cox_model_is_calibrated_and_warns_between_its_steps():
    frame = relapses().drop(columns="family")
    private = qs.fit_reference(frame).private([0.37])
    assert private.recalibrate(frame).recalibration.observed_expected.item() == pytest.approx(1, abs=0.02)
    private.survival(frame[:1], [0, 0.37, 1, 2])

    def scores(rows, time):
        return private.evaluate(rows, horizons=[time], censoring="cox")

    for ask in (private.survival, private.rmst, scores):
        with pytest.warns(qs.DataWarning, match="steps only at round times"):
            ask(frame, 1.23)


def test_a_private_model_withholds_a_sites_rare_count(tmp_path):
    frame = families().drop(columns="family")
    with pytest.warns(qs.TrainingWarning, match="events"):
        moved = qs.fit_reference(frame, **NAMED).recalibrate(
            frame[:60].drop(frame[:60].query("event == 'death'").index[4:])
        )
    moved.save(tmp_path, private=True)
    shown = qs.load(tmp_path).recalibration
    assert moved.recalibration.observed["death"] < 10 <= shown.observed["relapse"]
    assert shown.loc["death"].filter(like="expected").isna().all() and np.isnan(shown.observed["death"])
    assert moved.summary().startswith("Recalibrated to")


def test_another_unit_and_an_inherited_filter_are_warned_of():
    frame = relapses().drop(columns="family")
    with pytest.warns(qs.DataWarning, match="one unit"):
        qs.fit_reference(frame).recalibrate(frame.assign(time=frame.time / 12))
    with pytest.warns(qs.DataWarning, match="leaves out"):
        qs.fit_reference(frame, where="x<1").recalibrate(frame)


def test_the_estimator_fits_a_cox_model_with_strata_and_a_frailty():
    frame = relapses(variance=1.0).assign(centre=lambda rows: rows.family % 2)
    groups = {"method": "cox", "strata": "centre", "frailty": "family"}
    estimator = qs.SurvivalEstimator(**groups).fit(frame[["x", "centre", "family"]], frame[["event", "time"]])
    assert_array_equal(estimator.model_.survival(frame, [1]), qs.fit(frame, **groups).survival(frame, [1]))
    assert estimator.score(frame, frame[["event", "time"]]) > 0.7
    assert 0 < estimator.predict_survival_function(frame.nlargest(1, "time"))[0](1) < 1


def test_a_cox_model_is_not_tuned():
    with pytest.raises(qs.InputError, match="no settings to tune"):
        qs.tune(relapses(), method="cox")


def test_a_small_stratum_is_warned_of_before_it_is_shared():
    frame = relapses().assign(centre=lambda rows: np.where(rows.family < 1, "cottage", "city"))
    model = qs.fit_reference(frame, features=["x"], strata="centre")
    with pytest.warns(qs.DataWarning, match="stratum 'cottage' has events at fewer than 10"):
        model.private()
    with pytest.raises(qs.InputError, match="holds the strata"):
        qs.hazard_ratio(model, frame, "centre")


def test_a_frailty_is_not_refitted_with_sampling_weights():
    frame = relapses()
    with pytest.raises(qs.InputError, match="sampling weights"):
        qs.fit_reference(frame, frailty="family").recalibrate(
            frame.assign(weight=1.5), weight="weight", weighting="sampling"
        )
