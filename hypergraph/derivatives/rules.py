"""The first and second partial derivatives of each operation on a tape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .code import Number

_JACOBIAN_STEP = 1e-6
# Finite at some point where their slopes are not.
STEEP = ("sqrt", "cbrt", "power", "hypot", "arctan2", "arcsin", "arccos", "arccosh")

# The slope by each operand, and the second derivatives by pairs (i, j) with i >= j.
Partials = tuple[tuple[Number | float, ...], dict[tuple[int, int], Number | float]]

# The slope d from the operand x and the value v, and then the second derivative from all three.
_UNARY: dict[str, tuple[Callable[..., Number], Callable[..., Number | float]]] = {
    "sin": (lambda x, v: x.apply("cos"), lambda x, v, d: -v),
    "cos": (lambda x, v: -x.apply("sin"), lambda x, v, d: -v),
    "tan": (lambda x, v: 1 + v * v, lambda x, v, d: 2 * v * d),
    "exp": (lambda x, v: v, lambda x, v, d: v),
    "expm1": (lambda x, v: x.apply("exp"), lambda x, v, d: d),
    "sinh": (lambda x, v: x.apply("cosh"), lambda x, v, d: v),
    "cosh": (lambda x, v: x.apply("sinh"), lambda x, v, d: v),
    "tanh": (lambda x, v: 1 - v * v, lambda x, v, d: -2 * v * d),
    "sqrt": (lambda x, v: 0.5 / v, lambda x, v, d: -2 * d * d * d),
    "cbrt": (lambda x, v: (1 / 3) / (v * v), lambda x, v, d: -6 * d * d * d * v),
    "log": (lambda x, v: 1 / x, lambda x, v, d: -d * d),
    "log2": (lambda x, v: (1 / math.log(2)) / x, lambda x, v, d: -math.log(2) * d * d),
    "log10": (lambda x, v: (1 / math.log(10)) / x, lambda x, v, d: -math.log(10) * d * d),
    "log1p": (lambda x, v: 1 / (1 + x), lambda x, v, d: -d * d),
    "arcsin": (lambda x, v: _inverse_root((1 - x) * (1 + x)), lambda x, v, d: x * d * d * d),
    "arccos": (lambda x, v: -_inverse_root((1 - x) * (1 + x)), lambda x, v, d: x * d * d * d),
    "arctan": (lambda x, v: 1 / (1 + x * x), lambda x, v, d: -2 * x * d * d),
    "arcsinh": (lambda x, v: _inverse_root(1 + x * x), lambda x, v, d: -x * d * d * d),
    "arccosh": (lambda x, v: _inverse_root((x - 1) * (x + 1)), lambda x, v, d: -x * d * d * d),
    "arctanh": (lambda x, v: 1 / ((1 - x) * (1 + x)), lambda x, v, d: 2 * x * d * d),
    "erf": (lambda x, v: _bell(x), lambda x, v, d: -2 * x * d),
    "erfc": (lambda x, v: -_bell(x), lambda x, v, d: -2 * x * d),
    "absolute": (lambda x, v: x.apply("sign"), lambda x, v, d: 0.0),
}


def _inverse_root(x: Number) -> Number:
    return 1 / x.apply("sqrt")


def _bell(x: Number) -> Number:
    return 2 / math.sqrt(math.pi) * (-x * x).apply("exp")


class Output(NamedTuple):
    """An operation: one value of a routine that has no trace, but a Jacobian of the user's."""

    routine: Any
    version: int
    row: int

    def partials(self, operands: list[Number], varying: list[int]) -> Partials:
        """Return the user's slopes, and their forward differences as second derivatives."""
        code, (jacobian, places) = operands[0].code, self.routine.slopes
        here = code.results(jacobian, operands)
        first: list[Number | float] = [0.0] * len(operands)
        second: dict[tuple[int, int], Number | float] = {}
        for count, i in enumerate(varying, 1):
            first[i] = here(places[self.row, i])
            step = _JACOBIAN_STEP * (1 + operands[i].apply("absolute"))
            there = code.results(jacobian, [*operands[:i], operands[i] + step, *operands[i + 1 :]])
            inverse = 1 / step
            for j in varying[:count]:
                second[i, j] = (there(places[self.row, j]) - first[j]) * inverse
        return tuple(first), second


def _divide(x: Number, y: Number, v: Number) -> Partials:
    inverse = 1 / y
    by_y = -v * inverse
    return (inverse, by_y), {(1, 0): -inverse * inverse, (1, 1): -2 * by_y * inverse}


def _power(x: Number, y: Number, v: Number) -> Partials:
    lower, log = x.apply("power", y - 1), x.apply("log")
    return (y * lower, v * log), {
        (0, 0): y * (y - 1) * x.apply("power", y - 2),
        (1, 0): lower * (1 + y * log),
        (1, 1): v * log * log,
    }


def _arctan2(y: Number, x: Number, v: Number) -> Partials:
    inverse = 1 / (x * x + y * y)
    by_y, by_x = x * inverse, -y * inverse
    twist = 2 * by_y * by_x
    return (by_y, by_x), {(0, 0): twist, (1, 0): by_x * by_x - by_y * by_y, (1, 1): -twist}


def _hypot(x: Number, y: Number, v: Number) -> Partials:
    inverse = 1 / v
    a, b = x * inverse, y * inverse
    return (a, b), {(0, 0): b * b * inverse, (1, 0): -a * b * inverse, (1, 1): a * a * inverse}


def _choice(small: Number, large: Number, tie: float) -> Partials:
    """Return the slopes of taking the first operand if small < large, and a share at a tie."""
    share = (1 - tie) * small.apply("less", large) + tie * small.apply("less_equal", large)
    return (share, 1 - share), {}


def _where(condition: Number, yes: Number, no: Number, v: Number) -> Partials:
    taken = condition.apply("where", 1.0, 0.0)
    return (0.0, taken, 1 - taken), {}


_OTHERS: dict[str, Callable[..., Partials]] = {
    "add": lambda x, y, v: ((1.0, 1.0), {}),
    "subtract": lambda x, y, v: ((1.0, -1.0), {}),
    "multiply": lambda x, y, v: ((y, x), {(1, 0): 1.0}),
    "divide": _divide,
    "power": _power,
    "arctan2": _arctan2,
    "hypot": _hypot,
    "where": _where,
}


def has_rule(operation: str | Output, varying: Sequence[int] = ()) -> bool:
    """Tell whether `partials` knows an operation's derivatives by the operands that vary."""
    if isinstance(operation, Output):
        return all((0, i) in operation.routine.slopes.places for i in varying)
    return operation in _UNARY or operation in _OTHERS or operation in ("maximum", "minimum")


def partials(
    operation: str | Output, operands: list[Number], value: Number, varying: list[int]
) -> Partials:
    """Return the derivatives of one operation. Those that nothing reads are dropped later."""
    if isinstance(operation, Output):
        return operation.partials(operands, varying)
    if operation in ("maximum", "minimum"):
        # A tie goes to the operands that vary. So an input that is clipped to its own bounds
        # keeps its slope on them.
        small, large = operands if operation == "minimum" else operands[::-1]
        return _choice(small, large, (0 in varying) / len(varying))
    if operation in _OTHERS:
        return _OTHERS[operation](*operands, value)
    first, second = _UNARY[operation]
    slope = first(operands[0], value)
    return (slope,), {(0, 0): second(operands[0], value, slope)}
