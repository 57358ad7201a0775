import runpy
import signal
import socket
from dataclasses import replace
from pathlib import Path

import fsspec
import pytest

from experiments.sweep import Cell, Store

TOY = Path(__file__).with_name("toy_study.py")


@pytest.fixture
def sweep(monkeypatch):
    """Run the toy study in this process, as if on two devices, leaving JAX as it is."""
    monkeypatch.setattr("experiments.sweep.study.start", lambda *_, **__: None)
    monkeypatch.setattr("jax.local_device_count", lambda: 2)
    main = runpy.run_path(str(TOY))["main"]
    return lambda out, *arguments: main(["--out", str(out), *arguments])


@pytest.fixture
def uninterrupted(sweep, tmp_path):
    assert sweep(tmp_path / "whole") == 0
    found = tables(tmp_path / "whole")
    assert len(found) == 4
    return found


def tables(out):
    return {str(path.relative_to(out)): path.read_text("utf-8") for path in out.glob("toy/toy-*/*")}


def computed(out, index=0):
    """The cells computed since the last look."""
    log = out / f"log-{index}"
    cells = log.read_text().replace("\n", ";").split(";")[:-1] if log.exists() else []
    log.unlink(missing_ok=True)
    return cells


def test_batches_differ_only_by_seed_and_methods_come_together(sweep, tmp_path):
    sweep(tmp_path)
    assert (tmp_path / "log-0").read_text().splitlines()[:2] == [
        "gbsg, mdn, seed 0;gbsg, mdn, seed 1",
        "gbsg, mdn, seed 2",
    ]
    assert [cell.split(", ")[1] for cell in computed(tmp_path)] == ["mdn"] * 6 + ["qsurv"] * 6


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_sweep_resumes_to_the_same_tables(sweep, launch, uninterrupted, tmp_path, stop):
    process = launch(TOY, "--out", tmp_path, TOY_HANG="gbsg, qsurv, seed 2")
    assert "hanging\n" in process.stdout
    process.send_signal(stop)
    assert process.wait(60) == -stop
    assert len(computed(tmp_path)) == 9 and not tables(tmp_path)
    assert len(list(tmp_path.glob("toy/cells/*.scratch"))) == 1

    assert sweep(tmp_path) == 0
    assert len(computed(tmp_path)) == 4
    assert tables(tmp_path) == uninterrupted
    assert not list(tmp_path.glob("toy/cells/*.scratch"))


def test_shards_cover_every_cell_once(sweep, uninterrupted, tmp_path):
    for shard in (4, 0, 2, 1, 3):
        assert not tables(tmp_path)
        assert sweep(tmp_path, "--shard", f"{shard}/5") == 0
    assert len(cells := computed(tmp_path)) == len(set(cells)) == 12
    assert tables(tmp_path) == uninterrupted


def test_two_processes_give_the_tables_of_one(launch, uninterrupted, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = ["--distributed", "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--hosts", 2]
    # With the devices named too, JAX has nothing left to ask a cluster for.
    processes = [launch(TOY, "--out", tmp_path, *job, "--index", i, JAX_LOCAL_DEVICE_IDS="0") for i in (0, 1)]
    said = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], said
    assert ["Results are in" in text for text in said] == [True, False]
    first, second = computed(tmp_path, 0), computed(tmp_path, 1)
    assert len(first) == len(second) == 6 and not set(first) & set(second)
    assert tables(tmp_path) == uninterrupted


def test_a_failed_cell_is_reported_alone_and_retried(sweep, uninterrupted, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TOY_FAIL", "gbsg, mdn, seed 0")
    assert sweep(tmp_path) == 1
    assert "Failed: gbsg, mdn, seed 0" in capsys.readouterr().err
    assert "this cell is broken" in next(tmp_path.glob("toy/cells/*.error")).read_text()
    for name, text in tables(tmp_path).items():
        assert name.endswith(".csv") or ("1 of 12 cells are missing: gbsg mdn (1)" in text and " n=2" in text)

    computed(tmp_path)
    monkeypatch.delenv("TOY_FAIL")
    assert sweep(tmp_path) == 0
    assert computed(tmp_path) == ["gbsg, mdn, seed 0"]
    assert tables(tmp_path) == uninterrupted and not list(tmp_path.glob("toy/cells/*.error"))


def test_budgets_share_cells_only_when_they_can_and_never_tables(sweep, tmp_path):
    sweep(tmp_path, "--methods", "qsurv", "--seeds", "2")
    first = tables(tmp_path)
    assert len(computed(tmp_path)) == 4
    sweep(tmp_path)
    assert len(computed(tmp_path)) == 8
    sweep(tmp_path, "--epochs", "2")
    assert len(computed(tmp_path)) == 12
    assert first.items() < tables(tmp_path).items() and len(tables(tmp_path)) == 12


def test_tables_only_fits_nothing_and_marks_the_gaps(sweep, tmp_path):
    sweep(tmp_path, "--methods", "qsurv")
    computed(tmp_path)
    assert sweep(tmp_path, "--tables-only") == 0
    assert not computed(tmp_path)
    assert any("| MDN | missing | missing |" in text for text in tables(tmp_path).values())


def test_a_damaged_or_foreign_file_is_not_a_result(tmp_path):
    store, cell = Store(tmp_path), Cell("gbsg", "qsurv", 0, {"trials": 3}, "digest")
    store.write(cell, {"score": 0.5})
    assert store.read(cell) == {"score": 0.5}
    assert store.read(replace(cell, data="another")) is None
    text = store.path(cell).read_text()
    for bad in (text[:-5], "[]", text.replace('"format": ', '"format": 9')):
        store.path(cell).write_text(bad)
        assert store.read(cell) is None


@pytest.mark.parametrize("bad", ["--shard 2/2", "--shard 1", "--seeds 0", "--methods qsrv", "--hosts 2"])
def test_bad_options_are_refused(sweep, tmp_path, bad, capsys):
    with pytest.raises(SystemExit, match="2"):
        sweep(tmp_path, *bad.split())
    assert bad.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_a_sweep_on_a_bucket_gives_the_same_tables_and_resumes(sweep, uninterrupted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bucket, system = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    assert sweep(bucket) == 0
    monkeypatch.delattr(Store, "write")
    assert sweep(bucket) == 0
    found = {name.split("/", 2)[2]: system.read_text(name) for name in system.glob(f"{bucket}/toy/toy-*/*")}
    assert found == uninterrupted and not (tmp_path / "memory:").exists()
