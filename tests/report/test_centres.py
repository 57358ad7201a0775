"""The page of a validation by centre, its verdict, a Cox model's own tables, and what is saved with it."""

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax.cli import main
from qsurv_jax.report import calculator
from tests.cohorts import multicentre


@pytest.fixture
def fit_report(tmp_path, read_page):
    def write(frame, **keywords):
        defaults = {"method": "cox", "horizons": [1], "bootstrap": 10, "progress": False}
        model = qs.fit_report(frame, tmp_path / "r.html", **defaults | keywords)
        return model, read_page(tmp_path / "r.html")

    return write


def test_one_command_gives_the_page_the_cox_model_and_its_calculator(tmp_path, read_page, capsys):
    frame = multicentre([200] * 4, levels=[3, 1, 1, 1], slopes=[1, 1, 1, 0])
    frame["centre"] = frame["centre"].replace({"A": "<b>$Ely$"})
    frame["arm"] = np.where(frame.index % 2, "new", "usual")
    frame.to_excel(tmp_path / "cohort.xlsx", index=False)
    flags = (
        "--time time --event event --folds-by centre --method cox --ties efron --reference-levels arm=usual"
    )
    flags += f" --horizons 1 --bootstrap 10 --out {tmp_path / 'r.html'}"
    with pytest.raises(SystemExit) as stopped:
        main(["report", str(tmp_path / "cohort.xlsx"), *flags.split()])
    assert not stopped.value.code and "r-calculator.html" in capsys.readouterr().err

    page = read_page(tmp_path / "r.html")
    assert "does not rank subjects equally well everywhere: between centres, concordance is" in page.text
    assert "It is not well calibrated everywhere" in page.text and "in centre D but" in page.text
    assert "<b>$Ely$" in page.text and "Efron's rule" in page.text and "than chance" not in page.text
    keywords = {"features": ["a", "b", "arm"], "ties": "efron", "reference_levels": {"arm": "usual"}}
    others = qs.fit_reference(frame.query("centre != 'B'"), **keywords)
    expected = others.evaluate(frame.query("centre == 'B'"), horizons=[1])["observed_expected"].item()
    centres = page.table("centres").set_index(["method", "centre", "metric"])["estimate"]
    assert centres["Linear Cox", "B", "observed_expected"] == pytest.approx(expected)
    assert {f"r-forest-{name}.svg" for name in ("concordance", "calibration-slope")} <= set(page.files)

    whole = qs.fit_reference(frame, **keywords)
    np.testing.assert_allclose(qs.load(tmp_path / "r-model").survival(frame, [1]), whole.survival(frame, [1]))
    np.testing.assert_allclose(page.table("hazard-ratios")["p"], whole.hazard_ratios()["p"], rtol=1e-5)
    np.testing.assert_allclose(page.table("proportionality")["p"], whole.proportionality()["p"], rtol=1e-5)
    coefficients = page.table("coefficients").query("level == 'per unit'")
    score = (frame.loc[0, ["a", "b"]].to_numpy(float) - coefficients["centre"]) @ coefficients["coefficient"]
    by_hand = np.exp(-np.exp(score) * page.table("baseline-hazard")["cumulative_hazard"].item())
    assert by_hand == pytest.approx(whole.survival(frame[:1], [1]).item(), abs=1e-6)

    tool = read_page(tmp_path / "r-calculator.html").text
    new = page.table("centres-pooled").query("centre == '(new)' and metric == 'concordance'").iloc[0]
    assert f"in a new centre, {new['lower']:.2f} to {new['upper']:.2f}" in tool
    assert "clearly differs between centres" in tool and "Ely" not in tool

    items = page.table("tripod-ai").astype({"Item": str}).set_index("Item")
    assert len(items) == 52 and {item.rstrip("abcdefg") for item in items.index} == set(
        map(str, range(1, 28))
    )
    assert "Validation by centre" in items.loc["23b", "On this page"]
    assert items[["On this page", "Left to the authors"]].notna().any(axis=1).all()


def test_the_verdict_heeds_subgroups_and_leaves_centres_that_are_alike_alone(fit_report):
    frame = multicentre([150] * 4)
    frame["sex"] = np.where(frame.index % 2, "f", "m")
    frame.loc[frame["sex"] == "m", ["a", "b"]] = np.random.default_rng(1).normal(size=(300, 2))
    _, page = fit_report(frame, folds_by="centre", subgroup="sex", bootstrap=30)
    assert "everywhere: between the groups of sex, the calibration slope is" in page.text
    assert "between centres, " not in page.text and "In a new centre the likely ranges are" in page.text


def test_a_centre_that_is_a_stratum_is_ranked_and_an_old_calculator_goes(fit_report, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise qs.InputError("It reads images.")

    monkeypatch.setattr(calculator, "calculator_html", refuse)
    (tmp_path / "r-calculator.html").write_bytes(calculator.SIGNATURE)
    frame = multicentre([100, 100, 100, 1], levels=[3, 1, 0.5, 1])
    with pytest.warns(qs.MetricWarning, match="Too small to score|too small to be split"):
        model, page = fit_report(frame, folds_by="centre", strata="centre", model_out=tmp_path / "m")
    assert model.features == ("a", "b") and not (tmp_path / "r-calculator.html").exists()
    assert "No calculator was written. It reads images." in page.text
    assert "has no baseline hazard when it is left out" in page.text and "4 strata of centre" in page.text
    assert "too few centres to say what to expect" in page.text
    pooled = page.table("centres-pooled").query("centre == '(pooled)' and method == 'Linear Cox'")
    assert pooled["estimate"].isna().tolist() == [False, False, True]
    ratios = page.table("scores-at-1").query("metric == 'observed_expected'").set_index("method")["estimate"]
    assert list(ratios.index) == ["Linear Cox", "Penalised Cox", "Kaplan-Meier"]
    assert ratios.to_numpy() == pytest.approx(1, abs=0.1)


def test_fine_and_gray_by_period_with_causes(fit_report):
    frame = multicentre([130] * 3)
    frame["centre"] = pd.to_datetime(
        frame["centre"].map({"A": "2019-05-01", "B": "2020-05-01", "C": "2021-05-01"})
    )
    frame["event"] *= 1 + (frame.index % 3 == 0)
    _, page = fit_report(frame, folds_by="centre", method="fine-gray", causes=[1, 2], bootstrap=0)
    assert "Validation by period" in page.text and "Subdistribution hazard ratios" in page.text
    assert list(page.table("periods-cause-2")["centre"].unique()) == [2019, 2020, 2021]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds_by": "centre", "test_share": 0.2}, "its own folds"),
        ({"folds_by": "centre", "validation": multicentre([20])}, "may be from the centre"),
        ({"method": "kaplan-meier"}, "no model to validate"),
        ({"epochs": 3}, "epochs"),
    ],
)
def test_a_design_that_cannot_be_is_refused(fit_report, keywords, message):
    with pytest.raises(qs.InputError, match=message):
        fit_report(multicentre([50, 50]), **keywords)
