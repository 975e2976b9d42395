"""Marks for compiled functions, and the few operations on bare pointers.

Nothing here imports numba, which a run with a warm cache does without.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir

_F = TypeVar("_F", bound=Callable[..., Any])
_I64 = ir.IntType(64)


class _Marked:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"only compiled code can call {self.function.__name__}")

    def __deepcopy__(self, memo: Any) -> "_Marked":
        return self


class Compiled(_Marked):
    """A function that is compiled as a part of each entry point that reaches it."""


class Intrinsic(_Marked):
    """A function whose LLVM instructions are written by hand."""


def compiled(function: _F) -> _F:
    """Mark a fully annotated function that only other compiled code calls."""
    return cast(_F, Compiled(function))


def scalar_loops(function: _F) -> _F:
    """Like `compiled`, for loops too short or too irregular to gain from vectors or unrolling."""
    vars(function)["scalar"] = True
    return compiled(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Like numba's ``intrinsic``, but the definition's first argument holds the types.

    These are ``int64``, ``float64``, ``boolean``, ``void``, and ``of(llvm_type)`` for any other
    value, which keeps that type as its attribute ``llvm_type``.
    """
    return Intrinsic(definition)


@intrinsic
def tail(types: Any, array: Any, start: Any) -> Any:
    """Return ``array[start:]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return array(array, types.int64), emit


@intrinsic
def struct_at(types: Any, address: Any, like: Any) -> Any:
    """Return the struct at `address`, which is of the same class as `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], values[1].type)

    return like(types.int64, like), emit


@intrinsic
def call(types: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of arguments; it returns an integer.

    Pass a struct itself, not its address: on a 32-bit processor they differ in width.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(_I64, [item.type for item in items])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)

    return types.int64(types.int64, arguments), emit
