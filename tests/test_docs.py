"""The docs' Python examples and notebook run, their links lead somewhere, and every page can be found."""

import inspect
import re
import sys
from pathlib import Path

import griffe
import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pytest
import yaml
from nbclient import NotebookClient

import qsurv_jax as qs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    blocks = examples(page)
    if any("data_prep" in block for block in blocks):
        (tmp_path / "data").symlink_to(request.getfixturevalue("real_data"))
    if any("qs.datasets.load" in block for block in blocks):
        monkeypatch.setenv("QSURV_DATA", str(request.getfixturevalue("real_data")))
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks, 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)
    plt.close("all")


def test_notebook_runs(tmp_path, monkeypatch):
    # The kernel is started as `python`, which must be this one.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "docs" / "functional-api.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in notebook.cells[-1].outputs[-1].data


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def listed(entry):
    """The pages under an entry of the site's navigation."""
    if isinstance(entry, str):
        return [entry]
    return [page for each in (entry.values() if isinstance(entry, dict) else entry) for page in listed(each)]


@pytest.mark.parametrize("page", [*PAGES[1:], *(ROOT / "docs").glob("*.ipynb")], ids=lambda page: page.name)
def test_page_is_in_the_navigation_and_the_readme(page):
    navigation = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))["nav"]
    assert listed(navigation).count(page.with_suffix(".md").name) == 1
    assert f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8").partition("## Manual")[2]


def test_every_public_name_and_setting_is_documented():
    api, settings = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "settings.md"))
    assert [name for name in qs.__all__ if f"qs.{name}" not in api] == []
    assert [name for name in vars(qs.Settings()) if f"`{name}`" not in settings] == []


def test_the_api_reference_describes_every_keyword_of_fit():
    extensions = griffe.load_extensions(ROOT / "docs" / "site" / "docstrings.py")
    fit = griffe.load("qsurv_jax.fit", search_paths=[ROOT], extensions=extensions)
    sections = fit.docstring.parse("google", warnings=False)
    lists = [section.value for section in sections if section.kind.value.endswith("parameters")]
    described = {name for entries in lists for entry in entries for name in entry.name.split(", ")}
    assert described == set(inspect.signature(qs.fit).parameters)
