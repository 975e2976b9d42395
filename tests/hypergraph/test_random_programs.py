"""Seeded random programs give on each of the three routes what they give in Python."""

import math
import random

import numpy as np
import pytest

from hyperocp.hypergraph import Function

# In a template F is a float, I an integer, B a truth value and V a vector of four floats.
TEMPLATES = {
    "F": [
        "(F + F)", "(F - F)", "(F * F)", "(F / (1 + F ** 2))", "(-F)", "abs(F)", "(F + I)",
        "(F * I)", "(F / (abs(I) + 1))", "(B * F)", "(F + B)", "(F if B else F)", "(F // 0.1)",
        "(F % 0.7)", "(F % -1.5)", "np.sin(F)", "math.cos(F)", "np.tanh(F)",
        "np.arctan2(F, 1 + a * a)",
        "np.exp(-abs(F))", "math.sqrt(1 + F ** 2)", "np.log1p(abs(F))", "np.hypot(F, F)",
        "((1 + abs(F)) ** -1.5)", "max(F, F)", "min(F, F, 0.5)", "np.fmin(F, F)",
        "np.fmax(np.sqrt(x[0]), F)", "np.minimum(F, F)", "np.floor(F)", "np.rint(F)", "np.sign(F)",
        "np.copysign(F, x[1])", "np.logaddexp(F, F)", "float(B)", "helper(F, I)", "V[K]", "V.sum()",
        "np.sum(V[1:3])", "np.max(V)", "(V @ V)", "np.linalg.norm(V)",
        "np.interp(F, KNOTS, HEIGHTS)",
        "(F * (abs(int(I)) + 2) ** -1)", "(F * 2 ** -n)", "(10 ** (7 * n) * 1e-21 * F)",
        "(F * (I // 2))", "(F * (I % 3))",
    ],
    "I": ["(I + I)", "(I - I)", "(I * 2)", "(-I)", "(I // 2)", "(I % 3)", "(I + B)", "len(v[1:])"],
    "B": [
        "(F > F)", "(F <= F)", "(F < 0.3)", "(I == I)", "(I > 0)", "(B & B)", "(B | B)", "(B ^ B)",
        "(B and B)", "(B or B)", "(not B)", "(np.floor(x[2]) == 0)", "(-1 < F < 1)",
        "np.isnan(np.log(x[3]))",
    ],
    "V": [
        "(V + V)", "(V * F)", "np.sin(V)", "V[::-1].copy()", "np.abs(V)", "(MATRIX @ V)",
        "np.clip(V, -1.0, 1.0)", "np.maximum(V, F)", "np.array([1.0 * F, 1.0 * F, 0.5, a])",
        "np.concatenate((V[2:], V[:2]))", "np.cumsum(V)", "np.linalg.solve(MATRIX, V)",
        "np.nan_to_num(np.sqrt(x))",
    ],
}  # fmt: skip
LEAVES = {
    "F": ["a", "b", "x[0]", "x[1]", "x[2]", "x[-1]", "v[1]", "0.37", "1.9"],
    "I": ["n", "m", "2", "(-3)"],
    "B": ["(x[0] > 0)", "(x[1] < 0.5)", "flag"],
    "V": ["v", "x"],
    "K": ["0", "-1", "n", "1"],
}
STATEMENTS = [
    "a = F", "b = F", "a += F", "b *= np.tanh(F)", "m = I", "flag = B", "v = V + 0.0", "v[K] = F",
    "v[1:] += v[:-1]", "v[:2] = v[2:]", "v[1:] = v[:-1]", "v *= v[::-1] / (1 + v * v)",
    "a, b = b, F", "x[1] += np.sin(F)", "if B:\n    a = F\nelse:\n    v[K] = F",
    "if B:\n    m = I\nelif B:\n    b = F", "for k in range(n):\n    v[k] += k * np.sin(F)",
    "if x[0] < 1.5:\n    late = F\nb += late",
]  # fmt: skip
# The first loop never runs and has no trace; a handler needs Python.
OPENINGS = {
    "trace": "pass",
    "numba": "while x[0] > 1e300:\n    x = x / 2",
    "python": "try:\n    x[0]\nexcept IndexError:\n    pass",
}
POINTS = np.random.default_rng(0).uniform(-2, 2, (4, 40))


def helper(value, count):
    return value * count + 1 if count > 0 else value - count


SCOPE = {
    "np": np,
    "math": math,
    "helper": helper,
    "MATRIX": np.eye(4) + np.arange(16).reshape(4, 4) / 30,
    "KNOTS": np.array([-1.0, -0.2, 0.1, 0.15, 0.9, 2.0]),
    "HEIGHTS": np.array([0.3, 1.0, -0.4, 0.2, 0.0, 0.8]),
}


def expand(template, draw, depth):
    pieces = []
    for k, letter in enumerate(template):
        alone = not (template[k - 1 : k].isalpha() or template[k + 1 : k + 2].isalpha())
        if letter not in LEAVES or not alone:
            pieces.append(letter)
        elif depth and letter in TEMPLATES and draw.random() < 0.75:
            pieces.append(expand(draw.choice(TEMPLATES[letter]), draw, depth - 1))
        else:
            pieces.append(draw.choice(LEAVES[letter]))
    return "".join(pieces)


def program(seed, route, statements):
    draw = random.Random(seed)
    lines = [OPENINGS[route], "a, b, n, m, flag, v = x[0], 0.5, 3, -1, x[2] > x[3], 0.5 * x"]
    lines += [expand(draw.choice(STATEMENTS), draw, 2) for _ in range(statements)]
    lines += ["return np.concatenate((np.array([1.0 * a, 1.0 * b, 1.0 * m, 1.0 * flag]), v))"]
    return "def f(x):\n    " + "\n".join(lines).replace("\n", "\n    ")


def in_python(function, point):
    try:
        with np.errstate(all="ignore"):
            return function(point.copy())
    except UnboundLocalError:
        return np.full(8, np.nan)


def compare(seed, route, statements=6):
    """Check one program at all points, and return the route that it has taken."""
    source, scope = program(seed, route, statements), dict(SCOPE)
    exec(source, scope)
    expected = np.array([in_python(scope["f"], point) for point in POINTS.T]).T
    function = Function(scope["f"])
    function.routine([np.array([0.4, -0.3, 1.1, 0.8])])
    found = function.map(POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11, err_msg=source)
    return function.routes[0]


def test_the_trace():
    routes = [compare(seed, "trace", 4) for seed in range(40)]
    assert [route for route in routes if route.reason and "too many" not in route.reason] == []
    assert sum(route.route == "trace" for route in routes) >= 38


@pytest.mark.parametrize("seed", range(2))
def test_numba(seed):
    assert compare(seed, "numba", 10).route == "numba"


@pytest.mark.filterwarnings("ignore::hyperocp.hypergraph.SlowFunctionWarning")
def test_the_python_callback():
    assert {compare(seed, "python").route for seed in range(20)} == {"python"}


def test_numba_follows_pythons_rules_for_powers_slices_and_unassigned_variables():
    def tricky(x):
        while x[0] > 1e300:
            x = x / 2
        mass, n, v = 2, 3, x.copy()
        if x[0] > 1:
            v[1:] += v[:-1]
            v[0] = mass**-1 + 10 ** (7 * n) / 1e21
        if x[0] < 5:
            late = 1.0
        return late * v

    function = Function(tricky)
    found = function.map([[0, 2, 6], [1, 1, 1], [1, 1, 1]])
    np.testing.assert_allclose(found.T, [[0, 1, 1], [1.5, 3, 2], [np.nan] * 3])
    assert function.routes[0].route == "numba"


def test_a_loop_that_would_never_end_fails():
    def wrapped(angle):
        while angle[0] > math.pi:
            angle[0] -= 2 * math.pi
        return angle[0]

    found = Function(wrapped).map([[7.0, 1e30, np.inf]])
    np.testing.assert_allclose(found, [[7 - 2 * math.pi, np.nan, np.nan]])
