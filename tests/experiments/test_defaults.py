from argparse import Namespace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from data_prep.tabular import COHORTS
from experiments.defaults import __main__ as command
from experiments.defaults import effects, protocol
from experiments.defaults.ridge import ridge_cox
from experiments.sweep import Store
from experiments.sweep.report import Report
from experiments.sweep.tables import PUBLISHED
from tests.cohorts import cohort

FRAME = qs.simulate("weibull", 1000)


@pytest.fixture
def plan(monkeypatch):
    monkeypatch.setattr(qs.datasets, "load", lambda name, folder: FRAME)
    unset = dict.fromkeys(["methods", "datasets", "epochs", "data", "peers"])
    return lambda **options: command.plan(Namespace(**unset | {"seeds": 2} | options))


def targets_of(study, folder, scores):
    results = {cell.key: {"scores": found} for cell in study.cells if (found := scores(cell))}
    study.write(Report(folder, study.notes, study.cells, results, Store(folder)))
    return qs.read_table(folder / "targets.csv")


def test_each_part_holds_out_its_own_kind_of_rows():
    splits = {part: protocol.rows_of(FRAME, part, 3) for part in ("cohorts", "small", "rare")}
    assert [tuple(map(len, rows)) for rows in splits.values()] == [(800, 200), (400, 200), (800, 200)]
    assert all(training.index.intersection(test.index).empty for training, test in splits.values())
    assert splits["small"][1].equals(splits["cohorts"][1])
    for rows in splits["rare"]:
        assert rows["event"].mean() == pytest.approx(0.05)
        assert (rows["event"] <= FRAME.loc[rows.index, "event"]).all()


def test_any_library_is_scored_as_evaluate_would():
    training, test = protocol.rows_of(FRAME, "cohorts", 0)
    model = qs.fit_reference(training)
    scores = protocol.scored(partial(model.survival, test), training, test)["scores"]
    assert scores == pytest.approx(
        model.evaluate(test, protocol="paper").loc["full", ["ibs", "concordance"]].to_dict()
    )


def test_coverage_is_pointwise():
    grid, truth = np.array([1.0, 2, 3, 4]), qs.SIMULATORS["weibull"]

    def band(frame, times, curve):
        true = getattr(truth, curve)(frame, times)
        return true + np.array([-1, -1, 1, -2]), true + np.array([1, 1, 2, -1])

    assert list(protocol.coverage(SimpleNamespace(band=band), truth, FRAME, grid).values()) == [0.5] * 3


def test_new_defaults_retire_only_our_cells(plan, monkeypatch):
    before = {cell.key for cell in plan(parts=["small"], peers="python").cells}
    monkeypatch.setattr(command, "defaults_digest", lambda: "changed")
    after = plan(parts=["small"], peers="python").cells
    assert {cell.method for cell in after if cell.key in before} == {"cox", "penalised-cox"}


def test_without_peers_the_forest_is_left_out_and_said_so(plan):
    study = plan(parts=["cohorts", "others"])
    assert {cell.method for cell in study.cells} == {"qsurv", "penalised-cox", "ridge"}
    assert "--peers" in study.notes[-1]


def test_simulation_targets_are_ratios_to_the_paper(plan, tmp_path):
    paper = pd.read_csv(PUBLISHED / "simulation.csv").set_index(["family", "method", "metric"])["mean"]

    def scores(cell):
        error = paper[cell.dataset, "qsurv", "hazard"] * (2 if cell.dataset == "gamma" else 0.5)
        return dict.fromkeys([*protocol.CURVES, "differenced_hazard"], error)

    targets = targets_of(plan(parts=["simulation"]), tmp_path, scores)
    assert targets["Value"].tolist() == pytest.approx([0.5 ** (4 / 6), 2])
    assert targets["Verdict"].tolist() == ["met", "missed"]


def test_cohort_targets_need_every_cell(plan, tmp_path):
    study, first = plan(parts=["cohorts"], peers="python"), next(iter(COHORTS))

    def scores(cell):
        ours = 0.21 if cell.dataset == first else 0.18
        return {"ibs": {"qsurv": ours, "ridge": 0.2}.get(cell.method, 0.25), "concordance": 0.6}

    targets = targets_of(study, tmp_path, scores)
    assert targets["Value"].tolist() == pytest.approx([0.9 ** (26 / 27) * 1.05 ** (1 / 27), 1.05], abs=1e-4)
    assert targets["Verdict"].tolist() == ["met", "missed"]
    partly = targets_of(study, tmp_path, lambda cell: cell.dataset != first and scores(cell))
    assert set(partly["Verdict"]) == {"incomplete"}


def test_ridge_cox_is_cox_when_the_data_are_ample_and_shrinks_noise():
    training, test, times = cohort(3000), cohort(50, seed=1), np.array([30.0, 100])
    expected = qs.fit_reference(training).survival(test, times)
    np.testing.assert_allclose(ridge_cox(training, test, 0)(times), expected, atol=0.01)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 300))).join(training[["time", "event"]])
    assert ridge_cox(noise[:100], noise[100:], 0)(times).std(axis=0).max() < 0.05


@pytest.mark.parametrize("name", ["rising", "falling"])
def test_the_trials_of_a_constant_ratio_have_that_ratio(name):
    row = qs.fit_reference(effects.trial_rows(name, 0)).hazard_ratios(level=0.99).loc["treated"]
    assert row.lower < effects.RATIO < row.upper
