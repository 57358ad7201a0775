import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs


def test_the_command_saves_what_python_gives(qsurv, model, saved, cohort, csv, new, tmp_path):
    site = cohort.rename(columns={"days": "follow_up"}).assign(follow_up=cohort.days / 2)
    printed = qsurv(
        "recalibrate", saved, csv(site), "--time follow_up --slope --out", tmp_path / "site"
    ).table
    expected = model.recalibrate(site, slope=True, time="follow_up")
    assert_allclose(qs.load(tmp_path / "site").survival(new, [200]), expected.survival(new, [200]), atol=1e-5)
    assert printed.observed_expected[0] == pytest.approx(
        expected.recalibration.observed_expected.iloc[0], 1e-3
    )
    assert printed.observed_expected[0] > 1.5
    assert qsurv("recalibrate", saved, csv(cohort), "--out", saved).refused("is an input")
