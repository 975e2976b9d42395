"""Multipliers against closed forms, warm starts, and what a solve leaves behind."""

import numpy as np
import pytest
from small_graphs import below_line, in_disc, near, on_line, plane, projection
from transcriptions import euler_graph

from hyperocp.hypergraph import ModelError
from hyperocp.solvers import Start, solve


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("goal", "expected"), [([3, 4], 4), ([0.3, 0.4], -0.5)])
def test_an_equality_has_either_sign(solver, goal, expected):
    # 2 (p - goal) + 2 lam p = 0 on the unit circle gives lam = |goal| - 1.
    graph, _, (fit, circle) = projection()
    fit.vertices[1].value = goal
    close(solve(graph, solver).multiplier(circle), expected)


def test_an_inequality_has_a_positive_multiplier_or_none(solver):
    graph, _, (_, tight, loose) = plane((near, [3, 4]), (in_disc, 1.0), (below_line, [1, 0, 5]))
    solution = solve(graph, solver)
    close(solution.multiplier(tight), 4)
    close(solution.multiplier(loose), 0)


def test_a_bound_is_positive_above_and_negative_below(solver):
    graph, p, _ = plane((near, [3, -4]), lower=-1, upper=1, scale=[0.5, 2])
    close(solve(graph, solver).multiplier(p), [4, -6])


def test_a_warm_start_at_the_optimum_has_little_to_do(solver):
    graph = euler_graph(20)
    cold = solve(graph, solver)
    warm = solve(graph, solver, start=cold)
    assert warm.iterations <= 2 < cold.iterations
    close(warm.values, cold.values)


@pytest.mark.parametrize("first", ["interior", "ipopt", "sqp"])
def test_a_warm_start_follows_a_parameter_from_any_solver(first, solver):
    graph, p, (fit, _) = projection()
    earlier = solve(graph, first)
    fit.vertices[1].value = [4, 3]
    close(solve(graph, solver, start=earlier)[p], [0.8, 0.6])


def test_a_warm_start_survives_adding_and_removing(solver):
    graph, p, (fit, circle) = projection()
    solution = solve(graph, solver)
    limit = graph.add_edge(below_line, p, graph.add_vertex("line", [0, 1, 0.6], fixed=True))
    q = graph.add_vertex("q", [0.0, 0.0])
    graph.add_edge(near, q, fit.vertices[1])
    solution = solve(graph, solver, start=solution)
    close([solution[p], solution[q]], [[0.8, 0.6], [3, 4]])
    graph.remove_edge(circle)
    graph.remove_vertex(q)
    solution = solve(graph, solver, start=solution)
    close(solution[p], [3, 0.6])
    graph.remove_edge(limit)
    close(solve(graph, solver, start=solution)[p], [3, 4])


def test_bounds_and_masks_may_change_between_solves(solver):
    graph, p, _ = plane((near, [3, 4]), (on_line, [1, 1, 1]))
    close(solve(graph, solver)[p], [0, 1])
    p.upper = [np.inf, 0.25]
    close(solve(graph, solver)[p], [0.75, 0.25])
    p.fixed = [True, False]
    close(solve(graph, solver)[p], [1, 0])


def test_useless_multipliers_do_no_harm(solver):
    graph, p, _ = plane((near, [3, 4]), (in_disc, 1.0), lower=-5, upper=5)
    good = solve(graph, solver)
    start = Start(graph.values, -1e3 * good.multipliers, np.full(len(graph.values), 50.0))
    close(solve(graph, solver, start=start)[p], [0.6, 0.8])


def test_a_solve_leaves_no_trace(solver):
    graph = euler_graph(12, "local")
    before = graph.values.copy()
    first = solve(graph, solver)
    solve(graph, solver, start=Start(before + 0.1), check=False)
    second = solve(graph, solver)
    np.testing.assert_array_equal(graph.values, before)
    np.testing.assert_array_equal(first.values, second.values)
    np.testing.assert_array_equal(first.multipliers, second.multipliers)


def test_a_start_from_elsewhere_is_refused(solver):
    graph = projection()[0]
    with pytest.raises(ModelError, match="another graph"):
        solve(graph, solver, start=solve(projection()[0]))
    with pytest.raises(ModelError, match="start.values"):
        solve(graph, solver, start=Start(np.zeros(99)))
