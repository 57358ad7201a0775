"""Which columns form blocks, and how little is said of their thousands of columns."""

import json

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax._base.diagnostics import collect
from qsurv_jax.io.encoding.encoder import Encoder

CLINICAL = ["age", "sex", "stage_t", "stage_n"]


def named(pattern, count):
    return [pattern.format(index) for index in range(count)]


def symbols(count):
    """Names with nothing in common."""
    return ["".join(chr(65 + index // 26**place % 26) for place in range(3)) for index in range(count)]


def table(names, rows=4):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, len(names))), columns=names)


def sizes(names, blocks=None):
    groups = Encoder.fit(table(names), names, blocks=blocks).groups
    return {block: len(columns) for block, columns in groups.items()}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([f"{gene}_rnaseq" for gene in symbols(60)] + named("TP{}_mut", 12), {"rnaseq": 60, "mut": 12}),
        (named("gene_{}", 40) + named("PC{}", 50), {"gene": 40, "PC": 50}),
        (named("ENSG{:011}.7", 40), {"ENSG": 40}),
        (
            named("g{}_rna", 90) + named("g{}_cnv", 20) + named("g{}_mut", 10),
            {"rna": 90, "cnv": 20, "mut": 10},
        ),
        (named("rna_g{}_z", 40) + named("cnv_g{}_z", 30), {"rna": 40, "cnv": 30}),
        (named("ZNF{}_rna", 40) + [f"{gene}_rna" for gene in symbols(40)], {"rna": 80}),
        (list(range(40)), {"numbered": 40}),
        (named("lab_{}", 25) + named("dx_{}", 20), {}),
        (named("ZNF{}", 35) + symbols(400), {}),
    ],
)
def test_blocks_are_found_from_names(names, expected):
    assert sizes(CLINICAL + names) == sizes([*reversed(names), *CLINICAL]) == expected


def test_named_blocks_replace_those_that_would_be_found():
    names = CLINICAL + named("gene_{}", 40)
    assert sizes(names, {"stage": "stage_*", "few": ["GENE_1", "gene_3*"]}) == {"stage": 2, "few": 12}
    assert sizes(names, {}) == sizes(names, False) == {}


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"a": ["agee"]}, "In the block 'a': The table has no column 'agee'. Did you mean 'age'"),
        ({"a": ["age", "AGE"]}, "In the block 'a': Column 'age' is asked for twice"),
        ({"a": "stage_*", "b": "stage_n"}, "puts 'stage_n' in 'b' and also in another block, 'a'"),
        ({"a": "*_mut"}, r"No column's name matches '\*_mut'"),
        ({"a": []}, "has no columns"),
        ({1: ["age"]}, "name must be text"),
        (["age"], "must map each block's name to its columns"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(qs.InputError, match=message):
        sizes(CLINICAL, blocks)


def test_a_block_of_no_covariates_is_warned_of():
    with pytest.warns(qs.DataWarning, match="'stage' is not used"):
        assert Encoder.fit(table(CLINICAL), ["age"], blocks={"stage": "stage_*"}).groups == {}


def test_a_block_has_every_input_of_its_columns_and_is_stored():
    frame = pd.DataFrame({"a": [1, 2, None], "age": [5, 6, 7], "b": ["u", "v", "w"], "c": 1})
    with pytest.warns(qs.DataWarning, match="'c' was dropped"):
        encoder = Encoder.fit(frame, frame.columns, blocks={"assay": ["c", "b", "a"]})
    stored = json.loads(json.dumps(encoder.to_json()))
    loaded = Encoder.from_json(stored)
    assert loaded.groups == {"assay": ("a", "b")}
    assert [(name, columns.tolist()) for name, columns in loaded.blocks] == [("assay", [0, 1, 3, 4, 5])]
    for column in stored["columns"]:
        del column["block"]
    assert Encoder.from_json(stored).blocks == ()


@pytest.fixture(scope="module")
def counts():
    """Skewed counts of 1500 genes, some of them never seen, in 120 patients."""
    random = np.random.default_rng(0)
    means = np.exp(random.normal(2, 3, 1500) + random.normal(size=(120, 1500)))
    frame = pd.DataFrame(random.poisson(means), columns=named("gene_{}", 1500))
    return frame.assign(age=random.normal(60, 9, 120), time=random.exponential(size=120), event=[0, 1] * 60)


@pytest.fixture(scope="module")
def fitted(counts):
    with collect() as found:
        return qs.fit_reference(counts[:60], method="penalised-cox"), found


def test_a_block_is_spoken_of_once(fitted, counts):
    model, [dropped] = fitted
    constant = (counts[:60].nunique() == 1).sum()
    assert dropped.code == "dropped-column" and f"and {constant - 4} more" in dropped.finding
    assert f"The block 'gene' has {1500 - constant:,} column(s)" in model.summary()
    assert len(model.summary().splitlines()) < 8
    assert "in the block 'gene'" in model.describe().action["gene_0"]


def test_new_rows_are_warned_of_only_if_much_of_a_block_is_amiss(fitted, counts):
    new = counts[60:].astype(float)
    fitted[0].survival(new, [1])
    new.iloc[0, :1500] = np.nan
    new.iloc[1, :1500] *= 1000
    with collect() as found:
        fitted[0].survival(new, [1])
    assert [each.code for each in found] == ["unexpected-missing", "out-of-range"]
    assert "in row 61 " in found[1].finding


def test_a_leak_within_a_block_is_still_found(counts):
    frame = counts[[*named("gene_{}", 3), "time", "event"]].assign(gene_9=counts.event)
    with pytest.warns(qs.DataWarning, match="'gene_9' looks like a copy of the outcome"):
        qs.fit_reference(frame, method="penalised-cox", blocks={"rna": "gene_*"})
