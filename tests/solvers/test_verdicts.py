"""A status must be right, however the cost, its terms, the rows and the variables are scaled."""

import logging
import sys

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from small_graphs import CLASSES, near, on_line, plane, projection

from hyperocp.hypergraph import Graph, cost, equality, inequality, least_squares
from hyperocp.solvers import Auto, InteriorPoint, Ipopt, solve
from hyperocp.solvers.solver import Outcome


def fixed(graph, value):
    return graph.add_vertex("given", value, fixed=True)


@least_squares
def stiff(x, weight):
    return weight * (x**2 - 1)


@least_squares
def soft(y):
    return y - 1


@pytest.mark.parametrize("weight", [1e5, 1e8])
@pytest.mark.parametrize("bounds", [(None, None), (0, 4)])
@pytest.mark.parametrize("scale", [None, 1])
def test_a_stiff_term_hides_no_other(solver, weight, bounds, scale):
    graph = Graph()
    x, y = graph.add_vertex("x", 1.0, scale=scale), graph.add_vertex("y", 3.0, *bounds, scale=scale)
    graph.add_edge(stiff, x, fixed(graph, weight))
    graph.add_edge(soft, y)
    assert solve(graph, solver)[y] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("bounds", [(None, None), (0, 4)])
def test_a_stiff_spring_hides_no_pull_on_both_of_its_ends(solver, bounds):
    graph = Graph()
    x, y = graph.add_vertex("x", 3.0), graph.add_vertex("y", 3.0, *bounds)
    graph.add_edge(least_squares(lambda x, y: 1e5 * (x - y)), x, y)
    graph.add_edge(soft, y)
    assert solve(graph, solver)[x] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("scale", [None, 1])
def test_a_row_that_is_flat_at_a_feasible_start(solver, scale):
    cusp = inequality(lambda p: p[0] ** 2 - p[1] ** 5)
    graph, _, _ = plane((near, [2, 1]), (cusp,), start=(0, 0), scale=scale)
    on_the_cusp = scipy.optimize.minimize_scalar(
        lambda y: (y**2.5 - 2) ** 2 + (y - 1) ** 2, bounds=(1, 2), options={"xatol": 1e-9}
    )
    assert solve(graph, solver).cost == pytest.approx(on_the_cusp.fun, abs=1e-6)


def test_a_root_needs_no_multipliers(solver):
    rows = equality(lambda p: (p[0] - 1e6, p[1] - 2e-6, p[0] * p[1] - 2))
    graph, p, _ = plane((rows,), start=(1, 1))
    np.testing.assert_allclose(solve(graph, solver)[p], [1e6, 2e-6], rtol=1e-6)


BENDS = 2.55 - np.arange(1, 11) ** 2 / 20


@cost
def mixed_parabolas(x):
    return (x + BENDS * x**2).sum()


def test_small_terms_in_an_edge_of_huge_value(solver):
    graph = Graph()
    x = graph.add_vertex("x", np.ones(10), lower=-1e5, upper=1e6)
    graph.add_edge(mixed_parabolas, x)
    found = solve(graph, solver)[x]
    np.testing.assert_allclose(found[BENDS > 0], -0.5 / BENDS[BENDS > 0], rtol=1e-4)
    assert all(min(abs(end / -1e5 - 1), abs(end / 1e6 - 1)) < 1e-6 for end in found[BENDS < 0])


# Three separate problems on two variables each. A variable is `unit` times its natural value.
@cost
def bowl(p, unit, weight):
    q = p / unit
    return weight * (np.exp(q[0] - 1) - q[0] + (q[1] - q[0] - 1) ** 2)


@cost
def tilt(p, unit, weight):
    q = p / unit
    return -weight * (3 * q[0] + 4 * q[1])


@inequality
def disc(p, unit, weight):
    q = p / unit
    return weight * (q[0] ** 2 + q[1] ** 2 - 1)


@inequality
def fence(p, unit, weight):
    q = p / unit
    return weight * (q[0] + 2 * q[1] - 4)


OPTIMA = np.array([[1, 2], [0.6, 0.8], [2, 1]])


def three_problems(terms=(1, 1, 1), rows=(1, 1), units=(1,) * 6, start=0.5):
    graph, units = Graph(), np.reshape(units, (3, 2)).astype(float)
    boxes = [(-5, 5), (-np.inf, np.inf), (0, 2)]
    points = [
        graph.add_vertex("p", start * unit, low * unit, high * unit)
        for unit, (low, high) in zip(units, boxes, strict=True)
    ]
    edges = zip((bowl, tilt, tilt, disc, fence), (0, 1, 2, 1, 2), (*terms, *rows), strict=True)
    for edge_type, k, weight in edges:
        graph.add_edge(edge_type, points[k], fixed(graph, units[k]), fixed(graph, float(weight)))
    return graph, lambda solution: np.array([solution[p] for p in points]) / units


factors = st.integers(-8, 8).map(lambda k: 10.0**k)


def one_of(count):
    """Factors of one, but for a single one."""
    return st.builds(
        lambda k, factor: np.where(np.arange(count) == k, factor, 1.0),
        st.integers(0, count - 1),
        factors,
    )


@pytest.mark.parametrize("name", ["interior", "ipopt", "sqp"])
@pytest.mark.parametrize(
    "scalings",
    [
        st.fixed_dictionaries({"terms": factors.map(lambda factor: [factor] * 3)}),
        st.fixed_dictionaries({"terms": one_of(3)}),
        st.fixed_dictionaries({"rows": one_of(2)}),
        st.fixed_dictionaries({"units": one_of(6), "start": st.sampled_from([0.0, 0.5])}),
    ],
    ids=["cost", "term", "row", "variable"],
)
@settings(max_examples=6)
@given(data=st.data())
def test_a_factor_changes_neither_optimum_nor_status(name, scalings, data):
    graph, natural = three_problems(**data.draw(scalings))
    np.testing.assert_allclose(natural(solve(graph, name)), OPTIMA, atol=1e-4)


@settings(max_examples=12)
@given(exponents=st.lists(st.integers(-6, 6), min_size=6, max_size=6), weight=factors)
def test_mixed_units_and_a_tiny_cost(exponents, weight):
    graph, natural = three_problems([weight] * 3, units=10.0 ** np.array(exponents))
    np.testing.assert_allclose(natural(solve(graph, "interior")), OPTIMA, atol=1e-4)


@pytest.mark.parametrize("name", ["interior", "ipopt", "sqp"])
@settings(max_examples=6)
@given(units=one_of(2), weight=factors)
def test_a_factor_hides_no_infeasibility(name, units, weight):
    graph = Graph()
    p = graph.add_vertex("p", [0.0, 0.0], lower=np.array([4.5, 0]) * units)
    graph.add_edge(fence, p, fixed(graph, units), fixed(graph, weight))
    assert solve(graph, name, check=False).status == "infeasible"


def test_a_feasible_start_is_never_infeasible(monkeypatch):
    def wander_off(self, workspace, request):
        workspace.scaled.y[0] = 0.5
        return Outcome("infeasible", 1)

    monkeypatch.setattr(InteriorPoint, "_run", wander_off)
    graph, _, _ = plane((near, [3, 4]), (on_line, [1, 1, 1]), start=(0.5, 0.5))
    assert solve(graph, "interior", check=False).status == "stalled"


def test_a_point_that_passes_is_no_failure(solver):
    graph = projection()[0]
    start = solve(graph, "interior")
    assert solve(graph, CLASSES[solver](max_iterations=0), start=start).converged


def test_cyipopt_logs_nothing_unless_asked(caplog):
    cyipopt = pytest.importorskip("cyipopt")
    graph = projection()[0]
    try:
        cyipopt.set_logging_level(logging.INFO)
        with caplog.at_level(logging.INFO):
            solve(graph, Ipopt(options={"tol": 1e-8}))
        assert not caplog.records
        with caplog.at_level(logging.INFO, "cyipopt"):
            solve(graph, "ipopt")
        assert caplog.records
    finally:
        cyipopt.set_logging_level()


@pytest.mark.parametrize("error", ["ImportError", "OSError", "ValueError"])
def test_auto_does_without_a_cyipopt_that_fails_to_load(error, tmp_path, monkeypatch):
    (tmp_path / "cyipopt.py").write_text(f"raise {error}('libipopt.so.3 is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cyipopt", raising=False)
    graph, _, _ = plane((on_line, [1, 1, 1]), (on_line, [1, 1, 2]))
    solution = solve(graph, Auto(), check=False)
    assert (solution.status, solution.solver) == ("infeasible", "interior")


@pytest.mark.parametrize("solver", ["interior", "ipopt", "sqp"])
def test_a_start_at_the_vertex_of_a_parabola_is_left(solver):
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(3), lower=0)
    graph.add_edge(cost(lambda x: (1.502 * x[0]) ** 2 + (1.126 * x[1]) ** 2 + x[2]), x)
    graph.add_edge(equality(lambda x: (x[0] - x[2] - 11, x[1] - 3)), x)
    assert solve(graph, solver)[x] == pytest.approx([11, 3, 0], abs=1e-6)
