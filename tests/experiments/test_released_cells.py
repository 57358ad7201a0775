"""Cells that released code stored. Never regenerate or edit them.

`saved/first-release` is from commit eccd30c and `saved/second-release` from d3f4a7f. Both call themselves
0.1.0, but their default settings differ. Each ran the two commands of `run`.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from experiments.defaults import __main__ as defaults
from experiments.simulation import __main__ as simulation
from experiments.sweep import Cell, Store
from qsurv_jax.benchmarking import cells

SAVED = Path(__file__).with_name("saved")
FILES = sorted(SAVED.glob("*/*/cells/*.json"))
STUDIES = {
    "simulation": (simulation, "--families weibull --methods qsurv"),
    "defaults": (defaults, "--parts simulation --datasets weibull"),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a study on a copy of a release's results. Any fit fails, and so gives the exit status 1."""
    monkeypatch.setattr("experiments.sweep.study.start", lambda *_, **__: None)
    monkeypatch.setattr("qsurv_jax.models.fit.fit_all", lambda *_, **__: 1 / 0)

    def run(release, study):
        shutil.copytree(SAVED / release, tmp_path, dirs_exist_ok=True)
        module, arguments = STUDIES[study]
        return module.main(["--out", str(tmp_path), "--seeds", "1", "--epochs", "1", *arguments.split()])

    return run


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
@pytest.mark.parametrize("release", ["first-release", "second-release"])
def test_a_released_cell_is_reported_without_a_fit(run, tmp_path, monkeypatch, release, version):
    """A release that changes results or defaults ends this, and moves its cases to the tests below."""
    monkeypatch.setattr(cells, "VERSION", version)
    study = "simulation"
    assert run(release, study) == 0
    (stored,) = Store(SAVED / release / study / "cells").read_all()
    (table,) = tmp_path.glob(f"{study}/*/scores.csv")
    reported = pd.read_csv(table).set_index("metric")["value"].dropna()
    assert "hazard" in reported
    assert reported.to_dict() == pytest.approx(
        {name: stored.result["scores"][name] for name in reported.index}
    )
    assert Store(tmp_path / study / "cells").read_all() == [stored]


@pytest.mark.parametrize("release", ["first-release", "second-release"])
def test_a_cell_of_other_defaults_is_not_reused(run, release):
    assert run(release, "defaults") == 1


def test_a_cell_of_an_interpolated_reference_is_not_reused(monkeypatch):
    monkeypatch.setattr(cells, "VERSION", "0.2.0")
    assert len(Cell("gbsg", "qsurv", 0).reusable_keys) == 2
    assert len(Cell("gbsg", "cox", 0).reusable_keys) == 1


def test_a_new_default_model_retires_cells_though_its_settings_are_the_same(monkeypatch):
    before = cells.defaults_digest()
    monkeypatch.setattr(cells, "DEFAULT_MODEL", cells.DEFAULT_MODEL + 1)
    assert cells.defaults_digest() != before


def test_a_release_without_a_rule_reuses_nothing(run, monkeypatch):
    monkeypatch.setattr(cells, "VERSION", "99.0")
    assert run("second-release", "simulation") == 1


@pytest.mark.parametrize("file", FILES, ids=lambda file: "/".join(file.parts[-4:-2]))
def test_every_cell_can_be_read_whole_by_any_release(file, monkeypatch):
    monkeypatch.setattr(cells, "VERSION", "99.0")
    monkeypatch.setattr(cells, "FORMAT", 99)
    record = json.loads(file.read_text())
    assert Store(file.parent).read_all() == [(1, file.stem, Cell(**record["cell"]), record["result"])]


def test_a_released_cells_figure_and_checkpoints_are_found(tmp_path):
    (stored,) = Store(SAVED / "second-release/simulation/cells").read_all()
    store = Store(tmp_path)
    assert store.scratch(stored.cell) == store.path(stored.cell, ".scratch")
    figure, checkpoints = (tmp_path / f"{stored.key}{suffix}" for suffix in (".png", ".scratch"))
    figure.touch()
    checkpoints.mkdir()
    assert store.find(stored.cell, ".png") == figure
    assert store.scratch(stored.cell) == checkpoints
    store.write(stored.cell, {})
    assert not checkpoints.exists()


def test_this_releases_result_comes_first_and_replaces_no_other(tmp_path):
    shutil.copytree(SAVED / "second-release/simulation/cells", tmp_path, dirs_exist_ok=True)
    store = Store(tmp_path)
    (stored,) = store.read_all()
    store.write(stored.cell, {"scores": {}})
    (tmp_path / "damaged.json").write_text("{")
    assert store.read(stored.cell) == {"scores": {}}
    assert stored in store.read_all() and len(store.read_all()) == 2


def test_the_defaults_digest_follows_a_value_at_one_size(monkeypatch):
    before = cells.defaults_digest()
    choose = cells.choose_settings

    def changed(preset, given, size):
        settings = choose(preset, given, size)
        return replace(settings, ensemble=2) if size.rows > 500_000 else settings

    monkeypatch.setattr(cells, "choose_settings", changed)
    assert cells.defaults_digest() != before
