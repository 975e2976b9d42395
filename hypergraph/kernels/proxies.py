"""Run a function on tracers while recording what it reads from objects, lists and dicts.

The function sees proxies in their place. A proxy passes reads on and refuses writes, so a trace
that succeeds depends on nothing but its arguments and the recorded reads.
"""

from __future__ import annotations

import builtins
import contextlib
import enum
import functools
import operator
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from . import bytecode
from .interpolants import as_plain, interpolant_for, look_up
from .reads import Failure, Getter, Holder, Numbers, Read, Reads, holds_numbers
from .snapshot import Opaque
from .stand_ins import stand_in
from .tape import Table, Tape, Untraceable, tape_of

# A longer array that changes is a table, whose look-ups need its values while they are traced.
_MOST_VARYING = 256


def _global(function: Any, name: str) -> Any:
    scope = function.__globals__
    return scope[name] if name in scope else vars(builtins)[name]


def _cell(function: Any, index: int) -> Any:
    return function.__closure__[index].cell_contents


def _own_method(owner: Any, name: str) -> Any:
    method = getattr(owner, name)
    return method.__func__ if method.__self__ is owner else None


def _called(value: Any, function: Callable[[Any], Any]) -> Any:
    return function(value)


def _super_of(owner: Any, kind: type) -> Any:
    return super(kind, owner)


def _is_constant(value: Any) -> bool:
    if isinstance(value, type):
        return issubclass(value, Exception | tuple)
    return value is None or isinstance(value, str | slice | range | enum.Enum | np.dtype | Opaque)


def _refusing(reason: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise Untraceable(reason)

    return refuse


class Recorder:
    """Makes the proxies for one trace."""

    def __init__(self, tape: Tape, reads: Reads) -> None:
        self._tape, self._reads = tape, reads
        self._seen: dict[Any, Any] = {}

    def root(self, value: Any, name: str = "it") -> Any:
        """Return what a function sees of a value that nothing else leads to."""
        return self._present(Read(None, getattr, None, (id(value),), value), name)

    def read(self, parent: Read, get: Getter, key: Any, name: str) -> Any:
        """Record ``get(parent.value, key)``, and return what the function sees of it."""
        path = (parent.path, get, repr(key))
        if path not in self._seen:
            self._seen[path] = self._present(self.record(parent, get, key), name)
        return self._seen[path]

    def record(self, parent: Read, get: Getter, key: Any, exact: bool = False) -> Read:
        """Record a read. If it raises, that is recorded too."""
        path = (parent.path, get, repr(key))
        if path not in self._reads.by_path or self._reads.by_path[path].value is Failure:
            self._reads.by_path[path] = Read(parent, get, key, path, Failure)
            value = get(parent.value, key)
            kind: type[Read] = Holder
            if holds_numbers(value):
                kind = Numbers
            elif not isinstance(value, list | tuple) and (
                exact or _is_constant(value) or _is_code(value)
            ):
                kind = Read
            self._reads.by_path[path] = kind(parent, get, key, path, value)
        return self._reads.by_path[path]

    def _present(self, read: Read, name: str) -> Any:
        value = read.value
        if isinstance(read, Numbers):
            return self._numbers(read)
        if _is_constant(value):
            return value
        if _is_code(value):
            return self._code(read, name)
        if isinstance(value, types.MethodType):
            function, owner = (self.read(read, getattr, x, name) for x in ("__func__", "__self__"))
            return types.MethodType(function, owner)
        if type(value) is functools.partial:
            function, given, named = (
                self.read(read, getattr, part, name) for part in ("func", "args", "keywords")
            )
            return functools.partial(function, *given, **named)
        if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
            size = self.record(read, _called, len).value
            return _like(value, [self.read(read, operator.getitem, k, name) for k in range(size)])
        return (_MappingProxy if isinstance(value, Mapping) else _Proxy)(self, read, name)

    def _numbers(self, read: Numbers) -> Any:
        value = read.value
        if read.path in self._reads.varying and np.size(value) <= _MOST_VARYING:
            read.memory = np.array(value, dtype=np.float64)
            zero, flat = self._tape.position(0.0), read.memory.reshape(-1, 1)
            tracers = [self._tape.record("gather", Table(entry), zero) for entry in flat]
            if not isinstance(value, np.ndarray | list | tuple):
                return tracers[0].as_number(builtin=not isinstance(value, np.generic))
            if not isinstance(value, np.ndarray):
                return _like(value, tracers)
            value = np.array(tracers, dtype=object).reshape(value.shape)
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
            value = stand_in(value)
        return _like(value, value) if isinstance(value, list) else value

    def _code(self, read: Read, name: str) -> Any:
        value = getattr(read.value, "py_func", read.value) if _is_jitted(read.value) else read.value
        if isinstance(value, types.ModuleType):
            return _Library(self, value) if bytecode.is_numeric(value) else _Proxy(self, read, name)
        if value is super:
            return self._super
        if bytecode.is_library(value):
            reflects = any(value is item for item in bytecode.REFLECTIVE if item is not getattr)
            impure = reflects or value.__name__ in bytecode.IMPURE
            return _refusing(f"it calls {value.__name__}") if impure else stand_in(value)
        if isinstance(value, type):
            return _Proxy(self, read, name)
        if isinstance(value, types.FunctionType) and not bytecode.is_scipy(value):
            return self._seen[value] if value in self._seen else self._function(value)
        return _refusing(f"it calls {name}, which is no plain function")

    def _function(self, function: types.FunctionType) -> Any:
        """Copy a function, with proxies for its globals, its closure and its defaults."""
        home = Read(None, getattr, None, (function,), function)
        code = self.record(home, getattr, "__code__", exact=True).value
        summary = bytecode.summarise(code)
        if summary.catches or summary.effect:
            return _refusing(summary.effect or f"{function.__name__} catches exceptions")
        scope = {"__builtins__": builtins, "__name__": function.__module__}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        # Registered before its names are filled in, because helpers may call each other.
        copy = self._seen[function] = types.FunctionType(
            code, scope, function.__name__, None, cells
        )
        for name in summary.names:
            with contextlib.suppress(KeyError, ValueError):  # It has no value yet.
                scope[name] = self.read(home, _global, name, name)
        for index, name in enumerate(code.co_freevars):
            with contextlib.suppress(KeyError, ValueError):  # It has no value yet.
                cells[index].cell_contents = self.read(home, _cell, index, name)
        if function.__defaults__:
            copy.__defaults__ = self.read(home, getattr, "__defaults__", "a default argument")
        if function.__kwdefaults__:
            copy.__kwdefaults__ = dict(self.read(home, getattr, "__kwdefaults__", "a default"))
        return copy

    def _super(self, *given: Any) -> Any:
        frame = sys._getframe(1)
        kind, owner = given or (
            frame.f_locals[x] for x in ("__class__", frame.f_code.co_varnames[0])
        )
        return self.read(_read_of(owner), _super_of, _read_of(kind).value, "super()")

    def watch_table(self, read: Read) -> None:
        """Record everything that decides the values of one of scipy's interpolants."""
        rule = interpolant_for(type(read.value))
        for name in rule.attributes.split() if rule else ():
            if hasattr(read.value, name):
                part = self.record(read, getattr, name, exact=True)
                for index in range(len(part.value)) if isinstance(part.value, tuple | list) else ():
                    self.record(part, operator.getitem, index, exact=True)


def _is_jitted(value: Any) -> bool:
    return hasattr(type(value), "nopython_signatures")


def _is_code(value: Any) -> bool:
    kinds = types.FunctionType | types.BuiltinFunctionType | types.MethodWrapperType | np.ufunc
    is_plain = isinstance(value, kinds | types.ModuleType | type)
    return is_plain or _is_jitted(value) or bytecode.is_library(value)


class _List(list[Any]):
    """A list that refuses writes."""


for _name in ("append", "extend", "insert", "pop", "remove", "clear", "sort", "reverse"):
    setattr(_List, _name, _refusing("it writes to a list outside itself"))
for _name in ("setitem", "delitem", "iadd", "imul"):
    setattr(_List, f"__{_name}__", _refusing("it writes to a list outside itself"))


def _like(original: Any, items: list[Any]) -> Any:
    if isinstance(original, list):
        return _List(items)
    return original._make(items) if hasattr(original, "_make") else tuple(items)


class _Library:
    """numpy or math, with stand-ins for their functions."""

    def __init__(self, recorder: Recorder, module: types.ModuleType) -> None:
        self.__recorder, self.__module = recorder, module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__module, name)
        if callable(value) or isinstance(value, types.ModuleType):
            return self.__recorder.root(value, f"{self.__module.__name__}.{name}")
        return value


def _read_of(proxy: Any) -> Read:
    return proxy._Proxy__read


class _Proxy:
    """Any other object. Properties are read like attributes; methods run on the proxy."""

    __recorder: Recorder
    __read: Read
    __name: str

    def __init__(self, recorder: Recorder, read: Read, name: str) -> None:
        vars(self).update(_Proxy__recorder=recorder, _Proxy__read=read, _Proxy__name=name)

    def __getattr__(self, name: str) -> Any:
        recorder, read = self.__recorder, self.__read
        if name.startswith("__array"):
            raise Untraceable(f"it hands {self.__name} to numpy")
        found = getattr(read.value, name, None)
        if not isinstance(found, types.MethodType) or found.__self__ is not read.value:
            return recorder.read(read, getattr, name, self.__name if name == "__call__" else name)
        if interpolant_for(type(read.value)) and bytecode.is_scipy(found):
            return self.__table_method(name)
        return types.MethodType(recorder.read(read, _own_method, name, name), self)

    def __table_method(self, name: str) -> Callable[..., Any]:
        table = self.__read.value
        self.__recorder.watch_table(self.__read)
        if name == "__call__":
            return functools.partial(look_up, table)
        if name == "ev":
            return functools.partial(look_up, table, grid=False)
        if name in ("derivative", "antiderivative"):
            return self.__making_a_table(getattr(table, name))
        return _refusing(f"it calls {self.__name}.{name}")

    def __making_a_table(self, make: Callable[..., Any]) -> Callable[..., Any]:
        def made(*given: Any, **named: Any) -> Any:
            if tape_of(*given, *named.values()):
                raise Untraceable("it makes an interpolant from values that vary")
            return self.__recorder.root(make(*map(as_plain, given), **named), self.__name)

        return made

    def __call__(self, *given: Any, **named: Any) -> Any:
        value = self.__read.value
        if not isinstance(value, type):
            return _Proxy.__getattr__(self, "__call__")(*given, **named)
        if interpolant_for(value) and bytecode.is_scipy(value):
            return self.__making_a_table(value)(*given, **named)
        raise Untraceable(f"it makes an object of the class {value.__name__}")

    def __getitem__(self, key: Any) -> Any:
        if tape_of(key):
            raise Untraceable(f"it indexes {self.__name} by its arguments")
        return self.__recorder.read(self.__read, operator.getitem, key, f"{self.__name}[{key!r}]")

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self.__read.value, Iterator):
            raise Untraceable(f"it uses up the iterator {self.__name}")
        return iter(self.__recorder.read(self.__read, _called, tuple, self.__name))

    def __len__(self) -> int:
        return self.__recorder.record(self.__read, _called, len).value

    def __bool__(self) -> bool:
        return self.__recorder.record(self.__read, _called, bool).value

    def __contains__(self, key: Any) -> bool:
        if tape_of(key):
            raise Untraceable(f"it searches {self.__name} for its arguments")
        return self.__recorder.record(self.__read, operator.contains, key).value

    def __eq__(self, other: object) -> bool:
        raise Untraceable(f"it compares {self.__name}")

    def __setitem__(self, *_: Any) -> None:
        raise Untraceable(f"it writes to {self.__name}")

    __setattr__ = __delattr__ = __delitem__ = __setitem__


class _MappingProxy(_Proxy, Mapping[Any, Any]):
    """A dict, with `get`, `keys`, `values` and `items` built on the proxy's reads."""
