import json
from argparse import Namespace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from experiments import imaging, radiographs, tabular
from experiments.simulation import __main__ as simulation
from experiments.simulation import protocol
from experiments.sweep import Cell, Store
from experiments.sweep.cohorts import HORIZONS, METRICS, split, write_tables
from experiments.sweep.report import Report
from experiments.sweep.tables import PUBLISHED
from qsurv_jax.benchmarking import entries
from qsurv_jax.evaluation import cross_validation


@pytest.fixture(autouse=True)
def leave_jax_alone(monkeypatch):
    monkeypatch.setattr("experiments.sweep.study.start", lambda *_, **__: None)


def report_of(folder, cells, results):
    by_key = {cell.key: result for cell, result in zip(cells, results, strict=True)}
    return Report(folder, [], cells, by_key, Store(folder))


def test_errors_match_closed_forms():
    def curves(total, hazard):
        return SimpleNamespace(
            cumulative_hazard=lambda _, t: total(t)[None], hazard=lambda _, t: hazard(t)[None]
        )

    truth, model = curves(lambda t: t, np.ones_like), curves(lambda t: t + t**2, lambda t: 1 + 2 * t)
    grid = np.linspace(1, 3, 201)
    smooth, steps = (protocol.errors(model, truth, None, grid, steps=steps) for steps in (False, True))
    assert smooth["hazard"] == pytest.approx(4)
    assert smooth["cumulative_hazard"] == pytest.approx(13 / 3, abs=1e-4)
    # A forward difference of t^2 overshoots by one step.
    assert steps["hazard"] == smooth["differenced_hazard"] == pytest.approx(4.01, abs=1e-4)


def test_splits_are_stratified_disjoint_and_keep_subjects_whole():
    frame = qs.simulate("weibull", 500)
    parts = split(frame, 3)
    assert [len(part) for part in parts] == [300, 100, 100]
    assert sorted(pd.concat(parts).index) == list(frame.index)
    assert np.ptp([part["event"].mean() for part in parts]) <= 0.011
    assert set(split(frame, 4)[2].index) != set(parts[2].index)
    grouped = split(frame.assign(patient=frame.index // 5), 0, subject="patient")
    assert sum(part["patient"].nunique() for part in grouped) == 100


def test_ranks_and_verdicts_follow_each_metrics_direction(tmp_path):
    values = {"mdn": 0.1, "nnet": 0.2, "qsurv": 0.9, "truth": 1.0}
    cells = [Cell("gbsg", method, 0) for method in values]
    results = [{"scores": dict.fromkeys(HORIZONS, dict.fromkeys(METRICS, v))} for v in values.values()]
    write_tables(report_of(tmp_path, cells, results), {"gbsg": "GBSG"})
    _, concordance, ibs, verdict = (tmp_path / "summary.md").read_text("utf-8").split("## ")
    assert "| QSurv | **0.900** |" in concordance and "| True hazard | 1.000 |" in concordance
    assert "| MDN | **0.100** |" in ibs and "| Nnet-survival | *0.200* |" in ibs
    assert "| 0.656 ± 0.030 | yes |" in verdict and "| 0.178 ± 0.013 | **no** |" in verdict


def test_every_simulation_output_and_the_ratio_to_the_paper(tmp_path):
    given = {"methods": ["qsurv", "qsurv-film"], "families": ["weibull", "gamma", "crossing"], "seeds": 2}
    cells = simulation.plan(Namespace(**given, full=False, epochs=None, soden_seeds=None)).cells
    paper = pd.read_csv(PUBLISHED / "simulation.csv").set_index(["family", "method", "metric"])["mean"]
    results = []
    for cell in cells:
        error = paper.get((cell.dataset, cell.method, "hazard"), 1) * (8 if cell.dataset == "gamma" else 0.5)
        truth = protocol.mean_curves(qs.SIMULATORS[cell.dataset], cell.dataset, qs.simulate(cell.dataset, 9))
        scores = dict.fromkeys([*protocol.CURVES, "differenced_hazard", "seconds"], error)
        results.append({"scores": scores, "curves": truth, "side_by_side": 1, "device": "cpu"})
    simulation.write(report_of(tmp_path, cells, results))

    ratios = pd.read_csv(tmp_path / "ratios.csv").query("metric in ('hazard', 'differenced_hazard')")
    assert ratios["ratio"].tolist() == pytest.approx([2] * 4)
    assert pd.read_csv(tmp_path / "nodes.csv")["nodes"].unique().tolist() == [1, 2, 3, 5, 7, 10]
    assert {path.stem for path in tmp_path.glob("*.md")} == {"errors", "ablation", "nodes"}
    figures = {"nodes", "curves-qsurv", "curves-weibull", "curves-gamma", "curves-crossing"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures


def test_simulation_end_to_end(tmp_path):
    arguments = "--families weibull --methods qsurv --seeds 2 --epochs 20"
    assert simulation.main(["--out", str(tmp_path), *arguments.split()]) == 0
    (folder,) = tmp_path.glob("simulation/2seeds-20epochs-*")
    errors = pd.read_csv(folder / "errors.csv").set_index("metric")
    assert 0 < errors.loc["survival", "mean"] < 0.04 and errors.loc["survival", "sd"] > 0
    assert "2 seed(s), 20 epochs" in (folder / "errors.md").read_text("utf-8")


def test_tabular_end_to_end(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 5)), columns=list("abcde"))
    frame = frame.assign(time=random.exponential(np.exp(frame["a"])), event=random.random(400) < 0.8)
    monkeypatch.setattr(tabular, "load_cohort", lambda name, folder: frame)
    searched, tune_many = [], qs.tune_many
    monkeypatch.setattr(
        entries, "tune_many", lambda calls, **rest: searched.extend(calls) or tune_many(calls, **rest)
    )
    arguments = "--cohorts gbsg --methods qsurv --seeds 2 --trials 1 --epochs 10"
    assert tabular.main(["--out", str(tmp_path), *arguments.split()]) == 0

    assert [call["seed"] for call in searched] == [0, 1]
    for call in searched:
        seen = pd.concat([call["frame"], call["validation"]]).index
        assert len(seen) == 320 and seen.intersection(split(frame, call["seed"])[2].index).empty
    (folder,) = tmp_path.glob("tabular/1trials-2seeds-10epochs-patience10-*")
    results = pd.read_csv(folder / "results.csv").query("metric == 'concordance' and horizon == 'full'")
    assert results["method"].tolist() == ["cox", "qsurv"] and (results["mean"] > 0.6).all()
    cell = json.loads(next(tmp_path.glob("tabular/cells/gbsg-qsurv-0-*")).read_text())["result"]
    assert cell["trials"][0]["learning_rate"] == cell["settings"]["learning_rate"]


def test_phantoms_say_so_everywhere_and_have_a_true_row(tmp_path, monkeypatch):
    """Compiling ResNet-18 is slow and tested elsewhere, so Kaplan-Meier's curve stands in for the fit."""

    def fit(frame, *, validation, image, image_reader, **_):
        assert image_reader(frame[image].iloc[0]).shape == (32, 32, 1)
        return qs.fit_reference(pd.concat([frame, validation]), method="kaplan-meier")

    monkeypatch.setattr(cross_validation, "fit_many", lambda calls, **_: [fit(**call) for call in calls])
    assert (
        imaging.main(["--out", str(tmp_path), "--cohorts", "brats", "--methods", "qsurv", "--patients", "60"])
        == 0
    )
    (folder,) = tmp_path.glob("imaging-phantoms/fixed-*")
    assert (folder / "hazard-clusters-brats-phantoms.png").exists()
    assert all("phantoms" in path.read_text("utf-8").lower() for path in folder.glob("*.[cm][sd]*"))
    results = pd.read_csv(folder / "results.csv").query("metric == 'concordance' and horizon == 'full'")
    means = results.set_index("method")["mean"]
    assert (
        means["truth"] > 0.6 and means["qsurv"] == pytest.approx(0.5) and results["paper_mean"].isna().all()
    )


def test_a_folder_without_a_cohort_is_an_error_not_phantoms(tmp_path, capsys):
    assert imaging.main(["--out", str(tmp_path / "out"), "--data", str(tmp_path)]) == 2
    assert "no clinical file" in capsys.readouterr().err and not list(tmp_path.glob("out/*"))


def test_radiographs_are_followed_to_death_or_release(tmp_path):
    rows = ["a,1e3,5,", "b,002,,4", "b,003,,-1", "c,004,,"]
    (tmp_path / "data.csv").write_text("\n".join([",".join(radiographs.COLUMNS), *rows]))
    frame, left_out = radiographs.read_radiographs(tmp_path)
    assert left_out == 2 and frame[["time", "event"]].to_numpy().tolist() == [[5, 1], [4, 0]]
    assert frame["image"].iloc[0].endswith("1e3.png")
