"""One table to a model and its page; and the pages of models that bring their own parts."""

from dataclasses import dataclass, replace

import flax.linen as nn
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qsurv_jax as qs
from qsurv_jax.evaluation import cross_validation
from qsurv_jax.io.encoding.cohort import fingerprints
from qsurv_jax.report.plots.predictions import MAX_IMAGE_BLOCKS, draw_saliency
from qsurv_jax.report.rows import choose_rows
from tests.analysis.known import cohort, known, true_hazard


@pytest.fixture
def calls(monkeypatch):
    """Networks are replaced by the true hazard, times a factor that tells the fits apart."""
    made = []

    def fit_many(batch, progress):
        first = len(made)
        made.extend(batch)
        return [
            known(call["frame"], lambda rows, t, k=1 + at / 10: k * true_hazard(rows, t))
            for at, call in enumerate(made[first:], first)
        ]

    monkeypatch.setattr(cross_validation, "fit_many", fit_many)
    return made


def test_a_small_cohort_is_cross_validated_and_then_fitted_whole(calls, read_page, tmp_path):
    frame = cohort(300)
    model = qs.fit_report(frame, tmp_path / "r.html", horizons=[1], bootstrap=0, seed=2)
    assert len(model.outcome) == 300 and [call["intervals"] for call in calls] == [True] + [False] * 5
    risk = pd.Series(np.nan, frame.index)
    for at, call in enumerate(calls[1:], 1):
        held = frame.drop(call["frame"].index)
        risk[held.index] = 1 - np.exp(-(1 + at / 10) * true_hazard(held, 0))
    assert sum(len(call["frame"]) for call in calls[1:]) == 4 * 300 and risk.notna().all()

    page = read_page(tmp_path / "r.html")
    shown = page.table("scores-at-1").set_index(["method", "metric"])["estimate"]
    observed = 1 - qs.metrics.kaplan_meier(qs.Outcome(frame["time"], frame["event"]))(1)
    assert shown["QSurv", "observed_expected"] == pytest.approx(observed / risk.mean())
    compared = qs.compare(frame, methods=[], horizons=[1], bootstrap=0, seed=2)["estimate"]
    assert shown["Penalised Cox", "brier"] == pytest.approx(compared["penalised-cox", 1, "brier"])
    assert "the 300 cross-validated rows" in page.text


@pytest.mark.parametrize(
    ("rows", "folds", "share", "splits", "refit"),
    [
        (1200, None, None, 5, True),
        (2000, None, None, 1, True),
        (2000, 3, None, 3, True),
        (300, None, 0.3, 1, False),
    ],
)
def test_the_design_suits_the_number_of_events(rows, folds, share, splits, refit):
    plan = cross_validation.ValidationPlan.of({"frame": cohort(rows)}, folds, share)
    assert (len(plan.splits), plan.refit) == (splits, refit)


@pytest.mark.parametrize(
    "keywords",
    [
        {"folds": 3, "test_share": 0.2},
        {"test_share": 1},
        {"folds": 1},
        {"subgroup": "sex"},
        {"time_unit": ""},
        {"epohcs": 3},
    ],
)
def test_mistakes_are_refused_before_any_fit(calls, tmp_path, keywords):
    with pytest.raises(qs.InputError):
        qs.fit_report(cohort(), tmp_path / "r.html", **keywords)
    assert not calls


def test_weights_from_elsewhere_have_no_training_to_show(report):
    frame = cohort(200)[["x", "time", "event"]]
    model = qs.from_weights(lambda slope, x, t: slope * x[0] + 0 * t, 1.0, frame[:100])
    page = report(model, frame, bootstrap=0)
    assert "trained elsewhere" in page.text and "100 held-out rows" in page.text
    assert "Training diagnostics" not in page.text and "learning_rate" not in page.text
    with pytest.raises(qs.InputError, match="from_weights"):
        qs.plots.training_curve(model)


class Flat(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(4)(x["signal"] * x["tokens"])


@dataclass(frozen=True)
class Mine(qs.methods.QSurv):
    pass


def test_inputs_and_a_method_of_the_user_s_own(report):
    frame = cohort(120)[["x", "time", "event"]]
    cells = [{"signal": np.full(3, x, np.float32), "tokens": np.arange(3)} for x in frame["x"]]
    keywords = {"inputs": "cell", "backbone": Flat(), "method": Mine(nodes=7), "epochs": 2, "progress": False}
    model = qs.fit(frame.assign(cell=cells)[:60], ensemble=1, **keywords)
    page = report(model, frame.assign(cell=cells), bootstrap=0)
    for words in ("Mine, judged on the 60 held-out rows", "Inputs come from the column cell", "K = 7"):
        assert words in page.text

    keyed = replace(
        model, schema=replace(model.schema, inputs=replace(model.schema.inputs, reader=cells.__getitem__))
    )
    rows = frame.assign(cell=range(120))
    hashes = fingerprints(
        keyed.schema.encoder.transform(rows[:60]),
        model.outcome,
        keyed.schema.inputs.names(keyed.schema.inputs.cells(rows[:60])),
    )
    keyed = replace(keyed, schema=replace(keyed.schema, fingerprints=hashes))
    chosen = choose_rows(keyed, rows.assign(time=rows["time"] + 1), rows[:60], 0)
    assert chosen.frame["cell"].tolist() == list(range(60, 120))


def test_a_subject_s_image_is_too_coarse_to_read():
    image, parts = np.zeros((200, 150, 3)), np.zeros((200, 150))
    image[:100], parts[100:, :75] = 1, 1
    drawn = draw_saliency(image, parts, ax=Figure().subplots()).images[0].get_array()
    assert drawn.shape == (MAX_IMAGE_BLOCKS, MAX_IMAGE_BLOCKS, 3)
    np.testing.assert_allclose(drawn[[0, -1, -1], [0, 0, -1]], [[1, 1, 1], [0.8, 0, 0], [0, 0, 0]], atol=1e-6)
