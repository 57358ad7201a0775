"""The calculator in a real browser: its numbers against Python's, and what a clinician does with it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax.calculator.support import NETWORK_SETTINGS
from qsurv_jax.networks.layers import ACTIVATIONS
from tests.calculator.browser import in_python, on_page, random_patients
from tests.calculator.clinic import CAUSES, clinic, in_wards, one_cause

COLUMNS = ["age", "marker", "stage", "smoker", "sex", "centre"]
PATIENTS = random_patients(clinic(), COLUMNS, rows=12, always_known=["stage", "centre"])
PATIENT = pd.DataFrame([dict(zip(COLUMNS, [70.0, 20.0, "III", 1, "f", "Oslo"], strict=True))])
OVERFLOWING = """() => [...document.querySelectorAll('main *:not(svg *, .unseen, .unseen *)')].filter(each =>
    each.getBoundingClientRect().right > innerWidth + 1).map(each => each.outerHTML)"""


@pytest.fixture(scope="module")
def cox():
    return qs.fit_reference(clinic(), **CAUSES, strata="centre", missing={"marker": [999]})


def assert_equals_python(tab, model, patients=PATIENTS, limits_of=None):
    times, shown = on_page(tab, patients)
    assert len(times) > 30 and np.ptp(shown[0, :, 0, 15]) > 0.1
    np.testing.assert_allclose(shown[0], in_python(model, patients, times)[0], atol=1e-4, rtol=0)
    np.testing.assert_allclose(shown, in_python(limits_of or model, patients, times), atol=1e-4, rtol=0)


def field(tab, column, scenario=0):
    return tab.locator(f'[data-column="{column}"][data-scenario="{scenario}"]')


def message(tab, column):
    return tab.locator("#" + field(tab, column).get_attribute("aria-describedby").split()[-1]).inner_text()


def headlines(tab):
    return [float(each.get_attribute("data-risk")) for each in tab.locator(".headline strong").all()]


def test_the_default_model_with_causes_strata_and_limits(opened, competing):
    anchor = competing.fitted.anchor
    assert anchor.shapes and anchor.products and len(anchor.changing)
    assert_equals_python(opened(competing), competing)


def test_a_heap_a_levelled_hazard_and_a_new_cluster(opened, levelled):
    tab = opened(levelled, times=[2.345])
    assert_equals_python(tab, levelled)
    assert "predicts for a new one" in tab.inner_text("main") and "ward-" not in tab.content()


def test_a_private_model_that_was_recalibrated(opened, levelled, tmp_path):
    recalibrated = levelled.recalibrate(one_cause(seed=1), slope=True)
    recalibrated.save(tmp_path / "model", private=True)
    tab = opened(qs.load(tmp_path / "model"))
    assert_equals_python(tab, recalibrated)
    for name in NETWORK_SETTINGS["activation"]:
        values = tab.evaluate(f"[-30, -1.5, 0, 0.3, 30].map(ACTIVATIONS.{name})")
        assert values == pytest.approx(
            ACTIVATIONS[name](np.array([-30, -1.5, 0, 0.3, 30])).tolist(), abs=1e-5
        )


@pytest.mark.parametrize(
    "keywords",
    [
        {"time": "years", "method": "penalised-cox", "strata": "centre"},
        {"time": "years", "frailty": "ward"},
        {**CAUSES},
        {**CAUSES, "method": "fine-gray"},
    ],
    ids=["penalised", "frailty", "causes", "fine-gray"],
)
def test_cox_models(opened, keywords):
    frame = clinic() if "causes" in keywords else one_cause()
    model = qs.fit_reference(in_wards(frame) if "frailty" in keywords else frame, **keywords)
    # The page takes a private model's steps in their order. So does Python's variance, if they are not tied.
    private = model.private()
    untied = private.baseline.times - 1e-9 * np.arange(len(private.baseline.times))[::-1]
    private = replace(private, baseline=private.baseline._replace(times=untied))
    assert_equals_python(opened(model), model, limits_of=private)


def test_odd_values_are_flagged_and_nonsense_is_refused_beside_its_field(opened, cox):
    tab = opened(cox)
    assert "Enter a patient" in tab.inner_text("#waiting")
    field(tab, "age").fill("70")
    assert tab.inner_text("#waiting") == "Choose centre to see the risk."
    on_page(tab, PATIENT)
    usual = headlines(tab)
    assert not tab.inner_text("#cautions")
    for typed, words in [
        ("old", "number"),
        ("-3", "negative"),
        ("7000", "Far"),
        ("1,200", "comma"),
        ("1e999", "large"),
        ("0x40", "number"),
    ]:
        field(tab, "age").fill(typed)
        assert words in message(tab, "age") and field(tab, "age").get_attribute("aria-invalid") == "true"
        assert not headlines(tab) and "Correct age" in tab.get_by_role("status").inner_text()
    field(tab, "age").fill("110")
    assert (
        "Outside" in message(tab, "age") and "extrapolation" in tab.inner_text("#cautions") and headlines(tab)
    )
    field(tab, "age").fill(" 70,0 ")
    assert headlines(tab) == usual and not message(tab, "age")

    field(tab, "marker").fill("999")
    unknown = cox.incidence(PATIENT.assign(marker=np.nan), 5)[0, 0]
    assert headlines(tab) == pytest.approx(unknown, abs=1e-4) and "Unknown: marker" in tab.inner_text(
        "#cautions"
    )


def test_the_figures_the_drivers_and_a_second_scenario_by_keyboard(opened, cox):
    tab = opened(cox, labels={"age": "Age"}, units={"age": "years"}, levels={"smoker": {0: "No", 1: "Yes"}})
    for typed in ("70", "20", "III", "Y", "f", "O"):
        tab.keyboard.press("Tab")
        tab.keyboard.type(typed)
    risks = cox.incidence(PATIENT, 5)[0, :, 0]
    assert headlines(tab) == pytest.approx(risks[:1], abs=1e-4)
    assert tab.locator("use").count() == 100 and tab.locator("use.shaded").count() == round(100 * risks[0])
    assert tab.locator("use.free").count() == 100 - round(100 * risks.sum())
    driver = tab.locator("#drivers li", has_text="Age: 70 years")
    typical = float(re.search(r"against (\d+)", driver.inner_text())[1])
    change = risks[0] - cox.incidence(PATIENT.assign(age=typical), 5)[0, 0, 0]
    assert abs(typical - 62) < 2 and float(driver.get_attribute("data-change")) == pytest.approx(
        change, abs=1e-4
    )

    for key in ("Tab", "Enter", "Tab", "Tab", "Tab", "ArrowRight", "Tab", "ArrowLeft"):
        tab.keyboard.press(key)
    tab.get_by_role("textbox", name="Age (years) Second scenario").fill("50")
    field(tab, "marker").fill("40")  # The second scenario follows.
    both = cox.incidence(pd.concat([PATIENT, PATIENT.assign(age=50)]).assign(marker=40), 3)[:, 1, 0]
    assert headlines(tab) == pytest.approx(both, abs=1e-4)
    assert tab.get_by_role("status").inner_text().startswith("Risk of death by 3 years: ")
    tree = tab.locator("main").aria_snapshot()
    assert not re.search(
        r"- (textbox|combobox|radio|button|img|table|group)(:|$| \[)", tree.replace("- group:", "", 1), re.M
    )

    tab.get_by_role("button", name="Clear").click()
    assert not headlines(tab) and field(tab, "age").input_value() == ""


def test_hostile_names_stay_text(opened):
    hostile = "</script><img src=//x.invalid onerror=alert(1)>{{7*7}}'\"&amp;"
    frame = one_cause().rename(columns={"age": hostile, "marker": "__proto__", "smoker": "packed"})
    frame["sex"] = frame["sex"].replace("f", hostile)
    model = qs.fit_reference(frame, "years")
    texts = dict.fromkeys(("title", "outcome", "intended_use", "cohort", "time_unit"), hostile)
    tab = opened(model, **texts, units={hostile: hostile}, validation={hostile: hostile})
    assert_equals_python(
        tab, model, random_patients(frame, model.features, 5, always_known=["stage"]), model.private()
    )
    assert tab.title() == tab.inner_text("h1") == tab.inner_text("dd") == hostile
    assert tab.get_by_role("option", name=hostile).count() == 1
    assert tab.locator("img").count() == 0 and tab.locator("script").count() == 2
    policy = tab.locator("[http-equiv]").get_attribute("content")
    assert policy.startswith("default-src 'none';") and "unsafe" not in policy


def test_it_fits_a_phone_and_one_sheet(opened, cox):
    tab = opened(cox, times=[1, 2, 3, 4, 5, 6], cohort="Some words. " * 700, labels={"age": "W" * 70})
    on_page(tab, PATIENT)
    tab.locator("summary").click()
    tab.get_by_role("button", name="second scenario").click()
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format=paper))) == 1
    tab.set_viewport_size({"width": 340, "height": 700})
    assert tab.evaluate(OVERFLOWING) == []
    assert min(each.bounding_box()["width"] for each in tab.locator("#risks td").all()[:6]) > 60
    tab.emulate_media(media="print")
    assert "stage: III" in tab.inner_text("#values")
