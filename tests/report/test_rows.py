from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax.report.rows import choose_rows
from tests.analysis.known import COMPETING, cohort, competing, competing_hazard, known, true_hazard

FRAME = cohort()
TRAIN, TEST = FRAME[:300], FRAME[300:]
MODEL = known(TRAIN, true_hazard)


@pytest.mark.parametrize(
    ("frame", "status", "judged", "for_cox"),
    [
        (TEST, "held-out", TEST, 0),
        (FRAME, "held-out", TEST, 300),
        (FRAME[:310], "training", FRAME[:310], 300),
    ],
)
def test_fitted_rows_are_set_aside_or_named(frame, status, judged, for_cox):
    rows = choose_rows(MODEL, frame, None, 0)
    assert (rows.status, len(rows.training)) == (status, for_cox)
    pd.testing.assert_frame_equal(rows.frame, judged)


def test_cox_gets_only_rows_that_the_fit_had():
    pd.testing.assert_frame_equal(choose_rows(MODEL, TEST, FRAME, 0).training, TRAIN)
    with pytest.raises(qs.InputError, match="no row of `training`"):
        choose_rows(MODEL, TEST, TEST, 0)


@pytest.mark.parametrize("with_training", [False, True])
def test_a_subject_with_rows_on_both_sides_is_not_held_out(with_training):
    frame = competing()
    train = frame[(frame["id"] < 200) & (frame["start"] < 1)]
    model = known(train, competing_hazard, **COMPETING)
    given = (frame.drop(train.index), train) if with_training else (frame, None)
    rows = choose_rows(model, *given, 0)
    assert rows.status == "held-out"
    assert list(rows.frame.index) == list(frame.index[frame["id"] >= 200])


def test_chance_matches_in_discrete_data_are_kept_but_not_called_held_out():
    frame = FRAME.assign(time=np.ceil(FRAME["time"] * 4), id=np.arange(400))
    train, test = frame[:300], frame[300:]
    model = known(train, true_hazard, features=["arm"])
    assert model.was_fitted_on(test).mean() > 0.8
    rows = choose_rows(model, test, train, 0)
    assert (rows.status, len(rows.frame)) == ("unverified", 100)
    assert choose_rows(model, train[:100], None, 0).status == "unverified"
    assert choose_rows(model, train, None, 0).status == "training"

    named = known(train, true_hazard, features=["arm"], subject="id")
    rows = choose_rows(named, test, train, 0)
    assert (rows.status, len(rows.frame)) == ("held-out", 100)
    assert choose_rows(named, train[:100], train, 0).status == "training"


def test_a_reference_model_is_checked_against_the_training_table():
    cox = qs.fit_reference(TRAIN)
    assert choose_rows(cox, TEST, None, 0).status == "held-out"
    assert len(choose_rows(cox, FRAME, None, 0).frame) == 100
    unhashed = replace(cox, schema=replace(cox.schema, fingerprints=np.zeros(0, np.uint64)))
    assert choose_rows(unhashed, TEST, None, 0).status == "unverified"
    assert len(choose_rows(unhashed, FRAME, TRAIN, 0).frame) == 100


def test_a_continued_model_knows_more_rows_than_it_was_last_fitted_on():
    later = known(FRAME[250:300], true_hazard)
    model = replace(MODEL, outcome=later.outcome)
    pd.testing.assert_frame_equal(choose_rows(model, FRAME, None, 0).frame, TEST)


def test_a_sample_grows_where_events_are_rare():
    frame = cohort(30_000, seed=1).assign(event=lambda rows: rows["event"] * (rows.index % 6 == 0))
    assert choose_rows(MODEL, frame, None, 0).frame["event"].sum() == pytest.approx(1000, rel=0.1)


def test_a_large_table_is_sampled_by_subject_and_says_so():
    frame = competing(70_000, seed=1)
    rows = choose_rows(known(competing(), competing_hazard, **COMPETING), frame, None, 0)
    assert 4998 < len(rows.frame) <= 5000
    assert frame["id"].isin(rows.frame["id"]).sum() == len(rows.frame)
    assert f"a random {len(rows.frame):,} of the 106," in rows.notes[-1]
