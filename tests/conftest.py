import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data, with `tabular/` and `imaging/` inside. It is never committed."""
    folder = Path(os.environ.get("QSURV_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs third-party data: set QSURV_TEST_DATA to a folder that holds it")
    return folder
