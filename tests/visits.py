"""Simulated cohorts whose events are seen only at visits."""

import numpy as np

from qsurv_jax import Outcome

EFFECTS = np.array([0.7, -0.5])


def seen_at_visits(rows, *, causes=1, late=False, exact=0.0, seed=0):
    """One covariate, and the outcome. Cause k has the cumulative hazard t^2 exp(x EFFECTS[k]) / 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    latent = np.sqrt(2 * rng.exponential(size=(rows, causes)) / np.exp(x[:, None] * EFFECTS[:causes]))
    time, cause = latent.min(axis=1), latent.argmin(axis=1) + 1
    entry = late * rng.uniform(-0.3, 1, rows).clip(0)
    visits = entry[:, None] + np.cumsum(rng.uniform(0.1, 0.9, (rows, 4)), axis=1)
    left = np.maximum(np.where(visits < time[:, None], visits, 0).max(axis=1), entry)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    left, right = np.where((rng.random(rows) < exact) & (right < np.inf), time, [left, right])
    kept = time > entry
    columns = left, right, cause * (right < np.inf), entry
    return x[kept], Outcome.from_bounds(*(column[kept] for column in columns))


def true_incidence(x, times, causes=1, effects=EFFECTS, level=1.0):
    """As (rows, causes, times)."""
    rates = level * np.exp(x[:, None] * effects[:causes])[..., None] / 2
    total = rates.sum(axis=1, keepdims=True)
    return rates / total * -np.expm1(-total * np.asarray(times) ** 2)
