import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import (
    Graph,
    ModelError,
    check_derivatives,
    cost,
    equality,
    inequality,
    least_squares,
)


def pendulum(p, q, unit):
    a, b, c = p[0] / unit, p[1] / unit, q / unit
    return np.sin(a) * b, a + c**2


def planted(row, column, factor):
    error = np.ones((2, 3))
    error[row, column] = factor

    def jacobian(p, q, unit):
        a, b, c = p[0] / unit, p[1] / unit, q / unit
        return error * np.array([[np.cos(a) * b, np.sin(a), 0], [1, 0, 2 * c]]) / unit

    return jacobian


def pendulums(edge_type, unit=1.0, start=0.0, soft=None):
    graph = Graph()
    p = graph.add_vertices("p", np.full((3, 2), start * unit), labels=["angle", "speed"])
    q = graph.add_vertex("q", start * unit, lower=start * unit)
    graph.add_edges(edge_type, p, q, graph.add_vertex("unit", unit, fixed=True), soft=soft)
    return graph


kinds = st.sampled_from([least_squares, equality, inequality])
units = st.integers(-6, 6).map(lambda power: 10.0**power)


@given(kinds, units, st.sampled_from([0.0, 0.3, -2.0]))
def test_a_right_jacobian_passes(kind, unit, start):
    check = check_derivatives(pendulums(kind(pendulum, jacobian=planted(0, 0, 1)), unit, start))
    assert check, check
    assert check.edges == 3


@given(
    kinds, units, st.sampled_from([(0, 0), (0, 1), (1, 0), (1, 2)]), st.sampled_from([-1, 1.001])
)
def test_just_the_planted_error_is_found(kind, unit, entry, factor):
    graph = pendulums(kind(pendulum, jacobian=planted(*entry, factor)), unit, 0.3)
    (mismatch,) = check_derivatives(graph).mismatches
    assert (mismatch.row, mismatch.column) == entry
    assert mismatch.claimed == pytest.approx(factor * mismatch.found)


@pytest.mark.parametrize("factor", [2, np.nan])
@pytest.mark.parametrize("soft", [None, 10])
def test_an_error_that_hides_at_the_start_is_named(soft, factor):
    graph = pendulums(inequality(pendulum, jacobian=planted(0, 1, factor)), soft=soft)
    before = graph.values.copy()
    check = check_derivatives(graph)
    assert not check
    assert "entry [0, 1], the derivative of pendulum[0] at index 0 by speed" in str(check)
    np.testing.assert_array_equal(graph.values, before)


@pytest.mark.parametrize(
    ("function", "wrong"),
    [
        (lambda v, k: k * v[0] - v[1] / k + k**2, []),
        (lambda v, k: v[0] * v[1], [0, 1]),
        (lambda v, k: v[0] + 1e-3 * v[1] ** 3, [1]),
        (lambda v, k: abs(v[0] - 0.5) + v[1], [0]),
    ],
)
def test_a_false_promise_of_linearity_is_found(function, wrong):
    graph = Graph()
    v, k = graph.add_vertex("v", [0, 0]), graph.add_vertex("k", 3, fixed=True)
    graph.add_edge(cost(function, linear=True), v, k)
    check = check_derivatives(graph)
    assert [mismatch.component for mismatch in check.mismatches] == wrong
    assert ("declared linear" in str(check)) == bool(wrong)


def test_only_the_first_point_must_lie_in_the_domain():
    graph = Graph()
    x = graph.add_vertex("x", 0.01)
    graph.add_edge(cost(lambda x: np.log(x), jacobian=lambda x: 1 / x), x)
    assert check_derivatives(graph, points=30)
    with pytest.raises(ModelError, match="NaN"):
        check_derivatives(graph, {x: -1})


def test_a_flat_spot_and_many_edges_raise_no_false_alarm():
    graph = Graph()
    x = graph.add_vertices("x", np.arange(150) / 100)
    graph.add_edges(cost(lambda x: (10 * x) ** 5, jacobian=lambda x: 50 * (10 * x) ** 4), x)
    assert check_derivatives(graph)
    far = graph.add_vertices("far", np.r_[np.zeros(149), 100.0])
    graph.add_edges(cost(lambda x: abs(x - 50), jacobian=lambda x: -1), far)
    assert [mismatch.edge.number for mismatch in check_derivatives(graph).mismatches] == [149]
