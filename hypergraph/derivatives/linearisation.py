"""A tape as a graph whose links carry the partial derivatives of single operations."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

from ..kernels.tape import PIECEWISE_CONSTANT, Node, operands, reachable, with_operands
from . import rules
from .code import MULTIPLY_ADD, NOTHING, ONE, ZERO, Code, Number, Term, TooLong

_CHOICES = ("where", "maximum", "minimum")


class NoRule(Exception):
    """The tape holds something that has no known derivative."""


def inlined(nodes: list[Node], outputs: list[int], limit: int) -> tuple[list[Node], list[int]]:
    """Return just the nodes that the outputs need, with calls of traced functions written out."""
    positions: dict[Node, int] = {}

    def copy(nodes: list[Node], outputs: list[int], inputs: list[int] | None) -> list[int]:
        moved: dict[int, int] = {}
        results: dict[int, list[int]] = {}
        for position in reachable(nodes, outputs):
            node = nodes[position]
            if node[0] == "result":
                moved[position] = results[node[1]][node[2]]
            elif node[0] == "input" and inputs is not None:
                moved[position] = inputs[node[1]]
            elif node[0] == "call":
                routine, given = node[1], [moved[k] for k in operands(node)]
                if routine.tape:
                    results[position] = copy(routine.tape.nodes, routine.results, given)
                elif routine.is_flat or routine.slopes:
                    rows = range(routine.outputs)
                    each = [(rules.Output(routine, routine.version, k), *given) for k in rows]
                    results[position] = [positions.setdefault(x, len(positions)) for x in each]
                else:
                    raise NoRule
            else:
                if node[0] != "input":
                    node = with_operands(node, [moved[k] for k in operands(node)])
                moved[position] = positions.setdefault(node, len(positions))
        if len(positions) > limit:
            raise TooLong
        return [moved[output] for output in outputs]

    outputs = copy(nodes, outputs, None)
    return list(positions), outputs


def _is_flat(operation: str | rules.Output) -> bool:
    is_call = isinstance(operation, rules.Output)
    return operation.routine.is_flat if is_call else operation in PIECEWISE_CONSTANT  # type: ignore[union-attr]


class Linearisation:
    """The values and partial derivatives of all nodes, written into `code`.

    Attributes
    ----------
    values : list of Number
        The value of each node.
    axis_of : dict
        The axis of each input node that varies.
    slopes : dict
        For each node that varies and reaches an output, its slope by each such operand, in tape
        order.
    curvatures : dict
        For the same nodes, the second derivatives by pairs of operands. Each pair is listed once.
    """

    def __init__(self, code: Code, nodes: list[Node], outputs: list[int], axes: list[int]) -> None:
        self.code, self.nodes, self.outputs = code, nodes, outputs
        numbers = {("input", given): axis for axis, given in enumerate(axes)}
        self.axis_of = {k: numbers[node] for k, node in enumerate(nodes) if node in numbers}
        self.values: list[Number] = []
        literal = self._feeding_jumps()
        for position, node in enumerate(nodes):
            self.values.append(self._value(node, position in literal))

        self._operands = self._varying_operands()
        self._partials = {
            k: rules.partials(
                nodes[k][0], [self.values[j] for j in nodes[k][1:]], self.values[k], varying
            )
            for k, varying in self._operands.items()
            if varying
        }
        self.slopes: dict[int, dict[int, Term]] = {}
        self.curvatures: dict[int, dict[tuple[int, int], Term]] = {}
        after, before = self._gates_after(), self._gates_before()
        for position in self._operands:
            steep = nodes[position][0] in rules.STEEP
            self._link(position, after[position] | before[position] if steep else after[position])

    def _feeding_jumps(self) -> set[int]:
        """Find the nodes that decide a jump. They must be rounded as in the function itself."""
        found: set[int] = set()
        for position in range(len(self.nodes) - 1, -1, -1):
            node = self.nodes[position]
            if position in found or not rules.has_rule(node[0]):
                found.update(operands(node))
            elif node[0] == "where":
                found.add(node[1])
        return found

    def _value(self, node: Node, literal: bool) -> Number:
        code, kind = self.code, node[0]
        if kind in ("input", "constant"):
            return code.load(node[1]) if kind == "input" else code.constant(node[1])
        given = [self.values[k] for k in operands(node)]
        if isinstance(kind, rules.Output):
            return code.results(kind.routine, given)(kind.row)
        if kind in ("add", "subtract", "multiply") and literal:
            x, y = (code.register(value.term) for value in given)
            sign = -1.0 if kind == "subtract" else 1.0
            reads = (ZERO, x, y) if kind == "multiply" else (x, y, ONE)
            return code.number(code.emit(MULTIPLY_ADD, sign, *reads))
        if kind in ("add", "subtract"):
            return given[0] + (given[1] if kind == "add" else -given[1])
        if kind == "multiply" or (kind == "divide" and not literal):
            return given[0] * (given[1] if kind == "multiply" else 1 / given[1])
        return code.call(with_operands(node, list(range(len(given)))), *given)

    def _varying_operands(self) -> dict[int, list[int]]:
        """List, for the nodes between the axes and the outputs, which of their operands vary."""
        varying: dict[int, list[int]] = {}
        for position, node in enumerate(self.nodes):
            found = [i for i, k in enumerate(operands(node)) if k in varying]
            found = [i for i in found if i > 0] if node[0] == "where" else found
            if position in self.axis_of or (found and not _is_flat(node[0])):
                varying[position] = found
        needed = set(self.outputs)
        for position in reversed(varying):
            if position in needed and varying[position]:
                node = self.nodes[position]
                if not rules.has_rule(node[0], varying[position]):
                    raise NoRule
                needed.update(node[1 + i] for i in varying[position])
        return {position: found for position, found in varying.items() if position in needed}

    # A gate is the slope of a choice by one of its operands. Where it is zero, the derivatives
    # on that side may be infinite or NaN, and a product with zero would not remove them.

    def _gate(self, position: int, operand: int) -> Term:
        gate = self._partials[position][0][operand]
        assert isinstance(gate, Number)
        return gate.term

    def _gates_after(self) -> dict[int, frozenset[Term]]:
        """Find the gates that lie on every path from a node to the outputs."""
        gates = dict.fromkeys(self.outputs, frozenset[Term]())
        for position in reversed(self._operands):
            node = self.nodes[position]
            for i in self._operands[position]:
                path = gates[position]
                if node[0] == "where":
                    path = path | {self._gate(position, i)}
                gates[node[1 + i]] = gates.get(node[1 + i], path) & path
        return gates

    def _gates_before(self) -> dict[int, frozenset[Term]]:
        """Find the gates that lie on every path from the axes to a node."""
        gates: dict[int, frozenset[Term]] = {}
        for position, varying in self._operands.items():
            node = self.nodes[position]
            paths = [gates[node[1 + i]] for i in varying]
            if node[0] in _CHOICES:
                paths = [p | {self._gate(position, i)} for p, i in zip(paths, varying, strict=True)]
            gates[position] = frozenset.intersection(*paths) if paths else frozenset()
        return gates

    def _link(self, position: int, gates: Iterable[Term]) -> None:
        code, node, varying = self.code, self.nodes[position], self._operands[position]
        slopes = self.slopes[position] = {}
        curvatures = self.curvatures[position] = {}
        if not varying:
            return
        first, second = self._partials[position]
        factors = [Number(code, gate) for gate in sorted(gates)]
        is_open = functools.reduce(operator.mul, factors) if factors else None

        def gated(value: Number | float) -> Term:
            if not isinstance(value, Number):
                return code.constant(value).term
            if is_open is None or value.is_constant or node[0] in _CHOICES:
                return value.term
            return is_open.apply("where", value, 0.0).term

        for i in varying:
            slopes[node[1 + i]] = code.add(slopes.get(node[1 + i], NOTHING), gated(first[i]))
        for (i, j), value in second.items():
            if i in varying and j in varying:
                a, b = sorted((node[1 + i], node[1 + j]))
                # Where both operands are one node, the two mixed derivatives add up.
                term = gated(2 * value if a == b and i != j else value)
                if term[0] != 0:
                    curvatures[b, a] = code.add(curvatures.get((b, a), NOTHING), term)
