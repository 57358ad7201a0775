"""`compare` with `folds_by`, against R, against sums over pairs, and against known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import logit

import qsurv_jax as qs
from qsurv_jax.evaluation import centres
from qsurv_jax.evaluation.centre_scores import centre_sample, score_centre
from qsurv_jax.evaluation.scores import Request
from tests.analysis.known import known
from tests.cohorts import multicentre

SCORE = ["estimate", "standard_error"]


def compare(frame, **keywords):
    defaults = {"methods": [], "folds_by": "centre", "horizons": [1], "bootstrap": 0, "progress": False}
    return qs.compare(frame, **defaults | keywords)


def of_cox(table, centre):
    return table.loc[centre, "cox"].droplevel("horizon")


def centres_in(table):
    return [name for name in table.index.unique("centre") if not name.startswith("(")]


def test_the_lung_centres_and_their_pooled_scores_are_rs(real_data):
    of_r = json.loads((real_data / "clinical/reference.json").read_text())["lung"]
    lung = pd.read_csv(real_data / "clinical/lung.csv").dropna(subset=["inst", "ph.ecog"])
    keywords = {"event": "status", "event_value": 2, "features": ["age", "sex", "ph.ecog"], "ties": "efron"}
    with pytest.warns(qs.MetricWarning, match="Too small to score.* 9 centre.*namely 2, 4, 5, 7, 10"):
        table = compare(lung, folds_by="inst", horizons=[365], **keywords)
    assert centres_in(table) == [str(each["inst"]) for each in of_r["centres"]]
    for metric, name in (("concordance", "concordance"), ("calibration_slope", "slope")):
        found = np.array([of_cox(table, centre).loc[metric, SCORE] for centre in centres_in(table)], float)
        expected = [[each[name], each[f"{name}_se"]] for each in of_r["centres"]]
        np.testing.assert_allclose(found, expected, atol=1e-4)

        moments, reml = of_r[name]
        pooled = of_cox(table, "(pooled)").loc[metric, ["estimate", "lower", "upper", "between_variance"]]
        assert list(pooled) == pytest.approx(
            [reml[key] for key in ("pooled", "lower", "upper", "tau2")], abs=1e-4
        )
        new = of_cox(table, "(new)").loc[metric, ["lower", "upper"]]
        assert list(new) == pytest.approx([reml["prediction_lower"], reml["prediction_upper"]], abs=1e-4)

        value, error = found.T
        if metric == "concordance":
            value, error = logit(value), error / (value * (1 - value))
        weight = error**-2
        q = weight @ (value - np.average(value, weights=weight)) ** 2
        dersimonian_laird = (q - 8) / (weight.sum() - weight @ weight / weight.sum())
        assert dersimonian_laird == pytest.approx(moments["tau2"], abs=1e-4)


def test_competing_risks_in_a_second_cohort_are_as_published(real_data):
    of_r = json.loads((real_data / "clinical/reference.json").read_text())["breast"]
    names = ("development", "validation")
    both = pd.concat(
        pd.read_csv(real_data / f"clinical/breast_{name}.csv").assign(centre=name) for name in names
    )
    features = ["age", "size", "ncat", "hr_status"]
    table = compare(
        both.drop(columns="id"), event="status_num", causes=[1, 2], features=features, horizons=[5]
    )
    found = table.loc["validation", "cox"].loc[1].droplevel("horizon")["estimate"]
    assert found["concordance"] == pytest.approx(of_r["concordance"], abs=1e-3)
    assert found["observed_expected"] == pytest.approx(of_r["observed_over_expected"], abs=1e-3)
    new = table.loc["(new)"]
    assert new["lower"].isna().all() and set(new["note"]) == {"a prediction interval needs three"}


def test_a_centre_with_entry_and_weights_has_the_scores_of_their_definitions():
    frame = multicentre([200, 250], seed=1)
    random = np.random.default_rng(0)
    frame = frame.assign(entry=random.uniform(0, 0.3, 450).round(1), w=random.uniform(1, 3, 450))
    frame = frame.assign(time=np.ceil(20 * frame["time"]) / 20).query("time > entry")
    keywords = {"entry": "entry", "weight": "w", "weighting": "sampling"}
    found = of_cox(compare(frame, **keywords), "B")
    model = qs.fit_reference(frame.query("centre == 'A'"), features=["a", "b"], **keywords)
    rows = frame.query("centre == 'B'")
    time, event, entry, weight = (rows[name].to_numpy() for name in ("time", "event", "entry", "w"))

    risk = model.cumulative_hazard(rows, [1])[:, 0]
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = event[:, None] * outlives * (entry < time[:, None]) * np.outer(weight, weight)
    concordant = pairs * (risk < risk[:, None])
    index = concordant.sum() / pairs.sum()
    excess = (concordant - index * pairs) / pairs.sum()
    error = np.linalg.norm(excess.sum(axis=0) + excess.sum(axis=1))
    assert list(found.loc["concordance", SCORE]) == pytest.approx([index, error])

    def observed(case_weight):
        curve = qs.metrics.kaplan_meier(qs.Outcome(time, event, entry, case_weight))
        return np.average(1 - curve(1) / curve(entry), weights=weight)

    expected = np.average(1 - model.survival(rows, [1], given=entry)[:, 0], weights=weight)
    influence = [observed(weight * (1 + 1e-6 * unit)) - observed(weight) for unit in np.eye(len(rows))]
    ratio = np.array([observed(weight), 1e6 * np.linalg.norm(influence)]) / expected
    assert list(found.loc["observed_expected", SCORE]) == pytest.approx(ratio, rel=1e-4)


def test_counts_and_split_rows_change_no_score():
    frame = multicentre([60] * 3).assign(w=np.arange(180) % 2 + 1)
    counted = compare(frame, weight="w", weighting="counts")
    copies = frame.loc[frame.index.repeat(frame["w"])].drop(columns="w").reset_index(drop=True)
    whole = copies.assign(id=copies.index, entry=0.0)
    first = whole.assign(time=whole["time"] / 2, event=0)
    # A subject who moves goes with the centre of their first row.
    second = whole.assign(entry=first["time"], centre=np.where(whole["id"] < 5, "C", whole["centre"]))
    with pytest.warns(qs.MetricWarning, match="5 subject.s. have rows in more than one centre"):
        split = compare(pd.concat([second, first], ignore_index=True), entry="entry", subject="id")
    for centre in ("A", "C", "(pooled)"):
        columns = [*SCORE, "subjects", "events"]
        np.testing.assert_allclose(
            of_cox(counted, centre)[columns], of_cox(split, centre)[columns], rtol=1e-3
        )


def test_true_curves_that_cross_have_a_slope_of_one():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 4000)
    time = random.exponential(size=4000) ** np.exp(-0.5 * x)
    frame = pd.DataFrame({"x": x, "time": np.minimum(time, 3), "event": time < 3})

    def hazard(rows, t):
        shape = np.exp(0.5 * rows["x"].to_numpy())
        return shape * np.maximum(t, 3e-3) ** (shape - 1)

    model = known(frame, hazard)
    [scores] = score_centre(model, centre_sample(model, frame, Request()), 0.3, Request())
    assert scores["calibration_slope"].estimate == pytest.approx(1, abs=0.15)


def test_the_table_shows_which_centres_differ_and_ends_with_the_usual_rows():
    table = compare(multicentre([300] * 5, levels=[3, 1, 1, 1, 1], slopes=[1, 1, 1, 1, 0]))
    assert list(table.index.unique("centre")) == ["(pooled)", "(new)", *"ABCDE", "(all)"]
    assert of_cox(table, "A").loc["observed_expected", "lower"] > 1.5
    assert of_cox(table, "E").loc["calibration_slope", "upper"] < 0.4
    pooled, new = of_cox(table, "(pooled)"), of_cox(table, "(new)")
    assert (pooled["between_variance"] > 0.05).all() and (new["lower"] < pooled["lower"]).all()
    assert table.loc["(all)"].loc[("kaplan-meier", 1.0, "concordance"), "estimate"] == 0.5

    ax = qs.plots.forest(table, "observed_expected", "cox", ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_yticklabels()] == [*"ABCDE", "Pooled", "New centre"]
    drawn = ax.collections[1].get_offsets()[:, 0]
    assert list(drawn) == [of_cox(table, name).loc["observed_expected", "estimate"] for name in "ABCDE"]
    assert len(qs.plots.comparison(table, horizon=1, ax=Figure().subplots()).get_yticks()) == 3
    with pytest.raises(qs.InputError, match="folds_by"):
        qs.plots.forest(table.loc["(all)"])


def test_small_and_missing_centres_stay_in_training_and_the_column_is_no_covariate():
    frame = multicentre([80, 80, 6, 20])
    frame.loc[frame["centre"] == "D", "centre"] = None
    with pytest.warns(qs.MetricWarning, match="Too small|20 row.s. have no 'centre'"):
        table = compare(frame, features=["a", "b", "centre"], categorical=["centre"])
    assert centres_in(table) == ["A", "B"] and "namely C" in table.attrs["reading"]
    model = qs.fit_reference(frame[frame["centre"] != "A"], features=["a", "b"])
    expected = model.evaluate(frame[frame["centre"] == "A"], horizons=[1])["observed_expected"].item()
    assert of_cox(table, "A").loc["observed_expected", "estimate"] == pytest.approx(expected)


def test_a_centre_with_no_events_or_short_follow_up_says_so():
    frame = multicentre([80] * 4)
    frame.loc[frame["centre"] == "A", "event"] = 0
    late = (frame["centre"] == "B") & (frame["time"] > 0.8)
    frame.loc[late, ["time", "event"]] = 0.8, 0
    table = compare(frame)
    assert of_cox(table, "A").loc["concordance", "note"] == "too few events"
    assert of_cox(table, "A").loc["observed_expected", "upper"] < 0.5
    assert of_cox(table, "B").loc["observed_expected", "note"] == "nobody is followed that long"
    assert set(of_cox(table, "(pooled)")["note"]) == {"of 3 of the 4"}


@pytest.mark.parametrize(
    ("days", "periods"),
    [(1090, ["2020", "2021", "2022"]), (270, ["2020 Q1", "2020 Q2", "2020 Q3"]), (10900, None)],
)
def test_dates_mean_calendar_periods(days, periods):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.linspace(0, days, 150).round(), "D")
    found = centres_in(compare(multicentre([150]).assign(centre=dates.strftime("%d/%m/%Y"))))
    assert found == (periods or [f"{year}-{year + 1}" for year in range(2020, 2050, 2)])


def test_many_centres_share_fits_and_may_be_a_level_of_the_index(monkeypatch):
    monkeypatch.setattr(centres, "MAX_FITS", 2)
    monkeypatch.setattr(centres, "MANY_CENTRES", 4)
    frame = multicentre([40, 39, 38, 37])
    with pytest.warns(qs.MetricWarning, match="many and small"):
        table = compare(frame.set_index("centre", append=True))
    assert centres_in(table) == [*"ABCD"] and "dealt into 2 groups" in table.attrs["reading"]
    model = qs.fit_reference(frame[frame["centre"].isin(["B", "D"])], features=["a", "b"])
    expected = model.evaluate(frame[frame["centre"] == "C"], horizons=[1])["observed_expected"].item()
    assert of_cox(table, "C").loc["observed_expected", "estimate"] == pytest.approx(expected)


def test_a_centre_that_is_a_stratum_has_no_observed_over_expected():
    frame = multicentre([120] * 3, levels=[4, 1, 0.5])
    with pytest.warns(qs.MetricWarning, match="no baseline hazard when it is left out"):
        table = compare(frame, strata="centre")
    found = of_cox(table, "A")
    assert found.loc["observed_expected", "note"] == "no baseline for its stratum"
    assert of_cox(table, "(pooled)")["estimate"].isna().tolist() == [False, False, True]
    model = qs.fit_reference(frame.query("centre != 'A'"), strata="centre")
    rows = frame.query("centre == 'A'")
    rows = rows.assign(risk=rows[["a", "b"]] @ model.hazard_ratios()["log_ratio"].to_numpy())
    slope = qs.fit_reference(rows, features=["risk"]).hazard_ratios()[["log_ratio", "standard_error"]]
    assert list(found.loc["calibration_slope", SCORE]) == pytest.approx(list(slope.iloc[0]), rel=1e-3)
    assert table.loc["(all)"].loc[("cox", 1.0, "observed_expected"), "estimate"] == pytest.approx(1, abs=0.1)


def test_a_centre_that_is_a_cluster_is_predicted_as_a_new_one():
    frame = multicentre([80] * 4, levels=[3, 1, 0.5, 1])
    found = of_cox(compare(frame, frailty="centre"), "A").loc["observed_expected", "estimate"]
    model = qs.fit_reference(frame.query("centre != 'A'"), frailty="centre")
    rows = frame.query("centre == 'A'")
    observed = 1 - qs.metrics.kaplan_meier(qs.Outcome(rows["time"], rows["event"]))(1)
    assert found == pytest.approx(observed / (1 - model.survival(rows, [1]).mean())) and found > 1.5


def test_bounds_take_their_errors_from_the_bootstrap():
    frame = multicentre([100] * 3, levels=[3, 1, 1])
    left = np.floor(2 * frame["time"]) / 2
    frame = frame.assign(left=left, right=np.where(frame["event"], left + 0.5, np.inf))
    found = of_cox(compare(frame.drop(columns=["time", "event"]), bounds=("left", "right")), "A")
    assert list(found.index) == ["concordance", "observed_expected"]
    assert found.loc["observed_expected", "lower"] > 1.2 and 0.02 < found["standard_error"].iloc[0] < 0.08


@pytest.mark.parametrize(
    ("sizes", "keywords", "message"),
    [
        ([100], {}, "at least two centres"),
        ([50, 50], {"folds_by": "a", "features": ["b"]}, "none is"),
        ([50, 50], {"folds_by": "event"}, "is the outcome"),
        ([50, 50], {"folds_by": "center"}, "centre"),
        ([50, 50], {"folds_by": ["centre", "a"]}, "one column"),
        ([50, 50], {"folds": 3}, "its own folds"),
        ([50, 50], {"frailty": "centre"}, "only one cluster is left"),
    ],
)
def test_what_cannot_be_validated_is_refused(sizes, keywords, message):
    with pytest.raises(qs.InputError, match=message):
        compare(multicentre(sizes), **keywords)
