"""The ways in which survival libraries fail their users, tried through the command."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs


def is_survival(values):
    return bool(np.all((values >= 0) & (values <= 1)) and np.all(np.diff(values) <= 0))


def test_messy_copies_give_the_same_model(curves, csv, cohort, clean, tmp_path):
    shouting = cohort.rename(columns={"days": " DAYS ", "died": "Died"})
    titled = tmp_path / "titled.csv"
    titled.write_text("Ward 4 export\n\n" + shouting.to_csv(index=False) + "\n,,,,\n", encoding="utf-8-sig")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        cohort[:9].to_excel(book, sheet_name="pilot", index=False)
        cohort.to_excel(book, sheet_name="all", index=False)
    cohort.to_parquet(tmp_path / "table.parquet")
    for copy in (
        [titled],
        [csv(cohort, "european.csv", sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n")],
        [csv(cohort, "wide.txt", sep="\t", encoding="utf-16")],
        [csv(cohort, "from-r.csv.gz", index=True)],
        [csv(cohort, "odd.csv", sep="~", encoding="cp850"), "--separator ~ --encoding cp850"],
        [tmp_path / "book.xlsx", "--sheet all"],
        [tmp_path / "table.parquet"],
    ):
        assert_array_equal(curves(*copy), clean, err_msg=str(copy))


def test_ambiguous_files_name_the_flag(fit, cohort):
    assert fit(cohort.assign(died=cohort["died"].map({0: "alive", 1: "dead"}))).refused("`--event-value`")
    assert fit(cohort.assign(days="2024-01-31")).refused("`--start`")
    assert fit(cohort.assign(size=["pending", *cohort["size"][1:]])).refused("'size'", "row 2 ('pending')")


def test_dates_give_the_same_model(curves, cohort, clean):
    start = pd.Timestamp("2020-02-01")
    end = (start + pd.to_timedelta(cohort["days"], unit="D")).dt.strftime("%d/%m/%y")
    flags = "--start seen --date-format %d/%m/%y"
    assert_array_equal(curves(cohort.assign(seen="01/02/20", days=end), flags), clean)


def test_eventless_batches_and_a_last_batch_of_one_row(fit, qsurv, csv, cohort, new, tmp_path):
    rare = cohort.assign(died=(cohort.index < 2).astype(int))
    result = fit(rare, "--batch-norm --validation", csv(new))  # 257 rows are four batches and a row.
    assert "Fitted on 337 rows" in result.out and "diverged" not in result.err
    assert np.isfinite(qs.load(tmp_path / "model").history["training_loss"]).all()


def test_time_zero_ties_and_one_censoring_date_in_any_order(curves, qsurv, csv, cohort, tmp_path):
    tied = cohort.assign(days=np.where(cohort["died"], cohort["days"] // 300 * 300, 1500))
    first = curves(tied)
    scores = qsurv("evaluate", tmp_path / "model", csv(tied)).table
    assert is_survival(first)
    assert_array_equal(curves(tied[::-1]), first)
    pd.testing.assert_frame_equal(qsurv("evaluate", tmp_path / "model", csv(tied[::-1])).table, scores)


@pytest.mark.parametrize("bad", [-1, np.inf, np.nan])
def test_bad_times_are_named_by_line(fit, cohort, bad):
    assert fit(cohort.assign(days=np.where(cohort.index == 5, bad, cohort["days"]))).refused(
        "'days'", "row 7"
    )


def test_no_events(fit, cohort):
    assert fit(cohort.assign(died=0)).refused("'died' has no events")


@pytest.mark.parametrize("coding", [(False, True), (0.0, 1.0), ("no", "Yes")])
def test_plain_event_codings_agree(curves, cohort, clean, coding):
    assert_array_equal(curves(cohort.assign(died=cohort["died"].map(dict(enumerate(coding))))), clean)


@pytest.mark.parametrize("coding", [(1, 2), ("alive", "dead")])
def test_other_codings_are_declared_not_guessed(fit, curves, cohort, clean, coding):
    coded = cohort.assign(died=cohort["died"].map(dict(enumerate(coding))))
    assert fit(coded).refused("--event-value")
    assert_array_equal(curves(coded, f"--event-value {coding[1]} --censored-value {coding[0]}"), clean)


def test_three_codes_are_not_guessed(fit, cohort):
    assert fit(cohort.assign(died=cohort.index % 3)).refused("--causes")


@pytest.mark.parametrize("unit", [86400, 1 / 365.25])
def test_the_unit_of_time_does_not_matter(curves, cohort, clean, unit):
    times = ",".join(str(time * unit) for time in (100, 400, 900))
    assert_allclose(curves(cohort.assign(days=cohort["days"] * unit), times=times), clean, atol=1e-4)


def test_awkward_covariates_are_handled_and_said(fit, cohort):
    awkward = cohort.assign(
        age=cohort["age"].mask(cohort.index < 9), size=cohort["size"] * 1e30, void=None, k=3
    )
    result = fit(awkward.assign(patient_id=cohort.index + 1000, copy=cohort["days"]))
    assert f"257 rows with {cohort['died'].sum()} events" in result.out
    said = {line.split()[0]: line for line in result.out.splitlines()}
    assert " 9 " in said["age"] and "imputed" in said["age"] and "standardised" in said["size"]
    assert "dropped" in said["void"] and "dropped" in said["k"]
    notes = [line for line in result.err.splitlines() if line.startswith("Note: ")]
    assert all(any(repr(name) in line for line in notes) for name in ("void", "k", "patient_id", "copy"))
    assert ".py" not in result.err and "diverged" not in result.err


def test_columns_at_prediction(qsurv, saved, csv, new, clean):
    def predict(rows):
        return qsurv("predict", saved, csv(rows), "--times 100,400,900")

    assert_array_equal(predict(new[["stage", "size", "age"]].assign(extra="x")).table, clean)
    assert_allclose(predict(new[:1]).table, clean[:1], rtol=1e-6)
    assert predict(new.drop(columns="age")).refused("no column 'age'")
    unseen = predict(new.assign(stage="IV"))
    assert is_survival(unseen.table.to_numpy()) and "Note: Column 'stage'" in unseen.err


def test_query_times_in_any_order_and_past_follow_up(qsurv, saved, csv, new, clean):
    result = qsurv("predict", saved, csv(new), "--times 900,0,100,900,1e6")
    values = result.table.to_numpy()
    assert_array_equal(values[:, [0, 2, 3]], clean[:, [2, 0, 2]])
    assert (values[:, 1] == 1).all() and is_survival(values[:, [1, 2, 0, 4]])
    assert "held at its last value" in result.err


def test_a_median_that_is_never_reached(qsurv, saved, csv, new):
    result = qsurv("predict", saved, csv(new.assign(age=30)), "--quantiles 0.9999 --rmst 1000")
    assert (
        np.isinf(result.table["quantile_0.9999"]).all() and result.table["rmst_1000"].between(0, 1000).all()
    )
    assert "not reached" in result.err


def test_metrics_at_the_edges(qsurv, saved, model, csv, new):
    late = qsurv("evaluate", saved, csv(new.assign(days=new["days"] * 3))).table
    assert np.isfinite(late[["concordance", "ibs"]]).all(axis=None) and late["time"].max() <= model.max_time
    result = qsurv("evaluate", saved, csv(new.assign(days=100, died=1)))
    assert result.table["concordance"].isna().all() and "no comparable pair" in result.err


def test_curves_of_100_000_rows(qsurv, saved, model, csv, draw):
    rows = draw(100_000, 2)
    table = qsurv("predict", saved, csv(rows), "--times 365").table
    assert len(table) == len(rows)
    assert_allclose(table[-5:], model.survival(rows[-5:], [365]), rtol=1e-5)


def test_a_model_can_be_moved_and_damage_is_noticed(qsurv, saved, csv, new, clean, tmp_path):
    copy = shutil.copytree(saved, tmp_path / "copy")
    assert_array_equal(qsurv("predict", copy, csv(new), "--times 100,400,900").table, clean)
    shutil.rmtree(copy / "arrays")
    assert qsurv("predict", copy, csv(new), "--median").refused("damaged")
    assert qsurv("predict", csv(new), saved, "--median").refused("not a saved model")


def test_divergence_gives_a_note_and_finite_curves(fit, qsurv, csv, cohort, new, tmp_path):
    assert "Note: Training diverged" in fit(cohort, "--learning-rate 1e20").err
    assert is_survival(qsurv("predict", tmp_path / "model", csv(new), "--times 1,400").table.to_numpy())


def test_the_seed_decides_the_result(curves, cohort, clean):
    assert_array_equal(curves(cohort, "--seed 0"), clean)
    assert not np.array_equal(curves(cohort, "--seed 1"), clean)
