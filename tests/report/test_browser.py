"""The page as a real browser lays it out."""

import re
import shutil

import pytest

from tests.analysis.known import cohort, known, true_hazard

PHONE, PRINTED_WIDTH = 360, 680
"""In CSS pixels; the second is A4 less its margins."""
OVERFLOWING = """() => [...document.querySelectorAll('main *:not(svg *)')].filter(each => {
    const box = each.getBoundingClientRect();
    const spills = each.matches('td, th') && each.scrollWidth > each.clientWidth + 1;
    return spills || box.right > document.documentElement.clientWidth + 1;
}).map(each => each.outerHTML.slice(0, 120))"""
SMALLEST_TEXT = """() => Math.min(...[...document.querySelectorAll('svg text')].map(each => {
    const {a, b} = each.getScreenCTM();
    return parseFloat(getComputedStyle(each).fontSize) * Math.hypot(a, b);
}))"""


@pytest.fixture
def tab():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
        yield browser.new_page(viewport={"width": PHONE, "height": 700})
        browser.close()


def test_it_reads_on_a_phone_saves_its_files_and_prints_on_a4(tab, report, tmp_path):
    frame = cohort().rename(columns={"noise": "a_very_long_name_of_a_column_" * 3})
    page = report(known(frame[:200], true_hazard), frame, subgroup="arm", title="W" * 60, time_unit="months")
    faults, requests = [], []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(page.path.as_uri())
    assert not tab.get_by_text("Was K large enough?").is_visible()

    with tab.expect_download() as download:
        tab.locator('a[download="r-calibration.svg"]').click()
    assert download.value.path().read_bytes() == page.files["r-calibration.svg"]

    sheets = re.findall(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)\]", tab.pdf(prefer_css_page_size=True))
    assert 2 <= len(sheets) <= 5
    assert all([float(side) for side in sheet] == pytest.approx([595.3, 841.9], abs=1) for sheet in sheets)

    tab.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert tab.evaluate(OVERFLOWING) == [] and tab.evaluate(SMALLEST_TEXT) >= 8
    for media, width in (("screen", 800), ("print", PRINTED_WIDTH)):
        tab.emulate_media(media=media)
        tab.set_viewport_size({"width": width, "height": 700})
        assert tab.evaluate(OVERFLOWING) == []
    assert not faults and [url for url in requests if not url.startswith("data:")] == [page.path.as_uri()]
