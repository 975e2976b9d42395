"""The dialect of our compiled code: structs of flat arrays, typed functions, cached entry points.

A `Struct` travels as one pointer, and its arrays arrive as bare pointers. Compiled code
therefore counts no references and cannot allocate, a call from Python costs under a
microsecond, and numba has little to compile. Indices are not checked and must not be negative.
"""

import ctypes
import gc
import hashlib
import operator
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import types as nb
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.imputils import impl_ret_untracked
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_DTYPES: dict[Any, Any] = {Floats: np.float64, Ints: np.int64, Flags: np.bool_}
_SCALARS = {int: nb.int64, float: nb.float64, bool: nb.boolean, type(None): nb.void}
_I64 = ir.IntType(64)
_F = TypeVar("_F", bound=Callable[..., Any])


class Struct:
    """A record that Python and compiled code share.

    Annotate each field as int, float, Floats, Ints, Flags or another Struct. Compiled code may
    assign numbers and array elements; only Python may replace an array or a nested struct.
    """

    fields: ClassVar[dict[str, Any]]
    _Table: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls)
        cls.fields = {
            name: kind for name, kind in hints.items() if name not in ("fields", "_Table")
        }
        slots = [
            (name, ctypes.c_double if kind is float else ctypes.c_int64)
            for name, kind in cls.fields.items()
        ]
        cls._Table = type("Table", (ctypes.Structure,), {"_fields_": slots})
        for name, kind in cls.fields.items():
            setattr(cls, name, _number(name) if kind in (int, float) else _Pointer(name, kind))

    def __init__(self) -> None:
        self._table = self._Table()
        self.address = ctypes.addressof(self._table)

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses and cannot be pickled")

    def reserve(self, size: int, names: str) -> None:
        """Give the arrays in the space-separated `names` room for `size` entries each."""
        for name in names.split():
            held = self.__dict__.get(name)
            if held is None or len(held) < size:
                setattr(self, name, np.zeros(size, dtype=_DTYPES[self.fields[name]]))


def _number(name: str) -> property:
    return property(
        operator.attrgetter(f"_table.{name}"),
        lambda struct, value: setattr(struct._table, name, value),
    )


def _address(array: Any) -> int:
    try:
        # Several times as quick as numpy's own way, but only for writable, non-empty arrays.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


class _Pointer:
    """Keeps the object alive in the instance, where reads find it, and its address in the table."""

    def __init__(self, name: str, kind: Any) -> None:
        self.name, self.dtype = name, _DTYPES.get(kind)

    def __set__(self, struct: Struct, value: Any) -> None:
        if self.dtype is not None and (value.dtype != self.dtype or not value.flags.c_contiguous):
            raise TypeError(f"{self.name} must be a contiguous array of {self.dtype.__name__}")
        struct.__dict__[self.name] = value
        setattr(struct._table, self.name, value.address if self.dtype is None else _address(value))


class _StructType(nb.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


register_model(_StructType)(models.OpaqueModel)


def _numba_type(kind: Any) -> Any:
    if kind in _DTYPES:
        # numba cannot load a boolean through a pointer, so flags are bytes.
        return nb.CPointer(nb.uint8 if kind == Flags else numba.from_dtype(np.dtype(_DTYPES[kind])))
    return _SCALARS[kind] if kind in _SCALARS else _StructType(kind)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: Any, name: str) -> Any:
        kind = nb.int64 if name == "address" else None
        return _numba_type(owner.struct.fields[name]) if name in owner.struct.fields else kind


def _field(context: Any, builder: Any, owner: Any, value: Any, name: str) -> tuple[Any, Any]:
    kind = _numba_type(owner.struct.fields[name])
    offset = 8 * list(owner.struct.fields).index(name)
    place = builder.gep(value, [_I64(offset)])
    return builder.bitcast(place, context.get_value_type(kind).as_pointer()), kind


@lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, owner: Any, value: Any, name: str) -> Any:
    if name == "address":
        return builder.ptrtoint(value, _I64)
    place, kind = _field(context, builder, owner, value, name)
    loaded = builder.load(place)
    if not isinstance(kind, nb.Number):
        # Otherwise each store to an array might have changed this pointer, and no loop vectorises.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return impl_ret_untracked(context, builder, kind, loaded)


@lower_setattr_generic(_StructType)
def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    place, kind = _field(context, builder, signature.args[0], values[0], name)
    builder.store(context.cast(builder, values[1], signature.args[1], kind), place)


@intrinsic
def tail(_: Any, array: Any, start: Any) -> Any:
    """Return ``array[start:]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return array(array, nb.int64), emit


@intrinsic
def struct_at(_: Any, address: Any, like: Any) -> Any:
    """Return the struct at `address`, which is of the same class as `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], values[1].type)

    return like(nb.int64, like), emit


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of arguments; it returns an integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(_I64, [item.type for item in items])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)

    return nb.int64(nb.int64, arguments), emit


def _signature(function: Callable[..., Any]) -> Any:
    kinds = {name: _numba_type(kind) for name, kind in get_type_hints(function).items()}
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
        elif isinstance(used, int | float | tuple):
            found[f"{name}={used!r}"] = __file__


def _digest(function: Callable[..., Any]) -> str:
    found: dict[Any, str] = {"": __file__}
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

    def _compile(self) -> Any:
        function = self._function
        # numba notices edits to the function's own file only. The name keys the cache, so a
        # digest in the name extends that to everything the function reaches.
        function.__qualname__ = f"{function.__name__}_{_digest(function)}"
        options = {"error_model": "numpy", "_nrt": False, "boundscheck": False}
        # The compiler makes millions of objects, and collecting them takes a fifth of its time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return numba.cfunc(_signature(function), cache=True, **options)(function)
        except Exception:
            # No writable cache folder, or a damaged cache file. A real fault raises again.
            return numba.cfunc(_signature(function), **options)(function)
        finally:
            if collecting:
                gc.enable()
