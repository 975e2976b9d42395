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
    routes_of,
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


def halves(x):
    while x[0] > 1:
        x = x / 2
    return x[0] * x[1]


def refuses_large_values(x):
    if x[0] > 50:
        raise ValueError("too large")
    return x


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
    "branch": (branches, "trace"),
    "loop": (halves, "numba"),
    "branch that raises": (refuses_large_values, "trace"),
    "mask": (lambda x: x[x > 0].sum() + np.where(x > 1, x, 0), "trace"),
    "count of truths": (lambda x: np.sum([x[0] > 0, x[1] > 0]) + sum(v > 0 for v in x), "trace"),
    "sum of plain truths": (lambda x: (float(x[0]) > 0) + (math.sin(x[1]) > 0), "trace"),
    "sign from truths": (lambda x: int(x[0] > 0) - int(x[0] < 0) + round(x[1]), "trace"),
    "index from a value": (lambda x: GAINS[int(x[0] > 0), 1] * x[1], "numba"),
    "exact quotient": (lambda x: [(x[0] / x[0]) // 0.1, (x[0] / x[0]) % 0.1, 7 % x[0]], "trace"),
    "integer array filled": (fills_an_integer_array, "numba"),
    "NaN replaced": (lambda x: np.nan_to_num(np.sqrt(x)), "trace"),
    "sum of truths": (lambda x: 1.0 * ((x[0] > 0) + (x[1] > 0)), "trace"),
    "integer power": (negative_power, "trace"),
    "domain error caught": (catches_a_domain_error, "python"),
    "type error caught": (catches_what_a_tracer_lacks, "python"),
    "global written": (writes_to_a_global, "python"),
    "default written": (writes_to_a_default, "python"),
    "mutable default": (appends_to_a_default, "python"),
    "function attribute": (has_an_attribute, "python"),
    "dict": (lambda x: TABLE["gain"] * x, "trace"),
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
    inner = Function(halves)
    graph = graph_of(lambda x: [inner(x[:2])[0], x[2]], start=[1.0, 1.0, 1.0])
    with pytest.warns(DenseBlockWarning, match="calls halves, and it branches or loops"):
        pattern = graph.jacobian_pattern(exact=True)
    assert pattern.toarray().tolist() == [[1, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(run(graph, [[3, 1, 7], [3, -1, 7]])[0], [[0.1875, 7], [-0.1875, 7]])


@pytest.mark.parametrize("body", ["helper(x)", "helper(x) * (1, 2)[int(x[0] > 99)]"])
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
        return lambda x: gain * x[int(x[0] > 99)]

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
        return source.settings.gain * x * (1, 2)[int(x[0] > 99)]

    graphs = []
    for settings.gain in (2.0, 3.0):
        graphs.append(graph_of(lambda x: helper(x, settings)))
    for graph, gain in zip(graphs, (2, 3), strict=True):
        np.testing.assert_allclose(run(graph)[0], gain * POINTS)


UNARY = [
    "sin", "cos", "tan", "exp", "tanh", "sqrt", "log", "log2", "log10", "log1p", "expm1", "sinh",
    "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt", "absolute",
    "sign", "floor", "ceil", "fabs", "square", "negative", "deg2rad", "degrees",
    "trunc", "rint", "fix", "exp2", "reciprocal", "positive", "isnan", "isfinite", "isinf",
    "signbit", "logical_not", "nan_to_num", "round", "conjugate",
]  # fmt: skip
BINARY = [
    "add", "subtract", "multiply", "divide", "arctan2", "hypot", "maximum", "minimum", "power",
    "fmin", "fmax", "floor_divide", "copysign", "heaviside", "float_power", "logaddexp",
    "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "logical_and",
    "logical_or", "logical_xor", "isclose",
]  # fmt: skip
OPERATIONS = (
    *[(lambda f: lambda a, b: f(a))(getattr(np, name)) for name in UNARY],
    *[(lambda f: lambda a, b: f(a, b))(getattr(np, name)) for name in BINARY],
    *[(lambda a, b, k=k: a**k) for k in (0, 1, 2, 3, 7, -1, -2, 0.5, 1.5, -2.5, 0.3, 20)],
    lambda a, b: np.where(a < b, a, 2 * b) + (a >= b),
    lambda a, b: np.clip(a, -1, b) + 2.0**a,
    lambda a, b: np.fmin(np.sqrt(a), b) + np.fmax(b, np.log(a)),
    lambda a, b: np.nan_to_num(np.log(a) / b, nan=3.0, neginf=-7.0),
    lambda a, b: np.select([a > 1, b > 1], [a, b], -1.0) + np.round(a, 2) + np.ldexp(a, 3),
    lambda a, b: 2 + np.sinc(a) + np.modf(b)[0],
    lambda a, b: np.logaddexp2(np.abs(a), b),
    # Remainders are exact to the rounding of their first argument.
    *[(lambda a, b, f=f: f(a, b) + 3 * np.abs(a)) for f in (np.mod, np.fmod)],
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


def test_math_functions_match_python():
    names = [
        "sin",
        "atan",
        "exp2",
        "fabs",
        "floor",
        "ceil",
        "trunc",
        "isnan",
        "isfinite",
        "degrees",
        "cbrt",
        "asinh",
    ]
    pairs = ["atan2", "copysign", "fmod", "remainder", "hypot"]
    unary, binary = (tuple(getattr(math, name) for name in group) for group in (names, pairs))

    def everything(x):
        return [f(x[0]) for f in unary] + [f(x[0], x[1]) for f in binary] + [math.hypot(*x, 2)]

    values, route = run(graph_of(everything))
    np.testing.assert_allclose(values, [everything(x) for x in POINTS], rtol=1e-13, atol=1e-15)
    assert route == "trace"


def test_a_graph_tells_its_routes_and_the_reasons():
    inner = Function(halves)
    graph = graph_of(lambda x: inner(x), name="outer")
    graph.add_edge(equality(catches_a_domain_error), graph.vertices[0])
    with pytest.warns(SlowFunctionWarning):
        outer, loop, slow = routes_of(graph)
    assert outer == ("outer", "trace", "")
    assert str(loop).startswith("halves: numba, because it branches or loops")
    assert (slow.route, slow.reason) == ("python", "catches_a_domain_error catches exceptions")
    assert inner.routes == [loop]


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
    armed, seen = [], []

    def interrupted(x):
        seen.append(x)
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
