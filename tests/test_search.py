"""The random search. The network's shape is fixed here, so that the trials share a program."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax.search.paper import draw
from tests.cohorts import call, cohort

TRAIN, VALIDATION = cohort(), cohort(200, seed=1)
FIXED = call(frame=TRAIN, batch_norm=False, dropout=0.0, epochs=4)
del FIXED["learning_rate"]


@pytest.fixture(scope="module")
def search():
    return qs.tune(**FIXED, validation=VALIDATION, trials=5, progress=False)


def test_the_winner_has_the_best_validation_concordance(search):
    model, trials = search
    assert sorted(trials.index) == list(range(5)) and trials.learning_rate.nunique() == 5
    assert trials.concordance.is_monotonic_decreasing
    assert model.settings.learning_rate == trials.learning_rate.iloc[0]
    assert set(trials.hidden) == {FIXED["hidden"]}
    end = qs.metrics.horizons(model.outcome, model.outcome)["full"]
    events = np.unique(VALIDATION.time[VALIDATION.event > 0])
    scored = qs.Outcome(VALIDATION.time, VALIDATION.event), model.survival(VALIDATION, events), events
    expected = qs.metrics.concordance(
        *scored, censoring=qs.metrics.censoring_survival(model.outcome), horizon=end
    )
    assert_allclose(trials.concordance.iloc[0], expected)


def test_a_longer_search_begins_with_a_shorter_one_and_seeds_differ(search):
    calls = [FIXED | {"validation": VALIDATION, "trials": 2, "seed": seed} for seed in (0, 1)]
    shorter, other = qs.tune_many(calls, progress=False)
    pd.testing.assert_frame_equal(shorter.trials.sort_index(), search.trials.sort_index()[:2])
    assert not set(other.trials.learning_rate) & set(search.trials.learning_rate)


def test_by_default_a_fifth_validates_and_trials_resume_from_checkpoints(tmp_path):
    first, again = (qs.tune(**FIXED, trials=2, checkpoint=tmp_path, progress=False) for _ in range(2))
    assert len(first.model.outcome) == len(TRAIN)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["trial-0", "trial-1"]
    pd.testing.assert_frame_equal(again.trials, first.trials)


def test_the_draws_cover_the_papers_space():
    draws = pd.DataFrame([draw(0, trial, images=False) for trial in range(300)])
    assert set(draws.hidden) == {(width,) * depth for width in (32, 64, 128, 256) for depth in (2, 3, 4)}
    assert set(draws.batch_size) == {64, 128, 256}
    assert set(draws.dropout) == {0, 0.1, 0.3, 0.5}
    assert set(draws.batch_norm) == {False, True}
    assert_allclose(np.log10(draws.learning_rate).quantile([0, 0.5, 1]), [-4, -3, -2], atol=0.2)
    assert_allclose(np.log10(draws.weight_decay).quantile([0, 0.5, 1]), [-8, -5.5, -3], atol=0.5)


def test_no_trials_is_refused():
    with pytest.raises(qs.InputError, match="`trials`"):
        qs.tune(TRAIN, trials=0)
