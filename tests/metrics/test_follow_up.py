import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsurv_jax import InputError, MetricWarning, Outcome, metrics


def test_horizons_and_grid_are_numpy_quantiles():
    rng = np.random.default_rng(0)
    test = Outcome(rng.uniform(0, 9, 50), rng.integers(0, 2, 50))
    found = metrics.horizons(Outcome([1, 8], [0, 1]), test)
    assert_allclose([found[key] for key in ("full", "q1", "q2")], [8, *np.quantile(test.time, [0.25, 0.5])])
    start = np.quantile(test.time[test.event == 1], 0.05)
    assert_allclose(metrics.integration_times(test, 8), np.linspace(start, 8, 500))


def test_full_horizon_stops_where_censoring_support_ends_and_bounds_the_others():
    train = Outcome([1, 2, 9], [0, 0, 1], weight=[1, 5000, 1])
    assert metrics.horizons(train, Outcome([5, 6], [1, 1])) == {"full": 2, "q1": 2, "q2": 2}


def test_weights_that_sum_to_one_give_the_same_quartiles():
    outcome = Outcome([1, 2, 3, 4, 5], [1] * 5, weight=[0.2] * 5)
    assert metrics.horizons(outcome, outcome) == {"full": 5, "q1": 2, "q2": 3}


@pytest.mark.parametrize(
    ("test", "horizon", "expected"),
    [
        (Outcome([5, 6], [1, 1]), 4, [1, 2, 3, 4]),
        (Outcome([5, 6], [0, 0], [2, 3]), 4, [2.5, 3, 3.5, 4]),
        (Outcome([0, 0], [1, 1]), 0, [0]),
    ],
)
def test_grid_without_early_events(test, horizon, expected):
    with pytest.warns(MetricWarning, match="Few or no events"):
        times = metrics.integration_times(test, horizon, 4)
    assert_allclose(times, expected)
    assert metrics.integrated_brier_score(test, np.full((2, len(times)), 0.5), times) == pytest.approx(0.25)


@pytest.mark.parametrize("horizon", [-1, np.nan, np.inf, [1, 2]])
def test_bad_horizon(horizon):
    with pytest.raises(InputError, match="horizon"):
        metrics.integration_times(Outcome([1], [1]), horizon)
