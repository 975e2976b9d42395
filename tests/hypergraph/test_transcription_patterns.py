"""The patterns of minimum-time problems, against the paper's and against CasADi's."""

import numpy as np
import pytest

from hyperocp.benchmarks.problems import AWKWARD, PUBLISHED
from hyperocp.controllers import MinimumTime
from hyperocp.hypergraph import sparsity
from hyperocp.plants import van_der_pol


@pytest.mark.parametrize(("grid", "entries"), [("global", 239), ("local", 284)])
def test_the_hessian_patterns_are_the_papers(grid, entries):
    problem = MinimumTime(van_der_pol, N=10, u_bounds=(-1, 1), integrator="euler", grid=grid)
    graph = problem.build([0, 0], [0.8, 0])
    steps = [f"dt_{k}" if grid == "local" else "dt" for k in range(10)]
    order = []
    for k, dt in enumerate(steps):
        order += [f"x_{k}"] * (2 if k else 0) + [f"u_{k}"] + [dt] * (grid == "local" or k == 9)
    blocks = [np.isin(order, (f"x_{k}", f"u_{k}", dt, f"x_{k + 1}")) for k, dt in enumerate(steps)]
    expected = np.any([np.outer(block, block) for block in blocks], axis=0)
    assert [column.vertex.name for column in sparsity.columns(graph)] == order
    np.testing.assert_array_equal(graph.hessian_pattern().toarray(), expected)
    assert (expected.sum(), graph.hessian_pattern(exact=True).nnz) == (entries, 83)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("case", PUBLISHED + AWKWARD, ids=lambda case: case.name)
def test_exact_patterns_are_casadis(case):
    casadi, N = pytest.importorskip("casadi"), 4
    graph = case.build(N, "euler").build(case.start, case.target)
    symbols = {v.name: casadi.SX.sym(v.name, v.size) for v in graph.vertices}
    free = casadi.vertcat(*[symbols[v.name][k] for _, v, k in sparsity.columns(graph)])

    def constraint(edge, output):
        k = edge.number
        x, u = (np.array(casadi.vertsplit(symbols[f"{v}_{k}"]), dtype=object) for v in "xu")
        if edge.type.kind == "inequality" and case.du_bounds:
            return symbols[f"u_{k + 1}"] - u[0] - symbols["dt"]
        if edge.type.kind == "inequality":
            return case.path(x, u)[output]
        step = x[output] + symbols["dt"] * case.dynamics(x, u)[output]
        return step - symbols[f"x_{k + 1}"][output]

    rows = casadi.vertcat(*[constraint(*row[1:]) for row in sparsity.rows(graph)])
    lagrangian = casadi.dot(casadi.SX.sym("multipliers", rows.numel()), rows)
    for ours, theirs in (
        (graph.jacobian_pattern(exact=True), casadi.jacobian(rows, free)),
        (graph.hessian_pattern(exact=True), casadi.hessian(lagrangian, free)[0]),
    ):
        np.testing.assert_array_equal(ours.toarray(), casadi.DM.ones(theirs.sparsity()).full())
