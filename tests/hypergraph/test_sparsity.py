import io
import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.io import mmread
from transcriptions import euler_graph

from hyperocp.hypergraph import (
    DenseBlockWarning,
    Graph,
    ModelError,
    cost,
    equality,
    least_squares,
    sparsity,
)

STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: np.sin(a),
    lambda a, b: np.tanh(a) ** 2,
    lambda a, b: np.hypot(a, 1 + b * b),
    lambda a, b: np.maximum(a, b + 0.1234),
    lambda a, b: abs(a + 0.1234) * b,
    lambda a, b: np.where(a > 0.1234, b, a * a),
    lambda a, b: np.sign(a + 0.1234) * b,
]
indices = st.integers(0, 99)
recipes = st.lists(st.tuples(st.sampled_from(STEPS), indices, indices), min_size=1, max_size=7)


@given(recipes, st.sampled_from([equality, least_squares]), st.integers(0, 4), indices)
def test_exact_patterns_hold_every_entry_that_is_not_zero(recipe, kind, fixed, seed):
    recipe = tuple(recipe)

    def function(v):
        terms = list(v)
        for step, i, j in recipe:
            terms.append(step(terms[i % len(terms)], terms[j % len(terms)]))
        return terms[-2:]

    graph, point = Graph(), np.random.default_rng(seed).uniform(-1, 1, 4)
    graph.add_edge(kind(function), graph.add_vertex("v", point, fixed=np.arange(4) == fixed))
    dense, exact = (sparsity.evaluate(graph, None, 0.7, exact=flag) for flag in (False, True))
    assert not dense.jacobian.toarray()[graph.jacobian_pattern(True).toarray() == 0].any()
    outside = dense.hessian.toarray()[graph.hessian_pattern(True).toarray() == 0]
    np.testing.assert_allclose(outside, 0, atol=1e-5)
    np.testing.assert_allclose(exact.kkt.toarray(), dense.kkt.toarray(), rtol=1e-4, atol=1e-4)


def test_a_function_that_branches_keeps_its_block_and_says_so():
    graph = Graph()
    graph.add_edge(cost(lambda v: v[int(v[1] > 0)], name="kink"), graph.add_vertex("v", [1, 1]))
    with pytest.warns(DenseBlockWarning, match="kink keeps a dense block") as caught:
        assert graph.hessian_pattern(exact=True).nnz == 4
    assert caught[0].filename == __file__
    assert "kink keeps a dense block" in str(sparsity.structure_report(graph, exact=True))


@pytest.mark.parametrize("grid", ["global", "local"])
def test_rows_and_columns_follow_the_edges_and_vertices(grid):
    graph = euler_graph(3, grid)
    columns, rows = sparsity.columns(graph), sparsity.rows(graph)
    free = [(v, k) for v in graph.vertices for k in range(v.size) if not np.ravel(v.fixed)[k]]
    edges = [edge for edge in graph.edges if edge.type.kind == "equality"]
    assert [column[1:] for column in columns] == free
    assert [row[1:] for row in rows] == [(edge, k) for edge in edges for k in range(edge.size)]
    assert (columns[0].name, rows[1].name) == ("u[0] at stage 0", "dynamics[1] at stage 0")
    expected = [[column.vertex in row.edge.vertices for column in columns] for row in rows]
    np.testing.assert_array_equal(graph.jacobian_pattern().toarray(), expected)


def circle():
    graph = Graph()
    p, r = graph.add_vertex("p", [1, 0], upper=5), graph.add_vertex("r", 1, fixed=True)
    graph.add_edge(cost(lambda p: p[0] * p[1]), p)
    return graph, p, r, graph.add_edge(equality(lambda p, r: p @ p - r**2), p, r)


def test_matrices_at_a_point_in_each_of_its_forms():
    graph, p, r, edge = circle()
    solution = SimpleNamespace(values=np.array([3.0, 4, 1]), multipliers=np.array([2.0]))
    for point in (({p: (3, 4)}, {edge: 2}), ([3, 4], [2]), (solution,)):
        found = sparsity.evaluate(graph, *point)
        np.testing.assert_allclose(
            [found.cost, *found.gradient, *found.constraints], [12, 4, 3, 24]
        )
        np.testing.assert_allclose(
            found.kkt.toarray(), [[4, 1, 6], [1, 4, 8], [6, 8, 0]], atol=1e-6
        )
    assert sparsity.evaluate(graph, {r: 3}).constraints[0] == -8
    assert (p.value.tolist(), r.value) == ([1, 0], 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda g: sparsity.evaluate(g, [1, 2, 3]), "at must have length 2"),
        (lambda g: sparsity.evaluate(g, [1, 6]), r"p\[1\] at 6.0, outside its bounds"),
        (lambda g: sparsity.evaluate(g, {"p": 1}), "each key of at"),
        (lambda g: sparsity.evaluate(g, {circle()[1]: [1, 1]}), "another graph"),
        (lambda g: sparsity.evaluate(g, None, [1, 2]), "multipliers"),
        (lambda g: sparsity.evaluate(g, None, {g.edges[0]: 1}), "is a cost"),
        (lambda g: sparsity.structure_report(g, ordering=[0, 1, 1]), "each index"),
        (lambda g: sparsity.structure_report("graph"), "must be a Graph"),
        (lambda g: sparsity.spy(g, "hess"), "unknown matrix"),
        (lambda g: sparsity.draw_graph(g, stages=1), "stages"),
        (lambda g: sparsity.draw_graph(euler_graph(400), stages=400), "limit of 1,000"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake(circle()[0])


def eliminate(pattern, order):
    """Count each column of the factor by carrying the elimination out."""
    full, counts = pattern.toarray()[np.ix_(order, order)] != 0, []
    for k in range(len(order)):
        below = k + 1 + np.flatnonzero(full[k + 1 :, k])
        full[np.ix_(below, below)] = True
        counts.append(len(below))
    return np.array(counts)


pair_types = [kind(lambda a, b: a * b) for kind in (cost, equality)]


@given(st.lists(st.tuples(st.sampled_from(pair_types), indices, indices), max_size=25), indices)
def test_the_report_agrees_with_brute_force(links, seed):
    graph, random = Graph(), np.random.default_rng(seed)
    v = graph.add_vertices("v", np.ones(12))
    for edge_type, i, j in links:
        graph.add_edge(edge_type, v[i % 12], v[j % 12])
    report = sparsity.structure_report(graph, ordering=lambda kkt: random.permutation(kkt.shape[0]))
    kkt = sparsity.evaluate(graph).kkt
    kkt.data[:] = 1
    assert len(report.orderings) == 7
    for factor in report.orderings.values():
        assert sorted(factor.order) == list(range(kkt.shape[0]))
        counts = eliminate(kkt, factor.order)
        assert (factor.nonzeros, factor.front) == (counts.sum(), counts.max())
        assert factor.fill == counts.sum() - np.tril(kkt.toarray(), -1).sum()
    generic = graph.jacobian_pattern().toarray()
    generic *= random.normal(size=generic.shape)
    assert report.jacobian.structural_rank == (generic.size and np.linalg.matrix_rank(generic))
    clique = max(map(len, nx.find_cliques(sparsity.interaction_graph(graph))))
    assert report.treewidth >= clique - 1


def test_the_report_on_the_two_grids():
    shared, local = (sparsity.structure_report(euler_graph(10, g)) for g in ("global", "local"))
    assert (list(shared.dense.values()), local.dense) == (["dt"], {})
    assert (shared.variables, shared.equalities, shared.hessian.bandwidth) == (29, 20, 28)
    # A dynamics edge is a clique of six variables, or of four at either end.
    assert (shared.treewidth, shared.colours) == (5, 6)
    assert shared.evaluations == {"edge-wise": 8 * 6 + 2 * 4, "colouring": 60, "dense": 290}
    assert shared.orderings["minimum degree"].fill < shared.orderings["natural"].fill
    assert "239" in str(pickle.loads(pickle.dumps(shared)))


def test_a_study_can_be_read_back_whatever_the_names(tmp_path):
    graph, name = Graph(), "$\\bad{ <é&\x01\n$"
    a, b = graph.add_vertex(name, 2.0), graph.add_vertex(name, 3.0)
    graph.add_vertex(f"{name} #2", 0.0, fixed=True)
    graph.add_edge(pair_types[1], a, b, name=name)
    assert not sparsity.write_study(graph, tmp_path, exact=True).notes
    assert len(list(tmp_path.iterdir())) == 10
    expected = [[0, 1, 3], [1, 0, 2], [3, 2, 0]]
    np.testing.assert_allclose(mmread(tmp_path / "kkt.mtx").toarray(), expected, atol=1e-6)
    network = nx.read_graphml(tmp_path / "bipartite.graphml")
    kinds = [(node["kind"], node.get("fixed")) for node in network.nodes.values()]
    assert kinds == [("vertex", False), ("vertex", False), ("vertex", True), ("equality", None)]
    ((*_, link),) = nx.read_graphml(tmp_path / "interaction.graphml").edges(data=True)
    assert link == {"constraints": 1, "hessian": True}


def test_an_empty_graph_has_an_empty_study(tmp_path):
    assert sparsity.write_study(Graph(), tmp_path).kkt[:3] == (0, 0, 0)


def test_the_pictures_show_the_stages_and_the_entries():
    graph, figure = euler_graph(10), Figure(figsize=(12, 6))
    left, right = figure.subplots(1, 2)
    assert sparsity.draw_graph(graph, ax=left) is left
    where = {text.get_text(): text.get_position() for text in left.texts}
    assert where["x₀"][0] < where["dynamics₀"][0] < where["x₁"][0] < where["x₁₀"][0]
    assert where["x₀"][1] > where["dynamics₀"][1] > where["u₀"][1] > where["dt"][1]
    assert "x₅" not in where
    sparsity.spy(graph, exact=True, ax=right)
    assert [len(squares.get_paths()) for squares in right.collections] == [239, 83]
    assert [label.get_text() for label in right.get_xticklabels()][:3] == ["u₀", "x₁", "u₁"]
    figure.savefig(io.BytesIO())
