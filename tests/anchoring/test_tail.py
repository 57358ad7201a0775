"""The default model's hazard at times when nobody like the subject is still at risk."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs

GAMMA = qs.SIMULATORS["gamma"]
SUBJECTS = pd.DataFrame({"x": [-0.95, -0.7, 0.0, 0.9]})
"""From the highest risk to the lowest. Nobody like the first outlives time 6, and follow-up ends near 15."""
TIMES = np.linspace(0.5, 14, 28)


def fit(frame, **keywords):
    return qs.fit(frame, progress=False, **keywords)


def without_tail(model):
    """The model as one of format 4 would hold it."""
    states = {name: value for name, value in model.fitted.states.items() if not name.startswith("tail_")}
    return replace(model, fitted=replace(model.fitted, states=states))


def late_ratio(model, **keywords):
    """The riskiest subject's hazard at time 14 over that at time 7. The truth is 1.09."""
    early, late = model.hazard(SUBJECTS[:1], [7, 14], **keywords)[0]
    return late / early


@pytest.fixture(scope="module")
def frame():
    return qs.simulate("gamma", seed=204)


@pytest.fixture(scope="module")
def model(frame):
    return fit(frame, seed=102)


def test_a_hazard_levels_off_near_the_truth_where_ratios_fade(model):
    truth = GAMMA.hazard(SUBJECTS, TIMES)
    assert without_tail(model).hazard(SUBJECTS, TIMES)[0, -1] > 1.6 * truth[0, -1]
    assert_allclose(model.hazard(SUBJECTS, TIMES)[:2, -1], truth[:2, -1], rtol=0.25)
    assert late_ratio(model) == pytest.approx(1, abs=1e-4)


def test_nothing_changes_while_a_subject_may_well_be_alive(model, frame):
    plain = without_tail(model)
    alive = plain.survival(frame[:200], TIMES) > 0.015
    assert_allclose(model.hazard(frame[:200], TIMES)[alive], plain.hazard(frame[:200], TIMES)[alive], 1e-5)


def test_proportional_hazards_stay_so_beyond_the_data():
    random = np.random.default_rng(0)
    x = random.integers(2, size=2000)
    frame = pd.DataFrame({"x": x, "time": np.sqrt(random.exponential(size=2000) / 10.0**x), "event": 1})
    assert frame.time[x == 1].max() < 1.1
    ratios = qs.hazard_ratio(fit(frame), frame, "x", values=[0, 1], times=[0.3, 0.6, 1.5, 2]).hazard_ratio
    assert_allclose(ratios, 10, rtol=0.2)


def test_the_pure_curves_agree_and_have_the_right_gradient(model, tmp_path):
    x = model.encode(SUBJECTS)
    model.save(tmp_path)
    assert_allclose(model.fitted.hazard(x, TIMES), qs.load(tmp_path).hazard(SUBJECTS, TIMES), rtol=1e-4)

    def total(x):
        return model.fitted.cumulative_hazard(x, 14.0, given=8.0).sum()

    step = 2e-4 * np.eye(len(x), dtype=np.float32)[..., None]
    differences = [(total(x + each) - total(x - each)) / 4e-4 for each in step]
    assert_allclose(jax.grad(total)(x)[:, 0], differences, rtol=0.1, atol=0.1)
    assert np.isfinite(jax.grad(total)(x * 1e4)).all()


def test_late_entrants_support_a_hazard_that_nobody_from_the_start_lives_to_see():
    random = np.random.default_rng(1)
    x = random.integers(2, size=3000)
    entry = random.uniform(0, 4, 3000) * (random.random(3000) < 0.7)
    # The hazard is t for x = 0 and t + 4 for x = 1, so the ratio fades.
    time = np.sqrt((entry + 4 * x) ** 2 + 2 * random.exponential(size=3000)) - 4 * x
    model = fit(pd.DataFrame({"x": x, "entry": entry, "time": time, "event": 1}), entry="entry")
    assert model.fitted.states["tail_weight"].min() > 0.9
    subject = pd.DataFrame({"x": [1]})
    assert model.survival(subject, [2])[0, 0] < 1e-4
    assert_allclose(model.hazard(subject, [2, 3.5]), without_tail(model).hazard(subject, [2, 3.5]), 1e-4)
    assert_allclose(model.hazard(subject, [2, 3.5])[0], [6, 7.5], rtol=0.15)


def test_a_large_cumulative_rate_of_recurrences_empties_nothing():
    random = np.random.default_rng(2)
    subjects = []
    for subject, x in enumerate(np.arange(100) % 2):
        # The same rates, up to time 4.
        times = np.sqrt(16 * x + 2 * np.cumsum(random.exponential(size=60))) - 4 * x
        stops = np.append(times[times < 4], 4)
        rows = {"id": subject, "x": x, "start": np.append(0, stops[:-1]), "time": stops, "event": stops < 4}
        subjects.append(pd.DataFrame(rows))
    model = fit(pd.concat(subjects, ignore_index=True), entry="start", subject="id", recurrent=True)
    subject = pd.DataFrame({"x": [1]})
    assert_allclose(model.hazard(subject, [2, 3.5]), without_tail(model).hazard(subject, [2, 3.5]), 1e-4)
    assert_allclose(model.hazard(subject, [2, 3.5])[0], [6, 7.5], rtol=0.15)


def test_splitting_follow_up_into_rows_adds_no_support(frame):
    cut = frame.time * np.random.default_rng(3).random(len(frame))
    rows = pd.concat([frame.assign(start=0.0, time=cut, event=0), frame.assign(start=cut)])
    model = fit(rows.reset_index(names="id"), entry="start", subject="id")
    assert late_ratio(model) == pytest.approx(1, abs=1e-4)


def test_a_brief_state_that_subjects_keep_entering_has_support():
    random = np.random.default_rng(5)
    # The hazard is t / 4 until an onset, and 30 + 10 t from then on. Few are ever in that state at once.
    onset = random.uniform(0, 4, 1000)
    failure = np.sqrt(8 * random.exponential(size=1000))
    death = np.sqrt((onset + 3) ** 2 + random.exponential(size=1000) / 5) - 3
    well = pd.DataFrame({"x": 0, "start": 0.0, "time": np.minimum(onset, failure), "event": failure < onset})
    ill = pd.DataFrame({"x": 1, "start": onset, "time": death, "event": True})[onset < failure]
    model = fit(pd.concat([well, ill]).reset_index(names="id"), entry="start", subject="id")
    assert model.fitted.states["tail_weight"].min() > 0.9
    subject = pd.DataFrame({"x": [1]})
    assert_allclose(model.hazard(subject, [1, 2, 3]), without_tail(model).hazard(subject, [1, 2, 3]), 1e-3)


def test_any_cause_empties_the_risk_set_for_every_cause(frame):
    causes = frame.event * np.random.default_rng(4).choice([1, 2], len(frame))
    model = fit(frame.assign(event=causes), causes=[1, 2])
    for cause in (1, 2):
        assert late_ratio(model, cause=cause) <= 1.0001
    assert late_ratio(without_tail(model)) > 1.1
    incidence = model.incidence(SUBJECTS, TIMES, given=8).sum(axis=1)
    assert_allclose(incidence + model.survival(SUBJECTS, TIMES, given=8), 1, atol=1e-6)


def test_a_fit_continued_on_a_few_rows_keeps_the_tail(model):
    continued = fit(qs.simulate("gamma", 100, seed=5), init=model)
    assert late_ratio(continued) == pytest.approx(1, abs=1e-4)
    # Only the earlier rows support this subject's hazard so late.
    middle = SUBJECTS[2:3]
    assert 0.01 < continued.survival(middle, [8])[0, 0] < 0.07
    assert_allclose(continued.hazard(middle, [8]), without_tail(continued).hazard(middle, [8]), 1e-5)
