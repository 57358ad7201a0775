import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax.analysis import comparison
from qsurv_jax.analysis.scoring import paired_scores
from qsurv_jax.evaluation import Scorer
from tests.analysis.known import COMPETING, cohort, competing, known, true_hazard
from tests.cohorts import SMALL

FRAME = cohort(300)


def test_scores_are_means_of_folds_scored_alone():
    table = qs.compare(FRAME, methods=[], folds=3, bootstrap=0, seed=4)
    fold = qs.assign_folds(qs.Outcome(FRAME["time"], FRAME["event"]), 3, seed=4)
    horizon, indices = table["time"]["cox", "q2", "concordance"], []
    for at in range(3):
        cox, test = qs.fit_reference(FRAME[fold != at]), FRAME[fold == at]
        censoring, risk = qs.metrics.censoring_survival(cox.outcome), cox.cumulative_hazard(test, 1)[:, 0]
        outcome = qs.Outcome(test["time"], test["event"])
        indices.append(qs.metrics.concordance(outcome, risk, censoring=censoring, horizon=horizon))
    assert table["estimate"]["cox", "q2", "concordance"] == pytest.approx(np.mean(indices), abs=1e-3)
    # Pooled folds would rank each fold's curve against the others', and miss one half.
    assert table["estimate"]["kaplan-meier", "full", "concordance"] == pytest.approx(0.5)
    assert table["lower"].isna().all()


def test_differences_are_paired(monkeypatch):
    def fit_many(calls, progress):
        return [known(call["frame"], true_hazard) for call in calls]

    monkeypatch.setattr(comparison, "fit_many", fit_many)
    rows = qs.compare(FRAME, folds=2, bootstrap=30).xs(("full", "concordance"), level=["horizon", "metric"])
    truth, chance = rows.loc["qsurv"], rows.loc["kaplan-meier"]
    assert truth["lower"] < truth["estimate"] < truth["upper"]
    assert truth["difference"] == pytest.approx(truth["estimate"] - rows.loc["cox", "estimate"])
    assert 0 < truth["difference_upper"] - truth["difference_lower"] < (truth["upper"] - truth["lower"]) / 2
    assert chance["difference_upper"] < -0.1


def test_intervals_from_the_thinned_grid_are_close_to_the_full_bootstrap():
    model, test = known(FRAME, true_hazard), cohort(150, seed=1)
    exact = model.evaluate(test, bootstrap=30)
    horizons = Scorer(model, test).horizons
    table = paired_scores({"m": [model]}, [test], horizons, baseline="m", resamples=30, seed=0)
    for metric in ("concordance", "ibs", "ibll"):
        ours = table.xs(metric, level="metric")
        np.testing.assert_allclose(ours["estimate"], exact[metric])
        np.testing.assert_allclose(ours[["lower", "upper"]], exact.filter(like=f"{metric}_"), atol=0.006)


def test_no_fit_sees_a_subject_that_it_is_scored_on(monkeypatch):
    frame, trained = competing(150), []

    def fit_many(calls, progress):
        trained.extend(call["frame"] for call in calls)
        return [qs.fit_reference(call["frame"], **COMPETING) for call in calls]

    monkeypatch.setattr(comparison, "fit_many", fit_many)
    table = qs.compare(frame, folds=3, bootstrap=2, **COMPETING)
    assert table.index.names == ["method", "cause", "horizon", "metric"]
    tested = [frame.drop(train.index) for train in trained]
    assert sorted(pd.concat(tested).index) == list(frame.index)
    assert not any(test["id"].isin(train["id"]).any() for test, train in zip(tested, trained, strict=True))
    np.testing.assert_allclose(table.xs("qsurv").filter(like="difference"), 0, atol=1e-12)


def test_qsurv_beats_cox_when_hazards_cross():
    frame = qs.simulate("crossing", 1500).assign(arm=["a", "b"] * 750)
    table = qs.compare(frame, folds=2, bootstrap=20, **SMALL | {"epochs": 60})
    assert table["difference_lower"]["qsurv", "full", "concordance"] > 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": ["qsurf"]}, "Did you mean 'qsurv'"),
        ({"method": "mdn"}, "methods="),
        ({"validation": FRAME}, "own training folds"),
        ({"epocs": 3}, "Did you mean 'epochs'"),
        ({"folds": 290}, "Use fewer"),
        ({"bootstrap": 1}, "at least 2"),
    ],
)
def test_bad_requests_are_refused(keywords, message):
    with pytest.raises(qs.InputError, match=message):
        qs.compare(FRAME, **keywords)
