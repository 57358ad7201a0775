"""Declared inputs: vectors and bags, alone or together, in cells or in files, and missing for some rows."""

import flax.linen as nn
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import qsurv_jax as qs
from experiments.bags import measure

TIMES = [0.3, 1.0]
INPUTS = {"slide": qs.Bag(), "rna": qs.Vector()}
QUICK = {"epochs": 3, "ensemble": 2, "progress": False}


def cohort(rows, seed=0, lacking=0.15):
    """The log hazard is the sum of a bag's first mean, a vector's first component, and age."""
    random = np.random.default_rng(seed)
    level, gene, age = random.normal(size=(3, rows))
    frame = pd.DataFrame({"age": age})
    frame["slide"] = [
        (random.normal(size=(random.integers(5, 40), 6)) + np.eye(6)[0] * each).astype(np.float32)
        for each in level
    ]
    frame["rna"] = [np.append(each, random.normal(size=9)) for each in gene]
    risk = level + gene + 0.5 * age
    frame["time"] = random.exponential(np.exp(-risk))
    frame["event"] = random.random(rows) < 0.85
    for name in INPUTS:
        frame.loc[random.random(rows) < lacking, name] = None
    return frame, risk


def with_cell(frame, row, column, value):
    cells = frame[column].to_numpy(copy=True)
    cells[frame.index.get_loc(row)] = value
    return frame.assign(**{column: cells})


@pytest.fixture(scope="module")
def model():
    return qs.fit(cohort(300)[0], inputs=INPUTS, **QUICK)


@pytest.fixture(scope="module")
def new():
    frame = cohort(12, 1, lacking=0)[0]
    return frame.set_axis([f"p{index}" for index in range(12)])


def test_the_model_finds_the_risk_in_every_input(model):
    frame, risk = cohort(200, 2, lacking=0)
    assert spearmanr(model.cumulative_hazard(frame, [1])[:, 0], risk)[0] > 0.93
    assert model.inputs == ("slide", "rna") and model.features == ("age",)
    assert "bag of vectors of 6 numbers" in model.summary() and "Some rows lack it" in model.summary()


def test_a_row_that_lacks_an_input_is_predicted_from_the_others(model):
    frame, _ = cohort(200, 2, lacking=0)
    rest = np.stack(frame.rna)[:, 0] + 0.5 * frame.age
    assert spearmanr(model.cumulative_hazard(frame.assign(slide=None), [1])[:, 0], rest)[0] > 0.93
    assert (
        spearmanr(model.cumulative_hazard(frame.assign(slide="", rna=np.nan), [1])[:, 0], frame.age)[0] > 0.95
    )


def test_order_padding_and_other_rows_change_nothing(model, new):
    expected = model.survival(new, TIMES)
    shuffled = new.assign(slide=[bag[::-1] for bag in new.slide])
    np.testing.assert_allclose(model.survival(shuffled, TIMES), expected, atol=1e-6)
    # A bag that is repeated has the same mean and attention, and makes its neighbours be padded further.
    repeated = with_cell(new, "p3", "slide", np.tile(new.slide["p3"], (6, 1)))
    np.testing.assert_allclose(model.survival(repeated, TIMES), expected, atol=1e-6)
    np.testing.assert_allclose(model.survival(new[4:5], TIMES), expected[4:5], atol=1e-6)
    assert model.survival(new[:0], TIMES).shape == (0, 2)


def test_attention_has_a_weight_for_each_instance_in_its_order(model, new):
    weights = model.attention(with_cell(new, "p0", "slide", None))
    assert [len(each) for each in weights] == [0, *map(len, new.slide[1:])]
    np.testing.assert_allclose([each.sum() for each in weights[1:]], 1, atol=1e-5)
    assert np.ptp(weights[1]) > 1e-4
    reversed_weights = model.attention(new.assign(slide=[bag[::-1] for bag in new.slide]))
    np.testing.assert_allclose(reversed_weights[1][::-1], weights[1], atol=1e-6)


def test_attention_starts_as_the_mean():
    values = np.random.default_rng(0).normal(size=(3, 5, 4)).astype(np.float32)
    bags = {"values": values, "present": np.arange(5) < np.array([[5], [2], [0]])}
    pooled, _ = qs.networks.AttentionPooling().init_with_output(jax.random.key(0), bags)
    np.testing.assert_allclose(pooled, [values[0].mean(0), values[1, :2].mean(0), np.zeros(4)], atol=1e-6)


def test_files_give_what_their_arrays_give(model, new, tmp_path):
    def stored(index, array):
        path = tmp_path / f"{array.ndim}-{index}{('.npy', '.npz', '.h5', '.hdf5')[index % 4]}"
        coords = np.zeros((len(array), 2), int)
        if path.suffix == ".npy":
            np.save(path, array)
        elif path.suffix == ".npz":
            np.savez_compressed(path, feats=array, coords=coords)
        else:
            with h5py.File(path, "w") as file:
                file["coords"] = coords
                file["features"] = array[None] if path.suffix == ".hdf5" else array
        return path if index % 2 else str(path)

    files = new.assign(**{name: [stored(*each) for each in enumerate(new[name])] for name in INPUTS})
    halves = [str(stored(20 + index, half)) for index, half in enumerate(np.array_split(new.slide["p0"], 2))]
    for cell in (halves, ";".join(halves)):
        found = model.survival(with_cell(files, "p0", "slide", cell), TIMES)
        np.testing.assert_allclose(found, model.survival(new, TIMES), atol=1e-6)


def test_a_saved_model_and_the_pure_function_predict_alike(model, new, tmp_path):
    new = with_cell(new, "p2", "slide", None)
    expected = model.survival(new, TIMES)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(qs.load(tmp_path / "model").survival(new, TIMES), expected)
    np.testing.assert_allclose(model.fitted.survival(model.encode(new), np.array(TIMES)), expected, atol=1e-5)
    assert len(model.encoded_names) == model.encode(new)[1].shape[1]
    assert model.was_fitted_on(cohort(300)[0]).all() and not model.was_fitted_on(new).any()


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("slide", np.ones((4, 7)), "width 7, not 6"),
        ("slide", np.ones((0, 6)), "bag is empty"),
        ("slide", [], "bag is empty"),
        ("slide", np.full((2, 6), np.nan), "NaN"),
        ("slide", np.ones((2, 2, 6)), "shape"),
        ("slide", [[1, 2], [3]], "one width"),
        ("slide", "absent.npy", "no file"),
        ("slide", "slide.pt", "pickle"),
        ("rna", np.ones(9), "width is 9, not 10"),
        ("rna", np.ones((3, 10)), "no vector"),
        ("rna", np.full(10, np.inf), "infinite"),
        ("rna", 3.0, "neither an array"),
    ],
)
def test_a_bad_cell_is_refused_by_its_row(model, new, column, cell, message):
    with pytest.raises(qs.InputError, match=f"Row p5 of column '{column}'.*{message}"):
        model.survival(with_cell(new, "p5", column, cell), TIMES)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
@pytest.mark.parametrize("kept", [0, 0.05, 0.6])
def test_a_damaged_file_is_refused_by_its_row(model, new, tmp_path, suffix, kept):
    path = tmp_path / f"bag{suffix}"
    bag = np.ones((100, 6))
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["features"] = bag
    else:
        (np.save if suffix == ".npy" else np.savez)(path, bag)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(qs.InputError, match=r"Row p5 of column 'slide'.*damaged"):
        model.survival(with_cell(new, "p5", "slide", path), TIMES)


def test_inputs_on_another_scale_get_a_warning(model, new):
    with pytest.warns(qs.DataWarning, match="'rna' lie far from those of training"):
        model.survival(new.assign(rna=[100 * each for each in new.rna]), TIMES)


def test_columns_of_arrays_need_no_declaration(model, new):
    undeclared = qs.fit(cohort(300)[0], **QUICK)
    np.testing.assert_allclose(undeclared.survival(new, TIMES), model.survival(new, TIMES), atol=1e-6)


def test_cox_reads_a_vector_as_it_reads_the_same_columns():
    frame = cohort(200, lacking=0)[0].drop(columns="slide")
    frame["rna"] = [np.sign(each[:3]) for each in frame.rna]  # Two values are not transformed.
    spread = frame.drop(columns="rna").join(pd.DataFrame(np.stack(frame.rna), columns=list("abc")))
    of_vector = qs.fit_reference(frame, inputs="rna")
    expected = qs.fit_reference(spread).survival(spread, TIMES)
    np.testing.assert_allclose(of_vector.survival(frame, TIMES), expected, atol=1e-4)
    with pytest.warns(qs.DataWarning, match="never was in training"):
        of_vector.survival(with_cell(frame, 0, "rna", None), TIMES)


def test_training_samples_instances_and_prediction_does_not(model):
    frame, _ = cohort(60, lacking=0)
    column = qs.Bag(sample=8).survey(frame, "slide")
    column, keys = column.for_training([frame], progress=False)
    key = max(keys, key=lambda each: each.size)
    draws = [column.read_for_training(key, 0, seed) for seed in (1, 1, 2)]
    assert draws[0].shape == (8, 6) and (draws[0] == draws[1]).all() and (draws[0] != draws[2]).any()
    assert set(map(bytes, draws[0])) < set(map(bytes, column.read(key)))


def test_a_fit_goes_on_from_a_model_with_its_inputs(model):
    continued = qs.fit(cohort(300, 5)[0].query("time < @model.max_time"), init=model, **QUICK)
    frame, risk = cohort(200, 2, lacking=0)
    assert spearmanr(continued.cumulative_hazard(frame, [1])[:, 0], risk)[0] > 0.93
    with pytest.raises(qs.InputError, match="its `inputs` is"):
        qs.fit(cohort(300, 5)[0], init=model, inputs={"rna": qs.Vector()})


class Penalised(nn.Module):
    """It reads every input, and an auxiliary loss alone moves its parameter `pulled`."""

    @nn.compact
    def __call__(self, x):
        pulled = self.param("pulled", nn.initializers.zeros, ())
        self.sow("losses", "pull", (pulled - 1) ** 2)
        self.sow("intermediates", "size", x["slide"]["present"].sum(axis=1))
        return nn.Dense(4)(jnp.concatenate([x["rna"]["values"], x["slide"]["values"][:, 0]], axis=1))


def test_a_backbone_of_ones_own_reads_every_input_adds_a_loss_and_sows(new):
    pulled = []
    model = qs.fit(
        cohort(100)[0],
        inputs=INPUTS,
        backbone=Penalised(),
        epochs=25,
        patience=None,
        learning_rate=0.03,
        callback=lambda epoch: pulled.append(float(epoch.params["backbone"]["images"]["pulled"])),
        progress=False,
    )
    assert pulled[-1] == pytest.approx(1, abs=0.3)
    assert model.intermediates(new)["size"].tolist() == [list(map(len, new.slide))]


def test_a_reader_is_told_whether_it_is_training():
    frame = cohort(40, lacking=0)[0][["time", "event"]].assign(key=range(40))
    calls = []

    def reader(key, train, rng):
        calls.append((train, rng.random()))
        return np.full(3, key / 40, np.float32) + train * rng.normal(size=3).astype(np.float32)

    model = qs.fit(frame, inputs="key", reader=reader, backbone=nn.Dense(2), epochs=2, progress=False)
    drawn = [draw for train, draw in calls if train]
    assert len(set(drawn)) == len(drawn) >= 64
    calls.clear()
    np.testing.assert_array_equal(model.survival(frame, TIMES), model.survival(frame, TIMES))
    assert calls and not any(train for train, _ in calls)


def test_attention_finds_the_few_instances_that_carry_the_risk():
    found = measure(0, rows=1000, width=16, largest=60)
    assert found["found"] > 0.9 and found["attention"] > found["truth"] - 0.02
