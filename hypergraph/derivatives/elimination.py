"""Accumulate a Jacobian and a Hessian by eliminating the inner nodes of a linearised tape.

Eliminating a node links each of its readers to each of its operands, by the chain rule. Any
order gives the same result, but not at the same cost: forward and reverse mode are two such
orders. Taking the cheapest node first (Markowitz's rule) reduces each call of an inner function
to its sparse Jacobian, and then multiplies those.

The Hessian of a weighted sum starts as a symmetric form over all nodes, to which each operation
adds its second derivatives times its adjoint. An elimination substitutes into that form too.
"""

from __future__ import annotations

import heapq

from .code import NOTHING, UNIT, Term
from .linearisation import Linearisation

Row = dict[int, Term]


class Elimination:
    """The derivatives of a function's outputs; with `weights`, also those of second order.

    Attributes
    ----------
    jacobian : dict
        A term for each (axis, output).
    hessian : dict
        A term for each pair of axes, in both orders.
    """

    def __init__(self, graph: Linearisation, weights: list[Term] | None) -> None:
        self._code = graph.code
        self._slopes = {node: dict(row) for node, row in graph.slopes.items()}
        # Outputs get nodes of their own, numbered -1, -2, ..., which are never eliminated.
        for index, node in enumerate(graph.outputs):
            self._slopes[~index] = {node: UNIT} if node in graph.slopes else {}
        self._readers: dict[int, dict[int, None]] = {node: {} for node in graph.slopes}
        for node, row in self._slopes.items():
            for operand in row:
                self._readers[operand][node] = None
        self._form: dict[int, Row] = {node: {} for node in graph.slopes}
        if weights is not None:
            self._start_form(graph, weights)
        self._eliminate_all({node for node in graph.slopes if node not in graph.axis_of})

        axis_of = graph.axis_of
        self.jacobian = {
            (axis_of[node], index): term
            for index in range(len(graph.outputs))
            for node, term in self._slopes[~index].items()
        }
        self.hessian = {
            (axis_of[one], axis_of[other]): term
            for one, row in self._form.items()
            for other, term in row.items()
        }

    def _start_form(self, graph: Linearisation, weights: list[Term]) -> None:
        add, multiply, form = self._code.add, self._code.multiply, self._form
        adjoints: Row = {}
        for node, weight in zip(graph.outputs, weights, strict=True):
            adjoints[node] = add(adjoints.get(node, NOTHING), weight)
        for node in reversed(graph.slopes):
            adjoint = adjoints[node]
            for operand, slope in graph.slopes[node].items():
                adjoints[operand] = add(adjoints.get(operand, NOTHING), multiply(adjoint, slope))
            for (a, b), curvature in graph.curvatures[node].items():
                form[a][b] = form[b][a] = add(form[a].get(b, NOTHING), multiply(adjoint, curvature))

    def _price(self, node: int) -> int:
        """Count the products that a node's elimination takes."""
        reads, form = len(self._slopes[node]), self._form[node]
        uses = len(self._readers[node]) + len(form)
        return reads * uses + (reads * (reads - 1) // 2 if node in form else 0)

    def _eliminate_all(self, inner: set[int]) -> None:
        prices = {node: self._price(node) for node in inner}
        # Among equals the later node goes first, which takes a few per cent fewer products.
        queue = [(price, -node) for node, price in prices.items()]
        heapq.heapify(queue)
        while queue:
            price, negated = heapq.heappop(queue)
            node = -negated
            if prices.get(node) != price:
                continue
            del prices[node]
            neighbours = [*self._slopes[node], *self._readers[node], *self._form[node]]
            self._substitute_in_form(node)
            self._substitute_in_readers(node)
            for other in neighbours:
                if other in prices and (price := self._price(other)) != prices[other]:
                    prices[other] = price
                    heapq.heappush(queue, (price, -other))

    def _substitute_in_readers(self, node: int) -> None:
        add, multiply, readers = self._code.add, self._code.multiply, self._readers
        slopes = self._slopes.pop(node)
        for operand in slopes:
            del readers[operand][node]
        for reader in readers.pop(node):
            row = self._slopes[reader]
            outer = row.pop(node)
            for operand, inner in slopes.items():
                if operand in row:
                    row[operand] = add(row[operand], multiply(outer, inner))
                else:
                    row[operand] = multiply(outer, inner)
                    readers[operand][reader] = None

    def _substitute_in_form(self, node: int) -> None:
        add, multiply, form = self._code.add, self._code.multiply, self._form
        slopes, row = self._slopes[node], form.pop(node)
        own = row.pop(node, None)
        for other in row:
            del form[other][node]
        if own is not None:
            # With c the slopes and w the row, c w' + w c' + own c c' = c t' + t c' for this t.
            half = (own[0] / 2, own[1], own[2])
            for operand, slope in slopes.items():
                row[operand] = add(row.get(operand, NOTHING), multiply(half, slope))
        for operand, slope in slopes.items():
            target = form[operand]
            for other, entry in row.items():
                term = multiply(slope, entry)
                if other == operand:
                    term = (2 * term[0], term[1], term[2])
                if other in target:
                    term = add(target[other], term)
                target[other] = form[other][operand] = term
