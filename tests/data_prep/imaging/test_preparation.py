import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qsurv_jax as qs
from data_prep.imaging import find_cohorts, preparation, prepare, true_survival
from data_prep.imaging.__main__ import main


@pytest.fixture
def brats(phantoms, tmp_path):
    return Path(shutil.copytree(phantoms / "brats_phantoms", tmp_path / "data"))


def edit_table(folder, old, new):
    table = next(folder.rglob("survival_info.csv"))
    table.write_text(table.read_text().replace(old, new, 1))


@pytest.mark.parametrize("name", ["covid", "kits"])
def test_headers_not_names_are_the_guide(phantoms, cohorts, tmp_path, name):
    flat = tmp_path / "disk" / "all in [one]"
    flat.mkdir(parents=True)
    files = [path for path in sorted((phantoms / f"{name}_phantoms").rglob("*")) if path.is_file()]
    for number, path in zip(np.random.default_rng(0).permutation(len(files)), files, strict=True):
        shutil.copy(path, flat / {".dcm": f"1.2.{number}", ".csv": "table.csv"}.get(path.suffix, path.name))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "link").symlink_to(tmp_path / "disk")
    (flat / "loop").symlink_to(tmp_path / "data")
    (flat / "broken.dcm").write_bytes(b"")
    assert find_cohorts(tmp_path / "data") == [name]
    with pytest.warns(qs.DataWarning, match="broken.dcm"):
        assert (
            prepare(name, tmp_path / "data", tmp_path / "out", size=64).fingerprint
            == cohorts[name].fingerprint
        )


def test_reused_until_the_size_source_or_files_change(brats):
    def state(size=8):
        cohort = prepare("brats", brats, brats / "out", size=size)
        return (cohort.folder / "prepared.json").stat().st_mtime_ns, cohort.fingerprint

    first = state()
    assert state() == first
    for change in (
        lambda: next(brats.rglob("*.array_record*")).write_bytes(b""),
        next(brats.rglob("*.nii")).touch,
    ):
        before = state()
        change()
        assert state()[0] != before[0] and state()[1] == first[1]
    assert state(size=9)[1] != first[1]
    edit_table(brats, "ALIVE (", "ALIVE (1")
    assert state()[1] != first[1]


def test_an_interrupted_rebuild_keeps_the_old_cohort(brats, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    old = prepare("brats", brats, tmp_path / "out", size=8)
    monkeypatch.setattr(preparation, "draw_contact_sheet", interrupt)
    with pytest.raises(KeyboardInterrupt):
        prepare("brats", brats, tmp_path / "out", size=9)
    assert old.read(0).shape == (8, 8, 1)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["brats"]


def test_bad_rows_are_listed_and_an_unmarked_download_is_not_a_phantom(brats, tmp_path):
    next(brats.rglob("PHANTOMS.json")).unlink()
    edit_table(brats, "\n", "\nBraTS20_Training_001,50,7,NA\nBraTS20_Training_077,50,unknown,NA\n")
    cohort = prepare("brats", brats, tmp_path / "out", size=8)
    reasons = cohort.skipped.set_index("patient")["reason"]
    assert "conflicting" in reasons["BraTS20_Training_001"] and "'unknown'" in reasons["BraTS20_Training_077"]
    assert not cohort.phantom and cohort.title == "BraTS 2020"
    with pytest.raises(qs.InputError, match="unknown"):
        true_survival(cohort, cohort.frame, [1])


def test_refusals(brats, tmp_path):
    with pytest.raises(qs.InputError, match="no folder"):
        find_cohorts(tmp_path / "absent")
    with pytest.raises(qs.InputError, match="no clinical file of C4KC-KiTS"):
        prepare("kits", brats, tmp_path / "out")
    (tmp_path / "brats").mkdir()
    table = Path(shutil.copy(next(brats.rglob("*.csv")), tmp_path / "brats"))
    with pytest.raises(qs.InputError, match="not a prepared cohort"):
        prepare("brats", brats, tmp_path)
    with pytest.raises(qs.InputError, match="keep phantoms apart"):
        prepare("brats", tmp_path, tmp_path / "out")
    with pytest.raises(qs.InputError, match=r"No patient.*no FLAIR volume \(9\)"):
        prepare("brats", table.parent, tmp_path / "out")


def test_records_are_read_by_threads_and_after_pickling(cohorts):
    cohort = pickle.loads(pickle.dumps(cohorts["covid"]))
    records = np.random.default_rng(0).integers(0, 8, 200)
    with ThreadPoolExecutor(8) as pool:
        images = list(pool.map(cohort.read, records))
    assert_array_equal(images, np.array([cohorts["covid"].read(record) for record in range(8)])[records])
    with pytest.raises(qs.InputError, match="no record 8"):
        cohort.read(8)


def test_the_command_says_what_is_missing(tmp_path, capsys):
    assert main([str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert "survival_info.csv" in capsys.readouterr().err


OFFLINE = """
import os, sys

def stop_before_any_connection(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        os._exit(99)

sys.addaudithook(stop_before_any_connection)
from data_prep.imaging.__main__ import main
assert main() == 0
assert not {"tensorflow", "gcsfs"} & set(sys.modules)
"""


def test_the_command_needs_neither_network_nor_tensorflow(brats, tmp_path):
    command = [sys.executable, "-c", OFFLINE, brats, "--out", tmp_path / "out", "--size", "8"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith("Phantoms in the BraTS 2020 layout: 8 patients, 7 deaths, 2 skipped")
    assert qs.images.read_image(tmp_path / "out/brats/contact_sheet.png").std() > 0.1
