"""Freeze a Python function together with the globals, closures and helpers that it reads."""

from __future__ import annotations

import builtins
import ctypes
import functools
import numbers
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .bytecode import IMPURE, REFLECTIVE, is_library, is_numeric, is_scipy, summarise

_INDICES = slice | range | types.EllipsisType


class Opaque:
    """Base of callables that freeze themselves, and that a snapshot leaves alone."""


class Wrapper:
    """Base of callables that only call their `function`, which a snapshot takes instead."""

    function: Callable[..., Any]


@dataclass(eq=False)
class _Frozen:
    """A plain function and the frozen value of each name that it reads."""

    function: types.FunctionType
    names: dict[str, Any] = field(default_factory=dict)
    cells: list[Any] = field(default_factory=list)
    defaults: Any = None
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class _Module:
    """The attributes of a module that one function may read."""

    module: types.ModuleType
    names: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class _Partial:
    """The frozen function, arguments and keyword items of a `functools.partial`."""

    parts: tuple[Any, ...]


@dataclass(eq=False)
class _Library:
    """A function of numpy, math or Python itself."""

    function: Any


def _like(original: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    return original._make(items) if hasattr(original, "_make") else tuple(items)


class Snapshot:
    """What a function computes at this moment.

    Attributes
    ----------
    obstacle : str
        Empty if everything that the function reads could be frozen, or else what could not.
    traceable : bool
        Whether a run on tracers does what a run on floats does.
    needs_python : str
        Empty, or why compiled code of any kind would act differently.
    key : hashable
        Equal for two snapshots without an obstacle only if they compute the same.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.obstacle = self.needs_python = ""
        self.traceable = True
        self._parts: list[Any] = []
        self._seen: dict[Any, _Frozen] = {}
        self._modules: list[tuple[_Module, frozenset[str]]] = []
        self._attributes = self._path = frozenset[str]()
        self._root = self._freeze(function, "", frozenset())
        self._complete_modules()
        self.key = tuple(self._parts)
        del self._seen, self._modules

    @property
    def is_constant(self) -> bool:
        """Whether all that the function reads is frozen here, so that it can never change."""
        return not self.obstacle and not any(isinstance(part, Opaque) for part in self.key)

    def _complete_modules(self) -> None:
        """Freeze what one function may read from a user's module that another hands to it."""
        known = None
        while known != self._attributes:
            known = self._attributes
            for frozen, above in list(self._modules):
                self._fill_module(frozen, known - above, above)

    def rebuild(
        self,
        helper: Callable[[Any], Any] | None = None,
        library: Callable[[Any], Any] | None = None,
    ) -> Callable[..., Any]:
        """Return a copy of the function that reads the frozen values.

        `helper` is applied to it and to each plain function that it reaches, and `library` to
        each array, and each function of numpy, math or Python.
        """
        return _Thaw(helper, library).value(self._root)

    def _block(self, name: str, value: Any) -> Any:
        kind = "bound method" if isinstance(value, types.MethodType) else type(value).__name__
        what = f"it uses {name!r}, of type {kind}" if name else f"it is of type {kind}"
        self.obstacle = self.obstacle or what
        return value

    def _freeze(self, value: Any, name: str, attributes: frozenset[str]) -> Any:
        value = getattr(value, "py_func", value) if hasattr(value, "nopython_signatures") else value
        if value is None or isinstance(value, numbers.Number | np.generic | str | _INDICES):
            self._parts.append(repr(value))
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            self._parts.append((value.dtype.str, value.shape, value.tobytes()))
            copy = value.astype(np.float64) if value.dtype.kind == "f" else value.copy()
            copy.flags.writeable = False
            return copy
        if isinstance(value, tuple):
            self._parts.append((type(value), len(value)))
            return _like(value, [self._freeze(item, name, attributes) for item in value])
        if isinstance(value, types.ModuleType):
            return self._freeze_module(value, attributes)
        if type(value) is functools.partial:
            self._parts.append(functools.partial)
            parts = value.func, value.args, tuple(value.keywords.items())
            return _Partial(self._freeze(parts, name or "an argument of the partial", attributes))
        if isinstance(value, Wrapper) and not attributes & vars(value).keys():
            return self._freeze(value.function, name, attributes)
        if any(value is builtin for builtin in REFLECTIVE):
            return self._block(name, value)
        if isinstance(value, Opaque) or (isinstance(value, type) and issubclass(value, Exception)):
            self._parts.append(value)
            return value
        if isinstance(value, ctypes._CFuncPtr):  # type: ignore[attr-defined]
            # numba calls it by its address.
            self._parts.append((ctypes.cast(value, ctypes.c_void_p).value, value.restype))
            self.traceable = False
            return value
        if is_library(value):
            self._parts.append(value)
            self.traceable &= getattr(value, "__name__", "") not in IMPURE
            return _Library(value)
        if isinstance(value, types.FunctionType) and not is_scipy(value):
            for attribute in attributes & vars(value).keys():
                self._block(f"{name}.{attribute}", vars(value)[attribute])
            return self._freeze_function(value)
        return self._block(name, value)

    def _freeze_module(self, module: types.ModuleType, attributes: frozenset[str]) -> _Module:
        frozen = _Module(module)
        if not is_numeric(module):
            # Below a module, a name that led to it is not followed again, which ends cycles.
            self._modules.append((frozen, self._path))
        self._fill_module(frozen, attributes, self._path)
        if module is np and "random" in attributes:
            self._block("numpy.random", np.random)
        return frozen

    def _fill_module(self, frozen: _Module, names: frozenset[str], above: frozenset[str]) -> None:
        module, outer = frozen.module, self._path
        for name in sorted((names & vars(module).keys()) - frozen.names.keys()):
            self._parts.append((module.__name__, name))
            self._path, label = above | {name}, f"{module.__name__}.{name}"
            frozen.names[name] = self._freeze(vars(module)[name], label, names - {name})
        self._path = outer

    def _freeze_function(self, function: types.FunctionType) -> _Frozen:
        self._parts.append(function.__code__)
        if function in self._seen:
            self._parts.append(list(self._seen).index(function))
            return self._seen[function]
        frozen = self._seen[function] = _Frozen(function)
        names, attributes, catches, effect = summarise(function.__code__)
        self._attributes |= attributes
        if catches:
            self.needs_python = f"{function.__name__} catches exceptions"
        self.obstacle = self.obstacle or effect
        for name in names:
            self._parts.append(name)
            scope = function.__globals__ if name in function.__globals__ else vars(builtins)
            if name in scope:
                frozen.names[name] = self._freeze(scope[name], name, attributes)
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            try:
                frozen.cells.append(self._freeze(cell.cell_contents, name, attributes))
            except ValueError:
                self.obstacle = self.obstacle or f"{name!r} has no value yet"
        frozen.defaults = self._freeze(function.__defaults__, "a default argument", attributes)
        for name, value in (function.__kwdefaults__ or {}).items():
            frozen.keywords[name] = self._freeze(value, name, attributes)
        return frozen


class _Thaw:
    """Turns frozen values back into objects that a function can run with."""

    def __init__(
        self, helper: Callable[[Any], Any] | None, library: Callable[[Any], Any] | None
    ) -> None:
        self._helper, self._library = helper, library
        self._done: dict[_Frozen, Any] = {}

    def value(self, frozen: Any) -> Any:
        if isinstance(frozen, tuple):
            return _like(frozen, [self.value(item) for item in frozen])
        if isinstance(frozen, _Library):
            return self._library(frozen.function) if self._library else frozen.function
        if isinstance(frozen, np.ndarray) and self._library:
            return self._library(frozen)
        if isinstance(frozen, _Partial):
            function, arguments, keywords = self.value(frozen.parts)
            return functools.partial(function, *arguments, **dict(keywords))
        if isinstance(frozen, _Module):
            return self._module(frozen)
        if isinstance(frozen, _Frozen):
            return self._done[frozen] if frozen in self._done else self._function(frozen)
        return frozen

    def _module(self, frozen: _Module) -> types.ModuleType:
        if self._library is None and is_numeric(frozen.module):
            return frozen.module
        module = types.ModuleType(frozen.module.__name__)
        vars(module).update({name: self.value(item) for name, item in frozen.names.items()})
        vars(module)["__getattr__"] = lambda name: getattr(frozen.module, name)
        return module

    def _function(self, frozen: _Frozen) -> Any:
        original = frozen.function
        scope = {"__builtins__": builtins, "__name__": original.__module__}
        cells = tuple(types.CellType() for _ in frozen.cells)
        copy = types.FunctionType(original.__code__, scope, original.__name__, None, cells)
        copy.__defaults__ = self.value(frozen.defaults)
        copy.__kwdefaults__ = {name: self.value(item) for name, item in frozen.keywords.items()}
        # Registered before its names are filled in, because helpers may call each other.
        self._done[frozen] = self._helper(copy) if self._helper else copy
        scope.update({name: self.value(item) for name, item in frozen.names.items()})
        for cell, item in zip(cells, frozen.cells, strict=True):
            cell.cell_contents = self.value(item)
        return self._done[frozen]
