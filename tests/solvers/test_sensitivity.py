"""Derivatives, covariances and multipliers of solutions, against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.hypergraph import Graph, ModelError, cost, equality, inequality, least_squares
from hyperocp.solvers import solve
from hyperocp.solvers.sensitivity import SensitivityWarning

pytestmark = pytest.mark.filterwarnings("error::hyperocp.solvers.sensitivity.SensitivityWarning")


@least_squares
def distance(x, goal):
    return x - goal


@inequality
def in_disc(x, radius):
    return x @ x - radius**2


def projection(goal, **bounds):
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(len(goal)), **bounds)
    goal = graph.add_vertex("goal", goal, fixed=True)
    graph.add_edge(distance, x, goal)
    return graph, x, goal


@pytest.mark.parametrize("solver", ["interior", "sqp", "ipopt"])
def test_projection_on_a_disc(solver):
    if solver == "ipopt":
        pytest.importorskip("cyipopt")
    graph, x, goal = projection([3.0, 4.0])
    radius = graph.add_vertex("radius", 2.0, fixed=True)
    graph.add_edge(in_disc, x, radius)
    solution = solve(graph, solver)
    goal.value = [0.3, 0.4]
    inside = solve(graph, solver)
    unit = np.array([0.6, 0.8])
    assert solution.sensitivity(x, goal) == pytest.approx(0.4 * (np.eye(2) - np.outer(unit, unit)))
    assert solution.sensitivity(x, radius) == pytest.approx(unit)
    assert solution.multiplier(radius) == pytest.approx(6)
    assert inside.sensitivity(x, goal) == pytest.approx(np.eye(2), abs=1e-9)
    assert solution.covariance(x) == pytest.approx(np.eye(2) - np.outer(unit, unit), abs=1e-7)


@pytest.mark.parametrize("how", [{"lower": 2, "upper": 2}, {"fixed": True}])
def test_the_multiplier_of_a_fixed_vertex(how):
    graph = Graph()
    x, q = graph.add_vertex("x", 0.0), graph.add_vertex("q", 2.0, **how)
    graph.add_edge(cost(lambda x, q: (x - 1) ** 2 + 3 * q * x), x, q)
    solution = solve(graph)
    assert solution.multiplier(q) == pytest.approx(6)
    assert solution.sensitivity(x, q) == pytest.approx(-1.5)
    graph, x, q, solution = pickle.loads(pickle.dumps((graph, x, q, solution)))
    assert solution.multiplier(q) == pytest.approx(6)
    graph.add_vertex("later", 0.0)
    with pytest.warns(SensitivityWarning, match="has changed"):
        assert np.isnan(solution.multiplier(q))


def test_an_edge_that_is_linear_only_in_its_variables():
    graph, x, _ = projection([0.0, 0.0])
    normal = graph.add_vertex("normal", [1.0, 2.0], fixed=True)
    graph.add_edge(equality(lambda x, a: a @ x - 1, linear=True), x, normal)
    a = normal.value
    exact = np.eye(2) / 5 - 2 * np.outer(a, a) / 25
    assert solve(graph).sensitivity(x, normal) == pytest.approx(exact)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from([-1, 1]), st.floats(-4.5, 1)), min_size=3, max_size=3))
def test_bounds_that_are_nearly_weak_are_told_apart(offsets):
    offsets = np.array([sign * 10**power for sign, power in offsets])
    graph, x, goal = projection(1 + offsets, upper=1)
    follows = np.diag(1.0 * (offsets < 0))
    assert solve(graph).sensitivity(x, goal) == pytest.approx(follows, abs=1e-8)


def test_a_weakly_active_bound_is_named():
    graph, x, goal = projection([1.0, 0.0], upper=1)
    with pytest.warns(SensitivityWarning, match=r"weakly active: the bound of x\[0\]\. "):
        assert solve(graph).sensitivity(x, goal)[1] == pytest.approx([0, 1])


def test_a_valley_has_no_derivatives_along_it():
    graph = Graph()
    x, q = graph.add_vertex("x", [1.0, 2.0, 0.0]), graph.add_vertex("q", 3.0, fixed=True)
    graph.add_edge(least_squares(lambda x, q: (x[0] * x[1] - q, x[2] - x[0] * x[1])), x, q)
    solution = solve(graph)
    with pytest.warns(SensitivityWarning, match=r"not isolated: x\[0\], x\[1\] can"):
        assert solution.sensitivity(x, q) == pytest.approx([np.nan, np.nan, 1], nan_ok=True)
    with pytest.warns(SensitivityWarning, match=r"do not determine x\[0\], x\[1\],"):
        assert np.diag(solution.covariance(x)) == pytest.approx([np.inf, np.inf, 2])


def test_a_repeated_constraint_does_no_harm_until_its_copies_part():
    graph, x, goal = projection([1.0, 2.0])
    first, second = (graph.add_vertex(name, 1.0, fixed=True) for name in ("first", "second"))
    for level in (first, second):
        graph.add_edge(equality(lambda x, level: x[0] + x[1] - level), x, level)
    solution = solve(graph)
    assert solution.sensitivity(x, goal) == pytest.approx(np.eye(2) - 0.5)
    with pytest.warns(SensitivityWarning, match="Any change of first"):
        assert np.isnan(solution.sensitivity(x, first)).all()


def test_the_covariance_of_a_line_in_any_units():
    t = 1e6 + np.linspace(0, 1e3, 9)
    graph = Graph()
    line = graph.add_vertex("line", [0.0, 0.0])
    data = graph.add_vertices("data", np.c_[t, np.sin(t)], fixed=True)
    graph.add_edges(least_squares(lambda c, d: c[0] + 1e-9 * c[1] * d[0] - d[1]), line, data)
    inverse = np.linalg.pinv(np.c_[np.ones(9), 1e-9 * t])
    solution = solve(graph)
    assert solution.covariance(line) == pytest.approx(inverse @ inverse.T, rel=1e-6)
    assert solution.sensitivity(line, data)[..., 1] == pytest.approx(inverse, rel=1e-5, abs=1e-2)


def test_a_long_random_walk_stays_sparse():
    graph = Graph()
    count = 20_000
    points = graph.add_vertices("points", np.zeros(count), fixed=np.arange(count) == 0)
    graph.add_edges(least_squares(lambda a, b: b - a - 1), points[:-1], points[1:])
    solution = solve(graph)
    assert solution.covariance(points[-1]) == pytest.approx(count - 1)
    assert solution.covariance(points[[0, 5, 9]]) == pytest.approx(
        np.minimum.outer([0, 5, 9], [0, 5, 9])
    )
    assert solution.covariance(points[7], points[100]) == pytest.approx(7)
    assert solution.sensitivity(points, points[0]) == pytest.approx(np.ones(count))
    with pytest.raises(ModelError, match="past the limit"):
        solution.covariance(points)


def test_refusals():
    graph, x, goal = projection([3.0, 4.0])
    solution = solve(graph)
    with pytest.raises(ModelError, match="must have a fixed component"):
        solution.sensitivity(goal, x)
    with pytest.raises(ModelError, match="read with a vertex"):
        solution.covariance("x")
    x.upper = 1
    with pytest.raises(ModelError, match="no optimum of the problem as it is now"):
        solution.sensitivity(x, goal)
    graph.add_edge(inequality(lambda x: 2 - x), x)
    with pytest.raises(ModelError, match="added or removed"):
        solution.sensitivity(x, goal)
    with pytest.raises(ModelError, match="ended infeasible"):
        solve(graph, check=False).sensitivity(x, goal)
