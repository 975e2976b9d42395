"""Find the plant that a command line names."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from ..hypergraph import ModelError
from ..plants import Plant, as_plant, ecp220, van_der_pol

_BUILT_IN = {"van_der_pol": van_der_pol, "ecp220": ecp220}


def load_plant(
    name: str, states: int | None, inputs: int | None, params: Sequence[float] | None
) -> Plant:
    """Return a built-in plant, or the user's own from "module:name" or "file.py:name"."""
    found: Any = _BUILT_IN.get(name) or _look_up(name)
    if inspect.isroutine(found) or inspect.isclass(found):
        found = found if _takes(found, 2) or _takes(found, 3) else _make(found, name)
    # A state-space object of another library is callable too, but is no f(x, u).
    if callable(found) and not isinstance(found, Plant) and not hasattr(found, "A"):
        return _from_function(found, name, states, inputs, params)
    plant = as_plant(found)
    for option, given, size in (
        ("states", states, plant.n_states),
        ("inputs", inputs, plant.n_inputs),
    ):
        if given not in (None, size):
            raise ModelError(f"--{option} is {given}, but {name} has {size}")
    if params is not None:
        plant.params = params
    return plant


def _from_function(
    function: Any, name: str, states: int | None, inputs: int | None, params: Any
) -> Plant:
    if states is None or inputs is None:
        raise ModelError(f"{name} is a plain function, so give its sizes: --states and --inputs")
    if params is None and not _takes(function, 2) and _takes(function, 3):
        raise ModelError(f"{name} takes (x, u, p), so give the values of p with --params")
    return Plant(function, states, inputs, params=params)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _make(factory: Callable[[], Any], name: str) -> Any:
    if not _takes(factory, 0):
        raise ModelError(
            f"{name} must take (x, u) or (x, u, p), or take nothing and return a Plant"
        )
    try:
        return factory()
    except Exception as error:
        raise ModelError(f"{name}() raised {type(error).__name__}: {error}") from error


def _look_up(name: str) -> Any:
    source, _, attribute = name.rpartition(":")
    if not source or not attribute:
        raise ModelError(f"PLANT must be {', '.join(_BUILT_IN)} or module:name, not {name!r}")
    try:
        module = _import(source)
    except (Exception, SystemExit) as error:
        raise ModelError(f"cannot import {source!r}: {type(error).__name__}: {error}") from error
    try:
        return attrgetter(attribute)(module)
    except AttributeError:
        raise ModelError(f"{source} has no {attribute!r}") from None


def _import(source: str) -> ModuleType:
    file = Path(source if source.endswith(".py") else f"{source}.py").absolute()
    folder = str(file.parent)
    sys.path.insert(0, folder)
    try:
        if source.endswith(".py") or file.is_file():
            return _run_file(file)
        return importlib.import_module(source)
    finally:
        # From here on, the user's files must not shadow the libraries that we import later.
        sys.path.remove(folder)
        sys.path.append(folder)


def _run_file(file: Path) -> ModuleType:
    """Import a file under a name of its own, since a loaded module may have taken its name."""
    spec = importlib.util.spec_from_file_location(f"_hyperocp_user_{file.stem}", file)
    if spec is None or spec.loader is None:
        raise ImportError(f"{file.name} is no Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
