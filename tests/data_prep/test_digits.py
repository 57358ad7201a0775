import numpy as np
from numpy.testing import assert_allclose

import qsurv_jax as qs
from data_prep.digits import Digits, true_hazard, true_survival

BLANK = Digits(np.zeros((21_000, 1, 1, 1), np.float32), np.arange(21_000) % 10)


def test_the_times_follow_the_true_curves():
    training, test = BLANK.trial(0)
    assert len(test) == 1000 and not set(test.image) & set(training.image)
    times = np.array([0.3, 1, 2])
    for _, rows in training.groupby("digit"):
        observed = qs.metrics.kaplan_meier(qs.Outcome(rows.time, rows.event))(times)
        assert_allclose(observed, true_survival(rows[:1], times)[0], atol=0.04)
    slope = np.log(true_survival(test, times) / true_survival(test, times + 1e-6)) / 1e-6
    assert_allclose(true_hazard(test, times), slope, rtol=1e-4)
