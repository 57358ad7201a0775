"""The TCGA study's concordance, its bootstrap, its ridge Cox and its tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import qsurv_jax as qs
from experiments.tcga import __main__ as tcga
from experiments.tcga.concordance import bootstrap, harrell_c, risk
from experiments.tcga.ridge import RidgeCox


def test_a_resample_has_the_concordance_of_its_repeated_rows():
    random = np.random.default_rng(0)
    time, event, score = random.integers([[1], [0], [0]], [[8], [2], [5]], (3, 40))  # All have ties.
    counts = random.integers(0, 3, (4, 40))
    unweighted = {"censoring": qs.metrics.StepCurve(np.zeros(1), np.ones(1)), "censored_ties": True}
    expected = [
        qs.metrics.concordance(qs.Outcome(time.repeat(n), event.repeat(n)), score.repeat(n), **unweighted)
        for n in counts
    ]
    assert_allclose(harrell_c(time, event, score, counts.astype(float)), expected)


def test_the_bootstrap_is_paired_within_folds_and_has_the_spread_of_new_cohorts():
    def cohort(seed):
        random = np.random.default_rng(seed)
        x, noise = random.normal(size=(2, 120))
        outcomes = pd.DataFrame(
            {"time": random.exponential(np.exp(-x)), "event": 1, "fold": np.arange(120) % 3}
        )
        return outcomes, pd.DataFrame({"x": x, "shifted": x + 9 * outcomes["fold"], "noisy": x + noise})

    def lead(outcomes, risks):
        by_fold = [
            qs.metrics.concordance(qs.Outcome(rows["time"], rows["event"]), risks[name][rows.index])
            for name in ("x", "noisy")
            for _, rows in outcomes.groupby("fold")
        ]
        return np.mean(by_fold[:3]) - np.mean(by_fold[3:])

    draws = bootstrap(*cohort(0), seed=0)
    assert_allclose(draws["x"], draws["shifted"])
    differences = draws["x"] - draws["noisy"]
    assert differences[0] == pytest.approx(lead(*cohort(0)))
    assert differences.std() == pytest.approx(np.std([lead(*cohort(seed)) for seed in range(100)]), rel=0.25)


def test_ridge_minimises_its_objective_and_shrinks_noise_harder():
    random = np.random.default_rng(0)
    x = random.normal(size=(100, 4)) * [1, 10, 100, 1]
    y = np.rec.fromarrays([np.ones(100, bool), random.exponential(np.exp(-2 * x[:, 0]))], names="event,time")
    fitted = RidgeCox().fit(x, y)
    z = (x / x.std(axis=0))[np.argsort(-y["time"])]

    def objective(beta):
        return np.sum(np.logaddexp.accumulate(z @ beta) - z @ beta) + fitted.strength_ / 2 * beta @ beta

    assert_allclose(
        fitted.cox_.coefficients[0] * x.std(axis=0), minimize(objective, np.zeros(4)).x, atol=1e-4
    )
    assert RidgeCox().fit(random.normal(size=(100, 30)), y).strength_ > 10 * fitted.strength_


@pytest.mark.filterwarnings("ignore:.*Censoring depends on the covariates")
def test_ridge_gives_the_figure_of_an_independent_fit(real_data):
    label, keywords = tcga.PARTS[0].ridge
    data = {"frame": "tcga/skcm", "folder": real_data}
    result = qs.benchmark({label: keywords}, data, scores={"risk": risk}, progress=False)
    outcomes = qs.datasets.load("tcga/skcm", folder=real_data)[["time", "event"]]
    risks = result.predictions.set_index(result.predictions["row"].str[0])[["risk"]]
    outcomes = outcomes.reset_index()
    assert bootstrap(outcomes, risks.loc[outcomes["patient"]], 0)["risk"][0] == pytest.approx(0.621, abs=5e-4)


def test_each_table_reads_its_own_inputs(tmp_path, monkeypatch):
    """Age alone carries the risk. Penalised Cox stands in for the default model, which is slow to compile."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(120, 3)), columns=["age", "sex", "a_rnaseq"])
    frame["slide"] = [random.normal(size=(3, 2)) for _ in range(120)]
    frame = frame.assign(time=random.exponential(np.exp(-3 * frame["age"])), event=1)
    frame = frame.assign(patient=[f"p{n}" for n in random.permutation(120)], fold=np.arange(120) % 2)
    benchmark = qs.benchmark

    def quickly(entries, *arguments, **keywords):
        entries = {label: {"method": "penalised-cox"} | each for label, each in entries.items()}
        return benchmark(entries, *arguments, **keywords)

    monkeypatch.setattr("experiments.sweep.study.start", lambda *_: None)
    monkeypatch.setattr(qs.datasets, "load", lambda *_, **__: frame.set_index(["patient", "fold"]))
    monkeypatch.setattr(qs, "benchmark", quickly)
    assert tcga.main(["--out", str(tmp_path), "--cohorts", "luad,kirc"]) == 0

    table = pd.read_csv(tmp_path / "tcga" / "concordance.csv")
    reads_age = table["inputs"].str.contains("age") & ~table["model"].str.contains("Ridge")
    assert (table["c"][reads_age] > 0.8).all() and (table["c"][~reads_age] < 0.62).all()
    assert (table.query("model == 'Penalised Cox'")[["lead_lower", "lead_upper"]] == 0).all(axis=None)
    assert table.query("model == 'Ridge Cox on omics'")["lead_lower"].iloc[-1] > 0.2
    slides, omics, _ = (tmp_path / "tcga" / "concordance.md").read_text("utf-8").split("## ")[1:]
    assert "HIPT" in slides and "| 0.590 |" in slides  # It is the mean of the two published figures.
    assert "MCAT" in omics and "kirc" not in omics
