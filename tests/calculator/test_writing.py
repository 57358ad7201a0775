"""What the author can say, from Python and from the command, and what is refused."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import qsurv_jax as qs
from qsurv_jax.cli import main
from tests.calculator.clinic import one_cause

FEATURES = ["age", "smoker", "sex"]


@pytest.fixture(scope="module")
def cox():
    return qs.fit_reference(one_cause(), "years", features=FEATURES)


def shown_times(path):
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])
    return {each["label"]: data["times"][each["index"]] for each in data["shownTimes"]}


@pytest.mark.parametrize(
    ("column", "factor", "expected"),
    [
        ("years", 1, {"1 year": 1, "3 years": 3, "5 years": 5}),
        ("days", 365, {"1 year": 365, "3 years": 1095, "5 years": 1825}),
        ("months", 12, {"12 months": 12, "36 months": 36, "60 months": 60}),
        ("days", 3, {f"{each} days": each for each in (5, 15, 25)}),
        ("time", 1e-3, {f"time {each}": each for each in (0.002, 0.004, 0.006, 0.008)}),
    ],
)
def test_the_default_times_are_round_in_any_unit(tmp_path, column, factor, expected):
    frame = one_cause()
    frame[column] = frame.pop("years") * factor
    qs.write_calculator(qs.fit_reference(frame, column, features=FEATURES), tmp_path / "page.html")
    assert shown_times(tmp_path / "page.html") == expected


def test_held_out_rows_are_scored_and_fitted_ones_are_owned_up_to(cox, levelled, tmp_path):
    rows = one_cause(150, seed=1)
    qs.write_calculator(cox, tmp_path / "page.html", times=[4, 2], validation=rows)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"Scored at 4 years on 150 records with {rows['event'].sum()} events" in page
    assert f"<dd>{cox.evaluate(rows, horizons=[4])['concordance'].item():.2f} (" in page
    with pytest.warns(qs.DataWarning, match="flatter"):
        qs.write_calculator(levelled, tmp_path / "page.html", validation=one_cause()[:150])
    assert "100% of them match" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"labels": {"aeg": "Age"}}, "'age'"),
        ({"units": "years"}, "mapping"),
        ({"levels": {"sex": {"x": "Other"}}}, "'x'"),
        ({"levels": {"sex": {"f": "Same", "m": "Same"}}}, "alike"),
        ({"levels": {"age": {1: "One"}}}, "holds numbers"),
        ({"outcome": {1: "death"}}, "no causes"),
        ({"times": [1825]}, "Follow-up ends"),
        ({"times": [0, 1]}, "after zero"),
        ({"title": 3}, "text"),
        ({"validation": 0.7}, "validation"),
    ],
)
def test_bad_wording_is_refused(cox, tmp_path, keywords, words):
    with pytest.raises(qs.InputError, match=words):
        qs.write_calculator(cox, tmp_path / "page.html", **keywords)
    assert not list(tmp_path.iterdir())


def test_other_models_are_refused(cox, levelled, tmp_path):
    frame = one_cause()
    late = frame.assign(entry=frame["age"], years=frame["age"] + frame["years"])
    pairs = frame.assign(pair=np.arange(len(frame)) // 2)
    unserved = {
        "kaplan-meier": qs.fit_reference(frame, "years", method="kaplan-meier"),
        "from time zero": qs.fit_reference(late, "years", entry="entry", features=["smoker"]),
        "single patients": qs.fit_reference(pairs, "years", strata="pair", features=["smoker"]),
        "conditioning": replace(levelled, settings=replace(levelled.settings, conditioning="concat")),
        "is a Fitted": levelled.fitted,
    }
    for words, model in unserved.items():
        with pytest.raises(qs.InputError, match=words):
            qs.write_calculator(model, tmp_path / "page.html")
    with pytest.raises(qs.InputError, match="only at its round times"):
        qs.write_calculator(cox.private(), tmp_path / "page.html", times=[2.345])


def test_the_command_takes_flags_and_a_file(cox, tmp_path, capsys):
    cox.save(tmp_path / "model", private=True)
    wording = tmp_path / "page.toml"
    wording.write_text('title = "Old"\n[labels]\nsex = "Sex at birth"\n[levels.smoker]\n0 = "Never"\n')
    page = tmp_path / "page.html"

    def status(*flags):
        with pytest.raises(SystemExit) as stop:
            main(
                ["calculator", str(tmp_path / "model"), "--out", str(page), "--wording", str(wording), *flags]
            )
        return stop.value.code

    assert not status(
        "--title", "New", "--labels", "age=Age, at entry", "--times", "4,2", "--figures", "C=0.71"
    )
    text = page.read_text("utf-8")
    assert all(each in text for each in ("<h1>New<", "Age, at entry", "Sex at birth", ">Never<", "<dd>0.71<"))
    assert shown_times(page) == {"2 years": 2, "4 years": 4}
    wording.write_text("titel = 'Typo'")
    assert status() and "'title'" in capsys.readouterr().err
