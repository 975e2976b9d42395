"""The gallery's pages, from what the scripts in examples/ print and draw."""

import ast
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from mkdocs.exceptions import PluginError

# These come first, and the others by name.
_FEATURED = ("quadrotor_gates", "racing_line", "crossing_traffic")
# A coarser map keeps the build short.
_ARGUMENTS = {"time_map": ["15"]}
_SECONDS = 600


class Example(NamedTuple):
    """A script, what it has printed, and the pictures that it has saved, by their names."""

    script: Path
    printed: str
    pictures: dict[str, bytes]

    @property
    def title(self) -> str:
        """The script's name, in words."""
        return self.script.stem.replace("_", " ").capitalize()

    @property
    def summary(self) -> str:
        """The first line of the script's docstring."""
        docstring = ast.get_docstring(ast.parse(self.script.read_text(encoding="utf-8")))
        return (docstring or "").partition("\n")[0]


def files(folder: Path) -> dict[str, str | bytes]:
    """Run all examples, and return the content of each page and picture by its name."""
    featured = [folder / f"{name}.py" for name in _FEATURED]
    scripts = featured + sorted(set(folder.glob("*.py")) - set(featured))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        examples = list(pool.map(_run, scripts))
    found: dict[str, str | bytes] = {"index.md": _index(examples)}
    for example in examples:
        found |= {f"{example.script.stem}.md": _page(example), **example.pictures}
    return found


def _run(script: Path) -> Example:
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, script, *_ARGUMENTS.get(script.stem, ())],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg"},
            capture_output=True,
            text=True,
            timeout=_SECONDS,
        )
        if done.returncode:
            raise PluginError(f"examples/{script.name} failed:\n{done.stderr}")
        saved = [path for path in sorted(Path(folder).iterdir()) if path.suffix in (".png", ".gif")]
        return Example(script, done.stdout, {path.name: path.read_bytes() for path in saved})


def _page(example: Example) -> str:
    command = " ".join([example.script.name, *_ARGUMENTS.get(example.script.stem, ())])
    parts = [f"# {example.title}", example.summary]
    parts += [f"![{example.title}]({name})" for name in example.pictures]
    parts.append(f"```console\n$ python examples/{command}\n{example.printed}```")
    parts.append(f"```python\n{example.script.read_text(encoding='utf-8')}```")
    return "\n\n".join(parts)


def _index(examples: list[Example]) -> str:
    parts = ["# Gallery", "Each is a script in `examples/`, which ran when this site was built."]
    parts.append('<div class="grid cards" markdown>')
    for example in sorted(examples, key=lambda example: not example.pictures):
        page = f"{example.script.stem}.md"
        pictures = [f"[![{example.title}]({name})]({page})" for name in example.pictures]
        lines = [*pictures[:1], f"**[{example.title}]({page})**", example.summary]
        parts.append("-   " + "\n\n    ".join(lines))
    return "\n\n".join([*parts, "</div>"])
