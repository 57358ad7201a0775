import pytest
from pandas.testing import assert_frame_equal

from data_prep.tabular import COHORTS, load_cohort, load_raw
from qsurv_jax.datasets.sources import Wheel


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def skip(wheel):
        pytest.skip("needs the cached wheels: run `python -m data_prep.tabular` once")

    monkeypatch.setattr(Wheel, "_download", skip)


@pytest.mark.parametrize(
    ("name", "published", "rows", "events", "covariates", "missing"),
    [
        ("gbsg", (686, 10), 686, 299, 7, {}),
        ("metabric", (1904, 11), 1903, 1103, 9, {}),
        ("nwtco", (4028, 9), 4028, 571, 3, {}),
        ("flchain", (7874, 11), 7871, 2166, 6, {"creatinine": 1350}),
        ("framingham", (11627, 39), 4273, 996, 18, {}),
        ("support2", (9105, 47), 8967, 6063, 23, {"adlp": 5641, "income": 2982, "race": 42}),
    ],
)
def test_published_counts(real_data, name, published, rows, events, covariates, missing):
    raw, table = load_raw(name, real_data), load_cohort(name, real_data)
    assert raw.shape == published
    assert raw[list(missing)].isna().sum().to_dict() == missing
    assert table.shape == (rows, covariates + 2)
    assert table["event"].sum() == events
    assert table["time"].min() > 0


@pytest.mark.parametrize("name", COHORTS)
@pytest.mark.parametrize("load", [load_raw, load_cohort])
def test_file_and_wheel_give_the_same_table(real_data, name, load):
    assert_frame_equal(load(name), load(name, real_data), check_exact=True, check_index_type=True)
