"""Ill-conditioned fits, large residuals, and pose graphs.

The data and certified values of the named fits are those of NIST's Statistical Reference Datasets.
"""

import numpy as np
import pytest

from hyperocp.benchmarks.problems.pose_graphs import serpentine
from hyperocp.hypergraph import Graph, equality, least_squares
from hyperocp.solvers import solve


def fit(residual, start, t, y, **bounds):
    graph = Graph()
    b = graph.add_vertex("b", np.array(start, dtype=float), **bounds)
    graph.add_edges(residual, b, graph.add_vertices("data", np.column_stack([t, y]), fixed=True))
    return graph, b


@least_squares
def decays(b, data):
    return (b[::2] * np.exp(-b[1::2] * data[0])).sum() - data[1]


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 100}], ids=["free", "bounded"])
def test_three_decays_with_exact_data(solver, bounds):
    truth, t = np.array([0.0951, 1, 0.8607, 3, 1.5576, 5]), 0.05 * np.arange(24)
    y = [decays(truth, [time, 0]) for time in t]
    graph, b = fit(decays, [1.2, 0.3, 5.6, 5.5, 6.5, 7.6], t, y, **bounds)
    pairs = solve(graph, solver)[b].reshape(3, 2)
    np.testing.assert_allclose(pairs[pairs[:, 1].argsort()].ravel(), truth, rtol=1e-4)


def thermistor(b, data):
    return b[0] * np.exp(b[1] / (data[0] + b[2])) - data[1]


def oxygen_demand(b, data):
    return b[0] * (1 - np.exp(-b[1] * data[0])) - data[1]


RESISTANCES = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
RESISTANCES += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
NIST = {
    "MGH10": (
        (thermistor, [0.02, 4000, 250], 50 + 5.0 * np.arange(16), RESISTANCES),
        [5.6096364710e-03, 6.1813463463e03, 3.4522363462e02],
    ),
    "BoxBOD": (
        (oxygen_demand, [1, 1], [1, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224]),
        [2.1380940889e02, 5.4723748542e-01],
    ),
}


@pytest.mark.parametrize("name", NIST)
def test_fits_of_higher_difficulty(name):
    (residual, *problem), certified = NIST[name]
    graph, b = fit(least_squares(residual), *problem)
    np.testing.assert_allclose(solve(graph, "interior")[b], certified, rtol=1e-5)


@least_squares
def brown_dennis(b, data):
    t = data[0]
    return (b[0] + t * b[1] - np.exp(t)) ** 2 + (b[2] + b[3] * np.sin(t) - np.cos(t)) ** 2


def test_large_residuals_get_newtons_rate():
    # Moré, Garbow and Hillstrom (1981), number 16. Gauss-Newton alone needs hundreds of steps.
    graph, _ = fit(brown_dennis, [25, 5, -5, -1], np.arange(1, 21) / 5, np.zeros(20))
    solution = solve(graph, "interior")
    assert solution.cost == pytest.approx(85822.2, abs=0.05)
    assert solution.iterations < 40


def test_a_saddle_that_gauss_newton_cannot_see_is_left():
    graph = Graph()
    p = graph.add_vertex("p", [0.0, 3.0])
    graph.add_edge(least_squares(lambda p: (p[0] ** 2 - 1, 0.1 * p[0], p[1] - 1)), p)
    assert solve(graph, "interior")[p][0] ** 2 == pytest.approx(0.995)


def test_a_fit_with_a_parameter_too_many():
    t = np.arange(5.0)
    graph, b = fit(least_squares(lambda b, data: b[0] * b[1] * data[0] - data[1]), [1, 3], t, t**2)
    assert solve(graph, "interior")[b].prod() == pytest.approx((t @ t**2) / (t @ t))


@pytest.mark.parametrize("constrained", [False, True])
def test_a_pose_graph_unwinds_in_few_steps(constrained):
    graph = serpentine(20, drift=0.03)[0].build()[0]
    if constrained:
        graph.add_edge(equality(lambda a: a - 1), graph.add_vertex("a", 1.0))
    solution = solve(graph, "interior")
    assert solution.cost < 1e-12
    assert solution.iterations <= 10
