"""Tracer numbers, which record on a tape what a Python function computes."""

from __future__ import annotations

import numbers
import os
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arguments import Array

# Past this length a loop in numba compiles sooner than its unrolled trace. Inputs do not count.
MAX_NODES = 20_000

UNARY = [
    "sin", "cos", "tan", "exp", "tanh", "sqrt", "log", "log2", "log10", "log1p", "expm1", "sinh",
    "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt", "absolute",
    "sign", "floor", "ceil",
]  # fmt: skip
BINARY = ["arctan2", "hypot", "maximum", "minimum", "power", "floor_divide"]
COMPARISONS = ("less", "less_equal")
# Flat between their jumps, so that their derivative is zero.
PIECEWISE_CONSTANT = (*COMPARISONS, "sign", "floor", "ceil", "floor_divide", "gather")
_KINKS = ("absolute", "maximum", "minimum", "sign", "floor", "ceil", "floor_divide")

# An operation and its operands, which are positions on the tape. The exceptions are
# ("input", k), ("constant", value), ("gather", table, index), ("call", routine, *operands)
# and ("result", call, k).
Node = tuple[Any, ...]


class Untraceable(BaseException):
    """The function needs actual values. No Exception, so that users' handlers let it pass."""


class Table:
    """Numbers that compiled code reads from memory, and that may be rewritten between solves.

    A "gather" reads the entry at its index, which is rounded down and held within the table.
    """

    def __init__(self, values: Array) -> None:
        self.values = values

    def at(self, index: Any) -> Array:
        """Return what a "gather" gives for an array of indices."""
        return self.values[np.fmin(np.fmax(index, 0), len(self.values) - 1).astype(np.intp)]


class Tape:
    """A list of operations in which equal ones are stored once.

    Attributes
    ----------
    kinks : mapping of int to str
        The nodes at which the function is not smooth, and what its author would call them.
    decide : callable or None
        Given the position of a condition, tells which way a branch on it goes.
    simplifies : bool
        Whether sums with 0 and products with 1 are left out.
    sources : dict
        The routines that have put themselves on the tape, and their versions at that time.
    """

    limit: float = MAX_NODES
    kinks: Mapping[int, str] = types.MappingProxyType({})
    decide: Callable[[int], bool] | None = None
    simplifies = False

    def __init__(self, limit: float = MAX_NODES) -> None:
        self.nodes: list[Node] = []
        self.refusal = ""
        self.limit = limit
        self.kinks = self._kinks = dict[int, str]()
        self.sources: dict[Any, int] = {}
        self._positions: dict[Node, int] = {}

    def record(self, *node: Any) -> Tracer:
        """Append an operation unless it is there already, and return its result."""
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            if position >= self.limit and node[0] != "input":
                del self._positions[node]
                raise self.refuse(f"it takes more than {MAX_NODES} operations")
            self.limit += node[0] == "input"
            self.nodes.append(node)
        return Tracer(self, position)

    def inputs(self, count: int) -> list[Tracer]:
        """Record the inputs, which come first."""
        return [self.record("input", k) for k in range(count)]

    def refuse(self, reason: str) -> Untraceable:
        """Mark the tape as void, for good, even if the function swallows the exception."""
        self.refusal = self.refusal or reason
        return Untraceable(reason)

    def position(self, value: Any) -> int:
        """Return where a tracer stands; a plain number is recorded as a constant."""
        if not isinstance(value, Tracer):
            if not isinstance(value, numbers.Real | np.bool_ | np.ndarray):
                raise self.refuse(f"it computes with a {type(value).__name__}")
            return self.record("constant", float(value)).position
        if value.tape is not self:
            raise self.refuse("it keeps values between calls")
        return value.position

    def apply(self, operation: str, *operands: Any) -> Tracer:
        """Record an operation on tracers and numbers."""
        result = self.record(operation, *[self.position(operand) for operand in operands])
        return self.mark(result, operation) if operation in _KINKS else result

    def mark(self, tracer: Tracer, what: str) -> Tracer:
        """Note that the function has a kink or a jump where this node switches."""
        self._kinks[tracer.position] = f"{what} ({_users_line()})"
        return tracer

    def replay(
        self, other: Tape, outputs: list[int], inputs: list[Any], inline: bool = False
    ) -> list[Tracer]:
        """Copy what the outputs of another tape need onto this one, with the given inputs.

        With `inline`, calls of functions that have a tape are replaced by that tape.
        """
        moved: dict[int, Any] = {}
        for position in reachable(other.nodes, outputs):
            node = other.nodes[position]
            places = [moved[k] for k in operands(node)]
            if node[0] == "input":
                moved[position] = self.position(inputs[node[1]])
            elif node[0] == "call" and inline and node[1].tape:
                given = [Tracer(self, place) for place in places]
                moved[position] = self.replay(node[1].tape, node[1].results, given, inline)
            elif node[0] == "result" and isinstance(places[0], list):
                moved[position] = places[0][node[2]].position
            else:
                moved[position] = self.record(*with_operands(node, places)).position
            if position in other.kinks:
                self._kinks[moved[position]] = other.kinks[position]
        return [Tracer(self, moved[output]) for output in outputs]


def _users_line() -> str:
    frame, ours = sys._getframe(), (__package__ or "", "numpy.")
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(ours):
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"


def operands(node: Node) -> Node:
    """Return the positions that a node reads."""
    if node[0] in ("input", "constant"):
        return ()
    if node[0] in ("call", "gather"):
        return node[2:]
    return node[1:2] if node[0] == "result" else node[1:]


def with_operands(node: Node, places: list[int]) -> Node:
    """Return the same operation on other positions."""
    if node[0] in ("input", "constant"):
        return node
    if node[0] in ("call", "gather"):
        return (*node[:2], *places)
    return (node[0], *places, *node[1 + len(places) :])


def reachable(nodes: list[Node], outputs: list[int]) -> list[int]:
    """Return the positions that the outputs need, in tape order."""
    needed = set(outputs)
    for position in range(max(outputs, default=-1), -1, -1):
        if position in needed:
            needed.update(operands(nodes[position]))
    return sorted(needed)


def is_builtin(value: Any) -> bool:
    """Tell whether a value is, or stands for, one of Python's own numbers rather than numpy's."""
    return value.builtin if isinstance(value, Tracer) else not isinstance(value, np.generic)


_NEUTRAL = {("add", False): 0, ("subtract", False): 0, ("multiply", False): 1}


def _operator(name: str, swapped: bool = False) -> Callable[[Tracer, Any], Any]:
    def method(self: Tracer, other: Any) -> Any:
        if not isinstance(other, Tracer):
            if not isinstance(other, numbers.Real | np.bool_):
                return NotImplemented
            if name == "multiply" and other == 0:
                return 0.0
            if self.tape.simplifies and other == _NEUTRAL.get((name, swapped)):
                return self.as_number()
        if name == "power" and not swapped and not isinstance(other, Tracer):
            result = _power(Tracer(self.tape, self.position), float(other))
            if not isinstance(result, Tracer):
                return result
        else:
            result = self.tape.apply(name, *((other, self) if swapped else (self, other)))
        if name in COMPARISONS:
            result = Truth(self.tape, self.tape.mark(result, "a comparison").position)
        result.builtin = self.builtin and is_builtin(other)
        return result

    return method


def _power(base: Any, exponent: float) -> Any:
    if exponent in (0.0, 1.0):
        return base if exponent else 1.0
    if not (2 * exponent).is_integer() or abs(exponent) > 16:
        return base.tape.apply("power", base, exponent)
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    if not exponent.is_integer():
        return base.tape.apply("sqrt", base) * _power(base, exponent - 0.5)
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


class Tracer:
    """Stands for a float: numpy's, or with `builtin` Python's, whose comparisons act otherwise."""

    __slots__ = ("builtin", "position", "tape")

    def __init__(self, tape: Tape, position: int, builtin: bool = False) -> None:
        self.tape, self.position, self.builtin = tape, position, builtin

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", swapped=True)
    __floordiv__ = _operator("floor_divide")
    __rfloordiv__ = _operator("floor_divide", swapped=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swapped=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swapped=True)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)

    def __rmod__(self, other: Any) -> Any:
        return other - self * (other // self)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Tracer:
        return self

    def __abs__(self) -> Tracer:
        return self.tape.apply("absolute", self).as_number(self.builtin)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, Tracer | numbers.Real | np.bool_):
            return NotImplemented
        return (self <= other) & (self >= other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else equal ^ True

    def __bool__(self) -> bool:
        if self.tape.decide is None:
            raise self.tape.refuse("it branches on its arguments")
        return self.tape.decide(self.position)

    def __float__(self) -> float:
        raise self.tape.refuse("it hands its arguments to code that needs plain numbers")

    def __index__(self) -> int:
        raise self.tape.refuse("it takes an index or a count from its arguments")

    def as_number(self, builtin: bool = False) -> Tracer:
        """Return the same value as a float, even if it is a truth value."""
        return Tracer(self.tape, self.position, builtin)

    def item(self) -> Tracer:
        """Return the value as one of Python's own numbers."""
        return type(self)(self.tape, self.position, True)

    def astype(self, dtype: Any) -> Tracer:
        """Convert to a float; no other type is traced."""
        if np.dtype(dtype) != np.float64:
            raise self.tape.refuse(f"it converts its arguments to {np.dtype(dtype)}")
        return self.as_number()

    def conjugate(self) -> Tracer:
        """Return the number itself; numpy's products of object arrays ask for this."""
        return self


def _logic(operation: str) -> Callable[[Truth, Any], Any]:
    def method(self: Truth, other: Any) -> Any:
        if not isinstance(other, Truth | bool | np.bool_):
            return NotImplemented
        apply = self.tape.apply
        result = both = apply("multiply", self, other)
        if operation != "and":
            result = apply("subtract", apply("add", self, other), both)
        if operation == "xor":
            result = apply("subtract", result, both)
        return Truth(self.tape, result.position, self.builtin and is_builtin(other))

    return method


class Truth(Tracer):
    """The 0 or 1 that a comparison gives. Among numpy's truth values + is "or", and * "and"."""

    __slots__ = ()

    __and__ = __rand__ = _logic("and")
    __or__ = __ror__ = _logic("or")
    __xor__ = __rxor__ = _logic("xor")

    def _is_logic(self, other: Any) -> bool:
        is_truth = isinstance(other, Truth | bool | np.bool_)
        return is_truth and not (self.builtin and is_builtin(other))

    def __add__(self, other: Any) -> Any:
        return self | other if self._is_logic(other) else super().__add__(other)

    def __mul__(self, other: Any) -> Any:
        return self & other if self._is_logic(other) else super().__mul__(other)

    __radd__, __rmul__ = __add__, __mul__

    def __invert__(self) -> Any:
        return -1 - self if self.builtin else self ^ True

    def __abs__(self) -> Tracer:
        return self.as_number(True) if self.builtin else self


def _method(name: str) -> Callable[..., Tracer]:
    return lambda self, *others: self.tape.apply(name, self, *others)


# numpy's functions call the method of their own name on objects.
for _name in (*UNARY, "arctan2", "hypot"):
    setattr(Tracer, _name, _method(_name))


def flatten(result: Any) -> list[Any]:
    """List the numbers in a scalar, an array or nested sequences of them."""
    if isinstance(result, np.ndarray):
        return np.asarray(result).ravel().tolist()
    if isinstance(result, list | tuple):
        return [number for item in result for number in flatten(item)]
    return [result]


def tape_of(*values: Any) -> Tape | None:
    """Return the tape of the first tracer among scalars, arrays or sequences, if there is one."""
    for value in values:
        if isinstance(value, Tracer):
            return value.tape
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.ravel().tolist()
        if isinstance(value, list | tuple) and (tape := tape_of(*value)):
            return tape
    return None


def simplified(function: Callable[..., list[Any]], *arguments: Any) -> Any:
    """Apply a function of lists to vectors, and trace none of its sums with 0 or products with 1.

    A user's function is traced as it stands, since adding 0 changes the sign of -0.
    """
    tape = tape_of(*arguments)
    if tape is None:
        return np.array(function(*[np.asarray(x, dtype=np.float64).tolist() for x in arguments]))
    before, tape.simplifies = tape.simplifies, True
    try:
        return np.array(function(*map(flatten, arguments)), dtype=object)
    finally:
        tape.simplifies = before
