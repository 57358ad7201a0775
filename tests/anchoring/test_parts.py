"""The anchor's parts, against known hazards and against refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.core.training_data import PlainNumber, TrainingData
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.methods.anchor.baseline import smooth_log_hazard
from qsurv_jax.methods.anchor.cosine_basis import TERMS
from qsurv_jax.methods.anchor.fit import AnchorFit
from qsurv_jax.methods.anchor.network_weight import fit_network_weight
from qsurv_jax.methods.anchor.proportional import fit_proportional
from qsurv_jax.methods.anchor.time_varying import BinnedLikelihood
from qsurv_jax.stats.exact_cox import posterior_given_variance
from qsurv_jax.stats.partial_likelihood import PartialLikelihood

TIMES = np.linspace(0.002, 1, 200)


@pytest.mark.parametrize(
    ("log_hazard", "tolerance"),
    [
        (lambda t: 0 * t, 0.05),
        (lambda t: 2 * t, 0.25),
        (lambda t: 0.8 * np.log(t), 0.2),
    ],
    ids=["constant", "Gompertz", "Weibull"],
)
def test_a_plain_baseline_is_continued_where_events_are_scarce(log_hazard, tolerance):
    expected = np.exp(-10 * TIMES) * 200
    observed = np.random.default_rng(0).poisson(expected * np.exp(log_hazard(TIMES))).astype(float)
    assert_allclose(
        smooth_log_hazard(TIMES[None], observed, expected)[0, 10:], log_hazard(TIMES[10:]), atol=tolerance
    )


def test_a_baseline_follows_a_curved_hazard():
    true = 8 * (TIMES - 0.5) ** 2 + 0.5 * np.sin(12 * TIMES)
    observed = np.random.default_rng(0).poisson(50 * np.exp(true)).astype(float)
    assert_allclose(smooth_log_hazard(TIMES[None], observed, np.full(200, 50.0))[0], true, atol=0.15)


@pytest.mark.parametrize("true_weight", [0, 0.5, 1])
def test_the_network_weight_is_the_fraction_of_a_departure_that_is_true(true_weight):
    random = np.random.default_rng(0)
    departure = np.zeros((8000, TERMS))
    departure[:, :2] = random.normal(size=(8000, 2))  # The second, which changes with time, is noise.
    time = np.minimum(random.exponential(np.exp(-true_weight * departure[:, 0])) * TERMS, TERMS)
    likelihood = BinnedLikelihood(
        np.clip(time[:, None] - np.arange(TERMS), 0, 1), 1.0 * (time < TERMS), np.ceil(time).astype(int) - 1
    )
    weight = fit_network_weight(0 * departure, departure, likelihood)
    assert_allclose(weight[:2], [true_weight, 0], atol=0.05)


@pytest.mark.parametrize("columns", [4, 150])
def test_held_out_risks_are_those_of_a_refit(columns):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(120, columns)) + random.normal(size=(120, 1)))
    outcome = qs.Outcome(random.exponential(np.exp(-frame.mean(axis=1))), random.random(120) < 0.7)
    encoder = Encoder.fit(frame, frame.columns, scaling="power")
    fit = fit_proportional(encoder.columns, encoder.transform(frame), outcome, 1)
    z = fit.cox.z
    (whole,) = fit.cox.by_cause

    def refit(rows):
        likelihood = PartialLikelihood(outcome[rows], outcome.event[rows] > 0)
        coefficients = np.zeros(z.shape[1])
        for _ in range(8):
            posterior = posterior_given_variance(likelihood.at(z[rows] @ coefficients), z[rows])
            coefficients = posterior(whole.prior_variance).mode
        return z @ coefficients

    rows = np.arange(120) >= 24
    left_out = np.array([refit(np.arange(120) != row)[row] for row in range(24)])
    for found, exact in (
        (fit.refitted_risk(rows)[:24, 0], refit(rows)[:24]),
        (fit.leave_one_out[:24, 0], left_out),
    ):
        assert np.std(found - exact) < 0.35 * np.std(whole.evaluation.risk[:24] - exact)


def fit_anchor(data):
    transform = TimeTransform.for_uniform_events(data.outcome)
    return AnchorFit(data, 1, transform, transform.knots(), (0.05, 0.9))


@pytest.fixture(scope="module")
def data():
    """Rows in no order, with an interaction, and an effect that reverses with time."""
    random = np.random.default_rng(0)
    x = random.normal(size=(800, 3)).astype(np.float32)
    time = random.exponential(np.exp(-x[:, 0] * x[:, 1])) ** np.exp(0.4 * x[:, 2])
    outcome = qs.Outcome(time / time.max(), random.random(800) < 0.8)
    return TrainingData(outcome, x, [PlainNumber()] * 3, outcome.weight)


def test_the_order_of_the_rows_changes_nothing(data):
    order = np.argsort(data.outcome.time)
    fit = fit_anchor(data)
    of_sorted = fit_anchor(TrainingData(data.outcome[order], data.x[order], data.covariates, np.ones(800)))
    assert_allclose(fit.rows, order)
    assert_allclose(fit.anchor(data.x), of_sorted.anchor(data.x))
    assert_allclose(fit.log_baseline, of_sorted.log_baseline)


def test_with_no_covariates_the_anchor_is_zero_and_the_baseline_is_the_hazard():
    time = np.random.default_rng(0).exponential(1 / 3, 2000)
    data = TrainingData.of(qs.Outcome(np.minimum(time, 1), time < 1))
    fit = fit_anchor(data)
    assert not fit.anchor(data.x).any()
    assert_allclose(fit.log_baseline, np.log(3), atol=0.1)
    assert_allclose(fit.blend([np.ones((2000, 1, TERMS))]).baseline.log_hazard, fit.log_baseline, atol=1e-6)


def test_an_anchor_is_a_pytree_with_gradients_in_its_coefficients_alone(data):
    anchor = fit_anchor(data).anchor
    assert anchor.products is not None and len(anchor.changing)
    assert_allclose(jax.jit(lambda anchor: anchor(data.x, jnp))(anchor), anchor(data.x), atol=1e-5)

    gradient = jax.jit(jax.grad(lambda anchor: jnp.sum(anchor(data.x, jnp) ** 2)))(anchor)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(gradient.params))
    fixed = [gradient.centres, gradient.products.factors.centres, *(each.grid for each in gradient.shapes)]
    assert not any(leaf.any() for leaf in fixed)
