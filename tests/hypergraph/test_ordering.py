"""Orderings are judged by their fill, beside SuperLU's minimum degree and closed forms."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from hyperocp.benchmarks.problems.meshes import Torsion
from hyperocp.hypergraph import ModelError, Program, sparsity
from hyperocp.hypergraph.ordering import choice
from hyperocp.hypergraph.ordering.dissection import can_dissect
from hyperocp.hypergraph.ordering.stopwatch import OutOfTime, Stopwatch
from hyperocp.hypergraph.sparsity.elimination import (
    approximate_minimum_degree,
    column_counts,
    minimum_degree,
    nested_dissection,
)

quick = settings(max_examples=30, deadline=None, derandomize=True, phases=[Phase.generate])
needs_metis = pytest.mark.skipif(not can_dissect(), reason="pymetis is not installed")


def pattern(first, second, size):
    half = sp.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return (half + half.T + sp.eye_array(size)).tocsr()


def entries(matrix, ordering):
    order = ordering(matrix)
    assert sorted(order) == list(range(matrix.shape[0]))
    return column_counts(matrix, order).sum()


def arrays_of(problem):
    program = Program(problem.build()[0])
    program.refresh()
    return program.arrays


@quick
@given(size=st.integers(1, 300), block=st.integers(1, 3), seed=st.integers(0, 1000))
def test_amd_leaves_no_fill_in_a_tree_of_cliques(size, block, seed):
    rng = np.random.default_rng(seed)
    names, children = rng.permutation(size), np.arange(1, size)
    tree = pattern(names[children], names[rng.integers(children)], size)
    matrix = sp.kron(tree, np.ones((block, block)), format="csr")
    assert entries(matrix, approximate_minimum_degree) == sp.tril(matrix, -1).nnz


@quick
@given(size=st.integers(1, 400), links=st.floats(0, 4), seed=st.integers(0, 1000))
def test_both_orderings_fill_about_as_little_as_superlu(size, links, seed):
    ends = np.random.default_rng(seed).integers(size, size=(2, int(links * size)))
    matrix = pattern(*ends, size)
    reference = entries(matrix, minimum_degree)
    assert entries(matrix, approximate_minimum_degree) <= 1.1 * reference + 5
    if can_dissect():
        assert entries(matrix, nested_dissection) <= 1.5 * reference + 20


@needs_metis
def test_the_report_shows_both_and_dissection_fills_less_on_a_cube():
    orderings = sparsity.structure_report(Torsion(18, 3).build()[0]).orderings
    amd, metis = (
        orderings[name].fill for name in ("approximate minimum degree", "nested dissection")
    )
    assert metis < amd < 0.4 * orderings["natural"].fill
    assert orderings["hyperocp"].fill < 1.1 * amd


def test_your_own_ordering_may_be_called_nested_dissection():
    graph = Torsion(3, 2).build()[0]
    report = sparsity.structure_report(graph, ordering={"nested dissection": range(9)})
    assert report.orderings["nested dissection"].order.tolist() == list(range(9))


@needs_metis
def test_dissection_is_chosen_only_where_it_saves_work(monkeypatch):
    p = arrays_of(Torsion(24, 3))
    chosen = choice.size_of(choice.choose(p))[1]
    monkeypatch.setattr(choice, "nested_dissection", lambda start, *_: np.arange(len(start) - 1))
    assert chosen < 0.9 * choice.size_of(choice.choose(p))[1] < 10 * chosen


def test_without_metis_minimum_degree_orders_every_graph(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(choice, "_DISSECTION_COST", 0)
    orderings = sparsity.structure_report(Torsion(18, 3).build()[0]).orderings
    assert "nested dissection" not in orderings
    assert orderings["hyperocp"].fill < 0.4 * orderings["natural"].fill


def test_only_a_large_analysis_is_cut_short():
    choice.choose(arrays_of(Torsion(10, 2)), Stopwatch(0.0))
    with pytest.raises(OutOfTime):
        choice.choose(arrays_of(Torsion(20, 3)), Stopwatch(0.0))


def test_a_factor_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "MAX_FILL", 100_000)
    with pytest.raises(ModelError, match="limit of 100,000 entries"):
        choice.choose(arrays_of(Torsion(20, 3)))
