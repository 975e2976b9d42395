"""Compile annotated functions, and keep entry points in a disk cache."""

import ctypes
import functools
import gc
import hashlib
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast, get_type_hints

from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.extending import _Intrinsic
from numba.core.registry import CPUDispatcher

from . import ahead, lowering, records
from .cache import Cache
from .lowering import numba_type
from .records import Struct

_F = TypeVar("_F", bound=Callable[..., Any])
# These serve arrays, closures and literals, of which compiled code here has none. They would take
# a tenth of the time.
_IDLE_PASSES = (
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune",
    "MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll",
    "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites",
)  # fmt: skip


def _signature(function: Callable[..., Any]) -> Any:
    kinds = {name: numba_type(kind) for name, kind in get_type_hints(function).items()}
    return kinds.pop("return")(*kinds.values())


class _Fragment(JITCodeLibrary):
    """Code that is optimised and assembled once, as part of its entry point.

    numba would do both again at each level of calls, which doubles the first run's wait.
    """

    scalar = False

    def add_llvm_module(self, module: Any) -> None:
        for function in module.functions if self.scalar else ():
            if not function.is_declaration:
                function.add_function_attribute("optsize")
                function.add_function_attribute("noinline")
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(Compiler):
    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [item for item in manager.passes if item[0].__name__ not in _IDLE_PASSES]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _Fragment(context.codegen(), function.__name__)
        self.state.library.scalar = getattr(function, "scalar", False)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        context.insert_user_function(function, result.fndesc, [result.library])
        return result._replace(entry_point=function)


class _Compiled(CPUDispatcher):
    """Compiles once, for the annotated types; numba would compile anew for each literal."""

    announced = False

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, args: Any, kws: Any) -> Any:
        if not _Compiled.announced:
            _Compiled.announced = True
            print("hyperocp: compiling for this machine, once (up to 30 s) ...", file=sys.stderr)
        if not self.overloads:
            self.compile(_signature(self.py_func))
            self.disable_compile()
        return super().get_call_template(args, kws)


def compiled(function: _F) -> _F:
    """Mark a fully annotated function that only other compiled code calls."""
    options = {"nopython": True, "error_model": "numpy", "_nrt": False, "boundscheck": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_F, _Compiled(function, targetoptions=options, pipeline_class=_Pipeline))


def scalar_loops(function: _F) -> _F:
    """Like `compiled`, for loops too short or too irregular to gain from vectors or unrolling."""
    vars(function)["scalar"] = True
    return compiled(function)


def _sources(item: Any, found: dict[Any, str]) -> None:
    """Collect the file of each function and struct that `item` reaches, and its constants."""
    if item in found:
        return
    found[item] = sys.modules[item.__module__].__file__ or ""
    for kind in get_type_hints(item).values():
        if isinstance(kind, type) and issubclass(kind, Struct):
            _sources(kind, found)
    for name in item.__code__.co_names if isinstance(item, types.FunctionType) else ():
        used = item.__globals__.get(name)
        if isinstance(used, _Compiled):
            _sources(used.py_func, found)
        elif isinstance(used, _Intrinsic):
            found[used] = used._defn.__code__.co_filename
        elif isinstance(used, int | float | tuple):
            found[f"{name}={used!r}"] = __file__


def _digest(function: Callable[..., Any]) -> str:
    found: dict[Any, str] = {"": __file__, lowering: lowering.__file__, records: records.__file__}
    _sources(function, found)
    digest = hashlib.sha256(repr(sorted(key for key in found if isinstance(key, str))).encode())
    for path in sorted(set(found.values())):
        digest.update(Path(path).read_bytes())
    return digest.hexdigest()[:16]


class Entry:
    """A compiled function ``(struct, task: int) -> int`` that Python can call.

    It is compiled on first use, cached on disk, and runs without the GIL. Other entry points
    reach it through `address`.
    """

    _large: ClassVar[list["Entry"]] = []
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
        self.__doc__ = function.__doc__

    def __call__(self, struct: Struct, task: int = 0) -> int:
        """Run the function."""
        return (self._native or self._load())(struct.address, task)

    @property
    def address(self) -> int:
        """The address of the machine code."""
        self._load()
        return self._code.address

    def _load(self) -> Any:
        with global_compiler_lock:
            if self._native is None:
                self._code = self._compile()
                prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
                self._native = prototype(self._code.address)
        return self._native

    @property
    def _name(self) -> str:
        return f"{self._function.__module__}.{self._function.__name__}"

    @functools.cached_property
    def _cache(self) -> Cache | None:
        # numba notices edits to the function's own file only. The name keys the cache, so a
        # digest in the name extends that to everything the function reaches.
        function = self._function
        function.__qualname__ = f"{function.__name__}_{_digest(function)}"
        try:
            return Cache(function)
        except RuntimeError:  # No folder is writable.
            return None

    def _start_assistant(self) -> None:
        """Have the other large entries compiled while this process is busy."""
        Entry._has_compiled = True
        others = [e._name for e in self._large if e is not self and e._cache and e._cache.is_empty]
        if others and ahead.is_possible():
            Entry._assistant = ahead.Assistant(others)

    def _compile(self) -> Any:
        function, cache = self._function, self._cache
        if not Entry._has_compiled and (cache is None or cache.is_empty):
            self._start_assistant()
        if Entry._assistant is not None:
            Entry._assistant.wait_for(self._name)
        options = {"error_model": "numpy", "_nrt": False, "boundscheck": False}
        # The compiler makes millions of objects, and collecting them takes a fifth of its time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            signature = _signature(function)
            code = CFunc(function, (signature.args, signature.return_type), {}, options)
            code._cache = cache or code._cache
            code.compile()
            return code
        finally:
            if collecting:
                gc.enable()
