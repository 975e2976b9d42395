import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.hypergraph import Function, Graph, ModelError, Program, cost, equality, least_squares
from hyperocp.hypergraph.kernels.tape import MAX_NODES
from hyperocp.solvers import InteriorPoint, solve


def derivatives(graph, choice, order=2):
    """Return the gradient, the Jacobian and the Hessian, and whether all of them were exact."""
    program = Program(graph, derivatives=choice)
    program.load()
    p = program.arrays
    p.multipliers[: p.m] = np.cos(np.arange(p.m))
    assert program.evaluate(order)
    jacobian, hessian = np.zeros((p.m, p.n)), np.zeros((p.n, p.n))
    used = slice(p.jacobian_size)
    np.add.at(jacobian, (p.jacobian_row[used], p.jacobian_column[used]), p.jacobian[used])
    used = slice(p.hessian_size)
    np.add.at(hessian, (p.hessian_row[used], p.hessian_column[used]), p.hessian[used])
    return p.gradient[: p.n], jacobian, hessian + np.tril(hessian, -1).T, p.noise < 100 * p.rounding


def single(function, point, kind=cost, **options):
    graph = Graph()
    graph.add_edge(kind(function), graph.add_vertex("x", point, scale=1, **options))
    return graph


# Each maps numbers of size one to numbers of size one, and is smooth there.
OPERATIONS = (
    "a + b",
    "0.3 * a - b",
    "a * b",
    "a / (2 + b * b)",
    "np.sin(a) * np.cos(b)",
    "np.tan(np.tanh(a))",
    "np.exp(np.sin(a)) - np.expm1(np.cos(b))",
    "np.sinh(np.arctan(a)) / np.cosh(np.sin(b))",
    "np.sqrt(1 + a * a) - np.cbrt(2 + np.sin(b))",
    "np.log(1 + a * a) - np.log1p(b * b)",
    "np.log2(2 + np.sin(a)) * np.log10(3 + b * b)",
    "np.arcsin(np.sin(a) / 2) * np.arccos(np.sin(b) / 2)",
    "np.arcsinh(a) - np.arccosh(2 + b * b) + np.arctanh(np.sin(a) / 2)",
    "np.arctan2(a, 2 + np.sin(b))",
    "np.hypot(a, 2 + np.sin(b)) - 2",
    "(2 + np.sin(a)) ** np.cos(b) - (1 + a * a) ** 0.3",
    "abs(np.sin(a) - 2) * np.maximum(np.sin(b), -2) + np.minimum(3, np.cos(a))",
    "np.where(np.sin(a) < 2, a * b, np.sqrt(np.sin(b) - 2))",
)
picks = st.integers(0, 99)
programs = st.lists(st.tuples(st.sampled_from(OPERATIONS), picks, picks), min_size=1, max_size=7)


def assert_agreement(program, kind, count, seed):
    lines, scope = ["def function(x, y):", "v0, v1, v2, v3 = x[0], x[1], y[0], y[1]"], {"np": np}
    for k, (operation, i, j) in enumerate(program, 4):
        lines += [f"a, b = v{i % k}, v{k - 1 - j % k}", f"v{k} = {operation}"]
    lines += [f"return v{k}" if kind is cost else f"return v{k}, v{k - 1} + x[0], v{k}"]
    exec("\n    ".join(lines), scope)
    random, graph = np.random.default_rng(seed), Graph()
    fixed = random.random((9, 2)) < 0.2
    fixed[0] = False
    x = graph.add_vertices("x", random.uniform(-1, 1, (9, 2)), fixed=fixed, scale=1)
    first, second = random.integers(9, size=(2, count))
    graph.add_edges(kind(scope["function"]), x[first], x[second])
    *exact, was_exact = derivatives(graph, "exact")
    *differenced, _ = derivatives(graph, "differences")
    for ours, theirs, tolerance in zip(exact, differenced, (1e-8, 1e-8, 1e-4), strict=True):
        size = 1 + np.abs(theirs).max(initial=0)
        assert ours == pytest.approx(theirs, abs=tolerance * size)
    assert was_exact


@settings(max_examples=15)
@given(programs, st.sampled_from([cost, least_squares, equality]), st.integers(1, 70), picks)
def test_exact_and_differenced_derivatives_agree(program, kind, count, seed):
    assert_agreement(program, kind, count, seed)


@pytest.mark.parametrize("operation", OPERATIONS[2:])
def test_each_operation_has_its_rule(operation):
    assert_agreement([(operation, 0, 1)], equality, 11, 0)


def test_exact_derivatives_have_all_digits_in_any_unit():
    graph = single(lambda x: np.sin(1e7 * x[0]) * np.exp(1e-5 * x[1]), [3e-8, 2e4])
    s, c, e, units = np.sin(0.3), np.cos(0.3), np.exp(0.2), np.array([1e-7, 1e5])
    gradient, _, hessian, _ = derivatives(graph, "auto")
    assert gradient * units == pytest.approx([c * e, s * e], rel=1e-14)
    expected = e * np.array([[-s, c], [c, s]])
    assert hessian * np.outer(units, units) == pytest.approx(expected, rel=1e-14)


def test_the_chain_rule_goes_through_a_function_that_is_too_long_to_inline():
    repeats = MAX_NODES // 8

    def turn(x):
        for _ in range(repeats):
            x = x * 1.0001
        return x * x

    inner, factor = Function(turn), 1.0001**repeats
    gradient, _, hessian, was_exact = derivatives(single(lambda x: inner(*inner(x)), 0.5), "exact")
    assert (gradient[0], hessian[0, 0]) == pytest.approx((factor**6 / 2, 3 * factor**6), rel=1e-11)
    assert was_exact


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [
        (lambda x: np.where(x > 0, np.sqrt(x) * np.log(x), x**3), 12, -12),
        (lambda x: x * x + np.sqrt(np.maximum(x, 0)), -4, 2),
        (lambda x: x * np.arccos(np.clip(x, -1, 1)), np.pi, 0),
        (lambda x: x * np.where(x < 0, np.where(x > -1, np.log(x + 1), x), 1 / (x + 2)), -4, 2),
    ],
)
def test_a_side_that_is_not_taken_does_no_harm(function, slope, curvature):
    gradient, _, hessian, was_exact = derivatives(single(function, -2.0), "exact")
    assert (gradient[0], hessian[0, 0], was_exact) == (slope, curvature, True)


def test_differences_take_over_where_an_exact_derivative_is_not_finite():
    drag = single(lambda v: v * np.linalg.norm(v) + v, [0.0, 0.0], equality)
    assert derivatives(drag, "exact")[1] == pytest.approx(np.eye(2), abs=1e-3)
    gradient, _, hessian, _ = derivatives(single(np.sqrt, 0.0, lower=0), "exact")
    assert 10 < gradient[0] < np.inf
    assert -np.inf < hessian[0, 0] < 0


def test_a_fixed_variable_may_have_an_infinite_slope():
    graph = Graph()
    x = graph.add_vertices("x", [0.0, 4.0], fixed=[True, False], scale=1)
    graph.add_edges(cost(np.sqrt), x)
    gradient, _, hessian, was_exact = derivatives(graph, "exact")
    assert (gradient[0], hessian[0, 0], was_exact) == (0.25, -1 / 32, True)


@pytest.mark.parametrize(
    ("function", "options", "slope", "exact"),
    [
        (lambda x: np.where(x[0] > 0, x[0], 0) + np.sin(x[1]), {}, 0.5, False),
        (lambda x: max(0, x[0]) + np.sin(x[1]), {"lower": 0}, 1, False),
        (lambda x: abs(x[0]) + np.sin(x[1]), {"upper": 0}, -1, False),
        (lambda x: np.clip(x[0], 0, 1) + np.sin(x[1]), {"lower": 0}, 1, True),
        (lambda x: np.maximum(x[0], x[1]), {}, 0.5, True),
        (lambda x: x[0] * abs(x[0]), {}, 0, True),
        (lambda x: np.where(x[1] > 0, 2, 3) * np.sin(x[0]), {"fixed": [False, True]}, 3, True),
    ],
)
def test_the_slope_on_a_kink_is_that_of_the_feasible_sides(function, options, slope, exact):
    gradient, _, _, was_exact = derivatives(single(function, [0.0, 0.0], **options), "exact")
    assert (gradient[0], was_exact) == (pytest.approx(slope), exact)


def test_a_tie_goes_the_way_that_it_does_in_python():
    def scheduled(x):
        return np.where(0.1 * (3 * x[1]) - 0.3 * x[1] > 0, 2, 1) * x[0] ** 2

    for t in (1.0, 5.0, 7.0, 10.0):
        gradient = derivatives(single(scheduled, [1.0, t], fixed=[False, True]), "exact")[0]
        assert gradient[0] == 2 * scheduled([1.0, t])


def test_second_derivatives_are_written_only_when_they_are_needed():
    program = Program(single(np.sin, 1.0, equality), derivatives="exact")
    program.load()
    ((_, stencil),) = program._parts.values()
    assert program.evaluate(1)
    assert (bool(stencil.exact_slopes), bool(stencil.exact_curvatures)) == (True, False)
    assert program.evaluate(2)
    assert stencil.exact_curvatures


def test_an_unknown_choice_is_refused():
    with pytest.raises(ModelError, match="derivatives"):
        Program(Graph(), derivatives="symbolic")


def test_automatic_scaling_finds_the_same_lengths_either_way():
    graph, units = Graph(), np.array([1e-6, 1.0, 1e7])
    x = graph.add_vertices("x", np.random.default_rng(0).uniform(0.2, 1, (2100, 3)) * units)

    @least_squares
    def link(a, b):
        return np.sin(1e6 * a[0]) * np.exp(b[1]), np.exp(1e-7 * a[2]) + a[1], b[0] - a[0]

    graph.add_edges(link, x[:-1], x[1:])
    found = []
    for choice in ("exact", "differences"):
        program = Program(graph, derivatives=choice)
        program.load()
        assert program.evaluate(1)
        p, ((_, stencil),) = program.arrays, program._parts.values()
        assert bool(stencil.exact_lengths) == (choice == "exact")
        found.append(np.array([p.log_length, p.length_count, np.log(p.sharpest)]))
    assert found[0] == pytest.approx(found[1], abs=1e-2)


def test_tables_and_branches_have_exact_derivatives():
    knots = np.linspace(-2, 2, 9)
    cubes = knots**3

    def drag(x):
        if x[0] < 0:
            return np.sqrt(-x[0]) * x[1]
        return np.interp(x[0], knots, cubes) * x[1]

    for point, slopes in [([-4.0, 3.0], [-0.75, 2]), ([1.2, 3.0], [14.25, 1.95])]:
        gradient, _, hessian, was_exact = derivatives(single(drag, point), "auto")
        assert (*gradient, hessian[0, 1]) == pytest.approx((*slopes, slopes[0] / 3), rel=1e-14)
        assert was_exact


@pytest.mark.parametrize("way", ["auto", "exact", "differences"])
def test_a_flat_side_at_the_start_does_not_pass_for_an_optimum(way):
    graph = single(lambda x: x * x - (x if x > 0 else 0), 0.0)
    solution = solve(graph, InteriorPoint(derivatives=way))
    assert (solution.status, solution.cost) == ("converged", pytest.approx(-0.25))


@pytest.mark.parametrize("x", [-2.0, 0.5])
def test_softplus_is_differentiated_exactly_on_both_sides(x):
    graph = single(lambda x: np.logaddexp(0, x[0]), [x])
    gradient, _, hessian, is_exact = derivatives(graph, "exact")
    share = 1 / (1 + np.exp(-x))
    assert is_exact
    assert (gradient[0], hessian[0, 0]) == pytest.approx((share, share * (1 - share)), rel=1e-13)
