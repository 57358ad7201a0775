import gc
import os
import shutil
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_llvm_disable_expensive_passes=true"
)
collect_ignore_glob = ["*reference/*"]  # Those scripts run in the peers' environment.


def pytest_configure(config):
    """Compiling is most of the suite's time, so a run's workers and subprocesses share what they compile."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # XLA aborts at a flag that it does not know, so the newer ones go only to a release that has them.
    known = QUICK_COMPILING if version("jaxlib").startswith("0.10.") else ""
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1 {known}".strip())
    # Workers fill the cores already, and BLAS threads that spin beside them slow every one severalfold.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A full collection searches the millions of objects that imports and traces leave, so make them rare.
    gc.set_threshold(200_000)
    for name in {"JAX_COMPILATION_CACHE_DIR", "QSURV_CACHE"} - os.environ.keys():
        os.environ[name] = tempfile.mkdtemp(prefix="qsurv-tests-")
        config.add_cleanup(partial(shutil.rmtree, os.environ[name], ignore_errors=True))


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data, with `tabular/` and `imaging/` inside. It is never committed."""
    folder = Path(os.environ.get("QSURV_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs third-party data: set QSURV_TEST_DATA to a folder that holds it")
    return folder
