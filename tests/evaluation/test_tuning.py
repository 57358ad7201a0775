"""The three searches. The network's shape is mostly fixed, so that trials share a program."""

import itertools
from dataclasses import dataclass

import flax.linen as nn
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qsurv_jax as qs
from qsurv_jax.evaluation import tuning
from qsurv_jax.evaluation.sample import Sample
from qsurv_jax.training import presets
from tests.cohorts import call, cohort
from tests.evaluation import scenarios

TRAIN, VALIDATION = cohort(), cohort(200, seed=1)
FIXED = call(frame=TRAIN, batch_norm=False, dropout=0.0, epochs=4)
del FIXED["learning_rate"]


@pytest.fixture(scope="module")
def search():
    return qs.tune(**FIXED, validation=VALIDATION, trials=5, progress=False)


def test_the_winner_has_the_best_validation_concordance(search):
    model, trials = search
    assert sorted(trials.index) == list(range(5)) and trials.learning_rate.nunique() == 5
    assert trials.concordance.is_monotonic_decreasing
    assert model.settings.learning_rate == trials.learning_rate.iloc[0]
    assert set(trials.hidden) == {FIXED["hidden"]}
    end = qs.metrics.horizons(model.outcome, model.outcome)["full"]
    events = np.unique(VALIDATION.time[VALIDATION.event > 0])
    scored = qs.Outcome(VALIDATION.time, VALIDATION.event), model.survival(VALIDATION, events), events
    expected = qs.metrics.concordance(
        *scored, censoring=qs.metrics.censoring_survival(model.outcome), horizon=end
    )
    assert_allclose(trials.concordance.iloc[0], expected)


def test_a_longer_search_begins_with_a_shorter_one_and_seeds_differ(search):
    calls = [FIXED | {"validation": VALIDATION, "trials": 2, "seed": seed} for seed in (0, 1)]
    shorter, other = qs.tune_many(calls, progress=False)
    pd.testing.assert_frame_equal(shorter.trials.sort_index(), search.trials.sort_index()[:2])
    assert not set(other.trials.learning_rate) & set(search.trials.learning_rate)


def test_by_default_a_fifth_validates_and_trials_resume_from_checkpoints(tmp_path):
    first, again = (qs.tune(**FIXED, trials=2, checkpoint=tmp_path, progress=False) for _ in range(2))
    assert len(first.model.outcome) == len(TRAIN)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["trial-0", "trial-1"]
    pd.testing.assert_frame_equal(again.trials, first.trials)


def test_the_draws_cover_the_papers_space():
    draws = pd.DataFrame([tuning.draw_paper(0, trial, images=False) for trial in range(300)])
    assert set(draws.hidden) == {(width,) * depth for width in (32, 64, 128, 256) for depth in (2, 3, 4)}
    assert set(draws.batch_size) == {64, 128, 256}
    assert set(draws.dropout) == {0, 0.1, 0.3, 0.5}
    assert set(draws.batch_norm) == {False, True}
    assert_allclose(np.log10(draws.learning_rate).quantile([0, 0.5, 1]), [-4, -3, -2], atol=0.2)
    assert_allclose(np.log10(draws.weight_decay).quantile([0, 0.5, 1]), [-8, -5.5, -3], atol=0.5)


def test_no_trials_is_refused():
    with pytest.raises(qs.InputError, match="`trials`"):
        qs.tune(TRAIN, trials=0)


def nearby(frame, **keywords):
    """The default search, with one shape of network."""
    return qs.tune(frame, hidden=(16,), ensemble=1, trials=4, progress=False, **keywords)


def interaction(rows):
    """Of all three covariates, which no anchor holds."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.choice([-1, 1], size=(rows, 3)), columns=["a", "b", "c"])
    return frame.assign(time=random.exponential(np.exp(-frame.a * frame.b * frame.c)), event=1)


def test_with_no_evidence_the_default_search_gives_the_default_fit(tmp_path):
    model, trials = nearby(TRAIN, checkpoint=tmp_path, epochs=20)
    assert trials.index[0] == 0 and (trials.gain < 2 * trials.standard_error)[1:].all()
    assert trials.concordance.between(0.7, 0.85).all() and trials.ibs.between(0.05, 0.2).all()
    expected = qs.fit(TRAIN, hidden=(16,), ensemble=1, epochs=20, progress=False)
    assert_allclose(model.survival(VALIDATION, [50]), expected.survival(VALIDATION, [50]))
    pd.testing.assert_frame_equal(nearby(TRAIN, checkpoint=tmp_path, epochs=20).trials, trials)


def test_the_default_search_leaves_defaults_that_are_clearly_worse(monkeypatch):
    rules = presets._anchored_rules
    monkeypatch.setattr(presets, "_anchored_rules", lambda *size: rules(*size) | {"learning_rate": 1e-7})
    monkeypatch.setattr(
        tuning,
        "draw_nearby",
        lambda _, __, trial, ___: {"learning_rate": [0, 1e-8, 0.01, 1e-6][trial], "dropout": 0.01},
    )
    frame = interaction(1500)
    model, trials = nearby(frame[:1000], validation=frame[1000:])
    assert trials.index[0] == 2 and model.settings.learning_rate == 0.01
    assert trials.gain[2] == pytest.approx(trials.log_loss[0] - trials.log_loss[2]) and trials.gain[2] > 0.1


def test_with_too_few_events_the_defaults_are_kept_and_it_is_said():
    with pytest.warns(qs.DataWarning, match="too few events to compare settings"):
        model, trials = nearby(TRAIN.assign(event=TRAIN.index < 2), epochs=2)
    assert trials.index[0] == 0 and len(model.outcome) == len(TRAIN)


def test_the_log_loss_is_least_for_the_true_hazard():
    frame = scenarios.censored(scenarios.draw(4000, 0, latest_entry=2.0, rival=0.1), 8)

    def loss(**fault):
        model = scenarios.true_model(latest_entry=2.0, rival=0.1, **fault)
        sample = Sample(model.schema.columns, [frame])
        return tuning.subject_log_losses([model], sample).mean()

    assert loss() < min(loss(factor=0.85), loss(factor=1.15), loss(strength=0.65), loss(strength=0.95))


# A space of one's own. Fields that key a program take few values, so that there is little to compile.


@dataclass(frozen=True)
class Tilted(qs.methods.NnetSurvival):
    """Its loss is proper only with an `event_weight` of 1, and is lowest with the least."""

    event_weight: float = 1.0

    def loss(self, output, batch, constants):
        return super().loss(output, batch, constants) * (1 + (self.event_weight - 1) * (batch.event > 0))


class Reads(nn.Module):
    columns: int = 0

    @nn.compact
    def __call__(self, x):
        return nn.Dense(4)(x * (np.arange(x.shape[-1]) < self.columns))


OWN = call(frame=TRAIN, validation=VALIDATION, method=Tilted(bins=12), backbone=Reads(3), epochs=30)


def test_trials_are_compared_by_one_score_whatever_their_losses(tmp_path):
    start = OWN | {"method": Tilted(bins=12, event_weight=0.02), "checkpoint": tmp_path}
    search = {"space": {"method__event_weight": [1.0]}, "progress": False}
    model, trials = qs.tune(**start, **search)
    assert trials.method__event_weight.to_dict() == {1: 1.0, 0: 0.02} and trials.index[0] == 1
    proper = qs.fit(**OWN, progress=False)
    assert_allclose(model.survival(VALIDATION, [50]), proper.survival(VALIDATION, [50]), rtol=1e-5)
    pd.testing.assert_frame_equal(qs.tune(**start, **search).trials, trials)
    with pytest.raises(qs.InputError, match="checkpoint"):
        qs.tune(**start, space={"learning_rate": [0.5]}, progress=False)


def test_a_backbones_field_is_searched_beside_other_searches():
    rates = {"learning_rate": stats.loguniform(1e-3, 1e-2)}
    blind, longer, shorter, function = qs.tune_many(
        [
            OWN | {"backbone": Reads(0), "space": {"backbone__columns": np.array([3])}},
            OWN | {"space": rates, "trials": 4},
            OWN | {"space": rates, "trials": 2},
            OWN | {"space": lambda random: {"learning_rate": random.uniform(1e-7, 2e-7)}, "trials": 2},
        ],
        progress=False,
    )
    assert blind.trials.backbone__columns.tolist() == [3, 0] and blind.trials.concordance.iloc[0] > 0.7
    drawn = longer.trials.learning_rate.sort_index()
    assert drawn[0] == OWN["learning_rate"] and drawn[1:].between(1e-3, 1e-2).all() and drawn.is_unique
    assert shorter.trials.learning_rate[1] == drawn[1]
    assert function.trials.index.tolist() == [0, 1] and 1e-7 < function.trials.learning_rate[1] < 2e-7


def test_lists_alone_give_each_combination_once_and_an_unused_one_is_warned_of():
    space = {"learning_rate": [0.01, 0.02, 0.03], "dropout": [0.1, 0.2]}
    with pytest.warns(qs.TrainingWarning, match="`dropout=`.* is not used") as caught:
        trials = qs.tune(**OWN, space=space, progress=False).trials
    assert len(caught) == 1
    drawn = trials.drop(index=0)[list(space)].itertuples(index=False, name=None)
    assert sorted(drawn) == list(itertools.product(*space.values()))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"space": {}}, "at least one keyword"),
        ({"space": {"dropout": 0.1}}, "list of values"),
        ({"space": {"link": "exp"}}, "list of values"),
        ({"space": {"dropuot": [0.1]}}, "Did you mean 'dropout'"),
        ({"space": {"dropout": [0.1, 7]}}, "dropout"),
        ({"space": {"weight": ["age"]}}, "same rows and outcome"),
        ({"space": {"method__bins": [5]}}, "needs `method=`"),
        ({"space": {"bins": [5]}, "method": Tilted()}, "method__bins"),
        ({"space": {"backbone__column": [5]}, "backbone": Reads()}, "Did you mean 'columns'"),
        ({"space": lambda random: 0.1}, "must return a dict"),
    ],
)
def test_a_wrong_space_is_refused(keywords, message):
    with pytest.raises(qs.InputError, match=message):
        qs.tune(TRAIN, **keywords)
