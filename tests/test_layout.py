"""The package list is whole, and no modules import each other in a circle."""

import ast
import graphlib
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("hypergraph", "solvers", "plants", "controllers", "benchmarks")
FILES = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]


def test_a_wheel_holds_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(("hyperocp", *path.parent.relative_to(ROOT).parts)) for path in FILES}
    assert set(listed) == found


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                choices = base / f"{alias.name}.py", base / alias.name / "__init__.py"
                choices += base.with_suffix(".py"), base / "__init__.py"
                yield next(choice for choice in choices if choice.exists())


def test_no_import_circles():
    imports = {path: set(imported_by(path)) - {path} for path in FILES}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(FILES)
