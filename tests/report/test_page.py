from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import qsurv_jax as qs
from qsurv_jax.analysis import groups
from qsurv_jax.report import figures
from tests.analysis.known import COMPETING, cohort, competing, competing_hazard, known, true_hazard

FRAME = cohort()
TRAIN, TEST = FRAME[:300], FRAME[300:]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.parts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.parts.append(data)


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "RESAMPLES", 5)

    def write(model, frame, **keywords):
        return Page(
            qs.write_report(model, frame, tmp_path / "new" / "r.html", **{"bootstrap": 10} | keywords)
        )

    return write


def test_the_page_is_complete_self_contained_and_keeps_names_as_text(report):
    name, before = "_<i>$血\\x$</i>", matplotlib.rcParams.copy()
    frame = FRAME.rename(columns={"noise": name})
    model = known(frame[:300], true_hazard, lambda rows, t: true_hazard(rows, t) * 1.1)
    page = report(model, frame, title="<u>Trial</u>")
    assert dict.__eq__(matplotlib.rcParams, before)
    assert not {"i", "u", "script", "img"} & set(page.tags)
    assert page.parts.count(name) == 2  # In the table of covariates, and in a legend.
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.tags.count("svg") == 8
    assert page.text.count("Rows: ") == page.tags.count("figure") + 1
    for words in (
        "<u>Trial</u>",
        "Those 300 rows are set aside",
        "the 100 held-out rows",
        "K = 15 was large",
    ):
        assert words in page.text
    assert "from Penalised Cox" in page.text
    for each in (model, *(qs.fit_reference(frame[:300], method=name) for name in ("cox", "penalised-cox"))):
        assert f"{each.evaluate(frame[300:])['concordance']['full']:.3f}" in page.text


def test_training_rows_are_never_called_held_out(report):
    wavy = known(TEST, lambda rows, t: true_hazard(rows, t) * (1.1 + np.sin(9 * t)), settings={"nodes": 2})
    page = report(wavy, TEST)
    assert "Training rows: these results are optimistic" in page.text
    assert "held-out" not in page.text.lower()
    assert "K = 2 was not large enough" in page.text


def test_without_the_training_table_cox_is_missing_and_the_page_says_why(report):
    page = report(known(TRAIN, true_hazard, settings={"method": "coxtime"}), TEST)
    assert "Cox is not shown, as it needs the rows of the fit" in page.text
    assert "from Kaplan-Meier" in page.text
    assert "CoxTime is better" in page.text
    assert "no K to check" in page.text


def test_entry_paths_weights_and_causes_combine(report):
    train, test = competing(100), competing(60, seed=5)
    page = report(known(train, competing_hazard, **COMPETING), test, training=train)
    for words in (
        "Aalen-Johansen",
        "Incidence, cause relapse",
        "Cause death",
        "Subjects 100 60",
        "Total weight",
    ):
        assert words in page.text


@pytest.mark.parametrize("frame", [TEST[:1], TEST[TEST["event"] == 0][:3]], ids=["one row", "no events"])
def test_a_tiny_table_gets_a_page_with_warnings(report, frame):
    page = report(known(TRAIN, true_hazard), frame, training=TRAIN)
    assert "Every score and interval here is rough" in page.text
    assert "Concordance is NaN" in page.text
    assert "nan" not in page.text.split()


def test_a_failure_leaves_the_old_page(tmp_path, monkeypatch):
    model, path = known(TRAIN, true_hazard), tmp_path / "r.html"
    path.write_text("old")
    with pytest.raises(qs.InputError, match="is a folder"):
        qs.write_report(model, TEST, tmp_path)
    monkeypatch.setattr(figures, "svg", None)
    with pytest.raises(TypeError):
        qs.write_report(model, TEST, path, bootstrap=0)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("r.html", "old")]
