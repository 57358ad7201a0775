"""Offline: the files and wheels here are made up, and pip is replaced or confined to a local folder."""

import hashlib
import io
import lzma
import os
import pickle
import subprocess
import sys
import urllib.error
import urllib.request
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import qsurv_jax as qs
from data_prep.tabular import COHORTS, load_cohort, load_raw
from data_prep.tabular.__main__ import main
from qsurv_jax.datasets import checks, paper, sources


def made_up(cohort):
    """Eight rows, of which the paper's filter drops the first; four events remain."""
    table = pd.DataFrame({name: np.arange(8) / 4 + 1 for name in (*cohort.continuous, "unused")})
    for name, levels in cohort.categorical.items():
        table[name] = np.resize(levels, 8)
    table[cohort.time] = cohort.after + np.arange(8.0)
    table[cohort.event] = np.arange(8) % 2
    table.loc[3, cohort.continuous[0]] = np.nan
    return table.assign(**({cohort.exam: 1} if cohort.exam else {}))


def pickled(table):
    """As pandas 2 pickled it, with text as objects."""
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude=["number", "bool"]), object))
    return pickle.dumps(table.set_axis(table.columns.astype(object), axis=1), protocol=5)


def publish(name, table, folder):
    """Write the publisher's file, traps included, and return the wheel's form of the same table."""
    path, packed = folder / COHORTS[name].files[0], io.BytesIO()
    if name == "metabric":
        x = table[[f"x{i}" for i in range(9)]].astype("float32")
        time, event = table["duration"].astype("float32"), table["event"].astype("int32")
        with h5py.File(path, "w") as file:
            for group, rows in {"test": slice(5, 8), "train": slice(5)}.items():
                for key, values in {"x": x, "t": time, "e": event}.items():
                    file[f"{group}/{key}"] = values.to_numpy()[rows]
        x.assign(duration=time, event=event).to_feather(packed)
    elif name in ("nwtco", "flchain"):
        text = table.to_csv(index_label="rownames")
        path.write_text(text.replace("True", "TRUE").replace("False", "FALSE"))
        packed.write(lzma.compress(pickled(table.reset_index(names="rownames"))))
    elif name == "support2":
        table = table.set_axis(range(1, 9))
        path.write_text(table.to_csv(index_label=False, float_format="%8.2f"))
        table.to_csv(packed, index_label="sno")
    else:
        table.to_csv(path, index=False)
        table.to_csv(packed, index=False)
    return packed.getvalue()


@pytest.fixture
def index(tmp_path, monkeypatch):
    """An empty folder that is pip's only source, and an empty cache."""
    folder = tmp_path / "index"
    folder.mkdir()
    monkeypatch.setenv("QSURV_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(folder))
    monkeypatch.delenv("QSURV_DATA", raising=False)

    def unreachable(*_, **__):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr(urllib.request, "urlopen", unreachable)
    return folder


@pytest.fixture
def downloads(index, monkeypatch):
    """Stand in for pip, which takes a second to start, and record its commands."""
    commands = []

    def run(command, **_):
        commands.append(command)
        wheels = list(index.glob(f"{command[-1].replace('-', '_').replace('==', '-')}-*.whl"))
        for wheel in wheels:
            Path(command[command.index("--dest") + 1], wheel.name).write_bytes(wheel.read_bytes())
        return subprocess.CompletedProcess(command, 0 if wheels else 1, "", "Retrying\nERROR: no network\n")

    monkeypatch.setattr(subprocess, "run", run)
    return commands


@pytest.fixture
def small(tmp_path, index, monkeypatch):
    """Shrink one cohort to a made-up table, as a file in `tmp_path` and a wheel in the index."""

    def shrink(name, table=None, **counts):
        cohort = COHORTS[name]
        wheel = index / cohort.wheel.cached.name
        info = wheel.name.removesuffix("-py3-none-any.whl") + ".dist-info"
        with zipfile.ZipFile(wheel, "w") as archive:
            archive.writestr(
                cohort.member, publish(name, made_up(cohort) if table is None else table, tmp_path)
            )
            archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
            archive.writestr(
                f"{info}/METADATA",
                f"Metadata-Version: 2.1\nName: {cohort.wheel.project}\nVersion: {cohort.wheel.version}\n"
                "Requires-Dist: numpy<1\n",
            )
        pinned = replace(cohort.wheel, sha256=hashlib.sha256(wheel.read_bytes()).hexdigest())
        cohort = replace(cohort, wheel=pinned, **{"raw_rows": 8, "rows": 7, "events": 4, **counts})
        monkeypatch.setattr(paper, "COHORTS", {**COHORTS, name: cohort})
        with suppress(ValueError):  # A spoilt table has no digest.
            table = paper._select(cohort, paper.read_published(tmp_path / cohort.files[0]))
            monkeypatch.setitem(checks.HASHES, name, checks.digest(table))
        return cohort

    return shrink


@pytest.mark.parametrize("name", COHORTS)
def test_file_and_wheel_give_the_same_table(name, small, downloads, tmp_path):
    cohort = small(name)
    table, raw = load_cohort(name, tmp_path), load_raw(name, tmp_path)
    assert not downloads
    assert_frame_equal(table, load_cohort(name), check_exact=True)
    assert_frame_equal(raw, load_raw(name, tmp_path / "absent"), check_exact=True)
    assert len(downloads) == 1
    assert "--only-binary=:all:" in downloads[0]

    assert list(table) == [*cohort.continuous, *cohort.categorical, "time", "event"]
    assert table["time"].tolist() == [cohort.after + step for step in range(1, 8)]
    assert table[cohort.continuous[0]].isna().sum() == 1
    assert len(raw) == 8
    for column, levels in cohort.categorical.items():
        assert tuple(table[column].cat.categories) == levels
        assert table[column].tolist() == list(np.resize(levels, 8)[1:])


def test_pip_itself_fetches_the_wheel_without_its_dependencies(small):
    cohort = small("gbsg")
    assert len(load_cohort("gbsg")) == 7
    assert list(cohort.wheel.cached.parent.iterdir()) == [cohort.wheel.cached]


def test_framingham_keeps_the_first_exam_and_gives_non_smokers_no_cigarettes(small, tmp_path):
    exams = made_up(COHORTS["framingham"]).assign(CIGPDAY=np.nan, PERIOD=[1, 1, 1, 1, 1, 2, 3, 2])
    small("framingham", exams, rows=4, events=2)
    np.testing.assert_array_equal(load_cohort("framingham", tmp_path)["CIGPDAY"], [np.nan, 0, np.nan, 0])
    assert load_raw("framingham", tmp_path)["CIGPDAY"].isna().sum() == 8


def test_support2_is_read_from_its_zip_in_a_subfolder(small, downloads, tmp_path):
    small("support2")
    (tmp_path / "data/tabular").mkdir(parents=True)
    with zipfile.ZipFile(tmp_path / "data/tabular/support2csv.zip", "w") as archive:
        archive.write(tmp_path / "support2.csv", "support2.csv")
        archive.writestr("__MACOSX/._support2.csv", "")
    assert_frame_equal(load_cohort("support2", tmp_path / "data"), load_cohort("support2", tmp_path))
    assert not downloads


def test_a_wheel_with_another_hash_is_neither_read_nor_cached(small, downloads, index, monkeypatch):
    cohort = small("nwtco")
    with zipfile.ZipFile(index / cohort.wheel.cached.name, "a") as archive:
        archive.writestr("extra", "")
    monkeypatch.setattr(paper, "read_member", lambda *_: pytest.fail("read"))
    with pytest.raises(qs.InputError, match="SHA-256"):
        load_cohort("nwtco")
    assert not cohort.wheel.cached.exists()


def test_without_pip_the_publishers_file_is_downloaded_once(small, downloads, index, tmp_path, monkeypatch):
    cohort = small("gbsg")
    (index / cohort.wheel.cached.name).unlink()
    content, asked = (tmp_path / "gbsg2.csv").read_bytes(), []

    def urlopen(url, timeout):
        asked.append(url)
        return type("Response", (io.BytesIO,), {"length": 0})(content)

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    monkeypatch.setitem(checks.HASHES, "tabular/gbsg2.csv", sources.sha256(content))
    for _ in range(2):
        assert_frame_equal(load_cohort("gbsg"), load_cohort("gbsg", tmp_path))
    assert asked == [cohort.origin] and len(downloads) == 1


def test_a_wheel_in_the_folder_needs_no_download(small, downloads, index):
    small("nwtco")
    assert len(load_cohort("nwtco", index)) == 7 and not downloads


def test_one_changed_value_is_refused(small, tmp_path):
    small("gbsg")
    path = tmp_path / "gbsg2.csv"
    path.write_text(path.read_text().replace("2.75", "2.76", 1))
    with pytest.raises(qs.InputError, match="values are not the published ones"):
        load_cohort("gbsg", tmp_path)


def test_a_pickle_is_parsed_and_nothing_in_it_is_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    table = pd.DataFrame({"x": [1.5, 2.5], "n": [1, 2], "text": np.array(["a", "b"], object)})
    assert paper.read_member("t.pickle", pickled(table)).to_dict() == table.to_dict()
    with pytest.raises(ValueError, match="no part of a plain table"):
        paper.read_member("t.pickle", pickled(table.assign(text=MakesFolder())))
    assert not (tmp_path / "ran").exists()


def test_a_damaged_cache_is_mended(small, downloads):
    cached = small("gbsg").wheel.cached
    table, whole = load_cohort("gbsg"), cached.read_bytes()
    cached.write_bytes(whole[:100])
    assert_frame_equal(load_cohort("gbsg"), table)
    assert cached.read_bytes() == whole


@pytest.mark.parametrize("name", COHORTS)
def test_with_no_source_the_error_says_what_to_get_and_where_to_put_it(name, downloads, tmp_path):
    with pytest.raises(qs.InputError, match="no network") as caught:
        load_cohort(name, tmp_path / "mine")
    for fact in (COHORTS[name].origin, COHORTS[name].files[-1], str(tmp_path / "mine")):
        assert fact in str(caught.value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.drop(columns="cens"), "lacks the columns cens"),
        (lambda table: table[:5], "5 rows, not 8"),
        (lambda table: table.assign(cens=1 - table["cens"]), "7 rows and 3 events, not 7 and 4"),
        (lambda table: table.assign(cens=[0, 1, "dead", 1] * 2), "'cens'.* but row 3 has 'dead'"),
        (lambda table: table.replace({"tgrade": {"II": "2"}}), "'tgrade'.*row 2 has '2'"),
        (lambda table: table.assign(age="old"), "'age' should hold numbers"),
    ],
)
def test_a_wrong_file_is_refused(spoil, message, small, tmp_path):
    small("gbsg", spoil(made_up(COHORTS["gbsg"])))
    with pytest.raises(qs.InputError, match=rf"gbsg2\.csv.*{message}.*Replace it"):
        load_cohort("gbsg", tmp_path)


@pytest.mark.parametrize("name", ["gbsg", "metabric", "support2"])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"\xff\xfe\x00\x80"])
def test_a_failed_download_is_refused(name, content, downloads, tmp_path):
    (tmp_path / COHORTS[name].files[-1]).write_bytes(content)
    with pytest.raises(qs.InputError, match="cannot be read as"):
        load_raw(name, tmp_path)


def test_a_file_is_not_a_folder(downloads):
    with pytest.raises(qs.InputError, match="Give the folder"):
        load_cohort("gbsg", __file__)


def test_missing_h5py_is_named(small, tmp_path, monkeypatch):
    small("metabric")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        load_cohort("metabric", tmp_path)


def test_command_writes_what_it_can_and_reports_the_rest(small, downloads, tmp_path, capsys):
    small("gbsg")
    out = tmp_path / "out"
    assert main(["gbsg", "--data", str(tmp_path), "--out", str(out)]) == 0
    assert main(["gbgs", "nwtco", "gbsg", "--data", str(tmp_path), "--out", str(out)]) == 1
    assert [path.name for path in out.iterdir()] == ["gbsg.csv"]
    assert pd.read_csv(out / "gbsg.csv").to_csv() == load_cohort("gbsg", tmp_path).to_csv()
    errors = capsys.readouterr().err
    assert "Unknown cohort 'gbgs'" in errors
    assert f"save it as {tmp_path}/tabular/nwtco.csv" in errors


def test_command_never_overwrites_the_publishers_files(small, tmp_path):
    small("nwtco")
    with pytest.raises(SystemExit):
        main(["nwtco", "--data", str(tmp_path), "--out", str(tmp_path)])
    assert len(load_raw("nwtco", tmp_path)) == 8
