import numpy as np
from numpy.testing import assert_array_equal

import qsurv_jax as qs


def test_limits_follow_each_answer(qsurv, model, cohort, csv, new, tmp_path):
    fitted = qs.fit(cohort, "days", "died", intervals=4, progress=False, **vars(model.settings))
    fitted.save(tmp_path / "model")
    asked = "--times 100,400 --curve survival,incidence --median --rmst 500 --interval --level 0.9"
    table = qsurv("predict", tmp_path / "model", csv(new), asked).table
    assert list(table)[:4] == ["survival_100", "survival_100_lower", "survival_100_upper", "survival_400"]
    questions = {"incidence_400": (400, "incidence"), "median": (0.5, "quantile"), "rmst_500": (500, "rmst")}
    for name, (at, curve) in (questions | {"survival_100": (100, "survival")}).items():
        limits = np.reshape(fitted.interval(new, [at], curve, 0.9), (2, -1))
        assert_array_equal(table[[f"{name}_lower", f"{name}_upper"]].T, limits)

    asked = "--times 100,400 --given 50 --interval --simultaneous --band"
    table = qsurv("predict", tmp_path / "model", csv(new), asked).table
    assert_array_equal(
        table.filter(like="lower"), fitted.interval(new, [100, 400], given=50, simultaneous=True)[0]
    )
    assert_array_equal(table.filter(like="min"), fitted.band(new, [100, 400], given=50)[0])


def test_refusals_name_the_flag(qsurv, saved, csv, new):
    assert qsurv("predict", saved, csv(new), "--median --interval").refused("--intervals")
    assert qsurv("predict", saved, csv(new), "--median --level 0.9").refused("Add `--interval`")
    assert qsurv("predict", saved, csv(new), "--median --interval --level 95").refused("--level", "0.95")
