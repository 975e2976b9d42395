import pickle

import numpy as np
import pytest
import scipy.optimize

from hyperocp.hypergraph import Graph, ModelError, Program, cost, least_squares
from hyperocp.hypergraph.assembly.structs import GAUSS_NEWTON
from hyperocp.solvers import solve

RHO = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def decay(b, t, y):
    return b[0] + b[1] * np.exp(b[2] * t) - y


@pytest.mark.parametrize("loss", RHO)
def test_a_fit_with_outliers_agrees_with_scipy(loss):
    random, t = np.random.default_rng(0), np.linspace(0, 10, 80)
    y = decay([0.5, 2.0, -1.0], t, 0.1 * random.normal(size=80))
    y[5::9] += 3
    start, tight = [0.6, 1.7, -0.8], dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    fit = scipy.optimize.least_squares(decay, start, loss=loss, f_scale=0.2, args=(t, y), **tight)
    graph = Graph()
    b = graph.add_vertex("b", start)
    data = [graph.add_vertices("data", values, fixed=True) for values in (t, y)]
    graph.add_edges(least_squares(decay, loss=loss, f_scale=0.2), b, *data)
    for solution in (solve(graph), solve(pickle.loads(pickle.dumps(graph)), "sqp")):
        assert solution.status == "converged"
        assert solution[b] == pytest.approx(fit.x, abs=1e-5)
        assert solution.cost == pytest.approx(2 * fit.cost, rel=1e-8)


@pytest.mark.parametrize("x", [0.1, 0.9])
@pytest.mark.parametrize("loss", RHO)
def test_the_curvature_is_that_of_the_loss_and_gauss_newton_reweights(loss, x):
    def total(x):
        return 0.25 * RHO[loss]((np.sin(x) / 0.5) ** 2)

    graph, h = Graph(), 1e-4
    graph.add_edge(least_squares(np.sin, loss=loss, f_scale=0.5), graph.add_vertex("x", x))
    program = Program(graph, derivatives="exact")
    program.load()
    p, slope = program.arrays, (total(x + h) - total(x - h)) / (2 * h)
    assert program.evaluate(2)
    bend = (total(x + h) - 2 * total(x) + total(x - h)) / h**2
    assert (p.cost, p.gradient[0], p.hessian[0]) == pytest.approx((total(x), slope, bend), abs=1e-6)
    program.set_curvature(GAUSS_NEWTON)
    assert program.evaluate(2)
    assert p.hessian[0] == pytest.approx(slope / np.tan(x), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (least_squares, {"loss": "l2"}, "soft_l1"),
        (least_squares, {"loss": "huber", "f_scale": 0}, "f_scale must be positive"),
        (cost, {"loss": "huber"}, "for least_squares"),
    ],
)
def test_a_wrong_loss_is_refused(kind, options, words):
    with pytest.raises(ModelError, match=words):
        kind(np.sin, **options)
