"""Versions of numpy's, math's and Python's functions that also take tracers."""

from __future__ import annotations

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .bytecode import is_special
from .elementwise import NUMBERS, TRUTHS, apply, below, choose
from .primitives import as_weights, matmul
from .special import special_stand_in
from .tables import interp
from .tape import Tracer, Truth, flatten, tape_of

_LARGEST = float(np.finfo(float).max)


def _elementwise(name: str, rule: Callable[..., Any]) -> Any:
    original = getattr(np, name)

    def scalar(*values: Any) -> Any:
        return (rule if tape_of(*values) else original)(*values)

    return np.frompyfunc(scalar, getattr(original, "nin", 1), 1)


def _predicate(name: str, rule: Callable[..., Any]) -> Callable[..., Any]:
    """Like `_elementwise`, but known results are true booleans, which can serve as a mask."""
    function = _elementwise(name, rule)

    def predicate(*values: Any) -> Any:
        result = function(*values)
        return result if tape_of(result) else np.asarray(result, dtype=bool)[()]

    vars(predicate)["reduce"] = lambda values: functools.reduce(predicate, values)
    return predicate


def _as_number(value: Any) -> Any:
    return value.as_number() if isinstance(value, Tracer) else value


_as_numbers = np.frompyfunc(_as_number, 1, 1)


def _creator(original: Callable[..., Any]) -> Callable[..., Any]:
    """Make float arrays as arrays of objects, so that tracers can be stored in them."""

    def create(*arguments: Any, dtype: Any = None, **options: Any) -> Any:
        if arguments[1:] and any(arguments[-1] is kind for kind in (_float, _float64)):
            arguments, dtype = arguments[:-1], float
        if dtype is not None and np.dtype(dtype) != np.float64:
            return original(*arguments, dtype=dtype, **options)
        made = original(*arguments, **options)
        if made.dtype != object:
            return made if dtype is None and made.dtype.kind != "f" else (made * 1.0).astype(object)
        items = flatten(made)
        if dtype is None and items and all(isinstance(x, Truth | bool | np.bool_) for x in items):
            return made.astype(bool)
        if any(isinstance(x, Truth) or (isinstance(x, Tracer) and x.builtin) for x in items):
            return np.asarray(_as_numbers(made), dtype=object)
        return made

    return create


def _converter(kind: type, rule: Callable[[Tracer], Tracer]) -> Any:
    def convert(value: Any = 0, *more: Any) -> Any:
        item = value[()] if isinstance(value, np.ndarray) else value
        return rule(item) if isinstance(item, Tracer) else kind(value, *more)

    # With this attribute numpy still takes it for a type, as in ``astype(float)``.
    vars(convert)["dtype"] = np.dtype(kind)
    return convert


_float = _converter(float, lambda x: x.as_number(builtin=True))
_float64 = _converter(np.float64, Tracer.as_number)
_int = _converter(
    int, lambda x: (x if isinstance(x, Truth) else NUMBERS["trunc"](x)).as_number(True)
)


def _counting(original: Callable[..., Any]) -> Callable[..., Any]:
    """Let a sum count truth values, which + alone would join by "or"."""

    def total(values: Any, *arguments: Any, **options: Any) -> Any:
        return original(_as_numbers(values) if tape_of(values) else values, *arguments, **options)

    return total


def _extreme(original: Callable[..., Any], pairwise: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        items = list(values[0] if len(values) == 1 else values)
        if options or not any(isinstance(item, Tracer) for item in items):
            return original(items, **options)
        return functools.reduce(pairwise, items)

    return extreme


def _reduction(pairwise: str) -> Callable[..., Any]:
    def reduce(values: Any, axis: int | None = None) -> Any:
        array = np.array(values, dtype=object)
        return _NUMPY[pairwise].reduce(array.ravel() if axis is None else array, axis or 0)

    return reduce


def _clip(
    value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    value = value if low is None else _NUMPY["maximum"](value, low)
    return value if high is None else _NUMPY["minimum"](value, high)


_choose = np.frompyfunc(choose, 3, 1)


def _where(condition: Any, *sides: Any) -> Any:
    if not sides:
        return np.where(condition)
    chosen = _choose(condition, *sides)
    if all(isinstance(x, Truth | bool | np.bool_) for x in flatten(sides)):
        return chosen if tape_of(chosen) else np.asarray(chosen, dtype=bool)[()]
    return _as_numbers(chosen)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    tests = [_NUMPY[name](x) for name in ("isnan", "isposinf", "isneginf")]
    limits = _LARGEST if posinf is None else posinf, -_LARGEST if neginf is None else neginf
    return _select(tests, (nan, *limits), x)


def _round(a: Any, decimals: int = 0) -> Any:
    if not tape_of(a):
        return np.round(np.array(np.asarray(a).tolist()), decimals)
    if decimals < 0:
        return _NUMPY["rint"](np.divide(a, 10.0**-decimals)) * 10.0**-decimals
    return _NUMPY["rint"](np.multiply(a, 10.0**decimals)) / 10.0**decimals


def _builtin_round(number: Any, ndigits: int | None = None) -> Any:
    if not isinstance(number, Tracer):
        return round(number, ndigits)
    return _round(number, ndigits or 0).as_number(number.builtin or ndigits is None)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return _NUMPY["less_equal"](abs(np.subtract(a, b)), atol + rtol * abs(np.asarray(b)))


def _modf(x: Any) -> Any:
    whole = _NUMPY["trunc"](x)
    return x - whole, whole


def _solve(matrix: Any, right: Any) -> Any:
    """Eliminate with partial pivoting, exchanging rows by selection instead of by branches."""
    size = len(matrix)
    rows = list(np.column_stack([matrix, right]).astype(object))
    for k in range(size):
        for i in range(k + 1, size):
            swap = below(rows[k][k] * rows[k][k], rows[i][k] * rows[i][k])
            rows[k], rows[i] = _choose(swap, rows[i], rows[k]), _choose(swap, rows[k], rows[i])
        rows[k] = rows[k] * (1.0 / rows[k][k])
        for i in range(size):
            if i != k:
                rows[i] = rows[i] - rows[k] * rows[i][k]
    return np.array(rows)[:, size:].reshape(np.shape(right))


_NUMPY: dict[str, Any] = {
    **{name: _elementwise(name, rule) for name, rule in NUMBERS.items()},
    **{name: _predicate(name, rule) for name, rule in TRUTHS.items()},
    **{name: _creator(getattr(np, name)) for name in ("array", "asarray", "zeros", "ones")},
    **{name: _creator(getattr(np, name)) for name in ("zeros_like", "ones_like", "full", "eye")},
    **{name: _counting(getattr(np, name)) for name in ("sum", "cumsum", "mean")},
    **dict.fromkeys(("max", "amax"), _reduction("maximum")),
    **dict.fromkeys(("min", "amin"), _reduction("minimum")),
    **dict.fromkeys(("round", "around"), _round),
    "nanmax": _reduction("fmax"),
    "nanmin": _reduction("fmin"),
    "empty": _creator(np.zeros),
    "empty_like": _creator(np.zeros_like),
    "float64": _float64,
    "where": _where,
    "select": _select,
    "clip": _clip,
    "nan_to_num": _nan_to_num,
    "isclose": _isclose,
    "modf": _modf,
    "divmod": lambda x, y: (_NUMPY["floor_divide"](x, y), _NUMPY["remainder"](x, y)),
    "interp": interp,
    "matmul": matmul,
    "dot": functools.partial(matmul, otherwise=np.dot),
}


def _from_math(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    def function(*values: Any) -> Any:
        if not tape_of(*values):
            return original(*values)
        result = rule(*values)
        return result.item() if isinstance(result, Tracer) else result

    return function


def _logarithm(value: Any, base: Any = None) -> Any:
    return _NUMPY["log"](value) if base is None else _NUMPY["log"](value) / _NUMPY["log"](base)


def _nearest_remainder(x: Any, y: Any) -> Any:
    """Take away the nearest multiple. The rounded quotient decides only where two are as near."""
    size = abs(y)
    rest = x % size
    tied = x - y * _NUMPY["rint"](x / y)
    return choose(below(2 * rest, size), rest, choose(below(size, 2 * rest), rest - size, tied))


_MATH: dict[str, Callable[..., Any]] = {
    **{
        name.replace("arc", "a").replace("power", "pow"): _NUMPY[name]
        for name in (*NUMBERS, "isnan", "isinf", "isfinite")
    },
    "log": _logarithm,
    "hypot": lambda *values: (
        functools.reduce(_NUMPY["hypot"], values) if values[1:] else abs(*values)
    ),
    "remainder": _nearest_remainder,
    **{name: functools.partial(apply, name) for name in ("erf", "erfc")},
}

_STAND_INS: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): stand_in for name, stand_in in _NUMPY.items()},
    **{
        getattr(math, name): _from_math(getattr(math, name), rule)
        for name, rule in _MATH.items()
        if hasattr(math, name)
    },
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    # Unlike numpy's, Python's own keep their first argument when the second is NaN.
    builtins.max: _extreme(max, lambda first, second: choose(second > first, second, first)),
    builtins.min: _extreme(min, lambda first, second: choose(second < first, second, first)),
    builtins.float: _float,
    builtins.int: _int,
    builtins.round: _builtin_round,
}


def stand_in(function: Any) -> Any:
    """Return what a traced function sees in place of a library's function or an array."""
    if isinstance(function, np.ndarray):
        return as_weights(function)
    if function not in _STAND_INS and is_special(function):
        return special_stand_in(function)
    return _STAND_INS.get(function, function)
