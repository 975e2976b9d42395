"""A digest of all that decides an entry point's machine code."""

import functools
import hashlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_type_hints

import llvmlite
import numpy as np

from .dialect import Compiled
from .machine_code import processor
from .records import Struct

_COMPILER_FILES = ("compiler.py", "lowering.py", "machine_code.py")
_LIBRARIES = ("math", "numpy")


def digest(function: Callable[..., Any]) -> str:
    """Cover the compiler, the processor, and each function, struct and constant that is reached.

    Functions count by their bytecode, so an edit to a comment or to other code costs nothing.
    """
    found: dict[Any, str] = {}
    pending: list[Any] = [function]
    while pending:
        item = pending.pop()
        if item not in found:
            found[item], reached = _describe(item)
            pending += reached
    return hashlib.sha256(repr([_tools(), *found.values()]).encode()).hexdigest()[:24]


@functools.cache
def _tools() -> str:
    numba = importlib.util.find_spec("numba")
    assert numba is not None and numba.origin is not None
    paths = [Path(__file__).with_name(name) for name in _COMPILER_FILES]
    paths.append(Path(numba.origin).with_name("_version.py"))
    files = [_file_digest(str(path)) for path in paths]
    return repr([sys.implementation.cache_tag, llvmlite.__version__, processor(), files])


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _describe(item: Any) -> tuple[str, list[Any]]:
    """Return a text for a function or a struct, and the functions and structs that it uses."""
    reached: list[Any] = []
    if isinstance(item, type):
        facts: list[Any] = [item.__module__, item.__name__]
        values = dict(item.fields)  # type: ignore[attr-defined]
    else:
        facts = [_bytecode(item.__code__, item.__doc__), item.__defaults__, vars(item)]
        values = get_type_hints(item) | dict(_outer_values(item))
    facts += [(name, _text(value, reached)) for name, value in values.items()]
    return repr(facts), reached


def _bytecode(code: types.CodeType, docstring: str | None) -> list[Any]:
    constants = [
        _bytecode(value, None) if isinstance(value, types.CodeType) else value
        for value in code.co_consts
        if docstring is None or value != docstring
    ]
    return [code.co_name, code.co_code, code.co_names, code.co_varnames, constants]


def _outer_values(function: Any) -> Iterator[tuple[str, Any]]:
    """Yield the globals and closure variables that a function may read."""
    names = function.__code__.co_names
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        yield f"global {name}", value
        if isinstance(value, types.ModuleType) and value.__name__ not in _LIBRARIES:
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        yield f"closure {name}", cell.cell_contents


def _text(value: Any, reached: list[Any]) -> str:
    if isinstance(value, Compiled):
        reached.append(value.function)
        return f"{value.function.__module__}.{value.function.__name__}"
    if isinstance(value, type) and issubclass(value, Struct):
        reached.append(value)
    elif isinstance(value, np.ndarray):
        return repr((value.dtype, value.tolist()))
    elif isinstance(value, types.ModuleType):
        return value.__name__
    elif isinstance(inner := getattr(value, "__wrapped__", value), types.FunctionType):
        # An intrinsic runs as Python, and may use anything in its file.
        return inner.__name__ + _file_digest(inner.__code__.co_filename)
    text = repr(value)
    # The names of attributes may match unrelated globals, whose text differs from run to run.
    return type(value).__name__ if " at 0x" in text else text
