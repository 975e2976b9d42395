"""Graphs that are not chains: pose graphs and meshes, with the default settings."""

import importlib.util
import json
import signal
import time

import numpy as np
import pytest
import scipy.optimize

from hyperocp.benchmarks.bench import graph_peers, graphs
from hyperocp.benchmarks.problems.meshes import Torsion
from hyperocp.benchmarks.problems.pose_graphs import planar_residual, serpentine
from hyperocp.hypergraph import Graph, equality, least_squares
from hyperocp.hypergraph.ordering import amd, choice
from hyperocp.solvers import Auto, InteriorPoint, solve

needs_gtsam = pytest.mark.skipif(not importlib.util.find_spec("gtsam"), reason="needs GTSAM")


def distance_after_alignment(found, truth):
    """Return the largest error in position once the map is shifted and turned to fit best."""
    ours, true = ((poses - poses.mean(axis=0))[:, :2] @ [1, 1j] for poses in (found, truth))
    return np.abs(ours * np.exp(1j * np.angle(np.vdot(ours, true))) - true).max()


def test_a_grid_of_poses_is_unwound_from_drifting_odometry():
    problem, truth = serpentine(40, drift=0.01)
    graph, poses = problem.build()
    solution = solve(graph)
    assert solution.cost < 1e-10 and solution.iterations <= 20
    assert np.abs(solution[poses] - truth)[:, :2].max() < 1e-5


@needs_gtsam
@pytest.mark.parametrize("name", ["sphere2500, first 1000", "w10000, first 1000"])
def test_public_pose_graphs_end_at_the_minimum_of_gtsam(name):
    problem = graphs._PROBLEMS[name]().head(600)
    ours, theirs = graph_peers.with_hyperocp(problem)(), graph_peers.with_gtsam(problem)()
    costs = [graph_peers.cost_of(problem, result.values()) for result in (ours, theirs)]
    assert ours.converged and costs[0] == pytest.approx(costs[1], rel=1e-5)
    assert ours.iterations <= 3 * theirs.iterations


@needs_gtsam
def test_a_noisy_sphere_is_turned_as_a_whole_about_its_fixed_pose():
    # Gauss-Newton alone has not converged after 1,000 iterations.
    problem = graphs._PROBLEMS["sphere_smallnoise"]().head(500)
    ours, theirs = graph_peers.with_hyperocp(problem)(), graph_peers.with_gtsam(problem)()
    costs = [graph_peers.cost_of(problem, result.values()) for result in (ours, theirs)]
    assert ours.converged and ours.iterations < 300 and costs[0] <= costs[1]


def test_a_tenth_of_false_loop_closures_is_ignored_with_a_robust_loss():
    problem, truth = serpentine(20, drift=2e-4, noise=0.002)
    rng = np.random.default_rng(0)
    closures = np.flatnonzero(problem.second > problem.first + 1)
    false = rng.choice(closures, len(closures) // 10, replace=False)
    problem.second[false] = (problem.first[false] + rng.integers(40, 360, len(false))) % 400
    graph, poses = problem.build(least_squares(planar_residual, loss="cauchy", f_scale=0.05))
    assert distance_after_alignment(solve(graph)[poses], truth) < 0.1
    graph, poses = problem.build()
    plain = solve(graph, InteriorPoint(max_iterations=30), check=False)
    assert distance_after_alignment(plain[poses], truth) > 1


@pytest.mark.parametrize("problem", [Torsion(75, 2), Torsion(16, 3)], ids=str)
def test_a_mesh_has_the_minimum_that_scipy_finds(problem):
    distances, (first, second) = problem.distances(), problem.links()
    stiffness, torque = problem.weights

    def cost_and_gradient(v):
        pull = 2 * stiffness * (v[second] - v[first])
        gradient = np.bincount(second, pull, len(v)) - np.bincount(first, pull, len(v)) - torque
        return pull @ pull / (4 * stiffness) - torque * v.sum(), gradient

    bounds = scipy.optimize.Bounds(-distances - 1e-12, distances + 1e-12)
    options = {"ftol": 1e-14, "gtol": 1e-10}
    expected = scipy.optimize.minimize(
        cost_and_gradient, distances, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    graph, v = problem.build()
    solution = solve(graph)
    assert solution.cost == pytest.approx(expected.fun, rel=1e-4) and solution.iterations <= 25
    assert np.abs(solution[v] - expected.x).max() < 1e-3


def test_a_mesh_with_an_equality_at_every_point_has_its_closed_form():
    """Heat a plate so that it follows its first mode: both are then multiples of that mode."""
    side, price = 60, 1e-3
    h, number = 1 / (side + 1), np.arange((side + 2) ** 2).reshape(side + 2, -1)
    wave = np.sin(np.pi * h * np.arange(side + 2))
    mode, inner = np.outer(wave, wave).ravel(), number[1:-1, 1:-1].ravel()
    graph = Graph()
    y = graph.add_vertices("y", 0 * mode, fixed=~np.isin(number.ravel(), inner))
    u = graph.add_vertices("u", np.zeros(side**2))
    around = [y[inner + step] for step in (1, -1, side + 2, -side - 2)]
    poisson = equality(lambda u, a, b, c, d, y: (4 * y - a - b - c - d) / h**2 - u)
    graph.add_edges(poisson, u, *around, y[inner])
    misses = least_squares(lambda y, goal, u: np.array([y - goal, price**0.5 * u]).ravel())
    graph.add_edges(misses, y[inner], graph.add_vertices("goal", mode[inner], fixed=True), u)
    eigenvalue = 8 * np.sin(np.pi * h / 2) ** 2 / h**2
    solution = solve(graph, "interior")
    assert np.abs(solution[y] - mode / (1 + price * eigenvalue**2)).max() < 1e-6


@pytest.mark.parametrize("solver", [Auto, InteriorPoint])
def test_the_time_limit_stops_the_analysis_and_the_next_solve_works(solver, monkeypatch):
    graph, _ = Torsion(18, 3).build()
    with monkeypatch.context() as patch:
        patch.setattr(choice, "tree_of", None)
        solution = solve(graph, solver(time_limit=1e-6), check=False)
    assert (solution.status, solution.iterations) == ("time_limit", 0)
    assert solve(graph, solver()).converged


def test_the_total_time_includes_the_analysis(monkeypatch):
    pattern_of = choice.pattern_of
    monkeypatch.setattr(choice, "pattern_of", lambda p: time.sleep(0.2) or pattern_of(p))
    assert solve(Torsion(4, 2).build()[0]).total_time > 0.2


def test_ctrl_c_ends_the_analysis_and_the_next_solve_works(monkeypatch):
    graph, _ = Torsion(18, 3).build()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(amd, "order_further", lambda q: signal.raise_signal(signal.SIGINT))
        solve(graph)
    assert solve(graph).converged


@needs_gtsam
def test_the_table_compares_equal_minima(monkeypatch, capsys, tmp_path):
    pytest.importorskip("casadi")

    def in_this_process(script, *arguments, timeout):
        graphs._report(*arguments)
        return json.loads(capsys.readouterr().out.splitlines()[-1])

    grid, mesh = serpentine(11, 1e-3, 0.01)[0], Torsion(8, 2)
    tiny = dict.fromkeys(graphs._PROBLEMS, lambda: grid) | dict.fromkeys(
        graphs._MESHES, lambda: mesh
    )
    monkeypatch.setattr(graphs, "_PROBLEMS", tiny)
    monkeypatch.setattr(graphs, "in_fresh_process", in_this_process)
    rows = graphs.run(tmp_path, quick=True)
    assert [row["solver"] for row in rows] == ["gtsam", "hyperocp", "casadi", "hyperocp"]
    for theirs, ours in (rows[:2], rows[2:]):
        assert ours["cost"] == pytest.approx(theirs["cost"], rel=1e-4) and ours["speed-up"] > 0
    row = {"solve s": 1, "factor Gflop": 1, "MB": 1, "factor MB": 1}
    verdict = graphs._growth(row, row | {"factor Gflop": 2, "MB": 2})
    assert verdict == "time x 1.0, limit of 2 met; memory x 2.0, limit of 1 missed"


def test_the_benchmark_reports_a_loss_as_one():
    ours = {"converged": True, "cost": 10.0, "solve s": 2.0}
    assert graphs._verdict(ours, {"cost": 10.0, "solve s": 1.0})["verdict"] == "lost"
    assert graphs._verdict(ours, {"cost": 10.0, "solve s": 3.0})["verdict"] == "won"
    assert graphs._verdict(ours, {"cost": 9.0, "solve s": 3.0})["verdict"].startswith("lost")
