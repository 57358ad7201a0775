import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from tests.classical.test_cox_against_r import COHORT, PATIENTS, TIMES, cox

FLAGS = "--time time --event event --features x,arm --strata site"
COX = f"{FLAGS} --method cox --ties efron --reference-levels arm=b --firth"


@pytest.fixture
def folder(qsurv, csv, tmp_path):
    result = qsurv("fit", csv(COHORT), COX, "--out", tmp_path / "cox")
    assert result.status == 0, result.err
    assert "Hazard ratios" in result.out and "one more" in result.out
    return tmp_path / "cox"


def test_a_cox_model_is_fitted_and_used_as_in_python(qsurv, csv, folder):
    model = cox(strata="site", ties="efron", reference_levels={"arm": "b"}, firth=True)
    assert qs.load(folder).hazard_ratios().equals(model.hazard_ratios())
    table = qsurv("predict", folder, csv(PATIENTS), "--times 1,3,6 --interval").table
    assert_allclose(table.filter(like="_lower"), model.interval(PATIENTS, TIMES)[0])
    scored = qsurv("evaluate", folder, csv(COHORT), "--horizons 3")
    assert_allclose(scored.table.brier, model.evaluate(COHORT, horizons=[3]).brier)
    assert "match rows that the model was fitted on" in scored.err
    assert qsurv("predict", folder, csv(PATIENTS.assign(site="east")), "--times 1").refused("'east'")
    assert qsurv("predict", folder, csv(PATIENTS), "--times 1 --band").refused("several members")


def test_the_flags_of_cox_need_that_method(qsurv, csv, tmp_path):
    assert qsurv("fit", csv(COHORT), FLAGS, "--firth --out", tmp_path / "model").refused("--method cox")


def test_either_kind_of_model_replaces_the_other(model, folder):
    reference = qs.load(folder)
    for each in (model, reference):
        each.save(folder)
        assert type(qs.load(folder)) is type(each) and len(list(folder.iterdir())) == 2
