"""Whatever route a function takes, it must give what it gives in Python."""

import functools
import importlib
import math
import pickle
import sys
import types
import warnings
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import (
    DenseBlockWarning,
    Function,
    Graph,
    ModelError,
    SlowFunctionWarning,
    equality,
)
from hyperocp.hypergraph.sparsity import evaluate

POINTS = np.array([[0.5, 1.5], [-0.7, 0.3], [2.0, -3.0], [-1.2, -0.4]])
GAINS = np.array([[1, 2], [3, 4]])
SINGLE = np.array([0.1, 0.7], dtype=np.float32)
BUFFER = np.zeros(2)
TABLE = {"gain": 2.0}
CAR = namedtuple("Car", "mass drag")(2.0, 0.3)


def graph_of(function, start=POINTS[0], **options):
    graph = Graph()
    graph.add_edge(equality(function, **options), graph.add_vertex("x", start))
    return graph


def run(graph, points=POINTS):
    """Return the values at the points, and the route that the warnings reveal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = [evaluate(graph, point, exact=True).constraints for point in points]
    kinds = [warning.category for warning in caught]
    assert kinds.count(SlowFunctionWarning) <= 1
    slow, dense = SlowFunctionWarning in kinds, DenseBlockWarning in kinds
    return np.array(values), "python" if slow else "numba" if dense else "trace"


def overwrites_its_argument(x):
    x[0] *= 2
    x += 1
    return x


def fills_an_array(x):
    out = np.zeros(2, float)
    out[0], out[1] = x[0] * x[1], 3
    return out


def fills_an_integer_array(x):
    out = np.array([0, 0])
    out[0] = 3.3 * x[0]
    return out


def branches(x):
    return x[0] ** 2 if x[1] > 0 else -x[0]


def catches_a_domain_error(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return -1.0


def catches_what_a_tracer_lacks(x):
    try:
        return round(x[0], 1) + x[1]
    except TypeError:
        return 0.0


def ignores_warnings(x):
    with np.errstate(all="ignore"):
        return np.where(x[0] > 0, np.log(x[0]), x[1])


def writes_to_a_global(x):
    BUFFER[:] = 2 * x
    return BUFFER[::-1]


def writes_to_a_default(x, scratch=np.zeros(2)):  # noqa: B008
    scratch[:] = x * x
    return scratch.sum()


def appends_to_a_default(x, seen=[]):  # noqa: B006
    seen[:] = [x[0]]
    return seen[-1] * x[1]


def scaled(x, gain=1.0):
    return gain * x


def has_an_attribute(x):
    return has_an_attribute.gain * x


def negative_power(x):
    digits = 3 if x[0] > -100 else 2
    return x[1] * 10**-digits


has_an_attribute.gain = 3.0
doubled = equality(lambda x: 2 * x)

CASES = {
    "argument overwritten": (overwrites_its_argument, "trace"),
    "array filled": (fills_an_array, "trace"),
    "integer matrix": (lambda x: GAINS @ x, "trace"),
    "float32 constants": (lambda x: SINGLE * x + SINGLE[0] * x[1], "trace"),
    "named tuple": (lambda x: x / CAR.mass - CAR.drag, "trace"),
    "comparison as a factor": (lambda x: (x[0] > 0) * x[1] + (x[1] <= x[0]), "trace"),
    "max and min": (lambda x: [max(x), min(x[0], 0, x[1]), np.max(x), np.min(x)], "trace"),
    "max of NaN": (lambda x: max(0.1, np.sqrt(x[0])), "trace"),
    "wrapped angle": (lambda x: (3 * x + np.pi) % (2 * np.pi) - np.pi + x // 0.37, "trace"),
    "generator": (lambda x: sum(item**2 for item in x), "trace"),
    "linear algebra": (lambda x: np.linalg.solve(np.diag(x) + GAINS, x), "trace"),
    "norm and logarithm": (lambda x: math.log(np.linalg.norm(x), 3), "trace"),
    "with statement": (ignores_warnings, "trace"),
    "partial": (functools.partial(scaled, gain=4.0), "trace"),
    "another edge type": (lambda x: doubled(x) + 1, "trace"),
    "branch": (branches, "numba"),
    "integer array filled": (fills_an_integer_array, "numba"),
    "NaN replaced": (lambda x: np.nan_to_num(np.sqrt(x)), "numba"),
    "sum of truths": (lambda x: 1.0 * ((x[0] > 0) + (x[1] > 0)), "python"),
    "integer power": (negative_power, "python"),
    "domain error caught": (catches_a_domain_error, "python"),
    "type error caught": (catches_what_a_tracer_lacks, "python"),
    "global written": (writes_to_a_global, "python"),
    "default written": (writes_to_a_default, "python"),
    "mutable default": (appends_to_a_default, "python"),
    "function attribute": (has_an_attribute, "python"),
    "dict": (lambda x: TABLE["gain"] * x, "python"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_function_gives_what_python_gives(case):
    function, expected_route = CASES[case]
    with np.errstate(all="ignore"):
        expected = [np.array(function(point.copy()), dtype=float).ravel() for point in POINTS]
    values, route = run(graph_of(function))
    np.testing.assert_allclose(values, expected, rtol=1e-13, atol=1e-15)
    assert route == expected_route


def test_freeze_compiles_a_dict_and_keeps_its_values_even_in_a_pickle():
    table = {"gain": 2.0}
    frozen, live = (graph_of(lambda x: table["gain"] * x, freeze=flag) for flag in (True, False))
    table["gain"] = 5.0
    for graph, gain in ((frozen, 2), (pickle.loads(pickle.dumps(frozen)), 2), (live, 5)):
        np.testing.assert_allclose(run(graph)[0], gain * POINTS)
    assert run(frozen)[1] == "trace"


def test_freeze_does_not_trust_a_trace_that_differs():
    graph = graph_of(lambda x: x[0] if isinstance(x[0], np.floating) else 0.0, freeze=True)
    np.testing.assert_allclose(run(graph)[0].ravel(), POINTS[:, 0])


def test_only_an_inner_function_leaves_the_trace():
    inner = Function(branches)
    graph = graph_of(lambda x: [inner(x[:2])[0], x[2]], start=[1.0, 1.0, 1.0])
    with pytest.warns(DenseBlockWarning, match="calls branches, and it branches"):
        pattern = graph.jacobian_pattern(exact=True)
    assert pattern.toarray().tolist() == [[1, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(run(graph, [[3, 1, 7], [3, -1, 7]])[0], [[9, 7], [-3, 7]])


@pytest.mark.parametrize("body", ["helper(x)", "helper(x) if x[0] < 99 else x"])
def test_a_new_graph_sees_a_rerun_notebook_cell(body):
    cell = {}
    exec(f"k = 2.0\ndef helper(x): return k * x\ndef f(x): return {body}", cell)
    first = graph_of(cell["f"])
    cell["k"] = 3.0
    second = graph_of(cell["f"])
    exec("def helper(x): return -k * x", cell)
    third = graph_of(cell["f"])
    for graph, gain in ((first, 2), (second, 3), (third, -3)):
        np.testing.assert_allclose(run(graph)[0], gain * POINTS)


def test_one_edge_type_is_frozen_anew_for_each_graph():
    gains = np.array([1.0, 2.0])
    edge_type = equality(lambda x: gains * x)
    graphs = Graph(), Graph()
    for graph in graphs:
        graph.add_edge(edge_type, graph.add_vertex("x", [1.0, 1.0]))
        gains[0] += 10
    assert [evaluate(graph).constraints[0] for graph in graphs] == [1, 11]


def test_closures_from_one_line_stay_apart():
    def make(gain):
        return lambda x: gain * x[0] if x[0] < 99 else 0.0

    assert [evaluate(graph_of(make(gain))).constraints[0] for gain in (2.0, 4.0)] == [1, 2]


def test_a_helper_in_another_module_follows_that_module(tmp_path, monkeypatch):
    (tmp_path / "my_drag.py").write_text("C = 2.0\ndef drag(v):\n    return C * v\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_drag")
    del sys.modules["my_drag"]
    for module.C in (2.0, 7.0):
        values, route = run(graph_of(lambda x: module.drag(x)))
        np.testing.assert_allclose(values, module.C * POINTS)
        assert route == "trace"


def test_a_module_that_is_handed_to_a_helper_is_frozen_too():
    settings = types.ModuleType("settings")
    settings.settings = settings

    def helper(x, source):
        return source.settings.gain * x if x[0] < 99 else x

    graphs = []
    for settings.gain in (2.0, 3.0):
        graphs.append(graph_of(lambda x: helper(x, settings)))
    for graph, gain in zip(graphs, (2, 3), strict=True):
        np.testing.assert_allclose(run(graph)[0], gain * POINTS)


UNARY = [
    "sin", "cos", "tan", "exp", "tanh", "sqrt", "log", "log2", "log10", "log1p", "expm1", "sinh",
    "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt", "absolute",
    "sign", "floor", "ceil", "fabs", "square", "negative", "deg2rad", "degrees",
]  # fmt: skip
BINARY = [
    "add", "subtract", "multiply", "divide", "arctan2", "hypot", "maximum", "minimum", "power",
]  # fmt: skip
OPERATIONS = (
    *[(lambda f: lambda a, b: f(a))(getattr(np, name)) for name in UNARY],
    *[(lambda f: lambda a, b: f(a, b))(getattr(np, name)) for name in BINARY],
    *[(lambda a, b, k=k: a**k) for k in (0, 1, 2, 3, 7, -1, -2, 0.5, 1.5, -2.5, 0.3, 20)],
    lambda a, b: np.where(a < b, a, 2 * b) + (a >= b),
    lambda a, b: np.clip(a, -1, b) + 2.0**a,
)
every_operation = Function(lambda a, b: [f(a[0], b[0]) for f in OPERATIONS])
numbers = st.one_of(
    st.floats(-4, 4).map(lambda x: round(x, 6)),
    st.builds(lambda m, e: round(m, 6) * 10.0**e, st.floats(-1, 1), st.integers(-9, 6)),
)


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=30))
def test_every_traced_operation_matches_numpy(pairs):
    a, b = np.array(pairs).T + 0.0
    assert not every_operation.routine([a[:1], b[:1]]).untraced
    with np.errstate(all="ignore"):
        expected = np.array([f(a, b) for f in OPERATIONS])
    found = every_operation.map(a[None], b[None])
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[5], "IndexError"),
        (lambda x: None, "returned None"),
        (lambda x: "1.5", "instead of real numbers"),
        (lambda x: [], "instead of real numbers"),
        (lambda x: x[0] * 1j, "instead of real numbers"),
        (lambda x, y: x, "TypeError"),
    ],
)
def test_a_broken_function_is_refused_by_name(function, message):
    with pytest.raises(ModelError, match=f"edge mine.*{message}"):
        graph_of(function, name="mine")


def test_an_index_error_in_compiled_code_names_the_edge_and_its_values():
    def lookup(x):
        return x[0] if x[0] < 1 else x[int(x[0])]

    with pytest.raises(ModelError, match=r"lookup\(x=\[7\., 0\.\]\) raised IndexError"):
        evaluate(graph_of(lookup), [7, 0])


def test_ctrl_c_in_a_callback_comes_through():
    armed = []

    def interrupted(x):
        if armed:
            raise KeyboardInterrupt
        return x

    graph = graph_of(interrupted)
    run(graph)
    armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        evaluate(graph)
    armed.clear()
    np.testing.assert_allclose(evaluate(graph).constraints, POINTS[0])
