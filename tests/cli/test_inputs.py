"""Bags in files, vectors and blocks, from the command to the page."""

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qsurv_jax as qs
from qsurv_jax.cli.inputs import declarations
from tests.report.conftest import Page

FLAGS = "--time time --event event --inputs slide=bag:key=tiles --inputs rna --blocks genes=g* --exclude id"
ROWS = 120


@pytest.fixture(scope="module")
def folder(tmp_path_factory, qsurv):
    """A table whose first patient has two slides and whose next ten have none, its page and its model."""
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "slides").mkdir()
    random = np.random.default_rng(0)
    level = random.normal(size=ROWS + 1)
    for number, mean in enumerate(level):
        count = 5 + number % 7
        with h5py.File(folder / f"slides/patient{number}.h5", "w") as file:
            file["tiles"] = random.normal(mean, 1, (count, 4))
            file["other"] = np.zeros(3)
            file["coords"] = 256 * np.column_stack(np.divmod(np.arange(count), 3))
    frame = pd.DataFrame(random.normal(size=(ROWS, 4)), columns=["age", "g1", "g2", "g3"])
    frame["id"] = [f"P{number}" for number in range(ROWS)]
    frame["slide"] = [f"slides/patient{number}.h5" for number in range(ROWS)]
    frame.loc[0, "slide"] += f";slides/patient{ROWS}.h5"
    frame.loc[1:10, "slide"] = None
    frame["rna"] = list(random.normal(size=(ROWS, 3)))
    frame = frame.assign(time=random.exponential(np.exp(-1.5 * level[:ROWS])), event=np.arange(ROWS) % 10 > 0)
    frame.to_parquet(folder / "table.parquet")
    quick = "--test-share 0.4 --no-intervals --bootstrap 20 --epochs 1 --ensemble 1 --out"
    result = qsurv("report", folder / "table.parquet", FLAGS, quick, folder / "r.html")
    assert result.status == 0, result.err
    return folder


def test_the_page_speaks_by_block(folder):
    page = Page(folder / "r.html")
    lacking = page.table("inputs").set_index("Unnamed: 0").map(lambda cell: int(cell.split()[0])).sum(axis=1)
    assert lacking.to_dict() == {
        "genes (a block of 3 columns)": 0,
        "slide (a bag of vectors of 4 numbers)": 10,
        "rna (a vector of 3 numbers)": 0,
    }
    assert "clearly add to all the others: slide." in page.text
    assert "Attention is near uniform" in page.text and "Do not take the regions" in page.text
    assert "g1" not in " ".join(page.table("baseline").iloc[:, 0]) and ".h5" not in page.text
    top = page.table("attention-1")
    assert_allclose(top[["x", "y"]] % 256, 0)
    assert_allclose(top["weight"] * top["instances"], 1, rtol=0.5)


def test_predict_writes_each_instances_weight_and_place(folder, qsurv, monkeypatch):
    out = folder / "attention.csv"
    table = folder / "table.parquet"
    result = qsurv("predict", folder / "r-model", table, "--times 1 --id id --attention", out)
    monkeypatch.chdir(folder)
    model, frame, written = qs.load("r-model"), pd.read_parquet(table), pd.read_csv(out)
    assert_allclose(result.table["survival_1"], model.survival(frame, [1])[:, 0], rtol=1e-6)
    assert_allclose(written["weight"], np.concatenate(model.attention(frame)), rtol=1e-6)
    first = written[written["id"] == "P0"]
    assert first["file"].str.extract(r"(\d+)\.h5")[0].tolist() == ["0"] * 5 + [str(ROWS)] * 6
    assert first["y"].tolist() == [0, 256, 512, 0, 256, 0, 256, 512, 0, 256, 512]
    assert sorted(set(written["row"])) == [1, *range(12, ROWS + 1)]
    assert qsurv("predict", folder / "r-model", table, "--attention", table).refused("is an input")


def test_the_plot_lays_files_side_by_side_and_does_not_stretch_slight_differences(folder, monkeypatch):
    monkeypatch.chdir(folder)
    model, frame = qs.load("r-model"), pd.read_parquet("table.parquet")
    ax = qs.plots.attention(model, frame[:1], ax=Figure().subplots())
    [tiles] = ax.collections
    assert len({tuple(path.vertices[0]) for path in tiles.get_paths()}) == 11
    assert tiles.norm.vmax >= 3 and "near uniform" in ax.get_title("left")
    bars = qs.plots.attention(model, frame[:1].assign(slide=[np.eye(4)]), ax=Figure().subplots())
    assert bars.get_xlabel() == "Instance"
    with pytest.raises(qs.InputError, match="no bag"):
        qs.plots.attention(model, frame[1:2])


def test_compare_gives_the_added_value(folder, qsurv):
    table = qsurv("compare", folder / "table.parquet", FLAGS, "--added-value --folds 2 --bootstrap 0").table
    gains = table.query("metric == 'concordance'").set_index(["block", "added_to"])["difference"]
    assert (gains["slide"] > 0.1).all() and (gains.drop("slide", level="block") < 0.06).all()


def test_declarations_and_their_mistakes(folder, qsurv):
    assert declarations(["a,b=Vector", "c=bag:key=7:sample=9", "d=scan:spacing=1,1,2.5:augment=false"]) == {
        "a": None,
        "b": qs.Vector(),
        "c": qs.Bag(key="7", sample=9),
        "d": qs.Scan(spacing=(1, 1, 2.5), augment=False),
    }
    fit = ["fit", folder / "table.parquet", "--time time --event event --out", folder / "unused"]
    assert qsurv(*fit, "--inputs slide=bags").refused("'bag'")
    assert qsurv(*fit, "--inputs slide=bag:size=3").refused("'sample'")
    assert qsurv(*fit, "--blocks genes").refused("a name and its columns")


def test_benchmark_reads_declared_inputs_from_the_tables_folder(folder, qsurv):
    result = qsurv(
        "benchmark",
        folder / "table.parquet",
        FLAGS,
        "--methods penalised-cox,kaplan-meier --folds 2 --out",
        folder / "b",
    )
    assert result.status == 0, result.err
    scores = pd.read_csv(folder / "b/scores.csv").groupby("entry")["concordance"].mean()
    assert scores["penalised-cox"] > 0.65  # Only the slides tell of the risk.
