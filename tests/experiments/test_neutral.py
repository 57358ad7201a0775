"""The neutral benchmark's score, and its tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from experiments import neutral


def test_the_score_gives_the_published_figures_of_kaplan_meier(real_data):
    published = qs.datasets.published("neutral", folder=real_data).query("learner == 'KM'")
    for name, rows in published.groupby("dataset"):
        frame = qs.datasets.load(name, folder=real_data)
        for iteration, expected in zip(rows["iteration"], rows["isbs"], strict=True):
            is_test = frame.index.get_level_values(f"split{(iteration - 1) // 3}") == iteration
            training = frame[~is_test]
            # The published curves' times were rounded to 15 digits, so a step may just miss a tied time.
            rounded = training["time"].map("{:.15g}".format).astype(float)
            curve = qs.metrics.kaplan_meier(qs.Outcome(rounded, training["event"]))
            model = SimpleNamespace(survival=lambda _, times, curve=curve: curve(times)[None])
            # Some of this cohort's times differ only by rounding error, and `Outcome` takes those as tied.
            tolerance = 5e-6 if name == "neutral/ova" else 5e-7
            assert neutral.isbs(model, training, frame[is_test]) == pytest.approx(expected, abs=tolerance)


def test_the_score_of_a_table_worked_by_hand():
    # G is 3/4 from time 2, where the row that fails is still at risk of censoring, and zero from time 5.
    training = pd.DataFrame({"time": [1, 2, 2, 4, 5], "event": [1, 0, 1, 1, 0]})
    # At time 7, five of the six rows have left, so the grid ends there.
    test = pd.DataFrame({"time": [1, 2, 3, 6, 6, 7], "event": [1, 1, 0, 0, 0, 1]})
    model = SimpleNamespace(survival=lambda rows, times: np.tile(1 - times / 10, (len(rows), 1)))
    sums = {
        1: 0.9**2 + 5 * 0.1**2,
        2: 0.8**2 * (1 + 4 / 3) + 4 * 0.2**2 * 4 / 3,
        3: 0.7**2 * (1 + 4 / 3) + 3 * 0.3**2 * 4 / 3,
        6: 0.4**2 * (1 + 4 / 3) + 0.6**2 * 1000,
        7: 0.3**2 * (1 + 4 / 3 + 1000),
    }
    expected = np.trapezoid(list(sums.values()), list(sums)) / 6 / 6
    assert neutral.isbs(model, training, test) == pytest.approx(expected)


def test_the_grid_ends_at_the_first_time_when_over_four_fifths_have_left():
    frame = pd.DataFrame({"time": np.arange(1.0, 21), "event": 1})
    asked = []
    model = SimpleNamespace(survival=lambda _, times: asked.append(times) or np.ones((1, len(times))))
    neutral.isbs(model, frame, frame)
    assert asked[0].tolist() == list(range(1, 19))


@pytest.fixture
def made_up(monkeypatch):
    """Two simulated cohorts under real names, and Kaplan-Meier's curve in place of the slow default model."""
    frame = qs.simulate("gamma", 90).assign(split0=np.arange(90) % 3 + 1, split1=np.arange(90) // 30 + 4)
    scores = {("gbsg", "CPH"): 0.01, ("gbsg", "AFT"): 0.02, ("uis", "CPH"): 0.9, ("uis", "AFT"): 0.8}
    rows = [(f"neutral/{name}", who, k, v) for (name, who), v in scores.items() for k in range(1, 7)]
    published = pd.DataFrame(rows, columns=["dataset", "learner", "iteration", "isbs"])
    benchmark = qs.benchmark

    def quickly(entries, *arguments, **keywords):
        assert entries == {"QSurv": {}}
        return benchmark({"QSurv": "kaplan-meier"}, *arguments, **keywords)

    monkeypatch.setattr("experiments.sweep.study.start", lambda *_: None)
    monkeypatch.setattr(qs.datasets, "load", lambda *_, **__: frame.set_index(["split0", "split1"]))
    monkeypatch.setattr(qs.datasets, "published", lambda *_, **__: published)
    monkeypatch.setattr(qs, "benchmark", quickly)


def test_the_last_shard_ranks_with_and_without_the_familiar_cohorts(made_up, tmp_path):
    arguments = ["--out", str(tmp_path), "--cohorts", "gbsg,uis", "--shard"]
    assert neutral.main([*arguments, "0/2"]) == 0
    assert not (tmp_path / "neutral" / "ranks.md").exists()
    assert neutral.main([*arguments, "1/2"]) == 0
    ranks = pd.read_csv(tmp_path / "neutral" / "ranks.csv", index_col="Learner")
    assert ranks["Mean rank"].to_dict() == {"QSurv": 2, "CPH": 2, "AFT": 2}
    assert ranks["Without familiar cohorts"].to_dict() == {"QSurv": 1, "AFT": 2, "CPH": 3}
    assert (tmp_path / "neutral" / "critical-difference.png").exists()


def test_a_failed_cell_leaves_no_ranks(made_up, tmp_path, monkeypatch):
    monkeypatch.setattr(neutral, "isbs", lambda *_: 1 / 0)
    with pytest.warns(qs.TrainingWarning, match="failed"):
        assert neutral.main(["--out", str(tmp_path), "--cohorts", "uis"]) == 1
    assert not (tmp_path / "neutral" / "ranks.md").exists()
