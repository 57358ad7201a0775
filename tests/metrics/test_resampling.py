import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsurv_jax import InputError, MetricWarning, Outcome, metrics


def mean_time(outcome):
    return np.average(outcome.time, weights=outcome.weight)


def test_interval_of_a_mean_matches_normal_theory_and_repeats():
    time = np.random.default_rng(0).uniform(size=400)
    outcome = Outcome(time, np.ones(400))
    interval = metrics.bootstrap(mean_time, outcome, resamples=1000, level=0.9)
    assert_allclose(interval, time.mean() + np.array([0, -1.645, 1.645]) * time.std() / 20, atol=0.003)
    first, again, other = (metrics.bootstrap(mean_time, outcome, resamples=9, seed=s) for s in (1, 1, 2))
    assert first == again != other


def test_a_subjects_rows_are_drawn_together():
    outcome = Outcome([1, 2, 3, 4], [0, 1, 1, 0], [0, 1, 0, 0], [2, 2, 1, 1], ["a", "a", "b", "c"])
    for weighting, units, size in (("sampling", [0.5, 1, 1], 3), ("counts", [1, 1, 1], 4)):
        interval = metrics.bootstrap(
            lambda o, units=units: [o.weight[0] - o.weight[1], o.weight[1:] @ units],
            outcome,
            weighting=weighting,
        )
        assert_allclose(interval, [[0, size]] * 3)


def test_undefined_resamples_give_one_warning():
    outcome = Outcome([1, 2, 3], [1, 0, 0])
    with pytest.warns(MetricWarning, match=r"undefined in \d+ of 50") as caught:
        interval = metrics.bootstrap(lambda o: metrics.concordance(o, [3, 2, 1]), outcome, resamples=50)
    assert len(caught) == 1
    assert interval == (1, 1, 1)


@pytest.mark.parametrize("option", [{"level": 95}, {"resamples": 1}, {"seed": -1}])
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        metrics.bootstrap(mean_time, Outcome([1], [1]), **option)
