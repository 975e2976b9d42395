"""Entry points: compiled on first use, and from then on loaded from the disk."""

import ctypes
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from . import ahead, machine_code
from .cache import CacheFile, Compilation
from .digest import digest
from .machine_code import COMPILING, Code
from .records import Struct

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


class Entry:
    """A compiled function ``(struct, task: int) -> int`` that Python can call.

    It is compiled on first use, cached on disk, and runs without the GIL. Other entry points
    reach it through `address`.
    """

    _large: ClassVar[list["Entry"]] = []
    _all: ClassVar[list["Entry"]] = []
    _assistant: ClassVar[ahead.Assistant | None] = None
    _has_compiled: ClassVar[bool] = False

    @classmethod
    def large(cls, function: Callable[[Any, int], int]) -> "Entry":
        """Make an entry that a first run will probably need, and that is slow to compile."""
        cls._large.append(entry := cls(function))
        return entry

    def __init__(self, function: Callable[[Any, int], int]) -> None:
        self._function = function
        self._native: Any = None
        self.name = f"{function.__module__}.{function.__name__}"
        self.__doc__ = function.__doc__
        self._all.append(self)

    @classmethod
    def compile_all(cls) -> list[str]:
        """Load each entry of the imported modules. Return the names of those that no cache took."""
        return [entry.name for entry in cls._all if not (entry.address and entry.is_cached)]

    def __call__(self, struct: Struct, task: int = 0) -> int:
        """Run the function."""
        return (self._native or self._load())(struct.address, task)

    @property
    def address(self) -> int:
        """The address of the machine code."""
        if self._native is None:
            self._load()
        return self._code.address

    @property
    def native(self) -> Callable[[int, int], int]:
        """The machine code itself, which takes a struct's address."""
        return self._native or self._load()

    @property
    def is_cached(self) -> bool:
        """Whether the disk holds sound machine code."""
        return self._cache.load() is not None

    @functools.cached_property
    def _cache(self) -> CacheFile:
        source = Path(self._function.__code__.co_filename)
        return CacheFile(
            source, f"{source.stem}.{self._function.__name__}.{digest(self._function)}.code"
        )

    def _load(self) -> Any:
        with COMPILING:
            if self._native is None:
                binary, symbols, source = self._cache.load() or self._obtain()
                _provide(symbols.decode().split())
                self._code = Code(binary, "entry", lambda: zlib.decompress(source).decode())
                self._native = _PROTOTYPE(self._code.address)
        return self._native

    def _obtain(self) -> Compilation:
        """Wait for the second process if that is at work on this entry, or else compile it."""
        if not Entry._has_compiled:
            Entry._has_compiled = True
            others = [e.name for e in self._large if e is not self and not e._cache.exists()]
            if others and ahead.is_possible():
                Entry._assistant = ahead.Assistant(others)
        if Entry._assistant is not None:
            Entry._assistant.wait_for(self.name)
        return self._cache.load() or self._compile()

    def _compile(self) -> Compilation:
        from .compiler import compile_entry

        compilation = compile_entry(self._function)
        self._cache.save(compilation)
        return compilation


def _provide(symbols: list[str]) -> None:
    """Make sure that the linker finds these functions. Some of them only numba has."""
    if not machine_code.are_known(symbols):
        from .compiler import load_helpers

        load_helpers()
        if not machine_code.are_known(symbols):
            raise RuntimeError(f"compiled code calls {symbols}, of which this process lacks some")
