"""A solution is one of the function as Python computes it, whatever compiled code made of it."""

import math

import numpy as np
import pytest

from hyperocp.controllers import MinimumTime
from hyperocp.hypergraph import Function, Graph, Program, SlowFunctionWarning, equality, routes_of
from hyperocp.hypergraph.agreement import PythonCheck
from hyperocp.hypergraph.kernels import audit
from hyperocp.hypergraph.kernels.domain import domain_of
from hyperocp.plants import Plant


def checked(function):
    """Return a graph, and a function that evaluates it at a point as the end of a solve does."""
    graph = Graph()
    x = graph.add_vertices("x", [[0.5], [0.5]])
    graph.add_edges(equality(function), x)
    program = Program(graph)
    check = PythonCheck(program)

    def at(value):
        x[1].value = [value]
        program.load()
        program.evaluate()
        return check.passes(), program.arrays.constraints[1]

    return graph, at


def overflows(x):
    """numba's integers wrap round at 2**63, and Python's do not."""
    while x[0] > 1e300:
        x = x / 2
    product = 1
    for k in range(1, 26 if x[0] > 20 else 3):
        product *= k
    return x[0] * product


def adds_stored_truths(x):
    """The tracer takes these for Python's truth values, though the array has made them numpy's."""
    held = np.zeros(1)
    held[0] = float(x[0])
    return 1.0 * ((held[0] > 12) + (held[0] > 15))


def fails_unseen(x):
    return x[0] + 0 * math.sqrt(100 - x[0])


@pytest.mark.parametrize("nested", [False, True])
def test_numba_is_compared_at_every_solution(nested):
    inner = Function(overflows)
    graph, at = checked((lambda x: inner(x)) if nested else overflows)
    assert at(10) == (True, 20)
    with pytest.warns(SlowFunctionWarning, match=r"overflows\(x=\[21.*other values") as caught:
        assert not at(21)[0]
        assert at(21) == (True, pytest.approx(21 * math.factorial(25)))
    assert len(caught) == 1
    assert [route.route for route in routes_of(graph)] == ["trace"] * nested + ["python"]


def test_a_trace_is_compared_on_a_new_branch_within_a_known_range():
    inner = Function(adds_stored_truths)
    graph, at = checked(lambda x: inner(x))
    assert at(13) == (True, 1)
    with pytest.warns(SlowFunctionWarning, match="adds_stored_truths.*other values") as caught:
        assert at(16) == (False, 2)
        assert at(16) == (True, 1)
    assert len(caught) == 1
    assert routes_of(graph)[0].route == "trace"


def test_a_trace_is_compared_in_a_new_range():
    _, at = checked(fails_unseen)
    assert at(1) == (True, 1)
    with pytest.warns(SlowFunctionWarning, match="fails_unseen"):
        assert not at(200)[0]


def test_python_is_not_asked_again_where_it_has_agreed(monkeypatch):
    _, at = checked(lambda x: np.sin(x[0]) if x[0] > 1 else x[0])
    assert all(at(value)[0] for value in (-1.0, 2.0))
    monkeypatch.setattr(audit, "in_python", None)
    assert all(at(value)[0] for value in np.linspace(-3, 3, 20))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda x: (x[0] + 1e9) - 1e9 - x[0], 0.3),
        (lambda x: 1.0 if np.sin(x[0]) > np.sin(0.77) else 0.0, 0.77),
        (lambda x: np.sin(x[0]), 1e13),
        (lambda x: 1e8 * (np.exp(x[0]) - np.exp(0.3)), 0.3),
    ],
)
def test_rounding_is_no_difference(function, point):
    assert checked(function)[1](point)[0]


def test_an_integer_mass_to_a_negative_power_gives_the_right_plan():
    mass = 2

    def dynamics(x, u):
        v = x[1]
        drag = v**2 * mass**-1 if v > 0.1 else 0.1 * v / mass
        return v, u[0] - drag

    plant = Plant(dynamics, 2, 1)
    plan = MinimumTime(plant, N=30, u_bounds=(-1, 1)).solve([0, 0], [3, 0])
    assert plan.tf == pytest.approx(3.6886, abs=1e-4)
    assert plant.simulate([0, 0], plan.time, plan.inputs)[:, -1] == pytest.approx([3, 0], abs=1e-3)


def test_only_bounds_at_the_edge_of_the_domain_are_reported():
    function = Function(lambda x: (math.sqrt(x[0]) + x[1], np.arcsin(x[2])))
    root, arc = domain_of(function.map, np.array([0, 0, -0.5]), np.array([np.inf, 5, 1]))
    assert root == (0, pytest.approx(0), np.inf) and root[1] > 0
    assert arc == (2, -np.inf, pytest.approx(1)) and arc[2] < 1
