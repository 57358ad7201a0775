"""Features in combination: each draw is refused by name, or is near a known truth.

A seed draws a kind of outcome, delayed entry, weights, causes, rounding, an input and a method. It also
draws one change that must not matter, such as the unit of time. `QSURV_TEST_DRAWS=300` runs at length.
"""

import os
import warnings
from dataclasses import dataclass, replace

import flax.linen as nn
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import qsurv_jax as qs

DRAWS = int(os.environ.get("QSURV_TEST_DRAWS", "9"))
SUBJECTS, TIMES, END = 3000, np.array([4.0, 8.0, 12.0]), 20
# Each cause has the cumulative hazard rate * exp(effects . x) * t ** SHAPE.
SHAPE, RATES, EFFECTS = 1.3, np.array([0.025, 0.015]), np.array([[0.5, -0.7, 0.5], [-0.3, 0.4, 0.3]])
REFERENCES = ("cox", "penalised-cox", "kaplan-meier")
BASELINES = ("coxcc", "coxtime", "deephit", "nnet", "mdn", "desurv", "soden")
SCORES = ["concordance", "auc", "ibs", "observed_expected", "log_likelihood"]


@dataclass(frozen=True)
class Design:
    seed: int
    kind: str
    entry: bool
    weights: str | None
    causes: int
    rounding: str | None
    input: str
    method: str
    change: str
    groups: str | None = None

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)

        def pick(*options):
            return options[random.integers(len(options))]

        method = pick("qsurv", "qsurv", pick(*REFERENCES), pick(*REFERENCES), pick(*BASELINES))
        # Most baselines refuse most extensions, so they meet fewer.
        plain = 4 if method in BASELINES else 1
        design = cls(
            seed,
            kind=pick(*["one row"] * plain, "episodes", "visits", "recurrent"),
            entry=pick(*[False] * plain, True),
            weights=pick(*[None] * plain, "counts", "sampling"),
            causes=pick(*[1] * plain, 2),
            rounding=pick(None, None, "whole", "noisy"),
            input="table" if method in REFERENCES else pick("table", "table", "array"),
            method=method,
            change="",
        )
        changes = ["rows", "columns", "unit"]
        changes += ["repeats"] * 2 * (design.weights == "counts") + ["joins"] * 2 * (
            design.kind == "episodes"
        )
        design = replace(design, change=pick(*changes))
        declared = pick(None, None, "vector", "bag")
        design = replace(design, input=declared) if declared and method != "kaplan-meier" else design
        groups = pick(None, None, "strata", "frailty")
        takes_groups = method in ("qsurv", "cox", "penalised-cox") and design.kind != "visits"
        return replace(design, groups=groups) if takes_groups else design

    def __str__(self):
        parts = [str(self.seed), self.method, self.kind, self.entry and "entry", self.weights, self.rounding]
        parts += [self.causes > 1 and "causes", self.input, self.groups, self.change]
        return "-".join(str(part) for part in parts if part)

    @property
    def has_spells(self):
        return self.kind in ("episodes", "recurrent")

    def keywords(self):
        keywords = {"features": [] if self.method == "kaplan-meier" else ["age", "arm", "marker"]}
        if self.input == "array":
            keywords = {"features": ["age", "arm"], "inputs": "marker", "backbone": Pooled()}
        elif self.input != "table":
            keywords = {"features": ["age", "arm"], "inputs": {"marker": self.input}}
        keywords |= {"bounds": ("left", "right")} if self.kind == "visits" else {"time": "time"}
        if self.kind != "visits" or self.causes > 1:
            keywords["event"] = "event"
        if self.entry or self.has_spells:
            keywords["entry"] = "entry"
        if self.has_spells:
            keywords["subject"] = "subject"
        if self.groups:  # The arm's effect is then in the baselines. The sites have none.
            keywords[self.groups] = "arm" if self.groups == "strata" else "site"
        if self.weights:
            keywords |= {"weight": "weight", "weighting": self.weights}
        if self.causes > 1:
            keywords["causes"] = [1, 2]
        if self.kind == "recurrent":
            keywords |= {"recurrent": True} | ({"terminal": 2} if self.causes > 1 else {})
        return keywords


class Pooled(nn.Module):
    @nn.compact
    def __call__(self, signals):
        return nn.Dense(4)(signals.mean(axis=1, keepdims=True))


# The truth


def rates(design, subjects):
    """Each subject's multiplier of t ** SHAPE, of shape (subjects, causes)."""
    x = np.column_stack([(subjects.age - 60) / 10, subjects.arm == "b", subjects.marker])
    return (RATES * np.exp(x @ EFFECTS.T))[:, : design.causes]


def true_curve(design, subjects):
    """The first cause's incidence at `TIMES`, or its mean count if it recurs."""
    rate = rates(design, subjects)
    ending = rate[:, 1:].sum(axis=1) if design.kind == "recurrent" else rate.sum(axis=1)
    if not ending.any():
        return np.outer(rate[:, 0], TIMES**SHAPE)
    return (rate[:, 0] / ending)[:, None] * -np.expm1(-np.outer(ending, TIMES**SHAPE))


def draw_subjects(design, random, count):
    """A population, with each subject's first event before any censoring."""
    subjects = pd.DataFrame({"subject": np.arange(count), "age": random.normal(60, 10, count)})
    subjects = subjects.assign(arm=random.choice(["a", "b"], count), marker=random.normal(size=count))
    subjects["site"] = subjects.subject % 30
    latent = (random.exponential(size=(count, design.causes)) / rates(design, subjects)) ** (1 / SHAPE)
    return subjects.assign(failure=latent.min(axis=1), cause=latent.argmin(axis=1) + 1)


def observe(design, random, subjects):
    """The rows that a study of this design would record."""
    count = len(subjects)
    recorded = np.ceil if design.rounding else np.asarray
    entry = recorded(random.uniform(-6, 6, count).clip(0)) * design.entry
    rows = subjects.assign(entry=entry, end=recorded(np.minimum(entry + random.uniform(4, 30, count), END)))
    if design.kind == "recurrent":
        rows = recurrences(design, random, rows)
    else:
        rows = rows[rows.failure > rows.entry]
        seen = rows.failure <= rows.end
        rows = rows.assign(time=np.where(seen, recorded(rows.failure), rows.end), event=rows.cause * seen)
    if design.kind == "visits":
        visits = rows.entry.to_numpy()[:, None] + recorded(random.uniform(0.5, 4, (len(rows), 8))).cumsum(
            axis=1
        )
        after = visits >= rows.failure.to_numpy()[:, None]
        left = np.where(after, rows.entry.to_numpy()[:, None], visits).max(axis=1)
        right = np.where(after, visits, np.inf).min(axis=1)
        rows = rows.assign(left=left, right=right, event=rows.cause * np.isfinite(right)).drop(columns="time")
    if design.kind == "episodes":
        cut = recorded(random.uniform(0, 12, len(rows)))
        split = (rows.entry < cut) & (cut < rows.time)
        earlier = rows.assign(time=cut, event=0)[split]
        rows = pd.concat([earlier, rows.assign(entry=np.where(split, cut, rows.entry))])
    rows = weigh(design, random, rows).sort_values(["subject", "entry"], ignore_index=True)
    if design.rounding == "noisy":  # As from a difference of ages.
        rows = with_times(rows, lambda times: (rows.age + times) - rows.age)
    return rows.drop(columns=["failure", "cause", "end"])


def recurrences(design, random, rows):
    spells = []
    while len(rows):
        gaps = random.exponential(size=(len(rows), design.causes)) / rates(design, rows)
        latent = (rows.entry.to_numpy()[:, None] ** SHAPE + gaps) ** (1 / SHAPE)
        event = (latent.argmin(axis=1) + 1) * (latent.min(axis=1) <= rows.end)
        spells.append(rows.assign(time=np.minimum(latent.min(axis=1), rows.end), event=event))
        rows = spells[-1].assign(entry=spells[-1].time)[event == 1]
    rows = pd.concat(spells)
    if not design.rounding:
        return rows
    # Days, since in longer units two events would often share a time, which start/stop rows cannot say.
    rows = with_times(rows, lambda times: np.ceil(times * 30) / 30)
    return rows[rows.entry < rows.time]


def weigh(design, random, rows):
    """Weights that matter: those with no event are undersampled, and stand for the rest."""
    if not design.weights:
        return rows
    weight = np.where(rows.groupby("subject").event.transform("max") > 0, 1, 2)
    if design.weights == "sampling":
        weight = weight * np.where(rows.arm == "b", 1.5, 1.0)
    chance = random.random(rows.subject.max() + 1)[rows.subject]
    return rows.assign(weight=weight)[chance < 1 / weight]


def with_times(rows, change):
    return rows.assign(
        **{name: change(rows[name]) for name in ("entry", "time", "left", "right") if name in rows}
    )


def as_input(design, rows):
    if design.input == "table":
        return rows
    if design.input == "bag":  # Its instances lie evenly about the marker, and their number means nothing.
        sizes = 2 + (rows.age.to_numpy() * 1000).astype(int) % 5
        bags = [
            np.linspace([each - 1], [each + 1], size) for each, size in zip(rows.marker, sizes, strict=True)
        ]
        return rows.assign(marker=bags)
    return rows.assign(marker=list(np.add.outer(rows.marker.to_numpy(), [-0.5, 0.0, 0.5])))


# What must not matter


def changed(design, rows):
    """The same study, written down in another way: its rows, its keywords, and its times' multiplier."""
    keywords, unit = design.keywords(), 1.0
    if design.change == "rows":
        rows = rows.sample(frac=1, random_state=0)
    elif design.change == "columns":
        rows, keywords["features"] = rows[rows.columns[::-1]], keywords["features"][::-1]
    elif design.change == "unit":
        unit = 365.25
        rows = with_times(rows, lambda times: times * unit)
    elif design.change == "repeats":
        rows = rows.loc[rows.index.repeat(rows.weight)]
        rows = rows.assign(subject=2 * rows.subject + rows.groupby(level=0).cumcount().to_numpy(), weight=1)
        rows = rows.reset_index(drop=True)
    elif design.change == "joins":
        rows = rows.assign(entry=rows.groupby("subject").entry.transform("min"))
        rows = rows.drop_duplicates("subject", keep="last")
    return rows, keywords, unit


# The checks


def fit(design, rows, keywords):
    if design.method in REFERENCES:
        return qs.fit_reference(as_input(design, rows), **keywords, method=design.method)
    return qs.fit(as_input(design, rows), **keywords, method=design.method, ensemble=1, progress=False)


def curve(design, model, subjects, times=TIMES):
    frame = as_input(design, subjects)
    if design.kind == "recurrent":
        return model.mean_count(frame, times)
    return model.incidence(frame, times)[:, 0] if design.causes > 1 else 1 - model.survival(frame, times)


def scores(design, model, rows, unit=1.0):
    """The scores of the first cause at the middle time."""
    table = model.evaluate(as_input(design, rows), horizons=[TIMES[1] * unit])
    return table.iloc[0][table.columns.intersection(SCORES)].astype(float).dropna()


def error(design, estimate, truth):
    """The differences. Counts vary about twice as much as deaths do, so theirs are halved."""
    return (estimate - truth) / (2 if design.kind == "recurrent" else 1)


def check_curves(design, estimate, truth):
    slack = 2 if design.method in BASELINES else 1  # One network with no anchor varies more.
    errors = error(design, estimate, truth)
    bias, distance = np.abs(errors.mean(axis=0)).max(), np.abs(errors).mean()
    assert bias < 0.04 * slack
    assert distance < 0.05 * slack or design.method == "kaplan-meier"


def check_scores(design, found, subjects, estimate):
    """Scores of censored rows against those of the same subjects, followed in full."""
    if "observed_expected" in found:
        assert found.observed_expected == pytest.approx(1, abs=0.25 if design.method == "deephit" else 0.17)
    if "auc" in found and not design.entry:
        cases = (subjects.failure <= TIMES[1]) & (subjects.cause == 1)
        assert found.auc == pytest.approx(roc_auc_score(cases, estimate[:, 1]), abs=0.025)
    if design.method != "kaplan-meier":
        assert 0.6 < found.concordance < 0.8


def refusable(design):
    """The keywords that the manual says this method does not take."""
    if design.method not in BASELINES:
        return set()
    takes = {"nnet": {"weight"}, "mdn": {"weight", "bounds"}, "desurv": {"weight", "bounds"}}
    takes["soden"] = {"weight", "bounds", "entry", "recurrent"}
    asked = design.keywords().keys() & {"entry", "weight", "causes", "bounds", "recurrent"}
    return asked - takes.get(design.method, set())


@pytest.mark.parametrize("design", map(Design.draw, range(DRAWS)), ids=str)
def test_a_combination_is_refused_by_name_or_is_near_the_truth(design, tmp_path):
    random = np.random.default_rng([1, design.seed])
    rows = observe(design, random, draw_subjects(design, random, SUBJECTS))
    subjects = draw_subjects(design, random, SUBJECTS)
    test_rows = observe(design, random, subjects)
    if refusable(design):
        with pytest.raises(qs.InputError, match="|".join(refusable(design))):
            fit(design, rows, design.keywords())
        return

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model = fit(design, rows, design.keywords())
        estimate, found = curve(design, model, subjects), scores(design, model, test_rows)
    check_curves(design, estimate, true_curve(design, subjects))
    check_scores(design, found, subjects, estimate)
    assert not [str(each.message) for each in raised if each.category is qs.DataWarning]

    warnings.simplefilter("ignore")
    other_rows, keywords, unit = changed(design, rows)
    other = fit(design, other_rows, keywords)
    difference = np.abs(error(design, curve(design, other, subjects, TIMES * unit), estimate))
    # A network's split and first weights follow the order of rows and columns, and so does a penalty's
    # choice.
    is_exact = design.method in ("cox", "kaplan-meier")
    largest, mean = difference.max(), difference.mean()
    assert largest < 1e-3 if is_exact else mean < 0.04
    if is_exact or design.change != "unit":
        rescored = scores(design, other if is_exact else model, changed(design, test_rows)[0], unit)
        shared = rescored.index.intersection(found.index).difference(["log_likelihood"] * (unit != 1))
        assert_allclose(rescored[shared], found[shared], atol=2e-3, err_msg=str(shared))

    if isinstance(model, qs.Model):
        model.save(tmp_path)
        own = {"backbone": Pooled()} if design.input == "array" else {}
        assert_array_equal(curve(design, qs.load(tmp_path, **own), subjects), estimate)
