"""Tracer numbers, which record on a tape what a Python function computes."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

# Past this length a loop in numba compiles sooner than its unrolled trace.
MAX_NODES = 20_000

UNARY = [
    "sin", "cos", "tan", "exp", "tanh", "sqrt", "log", "log2", "log10", "log1p", "expm1", "sinh",
    "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt", "absolute",
    "sign", "floor", "ceil",
]  # fmt: skip
BINARY = ["arctan2", "hypot", "maximum", "minimum", "power"]

# An operation and its operands, which are positions on the tape. The exceptions are
# ("input", k), ("constant", value), ("call", routine, *operands) and ("result", call, k).
Node = tuple[Any, ...]


class Untraceable(BaseException):
    """The function needs actual values. No Exception, so that users' handlers let it pass."""


class Tape:
    """A list of operations in which equal ones are stored once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.refusal = ""
        self._positions: dict[Node, int] = {}

    def record(self, *node: Any) -> Tracer:
        """Append an operation unless it is there already, and return its result."""
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            if position == MAX_NODES:
                raise self.refuse(f"it takes more than {MAX_NODES} operations")
            self.nodes.append(node)
        return Tracer(self, position)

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
        return self.record(operation, *[self.position(operand) for operand in operands])

    def replay(self, nodes: list[Node], outputs: list[int], inputs: list[Any]) -> list[Tracer]:
        """Copy the nodes of another tape onto this one, with the given inputs."""
        moved: list[int] = []
        for node in nodes:
            if node[0] == "input":
                moved.append(self.position(inputs[node[1]]))
            else:
                places = [moved[k] for k in operands(node)]
                moved.append(self.record(*_with_operands(node, places)).position)
        return [Tracer(self, moved[output]) for output in outputs]


def operands(node: Node) -> Node:
    """Return the positions that a node reads."""
    if node[0] in ("input", "constant"):
        return ()
    return node[2:] if node[0] == "call" else node[1:2] if node[0] == "result" else node[1:]


def _with_operands(node: Node, places: list[int]) -> Node:
    if node[0] == "constant":
        return node
    if node[0] == "call":
        return (*node[:2], *places)
    return (node[0], *places, *node[1 + len(places) :])


def reachable(nodes: list[Node], outputs: list[int]) -> list[int]:
    """Return the positions that the outputs need, in tape order."""
    needed = set(outputs)
    for position in range(len(nodes) - 1, -1, -1):
        if position in needed:
            needed.update(operands(nodes[position]))
    return sorted(needed)


def _operator(name: str, swapped: bool = False) -> Callable[[Tracer, Any], Any]:
    def method(self: Tracer, other: Any) -> Any:
        if isinstance(other, Tracer):
            return self.tape.apply(name, *((other, self) if swapped else (self, other)))
        if not isinstance(other, numbers.Real | np.bool_):
            return NotImplemented
        if name == "multiply" and other == 0:
            return 0.0
        if name == "power" and not swapped:
            return _power(self, float(other))
        return self.tape.apply(name, *((other, self) if swapped else (self, other)))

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
    """Stands for a float. Comparisons give 0 or 1; a branch on one ends the trace."""

    __slots__ = ("position", "tape")

    def __init__(self, tape: Tape, position: int) -> None:
        self.tape, self.position = tape, position

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", swapped=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swapped=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swapped=True)

    def __floordiv__(self, other: Any) -> Any:
        return NotImplemented if np.ndim(other) else self.tape.apply("floor", self / other)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Tracer:
        return self

    def __abs__(self) -> Tracer:
        return self.tape.apply("absolute", self)

    def __bool__(self) -> bool:
        raise self.tape.refuse("it branches on its arguments")

    def __eq__(self, other: object) -> bool:
        return bool(self)

    def __float__(self) -> float:
        raise self.tape.refuse("it hands its arguments to code that needs plain numbers")

    def conjugate(self) -> Tracer:
        """Return the number itself; numpy's products of object arrays ask for this."""
        return self


def _method(name: str) -> Callable[..., Tracer]:
    return lambda self, *others: self.tape.apply(name, self, *others)


# numpy's functions call the method of their own name on objects.
for _name in (*UNARY, "arctan2", "hypot"):
    setattr(Tracer, _name, _method(_name))
