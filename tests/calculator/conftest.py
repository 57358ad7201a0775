import os
import shutil

import pytest

import qsurv_jax as qs
from tests.calculator.clinic import CAUSES, QUICK, clinic, in_wards, one_cause, with_state


@pytest.fixture(scope="session")
def competing():
    """The default model with causes, strata and limits. Its barely trained network is made to count."""
    model = qs.fit(clinic(), **CAUSES, strata="centre", intervals=4, **QUICK)
    return with_state(model, network_weight=0.7)


@pytest.fixture(scope="session")
def levelled():
    """The default model with a heap of events and a frailty, and with its hazard levelled off."""
    model = qs.fit(in_wards(one_cause()), "years", frailty="ward", **QUICK)
    return with_state(model, network_weight=0.7, tail_weight=1.0)


@pytest.fixture(scope="module")
def browser():
    missing = pytest.fail if os.environ.get("QSURV_TEST_BROWSER") else pytest.skip
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("needs `pip install playwright`")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        missing("needs Chromium on the PATH")
    with sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield driver.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a model's calculator. The page must raise no error, break no policy and make no request."""
    tab = browser.new_page()
    path = tmp_path / "calculator.html"
    faults = []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("request", lambda request: request.url in (path.as_uri(), "data:,") or faults.append(request.url))

    def open_calculator(model, **keywords):
        qs.write_calculator(model, path, **keywords)
        tab.goto(path.as_uri())
        return tab

    yield open_calculator
    tab.close()
    assert not faults
