"""A prior variance for each block of columns, in simulated cohorts whose hazards are known."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs
from qsurv_jax._base.diagnostics import collect
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.methods.anchor.proportional import fit_proportional
from tests import cohorts

QUICK = {"epochs": 2, "ensemble": 2, "hidden": (8,), "progress": False}


def cohort(log_risk, rows=300, seed=0, genes=400):
    """The genes' expression follows a `pathway`, which is no column. The mutations are noise."""
    random = np.random.default_rng(seed)
    age, dose, pathway = random.normal(size=(3, rows))
    rna = 0.5 * np.outer(pathway, np.resize([1, -1], genes)) + random.normal(size=(rows, genes))
    clinical = pd.DataFrame({"age": age, "dose": dose, "arm": random.integers(2, size=rows)})
    risk = clinical.assign(pathway=pathway).eval(log_risk).to_numpy()
    frame = pd.concat(
        [
            clinical.assign(time=random.exponential(np.exp(-risk)), event=random.random(rows) < 0.8),
            pd.DataFrame(rna).add_suffix("_rna"),
            pd.DataFrame(1 * (random.random((rows, genes // 4)) < 0.2)).add_suffix("_mut"),
        ],
        axis=1,
    )
    return frame, risk


def penalised(frame, **keywords):
    return qs.fit_reference(frame, method="penalised-cox", **keywords)


def slope_of_age(model, frame, time=0.5):
    rows = frame.iloc[[0, 0]].assign(age=[-1, 1])
    return np.diff(np.log(model.cumulative_hazard(rows, [time])[:, 0])).item() / 2


def test_genes_do_not_drown_age():
    frame = cohort("0.5 * age + 0.7 * pathway", 200, genes=1200)[0]
    new, risk = cohort("0.5 * age + 0.7 * pathway", 200, seed=1, genes=1200)
    model, pooled = penalised(frame), penalised(frame, blocks=False)
    assert slope_of_age(model, frame) == pytest.approx(0.5, abs=0.15)
    assert slope_of_age(pooled, frame) < 0.2
    assert np.corrcoef(np.log(model.cumulative_hazard(new, [1])[:, 0]), risk)[0, 1] > 0.9


def test_a_vector_is_the_block_that_its_columns_would_be():
    frame = cohort("0.7 * age + 0.7 * pathway")[0]
    rna = frame.filter(like="_rna")
    packed = frame.drop(columns=rna.columns).assign(rna=list(rna.to_numpy()))
    only_arm = {"exclude": ["age", "dose", *frame.filter(like="_mut")]}
    as_vector = penalised(packed, inputs={"rna": qs.Vector()}, **only_arm).survival(packed, [1])
    assert_allclose(as_vector, penalised(frame, **only_arm).survival(frame, [1]), atol=1e-4)


def proportional_part(frame):
    encoder = Encoder.fit(frame, frame.columns.drop(["time", "event"]), scaling="power", blocks=True)
    outcome = qs.Outcome(frame.time, frame.event)
    return fit_proportional(encoder.columns, encoder.transform(frame), outcome, 1, blocks=encoder.blocks)


def test_each_block_s_variance_follows_its_true_one():
    frame = cohort("0 * age", 600, genes=200)[0]
    random = np.random.default_rng(1)
    risk = frame.filter(like="_rna").to_numpy() @ random.normal(0, np.sqrt(1 / 250), 200)
    fit = proportional_part(frame.assign(time=frame.time * np.exp(-risk)))
    [[clinical, rna, mutations]] = fit.block_variances
    assert rna == pytest.approx(1, rel=0.4)
    assert mutations < 0.08 and clinical < 0.25


def test_clinical_columns_keep_their_splines_and_interactions():
    anchor = proportional_part(cohort("0.8 * abs(age) + 0.6 * dose * (2 * arm - 1)")[0]).anchor
    [of_age] = [shape for shape in anchor.shapes if shape.input == 0]
    left, middle, right = of_age(np.array([[-1.5], [0], [1.5]]))[:, 0]
    assert (left + right) / 2 - middle > 0.5
    assert anchor.products.factors.inputs.tolist() == [[1, 2]]


@pytest.fixture(scope="module")
def fading():
    """The hazard ratio of `arm` is e before time 0.5, and 1 / e afterwards."""
    frame = cohort("0.7 * age", genes=240)[0]
    early = np.exp(frame.arm)
    time = np.where(frame.time < 0.5 * early, frame.time / early, 0.5 + (frame.time - 0.5 * early) * early)
    frame = frame.assign(time=time)
    return frame, qs.fit(frame, blocks={"omics": ["*_rna", "*_mut"]}, **QUICK)


def test_the_default_model_finds_clinical_effects_and_their_change_beside_a_block(fading):
    frame, model = fading
    assert slope_of_age(model, frame) > 0.4
    early, late = np.diff(np.log(model.hazard(frame.iloc[[0, 0]].assign(arm=[0, 1]), [0.1, 1.5])), axis=0)[0]
    assert late < 0 < 0.5 < early
    assert model.fitted.anchor.changing.tolist() == [2]


def test_saving_and_continuing_keep_the_blocks(fading, tmp_path):
    frame, model = fading
    model.save(tmp_path / "model")
    loaded = qs.load(tmp_path / "model")
    assert_array_equal(loaded.survival(frame, [1]), model.survival(frame, [1]))
    with pytest.warns(qs.TrainingWarning, match="the blocks are those of the model in `init`"):
        continued = qs.fit(frame, init=loaded, blocks=False, epochs=1, progress=False)
    assert "The block 'omics' has 300 column(s)" in continued.summary()
    assert_allclose(continued.fitted.states["block_variances"], model.fitted.states["block_variances"])


def test_folds_have_the_blocks():
    frame = cohort("age", 150, genes=200)[0]
    frame = frame.rename(columns=lambda name: name.replace("_", ""))  # So that none would be found by name.

    def concordance(blocks):
        with collect("few-events-per-coefficient"):
            table = qs.compare(frame, blocks=blocks, methods=[], folds=2, bootstrap=0, progress=False)
        return table["estimate"]["penalised-cox", "full", "concordance"]

    assert concordance({"rna": "*rna", "mut": "*mut"}) > concordance(None) + 0.02


def test_an_earlier_release_s_checkpoints_go_on_without_blocks(tmp_path):
    stored = Path(__file__).parents[1] / "saved" / "format-4" / "checkpoint"
    call = {"frame": cohort("age", 50, genes=40)[0], "checkpoint": shutil.copytree(stored, tmp_path / "old")}
    assert Cohort.from_keywords(call).fit_encoder("power").blocks == ()
    assert Cohort.from_keywords(call | {"checkpoint": tmp_path / "new"}).fit_encoder("power").blocks
    with pytest.warns(qs.DataWarning, match="begun by a release that had none"):
        assert Cohort.from_keywords(call | {"blocks": {"rna": "*_rna"}}).fit_encoder("power").blocks == ()


def test_plain_cox_says_that_it_has_no_use_for_blocks():
    with pytest.warns(qs.TrainingWarning, match="only the method 'penalised-cox' has penalties"):
        qs.fit_reference(cohorts.cohort(), blocks={"both": ["age", "arm"]})
