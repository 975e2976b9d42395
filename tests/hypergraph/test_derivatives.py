import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import Graph, ModelError, cost, equality, inequality, least_squares
from hyperocp.hypergraph.sparsity import evaluate


def wave(a, b, unit_a, unit_b):
    return np.sin(a / unit_a) * np.exp(0.5 * b / unit_b) + (a / unit_a) ** 3


def wave_derivatives(a, b):
    """Return value, gradient and Hessian by the variables in their units."""
    s, c, e = np.sin(a), np.cos(a), np.exp(b / 2)
    hessian = [[6 * a - s * e, c * e / 2], [c * e / 2, s * e / 4]]
    return s * e + a**3, np.array([c * e + 3 * a**2, s * e / 2]), np.array(hessian)


TYPES = [kind(wave) for kind in (cost, least_squares, equality, inequality)]
variables = st.tuples(
    st.floats(-2, 2).map(lambda x: round(x, 3)),
    st.integers(-6, 6),
    st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (0, 0.5), (-1e-5, 1)]),
)
links = st.tuples(st.integers(0, 3), st.integers(0, 99), st.integers(0, 99))


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("exact", [False, True])
@given(st.lists(variables, min_size=1, max_size=4), st.lists(links, min_size=1, max_size=5))
def test_derivatives_match_analytic_ones_in_any_unit(exact, scaled, variables, links):
    graph, n = Graph(), len(variables)
    z, units = np.array([(value, 10.0**power) for value, power, _ in variables]).T
    vertices, parameters = [], [graph.add_vertex("unit", unit, fixed=True) for unit in units]
    for value, unit, (*_, room) in zip(z, units, variables, strict=True):
        bounds = (value + np.array(room)) * unit
        vertices.append(graph.add_vertex("v", value * unit, *bounds, scale=unit * scaled))
    gradient, hessian, jacobian = np.zeros(n), np.zeros((n, n)), np.zeros((0, n))
    for kind, i, j in links:
        i, j = i % n, j % n
        graph.add_edge(TYPES[kind], vertices[i], vertices[j], parameters[i], parameters[j])
        value, slope, bend = wave_derivatives(z[i], z[j])
        pick = np.eye(n)[[i, j]]
        slope, bend = slope @ pick, pick.T @ bend @ pick
        if kind == 1:
            slope, bend = 2 * value * slope, 2 * (np.outer(slope, slope) + value * bend)
        if kind < 2:
            gradient, hessian = gradient + slope, hessian + bend
        else:
            jacobian, hessian = np.vstack([jacobian, slope]), hessian - 0.7 * bend
    found = evaluate(graph, multipliers=-0.7, exact=exact)
    checks = [
        (found.gradient * units, gradient, 1e-7),
        (found.jacobian.toarray() * units, jacobian, 1e-7),
        # Without a scale, mixed entries may use long steps.
        (found.hessian.toarray() * np.outer(units, units), hessian, 1e-4 if scaled else 1e-3),
    ]
    for ours, theirs, tolerance in checks:
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(initial=1))


def test_a_mixed_derivative_at_a_flat_spot_needs_no_scale():
    graph = Graph()
    unit = graph.add_vertex("unit", 1e-5, fixed=True)
    graph.add_edge(TYPES[0], graph.add_vertex("a", 0.0), graph.add_vertex("b", 0.0), unit, unit)
    assert evaluate(graph).hessian[0, 1] == pytest.approx(0.5e10, rel=1e-4)


@pytest.mark.filterwarnings("ignore::hyperocp.hypergraph.SlowFunctionWarning")
@pytest.mark.parametrize("differences", ["accurate", "paper"])
@given(st.lists(st.tuples(variables, st.integers(-12, 1)), min_size=1, max_size=3))
def test_no_function_is_evaluated_outside_the_bounds(differences, entries):
    value = np.array([z * 10.0**power for (z, power, _), _ in entries])
    room = np.array([np.array(room) * 10.0**power for (*_, room), power in entries])
    lower, upper = value + room.T
    graph, seen = Graph(), []

    @equality
    def watched(v):
        seen.append(v)
        return np.sin(v).prod()

    graph.add_edge(watched, graph.add_vertex("v", value, lower, upper))
    evaluate(graph, multipliers=1, differences=differences)
    assert seen
    assert (lower <= np.array(seen)).all() and (np.array(seen) <= upper).all()


def test_the_papers_scheme_has_the_error_of_its_steps():
    graph = Graph()
    graph.add_edge(cost(lambda x: x**3), graph.add_vertex("x", 1.0))
    found = evaluate(graph, differences="paper")
    assert found.gradient[0] == pytest.approx(3, abs=1e-6)
    assert found.hessian[0, 0] == pytest.approx((3 * 1.01**2 - 3) / 0.01, abs=1e-4)
    assert evaluate(graph).hessian[0, 0] == pytest.approx(6, abs=1e-6)


def test_steps_stay_inside_a_domain_that_has_no_bound():
    graph = Graph()
    x = graph.add_vertex("x", 1e-7)
    graph.add_edge(cost(lambda x: np.log(x), name="entropy"), x)
    assert evaluate(graph).gradient[0] == pytest.approx(1e7, rel=1e-7)
    with pytest.raises(ModelError, match=r"entropy on x: .*x=-1\.\) returned NaN"):
        evaluate(graph, {x: -1})


def test_an_edges_own_jacobian_is_used_and_missing_columns_are_differenced():
    graph = Graph()
    edge_type = equality(lambda a, b: a * b, jacobian=lambda a, b: [[42.0]])
    graph.add_edge(edge_type, graph.add_vertex("a", 2.0), graph.add_vertex("b", 3.0))
    np.testing.assert_allclose(evaluate(graph).jacobian.toarray(), [[42, 2]])


def test_a_slope_is_found_beside_a_huge_value():
    graph = Graph()
    x, offset = graph.add_vertex("x", 0.0), graph.add_vertex("offset", 3e6, fixed=True)
    graph.add_edge(cost(lambda x, offset: offset**2 + x + x**2), x, offset)
    assert evaluate(graph, exact=False).gradient == pytest.approx([1], rel=1e-3)
