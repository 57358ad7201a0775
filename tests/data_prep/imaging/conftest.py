import pytest

from data_prep.imaging import find_cohorts, prepare, write_phantoms


@pytest.fixture(scope="session")
def phantoms(tmp_path_factory):
    """Eight patients of each cohort. Tests must not change these files."""
    return write_phantoms(tmp_path_factory.mktemp("phantoms"), patients=8)


@pytest.fixture(scope="session")
def cohorts(phantoms, tmp_path_factory):
    out = tmp_path_factory.mktemp("prepared")
    return {name: prepare(name, phantoms, out, size=64) for name in find_cohorts(phantoms)}
