"""A private model and a calculator hold nothing of any patient, and the model still serves."""

import base64
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization

import qsurv_jax as qs
from tests.calculator.clinic import CAUSES, RARE_COUNT, clinic, one_cause
from tests.saved import make

SAVED = Path(__file__).parents[1] / "saved"
TIMES = np.arange(0, 10.1, 0.2)


def numbers_in(data):
    """Every number in JSON data or a tree of arrays. Packed arrays are unpacked."""
    if isinstance(data, dict) and "packed" in data:
        return np.frombuffer(base64.b64decode(data["packed"]), f"<f{data['bits'] // 8}").astype(float)
    if isinstance(data, dict | list):
        items = data.values() if isinstance(data, dict) else data
        return np.concatenate([[], *map(numbers_in, items)])
    if isinstance(data, str):
        return np.array(re.findall(r"\d+\.\d+", data), float)
    return np.ravel(np.asarray(data, float))


def stored(folder):
    """A saved model's text, and its numbers but for the networks' weights, of which some match by chance."""
    text = (folder / "model.json").read_text()
    arrays = serialization.msgpack_restore(next(folder.glob("*/packed.msgpack")).read_bytes())
    kept = [leaf for path, leaf in jax.tree.leaves_with_path(arrays) if "variables" not in str(path)]
    return text, numbers_in([json.loads(text), *kept])


def found(values, numbers):
    """The share of the values that are among the numbers, to the precision of 32 bits."""
    values = np.unique(values[np.isfinite(values)])
    numbers = np.unique(numbers[np.isfinite(numbers)])
    return np.mean(
        numbers.searchsorted(values * (1 + 1e-7 * np.sign(values)), "right")
        != numbers.searchsorted(values * (1 - 1e-7 * np.sign(values)))
    )


@pytest.fixture(scope="module")
def saved(levelled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    levelled.save(folder / "whole")
    levelled.save(folder / "private", private=True)
    return folder


def test_no_patients_value_is_saved(levelled, saved):
    frame = one_cause()
    times = frame["years"].to_numpy()
    extremes = frame[["age", "marker"]].quantile([0, 0.5, 1], interpolation="higher").to_numpy().ravel()
    inputs = levelled.encode(frame)[:, :2].astype(float)

    def shares(name):
        model = qs.load(saved / name)
        text, numbers = stored(saved / name)
        knots = model.fitted.states["knots"][0].astype(float) * model.max_time
        grids = np.concatenate([shape.grid for shape in model.fitted.anchor.shapes])
        return [
            found(times, numbers),
            found(times, np.append(knots, model.max_time)),
            found(extremes, numbers),
            found(inputs[inputs != 0], grids),
            found(levelled.schema.fingerprints.astype(float), numbers),
            "ward-" in text,
            any(RARE_COUNT in column.counts for column in model.schema.encoder.columns),
        ]

    assert all(shares("whole"))
    assert not any(shares("private"))


def test_nor_is_any_in_the_page(competing, tmp_path):
    frame = clinic()
    for model in (
        competing,
        qs.fit_reference(frame, **CAUSES, method="penalised-cox"),
    ):
        qs.write_calculator(model, tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
        numbers = numbers_in([data, re.sub(r"<script.*?</script>", "", page, flags=re.S)])
        assert found(frame[["age", "marker"]].to_numpy().ravel(), numbers) == 0
        assert (
            found(frame["years"].to_numpy(), numbers) < 0.01
        )  # Among 50,000 numbers, chance finds one or so.
        assert found(frame["years"].to_numpy(), numbers_in([data["times"], data["stratumEnds"]])) == 0
        assert found(np.array([RARE_COUNT / len(frame)]), numbers) == 0
        assert len(page) < 2e6


def test_a_private_model_predicts_as_the_whole_does(competing, tmp_path):
    competing.save(tmp_path / "once", private=True)
    qs.load(tmp_path / "once").save(tmp_path / "twice")
    private = qs.load(tmp_path / "twice")
    rows = clinic()[:200]
    assert private.max_time == pytest.approx(competing.max_time, abs=0.2) and TIMES[-1] <= private.max_time
    np.testing.assert_allclose(private.incidence(rows, TIMES), competing.incidence(rows, TIMES), atol=1e-4)
    np.testing.assert_allclose(private.interval(rows, TIMES), competing.interval(rows, TIMES), atol=1e-4)
    np.testing.assert_allclose(private.hazard(rows, 3), competing.hazard(rows, 3), rtol=1e-2)


def test_it_scores_new_rows_and_says_why_it_cannot_do_the_rest(levelled, saved, tmp_path):
    private = qs.load(saved / "private")
    rows = one_cause(seed=1).assign(ward="new")
    assert "400 rows" in repr(private) and "private" in private.summary()
    assert list(private.evaluate(rows).index) == ["full", "q1", "q2"]
    scores = [model.evaluate(rows, horizons=[3])[["concordance", "brier"]] for model in (private, levelled)]
    np.testing.assert_allclose(*scores, atol=1e-3)
    for attempt in (
        lambda: private.was_fitted_on(rows),
        lambda: qs.fit(rows, init=private),
        lambda: qs.write_report(private, rows, tmp_path / "report.html"),
    ):
        with pytest.raises(qs.InputError, match="private=True"):
            attempt()


def test_a_model_of_an_earlier_release_can_be_made_private(tmp_path):
    model = qs.load(SAVED / "format-2" / "defaults")
    model.save(tmp_path / "model", private=True)
    curves = [each.survival(make.frame()[:8], [10, 50, 100]) for each in (model, qs.load(tmp_path / "model"))]
    np.testing.assert_allclose(*curves, atol=1e-4)


def test_what_cannot_be_made_private_or_served_is_refused(tmp_path):
    model = qs.load(SAVED / "format-4" / "deephit")
    with pytest.raises(qs.InputError, match="with no anchor"):
        model.save(tmp_path / "model", private=True)
    with pytest.raises(qs.InputError, match="serves Cox models and the default model"):
        qs.write_calculator(model, tmp_path / "page.html")
    assert not list(tmp_path.iterdir())
