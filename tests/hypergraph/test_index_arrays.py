import pickle

import numpy as np
import pytest

from hyperocp.hypergraph import Graph, ModelError, least_squares
from hyperocp.solvers import solve


@least_squares
def link(a, b, d):
    return b - a - d


def test_index_arrays_give_the_optimum_of_linear_least_squares():
    first, second = np.array([0, 3, 2, 1, 1, -1, 2]), [1, 0, 3, 2, 2, 1, 2]
    measured = np.random.default_rng(0).normal(size=7)
    graph = Graph()
    x = graph.add_vertices("x", np.zeros(4), fixed=[True, False, False, False])
    edges = graph.add_edges(
        link, x[first], x[second], graph.add_vertices("d", measured, fixed=True)
    )
    matrix = np.eye(4)[second] - np.eye(4)[first]
    first[:] = 0
    expected = np.linalg.lstsq(matrix[:, 1:], measured, rcond=None)[0]
    assert solve(graph)[x][1:] == pytest.approx(expected, abs=1e-7)
    assert edges[5].vertices[:2] == (x[3], x[1])
    assert pickle.loads(pickle.dumps(graph)).edges[5].vertices[0].name == "x_3"


def test_masks_and_reversed_slices_pick_members():
    graph = Graph()
    x = graph.add_vertices("x", np.zeros(4))
    edges = graph.add_edges(link, x[np.arange(4) > 1], x[1::-1], x[0])
    assert [edge.vertices[:2] for edge in edges] == [(x[2], x[1]), (x[3], x[0])]


@pytest.mark.parametrize(
    ("indices", "words"),
    [
        ([0, 4], "none at 4"),
        ([-5], "none at -5"),
        (np.array([2**64 - 1], dtype=np.uint64), "none at"),
        (np.array([0.0, 1.0]), "integers"),
        ([[0, 1]], "1-D"),
        ([0, [1]], "regular"),
        ([True, False], "length 4"),
    ],
)
def test_bad_indices_are_refused(indices, words):
    with pytest.raises(ModelError, match=words):
        Graph().add_vertices("x", np.zeros(4))[indices]
