"""MkDocs hooks for the pages that are not Markdown in docs/: the README, notebooks and the API reference."""

import inspect
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import qsurv_jax as qs

ROOT = Path(__file__).parents[2]
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")

# The page of a top-level name is that of the innermost package or module here that holds its definition.
PAGE_OF_MODULE = {
    "training": "Fitting",
    "evaluation": "Fitting",
    "models": "Fitting",
    "models.model": "Models",
    "models.predictor": "Models",
    "analysis": "Analysis",
    "report": "Analysis",
    "calculator": "Analysis",
    "benchmarking": "Analysis",
    "core": "Functional",
    "core.outcome": "Data",
}
OTHER_NAMES = "Data"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources = {"index.md": ROOT / "README.md"}
    sources |= {path.with_suffix(".md").name: path for path in (ROOT / "docs").glob("*.ipynb")}
    for page in files.documentation_pages():
        sources[page.src_uri] = ROOT / "docs" / page.src_uri
        files.remove(page)

    contents: dict[str, str | bytes] = dict(_api_pages())
    addresses = {path: name for name, path in sources.items()}
    for name, path in sources.items():
        contents[name] = _relinked(path, addresses, contents)
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def _relinked(source: Path, addresses: dict[Path, str], contents: dict[str, str | bytes]) -> str:
    """A page whose links lead within the site. Linked files from outside docs/ are added to `contents`."""

    def address(link: re.Match[str]) -> str:
        target = Path(posixpath.normpath(source.parent / link[0]))
        if target in addresses:
            return addresses[target]
        if target.is_relative_to(ROOT / "docs"):
            return target.relative_to(ROOT / "docs").as_posix()
        if not target.is_file():
            return link[0]  # MkDocs reports it.
        copy = f"checkout/{target.relative_to(ROOT).as_posix().lstrip('.')}.txt"
        contents[copy] = target.read_bytes()
        return copy

    if source.suffix != ".ipynb":
        return RELATIVE_LINK.sub(address, source.read_text(encoding="utf-8"))
    cells = [
        f"```python\n{cell.source}\n```"
        if cell.cell_type == "code"
        else RELATIVE_LINK.sub(address, cell.source)
        for cell in nbformat.read(source, as_version=4).cells
    ]
    cells.insert(1, f"To run it and see its output, [download the notebook]({source.name}).")
    return "\n\n".join(cells)


def _api_pages() -> Iterator[tuple[str, str]]:
    entries = defaultdict(list)
    for name in _functions_first(qs):
        member = getattr(qs, name)
        if inspect.ismodule(member):
            summary = inspect.cleandoc(member.__doc__ or "").partition("\n\n")[0]
            listed = [_entry(member.__name__, each, f"qs.{name}") for each in _functions_first(member)]
            yield f"api/{name}.md", "\n\n".join([f"# qs.{name}", summary, *listed])
        else:
            entries[_page_of(member)].append(_entry(qs.__name__, name, "qs"))
    for title, listed in entries.items():
        yield f"api/{title.lower()}.md", "\n\n".join([f"# {title}", *listed])


def _page_of(member: object) -> str:
    module = getattr(member, "__module__", "").removeprefix("qsurv_jax.")
    while module and module not in PAGE_OF_MODULE:
        module = module.rpartition(".")[0]
    return PAGE_OF_MODULE.get(module, OTHER_NAMES)


def _functions_first(module: object) -> list[str]:
    return sorted(vars(module)["__all__"], key=lambda name: (name[0].isupper(), name))


def _entry(module: str, name: str, shown_module: str) -> str:
    options = {
        "heading": f"{shown_module}.{name}",
        "toc_label": name,
        "inherited_members": name == "Model",  # Its curves are Predictor's, but readers look for them here.
    }
    return f"::: {module}.{name}\n    options: {json.dumps(options)}"
