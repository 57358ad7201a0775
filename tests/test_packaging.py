"""The built wheel, installed and used away from the checkout."""

import os
import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder

import qsurv_jax as qs

ROOT = Path(__file__).parents[1]
TINY = "--preset paper --hidden 8 --rank 2 --time-width 4 --batch-size 64 --learning-rate 0.02 --epochs 10"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    [built] = WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path_factory.mktemp("dist")), versions=["standard"]
    )
    return built


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for path in (ROOT / "qsurv_jax").rglob("*") if path.is_file())
    assert names == {
        path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc" and path.name[0] != "."
    }
    assert {"qsurv_jax/__init__.pyi", "qsurv_jax/training/__init__.pyi", "qsurv_jax/py.typed"} <= names
    assert any(name.startswith("qsurv_jax/report/") and ".html" in name for name in names)


def test_the_installed_command_fits_and_predicts(wheel, tmp_path):
    site = tmp_path / "site"
    install = "-m pip install --quiet --no-deps --no-index --no-compile --disable-pip-version-check --target"
    subprocess.run([sys.executable, *install.split(), site, wheel], check=True)

    # With -S no .pth file is read, so an editable install of the checkout is out of sight.
    dependencies = {str(Path(find_spec(name).origin).parents[1]) for name in ("jax", "numpy", "typer")}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *dependencies])}

    def python(*words, **variables):
        command = [sys.executable, "-S", *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    where = "import importlib.util as u; print(u.find_spec('qsurv_jax').origin, u.find_spec('data_prep'))"
    assert python("-c", where).stdout == f"{site / 'qsurv_jax' / '__init__.py'} None\n"
    qsurv = site / "bin" / "qsurv"
    assert python("-m", "qsurv_jax", "--version").stdout == f"qsurv {Path(wheel).name.split('-')[1]}\n"

    cohort = qs.simulate("crossing", 600)
    qs.write_table(cohort, tmp_path / "cohort.csv")
    fit = f"fit cohort.csv --time time --event event --out model {TINY}".split()
    assert "Fitted on 600 rows" in python(qsurv, *fit, QSURV_CACHE=str(tmp_path / "cache")).stdout

    unwritable = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cohort.csv" / "cache")}
    done = python(qsurv, "predict", "model", "cohort.csv", "--times", "0.5,1", **unwritable)
    assert "compiles afresh" in done.stderr
    (tmp_path / "predicted.csv").write_text(done.stdout)
    predicted, truth = pd.read_csv(tmp_path / "predicted.csv"), qs.SIMULATORS["crossing"]
    assert np.abs(predicted.to_numpy() - truth.survival(cohort, [0.5, 1])).mean() < 0.1
