"""Blocks and inputs in the analyses: each is one thing, and what it adds is measured on held-out rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from tests.analysis.known import known

GENES, NOISE = ["a", "b", "c"], ["u", "v"]
BLOCKS = {"genes": GENES, "noise": NOISE}
QUICK = {"folds": 3, "bootstrap": 30, "progress": False}


def cohort(rows=450, seed=0):
    """The log hazard is half of age plus the gene `a`, of which the vector `copy` is a near copy."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 6)), columns=["age", *GENES, *NOISE])
    frame["copy"] = list(frame[["a"]].to_numpy() + 0.05 * random.normal(size=(rows, 2)))
    death, censoring = (
        random.exponential(np.exp(-0.5 * frame["age"] - frame["a"])),
        random.uniform(0, 8, rows),
    )
    return frame.assign(time=np.minimum(death, censoring), event=death <= censoring)


TABLE = cohort().drop(columns="copy")


def hazard(frame, t):
    return np.exp((0.5 * frame["age"] + frame["a"] - frame["b"]).to_numpy()) + 0 * t


def test_a_block_is_permuted_whole_and_its_columns_can_be_asked_for():
    frame = TABLE.assign(b=0.8 * TABLE["a"] + 0.6 * TABLE["b"])
    model = known(frame, hazard, method="penalised-cox", blocks=BLOCKS)
    whole = qs.importance(model, frame, [1]).iloc[0]
    assert list(whole.index) == ["age", "genes", "noise"]
    assert_allclose(
        whole, [0.5 * frame["age"].std(), (frame["a"] - frame["b"]).std(), 0], rtol=0.1, atol=1e-9
    )
    single = qs.importance(model, frame, [1], columns=["A", "genes"]).iloc[0]
    assert_allclose(single, [frame["a"].std(), whole["genes"]], rtol=0.1)
    with pytest.raises(qs.InputError, match="'genes' is a block"):
        qs.hazard_ratio(model, frame, "genes")


def test_a_block_is_one_player_and_a_named_column_leaves_it():
    model = known(TABLE, hazard, method="penalised-cox", blocks=BLOCKS)
    row = TABLE[:1]

    def value(fixed):
        return -np.expm1(-hazard(TABLE.assign(**row.iloc[0][fixed]), 0)).mean()

    genes = (value(GENES) - value([]) + value([*GENES, "age"]) - value(["age"])) / 2
    found = qs.explain(model, row, [1], cohort=TABLE, samples=4000).contributions.iloc[0]
    assert list(found.index) == ["age", "genes", "noise"]
    assert_allclose(found[["genes", "noise"]], [genes, 0], atol=0.01)
    split = qs.explain(
        model, row, [1], cohort=TABLE, columns=["c", "genes"], samples=4000
    ).contributions.iloc[0]
    assert_allclose(split[["c", "genes"]], [0, genes], atol=0.01)


def test_a_block_with_a_covariates_name_is_told_from_it():
    cox = qs.fit_reference(cohort(), method="penalised-cox", blocks={"age": GENES, "copy": NOISE})
    assert list(qs.importance(cox, cohort(), [1])) == ["age", "age (block)", "copy (block)", "copy"]


@pytest.fixture(scope="module")
def gains():
    return qs.added_value(cohort(), blocks=BLOCKS, **QUICK).xs("full", level="horizon").sort_index()


def test_a_block_adds_to_the_clinical_columns_but_not_to_its_copy(gains):
    concordance, brier = (gains.xs(metric, level="metric") for metric in ("concordance", "brier"))
    for name in ("genes", "copy"):
        assert concordance["lower"][name, "clinical"] > 0.05 and brier["upper"][name, "clinical"] < 0
        assert abs(concordance["difference"][name, "all others"]) < 0.01
    assert concordance["difference"]["noise"].abs().max() < 0.015
    assert_allclose(gains["with"] - gains["without"], gains["difference"], atol=1e-12)
    assert ((gains["lower"] <= gains["upper"]).all()) and gains.attrs["clinical"] == ["age"]


def test_its_scores_are_those_of_separate_comparisons(gains):
    def scores(features, **keywords):
        table = qs.compare(cohort(), methods=[], features=features, **QUICK | {"bootstrap": 0}, **keywords)
        return table["estimate"]["penalised-cox", "full", "concordance"]

    found = gains.loc["genes", "clinical", "concordance"]
    expected = [scores(["age"]), scores(["age", *GENES], blocks={"genes": GENES})]
    assert_allclose(found[["without", "with"]], expected, atol=1e-9)


def test_an_input_that_cox_cannot_read_is_named():
    frame = cohort(150).assign(photo="never read.png")
    with pytest.warns(qs.DataWarning, match="cannot read 'photo'"):
        table = qs.added_value(frame, image="photo", inputs="copy", **QUICK | {"bootstrap": 0})
    assert set(table.index.get_level_values("block")) == {"copy"}
    with pytest.warns(qs.DataWarning, match="cannot read 'photo', and"):
        table = qs.compare(frame, methods=[], image="photo", inputs="copy", **QUICK | {"bootstrap": 0})
    assert set(table["note"]["penalised-cox"]) == {"without photo"}


def test_refusals():
    with pytest.raises(qs.InputError, match="nothing to add"):
        qs.added_value(TABLE)
    with pytest.raises(qs.InputError, match="'copy' holds arrays"):
        qs.adjusted_effect(cohort().assign(arm=np.arange(450) % 2), treatment="arm", times=[1])
