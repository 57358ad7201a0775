"""`qs.benchmark`: its scores against fits made by hand, its data, and what it stores."""

import json
import runpy
from types import SimpleNamespace

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator

import qsurv_jax as qs
from qsurv_jax.benchmarking import cells
from qsurv_jax.benchmarking.identity import identity
from qsurv_jax.cli import main
from qsurv_jax.training import presets

REFERENCES = {"Cox": {"method": "cox"}, "KM": {"method": "kaplan-meier"}}
SCORES = ["concordance", "ibs", "ibll", "auc", "harrell_c"]


def cohort(rows=300):
    random = np.random.default_rng(0)
    x = random.normal(size=rows)
    failure, censoring = random.exponential(np.exp(-x)), random.exponential(3, rows)
    frame = pd.DataFrame({"x": x, "site": random.choice(list("abc"), rows)}, index=np.arange(rows) + 1000)
    return frame.assign(time=np.minimum(failure, censoring), event=(failure < censoring).astype(int))


def run(entries, data, **keywords):
    return qs.benchmark(entries, data, **{"folds": 2, "progress": False} | keywords)


def stored(out):
    return len(list(out.glob("cells/*.json")))


class StandIn(BaseEstimator):
    """Cox's model as scikit-survival gives it: steps that refuse any time outside their own."""

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, x, y):
        assert not hasattr(self, "model_") and self.random_state is not None
        assert np.linalg.matrix_rank(x - x.mean(axis=0)) == x.shape[1]
        self.model_ = qs.fit_reference(pd.DataFrame(x).assign(time=y["time"], event=y["event"]))
        return self

    def predict_survival_function(self, x):
        times = np.unique(self.model_.outcome.time)
        return [SimpleNamespace(x=times, y=curve) for curve in self.model_.survival(pd.DataFrame(x), times)]


@pytest.mark.parametrize(
    "keywords", [{"method": "cox"}, {"method": "cox", "strata": "site"}, {"preset": "paper", "epochs": 2}]
)
def test_scores_are_those_of_fitting_each_fold_by_hand(keywords):
    frame = cohort()
    scores = run({"model": keywords}, [frame], seeds=[3]).scores
    fold = qs.assign_folds(qs.Outcome(frame["time"], frame["event"]), 2, seed=3)
    for number in range(2):
        training = frame[fold != number]
        if "epochs" in keywords:
            model = qs.fit(training, seed=3, progress=False, **keywords)
        else:
            model = qs.fit_reference(training, **keywords)
        expected = model.evaluate(frame[fold == number]).loc["full", SCORES]
        assert_allclose(scores.loc[number, SCORES].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize("has_causes", [False, True])
def test_an_estimator_scores_as_the_reference_that_it_copies(has_causes):
    frame = cohort(400)
    keywords = {}
    if has_causes:
        frame["event"] = np.where(frame["event"], np.resize(["relapse", "death"], len(frame)), "none")
        keywords = {"causes": ["relapse", "death"]}

    def late(model, training, test):
        return model.survival(test, [0, 1e6]).mean()

    scores = run({"Cox": "cox", "copy": StandIn()}, [frame], scores={"late": late}, **keywords).scores
    ours, theirs = (part[[*SCORES, "late"]] for _, part in scores.groupby("entry"))
    assert_allclose(theirs, ours, atol=1e-4)
    assert not has_causes or scores["cause"].tolist() == ["relapse", "death"] * 4


def test_a_tables_own_folds_are_kept_and_are_no_covariates():
    frame = cohort().assign(first=np.resize([1, 2], 300), second=np.resize(["a", "b", None], 300))

    def first_column(model, training, test):
        assert model.features == ("x", "site") and len(training) + len(test) == 300
        return test["x"]

    data = {"mine": {"frame": frame.set_index("first", append=True), "folds": ["first", "second"]}}
    result = run({"Cox": "cox"}, data, scores={"x": first_column})
    assert result.scores[["repeat", "fold"]].to_numpy().tolist() == [[0, 1], [0, 2], [1, "a"], [1, "b"]]
    tested = result.predictions.query("fold == 'b'")
    assert [row[0] for row in tested["row"]] == frame.index[1::3].tolist()
    assert_allclose(tested["x"], frame["x"][1::3])


@pytest.mark.filterwarnings("ignore::qsurv_jax.MetricWarning")
@pytest.mark.parametrize("kind", ["entry", "weight", "bounds", "inputs"])
def test_other_kinds_of_data_are_scored_and_an_estimator_never_ignores_them(kind):
    frame = cohort()
    left = np.floor(frame["time"] * 5) / 5
    table, keywords = {
        "entry": (frame.assign(start=frame["time"] / 10), {"entry": "start"}),
        "weight": (frame.assign(w=np.resize([0.5, 1.5], 300)), {"weight": "w"}),
        "bounds": (
            frame[["x"]].assign(left=left, right=np.where(frame["event"], left + 0.2, np.inf)),
            {"bounds": ("left", "right")},
        ),
        "inputs": (frame.assign(x=[np.array([x, np.sin(9 * x)]) for x in frame["x"]]), {"inputs": "x"}),
    }[kind]
    entries = {"Cox": "cox", "copy": StandIn()}
    if kind == "inputs":
        result = run(entries, [table], **keywords)
    else:
        with pytest.warns(qs.TrainingWarning, match=f"2 of 4 cells failed: copy .*{kind}"):
            result = run(entries, [table], **keywords)
    assert (result.scores["concordance"] > 0.65).all() and len(result.scores) + len(result.failures) == 4


@pytest.mark.filterwarnings("ignore::qsurv_jax.MetricWarning")
def test_all_entries_share_the_tables_model_of_censoring():
    frame = cohort()
    frame["event"] *= (frame["x"] < 0) | (frame.index % 3 == 0)
    entries = {"none": {"method": "cox", "features": []}, "KM": "kaplan-meier"}
    shared, plain = (
        run(entries, [frame], folds=1, censoring=each).scores for each in ("cox", "kaplan-meier")
    )
    assert shared["ibs"][0] == pytest.approx(shared["ibs"][1], abs=2e-4)
    assert abs(shared["ibs"][1] - plain["ibs"][1]) > 1e-3


def test_a_simulator_adds_errors_against_its_true_curves():
    [row] = run({"KM": "kaplan-meier"}, [{"frame": "gamma", "rows": 300}], folds=1).scores.itertuples()
    training, test = (qs.simulate("gamma", 300, seed=seed) for seed in range(2))
    grid = np.linspace(training["time"].min(), training["time"].max(), 50)
    fitted = qs.fit_reference(training, method="kaplan-meier").survival(test, grid)
    error = np.abs(fitted - qs.SIMULATORS["gamma"].survival(test, grid)).mean(axis=0)
    assert row.survival_error == pytest.approx(np.trapezoid(error, grid) / np.ptp(grid))


def test_an_entry_with_trials_is_tuned():
    result = run({"tuned": {"preset": "paper", "trials": 1}}, [cohort()], folds=1, epochs=1)
    assert len(result.trials) == 1 and len(result.scores) == 1


def test_shards_meet_and_nothing_is_fitted_twice(tmp_path, monkeypatch):
    whole = run(REFERENCES, [cohort()])
    first = run(REFERENCES, [cohort()], out=tmp_path, shard=(1, 2))
    assert first.cells["status"].tolist().count("missing") == stored(tmp_path) == 2
    run(REFERENCES, [cohort()], out=tmp_path, shard="0/2")
    monkeypatch.delattr(cells.Store, "write")
    assert_frame_equal(run(REFERENCES, [cohort()], out=tmp_path).scores, whole.scores)


def test_a_failed_cell_is_recorded_and_tried_again(tmp_path):
    def fragile(model, training, test):
        return 1 / (not model.features or 1000 in test.index or (tmp_path / "mended").exists())

    call = {"out": tmp_path, "scores": {"fragile": fragile}}
    with pytest.warns(qs.TrainingWarning, match="1 of 4 cells failed"):
        result = run({"../a/b": "cox", "KM": "kaplan-meier"}, [cohort()], **call)
    assert result.failures[["entry", "error"]].to_numpy().tolist() == [
        ["../a/b", "ZeroDivisionError: division by zero"]
    ]
    assert len(result.scores) == stored(tmp_path) == 3
    (tmp_path / "mended").touch()
    assert run({"../a/b": "cox", "KM": "kaplan-meier"}, [cohort()], **call).failures.empty
    assert stored(tmp_path) == 4 and not list(tmp_path.glob("cells/*.error"))


def test_no_change_is_served_from_an_old_cell(tmp_path, monkeypatch):
    frame = cohort().assign(vector=[str(tmp_path / "vector.npy")] * 300)
    monkeypatch.setattr("qsurv_jax.benchmarking.tasks.Benchmark.compute", lambda *_: 1 / 0)

    def is_new(entry=None, table=frame, **keywords):
        before = len(list(tmp_path.glob("cells/*")))
        with pytest.warns(qs.TrainingWarning, match="failed"):
            run({"a": entry or {}}, [table], **{"out": tmp_path, "folds": 1, "inputs": "vector"} | keywords)
        return len(list(tmp_path.glob("cells/*"))) > before

    np.save(tmp_path / "vector.npy", np.ones(3))
    assert is_new() and not is_new(table=frame.copy())
    assert is_new(table=frame.assign(x=frame["x"] + 1e-12 * (frame.index == 1200)))
    assert is_new({"epochs": 3}) and is_new(exclude="site") and is_new(horizons=[1]) and is_new(folds=2)
    assert is_new({"optimizer": optax.adam(0.1)}) and is_new({"optimizer": optax.adam(0.2)})
    assert not is_new({"optimizer": optax.adam(0.1)})
    np.save(tmp_path / "vector.npy", np.zeros(3))
    assert is_new()
    monkeypatch.setattr(presets, "LARGE_TABLE", 100)
    assert is_new()


OWN_CODE = """
import dataclasses, flax.linen as nn, jax, qsurv_jax as qs
SCALE = 2.0
calls = []

@jax.jit
def helper(x):
    return SCALE * x + 1

class Backbone(nn.Module):
    width: int = 4

    @nn.compact
    def __call__(self, x):
        return nn.relu(nn.Dense(self.width)(x))

@dataclasses.dataclass(frozen=True)
class Mine(qs.methods.QSurv):
    def loss(self, *arguments):
        calls.append(1)
        return helper(super().loss(*arguments))

entry = [Mine(), Backbone()]
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [("2.0", "3.0"), ("x + 1", "x - 1"), ("relu", "tanh"), ("= 4", "= 5"), ("helper(s", "abs(s")],
)
def test_an_edit_to_ones_own_code_changes_its_identity(tmp_path, old, new):
    def defined(code):
        (tmp_path / "own.py").write_text(code)
        return runpy.run_path(str(tmp_path / "own.py"))

    first = defined(OWN_CODE)
    before = identity(first["entry"])
    first["calls"].append(first["helper"](1.0))
    assert identity(first["entry"]) == before == identity(defined(f"# A comment\n{OWN_CODE}")["entry"])
    assert identity(defined(OWN_CODE.replace(old, new))["entry"]) != before


def test_own_folds_that_divide_mere_copies_are_kept_with_a_warning():
    rows = qs.simulate("weibull", 100)
    frame = pd.concat([rows.assign(part=0), rows.assign(part=1)], ignore_index=True)
    with pytest.warns(qs.DataWarning) as caught:
        result = qs.benchmark(["kaplan-meier"], frame, folds="part", progress=False)
    assert any("divide the rows of 100" in str(each.message) for each in caught)
    assert result.scores["fold"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("entries", "keywords", "message"),
    [
        ({"a": {"epoch": 3}}, {}, "Entry 'a': Unknown keyword 'epoch'"),
        ({"a": {"method": "cox", "epochs": 3}}, {}, "`epochs` is for networks"),
        ({"a": {"where": "x>0"}}, {}, "all entries share it"),
        ({"a": {"features": ["absent"]}}, {}, "Entry 'a' on 'table 1'"),
        ({"a": StandIn}, {}, "an estimator object"),
        (REFERENCES, {"seed": 1}, "`seeds=`"),
        (REFERENCES, {"seeds": [1, 1]}, "different seeds"),
        (REFERENCES, {"shard": (0, 2)}, "same `out=`"),
        (REFERENCES, {"scores": {"ibs": len}}, "name of its own"),
        (REFERENCES, {"folds": "site", "subject": "pair"}, "divide the rows of"),
    ],
)
def test_mistakes_are_refused_before_any_fit(entries, keywords, message):
    frame = cohort().assign(pair=np.arange(300) // 2) if "subject" in keywords else cohort()
    with pytest.raises(qs.InputError, match=message):
        run(entries, [frame], **keywords)


def test_the_command_writes_the_tables_of_the_call(tmp_path, capsys):
    frame = cohort().rename(columns={"time": "days"})
    frame.to_csv(tmp_path / "mine.csv", index=False)
    (tmp_path / "entries.json").write_text(json.dumps({"Cox": REFERENCES["Cox"]}))
    words = (
        f"{tmp_path}/mine.csv --time days --folds 2 --methods kaplan-meier --entries {tmp_path}/entries.json"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", *words.split(), "--out", str(tmp_path / "out")])
    assert capsys.readouterr().out.splitlines()[1].startswith("Cox,1")
    written = pd.read_csv(tmp_path / "out/scores.csv")
    assert_allclose(written[SCORES], run(REFERENCES, [frame], time="days").scores[SCORES])
    files = {"cells.csv", "scores.csv", "ranks.csv", "paired.csv", "table.tex", "critical-difference.png"}
    assert {path.name for path in (tmp_path / "out").glob("*.*")} == files
