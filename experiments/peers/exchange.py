"""Call a function in a fresh process of any Python. Values travel through scratch files."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
Values = dict[str, Any]


def call(
    python: str | Path,
    function: str,
    arguments: Values,
    environment: Mapping[str, str] | None = None,
    folder: Path = ROOT,
) -> Values:
    """The dictionary that `module:function` returns, with the clock time at which it was `launched`.

    Arguments and answers are arrays or JSON values.

    Raises:
        ChildProcessError: With the end of the process's output, if it fails.
    """
    # A virtual environment's Python is a link, so its path must not be resolved.
    program = Path(python).absolute() if os.sep in str(python) else python
    with TemporaryDirectory(prefix="qsurv-exchange-") as scratch:
        _write(Path(scratch, "arguments"), arguments)
        command = [str(program), "-m", "experiments.peers.exchange", function, scratch]
        launched = time.time()
        ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if ended.returncode:
            status = f"{function} ended with status {ended.returncode} under {python}"
            raise ChildProcessError(f"{status}:\n{ended.stderr[-2000:].strip()}")
        return _read(Path(scratch, "answer")) | {"launched": launched}


def _write(stem: Path, values: Values) -> None:
    arrays: Values = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    np.savez(stem.with_suffix(".npz"), **arrays)
    rest = {name: value for name, value in values.items() if name not in arrays}
    stem.with_suffix(".json").write_text(json.dumps(rest), encoding="utf-8")


def _read(stem: Path) -> Values:
    with np.load(stem.with_suffix(".npz")) as arrays:
        return json.loads(stem.with_suffix(".json").read_bytes()) | dict(arrays)


def _answer(function: str, scratch: str) -> None:
    module, name = function.split(":")
    arguments = _read(Path(scratch, "arguments"))
    _write(Path(scratch, "answer"), getattr(import_module(module), name)(**arguments))


if __name__ == "__main__":
    _answer(*sys.argv[1:])
