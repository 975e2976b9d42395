"""Tables are traced, and give what numpy and scipy give."""

import numpy as np
import pytest
from scipy import interpolate as si

from hyperocp.hypergraph import Function, Graph, Program, cost
from hyperocp.hypergraph.kinks import describe_kinks
from hyperocp.hypergraph.sparsity import evaluate

RANDOM = np.random.default_rng(0)
X = np.array([-2.0, -1.3, -1.29, -1.28999, -0.2, 0.0, 0.7, 1.1, 2.0])
Y = np.linspace(-2, 2, 6)
V, PAIRS, MAP = RANDOM.normal(size=9), RANDOM.normal(size=(9, 2)), RANDOM.normal(size=(9, 6))
V[-1] = V[0]
CLOUD = RANDOM.uniform(-2, 2, (12, 2))
POINTS = np.hstack([RANDOM.uniform(-2.5, 2.5, (2, 60)), [X, np.resize(Y, 9)]])


def of_first(table, *more):
    return lambda x: table(x[0], *more)


def of_both(table):
    return lambda x: table(x)


def of_pair(table):
    return lambda x: table((x[0], x[1]))


def radial(**options):
    table = si.RBFInterpolator(CLOUD, np.sin(CLOUD[:, 0]) * CLOUD[:, 1], **options)
    return lambda x: table([[x[0], x[1]]])[0]


SPLINE, SHEET = si.CubicSpline(X, V), si.RectBivariateSpline(X, Y, MAP)
CASES = {
    "np.interp": lambda x: np.interp(x, X, V),
    "np.interp with ends": lambda x: np.interp(x[0], [0, 1, 1, 2], [3, 4, 6, 5], left=7, right=8),
    "np.interp with a period": lambda x: np.interp(x[0], Y, V[:6], period=4.5),
    "np.interp in computed values": lambda x: np.interp(x[0], Y, x[1] * Y**2),
    "CubicSpline": of_first(SPLINE),
    "CubicSpline of a vector": of_both(si.CubicSpline(X, PAIRS.T, axis=1)),
    "CubicSpline's slope": lambda x: SPLINE(x[0], 1) + SPLINE.derivative(2)(x[1]),
    "CubicSpline made inside": lambda x: float(si.CubicSpline(X, V)(x[0])),
    "periodic": of_first(si.CubicSpline(X, V, bc_type="periodic")),
    "Pchip": of_first(si.PchipInterpolator(X, V, extrapolate=False)),
    "Akima": of_first(si.Akima1DInterpolator(X, V)),
    "BSpline": of_both(si.make_interp_spline(X, PAIRS, k=3)),
    "BSpline with a double knot": of_first(si.BSpline([-2] * 3 + [0, 0, 1] + [2] * 3, V[:6], 2)),
    "UnivariateSpline": of_first(si.InterpolatedUnivariateSpline(X, V, ext=3)),
    "interp1d": of_first(si.interp1d(X, V)),
    "interp1d extrapolating": of_both(si.interp1d(X, PAIRS.T, fill_value="extrapolate")),
    **{
        f"interp1d {kind}": of_first(si.interp1d(X, V, kind, bounds_error=False, fill_value=(1, 2)))
        for kind in ("cubic", "zero", "nearest", "previous", "next")
    },
    "grid": of_both(si.RegularGridInterpolator((X, Y), MAP)),
    **{
        f"grid {method}": of_pair(
            si.RegularGridInterpolator(
                (X, Y[::-1]), MAP, method, bounds_error=False, fill_value=None
            )
        )
        for method in ("linear", "nearest", "cubic")
    },
    "RectBivariateSpline": lambda x: SHEET(x[0], x[1])[0, 0] + SHEET.ev(x[1], x[0]),
    "RBF": radial(),
    "RBF cubic": radial(kernel="cubic"),
    "RBF gaussian": radial(kernel="gaussian", epsilon=0.8),
}


@pytest.mark.parametrize("case", CASES)
def test_a_table_gives_what_its_library_gives(case):
    function = Function(CASES[case])
    function.routine([np.zeros(2)])
    assert function.routes[0][1:] == ("trace", "")
    for point, found in zip(POINTS.T, function.map(POINTS).T, strict=True):
        try:
            expected = np.ravel(CASES[case](point))
        except ValueError:
            expected = np.nan
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_the_trace_does_not_grow_with_the_table():
    def length(size):
        grid = np.linspace(0, 1, size)
        curve = si.CubicSpline(grid, np.sin(grid))
        sheet = si.RegularGridInterpolator((grid, grid), np.outer(grid, grid))
        function = Function(lambda x: curve(x[0]) + sheet(x) + np.interp(x[1], grid, grid**2))
        return len(function.routine([np.full(2, 0.5)]).tape.nodes)

    assert length(500) <= length(10) + 10


def test_derivatives_are_those_of_the_spline():
    graph = Graph()
    graph.add_edge(cost(lambda x: SPLINE(x)), graph.add_vertex("x", 0.4))
    found = evaluate(graph, exact=True)
    assert found.gradient[0] == pytest.approx(SPLINE(0.4, 1), rel=1e-8)
    assert found.hessian[0, 0] == pytest.approx(SPLINE(0.4, 2), rel=1e-5)


def test_a_table_that_is_edited_in_place_is_followed():
    table = si.RegularGridInterpolator((X, Y), MAP.copy())
    function = Function(lambda x: table(x))
    before = function.map([0.1, 0.2])
    table.values[...] *= 3
    assert function.map([0.1, 0.2]) == pytest.approx(3 * before)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: np.interp(x, X, V), "np.interp"),
        (lambda x: abs(x - 0.7), "absolute"),
        (lambda x: x if x > 0.7 else 2 * x, "a comparison"),
        (lambda x: SPLINE(x) + np.logaddexp(x, 0.7), None),
    ],
)
def test_a_kink_is_named_with_its_edge_and_line(function, name):
    graph = Graph()
    x = graph.add_vertices("x", [0.3, 0.7 + 1e-9, 0.5])
    graph.add_edges(cost(function, name="drag"), x)
    program = Program(graph)
    program.load()
    program.evaluate()
    line = function.__code__.co_firstlineno
    expected = f"{name} (test_tables.py, line {line}) in {graph.edges[1].describe()}. "
    assert expected in describe_kinks(program) if name else describe_kinks(program) == ""
