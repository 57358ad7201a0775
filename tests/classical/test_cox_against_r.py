"""The Cox model's estimates, limits and tests, against R's on a simulated cohort and on clinical tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import qsurv_jax as qs

STORED = json.loads((Path(__file__).parent / "reference" / "full_cox.json").read_text())
COHORT = pd.DataFrame(STORED["cohort"])
PATIENTS = pd.DataFrame({"x": [42, 63], "arm": ["a", "b"], "site": ["north", "south"]})
TIMES = [1, 3, 6]
KEYWORDS = {
    "plain": {},
    "layered": {"entry": "entry", "strata": "site"},
    "counted": {"weight": "count", "strata": "site"},
    "sampled": {"weight": "weight"},
    "clustered": {"subject": "family"},
}
TIES = pytest.mark.parametrize("ties", ["breslow", "efron"])


def cox(**keywords):
    return qs.fit_reference(COHORT, features=["x", "arm"], **keywords)


def close(found, expected, tolerance=2e-5):
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)


@TIES
@pytest.mark.parametrize("case", KEYWORDS)
@pytest.mark.filterwarnings("ignore:Some subjects had several events")
def test_ratios_curves_and_tests(ties, case):
    expected = STORED["values"][ties][case]
    model = cox(ties=ties, **KEYWORDS[case])
    table = model.hazard_ratios()
    close(table.log_ratio, expected["coefficients"])
    close(model.survival(PATIENTS, TIMES), expected["surv"])
    if "errors" in expected:
        close(table.standard_error, expected["errors"])
        close(table.p, 2 * norm.sf(np.abs(expected["coefficients"]) / expected["errors"]), 1e-3)
    if "lower" in expected:
        close(model.interval(PATIENTS, TIMES), [expected["lower"], expected["upper"]])
    if "given" in expected:
        limits = model.interval(PATIENTS, TIMES, given=0.75)
        close(limits, [expected["given"]["lower"], expected["given"]["upper"]])
    for transform, tests in expected.get("tests", {}).items():
        found = model.proportionality(transform)
        assert found.index.tolist() == ["x", "arm", "global"]
        close(found, tests, 2e-4)


@TIES
def test_frailty(ties):
    expected = STORED["values"][ties]["frailty"]
    model = cox(ties=ties, frailty="family", **KEYWORDS["layered"])
    close(model.frailty_variance, expected["variance"], 3e-4)
    close(model.hazard_ratios().log_ratio, expected["coefficients"], 3e-4)
    close(model.hazard_ratios().standard_error, expected["errors"], 3e-4)
    close(model.frailties[[str(each) for each in np.unique(COHORT.family)]], expected["frailties"], 3e-4)


def test_fine_gray():
    model = cox(event="cause", causes=[1, 2], method="fine-gray")
    incidence = model.incidence(PATIENTS, TIMES)
    for index, expected in enumerate(STORED["values"]["fine_gray"]):
        table = model.hazard_ratios().loc[index + 1]
        close(table.log_ratio, expected["coefficients"])
        close(table.standard_error, expected["errors"])
        close(incidence[:, index], expected["incidence"])


@pytest.fixture
def clinical(real_data):
    folder = real_data / "clinical"
    if not folder.is_dir():
        pytest.skip("needs the clinical tables")
    values = json.loads((folder / "reference.json").read_text())
    return lambda name, key=None: (pd.read_csv(folder / f"{name}.csv"), values[key or name])


def column(rows, name):
    return [row[name] for row in rows]


@TIES
def test_veteran(clinical, ties):
    frame, values = clinical("veteran")
    model = qs.fit_reference(
        frame, event="status", features=["trt", "karno", "age"], strata="celltype", ties=ties
    )
    close(model.hazard_ratios().log_ratio, column(values[ties]["coef"], "coef"))
    close(model.hazard_ratios().standard_error, column(values[ties]["coef"], "se"))
    for transform, tests in values[ties]["zph"].items():
        close(model.proportionality(transform).p, column(tests, "p"), 1e-4)


@TIES
@pytest.mark.parametrize(
    ("name", "key", "keywords"),
    [
        ("kidney", "kidney", {"features": ["age", "sex"], "frailty": "id"}),
        ("rats", "rats_female", {"features": ["rx"], "frailty": "litter", "where": "sex=f"}),
    ],
)
def test_kidney_and_rats(clinical, ties, name, key, keywords):
    frame, values = clinical(name, key)
    model = qs.fit_reference(frame, event="status", ties=ties, **keywords)
    close(model.frailty_variance, values[ties]["variance_at_maximum"], 1e-4)
    close(model.hazard_ratios().log_ratio, column(values[ties]["coef_at_maximum"], "coef"), 1e-4)


def test_mgus2(clinical):
    frame, values = clinical("mgus2")
    frame = frame.dropna(subset="mspike")
    frame = frame.assign(time=frame.ptime, event=np.where(frame.pstat, 1, 2 * frame.death))
    model = qs.fit_reference(frame, features=["age", "sex", "mspike"], causes=[1, 2], method="fine-gray")
    for cause, name in enumerate(["pcm", "death"], 1):
        close(model.hazard_ratios().loc[cause].log_ratio, column(values["fine_gray"][name], "coef"), 1e-4)
        close(model.hazard_ratios().loc[cause].standard_error, column(values["fine_gray"][name], "se"), 1e-4)


def test_breast(clinical):
    frame, values = clinical("breast_development", "breast")
    features = ["age", "size", "ncat", "hr_status"]
    model = qs.fit_reference(frame, event="status_num", causes=[1, 2], features=features, ties="efron")
    for cause, name in enumerate(["recurrence", "death"], 1):
        close(model.hazard_ratios().loc[cause].log_ratio, column(values[name], "coef"))
        close(model.hazard_ratios().loc[cause].standard_error, column(values[name], "se"))
    risks = model.incidence(clinical("breast_validation", "breast")[0], [5])[:, 0, 0]
    assert_allclose([*risks[:3], risks.mean()], [*values["first_three_risks"], values["expected"]], atol=2e-4)
