"""Versions of numpy's, math's and Python's functions that also take tracers."""

from __future__ import annotations

import builtins
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .tape import BINARY, UNARY, Tracer


def _elementwise(scalar: Callable[..., Any], arity: int) -> Callable[..., Any]:
    return np.frompyfunc(scalar, arity, 1)


def _recorded(name: str, arity: int) -> Callable[..., Any]:
    def scalar(*values: Any) -> Any:
        for value in values:
            if isinstance(value, Tracer):
                return value.tape.apply(name, *values)
        return getattr(np, name)(*values)

    return _elementwise(scalar, arity)


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(condition, Tracer):
        return condition.tape.apply("where", condition, yes, no)
    return yes if condition else no


def _is_float(dtype: Any) -> bool:
    return dtype in (None, _to_float, np.float64, float)


def _creator(original: Callable[..., Any]) -> Callable[..., Any]:
    """Make float arrays as arrays of objects, so that tracers can be stored in them."""

    def create(*arguments: Any, dtype: Any = None, **options: Any) -> Any:
        if arguments[1:] and (arguments[-1] is _to_float or arguments[-1] is np.float64):
            arguments, dtype = arguments[:-1], float
        if not _is_float(dtype):
            return original(*arguments, dtype=dtype, **options)
        made = original(*arguments, **options)
        keep = made.dtype == object or (dtype is None and made.dtype.kind != "f")
        return made if keep else (made * 1.0).astype(object)

    return create


def _to_float(value: Any) -> Any:
    return value if isinstance(value, Tracer) else float(value)


def _extreme(original: Callable[..., Any], pairwise: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*values: Any) -> Any:
        items = list(values[0] if len(values) == 1 else values)
        traced = any(isinstance(item, Tracer) for item in items)
        return functools.reduce(pairwise, items) if traced else original(items)

    return extreme


def _reduction(pairwise: str) -> Callable[..., Any]:
    def reduce(values: Any, axis: int | None = None) -> Any:
        array = np.array(values, dtype=object)
        function: Any = _NUMPY[pairwise]
        return function.reduce(array.ravel() if axis is None else array, axis or 0)

    return reduce


def _logarithm(value: Any, base: Any = None) -> Any:
    return _NUMPY["log"](value) if base is None else _NUMPY["log"](value) / _NUMPY["log"](base)


def _clip(value: Any, a_min: Any, a_max: Any) -> Any:
    value = value if a_min is None else _NUMPY["maximum"](value, a_min)
    return value if a_max is None else _NUMPY["minimum"](value, a_max)


def _solve(matrix: Any, right: Any) -> Any:
    """Eliminate with partial pivoting, exchanging rows by selection instead of by branches."""
    size, choose = len(matrix), _NUMPY["where"]
    rows = list(np.column_stack([matrix, right]).astype(object))
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = choose(swap, rows[i], rows[k]), choose(swap, rows[k], rows[i])
        rows[k] = rows[k] * (1.0 / rows[k][k])
        for i in range(size):
            if i != k:
                rows[i] = rows[i] - rows[k] * rows[i][k]
    return np.array(rows)[:, size:].reshape(np.shape(right))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _recorded(name, 1) for name in UNARY},
    **{name: _recorded(name, 2) for name in BINARY},
    **{name: _creator(getattr(np, name)) for name in ("array", "asarray", "zeros", "ones")},
    **{name: _creator(getattr(np, name)) for name in ("zeros_like", "ones_like", "full", "eye")},
    "empty": _creator(np.zeros),
    "empty_like": _creator(np.zeros_like),
    "power": _elementwise(operator.pow, 2),
    "where": _elementwise(_choose, 3),
    "clip": _clip,
    "deg2rad": lambda angle: angle * (math.pi / 180),
    "rad2deg": lambda angle: angle * (180 / math.pi),
}
_NUMPY |= {"fabs": _NUMPY["absolute"], "radians": _NUMPY["deg2rad"], "degrees": _NUMPY["rad2deg"]}

_STAND_INS: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): stand_in for name, stand_in in _NUMPY.items()},
    **{
        getattr(math, spelling): stand_in
        for name, stand_in in _NUMPY.items()
        if hasattr(math, spelling := name.replace("arc", "a").replace("power", "pow"))
    },
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    **dict.fromkeys((np.max, np.amax), _reduction("maximum")),
    **dict.fromkeys((np.min, np.amin), _reduction("minimum")),
    math.log: _logarithm,
    # Unlike numpy's, Python's own keep their first argument when the second is NaN.
    builtins.max: _extreme(max, lambda first, second: _choose(second > first, second, first)),
    builtins.min: _extreme(min, lambda first, second: _choose(second < first, second, first)),
    builtins.float: _to_float,
}


def stand_in(function: Any) -> Any:
    """Return the version of a library function that takes tracers, or the function itself."""
    return _STAND_INS.get(function, function)
