import numpy as np
import pytest

from hyperocp.hypergraph import Graph, Program, cost, equality, least_squares
from hyperocp.hypergraph.assembly.structs import (
    FULL_CURVATURE,
    GAUSS_NEWTON,
    GAUSS_NEWTON_COST_ONLY,
)


def test_each_choice_of_curvature_gives_its_closed_form():
    graph = Graph()
    x = graph.add_vertex("x", [2.0, 3.0])
    graph.add_edge(equality(lambda x: x[0] * x[1] ** 2), x)
    graph.add_edge(least_squares(lambda x: x[0] * x[1]), x)
    graph.add_edge(cost(lambda x: x[0] ** 3), x)
    costs = 2 * np.array([[9, 0], [6, 4]]) + [[12, 0], [0, 0]]
    constraint, residual = 0.5 * np.array([[0, 0], [6, 4]]), np.array([[0, 0], [12, 0]])
    program = Program(graph)
    program.load()
    p = program.arrays
    p.multipliers[0] = 0.5
    for choice, expected in [
        (GAUSS_NEWTON_COST_ONLY, costs),
        (FULL_CURVATURE, costs + constraint + residual),
        (GAUSS_NEWTON, costs + constraint),
    ]:
        program.set_curvature(choice)
        assert program.evaluate(2)
        used, hessian = slice(p.hessian_size), np.zeros((2, 2))
        np.add.at(hessian, (p.hessian_row[used], p.hessian_column[used]), p.hessian[used])
        assert hessian == pytest.approx(expected, abs=1e-5)
