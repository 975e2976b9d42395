"""Graphs that are not chains, and problems far from size one, against independent answers."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st
from small_graphs import CLASSES, near

from hyperocp.hypergraph import Graph, cost, equality, inequality, least_squares
from hyperocp.solvers import solve

every_solver = pytest.mark.parametrize("name", CLASSES)


@least_squares
def far_fit(p, offset, unit, weight):
    return weight * ((p - offset) / unit - np.array([3.0, 4.0]))


@inequality
def far_disc(p, offset, unit, weight):
    q = (p - offset) / unit
    return weight * (q[0] ** 2 + q[1] ** 2 - 1)


def powers(low, high):
    return st.integers(low, high).map(lambda k: 10.0**k)


def check_far_projection(name, unit, shift, weights=(1.0, 1.0), scale=None):
    """Project (3, 4) on the unit disc, with the origin moved by `shift` in each `unit`."""
    unit = np.array(unit)
    graph = Graph()
    p = graph.add_vertex("p", (shift + np.array([0.5, -0.2])) * unit, scale=scale)
    frame = [graph.add_vertex("frame", value, fixed=True) for value in (shift * unit, unit)]
    for edge_type, weight in zip((far_fit, far_disc), weights, strict=True):
        graph.add_edge(edge_type, p, *frame, graph.add_vertex("weight", weight, fixed=True))
    # Units within a factor of 100 of one are taken as one, which costs a barrier method digits.
    np.testing.assert_allclose(solve(graph, name)[p] / unit - shift, [0.6, 0.8], atol=1e-3)


units, shifts = st.tuples(powers(-6, 6), powers(-6, 6)), st.sampled_from([10.0, 1e3, -1e6])
weights = st.tuples(powers(-4, 4), powers(-8, 8))


@every_solver
@given(unit=units, weights=weights)
def test_units_do_not_matter(name, unit, weights):
    check_far_projection(name, unit, 0.0, weights)


@every_solver
@given(unit=st.tuples(powers(-1, 6), powers(-1, 6)), shift=shifts, weights=weights)
def test_offsets_do_not_matter(name, unit, shift, weights):
    check_far_projection(name, unit, shift, weights)


@every_solver
@given(unit=units, shift=shifts, weights=weights)
def test_small_changes_on_large_offsets_with_a_scale(name, unit, shift, weights):
    check_far_projection(name, unit, shift, weights, scale=unit)


@every_solver
@given(unit=units, shift=shifts, weights=weights)
@example(unit=(1e-5, 10), shift=1e3, weights=(1, 1))
@example(unit=(100, 1e-6), shift=-1e6, weights=(1, 1))
def test_small_changes_on_large_offsets_without_a_scale(name, unit, shift, weights):
    check_far_projection(name, unit, shift, weights)


@least_squares
def residual(x, row):
    return (x * row[:-1]).sum() - row[-1]


@every_solver
@given(seed=st.integers(0, 10_000))
def test_bounded_least_squares(name, seed):
    rows = np.random.default_rng(seed).normal(size=(9, 7))
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(6), lower=-0.3, upper=0.2)
    graph.add_edges(residual, x, graph.add_vertices("rows", rows, fixed=True))
    expected = scipy.optimize.lsq_linear(rows[:, :-1], rows[:, -1], (-0.3, 0.2), "bvls")
    assert solve(graph, name).cost == pytest.approx(2 * expected.cost, abs=1e-6)


@cost
def gain(x, row):
    return (x * row[:-1]).sum()


@inequality
def limit(x, row):
    return (x * row[:-1]).sum() - row[-1]


@every_solver
@given(seed=st.integers(0, 10_000))
@example(seed=56)
@example(seed=507)
@example(seed=627)
def test_linear_programs_of_every_outcome(name, seed):
    rows = np.random.default_rng(seed).integers(-3, 4, size=(7, 5)).astype(float)
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(4), lower=-10, upper=10)
    graph.add_edge(gain, x, graph.add_vertex("prices", rows[0], fixed=True))
    graph.add_edges(limit, x, graph.add_vertices("rows", rows[1:], fixed=True))
    expected = scipy.optimize.linprog(rows[0, :-1], rows[1:, :-1], rows[1:, -1], bounds=(-10, 10))
    solution = solve(graph, name, check=False)
    assert solution.status == ("converged" if expected.success else "infeasible")
    assert not expected.success or solution.cost == pytest.approx(expected.fun, abs=1e-5)


@cost
def stretch(a, b):
    return np.sqrt(1 + 25 * (a - b) ** 2)


def test_a_membrane_over_an_obstacle(solver):
    side = 9
    index = np.arange(side * side).reshape(side, side)
    pairs = np.hstack([[part[:-1].ravel(), part[1:].ravel()] for part in (index, index.T)])
    along = np.linspace(-1, 1, side)
    obstacle = (0.5 - np.add.outer((along - 0.2) ** 2, 2 * along**2)).ravel()
    rim = ~np.isin(index.ravel(), index[1:-1, 1:-1])
    graph = Graph()
    heights = graph.add_vertices("height", np.zeros(side * side), lower=obstacle, fixed=rim)
    for a, b in pairs.T:
        graph.add_edge(stretch, heights[a], heights[b])
    expected = scipy.optimize.minimize(
        lambda h: np.sqrt(1 + 25 * (h[pairs[0]] - h[pairs[1]]) ** 2).sum(),
        np.zeros(side * side),
        bounds=np.column_stack([np.where(rim, 0, obstacle), np.where(rim, 0, np.inf)]),
        tol=1e-13,
    )
    solution = solve(graph, solver)
    assert solution.cost == pytest.approx(expected.fun, abs=1e-5)
    np.testing.assert_allclose(solution[heights], expected.x, atol=1e-3)


@equality
def spoke(hub, tip):
    return (hub[0] - tip[0]) ** 2 + (hub[1] - tip[1]) ** 2 - 1


def test_a_star(solver):
    goals = np.random.default_rng(1).normal([2, -1], 3, size=(300, 2))
    graph = Graph()
    hub, tips = graph.add_vertex("hub", [0.0, 0.0]), graph.add_vertices("tip", goals)
    graph.add_edges(near, tips, graph.add_vertices("goal", goals, fixed=True))
    graph.add_edges(spoke, hub, tips)
    # For a given hub, each tip lies on the ray toward its goal.
    expected = scipy.optimize.least_squares(
        lambda at: np.linalg.norm(goals - at, axis=1) - 1, [0, 0], ftol=1e-14, xtol=1e-14
    )
    solution = solve(graph, solver)
    assert solution.cost == pytest.approx(2 * expected.cost, rel=1e-7)
    np.testing.assert_allclose(solution[hub], expected.x, atol=1e-4)


def odometry(a, b, seen):
    c, s, east, north = np.cos(a[2]), np.sin(a[2]), b[0] - a[0], b[1] - a[1]
    turn = 2 * np.sin((b[2] - a[2] - seen[2]) / 2)
    return c * east + s * north - seen[0], c * north - s * east - seen[1], turn


odometry_edge = least_squares(odometry)


def test_a_pose_graph_with_loop_closures(solver):
    rng, count = np.random.default_rng(2), 40
    angles = np.linspace(0, 4 * np.pi, count)
    truth = np.column_stack([5 * np.cos(angles), 5 * np.sin(angles), angles + np.pi / 2])
    links = [(k, k + 1) for k in range(count - 1)] + [(k, k + 19) for k in range(0, 20, 3)]
    a, b = np.transpose(links)
    seen = np.transpose(odometry(truth[a].T, truth[b].T, np.zeros(3)))
    seen[:, 2] = truth[b, 2] - truth[a, 2]
    seen += rng.normal(0, 0.05, seen.shape)
    guess = truth + rng.normal(0, 0.3, truth.shape)
    graph = Graph()
    poses = graph.add_vertices("pose", guess, fixed=(np.arange(count) == 0)[:, None])
    for (i, j), value in zip(links, seen, strict=True):
        graph.add_edge(odometry_edge, poses[i], poses[j], graph.add_vertex("z", value, fixed=True))

    def misfit(free):
        x = np.vstack([guess[0], free.reshape(-1, 3)])
        return np.ravel(odometry(x[a].T, x[b].T, seen.T))

    expected = scipy.optimize.least_squares(misfit, guess[1:].ravel(), ftol=1e-14, xtol=1e-14)
    solution = solve(graph, solver)
    assert solution.cost == pytest.approx(2 * expected.cost, rel=1e-7)
    np.testing.assert_allclose(solution[poses][1:].ravel(), expected.x, atol=1e-4)


@cost
def chained(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_one_wide_edge(solver):
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(20))
    graph.add_edge(chained, x)
    np.testing.assert_allclose(solve(graph, solver)[x], 1, atol=1e-6)
