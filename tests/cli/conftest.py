import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from qsurv_jax.cli import main

# One network shape for every test, since each new one costs seconds to compile.
TINY = "--preset paper --hidden 8 --rank 2 --time-width 4 --batch-size 64 --ensemble 2"
TINY += " --learning-rate 0.02 --epochs 15"


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        table, text = (pd.read_csv(io.StringIO(self.out), dtype=dtype) for dtype in (None, object))
        # Python's own parser reads every digit; that of older pandas does not.
        return table.assign(**{name: text[name].map(float) for name in table.select_dtypes(float)})

    def refused(self, *words):
        """Whether the command failed with a message that has the words, and wrote no result."""
        message = self.err.partition("Error: ")[2]
        assert all(word in message for word in words), self.err
        return self.status != 0 and bool(message) and not self.out


@pytest.fixture(scope="session")
def qsurv():
    """Run the command in this process. Strings are split at spaces; paths and lists are not."""

    def run(*parts):
        words = [
            str(word)
            for part in parts
            for word in (
                part.split() if isinstance(part, str) else part if isinstance(part, list) else [part]
            )
        ]
        out, err = io.StringIO(), io.StringIO()
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
            # These change JAX for the whole process. The packaging test runs them, in a process of its own.
            for name in ("use_all_cores", "use_compilation_cache"):
                patch.setattr(qs.training, name, lambda name=name: run.prepared.append(name))
            with pytest.raises(SystemExit) as stop:
                main(words)
        return Result(stop.value.code, out.getvalue(), err.getvalue())

    run.prepared = []
    return run


@pytest.fixture(scope="session")
def tiny():
    return TINY


@pytest.fixture(scope="session")
def draw():
    """A simulated cohort in which the hazard rises with age."""

    def cohort(rows, seed):
        random = np.random.default_rng(seed)
        age = random.normal(60, 10, rows).round(1)
        failure, censoring = random.exponential(500 * np.exp((60 - age) / 10)), random.uniform(0, 1500, rows)
        return pd.DataFrame(
            {
                "age": age,
                "size": random.gamma(4, 0.5, rows).round(2),
                "stage": random.choice(["I", "II", "étendu"], rows),
                "days": np.ceil(np.minimum(failure, censoring)).astype(int),
                "died": (failure <= censoring).astype(int),
            }
        )

    return cohort


@pytest.fixture
def cohort(draw):
    return draw(257, 0)


@pytest.fixture
def new(draw):
    return draw(80, 1)


@pytest.fixture
def csv(tmp_path):
    def write(frame, name="table.csv", **keywords):
        frame.to_csv(tmp_path / name, **{"index": False} | keywords)
        return tmp_path / name

    return write


@pytest.fixture
def fit(qsurv, csv, tmp_path):
    """Fit a frame or a file into `tmp_path / "model"`."""

    def run(table, *flags):
        file = csv(table, "training.csv") if isinstance(table, pd.DataFrame) else table
        return qsurv("fit", file, "--time days --event died --out", tmp_path / "model", TINY, *flags)

    return run


@pytest.fixture
def curves(fit, qsurv, csv, new, tmp_path):
    """Fit, then predict survival on new rows."""

    def run(table, *flags, times="100,400,900", rows=new):
        result = fit(table, *flags)
        assert result.status == 0, result.err
        return qsurv("predict", tmp_path / "model", csv(rows), "--times", times).table.to_numpy()

    return run


@pytest.fixture(scope="session")
def saved(qsurv, draw, tmp_path_factory):
    """The folder of a model of `cohort`."""
    folder = tmp_path_factory.mktemp("saved")
    draw(257, 0).to_csv(folder / "cohort.csv", index=False)
    result = qsurv("fit", folder / "cohort.csv", "--time days --event died --out", folder / "model", TINY)
    assert result.status == 0, result.err
    return folder / "model"


@pytest.fixture(scope="session")
def model(saved):
    return qs.load(saved)


@pytest.fixture
def clean(model, new):
    """What `curves` gives for the clean cohort."""
    return model.survival(new, [100, 400, 900])
