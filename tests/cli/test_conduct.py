"""How every command behaves: help, failures, and care for the user's files."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import qsurv_jax as qs
from qsurv_jax.cli import main
from qsurv_jax.cli.commands import COMMANDS
from qsurv_jax.cli.flags import FITTING
from qsurv_jax.models.keywords import KEYWORDS

ROOT = Path(__file__).parents[2]


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(qs, "fit", lambda **_: pytest.fail("training began"))


def test_help_and_version_load_nothing_heavy():
    script = f"""
import sys
from qsurv_jax.cli import main
for words in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    try:
        main(words)
    except SystemExit as stop:
        assert stop.code == 0
print(sorted(set(sys.modules) & {{"jax", "numpy", "pandas", "sklearn", "matplotlib"}}))
"""
    out = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert out.stdout.startswith("qsurv ") and out.stdout.endswith("\n[]\n")
    assert all(f"Usage: qsurv {name}" in out.stdout for name in COMMANDS)


def test_every_keyword_of_fit_is_a_flag_with_help():
    for_python = {"frame", "backbone", "image_reader", "callback", "optimizer", "init", "reader"}
    assert set(KEYWORDS) ^ {flag.name for flag in FITTING} == for_python | {"devices"}
    assert all(flag.help for flag in FITTING)


def test_the_help_names_every_simulator(qsurv):
    text = qsurv("simulate --help").out
    assert all(name in text for name in qs.SIMULATORS)


def test_only_the_flags_given_reach_the_library(qsurv, csv, cohort, tmp_path, monkeypatch, model):
    calls = []
    monkeypatch.setattr(qs, "fit", lambda **keywords: calls.append(keywords) or model)
    flags = "--hidden 64,32 --patience None --time-points 12 --no-skip --batch-norm"
    flags += " --dropout 0.1 --causes 1,death"
    features = ["--features", 'age, "size, cm"', "--features", "stage"]
    qsurv.prepared.clear()
    result = qsurv("fit", csv(cohort), "--time t --event e --out", tmp_path / "m", flags, features)
    assert result.status == 0 and qsurv.prepared == ["use_all_cores", "use_compilation_cache"]
    assert len(calls[0].pop("frame")) == len(cohort)
    assert calls[0] == {
        "time": "t",
        "event": "e",
        "progress": False,
        "hidden": (64, 32),
        "patience": None,
        "time_points": 12,
        "skip": False,
        "batch_norm": True,
        "dropout": 0.1,
        "causes": [1, "death"],
        "features": ["age", "size, cm", "stage"],
    }


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--hidden 8,x", ["--hidden", "64,64"]),
        ("--patience never", ["--patience", "none"]),
        ("--epochs 0", ["epochs"]),
        ("--method qsruv", ["Did you mean 'qsurv'"]),
        ("--time dyas", ["Did you mean 'days'"]),
        ("--features [bold]x[/]", ["'[bold]x[/]'"]),
        ("--validation absent.csv", ["absent.csv", "no such file"]),
        ("--frozen", ["--image"]),
        ("--method deephit --weight size", ["'deephit' does not support `weight`"]),
    ],
)
def test_bad_flags(fit, cohort, tmp_path, flags, words):
    assert fit(cohort, flags).refused(*words)
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (OSError(28, "No space left on device"), 1, "No space left"),
        (MemoryError(), 1, "Out of memory"),
        (ImportError("Images need the imaging extra"), 1, "imaging extra"),
    ],
)
def test_failures_are_messages(fit, cohort, monkeypatch, error, status, message):
    def fail(**_):
        raise error

    monkeypatch.setattr(qs, "fit", fail)
    result = fit(cohort)
    assert result.status == status and message in result.err.splitlines()[-1]


def test_control_characters_are_spelt_out(qsurv, saved, tmp_path):
    result = qsurv("predict", saved, tmp_path / "\x1b[2Jgone.csv", "--median")
    assert result.refused("\\x1b[2Jgone.csv") and "\x1b" not in result.err


@pytest.mark.usefixtures("no_training")
def test_a_bad_destination_is_refused_before_training(fit, cohort, csv, tmp_path):
    file = csv(cohort)
    before = file.read_bytes()
    assert fit(file, "--out", file).refused("left as it is")
    assert fit(file, "--out", tmp_path).refused("left as it is")
    assert fit(file, "--out", file / "model").refused("is not a folder")
    assert fit(file, "--checkpoint", tmp_path / "model" / "state").refused("the model alone")
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


@pytest.mark.usefixtures("no_training")
def test_an_output_never_replaces_an_input(qsurv, saved, cohort, csv, tmp_path):
    file, other = csv(cohort), csv(cohort, "other.csv")
    before = file.read_bytes()
    (tmp_path / "link.csv").symlink_to(file)
    outcome = "--time days --event died"
    for out in (file, tmp_path / "link.csv", tmp_path / "absent" / ".." / file.name):
        for command in (
            ("predict", saved, file, "--median"),
            ("evaluate", saved, file),
            ("compare", file, outcome),
            ("report", file, outcome),
            ("report", other, outcome, "--validation", file),
            ("report", saved, other, "--training", file),
        ):
            assert qsurv(*command, "--out", out).refused("is an input")
    assert qsurv("predict", saved, file, "--median --out", saved / "out.csv").refused("is an input")
    assert qsurv("simulate gamma --out", tmp_path).refused("not an ordinary file")
    assert file.read_bytes() == before


def test_a_closed_pipe_is_quiet(monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w")) as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        with pytest.raises(SystemExit) as stop:
            main(["simulate", "crossing"])
    assert stop.value.code == 141 and capsys.readouterr().err == ""
