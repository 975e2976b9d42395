import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_graphs import banana
from transcriptions import dynamics, euler_graph, stage

from hyperocp.hypergraph import (
    Graph,
    ModelError,
    Program,
    cost,
    equality,
    inequality,
    least_squares,
)
from hyperocp.hypergraph.sparsity import evaluate
from hyperocp.solvers import solve


@least_squares
def spring(a, b):
    return np.sin(a) - b


@inequality
def product(a, b):
    return a * b - 1


def assert_same(graph, other):
    for exact in (False, True):
        one, two = (evaluate(g, multipliers=0.7, exact=exact) for g in (graph, other))
        assert (one.column_names, one.row_names) == (two.column_names, two.row_names)
        assert one.cost == pytest.approx(two.cost)
        for name in ("x", "gradient", "constraints"):
            np.testing.assert_allclose(getattr(one, name), getattr(two, name), atol=1e-12)
        assert one.kkt.indices.tolist() == two.kkt.indices.tolist()
        np.testing.assert_allclose(one.kkt.toarray(), two.kkt.toarray(), atol=1e-12)


@pytest.mark.parametrize(
    "value", [[1, 2], (1.0, 2.0), np.array([[1], [2]]), np.array([[1, 2]], "f4"), range(1, 3)]
)
def test_a_vector_may_be_typed_in_many_ways(value):
    vertex = Graph().add_vertex("p", value, lower=[None, 0], upper=np.inf, fixed=[0, 1])
    assert vertex.value.tolist() == [1, 2]
    assert vertex.lower.tolist() == [-np.inf, 0]
    assert vertex.fixed.tolist() == [False, True]


def test_a_float_stays_a_float_and_an_array_is_copied():
    graph, given = Graph(), np.ones(1)
    scalar, vector = graph.add_vertex("s", 2), graph.add_vertex("v", given)
    graph.add_edge(equality(lambda s, v: [np.ndim(s), np.ndim(v), v[0]]), scalar, vector)
    given[0] = 9
    assert isinstance(scalar.value, float)
    assert evaluate(graph).constraints.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="read-only"):
        vector.value[0] = 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda g, p: g.add_vertex("q", [1, np.nan]), "value of q"),
        (lambda g, p: g.add_vertex("q", np.inf), "value of q"),
        (lambda g, p: g.add_vertex("q", "one"), "value of q"),
        (lambda g, p: g.add_vertex("q", [[1, 2], [3]]), "value of q"),
        (lambda g, p: g.add_vertex("q", np.eye(2)), "must be a vector"),
        (lambda g, p: g.add_vertex("q", []), "empty"),
        (lambda g, p: g.add_vertex(1.0, 1.0), "name"),
        (lambda g, p: g.add_vertex("q", 0, lower=1, upper=0), "crossed"),
        (lambda g, p: g.add_vertex("q", [0, 0], lower=[1, 2, 3]), "lower of q"),
        (lambda g, p: g.add_vertex("q", [0, 0], fixed=[0]), "fixed of q"),
        (lambda g, p: g.add_vertex("q", [0, 0], fixed=[0, 2]), "fixed of q"),
        (lambda g, p: g.add_vertex("q", [0, 0], scale=-1), "scale of q"),
        (lambda g, p: g.add_vertex("q", [0, 0], labels=2), "labels of q"),
        (lambda g, p: g.add_vertices("q", [0, 0], numbering="stage"), "numbering"),
        (lambda g, p: g.add_vertex("q", range(10**9)), "limit of 20,000,000"),
        (lambda g, p: g.add_vertices("q", np.broadcast_to(0.0, (10**6,) * 2)), "limit"),
        (lambda g, p: g.add_edge(lambda a: a, p), "no edge type"),
        (lambda g, p: g.add_edge(spring, p, 1.0), "fixed=True"),
        (lambda g, p: g.add_edge(spring, p), "spring.*TypeError"),
        (lambda g, p: g.add_edge(spring), "needs vertices"),
        (lambda g, p: g.add_edge(spring, p, Graph().add_vertex("r", 1)), "another graph"),
        (lambda g, p: g.add_edge(cost(lambda a: a), p), "length 2 instead of 1"),
        (lambda g, p: g.add_edge(spring, p, p, soft=1), "soft is for inequalities"),
        (lambda g, p: g.add_edge(product, p, p, soft=True), "soft"),
        (lambda g, p: g.add_edge(product, p, p, soft=-1), "soft"),
        (lambda g, p: g.add_edge(equality(lambda a: a, jacobian=lambda a: 1), p), "jacobian"),
        (lambda g, p: g.remove_edge(p), "expected"),
        (lambda g, p: setattr(p, "value", [1, 2, 3]), "value of p"),
        (lambda g, p: p.update(value=[7, 7], lower=3, upper=2), "crossed"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_graph_as_it_was(mistake, message):
    graph = Graph()
    p = graph.add_vertex("p", [1.0, 2.0])
    graph.add_edge(product, p, p)
    before = copy.deepcopy(graph)
    with pytest.raises(ModelError, match=message):
        mistake(graph, p)
    assert_same(graph, before)


def test_an_edge_may_read_many_fixed_components_but_not_many_free_ones():
    graph, first = Graph(), cost(lambda v: v[0])
    wide = graph.add_vertex("wide", np.ones(2001))
    with pytest.raises(ModelError, match="2,001 free components"):
        graph.add_edge(first, wide)
    wide.fixed = True
    graph.add_edge(first, wide)
    assert evaluate(graph).cost == 1
    wide.fixed = False
    with pytest.raises(ModelError, match="2,001 free components"):
        graph.hessian_pattern()


def test_removing_a_vertex_takes_its_edges_and_frees_its_place():
    graph = Graph()
    a, b = graph.add_vertex("a", 1.0), graph.add_vertex("b", 2.0, lower=2, fixed=True)
    edge, place = graph.add_edge(product, a, b, soft=10), b.span
    graph.remove_vertex(b)
    assert (graph.vertices, graph.edges) == ([a], [])
    for use in (lambda: b.value, lambda: graph.remove_edge(edge), lambda: graph.remove_vertex(b)):
        with pytest.raises(ModelError, match="removed"):
            use()
    c = graph.add_vertex("c", -3.0)
    assert (c.span, c.lower, c.fixed) == (place, -np.inf, False)


def test_a_soft_inequality_gets_a_priced_slack():
    graph = Graph()
    a = graph.add_vertex("a", 2.0)
    edge = graph.add_edge(product, a, a, soft=10)
    found = evaluate(graph, {edge.slack: [0.5]})
    assert edge.slack.lower.tolist() == [0]
    assert (found.cost, found.constraints[0]) == pytest.approx((5, 2.5))
    np.testing.assert_allclose(found.jacobian.toarray(), [[4, -1]])


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 99), st.integers(0, 99)), max_size=30))
def test_a_graph_after_removals_equals_one_built_from_what_is_left(steps):
    graph = Graph()
    program = Program(graph)
    program.refresh()
    for count, (action, i, j) in enumerate(steps):
        vertices, edges = graph.vertices, graph.edges
        if action == 0 or not vertices:
            graph.add_vertex(f"v{count}", [i / 50, j / 50], fixed=[False, i % 3 == 0])
        elif action < 3:
            ends = vertices[i % len(vertices)], vertices[j % len(vertices)]
            graph.add_edge((spring, product)[action - 1], *ends, name=f"e{count}")
        elif action == 3 and edges:
            graph.remove_edge(edges[i % len(edges)])
        else:
            graph.remove_vertex(vertices[i % len(vertices)])
        program.refresh()
    fresh = Graph()
    twin = {v: fresh.add_vertex(v.name, v.value, fixed=v.fixed) for v in graph.vertices}
    for edge in graph.edges:
        fresh.add_edge(edge.type, *map(twin.get, edge.vertices), name=edge.name)
    assert_same(graph, fresh)
    program.load()
    assert program.evaluate()
    assert program.arrays.cost == pytest.approx(evaluate(fresh).cost)


def chain(states, inputs):
    graph = Graph()
    x = graph.add_vertices("x", states, numbering=stage(0))
    u = graph.add_vertices("u", inputs, -1, 1, numbering=stage(1))
    steps = graph.add_edges(dynamics, x[:-1], u, graph.add_vertex("dt", 0.1), x[1:])
    return graph, x, u, steps


@given(st.lists(st.tuples(st.integers(0, 79), st.integers(1, 80)), min_size=1, max_size=5))
def test_a_reshaped_graph_equals_a_fresh_one(windows):
    random = np.random.default_rng(1)
    states, inputs = random.normal(size=(81, 2)), random.uniform(-1, 1, (80, 1))
    graph, x, u, steps = chain(states, inputs)
    program = Program(graph)
    for start, length in windows:
        stop = min(start + length, 80)
        x.window, u.window, steps.window = (start, stop + 1), (start, stop), (start, stop)
        x.fixed = (np.arange(81) == start)[:, None]
        program.refresh()
    fresh, fresh_x, *_ = chain(states[start : stop + 1], inputs[start:stop])
    fresh_x[0].fixed = True
    assert_same(graph, fresh)
    program.load()
    assert program.evaluate(2)
    rows = program.arrays.constraints[: program.arrays.m]
    np.testing.assert_allclose(rows, evaluate(fresh).constraints, atol=1e-12)


def test_a_window_must_fit_its_array_and_its_edges():
    graph, x, _, _ = chain(np.ones((4, 2)), np.zeros((3, 1)))
    for window in ((0, 5), (2, 1), (0.5, 2), 3):
        with pytest.raises(ModelError, match="window"):
            x.window = window
    x.window = (0, 3)
    with pytest.raises(ModelError, match="dynamics at index 2 reads a vertex that is outside"):
        graph.jacobian_pattern()
    x.window = (0, 4)
    assert graph.jacobian_pattern().shape == (6, 12)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_is_equal_and_independent(clone):
    graph = euler_graph(4, "local")
    x = graph.vertices[3]
    graph.add_edge(product, x, x, soft=5)
    before = evaluate(graph)
    twin_x, twin = clone((x, graph))
    assert_same(graph, twin)
    twin_x.value = [5, 5]
    twin.add_edge(spring, twin_x, twin_x)
    assert evaluate(twin).cost == pytest.approx(before.cost + 2 * (np.sin(5) - 5) ** 2)
    twin.remove_vertex(twin_x.array)
    np.testing.assert_array_equal(evaluate(graph).constraints, before.constraints)


def test_a_long_chain_of_single_edges_pickles():
    graph = Graph()
    vertices = [graph.add_vertex(f"v{k}", k / 1000) for k in range(1000)]
    for a, b in zip(vertices, vertices[1:], strict=False):
        graph.add_edge(spring, a, b)
    assert evaluate(pickle.loads(pickle.dumps(graph))).cost == evaluate(graph).cost


@pytest.mark.parametrize("solver", ["interior", "ipopt", "sqp"])
def test_a_solved_graph_is_freed_with_its_last_reference(solver):
    graph = banana()[0]
    solve(graph, solver)
    watcher = weakref.ref(graph)
    del graph
    gc.collect()
    assert watcher() is None
