"""What a function's code reads and does, and which callables belong to a library."""

from __future__ import annotations

import dis
import functools
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# These see that a tracer is no float, or act outside the function, so a trace would differ.
IMPURE = [
    "isinstance", "type", "hasattr", "callable", "print", "open", "input", "id", "str", "repr",
    "format", "isscalar", "isreal", "iscomplexobj", "load", "loadtxt", "genfromtxt", "fromfile",
    "save", "savetxt",
]  # fmt: skip
# These reach values by names that the bytecode does not show.
REFLECTIVE = (getattr, eval, exec, globals, vars, __import__)


class Summary(NamedTuple):
    """What the code of a function, and of the functions inside it, refers to.

    `effect` is empty, or says how it acts outside itself.
    """

    names: tuple[str, ...]
    attributes: frozenset[str]
    catches: bool
    effect: str


@functools.lru_cache(maxsize=1024)
def summarise(code: types.CodeType) -> Summary:
    """Read a function's bytecode."""
    steps = list(_instructions(code))
    effects = (
        f"it {'imports' if step.opname == 'IMPORT_NAME' else 'assigns to'} {step.argval!r}"
        for step in steps
        if step.opname in ("STORE_GLOBAL", "STORE_ATTR", "IMPORT_NAME")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
    )
    loads = ("LOAD_ATTR", "LOAD_METHOD")
    return Summary(
        tuple(dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL")),
        frozenset(step.argval for step in steps if step.opname in loads),
        _catches(steps),
        next(effects, ""),
    )


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _catches(steps: list[dis.Instruction]) -> bool:
    """Tell whether there is an exception handler other than that of a with statement."""
    return any(
        step.opname == "PUSH_EXC_INFO" and after.opname != "WITH_EXCEPT_START"
        for step, after in itertools.pairwise(steps)
    )


def is_library(value: Any) -> bool:
    """Tell whether this is a function or class of numpy, math or Python itself."""
    if is_special(value):
        return True
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    if not callable(value) or isinstance(value, types.MethodType | np.vectorize):
        return False
    home = getattr(value, "__module__", None) or ""
    known = home.partition(".")[0] in ("numpy", "math", "builtins", "_operator", "_functools")
    return known and hasattr(value, "__name__") and "random" not in home


def is_special(value: Any) -> bool:
    """Tell whether this is a function of scipy.special."""
    is_function = isinstance(value, np.ufunc | types.FunctionType)
    return is_function and getattr(sys.modules.get("scipy.special"), value.__name__, 0) is value


def is_numeric(module: types.ModuleType) -> bool:
    """Tell whether a module is numpy's or math, whose members nobody changes."""
    return module.__name__.partition(".")[0] in ("numpy", "math")


def is_scipy(function: Any) -> bool:
    """Tell whether a function is scipy's, whose insides need plain numbers."""
    return (function.__module__ or "").partition(".")[0] == "scipy"
