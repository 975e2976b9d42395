"""What MkDocs needs to make a site of Markdown that is written to be read in the repository.

The README becomes the home page. The gallery and the reference are generated.
"""

import html
import importlib
import json
import posixpath
import re
import shutil
import tempfile
from pathlib import Path

import gallery
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("controllers", "plants", "solvers", "hypergraph", "hypergraph.sparsity")
# Code comes first, so that what looks like a link inside it stays as it is.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`]*`|(!?)\[([^\]\[]*)\]\((?!\w+:|#)([^)\s]+)\)", re.S)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_sources = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Lay the source out as it is installed, which is how mkdocstrings looks for it."""
    for package in {name.partition(".")[0] for name in PACKAGES}:
        shutil.copytree(
            ROOT / package,
            Path(_sources.name, "hyperocp", package),
            ignore=shutil.ignore_patterns("__pycache__"),
            dirs_exist_ok=True,
        )
    Path(_sources.name, "hyperocp", "__init__.py").touch()
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_sources.name]


@event_priority(100)
def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the home page, the reference and the gallery."""
    made: dict[str, str | bytes] = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    made |= {f"reference/{package}.md": _reference(package) for package in PACKAGES}
    made |= {f"gallery/{name}": data for name, data in gallery.files(ROOT / "examples").items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def _reference(package: str) -> str:
    module = f"hyperocp.{package}"
    names = sorted(importlib.import_module(module).__all__, key=str.lower)
    return "\n\n".join([f"# {module}", *(f"::: {module}.{name}" for name in names)])


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn links within the repository into links within the site."""
    name = page.file.src_uri
    if "/" in name:
        return markdown
    if name == "api.md":
        markdown = _linked_to_reference(markdown)
    folder = "" if name == "index.md" else "docs"
    return _CODE_OR_LINK.sub(lambda match: _relinked(match, folder), markdown)


def _relinked(match: re.Match[str], folder: str) -> str:
    image, text, target = match.groups()
    if target is None:
        return match[0]
    path, mark, anchor = target.partition("#")
    path = posixpath.normpath(posixpath.join(folder, path))
    if path.startswith("docs/"):
        path = path.removeprefix("docs/")
    elif path == "README.md":
        path = "index.md"
    elif path == "examples":
        path = "gallery/index.md"
    elif path.startswith("examples/"):
        path = f"gallery/{Path(path).stem}.md"
    elif (ROOT / path).exists():
        return text  # The site does not hold the source.
    else:
        raise PluginError(f"the link to {target} leads to no file")
    return f"{image}[{text}]({path}{mark}{anchor})"


def _linked_to_reference(markdown: str) -> str:
    """Link each public name in the first column of a table."""
    homes = {
        name: f"hyperocp.{package}.{name}"
        for package in PACKAGES
        for name in importlib.import_module(f"hyperocp.{package}").__all__
    }

    def linked(name: re.Match[str]) -> str:
        return f"[{name[0]}][{homes[name[1]]}]" if name[1] in homes else name[0]

    return re.sub(r"(?m)^\|[^|]*", lambda cell: re.sub(r"`(\w+)`", linked, cell[0]), markdown)


def on_page_content(content: str, **_: object) -> str:
    """Write formulas as MathML, which browsers draw with no script from another host."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)


def on_post_build(config: MkDocsConfig) -> None:
    """Let the search work without a server, where a page may load scripts but fetch nothing."""
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text(encoding="utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", encoding="utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / "search/offline.js").write_text(
        'if (location.protocol === "file:") Worker = class extends Worker {'
        f" constructor() {{ super(URL.createObjectURL(new Blob([{source}]))) }} }}",
        encoding="utf-8",
    )
