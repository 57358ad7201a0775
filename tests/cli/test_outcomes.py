"""Intervals and recurrences, from a file to a saved model, its predictions and its scores."""

import numpy as np

from tests.outcomes.test_intervals import visits
from tests.outcomes.test_recurrent import histories, mean_count


def test_bounds(qsurv, tiny, tmp_path):
    table, model = tmp_path / "visits.csv", tmp_path / "model"
    visits(800).to_csv(table, index=False)
    fitted = qsurv("fit", table, "--bounds left,right --features x --out", model, tiny)
    assert "0 are exact" in fitted.out
    scores = qsurv("evaluate", model, table, "--horizons 1.2").table
    assert scores.concordance.item() > 0.7 and abs(scores.observed_expected.item() - 1) < 0.15
    assert qsurv("fit", table, "--event cause --out", model).refused("--time", "--bounds")


def test_recurrences(qsurv, tiny, tmp_path):
    table, model, frame = tmp_path / "spells.csv", tmp_path / "model", histories(400, dying=0.3)
    frame.to_csv(table, index=False)
    rows = "--time stop --event event --entry start --subject id --features x"
    qsurv("fit", table, rows, "--recurrent --causes relapse,death --terminal death --out", model, tiny)
    counts = qsurv("predict", model, table, "--times 2 --curve mean-count").table["mean_count_2"]
    assert abs(counts.mean() / mean_count(frame.x, np.array([2.0]), 0.3).mean() - 1) < 0.15
    assert "count_error" in qsurv("evaluate", model, table).table
