"""Cells as researchers make them: named, masked, padded, or in another shape than they meant."""

import jax
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import qsurv_jax as qs
from tests.inputs.test_declared import TIMES, cohort, with_cell

FRAME = cohort(150, lacking=0)[0]
GENES = list("abcdefghij")


def curves(frame, **keywords):
    return qs.fit_reference(frame, **keywords).survival(frame, TIMES)


def test_named_numbers_are_matched_by_name(tmp_path):
    named = FRAME.assign(
        rna=[pd.Series(cell, GENES) for cell in FRAME.rna],
        slide=pd.Series([pd.DataFrame(cell, columns=GENES[:6]) for cell in FRAME.slide], dtype=object),
    )
    qs.fit_reference(named).save(tmp_path / "model")
    model = qs.load(tmp_path / "model")
    turned = with_cell(named, 3, "rna", named.rna[3][::-1])
    turned = with_cell(turned, 4, "slide", named.slide[4].iloc[:, ::-1])
    expected = curves(FRAME)
    for found in (model.survival(turned, TIMES), model.survival(FRAME, TIMES), curves(turned)):
        assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(qs.InputError, match=r"Row 5 of column 'rna': It lacks 'c'"):
        model.survival(with_cell(named, 5, "rna", named.rna[5].rename({"c": "z"})), TIMES)


def test_masked_values_and_lists_of_nans_are_missing():
    masked = np.ma.masked_equal(np.append(-999, FRAME.rna[0][1:]), -999)
    model = qs.fit_reference(FRAME)
    found, expected = (with_cell(FRAME, 0, "rna", cell) for cell in (masked, masked.filled(np.nan)))
    assert_allclose(model.survival(found, TIMES), model.survival(expected, TIMES))
    for blank in ([np.nan] * 10, [None] * 10, pd.Series(np.nan, GENES), np.ma.masked_all(10)):
        with pytest.warns(qs.DataWarning, match="'rna' is missing in row 0"):
            model.survival(with_cell(FRAME, 0, "rna", blank), TIMES)


def test_a_vector_may_be_a_column():
    assert_allclose(curves(FRAME.assign(rna=[cell[:, None] for cell in FRAME.rna])), curves(FRAME))


def test_likely_mistakes_are_warned_of():
    with pytest.warns(qs.DataWarning, match=r"end in instances of zeros \(rows 2\)"):
        qs.fit_reference(with_cell(FRAME, 2, "slide", np.pad(FRAME.slide[2], [(0, 9), (0, 0)])))
    with pytest.warns(qs.DataWarning, match="vectors of 20 numbers. As bags"):
        qs.fit_reference(FRAME.assign(rna=[np.tile(cell, 2) for cell in FRAME.rna]), inputs={"rna": "bag"})
    with pytest.warns(qs.DataWarning, match="'slide' was dropped: it holds paths"):
        qs.fit_reference(FRAME.assign(slide=[f"slides/case_{row}.h5" for row in FRAME.index]))


def test_an_entrys_inputs_replace_those_of_the_data():
    entries = {
        "none": {"method": "cox", "inputs": None},
        "age": {"method": "cox", "inputs": None, "features": ["age"]},
        "rna": {"method": "cox", "inputs": "rna"},
        "rna and age": {"method": "cox", "inputs": "rna", "features": ["age"]},
    }
    data = {"mine": {"frame": FRAME, "inputs": ["slide", "rna"]}}
    means = qs.benchmark(entries, data, folds=1, progress=False).means()["mine"]
    assert means["none"] == means["age"] > means["rna"] == means["rna and age"]


def test_the_estimator_takes_declarations(tmp_path):
    paths = [tmp_path / f"{row}.npy" for row in FRAME.index]
    for path, cell in zip(paths, FRAME.rna, strict=True):
        np.save(path, cell)
    y = FRAME[["event", "time"]]
    estimator = qs.SurvivalEstimator(inputs={"rna": qs.Vector()}, epochs=1, ensemble=1)
    assert estimator.fit(pd.DataFrame({"rna": paths}), y).score(FRAME[["rna"]], y) > 0.6


class Attends(nnx.Module):
    def __call__(self, inputs):
        bag = inputs["slide"]
        weights = jax.nn.softmax(bag["values"][..., 0], where=bag["present"])
        self.sow(nnx.Intermediate, "attention", weights)
        return (weights[..., None] * bag["values"]).sum(axis=1)


@pytest.mark.filterwarnings("ignore:Using .Module.sow:DeprecationWarning")
def test_what_an_nnx_backbone_sows_keeps_its_name():
    frame = FRAME[:30].drop(columns="rna")
    quick = {"epochs": 1, "ensemble": 1, "anchor": False, "progress": False}
    model = qs.fit(frame, inputs={"slide": qs.Bag()}, backbone=Attends(), **quick)
    assert list(model.intermediates(frame)) == ["attention"]
    assert model.attention(frame)[0].argmax() == frame.slide[0][:, 0].argmax()


@pytest.mark.parametrize("missing", [-999, {"rna": [-999, "unknown"]}])
def test_codes_for_missing_values_hold_within_vectors(missing, tmp_path):
    coded, blank = (
        with_cell(FRAME, 0, "rna", np.append(first, FRAME.rna[0][1:])) for first in (-999, np.nan)
    )
    qs.fit_reference(coded, missing=missing).save(tmp_path / "model")
    assert_allclose(qs.load(tmp_path / "model").survival(coded, TIMES), curves(blank))
    assert coded.rna[0][0] == -999


def test_embeddings_of_a_list_join_a_shuffled_table_by_position():
    frame = pd.DataFrame({"grey": [0.25, 0.5, 0.75]}, index=[2, 0, 1])
    reading = {"image_reader": lambda grey: np.full((2, 2), grey), "cache": False, "progress": False}
    frame["vector"] = qs.embed(list(frame.grey), lambda images: images[:, 0, 0].reshape(-1, 1), **reading)
    assert np.concatenate(frame.vector.tolist()).tolist() == frame.grey.tolist()


def test_a_search_keeps_undeclared_inputs_and_starts_from_their_defaults():
    frame = FRAME[:40].assign(event=np.arange(40) < 2)  # With too few events to compare, no trial is trained.
    with pytest.warns(UserWarning) as caught:
        model, trials = qs.tune(frame, trials=2, epochs=1, ensemble=1, anchor=False, progress=False)
    assert any("too few events to compare" in str(each.message) for each in caught)
    assert set(model.schema.input_groups) == {"slide", "rna"}
    assert trials["learning_rate"][0] == model.settings.learning_rate == 0.008
    assert trials["batch_size"][0] == model.settings.batch_size
    assert trials["learning_rate"][1] >= 0.002
