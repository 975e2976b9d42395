"""Straight-line code whose one arithmetic instruction is ``addend + factor * left * right``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..kernels.tape import Node

MULTIPLY_ADD, LOAD, CALL, RESULT = range(4)
# The first two registers.
ZERO, ONE = range(2)

# ``factor * left * right``, not yet computed. Constant factors therefore cost no instruction.
Term = tuple[float, int, int]
NOTHING: Term = (0.0, ONE, ONE)
UNIT: Term = (1.0, ONE, ONE)
# A factor outside this range is applied at once, before a product of such factors can underflow.
_SMALL, _LARGE = 1e-30, 1e30


class TooLong(Exception):
    """The code has outgrown its limit."""


class Code:
    """Instructions, of which equal ones are stored once. Instruction k writes register k.

    Each is ``(MULTIPLY_ADD, factor, addend, left, right)``, ``(LOAD, row)`` or
    ``(CALL, node, *operands)``, where the node reads the positions 0, 1, ... A call of a routine
    has several values, which ``(RESULT, k, call)`` reads.
    """

    def __init__(self, limit: int) -> None:
        self.instructions: list[tuple[Any, ...]] = [(None, ZERO), (None, ONE)]
        self.limit = limit
        self._registers: dict[tuple[Any, ...], int] = {}

    def emit(self, *instruction: Any) -> int:
        """Append an instruction unless it is there already, and return its register."""
        size = len(self.instructions)
        register = self._registers.setdefault(instruction, size)
        if register == size:
            if size >= self.limit:
                raise TooLong
            self.instructions.append(instruction)
        return register

    def register(self, term: Term) -> int:
        """Compute a term, and return the register that holds it."""
        if term[0] == 1 and term[2] == ONE:
            return term[1]
        return self.emit(MULTIPLY_ADD, term[0], ZERO, term[1], term[2])

    def _scaled_register(self, term: Term) -> tuple[float, int]:
        factor, left, right = term
        if not _SMALL < abs(factor) < _LARGE:
            return 1.0, self.register(term)
        return factor, left if right == ONE else self.emit(MULTIPLY_ADD, 1.0, ZERO, left, right)

    def multiply(self, x: Term, y: Term) -> Term:
        """Return the product of two terms."""
        if x[0] == 0 or y[0] == 0:
            return NOTHING
        if x[1] == ONE and _SMALL < abs(factor := x[0] * y[0]) < _LARGE:
            return factor, y[1], y[2]
        if y[1] == ONE and _SMALL < abs(factor := x[0] * y[0]) < _LARGE:
            return factor, x[1], x[2]
        (a, left), (b, right) = self._scaled_register(x), self._scaled_register(y)
        return (a * b, left, right) if left >= right else (a * b, right, left)

    def add(self, x: Term, y: Term) -> Term:
        """Return the sum of two terms."""
        if x[0] == 0 or y[0] == 0:
            return y if x[0] == 0 else x
        if x[1] == y[1] and x[2] == y[2]:
            return x[0] + y[0], x[1], x[2]
        if x[2] != ONE:
            x, y = y, x
        factor, addend = self._scaled_register(x)
        return factor, self.emit(MULTIPLY_ADD, y[0] / factor, addend, y[1], y[2]), ONE

    def number(self, register: int) -> Number:
        """Return a register as a number."""
        return Number(self, (1.0, register, ONE))

    def constant(self, value: float) -> Number:
        """Return a constant as a number."""
        return Number(self, (float(value), ONE, ONE))

    def load(self, row: int) -> Number:
        """Return a row of the machine's inputs."""
        return self.number(self.emit(LOAD, row))

    def call(self, node: Node, *operands: Number | float) -> Number:
        """Apply any operation that a tape can hold."""
        registers = [self.register(_term(operand)) for operand in operands]
        return self.number(self.emit(CALL, node, *registers))

    def results(self, routine: Any, operands: Sequence[Number]) -> Callable[[int], Number]:
        """Call a routine, and return a function that gives each of its results."""
        call = self.call(("call", routine, *range(len(operands))), *operands).term[1]
        return lambda k: self.number(self.emit(RESULT, k, call))

    def apply(self, operation: str, *operands: Number | float) -> Number:
        """Apply one of a tape's named operations."""
        return self.call((operation, *range(len(operands))), *operands)


def _term(value: Number | float) -> Term:
    return value.term if isinstance(value, Number) else (float(value), ONE, ONE)


class Number:
    """A term with operators, so that formulas can be written as such."""

    __slots__ = ("code", "term")

    def __init__(self, code: Code, term: Term) -> None:
        self.code, self.term = code, term

    @property
    def is_constant(self) -> bool:
        """Whether its value is known before the code runs."""
        return self.term[1] == ONE

    def __add__(self, other: Number | float) -> Number:
        return Number(self.code, self.code.add(self.term, _term(other)))

    def __mul__(self, other: Number | float) -> Number:
        return Number(self.code, self.code.multiply(self.term, _term(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Number:
        return Number(self.code, (-self.term[0], self.term[1], self.term[2]))

    def __sub__(self, other: Number | float) -> Number:
        return self + -other

    def __rsub__(self, other: float) -> Number:
        return -self + other

    def __rtruediv__(self, other: float) -> Number:
        if self.is_constant and self.term[0] != 0:
            return self.code.constant(other / self.term[0])
        return other * self.code.apply("divide", 1.0, self)

    def apply(self, operation: str, *others: Number | float) -> Number:
        """Apply a tape's operation, with this number as its first operand."""
        return self.code.apply(operation, self, *others)
