"""numpy's elementwise functions on scalars, written in the few operations that a tape has.

Each is called only when at least one of its arguments is a tracer.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .tape import BINARY, UNARY, Node, Tracer, Truth, tape_of

_MOST_EXPONENTIALS = 12


def apply(name: str, *values: Any) -> Any:
    """Record one of the tape's operations, or compute it if no value is a tracer."""
    tape = tape_of(*values)
    return tape.apply(name, *values) if tape else getattr(np, name)(*values)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes` where the condition holds, and `no` elsewhere."""
    if not isinstance(condition, Tracer):
        return yes if condition else no
    chosen = condition.tape.apply("where", condition, yes, no)
    is_truth = all(isinstance(side, Truth | bool | np.bool_) for side in (yes, no))
    return Truth(chosen.tape, chosen.position) if is_truth else chosen


def below(left: Any, right: Any, operation: str = "less") -> Any:
    """Compare, for a choice that leaves no kink in the result."""
    result = apply(operation, left, right)
    return Truth(result.tape, result.position) if isinstance(result, Tracer) else result


def _isnan(x: Any) -> Any:
    return ~below(x, x, "less_equal")


def _isfinite(x: Any) -> Any:
    # A comparison with zero would be tied wherever x is, and so rule out exact derivatives.
    return below(-math.inf, x) & below(x, math.inf)


def _magnitude(x: Any) -> Any:
    return choose(below(x, 0.0), -x, x)


def _signbit(x: Any) -> Any:
    if not isinstance(x, Tracer):
        return np.signbit(x)
    return (x.as_number() < 0) | below(1.0 / x, 0.0)


def _truth(x: Any) -> Any:
    if isinstance(x, Truth):
        return Truth(x.tape, x.position)
    return x.as_number() != 0 if isinstance(x, Tracer) else np.bool_(x)


def _trunc(x: Any) -> Any:
    return choose(below(x, 0.0), apply("ceil", x), apply("floor", x))


def _rint(x: Any) -> Any:
    """Round to the nearest whole number, and halves to the even one."""
    whole = apply("floor", x)
    is_odd = below(2 * apply("floor", whole / 2), whole)
    rest = x - whole
    return whole + choose(is_odd, below(0.5, rest, "less_equal"), below(0.5, rest))


def _fmod(x: Any, y: Any) -> Any:
    sign = choose(below(x, 0.0), -1.0, 1.0)
    return sign * ((sign * x) % _magnitude(y))


def _skipping_nan(name: str) -> Callable[[Any, Any], Any]:
    return lambda x, y: choose(_isnan(x), y, choose(_isnan(y), x, apply(name, x, y)))


def _logaddexp(x: Any, y: Any) -> Any:
    # Either order is exact, derivatives included; this one cannot overflow.
    swap = below(x, y)
    large, small = choose(swap, y, x), choose(swap, x, y)
    total = large + apply("log1p", apply("exp", small - large))
    return choose(_isfinite(large), total, choose(_isnan(small), small, large))


def _exponents(nodes: list[Node], position: int, depth: int = 0) -> list[int | float] | None:
    """Return the logarithms of a sum's terms, if each is an exponential or a positive number."""
    kind, *parts = nodes[position]
    if kind == "add" and depth < _MOST_EXPONENTIALS:
        left, right = (_exponents(nodes, part, depth + 1) for part in parts)
        return left + right if left and right else None
    if kind == "constant" and parts[0] > 0:
        return [math.log(parts[0])]
    return parts if kind == "exp" else None


def _logarithm(name: str) -> Callable[[Any], Any]:
    """Take that of a sum of exponentials without forming it, as its curvature would underflow."""

    def logarithm(x: Any) -> Any:
        found = _exponents(x.tape.nodes, x.position) if isinstance(x, Tracer) else None
        terms = [Tracer(x.tape, k) if isinstance(k, int) else k for k in found or ()]
        terms += [0.0] * (name == "log1p")
        is_sum = found and 1 < len(terms) <= _MOST_EXPONENTIALS
        return functools.reduce(_logaddexp, terms) if is_sum else apply(name, x)

    return logarithm


def _heaviside(x: Any, at_zero: Any) -> Any:
    sign = apply("sign", x)
    return choose(sign, (sign + 1) / 2, at_zero)


def _sinc(x: Any) -> Any:
    # The quotient's derivatives lose their digits near zero, where the series is exact.
    angle = math.pi * x
    square, series = angle * angle, 1.0
    for order in range(12, 0, -2):
        series = 1 - square * series / (order * (order + 1))
    return choose(below(square, 0.1), series, apply("sin", angle) / angle)


def _numpy_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """Apply an operator as numpy does, which makes its own types of Python's."""

    def convert(value: Any) -> Any:
        return type(value)(value.tape, value.position) if isinstance(value, Tracer) else value

    return lambda *values: function(*map(convert, values))


def _recorded(name: str) -> Callable[..., Any]:
    return lambda *values: apply(name, *values)


_LN2 = math.log(2)

# The functions that give numbers, by their names in numpy.
NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: _recorded(name) for name in (*UNARY, *BINARY)},
    **{name: _logarithm(name) for name in ("log", "log1p")},
    "power": operator.pow,
    "float_power": operator.pow,
    "remainder": operator.mod,
    "fmod": _fmod,
    "fabs": _recorded("absolute"),
    "fmax": _skipping_nan("maximum"),
    "fmin": _skipping_nan("minimum"),
    "copysign": lambda x, y: abs(x) * choose(_signbit(y), -1.0, 1.0),
    "heaviside": _heaviside,
    "trunc": _trunc,
    "rint": _rint,
    "reciprocal": lambda x: 1.0 / x,
    "exp2": lambda x: 2.0**x,
    "ldexp": lambda x, exponent: x * 2.0**exponent,
    "logaddexp": _logaddexp,
    "logaddexp2": lambda x, y: _logaddexp(x * _LN2, y * _LN2) / _LN2,
    "sinc": _sinc,
    "fix": _trunc,
    **dict.fromkeys(("deg2rad", "radians"), lambda angle: angle * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda angle: angle * (180 / math.pi)),
}

# The functions that give truth values.
TRUTHS: dict[str, Callable[..., Any]] = {
    "less": _numpy_rules(operator.lt),
    "less_equal": _numpy_rules(operator.le),
    "greater": _numpy_rules(operator.gt),
    "greater_equal": _numpy_rules(operator.ge),
    "equal": _numpy_rules(operator.eq),
    "not_equal": _numpy_rules(operator.ne),
    "logical_and": lambda x, y: _truth(x) & _truth(y),
    "logical_or": lambda x, y: _truth(x) | _truth(y),
    "logical_xor": lambda x, y: _truth(x) ^ _truth(y),
    "logical_not": lambda x: ~_truth(x),
    "isnan": _isnan,
    "isfinite": _isfinite,
    "isinf": lambda x: ~(_isfinite(x) | _isnan(x)),
    "isposinf": lambda x: below(math.inf, x, "less_equal"),
    "isneginf": lambda x: below(x, -math.inf, "less_equal"),
    "signbit": _signbit,
}
