"""Operations that stand on a tape as one call: products with large matrices, and C functions."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..native import kernel_code
from . import routes
from .definition import Definition
from .tape import Tracer, tape_of
from .vector_code import WIDTH

# Up to this many weights, a product is written out, which gives it exact derivatives.
_MOST_WEIGHTS = 1024
_ROWS = 4  # of a matrix, worked on together
_V = f"<{WIDTH} x double>"
_HEAD = "define i64 @kernel(ptr %inputs, ptr %outputs, i64 %count, i64 %stride) nounwind {"


class Route(NamedTuple):
    """How one function runs.

    Attributes
    ----------
    name : str
        The function's name.
    route : {"trace", "numba", "python"}
        From the fastest to the slowest.
    reason : str
        Why it takes no faster route; empty for a trace.
    """

    name: str
    route: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.route}" + (f", because {self.reason}" if self.reason else "")


class Primitive:
    """What a tape needs of a routine that it calls, for machine code that we write ourselves."""

    tape = slopes = None
    version = 0
    # Whether its results count as constants. Otherwise their derivatives are differences.
    is_flat = False
    places: Sequence[tuple[int, int]] = ()  # of the results that are entries of a matrix

    def __init__(
        self, python: Callable[..., Any], name: str, shape: tuple[int, int], maker: tuple[Any, ...]
    ) -> None:
        self.outputs, self.inputs = shape
        self.function, self.sizes = Definition(python, None, False, name), (self.inputs,)
        self._maker = maker

    def __reduce__(self) -> tuple[Any, ...]:
        return self._maker

    def assemble(
        self, text: str, arrays: Sequence[Any] = (), inner: routes.Kernel | None = None
    ) -> Primitive:
        """Take the LLVM code of the kernel, the arrays that it reads and the kernel it calls."""
        code = kernel_code(text, arrays)
        self._kernel = routes.Kernel(
            code.address, (code, arrays, inner), bool(inner and inner.calls_python)
        )
        return self

    def kernel(self) -> routes.Kernel:
        """Return the machine code."""
        return self._kernel

    def route(self) -> Route:
        """Count as part of the trace."""
        return Route(self.function.name, "trace", "")

    def run(self, block: Array) -> Array:
        """Evaluate at each column."""
        return routes.run(self._kernel, [block], block.shape[1], self.outputs)

    def record(self, inputs: Sequence[Any]) -> list[Tracer]:
        """Put a call on the tape of the inputs."""
        tape = tape_of(*inputs)
        assert tape is not None
        call = tape.record("call", self, *map(tape.position, inputs))
        return [tape.record("result", call.position, k) for k in range(self.outputs)]


def _product(matrix: Array) -> Primitive:
    """Return the product with a matrix, and with rows of zeros that fill its last group."""
    padded = np.vstack([matrix, np.zeros((-len(matrix) % _ROWS, matrix.shape[1]))])
    rows, columns = padded.shape
    weights = padded.reshape(-1, _ROWS, columns).transpose(0, 2, 1).ravel()

    def each(lines: str) -> str:
        return "\n".join(lines.replace("#", str(k)) for k in range(_ROWS))

    sums = each(f"%sum.# = phi {_V} [zeroinitializer, %group], [%new.#, %column]")
    products = each(f"""%at.# = getelementptr double, ptr %weights, i64 #
%w.# = load double, ptr %at.#
%one.# = insertelement {_V} poison, double %w.#, i32 0
%all.# = shufflevector {_V} %one.#, {_V} poison, <{WIDTH} x i32> zeroinitializer
%new.# = call {_V} @llvm.fmuladd.v{WIDTH}f64({_V} %all.#, {_V} %x, {_V} %sum.#)""")
    stores = each(f"""%row.# = add i64 %i, #
%offset.# = mul i64 %row.#, %stride
%to.# = getelementptr double, ptr %taken, i64 %offset.#
store {_V} %new.#, ptr %to.#, align 8""")
    text = f"""declare {_V} @llvm.fmuladd.v{WIDTH}f64({_V}, {_V}, {_V})
{_HEAD}
start:
%matrix = inttoptr i64 {weights.ctypes.data} to ptr
br label %points
points:
%first = phi i64 [0, %start], [%next, %finished]
%given = getelementptr double, ptr %inputs, i64 %first
%taken = getelementptr double, ptr %outputs, i64 %first
br label %group
group:
%i = phi i64 [0, %points], [%next.i, %store]
%group.weights = phi ptr [%matrix, %points], [%later, %store]
br label %column
column:
%j = phi i64 [0, %group], [%next.j, %column]
%weights = phi ptr [%group.weights, %group], [%later, %column]
%from = phi ptr [%given, %group], [%below, %column]
{sums}
%x = load {_V}, ptr %from, align 8
{products}
%later = getelementptr double, ptr %weights, i64 {_ROWS}
%below = getelementptr double, ptr %from, i64 %stride
%next.j = add i64 %j, 1
%more.j = icmp slt i64 %next.j, {columns}
br i1 %more.j, label %column, label %store
store:
{stores}
%next.i = add i64 %i, {_ROWS}
%more.i = icmp slt i64 %next.i, {rows}
br i1 %more.i, label %group, label %finished
finished:
%next = add i64 %first, {WIDTH}
%more = icmp slt i64 %next, %count
br i1 %more, label %points, label %done
done:
ret i64 0
}}"""
    made = Primitive(padded.dot, "a matrix product", (rows, columns), (_product, (matrix,)))
    return made.assemble(text, [weights])


def matmul(left: Any, right: Any, otherwise: Callable[..., Any] = np.matmul) -> Any:
    """Multiply as numpy does, but record a large matrix times one vector as a single call."""
    a, b = np.asarray(left), np.asarray(right)
    matrix, vector, axis = (a, b, 0) if b.dtype == object else (b.T, a, -1)
    is_large = matrix.ndim == 2 and matrix.size > _MOST_WEIGHTS and matrix.dtype.kind in "fiu"
    fits = is_large and vector.ndim in (1, 2) and vector.size == vector.shape[axis]
    if not (fits and vector.size == matrix.shape[1] and tape_of(vector)):
        return otherwise(a, b)
    found = _product(matrix.astype(np.float64)).record(vector.ravel().tolist())[: len(matrix)]
    shape = list(vector.shape)
    shape[axis] = len(matrix)
    return np.array(found, dtype=object).reshape(shape)


class _Weights(np.ndarray[Any, Any]):
    """A large array as a function sees it while it is traced."""

    def __matmul__(self, other: Any) -> Any:
        return matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return matmul(other, self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else as_weights(np.asarray(array))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return matmul(self, other, np.dot)


def as_weights(array: Any) -> Any:
    """Return a view of an array whose products go through `matmul`, if it is large."""
    is_large = array.ndim > 1 and array.size > _MOST_WEIGHTS and array.dtype != object
    return array.view(_Weights) if is_large else array


@functools.cache
def special_function(name: str, arity: int) -> Primitive | None:
    """Return a function of scipy.special as a call of its C code for doubles, if it has such."""
    import scipy.special
    from scipy.special import cython_special

    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    capsules = (
        capsule
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule) == wanted
    )
    if (capsule := next(capsules, None)) is None:
        return None
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, wanted)
    loads = "\n".join(
        f"%row.{k} = mul i64 %stride, {k}\n%at.{k} = getelementptr double, ptr %given, i64 %row.{k}"
        f"\n%x.{k} = load double, ptr %at.{k}"
        for k in range(arity)
    )
    text = f"""{_HEAD}
start:
%function = inttoptr i64 {address} to ptr
br label %point
point:
%i = phi i64 [0, %start], [%next, %point]
%given = getelementptr double, ptr %inputs, i64 %i
{loads}
%y = call double %function({"".join(f"double %x.{k}, " for k in range(arity))}i32 0)
%to = getelementptr double, ptr %outputs, i64 %i
store double %y, ptr %to
%next = add i64 %i, 1
%more = icmp slt i64 %next, %count
br i1 %more, label %point, label %done
done:
ret i64 0
}}"""
    python, maker = getattr(scipy.special, name), (special_function, (name, arity))
    return Primitive(lambda x: python(*x), name, (1, arity), maker).assemble(text)
