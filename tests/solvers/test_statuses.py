"""Problems that are infeasible, unbounded, degenerate or undefined end with the right status."""

import math

import numpy as np
import pytest
from small_graphs import below_line, in_disc, near, on_circle, on_line, plane, slope

from hyperocp.hypergraph import Graph, ModelError, cost, equality
from hyperocp.solvers import SolveError, solve

GOAL = (near, [3, 4])

INFEASIBLE = {
    "parallel lines": lambda: plane(GOAL, (on_line, [1, 1, 1]), (on_line, [1, 1, 2])),
    "three lines": lambda: plane(
        GOAL, (on_line, [1, 0, 1]), (on_line, [0, 1, 1]), (on_line, [1, 1, 3])
    ),
    "nearly the same line": lambda: plane(GOAL, (on_line, [1, 1, 1]), (on_line, [1, 1, 1.0001])),
    "two circles": lambda: plane(GOAL, (on_circle, 1.0), (on_circle, 2.0)),
    "disc and half-plane": lambda: plane(GOAL, (in_disc, 1.0), (below_line, [1, 1, -3])),
    "circle outside the box": lambda: plane(GOAL, (on_circle, 3.0), lower=-1, upper=1),
    "fixed off the circle": lambda: plane(GOAL, (on_circle, 3.0), fixed=True),
    "no cost": lambda: plane((below_line, [1, 0, -1]), (below_line, [-1, 0, -1])),
    "with a falling cost": lambda: plane(
        (slope, [0, 1]), (below_line, [1, 0, -1]), lower=[0, -np.inf]
    ),
}

UNBOUNDED = {
    "free": lambda: plane((slope, [1, 2])),
    "along a line": lambda: plane((slope, [1, 0]), (on_line, [1, 1, 1])),
    "in a half-plane": lambda: plane((slope, [1, 1]), (below_line, [1, -1, 0])),
    "away from a bound": lambda: plane((slope, [-1, 1]), lower=0),
}

DEGENERATE = {
    "a repeated line": (lambda: plane(GOAL, (on_line, [1, 1, 1]), (on_line, [2, 2, 2])), [0, 1]),
    "a repeated circle": (lambda: plane(GOAL, *[(on_circle, 1.0)] * 3), [0.6, 0.8]),
    "a repeated disc": (lambda: plane(GOAL, *[(in_disc, 1.0)] * 3), [0.6, 0.8]),
    "three lines through a point": (
        lambda: plane(GOAL, (on_line, [1, 0, 1]), (on_line, [0, 1, 2]), (on_line, [1, 1, 3])),
        [1, 2],
    ),
    "a row of zeros": (lambda: plane(GOAL, (on_line, [0, 0, 0])), [3, 4]),
    "a strip of no width": (
        lambda: plane(GOAL, (below_line, [1, 1, 1]), (below_line, [-1, -1, -1])),
        [0, 1],
    ),
    "a line through a corner": (lambda: plane(GOAL, (on_line, [1, 1, 0]), lower=0), [0, 0]),
    "equal bounds": (lambda: plane(GOAL, lower=[2, -9], upper=[2, 9]), [2, 4]),
    "no slope at the start": (lambda: plane(GOAL, (on_circle, 1.0), start=(0, 0)), [0.6, 0.8]),
    "a start outside the bounds": (
        lambda: plane(GOAL, start=(1e6, -1e6), lower=0, upper=1),
        [1, 1],
    ),
    "all fixed": (lambda: plane(GOAL, (on_circle, 5.0), start=(4, 3), fixed=True), [4, 3]),
    "a row on a fixed part": (
        lambda: plane(GOAL, (equality(lambda p: p[0] - 1),), fixed=[True, False]),
        [1, 4],
    ),
    "no cost": (lambda: plane((on_line, [1, 0, 2]), (on_line, [1, 1, 5])), [2, 3]),
}


def failure(graph, solver, status):
    with pytest.raises(SolveError) as caught:
        solve(graph, solver)
    solution = caught.value.solution
    assert solution.status == status
    assert solution.status in str(caught.value)
    return solution


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(solver, name):
    assert failure(INFEASIBLE[name]()[0], solver, "infeasible").violation > 1e-5


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(solver, name):
    assert failure(UNBOUNDED[name]()[0], solver, "unbounded").cost < -1e4


def test_a_distant_optimum_is_not_called_unbounded(solver):
    graph, p, _ = plane((slope, [-1, 0]), (on_line, [1, 1, 1]), upper=1e7, scale=1)
    assert solve(graph, solver)[p][0] == pytest.approx(1e7)


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate(solver, name):
    make, expected = DEGENERATE[name]
    graph, p, _ = make()
    np.testing.assert_allclose(solve(graph, solver)[p], expected, atol=1e-6)


def test_graphs_with_nothing_to_do(solver):
    graph = Graph()
    assert solve(graph, solver).cost == 0
    lonely = graph.add_vertex("lonely", 2.0)
    assert solve(graph, solver)[lonely] == 2


def test_the_diagnosis_names_only_what_is_in_conflict(solver):
    graph, _, _ = plane(GOAL, (on_line, [1, 0, 5]), (below_line, [0, 1, 7]), lower=-9, upper=[2, 9])
    solution = solve(graph, solver, check=False)
    found = {(conflict.kind, conflict.name) for conflict in solution.diagnosis}
    assert found == {("upper", "p"), ("constraint", "on_line")}
    assert "upper bound of p" in solution.message


@cost
def log_barrier(x):
    return x - np.log(x)


@cost
def root(x):
    return x - 2 * np.sqrt(x)


@cost
def entropy(x):
    return x * np.log(x) - x


@pytest.mark.parametrize("edge_type", [log_barrier, root, entropy], ids=lambda kind: kind.name)
@pytest.mark.parametrize(("start", "lower"), [(30.0, None), (30.0, 0), (0.0, 0)])
def test_functions_that_are_undefined_at_trial_points(solver, edge_type, start, lower):
    graph = Graph()
    x = graph.add_vertex("x", start, lower=lower)
    graph.add_edge(edge_type, x)
    assert solve(graph, solver)[x] == pytest.approx(1, abs=1e-6)


def gives_nan(p):
    return np.sqrt(-p[0])


def gives_infinity(p):
    return 1 / (p[0] - 1)


def raises(p):
    if p[0] > 0:
        raise RuntimeError("out of range")
    return math.fsum(p)


@pytest.mark.parametrize("function", [gives_nan, gives_infinity, raises])
@pytest.mark.filterwarnings("ignore")
def test_a_failing_function_is_named_and_the_graph_stays_usable(solver, function):
    graph, p, _ = plane(GOAL, start=(-1, 0))
    edge = graph.add_edge(equality(function), p)
    p.value = [1, 0]
    with pytest.raises(ModelError, match=function.__name__) as caught:
        solve(graph, solver)
    assert caught.value.solution.status == "invalid_number"
    graph.remove_edge(edge)
    np.testing.assert_allclose(solve(graph, solver)[p], [3, 4], atol=1e-6)


def circle(p):
    return p[0] ** 2 + p[1] ** 2 - 1


JACOBIANS = {
    "right": lambda p: np.array([[2 * p[0], 2 * p[1]]]),
    "one factor missing": lambda p: np.array([[2 * p[0], p[1]]]),
    "one sign wrong": lambda p: np.array([[2 * p[0], -2 * p[1]]]),
    "slightly off": lambda p: np.array([[2 * p[0], 2.01 * p[1]]]),
}


@pytest.mark.parametrize("name", JACOBIANS)
def test_a_wrong_jacobian_never_gives_a_wrong_optimum(solver, name):
    graph, p, _ = plane(GOAL, (equality(circle, jacobian=JACOBIANS[name]),))
    solution = solve(graph, solver, check=name == "right")
    assert solution.converged == np.allclose(solution[p], [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("name", ["auto", "interior"])
@pytest.mark.parametrize(
    ("function", "least"),
    [
        (lambda p: p[0] * p[1], -1),
        (lambda p: p[0] ** 4 - p[0] ** 2 + p[1] ** 2, -0.25),
        (lambda p: p @ p, 0),
    ],
)
@pytest.mark.parametrize("bound", [1, None])
def test_a_start_on_a_saddle_is_left(name, function, least, bound):
    graph = Graph()
    graph.add_edge(cost(function), graph.add_vertex("p", [0, 0], bound and -bound, bound))
    solution = solve(graph, name, check=False)
    if least == -1 and bound is None:
        assert solution.status == "unbounded"
    else:
        assert solution.converged
        assert solution.cost == pytest.approx(least, abs=1e-7)
